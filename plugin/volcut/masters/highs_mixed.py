"""The mixed-integer master problem, on HiGHS. Each one starts a new tree."""

from collections import deque
from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from typing import Any

import highspy
import numpy as np

from volcut.masters.base import Aim, LinearProgram, Report, Verdict
from volcut.masters.session import Session, is_safe_to_presolve
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.clock import OutOfTimeError

_HEURISTICS = ("rins", "rens", "root_reduced_cost", "feasibility_jump")
_MOST_NODES = 2**31 - 1
_SMALLEST_ENTRY = 1e-9  # HiGHS's default; with a smaller one its presolve has crashed
_START_NODES = 500  # for the completion of a start


def _settings(program: LinearProgram, aim: Aim) -> dict[str, Any]:
    is_safe = is_safe_to_presolve(program.lower, program.upper, program.row_lower, program.row_upper)
    settings = {
        "presolve": "choose" if is_safe else "off",
        "small_matrix_value": _SMALLEST_ENTRY,
        "mip_rel_gap": aim.gap,
        "mip_abs_gap": aim.absolute_gap,
        **{f"mip_heuristic_run_{name}": aim.seeks_points for name in _HEURISTICS},
        "objective_bound": aim.cutoff,
        "mip_max_nodes": min(aim.most_nodes or _MOST_NODES, _MOST_NODES),
    }
    return settings if aim.tolerance is None else settings | {"mip_feasibility_tolerance": aim.tolerance}


class _Listener:
    """Takes down what HiGHS tells on its own thread."""

    def __init__(self, highs: highspy.Highs) -> None:
        self._points: deque[Array] = deque()
        self._bound = -np.inf
        self._nodes = 0
        self._is_cancelled = False
        highs.cbMipSolution.subscribe(self._on_solution)
        highs.cbMipInterrupt.subscribe(self._on_pause)

    def _on_solution(self, event: Any) -> None:
        self._points.append(np.array(event.data_out.mip_solution))

    def _on_pause(self, event: Any) -> None:
        self._bound = event.data_out.mip_dual_bound
        self._nodes = event.data_out.mip_node_count
        if self._is_cancelled:
            event.interrupt()

    def cancel(self) -> None:
        self._is_cancelled = True

    def points(self) -> list[Array]:
        return [self._points.popleft() for _ in range(len(self._points))]

    def report(self, verdict: Verdict | None = None) -> Report:
        return Report(self.points(), self._bound, self._nodes, verdict)


def solve_mixed(program: LinearProgram, aim: Aim) -> Generator[Report, None, None]:
    """UNBOUNDED is said of the relaxation, which may be infeasible too. INFEASIBLE may be due to the cutoff.

    HiGHS would complete a partial start by a search of its own, and report that one's bound as the model's.
    """
    start = aim.start
    if start is not None and not (is_known := np.isfinite(start[aim.integers])).all():
        lower, upper = program.lower.copy(), program.upper.copy()
        fixed = aim.integers[is_known]
        lower[fixed] = upper[fixed] = np.clip(start[fixed], lower[fixed], upper[fixed])
        start = None
        completion = replace(aim, start=None, most_nodes=min(aim.most_nodes or _START_NODES, _START_NODES))
        for report in _searched(replace(program, lower=lower, upper=upper), completion):
            start = report.points[-1] if report.points else start
            yield Report(report.points, -np.inf, 0)
    yield from _searched(program, replace(aim, start=start))


def _searched(program: LinearProgram, aim: Aim) -> Generator[Report, None, None]:
    session = Session.of(program, **_settings(program, aim))
    highs = session.highs
    highs.changeObjectiveOffset(aim.constant)
    integers = aim.integers.astype(np.int32)
    highs.changeColsIntegrality(len(integers), integers, np.ones(len(integers), dtype=np.uint8))
    if aim.start is not None and len(known := np.flatnonzero(np.isfinite(aim.start))):
        highs.setSolution(len(known), known.astype(np.int32), aim.start[known])
    listener = _Listener(highs)
    try:
        with closing(session.glances(aim.deadline, listener.cancel)) as glances:
            yield from (listener.report() for _ in glances)
    except OutOfTimeError:
        yield listener.report(Verdict.LIMIT)
        return
    is_open = highs.getModelStatus() == highspy.HighsModelStatus.kUnboundedOrInfeasible
    verdict = Verdict.UNBOUNDED if is_open else session.verdict
    info = highs.getInfo()
    points = listener.points()
    if info.primal_solution_status == highspy.kSolutionStatusFeasible:
        points.append(np.array(highs.getSolution().col_value))
    bound = info.mip_dual_bound if verdict in (Verdict.SOLVED, Verdict.LIMIT) else -np.inf
    yield Report(points, bound, max(info.mip_node_count, 0), verdict)
