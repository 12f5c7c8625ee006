"""Atoms that act entry by entry."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import special

from volcut_oracles.graph.atom import Atom, Concave, Nonnegative, Tangent, zero_or
from volcut_oracles.support.arrays import Array

_LARGEST_EXPONENT = 300.0  # even the square of its exponential is finite
_QUOTIENT_MARGIN = 1e-20  # wider than other atoms' margins, since a high power of the divisor would overflow


@dataclass(frozen=True)
class Abs(Nonnegative):
    elementwise = True

    def intercepts(self, slopes: Array, weights: Array) -> Array:
        return np.where(np.abs(slopes[:, 0]) <= weights, 0.0, np.inf)

    def value(self, *args: Array) -> Array:
        return np.abs(args[0])

    def gradient(self, value: Array, *args: Array) -> list[Array]:
        return [np.sign(args[0])]


@dataclass(frozen=True)
class Pos(Nonnegative):
    """max(u, 0)."""

    elementwise = True

    def value(self, *args: Array) -> Array:
        return np.maximum(args[0], 0.0)

    def gradient(self, value: Array, *args: Array) -> list[Array]:
        return [args[0] > 0]


@dataclass(frozen=True)
class Maximum(Atom):
    elementwise = True

    def value(self, *args: Array) -> Array:
        return reduce(np.maximum, args)

    def gradient(self, value: Array, *args: Array) -> list[Array]:
        winners = []
        undecided = np.ones(len(value), dtype=bool)
        for arg in args[:-1]:
            winners.append(undecided & (arg == value))
            undecided ^= winners[-1]
        return [*winners, undecided]


@dataclass(frozen=True)
class Square(Nonnegative):
    elementwise = True

    def value(self, *args: Array) -> Array:
        return np.square(args[0])

    def gradient(self, value: Array, *args: Array) -> list[Array]:
        return [2 * args[0]]

    def recession(self, directions: Sequence[Array], args: Sequence[Array]) -> Array:
        return zero_or(np.inf, directions[0] != 0)


@dataclass(frozen=True)
class Power(Nonnegative):
    """|u|^p for p > 1. The exponents are the second argument."""

    elementwise = True

    def value(self, *args: Array) -> Array:
        return np.abs(args[0]) ** args[1]

    def gradient(self, value: Array, *args: Array) -> list[Array | None]:
        u, p = args
        return [np.divide(p * value, u, out=np.zeros(len(u)), where=u != 0), None]

    def recession(self, directions: Sequence[Array], args: Sequence[Array]) -> Array:
        return zero_or(np.inf, directions[0] != 0)

    def tangents(self, args: Sequence[Array], level: Array) -> list[Tangent]:
        u, p = args
        reach = 2 * np.maximum(level, 1.0) ** (1 / p)
        return [self.tangent(args), self.tangent_from([np.clip(u, -reach, reach), p], args)]


@dataclass(frozen=True)
class InversePower(Power):
    """u^p for p < 0, on u > 0."""

    positive = (0,)

    @property
    def is_open(self) -> bool:
        return self.curvature > 0

    def inside(self, args: Sequence[Array], margin: float) -> Sequence[Array]:
        u, p = args
        floor = max(margin, 1e-120 ** (1 / (1 - p.min()))) if margin else 0.0
        return args if u.min() >= floor else [np.maximum(u, floor), p]

    def recession(self, directions: Sequence[Array], args: Sequence[Array]) -> Array:
        return np.zeros(len(args[0]))

    tangents = Atom.tangents


@dataclass(frozen=True)
class Root(InversePower, Concave):
    """u^p for 0 < p < 1, on u >= 0."""

    @property
    def margin(self) -> float:
        return 1e-120


@dataclass(frozen=True)
class Exp(Nonnegative):
    elementwise = True

    def value(self, *args: Array) -> Array:
        return np.exp(args[0])

    def gradient(self, value: Array, *args: Array) -> list[Array]:
        return [value]

    def inside(self, args: Sequence[Array], margin: float) -> Sequence[Array]:
        if not margin or args[0].max() <= _LARGEST_EXPONENT:
            return args
        return [np.minimum(args[0], _LARGEST_EXPONENT)]

    def recession(self, directions: Sequence[Array], args: Sequence[Array]) -> Array:
        return zero_or(np.inf, directions[0] > 0)

    def tangents(self, args: Sequence[Array], level: Array) -> list[Tangent]:
        reach = np.log(np.maximum(level, 1.0)) + 1
        return [self.tangent(args), self.tangent_from([np.minimum(args[0], reach)], args)]


@dataclass(frozen=True)
class XExp(Exp):
    """u exp(u) for u >= 0, continued by zero."""

    def value(self, *args: Array) -> Array:
        return np.maximum(args[0], 0.0) * np.exp(args[0])

    def gradient(self, value: Array, *args: Array) -> list[Array]:
        return [np.where(args[0] >= 0, value + np.exp(args[0]), 0.0)]


@dataclass(frozen=True)
class Log(Concave):
    elementwise = True
    positive = (0,)

    @property
    def is_open(self) -> bool:
        return True

    def value(self, *args: Array) -> Array:
        return np.log(args[0])

    def gradient(self, value: Array, *args: Array) -> list[Array]:
        return [1 / args[0]]

    def recession(self, directions: Sequence[Array], args: Sequence[Array]) -> Array:
        return np.zeros(len(args[0]))


@dataclass(frozen=True)
class Logistic(Nonnegative):
    """log(1 + exp(u))."""

    elementwise = True

    def value(self, *args: Array) -> Array:
        # Several times as fast as np.logaddexp, which NumPy does not vectorise.
        result = np.abs(args[0])
        np.negative(result, out=result)
        np.log1p(np.exp(result, out=result), out=result)
        result += np.maximum(args[0], 0.0)
        return result

    def gradient(self, value: Array, *args: Array) -> list[Array]:
        exponent = args[0] - value
        return [np.exp(exponent, out=exponent)]

    def recession(self, directions: Sequence[Array], args: Sequence[Array]) -> Array:
        return np.maximum(directions[0], 0.0)


@dataclass(frozen=True)
class Huber(Nonnegative):
    """u² up to |u| = threshold, and linear from there."""

    threshold: float
    elementwise = True

    def value(self, *args: Array) -> Array:
        clipped = args[0].clip(-self.threshold, self.threshold)
        result = args[0] - clipped
        result += args[0]
        result *= clipped
        return result

    def gradient(self, value: Array, *args: Array) -> list[Array]:
        slope = args[0].clip(-self.threshold, self.threshold)
        slope *= 2
        return [slope]

    def recession(self, directions: Sequence[Array], args: Sequence[Array]) -> Array:
        return 2 * self.threshold * np.abs(directions[0])


@dataclass(frozen=True)
class Entropy(Concave):
    """-u log(u)."""

    elementwise = True
    positive = (0,)

    @property
    def span(self) -> tuple[float, float]:
        return -np.inf, 1 / np.e

    def value(self, *args: Array) -> Array:
        return special.entr(args[0])

    def gradient(self, value: Array, *args: Array) -> list[Array]:
        return [-np.log(args[0]) - 1]

    def recession(self, directions: Sequence[Array], args: Sequence[Array]) -> Array:
        return zero_or(-np.inf, directions[0] != 0)


@dataclass(frozen=True)
class RelativeEntropy(Atom):
    """u log(u / v)."""

    has_round_cone = True
    elementwise = True
    positive = (0, 1)

    def value(self, *args: Array) -> Array:
        return special.rel_entr(*args)

    def gradient(self, value: Array, *args: Array) -> list[Array]:
        ratio = args[0] / args[1]
        return [np.log(ratio) + 1, -ratio]


@dataclass(frozen=True)
class Divergence(RelativeEntropy, Nonnegative):
    """u log(u / v) - u + v."""

    def value(self, *args: Array) -> Array:
        return special.kl_div(*args)

    def gradient(self, value: Array, *args: Array) -> list[Array]:
        ratio = args[0] / args[1]
        return [np.log(ratio), 1 - ratio]


@dataclass(frozen=True)
class PowerFromZero(Power):
    """u^p for p > 1, on u >= 0."""

    positive = (0,)


@dataclass(frozen=True)
class PowerOver(Nonnegative):
    """u^p / v^(p - 1) for p > 1, on u, v >= 0. The exponents are the third argument."""

    has_round_cone = True
    elementwise = True
    positive = (0, 1)

    @property
    def margin(self) -> float:
        return _QUOTIENT_MARGIN

    def value(self, *args: Array) -> Array:
        u, v, p = args
        return np.where(u > 0, u * (u / v) ** (p - 1), 0.0)

    def gradient(self, value: Array, *args: Array) -> list[Array | None]:
        u, v, p = args
        return [p * value / u, (1 - p) * value / v, None]

    def recession(self, directions: Sequence[Array], args: Sequence[Array]) -> Array:
        return self.exact([directions[0], directions[1], args[2]])
