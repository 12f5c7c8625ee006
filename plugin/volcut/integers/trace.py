"""The `Round`s of a search, for `history` and `callback`."""

from dataclasses import replace
from typing import Any

import numpy as np

from volcut.driver.tracer import Tracer
from volcut.history import History, Round, TracedCut
from volcut.integers.oracle import Oracle
from volcut.integers.polyhedron import Polyhedron
from volcut.integers.progress import Progress
from volcut.integers.standing import Standing
from volcut.options import Options
from volcut_oracles.arrays import Array, dense
from volcut_oracles.cuts import Cuts
from volcut_oracles.program import Answer


class Trace:
    """A round holds the master's answer, and all that was asked and cut since the round before."""

    def __init__(
        self, options: Options, tracer: Tracer, oracle: Oracle, cuts: Polyhedron, standing: Standing, progress: Progress
    ) -> None:
        self._options = options
        self._tracer = tracer
        self._oracle = oracle
        self._polyhedron = cuts
        self._standing = standing
        self._progress = progress
        self._rounds: list[Round] = []
        self._traced: dict[int, TracedCut] = {}
        self._held: set[int] = set()
        self._added: list[TracedCut] = []
        self._asked: list[Answer] = []
        self._fields: dict[str, Any] = {}
        cuts.on_arrival = self._note_cuts

    def _note_cuts(self, serials: Array, source: Cuts | str) -> None:
        polyhedron = self._polyhedron
        if isinstance(source, Cuts):
            traced = self._tracer.cuts(source)
        else:
            rows = zip(dense(polyhedron.normals[-len(serials) :]), polyhedron.offsets[-len(serials) :], strict=True)
            traced = [self._derived(source, row, float(offset)) for row, offset in rows]
        found = {serial: cut for serial, cut in zip(serials.tolist(), traced, strict=True) if cut is not None}
        self._traced |= found
        self._added += found.values()

    def _derived(self, name: str, row: Array, offset: float) -> TracedCut:
        weight = -row[self._oracle.program.n :].min(initial=0.0)
        return self._tracer.cut(name, row / (weight or 1.0), offset / (weight or 1.0), on_objective=bool(weight))

    def note_point(self, answer: Answer) -> None:
        self._asked.append(answer)

    def begin_round(self, name: str, serials: Array, lower: Array, upper: Array) -> None:
        """The master holds these cuts, and these bounds on the integers."""
        held = set(serials.tolist())
        dropped = [self._traced[serial] for serial in sorted(self._held - held) if serial in self._traced]
        self._held = held
        polytope = self._polytope(serials, lower, upper) if self._tracer.is_small else None
        self._fields = {"algorithm": name, "dropped": tuple(dict.fromkeys(dropped)), "polytope": polytope}

    def _polytope(self, serials: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        polyhedron = self._polyhedron
        linear = polyhedron.linear
        ends = np.array([linear.lower, linear.upper])
        ends[:, self._oracle.integers] = lower, upper
        identity = np.eye(len(linear.cost))
        rows = dense(linear.rows)
        held = np.isin(polyhedron.serials, serials)
        normals = np.concatenate([identity, -identity, rows, -rows, dense(polyhedron.normals[held])])
        offsets = np.concatenate([ends[1], -ends[0], linear.row_upper, -linear.row_lower, polyhedron.offsets[held]])
        return self._tracer.projected(normals[np.isfinite(offsets)], offsets[np.isfinite(offsets)])

    def end_round(self, z: Array | None, estimate: float) -> None:
        """z is the master's point, and NaN stands for none."""
        centre = self._tracer.point(np.full(self._oracle.program.size, np.nan) if z is None else z)
        latest = Round(
            number=self._progress.rounds,
            centre=centre,
            ellipsoid=None,
            points=np.reshape([self._tracer.point(answer.point) for answer in self._asked], (-1, *centre.shape)),
            values=np.array([answer.value for answer in self._asked]),
            violations=np.array([answer.violation for answer in self._asked]),
            added=tuple(dict.fromkeys(self._added)),
            estimate=estimate,
            **self._fields,
            **self._state(),
        )
        self._added = []
        self._asked = []
        if self._options.history:
            self._rounds.append(latest)
        if self._options.callback is not None and self._options.callback(latest):
            self._progress.wants_stop = True

    def _state(self) -> dict[str, Any]:
        standing = self._standing
        return {
            "x": None if standing.point is None else self._tracer.point(standing.point),
            "fun": standing.value,
            "lower_bound": standing.bound,
            "nodes": self._progress.nodes,
            "oracle_calls": self._oracle.calls,
            "seconds": self._progress.log.seconds,
        }

    def history(self) -> History | None:
        """The last round gets the bound that was found after it."""
        if not self._options.history:
            return None
        return self._tracer.history(
            [*self._rounds[:-1], *(replace(last, **self._state()) for last in self._rounds[-1:])]
        )
