"""A sample of the rows of tall terms, weighted so that it stands for all of them."""

from dataclasses import replace

import numpy as np

from volcut_oracles.structure.terms.sums import Kinks, SmoothTerm, Sums
from volcut_oracles.structure.terms.tables import Table
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.tall import is_sampled, least_sample

_CHEAP = 500_000  # numbers, whose Hessian costs less than the further steps that a sample's takes
_SMOOTH_SHARE = 0.04  # a smooth term's sample costs so little that a larger one pays


def _drawn(table: Table, size: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """Rows and their weights. Half the chance goes by leverage, so that rare indicators are in the sample."""
    chances = np.minimum((1 + table.leverages) * (size / (2 * table.height)), 1.0)
    index = np.flatnonzero(rng.random(table.height) < chances)
    weights = 1 / chances[index]
    return index, weights * (table.height / weights.sum())


def _of_smooth(term: SmoothTerm, rng: np.random.Generator) -> SmoothTerm:
    table = term.table
    variables = table.variables // table.columns
    if term.count != table.height or not is_sampled(term.count, variables) or len(table.offset) * variables < _CHEAP:
        return term
    return term.take(*_drawn(table, max(least_sample(variables), _SMOOTH_SHARE * term.count), rng))


def _of_kinks(kinks: Kinks, rng: np.random.Generator) -> Kinks:
    """Constraints stay, since a step only ever works on the worst of them."""
    table = kinks.table
    if kinks.weights is None or not is_sampled(table.height, table.variables):
        return kinks
    return kinks.take(*_drawn(table, least_sample(table.variables), rng))


def sampled(sums: Sums, seed: int) -> Sums | None:
    """None if no term is tall."""
    rng = np.random.default_rng(seed)
    smooth = [_of_smooth(term, rng) for term in sums.smooth]
    kinks = [_of_kinks(each, rng) for each in sums.kinks]
    return None if [*smooth, *kinks] == [*sums.smooth, *sums.kinks] else replace(sums, smooth=smooth, kinks=kinks)
