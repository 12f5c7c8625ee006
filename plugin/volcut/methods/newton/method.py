"""Newton points: where the curvature is known, the points to ask are those of Newton's method, coarse to fine.

It starts on a sample of the rows, and goes on with all of them. A step's multipliers give each term a tangent of
its own, and the sum of these is a flat cut, which proves the bound in one pass. If no proof comes, the volumetric
method takes over.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from volcut.loop.method import Proposal
from volcut.loop.state import LoopState
from volcut.methods.boxless import Boxless
from volcut.methods.newton.flat_cuts import flat_cuts
from volcut.methods.newton.kinked_qp import Goal
from volcut.methods.newton.sampling import sampled
from volcut.methods.newton.steps import Stepper, Taken
from volcut_oracles.linalg.scaling import normalised
from volcut_oracles.structure.terms.reading import bound_kinks
from volcut_oracles.structure.terms.sums import Sums, SumsAt
from volcut_oracles.support.arrays import Array, dense
from volcut_oracles.support.tall import is_sampled

_MODEL_GAP = {True: 1e-9, False: 0.05}  # shares of the required gap, with refinement and without: of a step's model,
_MODEL_ERROR = {True: 1e-5, False: 0.5}  # and of its error, from which the proof is tried
_STUCK = 0.1  # an error that keeps this share of the last one is rounding
_SAMPLE_GAP = 1e-4  # beside the value
_SAMPLE_ERROR = 1e-3
_SAMPLE_STEPS = 25
_MOST_PROOFS = {True: 6, False: 2}  # with smooth terms, and without
_ON_KINK = 1e-7  # beside the point: a variable this near to a bound or a kink is put on it
_DEPENDENT = 1e-9  # a singular value of the equalities, beside the largest
_INTERIOR = 1e-6  # a share that is further from 0 and 1 shows a row on its kink


def _put_on_kinks(taken: Taken, x: Array) -> Array:
    """Put variables exactly on the bounds and the L1 kinks that hold them. Returns a mask of those."""
    after = taken.after
    size = np.abs(x).max()
    is_held = np.zeros(len(x), dtype=bool)
    for kinks, entries, of_rows in zip(after.sums.kinks, after.of_kinks, taken.move.of_rows, strict=True):
        if len(entries) > 2 * len(x) or kinks.level is not None or len(after.values) > 1:
            continue
        rows = kinks.table.coefficients(np.arange(len(entries)))
        reach = size * np.abs(rows).sum(axis=1)
        holds = (np.count_nonzero(rows, axis=1) == 1) & (np.abs(entries) <= _ON_KINK * reach)
        if kinks.weights is None:
            holds &= of_rows * reach > _INTERIOR * abs(after.values[0])
        else:
            holds &= np.minimum(of_rows, 1 - of_rows) > _INTERIOR
        held, columns = np.nonzero(rows * holds[:, None])
        x[columns] = 0.0 - kinks.table.offset[held] / rows[held, columns]
        is_held[columns] = True
    return is_held


class NewtonPoints(Boxless):
    name = "volumetric"
    route = "newton"

    def __init__(self, state: LoopState, sums: Sums, seed: int) -> None:
        super().__init__(state)
        program = state.program
        n = program.n
        kinks = [*sums.kinks, bound_kinks(program.lower[:n], program.upper[:n])]
        self._sums = replace(sums, kinks=sorted(kinks, key=lambda each: each.weights is None))
        self._seed = seed
        size = sums.linear.shape[1]
        equalities = state.pool.equalities
        fixed = np.flatnonzero(program.lower[:n] == program.upper[:n])
        rows = np.concatenate([np.pad(dense(equalities.normals)[:, :n], ((0, 0), (0, size - n))), np.eye(size)[fixed]])
        self._stepper = Stepper(rows, np.concatenate([equalities.offsets, program.lower[fixed]]))
        self._start = np.pad(program.start[:n], (0, size - n))

    def _without_tall_domains(self, sums: Sums) -> Sums:
        """The line search keeps inside them."""
        blocks = self.state.program.blocks
        dropped = [i for i, block in enumerate(blocks) if block.is_domain and is_sampled(block.count, sums.variables)]
        return replace(sums, kinks=[kinks for kinks in sums.kinks if kinks.block not in dropped])

    def _coarse_point(self, sample: Sums, start: Array) -> tuple[Array, float]:
        """The sample's optimum or else the start, and the caution that the steps have left.

        A linear part may be the other half of a smooth loss, as in a Poisson fit. A sample of one half misleads.
        """
        caution = 1.0
        if list(sample.smooth) != list(self._sums.smooth) and sample.linear.any():
            return start, caution
        at = SumsAt(sample, start, caution=caution)
        floor = _SAMPLE_GAP**2 * (abs(at.values[0]) or 1.0)
        steps = self._stepper.steps(
            at, None, Goal(lambda value: _SAMPLE_GAP * max(abs(value), floor), self.state.deadline)
        )
        for taken, _ in zip(steps, range(_SAMPLE_STEPS), strict=False):
            self.newton_steps += 1
            if taken.error <= _SAMPLE_ERROR * _SAMPLE_GAP * abs(taken.after.values[0]):
                return taken.after.point, taken.before.caution
            caution = taken.after.caution
        return start, caution

    def _first(self, sums: Sums, sample: Sums | None) -> SumsAt | None:
        start: Array | None = self._start
        if any(term.atom.positive for term in sums.smooth) and SumsAt(sums, self._start).values.max() == np.inf:
            start = self._stepper.inside(self._sums, self._start, self.state.deadline)
        if start is None:
            return None
        coarse, caution = self._coarse_point(sample, start) if sample else (start, 1.0)
        for point in (coarse, start):
            if (at := SumsAt(sums, point, caution=caution)).values.max() < np.inf:
                return at
        return None

    def _steps_taken(self, sums: Sums, goal: Goal) -> Iterator[Taken]:
        sample = sampled(sums, self._seed)
        if (at := self._first(sums, sample)) is not None:
            yield from self._stepper.steps(at, sample, goal)

    def _gap(self, shares: dict[bool, float], value: float) -> float:
        bracket = self.state.bracket
        return shares[bracket.will_refine] * bracket.accuracy.required_gap(value)

    def _all_steps(self) -> Iterator[Proposal]:
        sums = self._without_tall_domains(self._sums)
        proofs = 0
        last_error = np.inf
        for taken in self._steps_taken(sums, Goal(partial(self._gap, _MODEL_GAP), self.state.deadline)):
            self.newton_steps += 1
            value = float(taken.after.values[0])
            point = self._point(taken)
            required = self.state.bracket.accuracy.required_gap(value)
            is_stuck = _STUCK * last_error < taken.error < required
            last_error = taken.error
            if taken.error > self._gap(_MODEL_ERROR, value) and not is_stuck:
                yield Proposal(point, value - taken.gain)
                continue
            yield Proposal(
                point, value - taken.error, certificate=partial(flat_cuts, self.state, taken.before, taken.move)
            )
            proofs += 1
            if proofs == _MOST_PROOFS[bool(sums.smooth or sums.remote)]:
                yield Proposal(None)  # rounding has ended the progress
                return

    def _point(self, taken: Taken) -> Array:
        program = self.state.program
        x = taken.after.point[: program.n].copy()
        if taken.error < np.inf:
            is_held = _put_on_kinks(taken, x)
            self._put_on_equalities(x, is_held)
        return np.concatenate([x, np.full(program.levels, taken.after.values[0] / max(program.levels, 1))])

    def _put_on_equalities(self, x: Array, is_held: Array) -> None:
        """Each variable moves in proportion to its size, or to its distance from a bound if that is less."""
        program = self.state.program
        equalities = self.state.pool.equalities
        if len(equalities):
            n = program.n
            x[:] = np.clip(x, program.lower[:n], program.upper[:n])
            room = np.minimum(np.abs(x), np.minimum(x - program.lower[:n], program.upper[:n] - x)) * ~is_held
            rows = dense(equalities.normals)[:, :n]
            scaled, factors = normalised(rows, room)
            x += room * np.linalg.lstsq(scaled, factors * (equalities.offsets - rows @ x), _DEPENDENT)[0]
