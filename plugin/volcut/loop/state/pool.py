"""The cut pool: the rows that confine the optimum."""

from collections.abc import Callable, Sequence

import numpy as np

from volcut.report.events import Arrival, Derived
from volcut_oracles.oracle.cuts import Cuts, join
from volcut_oracles.oracle.fixed_cuts import all_rows, first_cuts, floor_cuts
from volcut_oracles.oracle.program import Answer, Program
from volcut_oracles.support.arrays import Array, row_sizes

_ROUNDING_SHARE = 0.25  # of a cut's worst rounding error, by which a relaxed cut moves out further


class CutPool:
    """Numbers its cuts as they arrive. The first ones stay for good."""

    def __init__(self, first: int) -> None:
        self.serials = np.arange(first)
        self.arrived = self.permanent = first
        self.on_arrival: Arrival | None = None

    def _number(self, count: int, cuts: Callable[[], Cuts | Derived]) -> None:
        serials = np.arange(self.arrived, self.arrived + count)
        self.serials = np.concatenate([self.serials, serials])
        self.arrived += count
        if self.on_arrival and count:
            self.on_arrival(serials, cuts())

    def keep(self, kept: Array) -> None:
        self.serials = self.serials[kept]


class LoopPool(CutPool):
    """Its cuts remember their origins, from which a proof makes duals."""

    def __init__(self, program: Program, kept: Sequence[int], inherited: Cuts | None = None) -> None:
        """The `kept` blocks are never cut: linear ones stand first among the cuts, for good."""
        self._n = program.n
        self._slopes_lead_in = program.linked is None  # those of feasible blocks say nothing about the others
        self.equalities = all_rows(program, program.equality_blocks())
        self.kept = frozenset([*kept, *program.equality_blocks()])
        self.kept_cones = [index for index in kept if not program.blocks[index].is_polyhedral]
        self.floor = floor_cuts(program)
        rows = all_rows(program, [index for index in kept if program.blocks[index].is_polyhedral])
        cut = [index for index in range(len(program.blocks)) if program.is_lifted and index not in self.kept]
        self.cuts = join([rows, self.floor, first_cuts(program, cut)])
        super().__init__(len(self.cuts))
        self.latest: Sequence[Answer] = []
        """The answers of the last round."""
        self.relaxation = 0.0
        """The feasibility tolerance by which cuts are moved out, to give a flat set an interior."""
        self._central_offsets = np.full(self.permanent, np.nan)
        if inherited is not None:
            self._append([inherited], [np.full(len(inherited), np.nan)])

    def listen(self, arrival: Arrival) -> None:
        self.on_arrival = arrival
        arrival(self.serials, self.cuts)

    @property
    def from_oracle(self) -> Cuts:
        """The cuts that a later run on the same program can inherit."""
        return self.cuts[self.permanent :]

    def add(self, answers: Sequence[Answer]) -> None:
        self.latest = answers
        central = [
            answer.cuts.normals @ answer.point
            if answer.value == np.inf and answer.gradient is None and self._slopes_lead_in
            else np.full(len(answer.cuts), np.nan)
            for answer in answers
        ]
        self._append([answer.cuts for answer in answers], central)

    def _append(self, batches: Sequence[Cuts], central_offsets: Sequence[Array]) -> None:
        count = sum(map(len, batches))
        self.cuts = join([self.cuts, *batches])
        self._number(count, lambda: join(batches))
        self._central_offsets = np.concatenate([self._central_offsets, *central_offsets])

    def keep(self, kept: Array) -> None:
        super().keep(kept)
        self.cuts = self.cuts[kept]
        self._central_offsets = self._central_offsets[kept]

    def relax(self, relaxation: float) -> None:
        self.relaxation = max(self.relaxation, relaxation)

    def relaxed_offsets(self, z: Array) -> Array:
        cuts = self.cuts
        if not self.relaxation:
            return cuts.offsets
        rounding = _ROUNDING_SHARE * cuts.rounding(z) * (cuts.tolerances > 0)
        return cuts.offsets + self.relaxation * cuts.tolerances + rounding

    def feasibility_offsets(self, offsets: Array) -> tuple[Array, Array]:
        """Offsets for the search for a first feasible point, and which cuts serve it.

        Cuts on the objective do not, unless it was infinite there, at a domain's edge or by overflow.
        Then its slope shows the way in, and the cut goes through that point.
        """
        on_levels = row_sizes(self.cuts.normals[:, self._n :]) > 0
        central = on_levels & np.isfinite(self._central_offsets)
        return np.where(central, self._central_offsets, offsets), central | ~on_levels
