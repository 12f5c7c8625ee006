"""A table of rows solved whole by our own methods: all curved blocks at once, or a sample beside the first stage."""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from volcut.decomposition.blocks import Blocks, Found, Pass, Question
from volcut.decomposition.rows import Rows
from volcut.loop.monitor import Monitor
from volcut.loop.request import Request
from volcut.options import Options
from volcut.planning.attempts import run_plans
from volcut.planning.compiled import Compiled
from volcut.planning.planner import Planner
from volcut.postsolve import claim_of
from volcut.report.log import Logbook
from volcut.report.unknowns import Unknowns
from volcut.result import Status
from volcut_oracles.graph.affine import Affine
from volcut_oracles.presolve.parabolas import turn_parabolas
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.clock import OutOfTimeError, oracle_clock

_GAP = 1e-8  # a hundredth of the default, so that the first stage can close its own
_ENOUGH = 3e-7


class Whole(NamedTuple):
    found: Found
    point: Array | float = 0.0
    """Or a ray."""
    duals: Array | float = 0.0


def solve_whole(rows: Rows, cost: Array, lower: Array, upper: Array, feas_tol: float) -> Whole:
    model, positions = rows.model(lower, upper)
    model.objective = Affine.from_matrix(cost[None], model.variables, np.zeros(1))
    model.clock = oracle_clock()
    seconds = max(model.clock.deadline - time.perf_counter(), 0.0)
    algorithm = "kelley" if rows.is_linear.all() else "analytic"
    options = Options(algorithm, feas_tol=feas_tol, time_limit=seconds, rel_gap=_GAP)
    request, unknowns = Request(Logbook()), Unknowns(model.variables, list)
    compiled = Compiled(model, (turn_parabolas,), options, unknowns, request.log)
    task = compiled.task(options, request, Monitor(options, unknowns, request.log))
    first, *others = Planner(compiled, task).plans()
    outcome = run_plans(compiled, task, [first])
    bracket = outcome.bracket
    if (
        others
        and outcome.ending.is_unproved
        and not bracket.value - bracket.bound <= _ENOUGH * abs(bracket.value) < np.inf
    ):
        later = run_plans(compiled, task, others)
        outcome = later if not later.ending.is_unproved or later.rank < outcome.rank else outcome
    ending = outcome.ending
    if ending.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
        raise OutOfTimeError if ending.status is Status.TIME_LIMIT else KeyboardInterrupt
    if ending.ray is not None:
        return Whole(Found.UNBOUNDED, ending.ray[: len(cost)])
    if (duals := claim_of(outcome).duals()) is not None and ending.contradiction:
        return Whole(Found.INFEASIBLE, duals=duals[positions])
    if duals is None or outcome.point is None or not outcome.bracket.has_feasible_point:
        return Whole(Found.FAILED)
    return Whole(Found.SOLVED, outcome.point[: len(cost)], duals[positions])


class CurvedBlocks:
    """A run of blocks as one block diagonal problem, whose Newton steps treat all of them in the same few calls."""

    def __init__(self, blocks: Blocks, first: int, end: int, feas_tol: float) -> None:
        self._span = slice(first, end)
        self._rows = slice(blocks.row_starts[first], blocks.row_starts[end])
        self._columns = slice(blocks.column_starts[first], blocks.column_starts[end])
        self._table = Rows(blocks.matrix(first, end), np.zeros(0), blocks.rows.kinds[self._rows], blocks.rows.cones)
        self._feas_tol = feas_tol

    def solve(self, question: Question, into: Pass) -> None:
        columns = self._columns
        rows = replace(self._table, b=question.sides[self._rows])
        if question.is_ray:
            rows = replace(rows, kinds=rows.kinds * rows.is_linear)
        whole = solve_whole(
            rows, question.cost[columns], question.lower[columns], question.upper[columns], self._feas_tol
        )
        into.found[self._span], into.y[columns], into.z[self._rows] = whole
