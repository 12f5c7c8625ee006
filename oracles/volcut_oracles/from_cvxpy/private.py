"""All that VOLCUT uses of CVXPY beyond its public interface, so that a move breaks one file."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp

try:
    from cvxpy.atoms.affine.add_expr import AddExpression
    from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
    from cvxpy.atoms.affine.concatenate import Concatenate
    from cvxpy.atoms.affine.diag import diag_mat, diag_vec
    from cvxpy.atoms.affine.hstack import Hstack
    from cvxpy.atoms.affine.index import index, special_index
    from cvxpy.atoms.affine.promote import Promote
    from cvxpy.atoms.affine.sum import Sum
    from cvxpy.atoms.affine.trace import Trace
    from cvxpy.atoms.affine.unary_operators import NegExpression
    from cvxpy.atoms.affine.vstack import Vstack
    from cvxpy.atoms.affine.wraps import Wrap
    from cvxpy.atoms.atom import Atom
    from cvxpy.atoms.elementwise.power import Power
    from cvxpy.atoms.geo_mean import GeoMean
    from cvxpy.atoms.matrix_frac import MatrixFrac
    from cvxpy.atoms.pnorm import Pnorm
    from cvxpy.atoms.quad_form import QuadForm
    from cvxpy.constraints.constraint import Constraint
    from cvxpy.constraints.nonpos import Inequality, NonPos
    from cvxpy.constraints.psd import PSD
    from cvxpy.constraints.zero import Equality
    from cvxpy.problems.problem_form import make_problem_form
    from cvxpy.reductions.complex2real import complex2real
    from cvxpy.reductions.cone2cone.approx import ApproxCone2Cone
    from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
    from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
    from cvxpy.reductions.eval_params import EvalParams
    from cvxpy.reductions.solution import Solution
    from cvxpy.reductions.solvers import defines
    from cvxpy.reductions.solvers.solver import Solver
    from cvxpy.reductions.solvers.solving_chain import SolvingChain
    from cvxpy.transforms.partial_optimize import PartialProblem

    _construct_chain = cp.Problem._construct_chain
except (ImportError, AttributeError) as error:
    raise ImportError(
        f"VOLCUT needs a part of CVXPY that release {cp.__version__} does not have ({error}). "
        "Install a release that it was tested with: pip install 'cvxpy==1.9.4'."
    ) from error

__all__ = [
    "PSD",
    "AddExpression",
    "Atom",
    "Concatenate",
    "Constraint",
    "DivExpression",
    "Equality",
    "GeoMean",
    "Hstack",
    "Inequality",
    "MatrixFrac",
    "MulExpression",
    "NegExpression",
    "NonPos",
    "PartialProblem",
    "Pnorm",
    "Power",
    "Promote",
    "QuadForm",
    "Solution",
    "Solver",
    "Sum",
    "Trace",
    "Vstack",
    "Wrap",
    "diag_mat",
    "diag_vec",
    "index",
    "special_index",
]


def check_rules(problem: cp.Problem, gp: bool = False) -> None:
    """Raise CVXPY's own error unless the problem follows the DCP rules, or the DGP rules."""
    make_problem_form(problem, gp, False)


def is_complex(problem: cp.Problem) -> bool:
    return bool(complex2real.accepts(problem))


def canonicaliser(atom: Any) -> Callable[..., Any] | None:
    return CANON_METHODS.get(type(atom))


def approximated(constraint: Any) -> list[Any] | None:
    """The conic constraints that define a quadrature constraint; None for any other."""
    if not isinstance(constraint, cp.RelEntrConeQuad | cp.OpRelEntrConeQuad):
        return None
    lead, rest = ApproxCone2Cone.CANON_METHODS[type(constraint)](constraint, constraint.args)
    return [lead, *rest]


def geo_mean_mask(atom: Any) -> Any:
    """Which entries of the argument have a positive weight."""
    return atom._keep


def current_value(variable: cp.Variable) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a hint about variables with a sparsity pattern
        return variable.value


def register(solvers: Mapping[str, Any], check_other: Callable[[cp.Problem], None]) -> None:
    """Make `problem.solve(solver=name)` reach these solvers with the expression tree intact.

    CVXPY's own chain always ends in conic form, so for our names we build another. Every other name
    passes through `check_other` and then goes where it always went.
    """

    def construct_chain(problem: cp.Problem, solver: Any = None, gp: bool = False, *args: Any, **kwargs: Any) -> Any:
        ours = solvers.get(solver.upper()) if isinstance(solver, str) else None
        if ours is None:
            check_other(problem)
            return _construct_chain(problem, solver, gp, *args, **kwargs)
        check_rules(problem, gp)
        reductions = [complex2real.Complex2Real()] if is_complex(problem) else []
        reductions += [Dgp2Dcp()] if gp else []
        return SolvingChain(reductions=[EvalParams(), *reductions, ours] if reductions else [ours])

    defines.SOLVER_MAP_CONIC.update(solvers)
    cp.Problem._construct_chain = construct_chain
