"""The solver for plain Python functions, with no modeling language."""

from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.optimize

from volcut.interfaces.cut_short import cut_short
from volcut.loop.request import Request
from volcut.options import COUNT, POSITIVE, Options, parse_options, require
from volcut.report.log import Logbook
from volcut.report.unknowns import Unknowns
from volcut.result import Result, Status
from volcut.solve import solve
from volcut_oracles.cones import Orthant, Semidefinite
from volcut_oracles.external.black_boxes import FunctionBox, OpaqueSet, SetBox, apply_function
from volcut_oracles.graph.affine import Affine, total
from volcut_oracles.model import Model
from volcut_oracles.support.arrays import Array, is_masked, smat, svec, symmetric_positions
from volcut_oracles.support.clock import OutOfTimeError
from volcut_oracles.support.errors import TooLargeError
from volcut_oracles.support.user_code import reraises

Function = Callable[[Any], Any]

_LARGEST_ORDER = 60
_LOW_WORDS = {"lb", "lo", "low", "lower", "min"}
_HIGH_WORDS = {"ub", "hi", "high", "upper", "max"}


def _start(x0: Any) -> Array:
    if is_masked(x0):
        raise ValueError("x0 has masked entries. Fill them with numbers, as by x0.filled(0).")
    try:
        start = np.atleast_1d(np.asarray(x0, dtype=float))
    except (TypeError, ValueError) as error:
        raise ValueError(f"x0 must be an array of numbers, but is {x0!r:.80}.") from error
    if not start.size or not np.isfinite(start).all():
        raise ValueError(f"x0 must hold at least one number, and all must be finite, but it is {x0!r:.80}.")
    return start


def _labels(table: Any) -> list[Any]:
    """Those of the rows of a pandas DataFrame or Series."""
    return list(table.index) if hasattr(table, "iloc") else []


def _check_layout(bounds: Any, x0: Any) -> None:
    """Bounds are read by position. Refuse those whose masks, keys or labels say something else."""
    if is_masked(bounds):
        raise ValueError("bounds has masked entries. Fill them, with -inf or inf for no bound.")
    if isinstance(bounds, Mapping | Set | str | bytes):
        raise ValueError(f"bounds is a {type(bounds).__name__}. Give a list of pairs (low, high), in the order of x0.")
    rows = _labels(bounds)
    if getattr(bounds, "ndim", 0) == len(rows) == 2 and {str(row).lower() for row in rows} <= _LOW_WORDS | _HIGH_WORDS:
        raise ValueError(f"bounds has the rows {rows}, but needs a row (low, high) for each variable. Pass bounds.T.")
    if rows != (order := _labels(x0)) and set(rows) == set(order):
        raise ValueError("bounds has the labels of x0 in another order. Pass bounds.loc[x0.index].")


def _limits(bounds: Any, n: int) -> tuple[Array, Array]:
    """Bounds as SciPy takes them: a `Bounds`, or a pair for each variable or one for all. None is open."""
    wanted = f"bounds must be scipy.optimize.Bounds, or {n} pairs (low, high), or one pair for all"
    try:
        if isinstance(bounds, scipy.optimize.Bounds):
            bounds = np.stack(np.broadcast_arrays(np.ravel(bounds.lb), np.ravel(bounds.ub)), axis=1)
        rows = np.asarray(bounds) if hasattr(bounds, "__array__") else bounds  # a DataFrame would list its labels
        pairs = np.broadcast_to(np.array(list(rows), dtype=object), (n, 2))
        lower, upper = np.where(np.equal(pairs, None), [-np.inf, np.inf], pairs).astype(float).T  # type: ignore[call-overload]
    except (TypeError, ValueError) as error:
        raise ValueError(f"{wanted}, but is {bounds!r:.80}.") from error
    wrong = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    if wrong.any():
        k = int(wrong.argmax())
        advice = "Use -inf or inf for no bound." if np.isnan([lower[k], upper[k]]).any() else "Put the lower one first."
        raise ValueError(f"bounds[{k}] is ({lower[k]}, {upper[k]}), which holds no number. {advice}")
    return lower, upper


def _bound(model: Model, x: Affine, lower: Array | float, upper: Array | float) -> None:
    model.constrain(x - lower, Orthant(), lambda k: f"the lower bound of x[{k}]")
    model.constrain(upper - x, Orthant(), lambda k: f"the upper bound of x[{k}]")


def _confine(model: Model, x: Affine, separate: Function, shape: tuple[int, ...], max_cuts: int | None = None) -> None:
    model.constrain(x, OpaqueSet(SetBox(separate, shape, "separate"), max_cuts), lambda _: "separate")


def _unknowns(x: Affine, shape: tuple[int, ...]) -> Unknowns:
    return Unknowns(
        x.slots, lambda: [f"x{list(index)}" for index in np.ndindex(shape)], lambda flat: flat.reshape(shape)
    )


def _solved(model: Model, options: Options, unknowns: Unknowns, **wishes: Any) -> Result:
    with Logbook(options.verbose) as log:
        try:
            return solve(model, options, unknowns, Request(log, **wishes)).result
        except OutOfTimeError:
            return cut_short(Status.TIME_LIMIT, options, log).result


def _as_found(result: Result) -> Result:
    """With no objective, "optimal" means "feasible"."""
    if result.status is Status.OPTIMAL:
        return replace(result, status=Status.FEASIBLE, message="The oracle accepted the point.")
    return result


@reraises
def minimize(
    f: Function | Sequence[Function], x0: Any, bounds: Any = None, separate: Function | None = None, **options: Any
) -> Result:
    """Minimise a convex function that is given as code.

    Args:
        f: `f(x)` returns `(value, subgradient)`, or `(inf, (a, b))` with a cut outside its domain. A list of
            such functions stands for their sum.
        x0: The first point to try. Every `x` has its shape.
        bounds: As in SciPy: `Bounds`, or a pair `(low, high)` for each entry, with None for no bound.
            A DataFrame has a row for each entry. The code is never called outside them.
        separate: The feasible set, as for `find_point`. `f` is only called at points that it accepts.
        **options: See docs/options.md.
    """
    parsed = parse_options(options)
    start = _start(x0)
    model = Model()
    x = model.new_variables(start.size, start.ravel())
    if bounds is not None:
        _check_layout(bounds, x0)
        _bound(model, x, *_limits(bounds, start.size))
    if separate is not None:
        _confine(model, x, separate, start.shape)
    parts = {f"f[{k}]": part for k, part in enumerate(f)} if isinstance(f, Iterable) and not callable(f) else {"f": f}
    if not parts:
        raise ValueError("f is an empty list. Give at least one function, or use find_point.")
    model.objective = total(
        [apply_function(model, FunctionBox(part, start.shape, name), x) for name, part in parts.items()]
    )
    return _solved(model, parsed, _unknowns(x, start.shape))


@reraises
def find_point(separate: Function, n: int, radius: float = 1.0, min_radius: float = 2**-20, **options: Any) -> Result:
    """Find a point of a convex set in the cube ‖x‖∞ <= radius.

    Args:
        separate: `separate(x)` returns None if x is in the set. Otherwise it returns `(a, b)` with
            `a @ y <= b` on the set and `a @ x >= b`. `a` may be a stack of rows and `b` a vector.
        n: The number of variables.
        radius: Half the side of the cube.
        min_radius: The search ends with the status `too_small` once the set can hold no ball of this radius.
        **options: See docs/options.md.
    """
    require("n", n, COUNT)
    require("radius", radius, POSITIVE)
    require("min_radius", min_radius, POSITIVE)
    parsed = parse_options({**options, "radius": radius})
    model = Model()
    x = model.new_variables(int(n), 0.0)
    _bound(model, x, -radius, radius)
    _confine(model, x, separate, (int(n),))
    return _as_found(_solved(model, parsed, _unknowns(x, (int(n),)), min_radius=min_radius))


@reraises
def find_matrix(
    separate: Function,
    order: int,
    max_cuts: int | None = None,
    tau: float = 5,
    *,
    min_radius: float = 2**-20,
    **options: Any,
) -> Result:
    """Find a point of a convex set of symmetric matrices within 0 ⪯ Y ⪯ I.

    Args:
        separate: `separate(Y)` returns None if Y is in the set. Otherwise it returns `(A, b)` with
            `sum(A * X) <= b` on the set and `sum(A * Y) >= b`. `A` may be a stack of matrices and `b` a vector.
        order: The number of rows of Y.
        max_cuts: The most cuts taken from one call, deepest first. The default is `order`.
        tau: The threshold by which the analytic method drops cuts that repeat others; at least 1.
        min_radius: As for `find_point`, in the Frobenius norm.
        **options: See docs/options.md. The default algorithm is "analytic".
    """
    require("order", order, COUNT)
    require("max_cuts", order if max_cuts is None else max_cuts, COUNT)
    require("tau", tau, (lambda value: POSITIVE[0](value) and value >= 1, "a number of at least 1"))
    require("min_radius", min_radius, POSITIVE)
    if options.get("radius") is not None:
        raise ValueError("find_matrix searches 0 ⪯ Y ⪯ I and takes no radius. Scale your matrix into that range.")
    if (order := int(order)) > _LARGEST_ORDER:
        raise TooLargeError(f"find_matrix takes an order of at most {_LARGEST_ORDER}, not {order}. Use CVXPY.")
    parsed = parse_options({**options, "radius": 2.0})
    model = Model()
    identity = np.eye(order)
    y = model.new_variables(order * (order + 1) // 2, svec(identity / 2))
    matrix = y.take(symmetric_positions(order)) * smat(np.ones(y.size)).ravel()
    for side in (matrix, identity.ravel() - matrix):
        model.constrain(side, Semidefinite(order), lambda _: "0 ⪯ Y ⪯ I", is_domain=True)
    _confine(model, matrix, separate, (order, order), int(max_cuts or order))
    unknowns = Unknowns(y.slots, lambda: [f"Y{list(index)}" for index in np.ndindex(order, order)], smat)
    return _as_found(_solved(model, parsed, unknowns, min_radius=min_radius, tau=tau))
