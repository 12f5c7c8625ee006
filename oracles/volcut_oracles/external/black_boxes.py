"""Functions and sets that are known only through the user's code.

A `BlackBox` calls that code, checks the answer and keeps it for the round, so that the graph can ask
about one point several times at the price of one call. It also checks each answer against earlier ones.
"""

from __future__ import annotations

import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from volcut_oracles.cones import Cone, Separation
from volcut_oracles.graph.affine import Affine
from volcut_oracles.graph.atom import Atom, Tangent
from volcut_oracles.model import Model
from volcut_oracles.support.arrays import Array, is_masked
from volcut_oracles.support.clock import oracle_clock
from volcut_oracles.support.errors import NonconvexError, OracleError, show_point
from volcut_oracles.support.user_code import UserCode

_REMEMBERED = 300  # earlier answers that each new one is compared with; more would cost more than a cheap call
_VALUE_SLACK = 1e-6
_SET_SLACK = 1e-4
"""How far, relative to the numbers involved, answers may disagree. The code has tolerances of its own."""
_FAR = 1e15  # along a ray: beyond the largest box, and about as far as a unit step survives rounding
_SOURCE_SHARE = 1e-8  # of `_SET_SLACK`, for the rounding in a cut that was taken far away
_NOT_SEPARATED = 1e-9  # beside its terms, the slack of a cut at its own point that rounding cannot explain
_FADED = 1e-3  # a far slope this small beside the near one is no proof of a linear fall
_CENTRAL = 1e-14  # cuts of less depth go through the point, and keep the user's order


@dataclass(frozen=True)
class BoxReply:
    """A checked answer: a value and a subgradient, or cuts `normals @ y <= offsets`, or neither."""

    value: float = 0.0
    gradient: Array | None = None
    normals: Array | None = None
    offsets: Array | None = None


def name_of(code: Any) -> str:
    return str(getattr(code, "__name__", type(code).__name__))


def detached(returned: Any) -> Any:
    """What the code returned, sharing no array with it: the next call may write into the same one."""
    if isinstance(returned, tuple):
        return tuple(map(detached, returned))
    if isinstance(returned, list):
        return list(map(detached, returned))
    if hasattr(returned, "toarray"):
        return returned.toarray()
    if is_masked(returned):
        return np.ma.copy(returned)
    is_array = hasattr(returned, "__array__") or isinstance(returned, array.array | memoryview)
    return np.asarray(returned).copy() if is_array else returned


class _Recent:
    """The latest rows of a table."""

    def __init__(self, width: int) -> None:
        self.rows = np.zeros((0, width))

    def add(self, *columns: Any) -> None:
        rows = np.column_stack(columns)
        self.rows = np.concatenate([self.rows[-max(_REMEMBERED - len(rows), 1) :], rows])


class BlackBox:
    """The user's code, which takes arrays of `shape` (a float if the shape is empty)."""

    is_exact = True
    """False at a fractional point of a model with integers, where a set's code need not see a violation."""

    def __init__(self, code: Callable[[Any], Any], shape: tuple[int, ...], name: str) -> None:
        if not callable(code):
            raise TypeError(f"{name} must be callable, but is {code!r}.")
        self.code = UserCode(code)
        self.shape = shape
        self.name = name
        self.size = int(np.prod(shape))
        self._replies: dict[bytes, BoxReply] = {}
        self._inside = _Recent(self.size)
        self._cuts_given = _Recent(2 * self.size + 1)

    def argument(self, point: Array) -> Any:
        """A copy of the point in the user's shape: the code may keep or change it."""
        return point.reshape(self.shape).copy() if self.shape else float(point[0])

    def knows(self, point: Array) -> bool:
        return point.tobytes() in self._replies

    def forget(self) -> None:
        self._replies.clear()

    def ask(self, point: Array) -> BoxReply:
        if not self.knows(point):
            oracle_clock().check()
            self.record(point, self.code(self.argument(point)))
        return self._replies[point.tobytes()]

    def distance(self, point: Array) -> float:
        """How far the deepest cut lies from the point; 0 inside the set."""
        reply = self.ask(point)
        if reply.normals is None:
            return 0.0
        lengths = np.maximum(np.linalg.norm(reply.normals, axis=1), 1e-300)
        return float(((reply.normals @ point - reply.offsets) / lengths).max(initial=0.0))

    def record(self, point: Array, returned: Any) -> None:
        """Take in what the code returned at a point."""
        self._replies[point.tobytes()] = reply = self._checked(point, returned)
        if reply.normals is not None:
            self._cuts_given.add(reply.normals, reply.offsets, np.tile(point, (len(reply.normals), 1)))
            self._check_cuts(self._inside.rows, self._cuts_given.rows[-len(reply.normals) :])
        elif self.is_exact:
            self._inside.add(point[None])
            self._check_cuts(self._inside.rows[-1:], self._cuts_given.rows)

    def _check_cuts(self, points: Array, cuts: Array) -> None:
        if not len(points) or not len(cuts):
            return
        normals = cuts[:, : self.size]
        offsets = cuts[:, self.size]
        sources = cuts[:, self.size + 1 :]
        sizes = (1 + np.abs(points)) @ np.abs(normals.T) + (np.abs(normals) * np.abs(sources)).sum(
            axis=1
        ) * _SOURCE_SHARE
        if len(wrong := np.argwhere(points @ normals.T - offsets > _SET_SLACK * sizes)):
            point = points[wrong[0, 0]]
            source = sources[wrong[0, 1]]
            raise NonconvexError(
                f"{self.name} contradicts itself: it accepted {show_point(point)}, but its cut from "
                f"{show_point(source)} excludes that point. The set is not convex, or the cut is wrong."
            )

    def _checked(self, point: Array, returned: Any) -> BoxReply:
        raise NotImplementedError

    def _fault(self, point: Array, problem: str) -> OracleError:
        return OracleError(f"{self.name}, at the point {show_point(point)}: {problem}")

    def _pair(self, point: Array, returned: Any, wanted: str) -> Sequence[Any]:
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise self._fault(point, f"it must return {wanted}, but returned {returned!r:.80}.")
        return returned

    def _numbers(self, point: Array, value: Any, what: str) -> Array:
        if is_masked(value):
            raise self._fault(point, f"{what} has masked entries. Fill them with numbers.")
        try:
            numbers = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
            numbers = numbers.astype(float, casting="same_kind")
        except (TypeError, ValueError) as error:
            raise self._fault(point, f"{what} must be real numbers, but is {value!r:.80}.") from error
        if np.isnan(numbers).any():
            raise self._fault(point, f"{what} holds NaN. Mend the code, or keep it away by bounds or cuts.")
        return numbers

    def _cuts(self, point: Array, returned: Any) -> BoxReply:
        a, b = self._pair(point, returned, "None or a cut (a, b)")
        normals = self._numbers(point, a, "the cut's a")
        offsets = self._numbers(point, b, "the cut's b").ravel()
        stacked = normals.shape[1:] == self.shape and len(normals) == len(offsets) if normals.ndim else False
        if not (stacked or (len(offsets) == 1 and self._fits(normals))):
            wanted = f"a of shape {self.shape} with a number b, or k of them stacked with k numbers"
            raise self._fault(point, f"a cut needs {wanted}, but a has shape {normals.shape} and b {np.shape(b)}.")
        if not len(offsets):
            return BoxReply()
        normals = normals.reshape(len(offsets), self.size)
        if not (np.isfinite(normals).all() and np.isfinite(offsets).all()):
            raise self._fault(point, "the cut is not finite.")
        slack = offsets - normals @ point
        if not self.is_exact and (slack >= 0).all():
            return BoxReply()
        if (~normals.any(axis=1) & (offsets >= 0)).all():
            raise self._fault(point, "the cut has a = 0, so it separates nothing. Return None inside the set.")
        if (slack > _NOT_SEPARATED * (np.abs(normals) @ np.abs(point) + np.abs(offsets))).all():
            wanted = "a @ y <= b must hold on the set, and a @ x >= b at the point"
            raise self._fault(point, f"the cut does not separate it (b - a @ x = {slack.min():.3g}): {wanted}.")
        return BoxReply(np.inf, None, normals, offsets)

    def _fits(self, numbers: Array) -> bool:
        return np.squeeze(numbers).shape == tuple(length for length in self.shape if length != 1)


class FunctionBox(BlackBox):
    """Code that returns `(value, subgradient)`, or `(inf, (a, b))` outside its domain."""

    def __init__(self, code: Callable[[Any], Any], shape: tuple[int, ...], name: str) -> None:
        super().__init__(code, shape, name)
        self._tangents = _Recent(2 * self.size + 1)

    def record(self, point: Array, returned: Any) -> None:
        super().record(point, returned)
        reply = self._replies[point.tobytes()]
        if reply.gradient is None:
            return
        points, gradients, values = np.split(self._tangents.rows, [self.size, 2 * self.size], axis=1)
        steps = point - points
        rises = reply.value - values[:, 0]
        sizes = (
            1
            + abs(reply.value)
            + np.abs(values[:, 0])
            + (np.abs(steps) * (np.abs(gradients) + np.abs(reply.gradient))).sum(axis=1)
        )
        for is_new, shortfalls in (
            (True, (gradients * steps).sum(axis=1) - rises),
            (False, rises - steps @ reply.gradient),
        ):
            if len(wrong := np.flatnonzero(shortfalls > _VALUE_SLACK * sizes)):
                low, source = (point, points[wrong[0]]) if is_new else (points[wrong[0]], point)
                raise NonconvexError(
                    f"{self.name} contradicts itself: its value at {show_point(low)} lies {shortfalls[wrong[0]]:.3g} "
                    f"below its tangent from {show_point(source)}. It is not convex, or a subgradient is wrong."
                )
        self._tangents.add(point[None], reply.gradient[None], [reply.value])

    def _checked(self, point: Array, returned: Any) -> BoxReply:
        first, second = self._pair(point, returned, "(value, subgradient)")
        value = self._numbers(point, first, "the value")
        if value.size != 1:
            raise self._fault(point, f"the value must be one number, but has shape {value.shape}.")
        if value.item() == np.inf and isinstance(second, tuple):
            return self._cuts(point, second)
        if np.isinf(value.item()):
            raise self._fault(point, "the value is infinite. Outside the domain, return (inf, (a, b)) with a cut.")
        gradient = self._numbers(point, second, "the subgradient")
        if not self._fits(gradient):
            raise self._fault(point, f"the subgradient must have shape {self.shape}, but has {gradient.shape}.")
        if not np.isfinite(gradient).all():
            raise self._fault(point, "the subgradient is infinite. Keep away from this point by bounds.")
        return BoxReply(value.item(), gradient.ravel())


class SetBox(BlackBox):
    """Code that returns None inside the set, and otherwise cuts `(a, b)`."""

    def _checked(self, point: Array, returned: Any) -> BoxReply:
        return BoxReply() if returned is None else self._cuts(point, returned)


@dataclass(frozen=True)
class OpaqueFunction(Atom):
    box: FunctionBox
    opaque = True

    def exact(self, args: Sequence[Array]) -> Array:
        return np.array([self.box.ask(point).value for point in args[0]])

    def tangent(self, args: Sequence[Array], margin: float | None = None) -> Tangent:
        replies = [self.box.ask(point) for point in args[0]]
        gradients = np.array([np.zeros(self.box.size) if r.gradient is None else r.gradient for r in replies])
        return Tangent(np.array([reply.value for reply in replies]), lambda rows: [gradients[rows]])

    def recession(self, directions: Sequence[Array], args: Sequence[Array]) -> Array:
        """The slope very far out: the best that can be had from a black box."""
        far = self.tangent([_far(args[0], directions[0])])
        slopes = (np.asarray(far.slopes(slice(None))[0]) * directions[0]).sum(axis=1)
        near = (np.asarray(self.tangent(args).slopes(slice(None))[0]) * directions[0]).sum(axis=1)
        fading = (slopes < 0) & (slopes > _FADED * near)  # as that of -log: it may tend to zero
        return np.where(np.isfinite(far.value), np.where(fading, 0.0, slopes), np.inf)


def _far(points: Array, directions: Array) -> Array:
    sizes = np.abs(directions).max(axis=1, keepdims=True)
    return points + _FAR * directions / np.where(sizes > 0, sizes, 1.0)


@dataclass(frozen=True)
class OpaqueSet(Cone):
    """The set of a `SetBox`, or the domain of a `FunctionBox`."""

    box: BlackBox
    max_cuts: int | None = None
    label = "black boxes"
    opaque = True

    @property
    def width(self) -> int:
        return self.box.size

    def separate(self, points: Array, limit: int) -> Separation | None:
        """The cuts that the code gave, deepest first. `limit` does not apply: they are paid for."""
        replies = enumerate(map(self.box.ask, points))
        found = [(row, r.normals, r.offsets) for row, r in replies if r.normals is not None and r.offsets is not None]
        if not found:
            return None
        index = np.concatenate([np.full(len(offsets), row) for row, _, offsets in found])
        normals = np.concatenate([a for _, a, _ in found])
        offsets = np.concatenate([b for _, _, b in found])
        depths = ((normals * points[index]).sum(axis=1) - offsets) / np.linalg.norm(normals, axis=1)
        best = np.argsort(-np.where(np.abs(depths) < _CENTRAL, 0.0, depths), kind="stable")[: self.max_cuts]
        return Separation(index[best], -normals[best], offsets[best])

    def ray_margins(self, points: Array, directions: Array) -> Array:
        return np.array([np.inf if self.separate(_far(points, directions), 1) is None else -np.inf])


def require_domain(model: Model, box: FunctionBox, argument: Affine) -> None:
    model.constrain(argument, OpaqueSet(box), lambda _: f"the domain of {box.name}", is_domain=True)


def apply_function(model: Model, box: FunctionBox, argument: Affine) -> Affine:
    """The black box's value at an affine argument. Its domain becomes a constraint."""
    require_domain(model, box, argument)
    return model.apply(OpaqueFunction(box), argument, count=argument.size // box.size)
