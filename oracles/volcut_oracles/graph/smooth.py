"""Differentiable atoms with no curvature of their own, for models whose convexity is not proved by rule."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from volcut_oracles.graph.atom import Atom
from volcut_oracles.support.arrays import Array

Unary = Callable[[Array], Array]

FUNCTIONS: dict[str, tuple[Unary, Unary]] = {
    "sin": (np.sin, np.cos),
    "cos": (np.cos, lambda u: -np.sin(u)),
    "tan": (np.tan, lambda u: np.cos(u) ** -2),
    "sinh": (np.sinh, np.cosh),
    "tanh": (np.tanh, lambda u: np.cosh(u) ** -2),
    "asin": (np.arcsin, lambda u: (1 - u * u) ** -0.5),
    "acos": (np.arccos, lambda u: -((1 - u * u) ** -0.5)),
    "atan": (np.arctan, lambda u: 1 / (1 + u * u)),
    "asinh": (np.arcsinh, lambda u: (u * u + 1) ** -0.5),
    "acosh": (np.arccosh, lambda u: (u * u - 1) ** -0.5),
    "atanh": (np.arctanh, lambda u: 1 / (1 - u * u)),
}
"""Each function and its derivative."""


@dataclass(frozen=True)
class _Smooth(Atom):
    elementwise = True

    @property
    def curvature(self) -> int:
        return 0

    def recession(self, directions: Sequence[Array], args: Sequence[Array]) -> Array:
        return np.where(np.any(directions, axis=0), np.nan, 0.0)


@dataclass(frozen=True)
class Named(_Smooth):
    name: str

    def value(self, *args: Array) -> Array:
        return FUNCTIONS[self.name][0](args[0])

    def gradient(self, value: Array, *args: Array) -> list[Array]:
        return [FUNCTIONS[self.name][1](args[0])]


@dataclass(frozen=True)
class Times(_Smooth):
    def value(self, *args: Array) -> Array:
        return args[0] * args[1]

    def gradient(self, value: Array, *args: Array) -> list[Array]:
        return [args[1], args[0]]


@dataclass(frozen=True)
class WholePower(_Smooth):
    """u^p for a whole p and either sign of u. The exponents are the second argument."""

    def value(self, *args: Array) -> Array:
        return args[0] ** args[1]

    def gradient(self, value: Array, *args: Array) -> list[Array | None]:
        return [args[1] * args[0] ** (args[1] - 1), None]
