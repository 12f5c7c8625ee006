"""The perspective of an atom of the exponential family. Those of the other atoms are atoms in their own right."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from volcut_oracles.graph.atom import Atom, Tangent
from volcut_oracles.graph.elementwise import Exp
from volcut_oracles.support.arrays import Array

_LARGEST_EXPONENT = 100.0  # far from overflow, even times the arguments
_LARGEST_RATIO = 1e6  # beyond it, cancellation spoils the slope in s
_GENTLE_RATIOS = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0)  # of u to s, at which tangents are still of moderate slope


@dataclass(frozen=True)
class Perspective(Atom):
    """s f(u / s) on s >= 0, with one s for each row. f is `Exp`, `XExp`, `Logistic` or `LogSumExp`."""

    has_round_cone = True
    function: Atom
    positive = (1,)

    @property
    def span(self) -> tuple[float, float]:
        return self.function.span

    def _shaped(self, rows: Array) -> Array:
        return rows[:, 0] if self.function.elementwise else rows

    def value(self, *args: Array) -> Array:
        u, s = args
        inner = self.function.value(self._shaped(u / np.where(s > 0, s, 1.0)))
        at_zero = self.function.recession([self._shaped(u)], [self._shaped(u)])
        return np.where(s[:, 0] > 0, s[:, 0] * inner, at_zero)

    def gradient(self, value: Array, *args: Array) -> list[Array]:
        ratios = args[0] / args[1]
        inner = self.function.value(self._shaped(ratios))
        slopes = np.asarray(self.function.gradient(inner, self._shaped(ratios))[0]).reshape(ratios.shape)
        return [slopes, (inner - (slopes * ratios).sum(axis=1))[:, None]]

    def inside(self, args: Sequence[Array], margin: float) -> Sequence[Array]:
        u, s = args
        floor = np.zeros(s.shape)
        if margin:
            floor = np.maximum(np.abs(u).max(axis=1, keepdims=True) / _LARGEST_RATIO, margin)
            if isinstance(self.function, Exp):
                floor = np.maximum(floor, u / _LARGEST_EXPONENT)
        return args if (s >= floor).all() else [u, np.maximum(s, floor)]

    def tangents(self, args: Sequence[Array], level: Array) -> list[Tangent]:
        u, s = self.inside(args, self.margin)
        top = u.max(axis=1, keepdims=True)
        gentle = [self.tangent_from([u, np.maximum(s, top / ratio)], args) for ratio in _GENTLE_RATIOS]
        return [*super().tangents(args, level), *gentle]
