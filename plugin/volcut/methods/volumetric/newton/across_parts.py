"""Newton points on a model whose data is in parts.

No row of data can join a step's model, so two things change between steps. The parts' kinks are rounded, less and
less, until the rounding costs a small share of the gap. Their constraints join as the cuts that the points violate.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from volcut.methods.volumetric.newton.kinked_qp import Goal
from volcut.methods.volumetric.newton.method import NewtonPoints
from volcut.methods.volumetric.newton.steps import Taken
from volcut_oracles.arrays import Array
from volcut_oracles.cuts import Cuts, join
from volcut_oracles.remote import PartSet
from volcut_oracles.replies import most_cuts
from volcut_oracles.terms.reading import cut_kinks
from volcut_oracles.terms.remote_terms import RemoteAt, RemoteTerm
from volcut_oracles.terms.sums import Evaluation, Sums

_MOST_CHANGES = 60  # of the model
_MOST_ENTRIES = 20  # attempts to find a point in the domain
_NARROWING = 0.1
_SLACK_SHARE = 0.25  # of the required gap
_CENTRED = 0.3  # of the slack: after a step with a smaller error, the rounding is what is most wrong
_HARMLESS = 1e-3  # of `feas_tol`: a violation that needs no cut


def _mean_distance(at: RemoteAt) -> float:
    return at.expansion.spread / max(at.term.remote.survey.kinks, 1)


class NewtonAcrossParts(NewtonPoints):
    def _cuts_at(self, point: Array) -> Cuts:
        program = self.search.program
        z = np.pad(point[: program.n], (0, program.levels))
        tape = program.tape(z)
        batches = [program.no_cuts()]
        for index, block in enumerate(program.blocks):
            if isinstance(block.cone, PartSet):
                found = block.cone.separate(tape.value(block.linear)[None], most_cuts(block.cone.width))
                batches += [program.cuts_from(index, z, tape, found)[0]] if found else []
        cuts = join(batches)
        return cuts[cuts.violations(z) > _HARMLESS * self.search.bracket.feas_tol * cuts.tolerances + cuts.rounding(z)]

    def _with_cuts(self, sums: Sums, cuts: Cuts) -> Sums:
        return replace(sums, kinks=[*sums.kinks, cut_kinks(cuts, sums.variables)]) if len(cuts) else sums

    def _first(self, sums: Sums, sample: Sums | None) -> Evaluation | None:
        """Inside the domains, with each width at the mean distance from a kink."""
        point: Array | None = self._start
        rows = self._sums
        for attempt in range(_MOST_ENTRIES):
            if point is None:
                return None
            if (at := Evaluation(sums, point, caution=1.0)).values.max() < np.inf:
                terms = [replace(each.term, width=_mean_distance(each) or each.term.width) for each in at.remote]
                return Evaluation(replace(sums, remote=terms), point, caution=1.0)
            cuts = self._cuts_at(point)
            if attempt and not len(cuts):
                return None
            rows = self._with_cuts(rows, cuts)
            point = self._stepper.inside(rows, point, self.search.deadline)
        return None

    def _narrowed(self, taken: Taken) -> tuple[list[RemoteTerm], float]:
        """The terms, with those narrowed whose rounding is now the worst error; and what the rounding costs."""
        at = taken.after
        slacks = [each.weight(taken.move.multipliers) * each.expansion.slack for each in at.remote]
        value = at.values[0] - sum(e.term.weights[0, 0] * (e.expansion.value - e.expansion.exact) for e in at.remote)
        allowed = _SLACK_SHARE * self.search.bracket.accuracy.required_gap(float(value)) / max(len(slacks), 1)
        terms = [
            replace(each.term, width=_NARROWING * min(each.term.width, _mean_distance(each) or np.inf))
            if slack > allowed and taken.error < _CENTRED * slack
            else each.term
            for each, slack in zip(at.remote, slacks, strict=True)
        ]
        return terms, sum(slack for slack in slacks if slack > allowed)

    def _steps_taken(self, sums: Sums, goal: Goal) -> Iterator[Taken]:
        """A step that is followed by a change of the model has an infinite error, so no proof is tried."""
        if (at := self._first(sums, None)) is None:
            return
        for _ in range(_MOST_CHANGES):
            for taken in self._stepper.steps(at, None, goal):
                at = taken.after
                cuts = self._cuts_at(at.point)
                terms, slack = self._narrowed(taken)
                is_far = len(cuts) or slack or taken.error > self.search.bracket.accuracy.required_gap(at.values[0])
                yield replace(taken, error=np.inf) if is_far else taken
                if len(cuts) or terms != list(at.sums.remote):
                    break
            else:
                return
            at = Evaluation(self._with_cuts(replace(at.sums, remote=terms), cuts), at.point, caution=at.caution)
