"""From a model to its solution: presolve, choose a method, run the loop, and map the answer back."""

from dataclasses import dataclass

import numpy as np

from volcut.driver.formulation import Formulation
from volcut.driver.log import Log
from volcut.driver.loop import Counts, Ending, Loop
from volcut.driver.scores import Scores
from volcut.methods.volumetric import Volumetric
from volcut.methods.volumetric_textbook import TextbookVolumetric
from volcut.options import Options
from volcut.result import Result, Status
from volcut.search import Box, Search
from volcut_oracles.arrays import Array
from volcut_oracles.domains import pull_inside
from volcut_oracles.model import Model
from volcut_oracles.program import Program


@dataclass(frozen=True)
class Solution:
    result: Result
    slot_values: Array | None
    duals: Array | None
    """Optimal multipliers, Farkas multipliers, or after a limit those that prove the bound."""


def _describe(program: Program) -> str:
    kinds = [
        f"{block.count} {'' if block.is_affine else 'nonlinear '}{block.cone.label}"
        for block in program.blocks
    ]
    bounded = int((np.isfinite(program.lower) | np.isfinite(program.upper)).sum())
    objective = "nonlinear" if program.levels else "linear"
    return (
        f"VOLCUT: {program.n} variables ({bounded} with bounds), a {objective} objective, "
        f"{len(program.graph.nodes)} array nodes over {program.entries:,} numbers.\n"
        f"Constraints: {', '.join(kinds[:6]) or 'none'}{', ...' * (len(kinds) > 6)}."
    )


def solve(model: Model, options: Options, shown: Array, min_radius: float | None = None) -> Solution:
    """Solve a model. `shown` are the slots that `Result.x` reports."""
    log, scores, counts = Log(options.verbose), Scores(options), Counts()
    with np.errstate(all="ignore"):
        judge = Program(model)
        log.note(_describe(judge))
        kind = TextbookVolumetric if options.textbook else Volumetric
        kind.check_size(judge)
        log.note(
            "Method: volumetric, on cuts in the model's own variables. A ~ marks a bound within the box."
        )
        form = Formulation(model, judge)
        search = Search(judge, Box(judge, judge.n, options.radius), kind.held_blocks(judge))
        search.min_radius = min_radius
        search.deadline = log.started + (np.inf if options.time_limit is None else options.time_limit)
        ending = Loop(form, kind(search, options), scores, counts, log).run()
        solution = _solution(form, ending, scores, counts, log, shown, kind.name)
    log.note(f"Status: {solution.result.status}. {solution.result.message}")
    return solution


def _solution(
    form: Formulation, ending: Ending, scores: Scores, counts: Counts, log: Log, shown: Array, algorithm: str
) -> Solution:
    judge, best, status = form.judge, scores.best, ending.status
    feasible, values, ray = scores.is_feasible(best), None, None
    if status not in (Status.INFEASIBLE, Status.INFEASIBLE_INACCURATE, Status.TOO_SMALL):
        values = judge.slot_values(pull_inside(judge, best.point) if best else judge.start)
        if ending.ray is not None:
            ray = judge.slot_rates(best.point if best else judge.start, ending.ray)[shown]
    proof = ending.certificate or (scores.proof if values is not None and ray is None else None)
    value = best.value if best and feasible else np.inf
    result = Result(
        status=status,
        message=ending.message + ("" if feasible or values is None else " The point given is not feasible."),
        x=None if values is None else values[shown],
        fun=value,
        lower_bound=min(proof.bound if proof else -np.inf, value),
        ray=ray,
        algorithm=algorithm,
        rounds=counts.rounds,
        oracle_calls=counts.calls,
        newton_steps=counts.newton_steps,
        max_cuts_held=counts.rows,
        seconds=log.seconds,
    )
    return Solution(result, values, form.duals(proof) if proof else None)
