"""A costly search of presolve that has found nothing is not repeated on a model that differs only in its numbers.

A reduction is always made anew: it holds the constants, and the test of what it rests on would be the step itself.
"""

from collections.abc import Callable

import numpy as np

from volcut_oracles.model import Model
from volcut_oracles.oracle.compilation import structure_of
from volcut_oracles.presolve.step import Reduction
from volcut_oracles.support.memo import Memo

_MOST_EXPRESSIONS = 500  # more are compared about as slowly as they are searched
_MOST_NUMBERS = 10_000  # slots and rows; a memo would refuse a larger model, after its signs were taken

_fruitless: Memo[bool] = Memo(8)


def unless_fruitless(search: Callable[[], Reduction | None], model: Model, inputs: object) -> Reduction | None:
    """`inputs` name the search. Of the model it may read the structure, and the signs of constants and costs."""
    objective, *others = model.expressions
    if len(others) > _MOST_EXPRESSIONS or model.dual_count + model.slot_count > _MOST_NUMBERS or objective.products:
        return search()
    signs = np.sign(np.concatenate([objective.coefficients, *(each.offset for each in others)])).astype(np.int8)
    kind = model.integers, model.is_disciplined
    is_fruitless, keep = _fruitless.find((inputs, structure_of(model), kind, objective.slots, signs))
    if is_fruitless:
        return None
    if (reduction := search()) is None and keep:
        keep(True)
    return reduction
