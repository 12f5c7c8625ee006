"""Damped Newton steps on sums of terms. With curved constraints they are those of sequential quadratic programming."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from volcut.methods.newton.folding import Folding, Move
from volcut.methods.newton.kinked_qp import Goal, KinkedQP
from volcut_oracles.linalg.scaling import or_one
from volcut_oracles.structure.terms.sums import Sums, SumsAt
from volcut_oracles.support.arrays import Array

_MOST_STEPS = 50
_SUFFICIENT = 0.05  # the share of the predicted gain that a step must bring
_BACKTRACK = 0.3
_MOST_BACKTRACKS = 25
_PENALTY = 2.0  # times a constraint's multiplier, for its violation
_MULTIPLIER_FALL = 0.05  # the least share that a step leaves of one in the Hessian, to keep the next step bounded
_CAUTION_FALL = 0.01  # after a whole step
_CAUTION_RISE = 30  # after a shortened one
_LEAST_RAISED_CAUTION = 1e-3
_FAR = 1e-3  # while a step gains this share of the value, a sample's Hessian will do,
_FAST = 0.5  # unless it gains more than this share of what the last one did
_HOLDS = 1e-9  # the violation of a linear row, beside its terms


@dataclass(frozen=True)
class Taken:
    before: SumsAt
    move: Move
    after: SumsAt
    gain: float
    error: float
    """Of the step's model at its end. For a shortened step, the gain; with a sample's Hessian, infinite."""


class Stepper:
    """Keeps the multipliers from a run on a sample for the run on all rows."""

    def __init__(self, equalities: Array, targets: Array) -> None:
        self._equalities = equalities
        self._targets = targets
        self._multipliers: Array | None = None

    def _model(self, at: SumsAt, hessian: Array, gradients: Array, values: Array) -> KinkedQP:
        no_rows = np.zeros((0, len(at.point)))
        misses = self._targets - self._equalities @ at.point
        no_weights = np.zeros((len(values), 0))
        return KinkedQP(hessian, gradients, values, no_rows, np.zeros(0), no_weights, self._equalities, misses)

    def inside(self, sums: Sums, point: Array, deadline: float) -> Array | None:
        """A point strictly inside the linear rows, and so in the atoms' domains."""
        rows = [kinks for kinks in sums.kinks if kinks.weights is None and kinks.level is None]
        nothing = np.zeros((1, len(point)))
        at = SumsAt(replace(sums, linear=nothing, constants=np.zeros(1), smooth=[], remote=[], kinks=rows), point)
        model = self._model(at, nothing.T @ nothing, nothing, np.zeros(1))
        move = Folding(at, model, np.ones(1), Goal(lambda _: 1e300, deadline)).best_move()
        return None if move is None else point + move.step

    def _first_multipliers(self, at: SumsAt) -> Array:
        """Right for a constraint that is a half-space, or a ball around the point."""
        gradients = at.gradients.copy()
        for kinks, entries in zip(at.sums.kinks, at.of_kinks, strict=True):
            if kinks.weights is not None:
                for function in np.flatnonzero(kinks.weights[1:].any(axis=1)) + 1:
                    gradients[function, : at.sums.variables] += kinks.table.pulled(
                        kinks.weights[function] * (entries >= 0)
                    )
        count = len(gradients)
        bends = [np.trace(at.hessian(own)) / len(at.point) for own in np.eye(count)[1:]]
        sizes = np.sqrt(np.square(gradients[1:]).sum(axis=1) + 2 * np.abs(at.values[1:]) * bends)
        return np.append(1.0, (np.linalg.norm(gradients[0]) or 1.0) / or_one(sizes))

    def _backtracked(self, at: SumsAt, move: Move, gain: float, ceiling: float) -> tuple[SumsAt, float] | None:
        """Backtracking, until the merit is far enough below the ceiling."""
        length = 1.0
        raised = min(max(_CAUTION_RISE * at.caution, _LEAST_RAISED_CAUTION), 1.0)
        after = SumsAt(at.sums, at.point + move.step, move.of_kinks, at.caution * _CAUTION_FALL)
        for _ in range(_MOST_BACKTRACKS):
            merit = self._merit(after)
            if merit < np.inf and merit <= ceiling - _SUFFICIENT * length * gain + at.rounding:
                return after, length
            length *= _BACKTRACK
            entries = [old + length * (new - old) for old, new in zip(at.of_kinks, move.of_kinks, strict=True)]
            after = SumsAt(at.sums, at.point + length * move.step, entries, raised)
        return None

    def _merit(self, at: SumsAt) -> float:
        assert self._multipliers is not None
        return float(at.values[0] + _PENALTY * self._multipliers[1:] @ np.maximum(at.values[1:], 0.0))

    def _holds_rows(self, at: SumsAt) -> bool:
        hard = [u for kinks, u in zip(at.sums.kinks, at.of_kinks, strict=True) if kinks.weights is None]
        terms = np.abs(self._equalities) @ np.abs(at.point)
        is_on_equalities = (np.abs(self._equalities @ at.point - self._targets) <= _HOLDS * terms).all()
        return bool(is_on_equalities and all(u.max(initial=0.0) <= _HOLDS * np.abs(u).max(initial=0.0) for u in hard))

    def steps(self, at: SumsAt, sample: Sums | None, goal: Goal) -> Iterator[Taken]:
        """Until one fails. The goal is that of each step's model."""
        if self._multipliers is None:
            self._multipliers = self._first_multipliers(at) if len(at.values) > 1 else np.ones(1)
        holds_rows = self._holds_rows(at)
        previous = at
        last_gain = np.inf
        if sample and list(sample.smooth) == list(at.sums.smooth):
            sample = None
        for _ in range(_MOST_STEPS):
            source = at if sample is None else SumsAt(replace(sample, kinks=[]), at.point, caution=at.caution)
            hessian = source.hessian(self._multipliers)
            model = self._model(at, hessian, at.gradients, at.smooth_values)
            move = Folding(at, model, self._multipliers, goal.at_least(at.rounding / 10)).best_move()
            if move is None:
                return
            self._multipliers = np.maximum(move.multipliers, _MULTIPLIER_FALL * self._multipliers)
            linear = at.smooth_values + at.gradients @ move.step + at.kinked_values(move.of_kinks)
            bend = float(move.step @ hessian @ move.step) / 2
            gain = self._merit(at) - linear[0] - bend
            # A step along a curved constraint may raise the merit though it leads to the optimum.
            ceiling = max(self._merit(at), self._merit(previous) if len(linear) > 1 else -np.inf)
            slack = 2 * goal.gap(float(at.values[0]))
            if (
                found := self._backtracked(at, move, max(gain, 0.0), ceiling + slack if holds_rows else np.inf)
            ) is None:
                return
            after, length = found
            holds_rows |= length == 1
            error = abs(move.multipliers @ (after.values - linear) - bend) + move.multipliers[1:] @ np.maximum(
                after.values[1:], 0
            )
            error = max((float(error) if length == 1 else abs(gain)) - at.rounding, 0.0)
            yield Taken(at, move, after, abs(gain), error if sample is None else np.inf)
            if not _FAR * abs(after.values[0]) < abs(gain) < _FAST * last_gain and length == 1:
                sample = None
            previous, at, last_gain = at, after, abs(gain)
