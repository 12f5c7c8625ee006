"""What a nonlinear function must tell the graph.

An atom maps one row of each argument to one number, for many rows at once. Elementwise atoms get flat
arrays; the others get arrays of shape (count, width). Atoms are frozen dataclasses, and nodes with
equal atoms are fused into one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from volcut_oracles.support.arrays import Array, Matrix

RAY_NOISE = 1e-13
"""Along a ray, a sum counts as zero if it is this small beside its terms."""

ALL = slice(None)
Slopes = Callable[[Array | slice], Sequence[Array | None]]
"""For some rows, the subgradient in each argument; None for an argument that is a parameter."""

_MARGIN = 1e-50  # so near to an edge that no value shows it, yet its inverse powers do not overflow
_WIDER_MARGINS = (1.0, 1e-1, 1e-2, 1e-3, 1e-5, 1e-8, 1e-12)  # a tangent at the very edge is too steep to cut deep


class Tangent(NamedTuple):
    """A linear function below a convex atom or above a concave one.

    It touches the atom unless `moved`: then the arguments lay outside the domain, at an infinite slope
    or near overflow, and it is the tangent from a safe point nearby.
    """

    value: Array
    slopes: Slopes
    moved: bool = False
    others: Callable[[], tuple[Array, Matrix]] | None = None
    """For a maximum of one row: the values of some runners-up, and their slopes, one in each row."""
    terms: Slopes | None = None
    """If the slopes are sums, in which terms may cancel: the sizes of those terms."""
    evidence: object = None
    """What the atom will need to account for this tangent. Its cuts keep it alive."""


@dataclass(frozen=True)
class Atom:
    elementwise: ClassVar[bool] = False
    opaque: ClassVar[bool] = False
    """Known only through the user's code."""
    has_round_cone: ClassVar[bool] = False
    """Whether its growth along a ray is curved in the direction, as that of a Euclidean norm is."""
    positive: ClassVar[tuple[int, ...]] = ()
    """The arguments whose entries must be nonnegative."""
    definite: ClassVar[tuple[int, ...]] = ()
    """The arguments that must be positive semidefinite matrices."""

    @property
    def curvature(self) -> int:
        """1 if convex, -1 if concave, 0 if neither."""
        return 1

    @property
    def span(self) -> tuple[float, float]:
        """Bounds on the value."""
        return -np.inf, np.inf

    @property
    def is_open(self) -> bool:
        """Whether the plain formula fails on the edge of the domain, as those of log u and u² / v do."""
        return False

    @property
    def margin(self) -> float:
        """How near to the edge of the domain a tangent may be taken."""
        return _MARGIN

    def intercepts(self, slopes: Array, weights: Array) -> Array:
        """For each row, a c with `slopes · args + c + weight · curvature · value >= 0` everywhere; or inf."""
        raise NotImplementedError

    def value(self, *args: Array) -> Array:
        """The value at arguments in the closure of the domain."""
        raise NotImplementedError

    def gradient(self, value: Array, *args: Array) -> Sequence[Array | None]:
        raise NotImplementedError

    def recession(self, directions: Sequence[Array], args: Sequence[Array]) -> Array:
        """The limit of f(args + s * directions) / s as s grows.

        The default is right for positively homogeneous atoms without parameters.
        """
        return self.exact(directions)

    def inside(self, args: Sequence[Array], margin: float) -> Sequence[Array]:
        """The nearest arguments that are `margin` inside the domain; `args` itself if they are."""
        if all(args[i].min() >= margin for i in self.positive):
            return args
        return [np.maximum(arg, margin) if i in self.positive else arg for i, arg in enumerate(args)]

    def exact(self, args: Sequence[Array]) -> Array:
        """The value at the nearest point of the domain's closure. It may be infinite."""
        return self.value(*self.inside(args, 0.0))

    def tangent(self, args: Sequence[Array], margin: float | None = None) -> Tangent:
        """The tangent from the nearest point that is `margin` inside the domain."""
        return self.tangent_from(self.inside(args, self.margin if margin is None else margin), args)

    def tangent_from(self, base: Sequence[Array], args: Sequence[Array]) -> Tangent:
        """The tangent that touches at `base`, with its value at `args`."""
        touching = self.value(*base)

        def slopes(rows: Array | slice) -> Sequence[Array | None]:
            return self.gradient(touching[rows], *(arg[rows] for arg in base))

        if base is args:
            return Tangent(touching, slopes)
        value = touching
        for slope, there, here in zip(slopes(ALL), base, args, strict=True):
            if slope is not None and here is not there:
                value = value + (slope * (here - there)).reshape(len(value), -1).sum(axis=1)
        return Tangent(value, slopes, moved=True)

    def tangents(self, args: Sequence[Array], level: Array) -> list[Tangent]:
        """Tangents of which one should cut the point (args, level) well off the epigraph."""
        margins = _WIDER_MARGINS if self.positive or self.definite else ()
        return [self.tangent(args), *(self.tangent(args, margin) for margin in margins)]


@dataclass(frozen=True)
class Nonnegative(Atom):
    """An atom that never takes a negative value."""

    @property
    def span(self) -> tuple[float, float]:
        return 0.0, np.inf


@dataclass(frozen=True)
class Concave(Atom):
    @property
    def curvature(self) -> int:
        return -1


def zero_or(limit: float, moving: ArrayLike) -> Array:
    """The recession of an atom that grows faster than linearly where `moving` holds."""
    return np.where(moving, limit, 0.0)
