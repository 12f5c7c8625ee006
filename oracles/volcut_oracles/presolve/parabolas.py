"""Cones that stand for parabolas are written as products, where the data is wide enough for digits to run short."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from volcut_oracles.cones import SecondOrder
from volcut_oracles.forms.products import Turned, with_products
from volcut_oracles.graph.reductions import Norm2
from volcut_oracles.model import Model, live_nodes
from volcut_oracles.presolve.fruitless import unless_fruitless
from volcut_oracles.presolve.step import Aims, Pressure, Reduction
from volcut_oracles.support.arrays import Array

_WIDE_DATA = 1e4  # a v of 1e8, from which digits run short, takes numbers whose ratio is about its root
_MOST_ENTRIES = 20_000  # of the model; in a larger one, the further steps that power cones take would be felt


@dataclass(frozen=True)
class TurnedCones(Reduction):
    turned: Sequence[Turned] = ()

    def restore_duals(self, duals: Array, pressure: Pressure) -> None:
        for each in self.turned:
            each.restore_duals(duals)


def _span(arrays: Sequence[Array]) -> float:
    numbers = np.abs(np.concatenate(arrays))
    return float(max(numbers.max(initial=0.0) / numbers[numbers > 0].min(initial=np.inf), 1.0))


def _has_wide_data(model: Model) -> bool:
    """The objective's own scale does not move the optimum, so its numbers are only compared with each other."""
    objective, *others = model.expressions
    of_others = _span([array for each in others for array in (each.coefficients, each.offset)])
    return _span([objective.coefficients]) * of_others >= _WIDE_DATA


def turn_parabolas(model: Model, aims: Aims) -> Reduction | None:
    has_cones = any(isinstance(each.cone, SecondOrder) for each in model.constraints)
    if aims.keeps_coordinates or not (has_cones or any(type(node.atom) is Norm2 for node in model.nodes)):
        return None
    if sum(each.entries for each in model.expressions) > _MOST_ENTRIES or not _has_wide_data(model):
        return None
    return unless_fruitless(partial(_turned, model), model, "parabolas")


def _turned(model: Model) -> Reduction | None:
    norms = [node for node in live_nodes(model) if type(node.atom) is Norm2 and node.widths[0] > 1]
    reduced, turned = with_products(model, model.constraints, [node for node in norms if model.is_affine(node.args[0])])
    if not turned:
        return None
    reduced.nodes = live_nodes(reduced)
    return TurnedCones(reduced, f"{sum(len(each.head) for each in turned)} cones written as products", turned)
