"""One part's expression, constraints or problem, translated where the part is, and asked there."""

import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from volcut_oracles.external.replies import Audited, Reply
from volcut_oracles.from_cvxpy import private
from volcut_oracles.from_cvxpy.audit import CvxpyOriginal
from volcut_oracles.from_cvxpy.categories import Categories
from volcut_oracles.from_cvxpy.translator import CvxpyTranslator
from volcut_oracles.model import Model
from volcut_oracles.parts.oracle import PartOracle
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.errors import ModelError

_BYTES_A_SPARSE_ENTRY = 12
_LEAST_BYTES = 20_000  # of the objects around the data

OracleMaker = Callable[[Model], PartOracle]
"""For a model with variables of its own. It takes a solver, which this package has not."""


def values_of(parameters: Sequence[Any]) -> bytes:
    return pickle.dumps([private.current_value(parameter) for parameter in parameters])


@contextmanager
def naming(name: str) -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        raise ModelError(f"In {name}: {error}") from None


class _PartTranslator(CvxpyTranslator):
    objective_name = "the expression"
    takes_hidden_variables = False


class BuiltPart:
    """It is compiled when first asked, and again for new values of the parameters. It travels uncompiled."""

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[Any],
        name: str,
        categories: Categories,
        two_stage: OracleMaker | None = None,
    ) -> None:
        """`two_stage` is given if `build` has returned a problem."""
        self._two_stage = two_stage
        self._problem = problem
        self._categories = categories
        self._parameters = parameters
        self._name = name
        self._lock = threading.Lock()
        self._compiled: tuple[bytes, PartOracle, CvxpyOriginal] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return BuiltPart, (self._problem, self._parameters, self._name, self._categories, self._two_stage)

    def __sizeof__(self) -> int:
        """Dask decides by this what to spill and what to move."""
        values = [constant.value for constant in self._problem.constants()]
        sizes = {id(v): _BYTES_A_SPARSE_ENTRY * v.nnz if sp.issparse(v) else np.asarray(v).nbytes for v in values}
        return _LEAST_BYTES + sum(sizes.values())

    def _compile(self, values: bytes) -> tuple[bytes, PartOracle, CvxpyOriginal]:
        held = list(zip(self._parameters, pickle.loads(values), strict=True))
        with naming(self._name), private.holding(held):
            if self._two_stage:
                whole = CvxpyTranslator(self._problem, use_values=False)
                return values, self._two_stage(whole.model), CvxpyOriginal(self._problem, whole, held)
            translator = _PartTranslator(self._problem, use_values=False)
            model = translator.model
            if len(model.variables) > len(translator.user_slots):
                raise ModelError(
                    "An atom or a constraint of build needs hidden variables, so it has no cuts in x alone. "
                    "Rewrite it with the native atoms that docs/atoms.md lists."
                )
        return values, PartOracle(model), CvxpyOriginal(self._problem, translator, held)

    def answer(self, values: bytes, question: str, args: Sequence[Any]) -> Reply:
        if question == "categories":
            return self._categories
        with self._lock, np.errstate(all="ignore"):
            if self._compiled is None or self._compiled[0] != values:
                self._compiled = self._compile(values)
            _, oracle, original = self._compiled
            with naming(self._name):
                if question == "audited":
                    return _audited(original, oracle.completed(*args))
                return getattr(oracle, question)(*args)


def _audited(original: CvxpyOriginal, slot_values: Array | None) -> Audited:
    if slot_values is None:
        return Audited(np.inf, np.inf)
    found = original.evaluate(slot_values)
    return Audited(found.objective, float(found.violations.max(initial=0.0)))
