"""The solver for plain Python functions, with no modeling language."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.optimize

from volcut.driver.solve import solve
from volcut.options import COUNT, POSITIVE, Options, parse_options, require
from volcut.result import Result, Status
from volcut_oracles.arrays import Array
from volcut_oracles.black_boxes import FunctionBox, OpaqueSet, SetBox, apply_function
from volcut_oracles.cones import Orthant
from volcut_oracles.graph.affine import Affine
from volcut_oracles.model import Model

Function = Callable[[Any], Any]


def _start(x0: Any) -> Array:
    try:
        start = np.atleast_1d(np.asarray(x0, dtype=float))
    except (TypeError, ValueError) as error:
        raise ValueError(f"x0 must be an array of numbers, but is {x0!r:.80}.") from error
    if not start.size or not np.isfinite(start).all():
        raise ValueError(f"x0 must hold at least one number, and all must be finite, but it is {x0!r:.80}.")
    return start


def _limits(bounds: Any, n: int) -> tuple[Array, Array]:
    """Bounds as SciPy takes them: a `Bounds`, or a pair for each variable or one for all. None is open."""
    wanted = f"bounds must be scipy.optimize.Bounds, or {n} pairs (low, high), or one pair for all"
    try:
        if isinstance(bounds, scipy.optimize.Bounds):
            bounds = np.stack(np.broadcast_arrays(np.ravel(bounds.lb), np.ravel(bounds.ub)), axis=1)
        pairs = np.broadcast_to(np.array(list(bounds), dtype=object), (n, 2))
        lower, upper = np.where(np.equal(pairs, None), [-np.inf, np.inf], pairs).astype(float).T  # type: ignore[call-overload]
    except (TypeError, ValueError) as error:
        raise ValueError(f"{wanted}, but is {bounds!r:.80}.") from error
    wrong = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    if wrong.any():
        k = int(wrong.argmax())
        raise ValueError(
            f"bounds[{k}] is ({lower[k]}, {upper[k]}), which holds no number. Put the lower one first."
        )
    return lower, upper


def _bound(model: Model, x: Affine, lower: Array | float, upper: Array | float) -> None:
    model.constrain(x - lower, Orthant(), lambda k: f"the lower bound of x[{k}]")
    model.constrain(upper - x, Orthant(), lambda k: f"the upper bound of x[{k}]")


def _confine(model: Model, x: Affine, separate: Function, shape: tuple[int, ...]) -> None:
    model.constrain(x, OpaqueSet(SetBox(separate, shape, "separate")), lambda _: "separate")


def _search(model: Model, options: Options, shown: Array, min_radius: float) -> Result:
    """A search for any point: with no objective, "optimal" means "feasible"."""
    result = solve(model, options, shown, min_radius).result
    if result.status is Status.OPTIMAL:
        return replace(result, status=Status.FEASIBLE, message="The oracle accepted the point.")
    return result


def minimize(
    f: Function, x0: Any, bounds: Any = None, separate: Function | None = None, **options: Any
) -> Result:
    """Minimise a convex function that is given as code.

    Args:
        f: `f(x)` returns `(value, subgradient)`.
        x0: The first point to try. Every `x` has its shape.
        bounds: As in SciPy: `Bounds`, or a pair `(low, high)` for each entry, with None for no bound.
            The code is never called outside them.
        separate: The feasible set, as for `find_point`. `f` is only called at points that it accepts.
        **options: See docs/options.md.
    """
    parsed, start, model = parse_options(options), _start(x0), Model()
    x = model.new_variables(start.size, start.ravel())
    if bounds is not None:
        _bound(model, x, *_limits(bounds, start.size))
    if separate is not None:
        _confine(model, x, separate, start.shape)
    model.objective = apply_function(model, FunctionBox(f, start.shape, "f"), x)
    result = solve(model, parsed, x.slots).result
    x_, ray = (None if flat is None else flat.reshape(start.shape) for flat in (result.x, result.ray))
    return replace(result, x=x_, ray=ray)


def find_point(
    separate: Function, n: int, radius: float = 1.0, min_radius: float = 2**-20, **options: Any
) -> Result:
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
    parsed, model = parse_options({**options, "radius": radius}), Model()
    x = model.new_variables(int(n), 0.0)
    _bound(model, x, -radius, radius)
    _confine(model, x, separate, (int(n),))
    return _search(model, parsed, x.slots, min_radius)
