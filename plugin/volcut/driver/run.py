"""One run of one method on one form of the model."""

import time
from dataclasses import dataclass
from functools import partial

import numpy as np

from volcut.driver.certificates import Certificates
from volcut.driver.ending import INTERRUPTED, LIMITS, OPTIMAL, UNPROVED, Ending
from volcut.driver.formulation import Form, Formulation
from volcut.driver.log import describe_parts
from volcut.driver.loop import Loop
from volcut.driver.monitor import Monitor
from volcut.driver.planning import Plan
from volcut.driver.polish import polish
from volcut.driver.prover import Prover
from volcut.driver.request import Request
from volcut.driver.response import Response
from volcut.driver.stalls import Stalls
from volcut.driver.stopping import Stopping
from volcut.driver.threads import one_blas_thread
from volcut.methods.base import SMALL_DATA, Method
from volcut.options import DEFAULT_TOL, Options
from volcut.parallel.samplers import Sampler
from volcut.proofs.checker import Proof, floor_proof
from volcut.result import Status
from volcut.search.accuracy import Accuracy
from volcut.search.box import Box, Source
from volcut.search.bracket import Bracket
from volcut.search.pool import CutPool
from volcut.search.state import Search
from volcut_oracles.arrays import Array
from volcut_oracles.clock import OutOfTimeError
from volcut_oracles.duals import constraint_duals, price_of_violations
from volcut_oracles.presolve.pipeline import Presolved
from volcut_oracles.program import Answer, Program

_UNCANCELLED = 1e-3  # a value this large, beside its gradient's terms, is no rounding error
_LARGE = 10.0  # of a point's entries


@dataclass(frozen=True)
class Task:
    """What stays the same for all runs of one solve. The bounds are those of the presolved variables."""

    options: Options
    request: Request
    monitor: Monitor
    presolved: Presolved
    lower: Array
    upper: Array
    cutoff: float
    deadline: float


@dataclass(frozen=True)
class Start:
    point: Array | None = None
    """In the presolved variables. By default, the model's own start."""
    radii: Array | None = None
    """A forecast of how far each variable will move."""
    proof: Proof | None = None
    values: tuple[float, ...] = ()
    """Of the objective in earlier runs. They show its scale, which a start near the optimum would hide."""


@dataclass(frozen=True)
class Outcome:
    form: Formulation
    unlifted: Program
    """With the task's bounds."""
    method: Method
    ending: Ending

    @property
    def bracket(self) -> Bracket:
        return self.method.search.bracket

    @property
    def point(self) -> Array | None:
        """The incumbent, in the presolved variables."""
        return self.bracket.incumbent.point[: self.unlifted.n] if self.bracket.incumbent else None

    @property
    def may_be_falsely_zero(self) -> bool:
        """Whether the proof took a value for zero that is only small because the point is large, as 1 / x is."""
        bracket = self.bracket
        is_loose = bracket.value - bracket.lower > DEFAULT_TOL * abs(bracket.value)
        if not (self.ending.status is Status.OPTIMAL and is_loose) or self.unlifted.is_opaque:
            return False
        x = self.point
        if x is None or np.abs(x).max(initial=0.0) < _LARGE:
            return False
        gradient = self.unlifted.query(np.pad(x, (0, self.unlifted.levels)), 1, eager=True).gradient
        return gradient is not None and abs(bracket.value) > _UNCANCELLED * float(
            np.abs(gradient[: len(x)]) @ np.abs(x)
        )

    @property
    def rank(self) -> tuple[float, bool, float]:
        """Among unproved outcomes, lower is better."""
        return (
            self.bracket.value - self.bracket.lower,
            self.ending.status is not Status.UNBOUNDED_INACCURATE,
            self.bracket.value,
        )


def _price(program: Program, unlifted: Program, answer: Answer, proof: Proof) -> float:
    duals = constraint_duals(program, proof.cuts, proof.weights, proof.reduced_costs)
    return price_of_violations(unlifted, answer.point, duals)


def _first_box(program: Program, form: Formulation, plan: Plan, start: Start, radius: float | None) -> Box:
    n = form.unlifted.n
    if radius is not None:
        return Box(program, np.ones(n), radius, Source.USER)
    if start.radii is not None:
        return Box(program, start.radii, 1.0, Source.FORECAST)
    units = form.units if plan.method.uses_box or not form.unlifted.levels else 1.0  # they also give a cost its scale
    return Box(program, np.maximum(units, np.abs(program.start[:n])), plan.method.first_radius, Source.DATA)


def _search(task: Task, form: Formulation, plan: Plan, start: Start) -> Search:
    options = task.options
    program = form.program.within(task.lower, task.upper, start.point)
    plan.method.check_size(program)
    box = _first_box(program, form, plan, start, options.radius)
    pool = CutPool(program, plan.method.kept_blocks(program), form.cuts)

    accuracy = Accuracy(options.tol, task.request.absolute_gap)
    for value in start.values:
        accuracy.note_value(value)
    if not form.unlifted.levels:  # a linear objective shows its scale without a call
        accuracy.note_value(0.0)
        accuracy.note_value(float(np.abs(form.unlifted.cost) @ box.sizes[: form.unlifted.n]) / plan.method.first_radius)
    will_refine = options.tol is None and not program.is_opaque and program.entries < SMALL_DATA
    bracket = Bracket(accuracy, options.feas_tol, partial(_price, program, form.unlifted), will_refine, task.cutoff)
    bracket.offer_proof(floor_proof(form.unlifted.within(task.lower, task.upper), program))
    if start.proof:
        bracket.offer_proof(start.proof)
    return Search(program, pool, box, bracket, min(task.deadline, time.perf_counter() + plan.budget.seconds))


def _finished(loop: Loop) -> Ending:
    program = loop.search.program
    is_small = not program.is_opaque and not loop.method.gains_from_threads
    try:
        with one_blas_thread(is_small):
            ending = loop.run()
            if ending.status is Status.OPTIMAL:
                polish(loop)
    except OutOfTimeError:
        ending = loop.stopping.out_of_time()
    except KeyboardInterrupt:
        ending = INTERRUPTED
    if ending.status not in LIMITS:
        return ending
    loop.prover.prove_after_limit()
    return OPTIMAL if loop.search.bracket.is_proved else ending


def run(task: Task, form: Formulation, plan: Plan, start: Start) -> Outcome:
    options = task.options
    monitor = task.monitor
    monitor.log.note(f"Method: {plan}.")
    task.presolved.model.clock.stop()
    search = _search(task, form, plan, start)
    monitor.log.note(describe_parts(search.program, search.pool.kept, form.form is Form.CONIC))
    unlifted = form.unlifted.within(task.lower, task.upper)
    method = plan.method(search, **plan.settings)
    prover = Prover(search, method)
    stalls: Response = Certificates(search, unlifted, prover)
    if method.uses_box:
        stalls = Stalls(search, unlifted, method, prover, task.request.min_radius)
    stopping = Stopping(search, method, options, monitor, plan.budget, task.deadline)
    sampler = Sampler(method, options)

    monitor.begin(task.presolved, form, method)
    ending = _finished(Loop(form, search, method, sampler, prover, stalls, stopping, monitor))
    if ending.status in (*UNPROVED, *LIMITS):
        search.bracket.note_unproved_end()
    monitor.end()
    return Outcome(form, unlifted, method, ending)
