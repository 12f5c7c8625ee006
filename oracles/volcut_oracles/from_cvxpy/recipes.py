"""From the user's `build` and one part of the data to a checked CVXPY problem. It runs where the part is."""

import io
import pickle
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from functools import partial
from types import MappingProxyType
from typing import Any

import cloudpickle
import cvxpy as cp
import numpy as np

from volcut_oracles.external.black_boxes import name_of
from volcut_oracles.from_cvxpy import private
from volcut_oracles.from_cvxpy.built_parts import BuiltPart, naming, values_of
from volcut_oracles.from_cvxpy.categories import ADVICE, Categories, with_categories
from volcut_oracles.from_cvxpy.opaque import OwnConstraint, OwnConvexAtom
from volcut_oracles.from_cvxpy.over_parts import StandIn
from volcut_oracles.from_cvxpy.stand_ins import AttributeLimits, substituted
from volcut_oracles.from_cvxpy.translator import CvxpyTranslator
from volcut_oracles.from_cvxpy.trees import post_order
from volcut_oracles.parts.oracle import PartOracle
from volcut_oracles.support.errors import ModelError

UNPICKLABLE = (pickle.PicklingError, TypeError, ValueError, RuntimeError)
"""What files, pointers and the locks of processes raise."""


class _ParameterFinder(cloudpickle.Pickler):
    """Pickling reaches all that a function refers to. Arrays are passed over."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.found: dict[int, Any] = {}

    def persistent_id(self, value: Any) -> int | None:
        if private.is_a(value, cp.Parameter):
            self.found[id(value)] = value
        return 0 if id(value) in self.found or isinstance(value, np.ndarray) else None


def _parameters_of(*values: Any) -> list[Any]:
    finder = _ParameterFinder()
    for value in values:
        with suppress(*UNPICKLABLE):  # a part refuses a parameter that was missed
            finder.dump(value)
    return list(finder.found.values())


def _stand_in(expression: Any, number: int) -> StandIn:
    if expression.is_complex() or not expression.is_affine():
        raise ValueError(f"x must be real and affine, but holds {expression}. Apply the function inside build.")
    is_square = expression.ndim == 2 and expression.shape[0] == expression.shape[1] > 1
    is_variable = isinstance(expression, cp.Variable)
    attributes = {
        "symmetric": is_square and is_variable and expression.is_symmetric(),
        "nonneg": expression.is_nonneg(),
        "nonpos": expression.is_nonpos(),
    }
    name = expression.name() if is_variable else f"x{number}"
    return StandIn(name, expression.shape, next((key for key, holds in attributes.items() if holds), None))


class Recipe:
    """`build`, and what it gets for x. Entries of x that hold no variable, such as parameters, go as they are."""

    dtypes: Mapping[str, Any] = MappingProxyType({})
    """What categorical columns are converted to, by their place in a part."""
    two_stage: Callable[..., PartOracle]
    """For a `build` that returns a problem: the oracle of a model whose first `size` variables are x."""
    _newest: Sequence[Any] = ()

    def __init__(self, build: Callable[[Any, Any], Any], x: Any, is_sum: bool) -> None:
        if not callable(build):
            raise TypeError(f"build must be a function of a part and x, but is {build!r:.80}.")
        self.build = build
        self.is_sum = is_sum
        self.name = f"{'sum_over' if is_sum else 'for_all'}[{name_of(build)}]"
        self._is_tuple = isinstance(x, tuple | list)
        entries = self._entries(x)
        if not self.varying(x):
            raise TypeError(f"x must be a CVXPY expression with a variable, or a tuple of such, but is {x!r:.80}.")
        self._given = [_stand_in(each, k) if _varies(each) else each for k, each in enumerate(entries)]
        self.stand_ins = [each for each in self._given if isinstance(each, StandIn)]
        self.parameters = _parameters_of(self._given, build)

    def _entries(self, x: Any) -> Sequence[Any]:
        return x if self._is_tuple else [x]

    def varying(self, x: Any) -> list[Any]:
        return list(filter(_varies, self._entries(x)))

    def values(self) -> bytes:
        """Those of the parameters, as a part takes them."""
        return values_of(self.parameters)

    def prepared(self, two_stage: Callable[..., PartOracle], dtypes: Mapping[str, Any]) -> "Recipe":
        """A copy to build with. In any process, the variables that `build` makes get higher ids than all before."""
        other = copy(self)
        other.two_stage, other.dtypes, other._newest = two_stage, dtypes, [cp.Variable()]
        return other

    def built(self, part: Any, name: str) -> BuiltPart:
        private.reserve_ids(self._newest)
        given = [_variable(each) if isinstance(each, StandIn) else each for each in self._given]
        variables = [new for new, old in zip(given, self._given, strict=True) if new is not old]
        part = with_categories(part, self.dtypes)
        categories = Categories.of(part, name)
        nothing: Any = 0.0 if self.is_sum else []
        try:
            returned = self.build(part, tuple(given) if self._is_tuple else given[0])
        except Exception as error:
            if not _is_empty(part):
                hint = " CVXPY takes arrays, as from .to_numpy(), but no tables." if hasattr(part, "columns") else ""
                hint += f" If its categories are its own: {ADVICE}" if categories.columns else ""
                raise ModelError(f"On {name}, build raised {type(error).__name__}: {error}.{hint}") from error
            returned = nothing
        with naming(name):
            problem = self._problem(returned, variables)
        if _is_empty(part) and not _translates(problem):  # as the mean or the maximum of no rows does not
            problem = self._problem(returned := nothing, variables)
        if not isinstance(returned, cp.Problem):
            return BuiltPart(problem, self.parameters, name, categories)
        size = sum(len(each.entries) for each in self.stand_ins)
        return BuiltPart(problem, self.parameters, name, categories, partial(self.two_stage, size=size))

    def _problem(self, returned: Any, variables: Sequence[Any]) -> cp.Problem:
        own: Sequence[Any] = ()
        if self.is_sum and isinstance(returned, cp.Problem):
            objective, constraints = _as_minimisation(returned)
            own = [each for each in returned.variables() if each.id > variables[0].id]
        else:
            objective, constraints = (_as_term(returned), []) if self.is_sum else (0.0, _as_constraints(returned))
        anchors = sum(0 * cp.sum(variable) for variable in variables)  # so that each is there, in its order
        problem = cp.Problem(cp.Minimize(anchors + objective), constraints)
        _check_leaves(problem, [*variables, *own], self.parameters)
        return _without_signs(problem, variables)


def _without_signs(problem: cp.Problem, variables: Sequence[Any]) -> cp.Problem:
    """A stand-in's sign goes, unless the rules need it. It is then a part of the domain."""
    if not any(each.is_nonneg() or each.is_nonpos() for each in variables):
        return problem
    plain = {each.id: AttributeLimits(each).stand_in for each in variables}
    objective, *constraints = copies = [substituted(root, plain) for root in (problem.objective, *problem.constraints)]
    return problem if any(each is None for each in copies) else cp.Problem(objective, constraints)


def _translates(problem: cp.Problem) -> bool:
    try:
        with np.errstate(all="ignore"):
            CvxpyTranslator(problem)
    except ModelError:
        return False
    return True


def _varies(entry: Any) -> bool:
    return isinstance(entry, cp.Expression) and bool(entry.size) and not entry.is_constant()


def _variable(stand_in: StandIn) -> cp.Variable:
    return cp.Variable(stand_in.shape, stand_in.name, **({stand_in.attribute: True} if stand_in.attribute else {}))


def _is_empty(part: Any) -> bool:
    """Whether it is a table with no rows, or a tuple of such."""
    if isinstance(part, tuple | list):
        return all(map(_is_empty, part))
    return getattr(part, "shape", ())[:1] == (0,)


def _as_term(returned: Any) -> Any:
    if not isinstance(returned, cp.Expression | int | float | np.number):
        raise ModelError(f"build must return a CVXPY expression or problem, but returned {returned!r:.80}.")
    term = cp.Expression.cast_to_const(returned)
    if term.size != 1:
        raise ModelError(f"build must return a scalar, but returned the shape {term.shape}. Apply cp.sum.")
    if term.is_complex() or not term.is_convex():
        advice = "Return its negative, and negate the sum." if term.is_concave() else "Rewrite it by the DCP rules."
        raise ModelError(f"build must return a real, convex expression, but this one is not DCP as such. {advice}")
    return cp.sum(term) if term.shape else term


def _as_minimisation(problem: cp.Problem) -> tuple[Any, list[Any]]:
    if isinstance(problem.objective, cp.Maximize):
        raise ModelError("build must return a minimisation. Minimise the objective's negative, and negate the sum.")
    if not problem.objective.is_dcp():
        raise ModelError("the objective of build's problem is not DCP. Rewrite it by the DCP rules.")
    return problem.objective.expr, _as_constraints(problem.constraints)


def _as_constraints(returned: Any) -> list[Any]:
    constraints = list(returned) if isinstance(returned, list | tuple) else [returned]
    for number, each in enumerate(constraints):
        if not isinstance(each, private.Constraint | bool | np.bool_):
            raise ModelError(f"build must return a list of CVXPY constraints, but returned {each!r:.80}.")
        if isinstance(each, private.Constraint) and not each.is_dcp():
            raise ModelError(f"constraint {number} of build is not DCP. Rewrite it by the DCP rules.")
    return [each if isinstance(each, private.Constraint) else bool(each) for each in constraints]


def _check_leaves(problem: cp.Problem, variables: Sequence[Any], parameters: Sequence[Any]) -> None:
    """By identity: a copy from another process may have the id of a stand-in."""
    known = set(map(id, [*variables, *parameters]))
    for node in post_order([problem.objective, *problem.constraints], lambda node: node.args):
        if private.is_a(node, OwnConvexAtom) or private.is_a(node, OwnConstraint):
            raise ModelError(f"build uses {node.name():.60}. Put black boxes and other parts into the model itself.")
        if private.is_a(node, cp.Variable) and id(node) not in known:
            raise ModelError(
                f"build uses the variable {node.name()}, which is not among those that it was given. "
                "Pass it in x, as a tuple; write a slack variable as a term such as cp.pos. "
                "In sum_over, build may also make variables of its own, and return a cp.Problem."
            )
    for parameter in problem.parameters():
        if id(parameter) not in known:
            raise ModelError(f"build uses the parameter {parameter.name()}, which it was not given. Pass it in x.")
    if private.is_complex(problem):
        raise ModelError("build uses complex numbers. Split them into real and imaginary parts.")
