"""Turns what the loop did into `Round`s, for `history` and `callback`. Without those, none of this runs."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from volcut.driver.formulation import Formulation
from volcut.driver.request import Unknowns
from volcut.history import FEW_VARIABLES, History, Probe, Round, TracedCut
from volcut.methods.base import Method
from volcut.options import Options
from volcut.search.state import Search
from volcut_oracles.arrays import Array, dense
from volcut_oracles.cuts import OBJECTIVE, Cuts
from volcut_oracles.duals import dual_position
from volcut_oracles.presolve.pipeline import Presolved

_MOST_COEFFICIENTS = 1000
_MOST_DRAWN = 2  # pictures of more variables do not call the model, so their history holds none of its data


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
        self._presolved = presolved
        self._form = form
        self._method = method
        self._columns = presolved.model.columns()[self._unknowns.slots]
        """Each of the user's variables in the program; -1 for one that presolve removed."""
        self._is_small = len(self._columns) <= FEW_VARIABLES and bool((self._columns >= 0).all())
        self._held = {-1 - k: cut for k, cut in enumerate(self._held.values())}
        self._seen = 0

    def before_call(self, point: Array) -> None:
        began = time.perf_counter()
        method = self._method
        view = method.view(self._is_small)
        in_use = set(method.serials_held().tolist())
        before = self._held
        self._held = {serial: cut for serial, cut in self._held.items() if serial in in_use}
        kept = set(self._held.values())
        polytope = view.polytope or (self._polytope(method.search) if self._is_small else None)
        self._fields = {
            "algorithm": method.name,
            "dropped": tuple(cut for cut in dict.fromkeys(before.values()) if cut not in kept),
            "polytope": None if polytope is None else self._projected(*polytope),
            "centre": self._point(point if view.centre is None else view.centre),
            "ellipsoid": None if view.ellipsoid is None else view.ellipsoid[np.ix_(self._columns, self._columns)],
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
        if not self._options.history:
            return None
        unlifted = self._form.unlifted
        probe = Probe(unlifted) if self._is_small and unlifted.n == len(self._columns) <= _MOST_DRAWN else None
        return History(self._rounds, self._unknowns.names(), self._unknowns.maximises, probe)

    def _point(self, z: Array) -> Array:
        return self._unknowns.arrange(self._presolved.values(z[: self._form.unlifted.n])[self._unknowns.slots])

    def _standing(self, calls: int) -> dict[str, Any]:
        bracket = self._method.search.bracket
        return {
            "x": self._point(bracket.incumbent.point) if bracket.incumbent and bracket.has_feasible_point else None,
            "fun": bracket.value,
            "lower_bound": min(bracket.lower, bracket.value),
            "oracle_calls": calls,
            "seconds": time.perf_counter() - self._started,
        }

    def _answers(self) -> dict[str, Any]:
        search = self._method.search
        fresh = search.pool.serials >= self._seen
        self._seen = search.pool.arrived
        cuts = zip(search.pool.serials[fresh].tolist(), self._traced(search.pool.cuts[fresh]), strict=True)
        added = {serial: cut for serial, cut in cuts if cut is not None}
        self._held |= added
        return {
            "points": np.array([self._point(answer.point) for answer in search.pool.latest]),
            "values": np.array([answer.value for answer in search.pool.latest]),
            "violations": np.array([answer.violation for answer in search.pool.latest]),
            "added": tuple(dict.fromkeys(added.values())),
        }

    def _traced(self, cuts: Cuts) -> list[TracedCut | None]:
        """One call's cuts on the parts of a sum show as one cut on the whole, so one object may repeat."""
        program = self._form.program
        model = self._form.model
        traced: list[TracedCut | None] = [None] * len(cuts)
        for origin, members in cuts.by_origin().items():
            if origin.block != OBJECTIVE:
                for k in members:
                    name = model.name(dual_position(program, origin, cuts.positions[k]))
                    traced[k] = self._cut(name, cuts, [k], np.ones(1), on_objective=False)
            elif program.levels == 1 or len(members) == program.levels:
                for group in members.reshape(-1, program.levels):
                    scales = origin.scales[cuts.positions[group]]
                    whole = self._cut(model.objective_name(), cuts, group, scales, on_objective=True)
                    for k in group:
                        traced[k] = whole
        return traced

    def _cut(self, name: str, cuts: Cuts, rows: Any, weights: Array, on_objective: bool) -> TracedCut:
        normal = None
        if len(self._columns) <= _MOST_COEFFICIENTS:
            row = (weights @ cuts.normals[rows])[: self._form.program.n]
            shown = np.where(self._columns >= 0, row[self._columns], 0.0)
            normal = self._unknowns.arrange(shown) if np.count_nonzero(shown) == np.count_nonzero(row) else None
        return TracedCut(name, normal, float(weights @ cuts.offsets[rows]), on_objective)

    def _polytope(self, search: Search) -> tuple[Array, Array]:
        """The box, the equalities and the cuts, with the objective held below its best value."""
        program = search.program
        n = search.program.n
        equalities = dense(search.pool.equalities.normals)
        identity = np.eye(len(self._columns), program.size)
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

    def _projected(self, normals: Array, offsets: Array) -> tuple[Array, Array]:
        """The rows that involve the user's variables alone."""
        own = ~np.delete(normals, self._columns, axis=1).any(axis=1)
        return normals[own][:, self._columns], offsets[own]
