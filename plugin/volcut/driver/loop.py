"""The loop: ask the oracle, keep its cuts, let the method choose the next point, and stop on a proof."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from volcut import proofs
from volcut.driver import polish
from volcut.driver.formulation import Formulation
from volcut.driver.log import Log
from volcut.driver.rays import find_ray
from volcut.driver.recorder import Recorder
from volcut.driver.scores import Scores
from volcut.linear_programs import Verdict
from volcut.methods.base import Method, Step
from volcut.options import Options
from volcut.parallel.samplers import Sampler
from volcut.result import Status
from volcut.search import Search
from volcut.threads import one_blas_thread
from volcut_oracles.arrays import Array
from volcut_oracles.cuts import Cuts
from volcut_oracles.program import Answer

LIMITS = (Status.INTERRUPTED, Status.STOPPED, Status.ITERATION_LIMIT, Status.TIME_LIMIT)
_REFINEMENT_BUDGET = 1e8  # in the nanoseconds of `Method.round_cost`
_SMALL_DATA = 300_000
_MANY_VARIABLES = 600
_VERTEX_STEPS = 30
_SHRINKING_STEPS = 10


@dataclass(frozen=True)
class Ending:
    status: Status
    message: str
    certificate: proofs.Proof | None = None
    """The proof of infeasibility."""
    ray: Array | None = None


@dataclass
class Counts:
    rounds: int = 0
    calls: int = 0
    newton_steps: int = 0
    rows: int = 0


class Loop:
    def __init__(
        self, form: Formulation, method: Method, scores: Scores, counts: Counts, log: Log, recorder: Recorder | None
    ) -> None:
        self._recorder = recorder
        if recorder:
            recorder.begin(form, method, scores)
        self.form, self.method, self.scores, self.counts, self.log = form, method, scores, counts, log
        self.search: Search = method.search
        self.options: Options = method.options
        program = self.search.program
        scores.refines = self.options.tol is None and not program.is_opaque and program.entries < _SMALL_DATA
        self._near = program.start
        if not form.judge.levels:
            scores.observe(
                0.0, float(np.abs(form.judge.cost) @ self.search.box.sizes[: form.judge.n]) / method.first_radius
            )
        self._relaxations = 0
        self._fence: list[Array] | None = None
        self._sampler = Sampler(method)
        self._estimate = -np.inf
        self._last_round: float | None = None
        """Once the required gap is proved: the round at which refinement must end."""
        self._foresight = 100.0 if form.judge.is_opaque else 8.0
        """The factor by which the linear program is expected to beat the method's estimate."""
        self._progress = (np.inf, np.inf, 0)
        self._ray: Array | None = None
        self._milestones: list[Answer] = []
        """The best point at each growth of the box."""

    def run(self) -> Ending:
        program = self.search.program
        try:
            is_small = program.entries < _SMALL_DATA
            with one_blas_thread(not program.is_opaque and program.size < _MANY_VARIABLES, spare_numpy=not is_small):
                ending = self._iterate()
                if ending.status is Status.OPTIMAL:
                    self._finish_at_vertex()
                    self._polish()
        except KeyboardInterrupt:
            ending = Ending(Status.INTERRUPTED, "The solve was interrupted.")
        if ending.status in LIMITS:
            self.search.deadline = time.perf_counter() + 0.5
            if not self.scores.is_proved and program.size < _MANY_VARIABLES:
                self._prove_by_program(self.search.cuts)
            ending = self._optimal() if self.scores.is_proved else ending
        self.counts.newton_steps += self.method.newton_steps
        self._report(force=True)
        if self._recorder:
            self._recorder.end(self.counts.calls)
        return ending

    def _iterate(self) -> Ending:
        search = self.search
        self.scores.offer_proof(proofs.lower_bound(search, proofs.first_multipliers(search), self._near))
        self.scores.publish(search, fine=False)
        outcome: Ending | Array | None = self.method.first_point
        while not isinstance(outcome, Ending):
            if outcome is None:
                outcome = self._limit() or self._advance()
                continue
            self._round(outcome)
            outcome = self._proved_ending() or self._unbounded() or self._limit()
        return outcome

    def _round(self, point: Array) -> None:
        counts, recorder = self.counts, self._recorder
        counts.rounds += 1
        if recorder:
            recorder.before_call(point)
        fence, self._fence = self._fence, None
        self._ask(self._sampler.points(point), fence or ())
        if fence is not None:
            self._prove_by_program(self.search.cuts)
        self._report()
        if recorder:
            recorder.after_call(counts.rounds, counts.calls, self._estimate)

    def _ask(self, points: list[Array], for_cuts_only: Sequence[Array] = ()) -> None:
        search = self.search
        search.latest = self.form.ask([*points, *for_cuts_only], self.method.cut_limit, search.held, self.method.eager)
        self.counts.calls += len(search.latest)
        search.add([(answer.cuts, answer.point if answer.value == np.inf else None) for answer in search.latest])
        for answer in search.latest[: len(points)]:
            self.scores.offer(answer)
        self.scores.publish(search, fine=self._last_round is not None)

    def _advance(self) -> Ending | Array | None:
        """The next point, or the end; None after a change that the method must take in first."""
        search = self.search
        with one_blas_thread(search.program.size < _MANY_VARIABLES):
            step = self.method.propose()
            self.counts.rows = max(self.counts.rows, self.method.rows_held)
            if step.too_small:
                return self._too_small()
            self._estimate, self._fence = step.estimate, step.fence
            if step.point is not None:
                self._near = np.clip(step.point, search.program.lower, search.program.upper)
            if step.pressed and search.box.gives_way:
                return self._grow(pressed=True)
            closed = step.estimate == np.inf or self._gap(step.estimate) <= search.goal
            blocked = step.point is None or closed or self._has_stalled(step)
            goal = search.goal
            if blocked or not self.method.is_interior or self._gap(step.estimate) <= self._foresight * goal:
                self._prove(step, blocked)
            if ending := self._proved_ending():
                return ending
            if blocked and (search.goal >= goal or step.point is None):
                return self._limit() or self._unblock(step, closed)
            return step.point

    def _gap(self, bound: float) -> float:
        """The distance of the best point from a bound. While refining, only a strictly feasible one counts."""
        loose, gap = self.scores.loose, self.search.upper - bound if self.search.best is not None else np.inf
        if self._last_round is None and loose and self.scores.is_feasible(loose):
            return min(gap, abs(loose.value - bound))
        return gap

    def _has_stalled(self, step: Step) -> bool:
        """Whether neither the gap nor the violation has shrunk by a tenth for very long."""
        loose, (gap, violation, since) = self.scores.loose, self._progress
        now = (self._gap(step.estimate), loose.violation if loose else np.inf)
        if now[0] < 0.9 * gap or now[1] < 0.9 * violation or not since:
            self._progress = (min(now[0], gap), min(now[1], violation), self.counts.rounds)
        return self.counts.rounds - self._progress[2] > self.method.patience

    def _prove(self, step: Step, blocked: bool) -> None:
        search, scores = self.search, self.scores
        own = self.method.multipliers()
        if own is not None and np.isfinite(step.estimate):
            scores.offer_proof(proofs.lower_bound(search, own, self._near))
        is_cheap = search.program.size < _MANY_VARIABLES and not search.program.is_lifted
        wanted = own is None or (blocked and not scores.is_proved) or (is_cheap and self.method.is_interior)
        if scores.is_feasible(scores.best) and self._gap(scores.lower) > search.goal and wanted:
            self._prove_by_program(search.cuts if own is None else own.cuts, thorough=blocked)
            shortfall = self._gap(scores.lower)
            ratio = self._gap(step.estimate) / shortfall if search.goal < shortfall < np.inf else self._foresight / 3
            self._foresight = max(1.0, ratio * (1.5 if search.program.is_opaque else 0.9))

    def _prove_by_program(self, cuts: Cuts, thorough: bool = False) -> Array | None:
        """Take the multipliers of the linear program over the cuts. Returns its vertex."""
        search, point = self.search, None
        near = self._near if search.best is None else search.best
        for local in (True, False):
            vertex = proofs.lowest_vertex(search, cuts, near, local=local)
            if vertex.verdict is Verdict.SOLVED:
                proof = proofs.lower_bound(
                    search, proofs.Multipliers(cuts, vertex.weights, vertex.equality_weights), near
                )
                self.scores.offer_proof(proof)
                point = vertex.point
                if self._gap(proof.bound) <= search.goal or (np.isfinite(proof.bound) and not thorough):
                    break
            elif vertex.verdict is Verdict.UNBOUNDED:
                break
        return point

    def _optimal(self) -> Ending:
        return Ending(Status.OPTIMAL, "A feasible point and a bound from multipliers agree within the tolerance.")

    def _proved_ending(self) -> Ending | None:
        """Stop if the answer is proved, unless more digits are cheap."""
        if not self.scores.is_proved:
            return None
        if self._last_round is None:
            program, rounds = self.search.program, self.counts.rounds
            affordable = _REFINEMENT_BUDGET / (self.method.round_cost + 5 * program.entries)
            self._last_round = rounds + self.scores.refines * min(int(affordable), 2 * rounds + 100)
            self._foresight = max(self._foresight, 4.0)
            self.scores.publish(self.search, fine=True)
        return self._optimal() if self.scores.is_fine or self.counts.rounds >= self._last_round else None

    def _limit(self) -> Ending | None:
        if self._recorder and self._recorder.wants_stop:
            return Ending(Status.STOPPED, "The callback stopped the solve.")
        if self.options.max_iters is not None and self.counts.rounds >= self.options.max_iters:
            return Ending(Status.ITERATION_LIMIT, f"The limit of {self.options.max_iters} rounds was reached.")
        if time.perf_counter() >= self.search.deadline:
            return Ending(Status.TIME_LIMIT, f"The time limit of {self.options.time_limit} s was reached.")
        return None

    def _too_small(self) -> Ending:
        return Ending(Status.TOO_SMALL, f"The set holds no ball of radius {self.search.min_radius:.3g}.")

    def _unblock(self, step: Step, closed: bool) -> Ending | None:
        """The method has no room left and nothing is proved: find out why, and make room if possible."""
        search, scores = self.search, self.scores
        if scores.is_proved and not (closed and search.box.is_near_face(self._near, 0.1)):
            return self._optimal()
        box_may_matter = True
        if not scores.is_feasible(scores.best):
            proof, witness = self._refute()
            if proof:
                return Ending(Status.INFEASIBLE, "Multipliers on the constraints add up to a contradiction.", proof)
            if search.min_radius is not None and proofs.holds_no_ball(search, self._near):
                return self._too_small()
            box_may_matter = witness is not None or self._relaxations == 2
        if (step.point is None or not closed) and self.method.is_interior and not search.held_cones:
            bound = proofs.boxed_bound(search, self._near if search.best is None else search.best)
            closed = bound == np.inf or self._gap(bound) <= search.goal or (closed and bound == -np.inf)
        if closed and search.box.can_grow and box_may_matter:
            return self._grow()
        if self._relaxations < 2:
            self._relaxations += 1
            if search.relaxation:
                scores.loosen()
            search.relaxation = max(search.relaxation, min(0.5 * scores.strict_tol, self._affordable_relaxation()))
            scores.publish(search, fine=self._last_round is not None)
            self._progress = (np.inf, np.inf, 0)
            return None
        scores.is_exhausted = True
        return self._optimal() if scores.is_proved else self._give_up(closed)

    def _affordable_relaxation(self) -> float:
        """How far the cuts can move out before that lowers the optimum by a share of the gap."""
        proof = self.scores.proof
        sensitivity = 0.0 if proof is None else float(np.abs(proof.weights) @ proof.cuts.give)
        return 0.25 * self.search.goal / sensitivity if sensitivity and self.search.goal else np.inf

    def _refute(self) -> tuple[proofs.Proof | None, Array | None]:
        """A proof of infeasibility, or else a point that the cuts allow, or neither."""
        search, tolerance = self.search, 0.25 * self.scores.feas_tol
        own = self.method.multipliers()
        if own and (proof := proofs.infeasibility(search, own, self._near, tolerance)):
            return proof, None
        return proofs.farkas(search, own.cuts if own else search.cuts, self._near, tolerance)

    def _grow(self, pressed: bool = False) -> Ending | None:
        """Widen the box, unless a ray shows that no box is wide enough."""
        box, best = self.search.box, self.scores.best
        if box.widen_at(self._near):
            return None
        if box.has_grown:  # most models that outgrow the first box are bounded, and the check reads all data
            self._seek_ray()
        if ending := self._unbounded():
            return ending
        if self._ray is not None and pressed:
            box.yields = False  # all that is missing is a feasible point
            return None
        if best and self.scores.is_feasible(best):
            self._milestones.append(best)
        box.grow(self.method.growth)
        self._progress = (np.inf, np.inf, 0)
        return None

    def _seek_ray(self) -> None:
        search, best = self.search, self.scores.best
        feasible = best is not None and self.scores.is_feasible(best)
        if self._ray is None and (feasible or (self._estimate < np.inf and not search.program.is_opaque)):
            point = best.point if best and feasible else self._near
            starts = [search.box.centre, *(answer.point for answer in self._milestones[-1:])]
            travels = [end - start for start in starts for end in (point, self._near)]
            self._ray = find_ray(self.form, search, point, [*travels, point])

    def _unbounded(self) -> Ending | None:
        if self._ray is None or not self.scores.is_feasible(self.scores.best):
            return None
        return Ending(Status.UNBOUNDED, "The objective falls without end along a feasible ray.", ray=self._ray)

    def _give_up(self, closed: bool) -> Ending:
        box, best = self.search.box, self.scores.best
        if closed and box.is_artificial and not box.can_grow:
            searched = f"within {box.width:.0e} of the start, which is the largest box"
            if not (best and self.scores.is_feasible(best)):
                return Ending(Status.INFEASIBLE_INACCURATE, f"No point is feasible {searched}; beyond it one may be.")
            self._seek_ray()
            if ending := self._unbounded():
                return ending
            # Values this far out are noisy, so the nearest point that is as good within that noise wins.
            noise = 1e-14 * box.width
            settled = [a for a in self._milestones if a.value - best.value <= max(self.search.goal, noise)]
            if not settled:
                return Ending(Status.UNBOUNDED_INACCURATE, f"The objective keeps falling {searched}, but on no ray.")
            self.scores.strict = self.scores.loose = min(settled, key=lambda a: a.value + 1e-14 * np.abs(a.point).max())
            return Ending(Status.OPTIMAL_INACCURATE, f"The point is the best {searched}, but no bound holds beyond it.")
        if any(block.cone.opaque for block in self.form.judge.blocks) and not self.scores.is_feasible(best):
            advice = "If its set has no interior, let it accept points within a tolerance."
            return Ending(Status.STALLED, f"The cuts left no room before your code accepted a point. {advice}")
        return Ending(Status.STALLED, "Rounding errors stopped the progress. Rescale the model, or loosen tol.")

    def _finish_at_vertex(self) -> None:
        """On a piecewise linear model, a few steps of Kelley's method land on the exact vertex."""
        search, scores, judge = self.search, self.scores, self.form.judge
        cheap = not judge.graph.nodes or judge.entries < _SMALL_DATA
        if not (
            self.method.is_interior and judge.is_piecewise_linear and cheap and search.program.size < _MANY_VARIABLES
        ):
            return
        for _ in range(_VERTEX_STEPS if search.program.cost.any() else 0):
            vertex = self._prove_by_program(search.cuts)
            if vertex is None:
                return
            answer = self._ask_once_more(vertex)
            is_exact = answer.value - scores.lower <= 1e-13 * (1 + abs(answer.value))
            if answer.violation <= scores.strict_tol and is_exact and scores.closes(answer):
                scores.strict = scores.loose = answer
                return

    def _ask_once_more(self, point: Array) -> Answer:
        self._ask([point])
        if self._recorder:
            self._recorder.after_extra_call()
        return self.search.latest[0]

    def _adopts(self, point: Array) -> bool:
        """Take the point in the place of the best one, if it is as good."""
        scores, best = self.scores, self.scores.best
        assert best is not None
        answer = self._ask_once_more(point)
        is_fine = scores.closes(answer, fine=True) or answer.value - best.value <= max(best.value - scores.lower, 0.0)
        if (
            is_adopted := answer.violation <= max(best.violation, scores.strict_tol)
            and is_fine
            and scores.closes(answer)
        ):
            best = answer
        scores.strict = scores.loose = best
        return is_adopted

    def _polish(self) -> None:
        search, scores, n = self.search, self.scores, self.form.judge.n
        for _ in range(_SHRINKING_STEPS if search.program.size < _MANY_VARIABLES else 0):
            assert scores.best is not None
            least = polish.more_modest(search, scores.best.point, scores.best.value, n)
            if least is None or self._adopts(least):
                break
        assert scores.best is not None and scores.proof is not None
        any(map(self._adopts, polish.on_bounds(search, scores.best.point, scores.proof, n)))

    def _report(self, force: bool = False) -> None:
        if force or self.log.is_due(self.counts.rounds):
            lower = self.scores.lower
            proved = force or lower >= self._estimate or self._estimate == np.inf
            bound = lower if proved else self._estimate
            self.log.row(self.counts.rounds, self.counts.calls, self.scores.value, bound, proved, self.method.rows_held)
