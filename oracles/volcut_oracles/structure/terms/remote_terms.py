"""A sum over parts as one smooth term, whose derivatives the parts add up."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from volcut_oracles.external.remote import Remote
from volcut_oracles.graph.atom import Tangent
from volcut_oracles.support.arrays import Array


@dataclass(frozen=True, eq=False)
class RemoteTerm:
    source: int
    remote: Remote
    argument: Callable[[Array], Array]
    """The graph's own, so that the oracle meets the very point that was expanded."""
    jacobian: Array
    weights: Array
    """By function, in one column."""
    width: float = 1.0
    """By which the kinks are rounded."""


class RemoteAt:
    """It answers as `SmoothAt` does. One round brings all of it."""

    def __init__(self, term: RemoteTerm, x: Array, caution: float) -> None:
        self.term = term
        self.expansion = term.remote.expansion(term.argument(x), caution, term.width)
        self.value = np.array([self.expansion.value])

    def tangent_after(self, step: Array, args: Sequence[Array]) -> Tangent:
        term = self.term
        cut = term.remote.flat_cut(args[0][0], term.jacobian @ step, term.width)
        return Tangent(
            np.array([cut.value]),
            lambda rows: [cut.gradient[None][rows]],
            moved=True,
            terms=lambda rows: [cut.terms[None][rows]],
        )

    def gradients(self) -> Array:
        return np.asarray(self.term.weights * (self.expansion.gradient @ self.term.jacobian))

    def weight(self, multipliers: Array) -> float:
        return abs(float(multipliers @ self.term.weights[:, 0]))

    def hessian(self, multipliers: Array) -> Array:
        jacobian = self.term.jacobian
        return np.asarray(self.weight(multipliers) * (jacobian.T @ self.expansion.hessian @ jacobian))
