"""One solve of a Pyomo model, and what it leaves to the next."""

import math
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import takewhile
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from volcut.interfaces.cut_short import cut_short
from volcut.interfaces.first_stage import PyomoFirstStage, named_in
from volcut.loop.request import Request
from volcut.loop.warm_start import WarmStart
from volcut.options import DEFAULT_TOL, Options
from volcut.postsolve import Solution
from volcut.report.log import Logbook
from volcut.report.unknowns import Unknowns
from volcut.result import Status
from volcut.solve import solve
from volcut_oracles.from_pyomo.amendments import Amendments
from volcut_oracles.from_pyomo.components import check_single
from volcut_oracles.from_pyomo.loader import Loader
from volcut_oracles.from_pyomo.memory import Walks
from volcut_oracles.from_pyomo.translator import PyomoTranslator
from volcut_oracles.model.audit import audit_point
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.clock import OutOfTimeError
from volcut_oracles.support.errors import TooLargeError

_NO_POINT = (Status.UNBOUNDED, Status.UNBOUNDED_INACCURATE)
_SHARPER = 1e-3  # the share of the tolerance for a second solve, whose equalities are then that much tighter
_SHARPEST = 1e-11  # rounding allows no less


def has_point(solution: Solution) -> bool:
    result = solution.result
    return solution.slot_values is not None and math.isfinite(result.fun) and result.status not in _NO_POINT


def _tightened(solution: Solution, translator: PyomoTranslator, start: Array, feas_tol: float) -> Solution | None:
    """At a point near the start where the nonlinear equalities hold, if there is one that is as good."""
    case = solution.case
    assert case and case.certificate.answer and translator.tightening
    judge = replace(case.judge, original=translator.original)
    for x in translator.tightening.candidates(start):
        answer = replace(case.certificate.answer, value=translator.cost(x))
        certificate = replace(case.certificate, answer=answer, slot_values=x)
        tight = replace(case, judge=judge, certificate=certificate).judged()
        if tight.result.status is Status.OPTIMAL:
            return tight
        if solution.result.status is not Status.OPTIMAL and not audit_point(translator.original, x, feas_tol):
            return tight
    return None


def _solved(translator: PyomoTranslator, options: Options, request: Request) -> Solution:
    """Solve the model with its nonlinear equalities relaxed, and then make those hold."""
    variables = translator.variables
    tightening = translator.tightening
    unknowns = Unknowns(
        np.arange(len(variables)),
        lambda: [variable.name for variable in variables],
        maximises=translator.sign < 0,
        original=translator.relaxation,
    )

    def relaxed(options: Options) -> Solution:
        return solve(translator.model, options, unknowns, request)

    solution = relaxed(options)
    result = solution.result
    point = solution.slot_values
    if tightening is None or point is None:
        return solution
    if result.status in _NO_POINT:
        tightening.check_ray(point, solution.slot_ray, options.feas_tol)
    if not has_point(solution):
        return solution
    tight = _tightened(solution, translator, point, options.feas_tol)
    if tight is None and result.status is Status.OPTIMAL:
        tol = max(_SHARPER * min(options.tol or options.rel_gap or DEFAULT_TOL, 1.0), _SHARPEST)
        sharper = relaxed(replace(options, tol=tol, rel_gap=None, abs_gap=None, prices=False))
        if sharper.result.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
            result = replace(result, status=sharper.result.status, message=sharper.result.message)
        elif sharper.slot_values is not None:
            tight = _tightened(solution, translator, sharper.slot_values, options.feas_tol)
    if tight is not None:
        return tight
    if result.status is Status.OPTIMAL:
        if error := tightening.loose(point, options.feas_tol):
            raise error
        result = replace(result, status=Status.STALLED, message="The relaxation was solved.")
    message = f"{result.message} The nonlinear equalities could not be made to hold at its point."
    return replace(solution, result=replace(result, fun=math.inf, message=message))


@contextmanager
def timed(timer: Any, phase: str) -> Iterator[None]:
    timer.start(phase)
    try:
        yield
    finally:
        timer.stop(phase)


def warn_of_undecided(undecided: Sequence[Any]) -> None:
    if undecided:
        names = ", ".join(f"'{component.name}'" for component in undecided[:8])
        more = f" and {len(undecided) - 8} more" if len(undecided) > 8 else ""
        callers = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe()))
        inside = takewhile(lambda module: module.startswith(("volcut.", "pyomo.")), callers)
        warnings.warn(
            f"VOLCUT could not prove {names}{more} convex, and found no counterexample. It solves the model as "
            "if convex; if it is not, the answer may be wrong.",
            stacklevel=len(list(inside)) + 1,
        )


@dataclass
class _Kept:
    walks: Walks = field(default_factory=dict)
    warm_start: WarmStart = field(default_factory=WarmStart)


class Instance:
    """The model that a solver object holds."""

    def __init__(self, model: Any) -> None:
        check_single(model)
        self.model = model
        self.amendments = Amendments(model)
        self.loader = Loader(model)
        """That of the last solve."""
        self._kept = [_Kept()]

    def run(self, options: Options, log: Logbook, timer: Any) -> tuple[PyomoTranslator | None, Solution]:
        """A solve takes what is kept and returns it at its end. So one that fails or overlaps can spoil nothing."""
        try:
            kept = self._kept.pop()
        except IndexError:
            kept = _Kept()
        try:
            translator, solution = self._attempt(kept, options, log, timer)
        except OutOfTimeError:
            return None, cut_short(Status.TIME_LIMIT, options, log)
        except KeyboardInterrupt:
            return None, cut_short(Status.INTERRUPTED, options, log)
        self._kept = [kept]
        return translator, solution

    def _attempt(
        self, kept: _Kept, options: Options, log: Logbook, timer: Any, abbreviates: bool = True
    ) -> tuple[PyomoTranslator, Solution]:
        deadline = options.deadline(log.started)
        plain, named = named_in(options)
        first_stage = PyomoFirstStage(named)
        with timed(timer, "translate"), PauseGC():  # translation makes many objects and no garbage
            translator = PyomoTranslator(self.model, deadline, self.amendments, kept.walks, abbreviates)
        kept.walks = translator.walks
        warn_of_undecided(translator.undecided)
        slots = first_stage.slots(self.model, translator.variables)
        request = Request(log, kept.warm_start, slots, translator.implied_rows)
        try:
            with timed(timer, "solve"):
                return translator, _solved(translator, plain, request)
        except TooLargeError as error:
            if error.excess > len(translator.reading.abbreviations):
                raise
        return self._attempt(kept, options, log, timer, abbreviates=False)  # no hidden variable may cost the method
