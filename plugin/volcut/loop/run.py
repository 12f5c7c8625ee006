"""One run of one method on one form of the model."""

import time
from dataclasses import dataclass

import numpy as np

from volcut.loop.ending import CLOSED, INTERRUPTED, LIMITS, Ending
from volcut.loop.formulation import Form, Formulation
from volcut.loop.loop import Loop
from volcut.loop.method import SMALL_DATA, Method
from volcut.loop.polish import polish
from volcut.loop.prover import Prover
from volcut.loop.response import Response
from volcut.loop.samplers import Sampler
from volcut.loop.stalls import Stalls
from volcut.loop.state import LoopState
from volcut.loop.state.accuracy import Accuracy
from volcut.loop.state.box import Box, RadiusSource
from volcut.loop.state.bracket import Bracket
from volcut.loop.state.pool import CutPool
from volcut.loop.stopping import Stopping
from volcut.loop.without_box import WithoutBox
from volcut.options import Options
from volcut.planning.planner import Plan
from volcut.proofs.multipliers import Proof, floor_proof
from volcut.report.log import describe_kept
from volcut.report.monitor import Monitor
from volcut.request import Request
from volcut.result import Status
from volcut.verify.bounds import price
from volcut.verify.gap import Gap
from volcut_oracles.oracle.program import Program
from volcut_oracles.presolve.pipeline import Presolved
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.clock import OutOfTimeError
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
    deadline: float


@dataclass(frozen=True)
class Start:
    point: Array | None = None
    """In the presolved variables. By default, the model's own start."""
    radii: Array | None = None
    """A forecast of how far each variable will move."""
    proof: Proof | None = None


@dataclass(frozen=True)
class Outcome:
    form: Formulation
    unlifted: Program
    """With the task's bounds."""
    method: Method
    ending: Ending

    @property
    def bracket(self) -> Bracket:
        return self.method.state.bracket

    @property
    def point(self) -> Array | None:
        """The incumbent, in the presolved variables."""
        return self.bracket.incumbent.point[: self.unlifted.n] if self.bracket.incumbent else None

    @property
    def rank(self) -> tuple[float, bool, float]:
        """Among unproved outcomes, lower is better."""
        return (
            self.bracket.value - self.bracket.lower,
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
    pool = CutPool(program, plan.method.kept_blocks(program), form.cuts)

    will_refine = task.gap.is_default and not program.is_opaque and program.entries < SMALL_DATA
    bracket = Bracket(
        Accuracy(task.gap),
        options.feas_tol,
        lambda answer, proof: price(form.unlifted, answer.point, proof.evidence),
        will_refine,
        task.cutoff,
    )
    bracket.offer_proof(floor_proof(form.unlifted.within(task.lower, task.upper), program))
    if start.proof:
        bracket.offer_proof(start.proof)
    return LoopState(program, pool, box, bracket, min(task.deadline, time.perf_counter() + plan.budget.seconds))


def _finished(loop: Loop) -> Ending:
    program = loop.state.program
    is_small = not program.is_opaque and not loop.method.gains_from_threads
    try:
        with one_blas_thread(is_small):
            ending = loop.run()
            if ending is CLOSED:
                polish(loop)
    except OutOfTimeError:
        ending = loop.stopping.out_of_time()
    except KeyboardInterrupt:
        ending = INTERRUPTED
    if ending.status not in LIMITS:
        return ending
    loop.prover.prove_after_limit()
    return CLOSED if loop.state.bracket.is_proved else ending


def run(task: Task, form: Formulation, plan: Plan, start: Start) -> Outcome:
    options = task.options
    monitor = task.monitor
    monitor.log.note(f"Method: {plan}.")
    task.presolved.model.clock.stop()
    state = _state(task, form, plan, start)
    monitor.log.note(describe_kept(state.program, state.pool.kept, form.form in (Form.CONIC, Form.PRODUCTS)))
    unlifted = form.unlifted.within(task.lower, task.upper)
    method = plan.method(state, **plan.settings)
    prover = Prover(state, method)
    stalls: Response = WithoutBox(state, unlifted, prover)
    if method.uses_box:
        stalls = Stalls(state, unlifted, method, prover, task.request.min_radius)
    stopping = Stopping(state, method, options, monitor, plan.budget, task.deadline)
    sampler = Sampler(method, options)

    monitor.begin(task.presolved, form, method)
    ending = _finished(Loop(form, state, method, sampler, prover, stalls, stopping, monitor))
    monitor.end()
    return Outcome(form, unlifted, method, ending)
