"""All that VOLCUT uses of CVXPY beyond its public interface, so that a move breaks one file."""

import inspect
import os
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from copy import copy, deepcopy
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np

from volcut_oracles.support.clock import in_force

try:
    from cvxpy.atoms.affine.add_expr import AddExpression
    from cvxpy.atoms.affine.affine_atom import AffAtom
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
    from cvxpy.atoms.elementwise.elementwise import Elementwise
    from cvxpy.atoms.elementwise.power import Power
    from cvxpy.atoms.geo_mean import GeoMean
    from cvxpy.atoms.matrix_frac import MatrixFrac
    from cvxpy.atoms.pnorm import Pnorm
    from cvxpy.atoms.quad_form import QuadForm
    from cvxpy.constraints.constraint import Constraint
    from cvxpy.constraints.nonpos import Inequality, NonPos
    from cvxpy.constraints.psd import PSD
    from cvxpy.constraints.zero import Equality
    from cvxpy.lin_ops.lin_utils import ID_COUNTER
    from cvxpy.problems.problem_form import make_problem_form
    from cvxpy.reductions.canonicalization import Canonicalization
    from cvxpy.reductions.complex2real import complex2real
    from cvxpy.reductions.cone2cone.approx import ApproxCone2Cone
    from cvxpy.reductions.cone2cone.exact import ExactCone2Cone
    from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
    from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone
    from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
    from cvxpy.reductions.eval_params import EvalParams
    from cvxpy.reductions.reduction import Reduction
    from cvxpy.reductions.solution import Solution
    from cvxpy.reductions.solvers import bisection, defines
    from cvxpy.reductions.solvers.solver import Solver
    from cvxpy.reductions.solvers.solving_chain import SolvingChain
    from cvxpy.transforms.partial_optimize import PartialProblem

    _construct_chain = cp.Problem._construct_chain
    _solve_code = inspect.unwrap(cp.Problem._solve).__code__
    _compile_code = inspect.unwrap(cp.Problem.get_problem_data).__code__
    _unpack_results = cp.Problem.unpack_results
    bisect = bisection.bisect
except (ImportError, AttributeError) as error:
    raise ImportError(
        f"VOLCUT needs a part of CVXPY that release {cp.__version__} does not have ({error}). "
        "Install a release that it was tested with: pip install 'cvxpy==1.9.4'."
    ) from error

__all__ = [
    "PSD",
    "AddExpression",
    "AffAtom",
    "Atom",
    "Concatenate",
    "Constraint",
    "DivExpression",
    "Elementwise",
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
    "Reduction",
    "Solution",
    "Solver",
    "Sum",
    "Trace",
    "Vstack",
    "Wrap",
    "bisect",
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


def as_real(problem: cp.Problem) -> cp.Problem:
    """With the real and imaginary parts apart, as a solve sees it."""
    return complex2real.Complex2Real().apply(EvalParams().apply(problem)[0])[0]


def canonicaliser(atom: Any) -> Callable[..., Any] | None:
    return CANON_METHODS.get(type(atom))


def conic_form(expression: Any, canonicalisers: Mapping[type, Callable[..., Any]]) -> tuple[Any, list[Any]]:
    """An affine expression and conic constraints for a whole tree. `canonicalisers` take the place of CVXPY's."""
    reduction = Dcp2Cone()
    reduction.cone_canon_methods = {**CANON_METHODS, **canonicalisers}
    value, constraints = reduction.canonicalize_tree(expression, False)
    return value, list(constraints)


def exact_reduction(kind: type) -> Any:
    """The reduction by which CVXPY writes constraints of this very class with other cones, or None."""
    if any(conversion.source is kind for conversion in ExactCone2Cone.CONVERSIONS):
        return ExactCone2Cone(target_cones={kind})
    return Canonicalization({kind: CANON_METHODS[kind]}) if kind in CANON_METHODS else None


def approximate_reduction(kind: type) -> Any:
    """The same for a class that CVXPY defines by an approximation, such as a quadrature."""
    return ApproxCone2Cone(target_cones={kind}) if kind in ApproxCone2Cone.CANON_METHODS else None


def bisection_level(problem: cp.Problem) -> cp.Parameter:
    """The parameter that CVXPY's bisection of this reduced problem varies."""
    return problem._bisection_data[1]


def is_a(node: Any, kind: type) -> bool:
    """`isinstance`, which for CVXPY's abstract classes would first ask each of their many subclasses."""
    return kind in type(node).__mro__


def has_formula(expression: Any) -> bool:
    """Whether its value is `numeric` of its arguments' values."""
    return type(expression)._value_impl is Atom._value_impl


def is_even_power(atom: Any) -> bool:
    """Whether CVXPY's conic form of this power above 1 takes a negative base."""
    p = float(atom.p.value)
    is_exact = type(atom) is Power and atom.args[0].is_affine()
    return p % 2 == 0 and (int(p).bit_count() == 1 or is_exact)


def reserve_ids(variables: Iterable[Any]) -> None:
    """Keep CVXPY from giving new variables the ids of these, which may come from another process's pickle."""
    needed = max((variable.id + 1 for variable in variables), default=0)
    if needed > ID_COUNTER.count:  # another thread may be counting
        ID_COUNTER.count = needed


def geo_mean_mask(atom: Any) -> Any:
    """Which entries of the argument have a positive weight."""
    return atom._keep


def current_value(leaf: Any) -> Any:
    if leaf.sparse_idx is None:
        return leaf.value
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a hint about leaves with a sparsity pattern
        return leaf.value


def stored_value(variable: Any) -> Any:
    """As `current_value`, but the zeros of a matrix with a sparsity pattern are not filled in."""
    return variable.value_sparse if variable.sparse_idx is not None and variable.ndim == 2 else current_value(variable)


Held = Sequence[tuple[Any, Any]]
"""Parameters, each with the value that it is to have."""

_held: ContextVar[Mapping[int, Any] | None] = ContextVar("held", default=None)


def with_values(parameters: Iterable[Any]) -> Held:
    return [(parameter, current_value(parameter)) for parameter in parameters]


@contextmanager
def holding(held: Held) -> Iterator[None]:
    """Within this, and on this thread alone, the parameters read as these values. Their own are not touched.

    CVXPY's atoms and reductions read `.value` themselves, so there is no other way to hand the values to them.
    """
    token = _held.set({id(parameter): value for parameter, value in held})
    try:
        yield
    finally:
        _held.reset(token)


def _let_hold(kind: Any) -> None:
    """Atoms read `.value` themselves, and a compiled problem must see its own values without changing the user's."""
    own = kind.value

    def value(parameter: Any) -> Any:
        held = _held.get()
        return held[id(parameter)] if held and id(parameter) in held else own.fget(parameter)

    kind.value = property(_transparent(value), own.fset, doc=own.__doc__)


def is_solved_later() -> bool:
    """Whether it is the user who has called `get_problem_data`, and not `solve`, which goes on at once."""
    frame = inspect.currentframe()
    while frame and frame.f_code is not _compile_code:
        frame = frame.f_back
    return not (frame and frame.f_back and frame.f_back.f_code is _solve_code)


def warn(message: str) -> None:
    """A warning that points at the user's line, however deep in CVXPY and VOLCUT it arises."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("cvxpy", "volcut", "volcut_oracles"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, UserWarning, stacklevel=level)


def _transparent(wrapper: Any) -> Any:
    """CVXPY's warnings point at the first frame outside its folder, so a wrapper must count as inside."""
    folder = os.path.dirname(inspect.getfile(cp.Problem))
    wrapper.__code__ = wrapper.__code__.replace(co_filename=os.path.join(folder, "<volcut>"))
    return wrapper


_let_hold(cp.Parameter)
_let_hold(cp.CallbackParam)


class _Chain(SolvingChain):
    """A limit may leave no point. CVXPY still wants an entry for each variable, and its reductions want numbers."""

    def apply(self, problem: cp.Problem, *args: Any, **kwargs: Any) -> Any:
        self._variable_ids = [variable.id for variable in problem.variables()]
        held = with_values(problem.parameters())
        if held and is_solved_later():
            held = [(parameter, deepcopy(value)) for parameter, value in held]
        with holding(held):
            data, inverse = super().apply(problem, *args, **kwargs)
        data.successors = self.compose_var_id_map()
        # A reduction may keep a part of its way back in itself, where the next compilation would replace it.
        return data, [*zip(map(copy, self.reductions[:-1]), inverse, strict=False), inverse[-1]]

    def invert(self, solution: Any, inverse_data: Any) -> Any:
        ours = self.solver.invert(solution, inverse_data[-1])
        if ours.status == cp.USER_LIMIT and not ours.primal_vars:
            ours.primal_vars = dict.fromkeys(self._variable_ids)
            return ours
        for reduction, data in reversed(inverse_data[:-1]):
            ours = reduction.invert(ours, data)
        return ours


def register(
    solvers: Mapping[str, Any],
    check_other: Callable[[cp.Problem], None],
    bisect_ours: Callable[..., Any],
    fills_zeros: Callable[[Any], bool],
) -> None:
    """Make `problem.solve(solver=name)` reach these solvers with the expression tree intact.

    CVXPY's own chain always ends in conic form, so for our names we build another, which starts with the solver's
    `first_reductions`. With `qcp=True` they go to `bisect_ours`. Every other name passes through `check_other` and
    then goes where it always went. `fills_zeros` tells of an expression whether its `.value` would be wasteful.
    """
    kinds = tuple({type(solver) for solver in solvers.values()})

    def find(solver: Any) -> Any:
        if isinstance(solver, str):
            return solvers.get(solver.upper())
        return solver if isinstance(solver, kinds) else None

    @_transparent
    def construct_chain(problem: cp.Problem, solver: Any = None, gp: bool = False, *args: Any, **kwargs: Any) -> Any:
        if (ours := find(solver)) is None:
            check_other(problem)
            return _construct_chain(problem, solver, gp, *args, **kwargs)
        first = ours.first_reductions(problem, gp)
        check_rules(problem, gp)
        reductions = [complex2real.Complex2Real()] if is_complex(problem) else []
        reductions += [Dgp2Dcp()] if gp else []
        return _Chain(reductions=[*first, EvalParams(), *reductions, ours] if reductions else [*first, ours])

    @_transparent
    def choose_bisection(problem: cp.Problem, solver: Any = None, *args: Any, **kwargs: Any) -> Any:
        if (ours := find(solver)) is None:
            return bisect(problem, solver, *args, **kwargs)
        return bisect_ours(problem, ours, *args, **kwargs)

    @_transparent
    def unpack_results(problem: cp.Problem, solution: Any, chain: Any, inverse_data: Any) -> None:
        """CVXPY computes the value from the point, and gets 0 / 0 where an integer divisor is exactly zero.

        After a limit it gets NaN from black boxes and parts that are slow, too. A value that the audit has computed in
        CVXPY's own way is not computed again.
        """
        is_ours = isinstance(chain, _Chain)
        is_late = is_ours and solution.is_cut_short
        objective = problem.objective
        known = solution.objective if is_ours and len(chain.reductions) == 1 else None
        is_skipped = is_ours and known is None and fills_zeros(objective.expr)
        if is_skipped or known is not None:
            problem._objective = SimpleNamespace(value=known, variables=objective.variables)
        try:
            with (
                np.errstate(invalid="ignore" if is_ours else None),
                in_force(time.perf_counter() if is_late else np.inf),
            ):
                _unpack_results(problem, solution, chain, inverse_data)
        finally:
            problem._objective = objective
        has_value = is_ours and (problem.status == cp.OPTIMAL or (is_late and np.isfinite(problem.solution.opt_val)))
        if is_skipped and problem.status in cp.settings.SOLUTION_PRESENT:
            value = problem.solution.opt_val
            problem._value = np.float64(value) if np.isfinite(value) else objective.value
        elif has_value and np.isnan(problem.value):
            problem._value = problem.solution.opt_val

    cp.Problem.unpack_results = unpack_results
    defines.SOLVER_MAP_CONIC.update(solvers)
    defines.MI_SOLVERS += [name for name in solvers if name not in defines.MI_SOLVERS]  # other libraries look there
    cp.Problem._construct_chain = construct_chain
    bisection.bisect = choose_bisection
