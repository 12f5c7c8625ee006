"""The `Round`s of a search, for `history` and `callback`."""

from dataclasses import replace
from typing import Any

import numpy as np

from volcut.history import History, Round, TracedCut
from volcut.integers.oracle import Oracle
from volcut.integers.polyhedron import Polyhedron
from volcut.integers.progress import Progress
from volcut.integers.standing import TreeBracket
from volcut.options import Options
from volcut.report.tracer import Tracer
from volcut_oracles.oracle.cuts import Cuts
from volcut_oracles.oracle.program import Answer
from volcut_oracles.support.arrays import Array, dense

_RELAXATION = "relaxation"


class Trace:
    """A round holds the master's answer, and all that was asked and cut since the round before.

    Round 0 holds what came before the first master: the start, the relaxation, its rounding and their cuts.
    """

    def __init__(
        self,
        options: Options,
        tracer: Tracer,
        oracle: Oracle,
        cuts: Polyhedron,
        standing: TreeBracket,
        progress: Progress,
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
        self._asked: dict[bytes, Answer] = {}
        self._relaxed: Array | None = None
        self._open: dict[str, Any] = {}
        """The fields of the round that has begun and not ended."""
        self._begin(0, _RELAXATION, cuts.serials[:0], *self._bounds()[:, oracle.integers])
        cuts.on_arrival = self._note_cuts
        if tracer.is_small and len(cuts):
            self._note_cuts(cuts.serials, "what is known in advance")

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

    def _derived(self, name: str, row: Array, offset: float) -> TracedCut | None:
        """None for a cut on only some parts of the objective."""
        weights = -row[self._oracle.program.n :]
        weight = weights.max(initial=0.0)
        if (weights != weight).any():
            return None
        return self._tracer.cut(name, row / (weight or 1.0), offset / (weight or 1.0), on_objective=bool(weight))

    def note_point(self, answer: Answer) -> None:
        """A point that is asked twice in a round shows once."""
        self._asked[(answer.point[: self._oracle.unlifted.n] + 0.0).tobytes()] = answer

    def note_relaxation(self, point: Array | None) -> None:
        self._relaxed = point

    def begin_round(self, name: str, serials: Array, lower: Array, upper: Array) -> None:
        """The master holds these cuts, and these bounds on the integers."""
        if self._has_news():
            self._publish(self._unfinished())
            if self._progress.wants_stop:
                self._progress.check_round()
        self._begin(self._progress.rounds, name, serials, lower, upper)

    def _begin(self, number: int, name: str, serials: Array, lower: Array, upper: Array) -> None:
        held = set(serials.tolist())
        dropped = [self._traced[serial] for serial in sorted(self._held - held) if serial in self._traced]
        self._held = held
        self._forget_discarded()
        polytope = self._polytope(serials, lower, upper) if self._tracer.is_small else None
        self._open = {
            "number": number,
            "algorithm": name,
            "dropped": tuple(dict.fromkeys(dropped)),
            "polytope": polytope,
        }

    def _forget_discarded(self) -> None:
        """So that a callback leaves the memory of a long search bounded."""
        if len(self._traced) > 2 * len(self._polyhedron):
            self._traced = {k: self._traced[k] for k in self._polyhedron.serials.tolist() if k in self._traced}

    def _bounds(self) -> Array:
        return np.array([self._polyhedron.linear.lower, self._polyhedron.linear.upper])

    def _polytope(self, serials: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The bounds come first. A cut on the objective says where its tangent is no worse than the best value."""
        polyhedron = self._polyhedron
        linear = polyhedron.linear
        ends = self._bounds()
        ends[:, self._oracle.integers] = lower, upper
        identity = np.eye(len(linear.cost))
        rows = dense(linear.rows)
        held = np.isin(polyhedron.serials, serials)
        normals = np.concatenate([identity, -identity, rows, -rows, dense(polyhedron.normals[held])])
        offsets = np.concatenate([ends[1], -ends[0], linear.row_upper, -linear.row_lower, polyhedron.offsets[held]])
        normals, offsets = self._tracer.projected(normals, offsets)
        cuts = dict.fromkeys(self._traced.get(serial) for serial in serials.tolist())
        tangents = [(cut.normal, cut.offset) for cut in cuts if cut and cut.on_objective and cut.normal is not None]
        normals = np.vstack([normals, *(normal.ravel() for normal, _ in tangents)])
        offsets = np.r_[offsets, [offset + self._standing.value for _, offset in tangents]]
        is_face = np.isfinite(offsets) & (normals.any(axis=1) | (offsets < 0))
        return normals[is_face], offsets[is_face]

    def end_round(self, z: Array | None, estimate: float) -> None:
        """z is the master's point, if it has one."""
        self._publish(self._ended(z, estimate))

    def _has_news(self) -> bool:
        """Whether a round is open, and more than a round 0 in which nothing happened."""
        is_eventful = bool(self._asked or self._added) or self._relaxed is not None
        return bool(self._open) and (self._open["number"] > 0 or is_eventful)

    def _unfinished(self) -> Round:
        """Round 0, which only the first master ends, or a round that a limit cut short."""
        if self._open["number"]:
            return self._ended(None, -np.inf)
        return replace(self._ended(self._relaxed, self._standing.bound), nodes=0)

    def _ended(self, z: Array | None, estimate: float) -> Round:
        centre = self._tracer.point(np.full(self._oracle.program.size, np.nan) if z is None else z + 0.0)
        asked = self._asked.values()
        latest = Round(
            centre=centre,
            ellipsoid=None,
            points=np.reshape([self._tracer.point(answer.point) for answer in asked], (-1, *np.shape(centre))),
            values=np.array([answer.value for answer in asked]),
            violations=np.array([answer.violation for answer in asked]),
            added=tuple(dict.fromkeys(self._added)),
            estimate=estimate,
            nodes=self._progress.nodes,
            **self._open,
            **self._state(),
        )
        self._open = {}
        self._added = []
        self._asked = {}
        return latest

    def _publish(self, latest: Round) -> None:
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
            "oracle_calls": self._oracle.calls,
            "seconds": self._progress.log.seconds,
        }

    def history(self) -> History | None:
        """The last round gets the bound that was found after it."""
        if not self._options.history:
            return None
        rounds = [*self._rounds, self._unfinished()] if self._has_news() else self._rounds
        final = [replace(last, **self._state()) for last in rounds[-1:]]
        return self._tracer.history([*rounds[:-1], *final])
