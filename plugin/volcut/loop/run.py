"""One run of one method on one form of the model."""

import time
from dataclasses import dataclass

import numpy as np

from volcut.loop.ending import CLOSED, INTERRUPTED, LIMITS, Ending, Finished
from volcut.loop.formulation import Formulation
from volcut.loop.loop import Loop
from volcut.loop.method import SMALL_DATA, Method
from volcut.loop.monitor import Monitor
from volcut.loop.plan import Plan
from volcut.loop.polish import polish
from volcut.loop.prover import Prover
from volcut.loop.request import Request
from volcut.loop.response import Response
from volcut.loop.samplers import Sampler
from volcut.loop.stalls import Stalls
from volcut.loop.state import LoopState
from volcut.loop.state.accuracy import Accuracy
from volcut.loop.state.box import Box, RadiusSource
from volcut.loop.state.bracket import LoopBracket
from volcut.loop.state.pool import LoopPool
from volcut.loop.stopping import Stopping
from volcut.loop.without_box import WithoutBox
from volcut.options import Options
from volcut.proofs.multipliers import Proof, floor_proof
from volcut.report.events import Subject
from volcut.report.log import Logbook, describe_kept
from volcut.result import Status
from volcut.verify.bounds import price
from volcut.verify.gap import Gap
from volcut_oracles.oracle.program import Program
from volcut_oracles.presolve.pipeline import Presolved
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.clock import OutOfTimeError, in_force
from volcut_oracles.support.process import one_blas_thread


@dataclass(frozen=True)
class Task:
    """What stays the same for all runs of one solve. The bounds are those of the presolved variables."""

    options: Options
    request: Request
    monitor: Monitor
    presolved: Presolved
    gap: Gap
    lower: Array
    upper: Array
    cutoff: float


@dataclass(frozen=True)
class Start:
    point: Array | None = None
    """In the presolved variables. By default, the model's own start."""
    radii: Array | None = None
    """A forecast of how far each variable will move."""
    proof: Proof | None = None


@dataclass(frozen=True)
class Outcome:
    task: Task
    form: Formulation
    unlifted: Program
    """With the task's bounds."""
    method: Method
    ending: Ending

    @property
    def bracket(self) -> LoopBracket:
        return self.method.state.bracket

    @property
    def point(self) -> Array | None:
        """The incumbent, in the presolved variables."""
        return self.bracket.incumbent.point[: self.unlifted.n] if self.bracket.incumbent else None

    @property
    def rank(self) -> tuple[float, bool, float]:
        """Among unproved outcomes, lower is better."""
        return (
            self.bracket.value - self.bracket.bound,
            self.ending.status is not Status.UNBOUNDED_INACCURATE,
            self.bracket.value,
        )


def _first_box(program: Program, form: Formulation, plan: Plan, start: Start, radius: float | None) -> Box:
    n = form.unlifted.n
    if radius is not None:
        return Box(program, np.ones(n), radius, RadiusSource.USER)
    if start.radii is not None:
        return Box(program, start.radii, 1.0, RadiusSource.FORECAST)
    units = form.units if plan.method.uses_box else 1.0
    return Box(program, np.maximum(units, np.abs(program.start[:n])), plan.method.first_radius, RadiusSource.DATA)


def _state(task: Task, form: Formulation, plan: Plan, start: Start) -> LoopState:
    options = task.options
    program = form.program.within(task.lower, task.upper, start.point)
    plan.method.check_size(program)
    box = _first_box(program, form, plan, start, options.radius)
    pool = LoopPool(program, plan.method.kept_blocks(program), form.cuts)

    will_refine = task.gap.is_default and not program.is_opaque and program.entries < SMALL_DATA
    bracket = LoopBracket(
        Accuracy(task.gap),
        options.feas_tol,
        lambda answer, proof: price(form.unlifted, answer.point, proof.evidence),
        will_refine,
        task.cutoff,
    )
    bracket.offer_proof(floor_proof(form.unlifted.within(task.lower, task.upper), program))
    if start.proof:
        bracket.offer_proof(start.proof)
    deadline = min(task.monitor.deadline, time.perf_counter() + plan.budget.seconds)
    return LoopState(program, pool, box, bracket, deadline, task.request.warm_start)


def _finished(loop: Loop) -> Ending:
    program = loop.state.program
    is_small = not program.is_opaque and not loop.method.gains_from_threads
    try:
        with one_blas_thread(is_small), loop.monitor.waiting():
            ending = loop.run()
            if ending is CLOSED:
                polish(loop)
    except OutOfTimeError:
        ending = loop.stopping.out_of_time()
    except Finished as finished:
        ending = finished.ending
    except KeyboardInterrupt:
        ending = INTERRUPTED
    if ending.status not in LIMITS:
        return ending
    loop.prover.prove_after_limit()
    return CLOSED if loop.state.bracket.is_proved else ending


def _announce(log: Logbook, plan: Plan, method: Method) -> None:
    name = method.name if method.route == method.name else f"{method.route} (for {method.name})"
    log.note(f"Method: {name}, in {plan.form.value}, because {plan.reason}.")
    log.note(describe_kept(method.state.program, method.state.pool.kept, plan.form.cuts_nothing))


def run(task: Task, form: Formulation, plan: Plan, start: Start) -> Outcome:
    monitor = task.monitor
    task.presolved.model.clock.stop()
    state = _state(task, form, plan, start)
    unlifted = form.unlifted.within(task.lower, task.upper)
    with in_force(monitor.deadline):
        method = plan.method(state, **plan.settings)
    _announce(monitor.log, plan, method)
    prover = Prover(state, method)
    stalls: Response = WithoutBox(state, unlifted, prover)
    if method.uses_box:
        stalls = Stalls(state, unlifted, method, prover, task.request.min_radius)
    stopping = Stopping(state, method, monitor, plan.budget)
    sampler = Sampler(method, task.options)

    monitor.begin(
        Subject(method.name, state.bracket, state.pool, task.presolved, form.model, form.program, form.unlifted)
    )
    monitor.count_rows(0)
    ending = _finished(Loop(form, state, method, sampler, prover, stalls, stopping, monitor))
    monitor.count_work(newton_steps=method.newton_steps)
    monitor.end()
    return Outcome(task, form, unlifted, method, ending)
