"""What CVXPY's own reductions get wrong about a problem with integers."""

from typing import Any

import cvxpy as cp
import numpy as np

from volcut_oracles.from_cvxpy import private
from volcut_oracles.support.errors import ModelError


def _integer_variables(problem: cp.Problem) -> list[cp.Variable]:
    return [each for each in problem.variables() if len(each.boolean_idx) or len(each.integer_idx)]


def has_integers(problem: cp.Problem) -> bool:
    return bool(_integer_variables(problem)) or any(private.is_a(each, cp.FiniteSet) for each in problem.constraints)


def refuse_lost_integers(problem: cp.Problem, gp: bool) -> None:
    """The changes to logarithms and to real variables would drop the attribute without a word."""
    for variable in _integer_variables(problem):
        if gp:
            raise ModelError(
                f"Variable {variable.name()} is integer or boolean, which gp=True cannot take: the logarithm of an "
                "integer is not one. Make it a positive variable, and list its values in cp.FiniteSet."
            )
        if variable.is_complex():
            raise ModelError(
                f"Variable {variable.name()} is both complex and integer or boolean. "
                "Write it as a + 1j * b, with real variables a and b that are integer."
            )


class IntegerAnswers(private.Reduction):
    """The outermost step of a chain. CVXPY would keep the duals of an earlier solve, and expects a point at a limit.

    The solver marks the lack of an incumbent by NaN, which passes through the other steps where None would not.
    """

    def accepts(self, problem: cp.Problem) -> bool:
        return True

    def apply(self, problem: cp.Problem) -> tuple[cp.Problem, list[Any]]:
        return problem, problem.constraints

    def invert(self, solution: Any, inverse_data: list[Any]) -> Any:
        for constraint in inverse_data:
            for dual in constraint.dual_variables:
                dual.save_value(None)
        if any(np.isnan(value.sum()) for value in solution.primal_vars.values()):
            solution.primal_vars = dict.fromkeys(solution.primal_vars)
        return solution
