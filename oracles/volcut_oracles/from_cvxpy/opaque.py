"""Black boxes as a CVXPY atom and a CVXPY constraint."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from volcut_oracles.external.black_boxes import BlackBox, FunctionBox, SetBox, name_of
from volcut_oracles.from_cvxpy import private
from volcut_oracles.from_cvxpy.variables import as_array
from volcut_oracles.support.clock import OutOfTimeError
from volcut_oracles.support.user_code import reraises


class _Own:
    """What only VOLCUT can solve."""

    any_made: ClassVar[bool] = False

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        _Own.any_made = True  # also for one from a pickle
        return super().__new__(cls)


class OwnConvexAtom(_Own, private.Atom):
    """A convex scalar of unknown sign, in affine arguments."""

    def shape_from_args(self) -> tuple[int, ...]:
        return ()

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_atom_convex(self) -> bool:
        return True

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False


class OwnConstraint(_Own, private.Constraint):
    """A convex set of affine arguments."""

    def is_dcp(self, dpp: bool = False) -> bool:
        return all(arg.is_dcp(dpp) and arg.is_affine() for arg in self.args)

    def is_dgp(self, dpp: bool = False) -> bool:
        return False

    def is_dqcp(self) -> bool:
        return self.is_dcp()

    def value(self, tolerance: float = 1e-8) -> bool:
        """Whether the point is in the set, or outside by no more than the tolerance."""
        return bool(self.violation() <= tolerance)


class _HoldsCode:
    """The user's code, called on the value of one real, affine argument."""

    kind: ClassVar[type[BlackBox]]
    args: list[Any]

    def _hold(self, code: Callable[[Any], Any], argument: Any) -> None:
        self.code = code
        self.kind(code, argument.shape, name_of(code))
        if argument.is_complex() or not argument.is_affine():
            raise ValueError(f"The argument of {name_of(code)} must be real and affine, but is {argument}.")

    def box(self) -> Any:
        return self.kind(self.code, self.args[0].shape, name_of(self.code))

    def name(self) -> str:
        return f"{name_of(self.code)}({self.args[0].name()})"


class ConvexFunction(_HoldsCode, OwnConvexAtom):
    kind = FunctionBox

    def __init__(self, argument: Any, code: Callable[[Any], Any]) -> None:
        argument = cp.Expression.cast_to_const(argument)
        self._hold(code, argument)
        private.Atom.__init__(self, argument)

    def get_data(self) -> list[Any]:
        return [self.code]

    @reraises
    def numeric(self, values: list[Any]) -> Any:
        try:
            return np.float64(self.box().ask(as_array(values[0]).ravel()).value)
        except OutOfTimeError:
            return np.float64(np.nan)

    @reraises
    def _grad(self, values: list[Any]) -> list[Any]:
        gradient = self.box().ask(as_array(values[0]).ravel()).gradient
        if gradient is None:
            return [None]
        return [sp.csc_array(gradient.reshape(self.args[0].shape).reshape((-1, 1), order="F"))]


class ConvexSet(_HoldsCode, OwnConstraint):
    kind = SetBox

    def __init__(self, argument: Any, code: Callable[[Any], Any], constr_id: int | None = None) -> None:
        argument = cp.Expression.cast_to_const(argument)
        self._hold(code, argument)
        private.Constraint.__init__(self, [argument], constr_id)

    def get_data(self) -> list[Any]:
        return [self.code, self.id]

    @property
    @reraises
    def residual(self) -> Any:
        value = self.args[0].value
        return None if value is None else np.float64(self.box().distance(as_array(value).ravel()))


def refuse_black_boxes(problem: cp.Problem) -> None:
    """For a problem that is on its way to another solver."""
    if _Own.any_made and any(issubclass(kind, _Own) for kind in (*problem.atoms(), *map(type, problem.constraints))):
        raise cp.SolverError(
            "The problem holds a convex_function, a convex_set, a sum_over or a for_all, which only VOLCUT can "
            "solve. Call problem.solve(solver='VOLCUT')."
        )
