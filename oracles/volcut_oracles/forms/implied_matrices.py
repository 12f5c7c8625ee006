"""A matrix inequality that another one implies is left out. Kept, it would make both sides of the other large.

Such is `PSD=True` beside `X >> 0`, `X >> I`, `log_det(X)` or `bmat([[X, x], [x.T, 1]]) >> 0`. The entries are compared
at a random point. A false match could only relax the form, whose points the model itself judges.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from volcut_oracles.forms.matrix_blocks import large_order
from volcut_oracles.model import Constraint, Model
from volcut_oracles.support.arrays import Array


class _Sample(NamedTuple):
    constraint: Constraint
    linear: Array
    constant: Array

    def implies(self, other: "_Sample") -> bool:
        """Whether the other is a principal block of this, plus a constant whose diagonal outweighs the rest."""
        places = {value: place for place, value in enumerate(self.linear.diagonal().tolist())}
        rows = [places.get(value, 0) for value in other.linear.diagonal().tolist()]
        if not np.array_equal(self.linear[block := np.ix_(rows, rows)], other.linear):
            return False
        added = other.constant - self.constant[block]
        return bool((2 * added.diagonal() >= np.abs(added).sum(axis=1)).all())


def _sample(constraint: Constraint, order: int, point: Array) -> _Sample:
    """In the unit of a coefficient on its diagonal."""
    entries = constraint.expression
    unit = abs(entries.coefficients[entries.rows % (order + 1) == 0][:1].sum()) or 1.0
    linear = np.bincount(entries.rows, entries.coefficients / unit * point[entries.slots], entries.size)
    squares = (each.reshape(order, order) for each in (linear, entries.offset / unit))
    return _Sample(constraint, *(square + square.T for square in squares))


def without_implied_matrices(model: Model) -> Model:
    """Of equal ones the last stays, since a variable's attribute comes first, and shows no dual."""
    large = [(each, order) for each in model.constraints if (order := large_order(each)) ** 2 == len(each.duals) > 0]
    if len(large) < 2:
        return model
    point = np.random.default_rng(0).uniform(1, 2, model.slot_count)
    samples = [_sample(*each, point) for each in large]
    holders: dict[float, list[_Sample]] = defaultdict(list)
    for sample in samples:
        for value in set(sample.linear.diagonal().tolist()) - {0.0}:
            holders[value].append(sample)
    implied: set[int] = set()
    for sample in model.clock.watched(samples):
        others = min((holders[value] for value in sample.linear.diagonal().tolist() if value), key=len, default=[])
        if any(each is not sample and id(each.constraint) not in implied and each.implies(sample) for each in others):
            implied.add(id(sample.constraint))
    if not implied:
        return model
    rest = model.copy()
    rest.constraints = [each for each in model.constraints if id(each) not in implied]
    return rest
