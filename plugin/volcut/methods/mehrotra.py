"""Mehrotra's predictor-corrector step toward the central path, for any Newton system.

The predictor aims at μ = 0. The share of the gap that it would leave, cubed, is the centring parameter σ. The
corrector aims at σμ and makes up for the predictor's second-order error, and goes most of the way to the boundary.

A method brings its own variables, and its own elimination of them, as a subclass of `NewtonEquations`.
"""

from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from volcut_oracles.support.arrays import Array

D = TypeVar("D")

_DESCENDING = 0.5  # with a least σ from here up, the step only recentres, and the predictor aims there too
_BACKTRACKING = 0.8
_MOST_BACKTRACKS = 30


def longest_step(relative_changes: Array) -> float:
    """The step at which the first of these changes reaches -1. It is 0 if one is NaN."""
    worst = -relative_changes.item(relative_changes.argmin()) if relative_changes.size else 0.0  # quicker than `min`
    return 1 / worst if worst > 0 else np.inf if worst <= 0 else 0.0


def step_length(longest: float, to_boundary: float) -> float:
    """A full step, or this share of the longest one if that is less."""
    return min(1.0, to_boundary * longest)


class Stride(NamedTuple, Generic[D]):
    """A direction, with a length for its primal and for its dual variables."""

    direction: D
    primal: float
    dual: float

    @property
    def shortest(self) -> float:
        return min(self.primal, self.dual)

    def shortened(self, to_boundary: float) -> "Stride[D]":
        return Stride(self.direction, step_length(self.primal, to_boundary), step_length(self.dual, to_boundary))


class NewtonEquations(Generic[D]):
    """Newton's equations at one point, factored. D is the type of their solutions."""

    to_boundary: ClassVar[tuple[float, float]]
    """The share of the way to the boundary that a step goes: if it is very short, and if it is full."""
    centring_power: ClassVar[int] = 3

    def toward(self, sigma: float, predicted: D | None) -> Stride[D]:
        """Toward σμ, with the second-order term of a predicted direction; and the longest steps within the cones."""
        raise NotImplementedError

    def gap_left(self, predicted: Stride[D]) -> float:
        """The share of the gap that the predictor would leave."""
        raise NotImplementedError

    def is_near_path(self, stride: Stride[D]) -> bool:
        """Whether a step may end here."""
        return True

    def plain_sigma(self, sigma: float, predicted: Stride[D], corrected: Stride[D], taken: Stride[D]) -> float | None:
        """If the correction may have done harm, the σ of a step to try without it."""
        return None


def _taken(equations: NewtonEquations[D], longest: Stride[D]) -> Stride[D]:
    """As far as stays inside the cones and near the path."""
    least, most = equations.to_boundary
    stride = longest.shortened(least + (most - least) * min(longest.shortest, 1.0))
    for _ in range(_MOST_BACKTRACKS):
        if equations.is_near_path(stride):
            return stride
        stride = Stride(stride.direction, _BACKTRACKING * stride.primal, _BACKTRACKING * stride.dual)
    return Stride(stride.direction, 0.0, 0.0)


def mehrotra_step(equations: NewtonEquations[D], least_sigma: float = 0.0) -> Stride[D]:
    aim = 0.0 if least_sigma < _DESCENDING else least_sigma
    predicted = equations.toward(aim, None)
    sigma = aim or max(equations.gap_left(predicted) ** equations.centring_power, least_sigma)
    corrected = equations.toward(sigma, predicted.direction)
    taken = _taken(equations, corrected)
    if (plain_sigma := equations.plain_sigma(sigma, predicted, corrected, taken)) is None:
        return taken
    plain = predicted if plain_sigma == aim else equations.toward(plain_sigma, None)
    return max(taken, _taken(equations, plain), key=lambda stride: stride.shortest)
