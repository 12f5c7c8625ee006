"""The separation oracle of CVXPY constraints, for use without a solver."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from volcut_oracles.from_cvxpy import private
from volcut_oracles.from_cvxpy.translator import CvxpyTranslator
from volcut_oracles.from_cvxpy.variables import as_array
from volcut_oracles.oracle.duals import dual_position
from volcut_oracles.oracle.program import Program
from volcut_oracles.support.arrays import Array, dense, is_masked
from volcut_oracles.support.errors import ModelError
from volcut_oracles.support.user_code import reraises


@dataclass(frozen=True)
class Cut:
    """`sum(coefficients[v] * v) <= bound`, summed over the variables v, holds on the feasible set.

    It is scaled so that its largest coefficient is 1 in size.
    """

    coefficients: dict[cp.Variable, Array]
    bound: float
    violation: float
    """The left side minus the bound, at the point that was separated."""
    constraint: Any
    """The CVXPY constraint that gave the cut, or the variable whose attribute did."""
    name: str


class _OracleTranslator(CvxpyTranslator):
    takes_hidden_variables = False


class CvxpyOracle:
    """Separates points from the set that some real, DCP constraints describe."""

    def __init__(self, constraints: Iterable[Any]) -> None:
        problem = cp.Problem(cp.Minimize(0), list(constraints))
        private.check_rules(problem)
        if private.is_complex(problem):
            raise ModelError("CvxpyOracle takes real constraints. Split complex variables into two real ones.")
        self._translator = translator = _OracleTranslator(problem, use_values=False)
        if len(translator.model.integers):
            raise ModelError(
                "These constraints hold an integer variable or a FiniteSet, and cuts describe convex sets only. "
                "For the cuts of the relaxation, write them with continuous variables."
            )
        if len(translator.model.variables) > len(translator.user_slots):
            raise ModelError(
                "An atom in these constraints has no native rule and needs hidden variables, so there are no "
                "cuts in your variables alone. Rewrite it with the native atoms that docs/atoms.md lists."
            )
        self._sources = [*problem.variables(), *problem.constraints]
        self._program = Program(translator.model, find_bounds=False)

    @reraises
    def separate(self, point: Mapping[cp.Variable, Any] | None = None, max_cuts: int = 10) -> list[Cut]:
        """Cuts that the point violates, worst first; none if it is feasible.

        Variables that `point` leaves out stand at their `.value`. `max_cuts` limits the list.
        """
        if max_cuts < 1:
            raise ValueError(f"max_cuts must be at least 1, but is {max_cuts}.")
        x = self._flat({variable.id: value for variable, value in (point or {}).items()})
        with np.errstate(all="ignore"):
            cuts = self._program.query(x, max_cuts).cuts
        violations = cuts.violations(x)
        normals = dense(cuts.normals)
        found = []
        for k in np.argsort(-violations, kind="stable")[:max_cuts]:
            dual = dual_position(self._program, cuts.origins[k], cuts.positions[k])
            source = self._sources[bisect_right(self._translator.first_duals, dual) - 1]
            name = self._translator.model.name(dual)
            found.append(Cut(self._split(normals[k]), float(cuts.offsets[k]), float(violations[k]), source, name))
        return found

    def _flat(self, given: dict[int, Any]) -> Array:
        x = np.zeros(self._program.n)
        for key, placed in self._translator.placed.items():
            variable = placed.variable
            value = given[key] if key in given else private.current_value(variable)
            if value is None:
                raise ValueError(f"Variable {variable.name()} has no value. Put one in the point.")
            if is_masked(value):
                raise ValueError(f"The value of {variable.name()} has masked entries. Fill them with numbers.")
            value = as_array(value)
            if value.shape != variable.shape or not np.isfinite(value).all():
                raise ValueError(f"The value of {variable.name()} must be finite and have shape {variable.shape}.")
            np.add.at(x, placed.slots, placed.stored(value) / np.bincount(placed.slots)[placed.slots])
        return x

    def _split(self, normal: Array) -> dict[cp.Variable, Array]:
        """A coefficient that two symmetric entries share is halved between them."""
        coefficients = {}
        for placed in self._translator.placed.values():
            shares = np.bincount(placed.slots)[placed.slots]
            coefficients[placed.variable] = placed.filled(normal[placed.slots] / shares)
        return coefficients
