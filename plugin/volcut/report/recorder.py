"""Turns what the loop did into `Round`s, for `history` and `callback`. Without those, none of this runs."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from volcut.history import History, Round, TracedCut
from volcut.loop.formulation import Formulation
from volcut.loop.method import Method
from volcut.loop.state import LoopState
from volcut.options import Options
from volcut.report.tracer import Tracer
from volcut.request import Unknowns
from volcut_oracles.presolve.pipeline import Presolved
from volcut_oracles.support.arrays import Array, dense


class Recorder:
    def __init__(self, options: Options, unknowns: Unknowns, started: float) -> None:
        self._options = options
        self._unknowns = unknowns
        self._started = started
        self._rounds: list[Round] = []
        self._held: dict[int, TracedCut] = {}
        self._fields: dict[str, Any] = {}
        self._seen = 0
        self.wants_stop = False

    def begin(self, presolved: Presolved, form: Formulation, method: Method) -> None:
        """A method takes over, and numbers its cuts anew."""
        self._tracer = Tracer(self._unknowns, presolved, form)
        self._method = method
        self._held = {-1 - k: cut for k, cut in enumerate(self._held.values())}
        self._seen = 0

    def before_call(self, point: Array) -> None:
        began = time.perf_counter()
        method = self._method
        columns = self._tracer.columns
        view = method.view(self._tracer.is_small)
        in_use = set(method.serials_held().tolist())
        before = self._held
        self._held = {serial: cut for serial, cut in self._held.items() if serial in in_use}
        kept = set(self._held.values())
        polytope = view.polytope or (self._polytope(method.state) if self._tracer.is_small else None)
        self._fields = {
            "algorithm": method.name,
            "dropped": tuple(cut for cut in dict.fromkeys(before.values()) if cut not in kept),
            "polytope": None if polytope is None else self._tracer.projected(*polytope),
            "centre": self._tracer.point(point if view.centre is None else view.centre),
            "ellipsoid": None if view.ellipsoid is None else view.ellipsoid[np.ix_(columns, columns)],
        }
        self._started += time.perf_counter() - began

    def after_call(self, number: int, calls: int, estimate: float) -> None:
        began = time.perf_counter()
        latest = Round(number=number, estimate=estimate, **self._fields, **self._answers(), **self._standing(calls))
        if self._options.history:
            self._rounds.append(latest)
        if self._options.callback is not None and self._options.callback(latest):
            self.wants_stop = True
        self._started += time.perf_counter() - began

    def after_extra_call(self) -> None:
        """The calls that settle a vertex count toward the last round."""
        if self._rounds:
            last = self._rounds[-1]
            more = self._answers()
            added = last.added + more.pop("added")
            joined: dict[str, Any] = {name: np.concatenate([getattr(last, name), rows]) for name, rows in more.items()}
            self._rounds[-1] = replace(last, added=added, **joined)

    def end(self, calls: int) -> None:
        """The last round gets the bound that was proved after it."""
        if self._rounds:
            self._rounds[-1] = replace(self._rounds[-1], **self._standing(calls))

    def history(self) -> History | None:
        return self._tracer.history(self._rounds) if self._options.history else None

    def _standing(self, calls: int) -> dict[str, Any]:
        bracket = self._method.state.bracket
        best = bracket.incumbent if bracket.has_feasible_point else None
        return {
            "x": self._tracer.point(best.point) if best else None,
            "fun": bracket.value,
            "lower_bound": min(bracket.lower, bracket.value),
            "oracle_calls": calls,
            "seconds": time.perf_counter() - self._started,
        }

    def _answers(self) -> dict[str, Any]:
        search = self._method.state
        fresh = search.pool.serials >= self._seen
        self._seen = search.pool.arrived
        cuts = zip(search.pool.serials[fresh].tolist(), self._tracer.cuts(search.pool.cuts[fresh]), strict=True)
        added = {serial: cut for serial, cut in cuts if cut is not None}
        self._held |= added
        return {
            "points": np.array([self._tracer.point(answer.point) for answer in search.pool.latest]),
            "values": np.array([answer.value for answer in search.pool.latest]),
            "violations": np.array([answer.violation for answer in search.pool.latest]),
            "added": tuple(dict.fromkeys(added.values())),
        }

    def _polytope(self, search: LoopState) -> tuple[Array, Array]:
        """The box, the equalities and the cuts, with the objective held below its best value."""
        program = search.program
        n = search.program.n
        equalities = dense(search.pool.equalities.normals)
        identity = np.eye(len(self._tracer.columns), program.size)
        normals = dense(search.pool.cuts.normals)
        on_constraints = ~normals[:, n:].any(axis=1)
        parts = [
            (identity, search.box.upper[: len(identity)]),
            (-identity, -search.box.lower[: len(identity)]),
            (equalities, search.pool.equalities.offsets),
            (-equalities, -search.pool.equalities.offsets),
            (normals[on_constraints], search.pool.cuts.offsets[on_constraints]),
        ]
        if search.bracket.point is not None and not program.levels and program.cost.any():
            parts.append((program.cost[None], np.array([search.bracket.upper - program.constant])))
        for cut in dict.fromkeys(self._held.values()) if search.bracket.point is not None else ():
            if cut.on_objective and cut.normal is not None:
                parts.append((cut.normal.ravel()[None] @ identity, np.array([cut.offset + search.bracket.upper])))
        return np.concatenate([rows for rows, _ in parts]), np.concatenate([offsets for _, offsets in parts])
