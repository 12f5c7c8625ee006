"""Turns the events of a solve into `Round`s, for `history` and `callback`. Without those, none of this runs."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from volcut.history import History, Round, TracedCut
from volcut.options import Options
from volcut.report.events import Counts, Derived, Listener, Subject, View, Viewer
from volcut.report.tracer import Tracer
from volcut.report.unknowns import Unknowns
from volcut_oracles.oracle.cuts import Cuts
from volcut_oracles.oracle.program import Answer
from volcut_oracles.support.arrays import Array

_LONGEST_WAIT = 1.0  # seconds without a call of the callback, in a long round


class Recorder(Listener):
    """A round holds all that was asked and cut since the round before."""

    def __init__(self, options: Options, unknowns: Unknowns, counts: Counts) -> None:
        self._options = options
        self.unknowns = self._shown_in = unknowns
        self._counts = counts
        self._started = self._last_call = time.perf_counter()
        self._rounds: list[Round] = []
        self._latest: Round | None = None
        self._open: dict[str, Any] = {}
        """The fields of the round that has begun and not ended."""
        self._traced: dict[int, TracedCut] = {}
        """By serial, the cuts that may yet be in use."""
        self._held: dict[int, TracedCut] = {}
        self._added: list[TracedCut] = []
        self._asked: dict[bytes | int, Answer] = {}
        self.wants_stop = False

    @contextmanager
    def _off_the_clock(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self._started += time.perf_counter() - began

    def began(self, subject: Subject) -> None:
        if self.unknowns is not self._shown_in:  # rounds in other variables cannot join those that came before
            self._shown_in, self._rounds, self._latest, self._held = self.unknowns, [], None, {}
        self._subject = subject
        self._tracer = Tracer(self.unknowns, subject)
        self._held = {-1 - k: cut for k, cut in enumerate(self._held.values())}
        self._traced = {}

    def round_began(self, name: str, serials: Array, view: Viewer) -> None:
        with self._off_the_clock():
            tracer = self._tracer
            shown = view(tracer.is_small)
            before = self._held
            self._held = {serial: self._traced[serial] for serial in serials.tolist() if serial in self._traced}
            kept = set(self._held.values())
            self._forget_discarded()
            self._open = {
                "number": self._counts.rounds,
                "algorithm": name,
                "dropped": tuple(cut for cut in dict.fromkeys(before.values()) if cut not in kept),
                "polytope": self._polytope(shown),
                "centre": self._point(shown.centre),
                "ellipsoid": None if shown.ellipsoid is None else shown.ellipsoid[np.ix_(*[tracer.columns] * 2)],
            }

    def _forget_discarded(self) -> None:
        """So that a callback leaves the memory of a long solve bounded."""
        if len(self._traced) > 2 * len(serials := self._subject.pool.serials):
            self._traced = {k: self._traced[k] for k in serials.tolist() if k in self._traced} | self._held

    def _polytope(self, view: View) -> tuple[Array, Array] | None:
        if view.polytope is None:
            return None
        normals, offsets = self._tracer.projected(*view.polytope)
        cuts = dict.fromkeys(self._held.values())
        tangents = [(cut.normal, cut.offset) for cut in cuts if cut.on_objective and cut.normal is not None]
        normals = np.vstack([normals, *(normal.ravel() for normal, _ in tangents if view.ceiling < np.inf)])
        offsets = np.r_[offsets, [offset + view.ceiling for _, offset in tangents if view.ceiling < np.inf]]
        is_face = np.isfinite(offsets) & (normals.any(axis=1) | (offsets < 0))
        return normals[is_face], offsets[is_face]

    def _point(self, z: Array | None) -> Array:
        return self._tracer.point(np.full(self._subject.program.size, np.nan) if z is None else z + 0.0)

    def asked(self, answers: Sequence[Answer]) -> None:
        """A search may ask for the cuts at a point, and then for its value. That point shows once."""
        subject = self._subject
        for answer in answers:
            key = (answer.point[: subject.unlifted.n] + 0.0).tobytes() if subject.is_search else len(self._asked)
            self._asked[key] = answer

    def cuts_arrived(self, serials: Array, cuts: Cuts | Derived) -> None:
        with self._off_the_clock():
            traced = zip(serials.tolist(), self._tracer.cuts(cuts), strict=True)
            found = {serial: cut for serial, cut in traced if cut is not None}
            self._traced |= found
            self._held |= found
            self._added += found.values()

    def round_ended(self, estimate: float, centre: Array | None) -> None:
        """Round 0, which comes before a search's first master, is left out if nothing happened in it."""
        if not (self._open["number"] or self._asked or self._added or centre is not None):
            self._open = {}
            return
        with self._off_the_clock():
            self._close(estimate, centre)
            self._call_back(self._latest)

    def _close(self, estimate: float, centre: Array | None) -> None:
        fields = self._open if centre is None else self._open | {"centre": self._point(centre)}
        nodes = self._counts.nodes if fields["number"] else 0
        self._latest = Round(estimate=estimate, nodes=nodes, **fields, **self._news(), **self._totals())
        self._open = {}
        if self._options.history:
            self._rounds.append(self._latest)

    def _call_back(self, latest: Round | None) -> None:
        self._last_call = np.inf  # a solve within the callback waits on this thread too
        if self._options.callback is not None and self._options.callback(latest):
            self.wants_stop = True
        self._last_call = time.perf_counter()

    def remind(self) -> None:
        """In a long round, the callback gets the last one again, with new totals and no cuts."""
        if self._options.callback is not None and time.perf_counter() - self._last_call >= _LONGEST_WAIT:
            with self._off_the_clock():
                last = self._latest or self._start()
                self._call_back(replace(last, added=(), dropped=(), nodes=self._counts.nodes, **self._totals()))

    def _start(self) -> Round:
        """Stands for the last round before there is one."""
        start = self._point(self._subject.program.start)
        unknown = np.full(1, np.inf)
        fields: dict[str, Any] = {"centre": start, "points": start[None], "values": unknown, "violations": unknown}
        fields |= {"dropped": (), "added": (), "polytope": None, "ellipsoid": None}
        return Round(number=0, algorithm=self._subject.name, estimate=-np.inf, **fields, **self._totals())

    def ended(self, subject: Subject) -> None:
        """The last round gets the calls that came after it, and the bound that they proved."""
        if self._open and subject.is_search:  # a limit has cut it short
            self._close(-np.inf, None)
        self._open = {}
        news = self._news()
        if self._rounds:
            last = self._rounds[-1]
            added = last.added + news.pop("added")
            joined: dict[str, Any] = {name: np.concatenate([getattr(last, name), rows]) for name, rows in news.items()}
            self._rounds[-1] = replace(last, added=added, **joined, **self._totals())

    def history(self) -> History | None:
        return self._tracer.history(self._rounds) if self._options.history else None

    def _news(self) -> dict[str, Any]:
        asked, self._asked = self._asked.values(), {}
        added, self._added = self._added, []
        points = [self._tracer.point(answer.point) for answer in asked]
        return {
            "points": np.array(points) if points else self._point(None)[None][:0],
            "values": np.array([answer.value for answer in asked]),
            "violations": np.array([answer.violation for answer in asked]),
            "added": tuple(dict.fromkeys(added)),
        }

    def _totals(self) -> dict[str, Any]:
        bracket = self._subject.bracket
        return {
            "x": None if bracket.best is None else self._tracer.point(bracket.best),
            "fun": bracket.value,
            "lower_bound": min(bracket.bound, bracket.value),
            "oracle_calls": self._counts.calls,
            "seconds": time.perf_counter() - self._started,
        }
