"""Functions that both modeling languages offer, and that take more than one atom or a choice of atom."""

import numpy as np

from volcut_oracles.graph import elementwise
from volcut_oracles.graph.affine import Affine
from volcut_oracles.model import Model
from volcut_oracles.support.arrays import Array


def power(model: Model, base: Affine, exponents: Array | float) -> Affine:
    """|base|^p for p > 1, and base^p on base >= 0 for p < 1. All exponents lie in one of these ranges:
    below 0, between 0 and 1, above 1."""
    if np.all(exponents == 2):
        return model.apply(elementwise.Square(), base)
    first = np.ravel(exponents)[0]
    atom = elementwise.Power() if first > 1 else elementwise.Root() if first > 0 else elementwise.InversePower()
    return model.apply(atom, base, Affine.constant(np.broadcast_to(exponents, base.size)))


def maximum(model: Model, args: list[Affine]) -> Affine:
    if len(args) == 2 and any(arg.is_constant for arg in args):
        floor, other = args if args[0].is_constant else args[::-1]
        if not floor.offset.any():
            return model.apply(elementwise.Pos(), other)
    return model.apply(elementwise.Maximum(), *args)
