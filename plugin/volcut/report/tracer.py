"""Points, cuts and polytopes of a formulation, in the user's variables."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from volcut.history import FEW_VARIABLES, History, Probe, Round, TracedCut
from volcut.report.events import Derived, Subject
from volcut.report.unknowns import Unknowns
from volcut_oracles.oracle.cuts import OBJECTIVE, Cuts
from volcut_oracles.oracle.duals import dual_position
from volcut_oracles.support.arrays import Array, dense

_MOST_COEFFICIENTS = 1000
_MOST_DRAWN = 2  # pictures of more variables do not call the model, so their history holds none of its data


class Tracer:
    def __init__(self, unknowns: Unknowns, subject: Subject) -> None:
        self._unknowns = unknowns
        self._presolved = presolved = subject.presolved
        self._form = subject
        self.columns = presolved.model.columns()[unknowns.slots]
        """Each of the user's variables in the program; -1 for one that presolve removed."""
        self._has_normals = len(self.columns) <= _MOST_COEFFICIENTS and not unknowns.whole
        self.is_small = self._has_normals and len(self.columns) <= FEW_VARIABLES and bool((self.columns >= 0).all())

    def history(self, rounds: Sequence[Round]) -> History:
        unknowns = self._unknowns
        unlifted = self._form.unlifted
        is_drawn = self.is_small and unlifted.n == len(self.columns) <= _MOST_DRAWN
        model = self._presolved.model
        integers = np.flatnonzero(np.isin(unknowns.slots, model.integers)).tolist()
        probe = Probe.of(model, integers) if is_drawn and not unlifted.has_parts else None  # it would keep parts alive
        return History(rounds, unknowns.names(), unknowns.maximises, probe, integers)

    def point(self, z: Array) -> Array:
        x = z[: len(self._presolved.model.variables)]
        if self._unknowns.whole:
            return self._unknowns.whole(x)
        return self._unknowns.arrange(self._presolved.values(x)[self._unknowns.slots])

    def cuts(self, cuts: Cuts | Derived) -> list[TracedCut | None]:
        """One call's cuts on the levels of a sum show as one cut on the whole, so one object may repeat.

        None stands for a cut on only some of them.
        """
        if isinstance(cuts, Derived):
            rows = zip(dense(cuts.normals), cuts.offsets.tolist(), strict=True)
            return [self._derived(cuts.name, row, offset) for row, offset in rows]
        program = self._form.program
        model = self._form.model
        traced: list[TracedCut | None] = [None] * len(cuts)
        for origin, members in cuts.by_origin().items():
            if origin.block != OBJECTIVE:
                for k in members:
                    name = model.name(dual_position(program, origin, cuts.positions[k]))
                    traced[k] = self._summed(name, cuts, [k], np.ones(1), on_objective=False)
            elif program.levels == 1 or len(members) == program.levels:
                for group in members.reshape(-1, program.levels):
                    scales = origin.scales[cuts.positions[group]]
                    whole = self._summed(model.objective_name(), cuts, group, scales, on_objective=True)
                    for k in group:
                        traced[k] = whole
        return traced

    def _derived(self, name: str, row: Array, offset: float) -> TracedCut | None:
        weights = -row[self._form.program.n :]
        weight = weights.max(initial=0.0)
        if (weights != weight).any():
            return None
        return self._cut(name, row / (weight or 1.0), offset / (weight or 1.0), on_objective=bool(weight))

    def _summed(self, name: str, cuts: Cuts, rows: Any, weights: Array, on_objective: bool) -> TracedCut:
        row = weights @ cuts.normals[rows] if self._has_normals else np.zeros(0)
        return self._cut(name, row, float(weights @ cuts.offsets[rows]), on_objective)

    def _cut(self, name: str, row: Array, offset: float, on_objective: bool) -> TracedCut:
        normal = None
        if self._has_normals:
            row = row[: self._form.program.n]
            shown = np.where(self.columns >= 0, row[self.columns], 0.0)
            normal = self._unknowns.arrange(shown) if np.count_nonzero(shown) == np.count_nonzero(row) else None
        return TracedCut(name, normal, offset, on_objective)

    def projected(self, normals: Array, offsets: Array) -> tuple[Array, Array]:
        """The rows that involve the user's variables alone."""
        own = ~np.delete(normals, self.columns, axis=1).any(axis=1)
        return normals[own][:, self.columns], offsets[own]
