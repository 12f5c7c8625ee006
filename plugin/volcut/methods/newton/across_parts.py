"""Newton points on a model whose data is in parts.

No row of data can join a step's model, so two things change between steps. The parts' kinks are rounded, less and
less, until the rounding costs a small share of the gap. Their constraints join as the cuts that the points violate.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from volcut.methods.newton.kinked_qp import Goal
from volcut.methods.newton.method import NewtonPoints
from volcut.methods.newton.steps import Taken
from volcut_oracles.external.remote import PartSet
from volcut_oracles.external.replies import most_cuts
from volcut_oracles.oracle.cuts import Cuts, join
from volcut_oracles.structure.terms.reading import cut_kinks
from volcut_oracles.structure.terms.remote_terms import RemoteAt, RemoteTerm
from volcut_oracles.structure.terms.sums import Sums, SumsAt
from volcut_oracles.support.arrays import Array

_MOST_CHANGES = 60  # of the model
_MOST_ENTRIES = 20  # attempts to find a point in the domain
_NARROWING = 0.1  # at the most
_AIM = 0.7  # of the slack that is allowed
_SLACK_SHARE = 0.5  # of the required gap
_CENTRED = 0.3  # of the slack: after a step with a smaller error, the rounding is what is most wrong
_BLOCKING = 0.1  # of the slack: a violation from here up to all of it may be the rounding's fault
_SETTLED = 0.1  # of the width: a step that gains less leaves each share between 0 and 1
_ASIDE = 1e-6  # from the edge of a domain, where no cut is violated, to points where some are
_DRAWING = 0.03  # the share of its distance that a far point keeps in a move, and the least gain of one
_ASTRAY = 1e5  # the terms of a row, beside its constant
_HARMLESS = 1e-3  # of `feas_tol`: a violation that needs no cut


def _mean_distance(at: RemoteAt) -> float:
    return at.expansion.spread / max(at.term.remote.survey.kinks, 1)


class NewtonAcrossParts(NewtonPoints):
    def _cuts_at(self, point: Array) -> Cuts:
        program = self.state.program
        z = np.pad(point[: program.n], (0, program.levels))
        tape = program.tape(z)
        batches = [program.no_cuts()]
        for index, block in enumerate(program.blocks):
            if isinstance(block.cone, PartSet):
                found = block.cone.separate(tape.value(block.linear)[None], most_cuts(block.cone.width))
                batches += [program.cuts_from(index, z, tape, found)[0]] if found else []
        cuts = join(batches)
        return cuts[cuts.violations(z) > _HARMLESS * self.state.bracket.feas_tol * cuts.tolerances + cuts.rounding(z)]

    def _with_cuts(self, sums: Sums, cuts: Cuts) -> Sums:
        return replace(sums, kinks=[*sums.kinks, cut_kinks(cuts, sums.variables)]) if len(cuts) else sums

    def _inside(self, sums: Sums) -> SumsAt | None:
        """At a point of the domains, found from their cuts."""
        point: Array | None = self._start
        rows = self._sums
        rng = np.random.default_rng(self._seed)
        for _ in range(_MOST_ENTRIES):
            if point is None:
                break
            if (at := SumsAt(sums, point, caution=1.0)).values.max() < np.inf:
                return at
            aside = _ASIDE * (1 + np.abs(point)) * rng.standard_normal(len(point))
            rows = self._with_cuts(rows, self._cuts_at(point) or self._cuts_at(point + aside))
            point = self._stepper.inside(rows, point, self.state.deadline)
        return None

    def _drawn_in(self, at: SumsAt) -> SumsAt:
        """Cuts know no units, so that point may be very far out, from where Newton's steps overshoot."""
        while (at.point != self._start).any():
            nearer = SumsAt(at.sums, self._start + _DRAWING * (at.point - self._start), caution=1.0)
            if not nearer.values.sum() < at.values.sum() - _DRAWING * abs(at.values.sum()):
                break
            at = nearer
        return at

    def _first(self, sums: Sums, sample: Sums | None) -> SumsAt | None:
        """With each width at the mean distance from a kink."""
        if (at := self._inside(sums)) is None:
            return None
        at = self._drawn_in(at)
        terms = [replace(each.term, width=_mean_distance(each) or each.term.width) for each in at.remote]
        return SumsAt(replace(sums, remote=terms), at.point, caution=1.0)

    def _allowed_slack(self, at: SumsAt) -> float:
        """For each term."""
        excess = sum(each.term.weights[0, 0] * (each.expansion.value - each.expansion.exact) for each in at.remote)
        gap = self.state.bracket.accuracy.required_gap(float(at.values[0] - excess))
        return _SLACK_SHARE * gap / max(len(at.remote), 1)

    def _narrowed(self, at: RemoteAt, taken: Taken) -> RemoteTerm:
        """The term, with a smaller width if its rounding is now the worst error."""
        slack = at.weight(taken.move.multipliers) * at.expansion.slack
        allowed = self._allowed_slack(taken.after)
        violations = taken.after.values[1:]
        slacks = at.term.weights[1:, 0] * at.expansion.slack
        is_blocking = ((_BLOCKING * slacks < violations) & (violations < slacks)).any()
        if slack <= allowed or not (is_blocking or taken.error < _CENTRED * slack):
            return at.term
        factor = max(_NARROWING, _AIM * allowed / slack)
        return replace(at.term, width=factor * min(at.term.width, _mean_distance(at) or np.inf))

    def _may_prove(self, taken: Taken) -> bool:
        """A failed proof would cost a round."""
        at = taken.after
        allowed = self._allowed_slack(at)
        for each in at.remote:
            weight = each.weight(taken.move.multipliers)
            is_rough = weight * each.expansion.slack > allowed
            is_felt = weight * each.expansion.spread > allowed
            if is_rough or (is_felt and taken.gain > _SETTLED * weight * each.term.width + at.rounding):
                return False
        return taken.error <= self.state.bracket.accuracy.required_gap(at.values[0])

    def _is_astray(self, point: Array) -> bool:
        """Too few cuts leave a step's model unbounded. Steps from where it ends would not find their way back."""
        program = self.state.program
        tape = program.tape(point)
        for block in program.blocks:
            if isinstance(block.cone, PartSet) and not block.is_domain:
                sizes = block.cone.remote.column_sizes
                if sizes[:-1] @ np.abs(tape.value(block.linear)) > _ASTRAY * (1 + sizes[-1]):
                    return True
        return False

    def _steps_taken(self, sums: Sums, goal: Goal) -> Iterator[Taken]:
        """A step that can bring no proof has an infinite error."""
        if (at := self._first(sums, None)) is None:
            return
        for _ in range(_MOST_CHANGES):
            for taken in self._stepper.steps(at, None, goal):
                cuts = self._cuts_at(taken.after.point)
                if self._is_astray(taken.after.point):
                    if not cuts:
                        return
                    terms = list(at.sums.remote)
                    break
                at = taken.after
                terms = [self._narrowed(each, taken) for each in at.remote]
                yield taken if not cuts and self._may_prove(taken) else replace(taken, error=np.inf)
                if cuts or terms != list(at.sums.remote):
                    break
            else:
                return
            at = SumsAt(self._with_cuts(replace(at.sums, remote=terms), cuts), at.point, caution=at.caution)
