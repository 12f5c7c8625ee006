"""What the loop and a method share: the cuts, the artificial box and the best point."""

from collections.abc import Sequence

import numpy as np

from volcut.box import Box
from volcut.secants import Secants
from volcut_oracles.arrays import Array, row_sizes
from volcut_oracles.cuts import Cuts, join
from volcut_oracles.program import Answer, Program


class Search:
    """The optimum lies in the box (if that is large enough), on the equalities and within the cuts."""

    def __init__(self, program: Program, box: Box, held: Sequence[int]) -> None:
        """The `held` blocks are never cut: linear ones stand first among the cuts, for good."""
        self.program, self.box = program, box
        self.equalities = program.rows(program.equality_blocks())
        self.held = frozenset([*held, *program.equality_blocks()])
        self.held_cones = [index for index in held if not program.blocks[index].is_polyhedral]
        rows = program.rows([index for index in held if program.blocks[index].is_polyhedral])
        cut = [index for index in range(len(program.blocks)) if program.is_lifted and index not in self.held]
        self.floor = program.floor_cuts()
        self.cuts = join([rows, self.floor, program.first_cuts(cut)])
        self.permanent = len(self.cuts)
        self.serials = np.arange(self.permanent)
        """A number for each cut, rising in the order of arrival."""
        self.arrived = self.permanent
        self._central_offsets = np.full(self.permanent, np.nan)
        self.latest: list[Answer] = []
        """The answers of the last round."""
        self.best: Array | None = None
        """The best point that is feasible within the strict tolerance."""
        self.upper = np.inf
        self.goal = 0.0
        """The gap at which the loop would stop."""
        self.last_goal = 0.0
        """The same, after any refinement."""
        self.is_refining = False
        """Whether the answer is proved already, and the loop only goes on for more digits."""
        self.relaxation = 0.0
        """The feasibility tolerance by which cuts are moved out, to give a flat set an interior."""
        self.min_radius: float | None = None
        """In a search for any point: the radius of a ball that is too small to look for."""
        self.tau: float | None = None
        """Where given, the analytic method selects among the cuts of a call with this threshold."""
        self.secants = Secants()
        self.may_hurry, self.has_hurried = True, False
        """Whether shortcuts may be taken, and were. They can find the optimum before the cuts can prove it."""
        self.deadline = np.inf

    def add(self, batches: Sequence[tuple[Cuts, Array | None]]) -> None:
        """With each batch comes the point of its call, if the objective was infinite there."""
        central = [np.full(len(cuts), np.nan) if at is None else cuts.normals @ at for cuts, at in batches]
        self._central_offsets = np.concatenate([self._central_offsets, *central])
        count = sum(len(cuts) for cuts, _ in batches)
        self.cuts = join([self.cuts, *(cuts for cuts, _ in batches)])
        self.serials = np.concatenate([self.serials, np.arange(self.arrived, self.arrived + count)])
        self.arrived += count

    def keep(self, kept: Array) -> None:
        self.cuts, self.serials = self.cuts[kept], self.serials[kept]
        self._central_offsets = self._central_offsets[kept]

    def feasibility_offsets(self, offsets: Array) -> tuple[Array, Array]:
        """Offsets for the search for a first feasible point, and which cuts serve it.

        Cuts on the objective do not, unless it was infinite there, at a domain's edge or by overflow.
        Then its slope shows the way in, and the cut goes through that point.
        """
        on_levels = row_sizes(self.cuts.normals[:, self.program.n :]) > 0
        central = on_levels & np.isfinite(self._central_offsets)
        return np.where(central, self._central_offsets, offsets), central | ~on_levels

    def relaxed_offsets(self, z: Array) -> Array:
        if not self.relaxation:
            return self.cuts.offsets
        give = self.cuts.give
        return self.cuts.offsets + self.relaxation * give + 0.25 * self.cuts.rounding(z) * (give > 0)
