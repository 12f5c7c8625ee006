"""What the loop needs from a method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from volcut.loop.state import LoopState
from volcut.options import SAMPLERS
from volcut.proofs.multipliers import Multipliers
from volcut.report.events import View
from volcut_oracles.oracle.program import Program
from volcut_oracles.support.arrays import Array

MANY_VARIABLES = 600
"""From here on a linear program over the cuts is costly, and BLAS threads pay in a method's own algebra."""
SMALL_DATA = 300_000
"""With fewer numbers than this, a further oracle call costs next to nothing."""


@dataclass(frozen=True)
class Proposal:
    point: Array | None
    """Where to ask next. None if the method found no room."""
    estimate: float = -np.inf
    """The least cost that the cuts allow within the box, or less; +inf if they allow no point."""
    pressed: bool = False
    """The box is in the way."""
    too_small: bool = False
    """The set holds no ball of radius `Method.min_radius`."""
    proof_points: list[Array] | None = None
    """If the point is thought optimal: more points to ask with it, whose cuts should complete the proof."""
    certificate: Callable[[], Multipliers] | None = None
    """From a method with no box: finds the multipliers that prove `estimate`."""
    ray: Array | None = None
    """From a method with no box: a direction along which the cost falls without end."""
    gives_up: bool = False
    """From a method with no box: it ends, though rounding may not be the cause, so the next one should try."""


class Method:
    name: ClassVar[str]
    """The value of the option `algorithm` that it serves."""
    growth: ClassVar[float] = 100.0
    """The factor by which the box grows."""
    first_radius: ClassVar[float] = 10.0
    is_interior: ClassVar[bool] = True
    """Whether the method asks inside the cuts, and so never lands on a vertex."""
    samplers: ClassVar[tuple[str, ...]] = SAMPLERS
    eager: ClassVar[bool] = False
    """Whether the method wants cuts on the objective at infeasible points, too."""

    uses_box: ClassVar[bool] = True
    """Without a box, a method brings its own certificates, and gets no help from linear programs."""
    takes_forecasts: ClassVar[bool] = False
    """Whether a small first box around a forecast of the optimum helps it."""
    shortcuts: ClassVar[tuple[str, ...]] = ()
    """The settings that may lead it to the optimum before its cuts can prove that. A cold restart leaves them out."""

    def __init__(self, state: LoopState, min_radius: float | None = None) -> None:
        self.state = state
        self.min_radius = min_radius
        """In a search for any point: the radius of a ball that is too small to look for."""
        self.newton_steps = 0
        self.rows_held = 0

    @classmethod
    def kept_blocks(cls, program: Program) -> list[int]:
        """The blocks that the method takes whole. The oracle cuts the others."""
        raise NotImplementedError

    @classmethod
    def check_size(cls, program: Program, free: int | None = None) -> None:
        """Raise `TooLargeError` if the program is past the method's limit.

        `free` is the number of free variables, once redundant equalities are known.
        """

    @property
    def route(self) -> str:
        """What it really is."""
        return self.name

    @property
    def gains_from_threads(self) -> bool:
        """Whether its own algebra is large enough for more than one BLAS thread."""
        return self.state.program.size >= MANY_VARIABLES

    @property
    def took_shortcuts(self) -> bool:
        return False

    @property
    def sampler(self) -> str:
        """The default among `samplers`: the best one measured."""
        return "dikin"

    @property
    def first_point(self) -> Array | None:
        """Where to ask first; None to propose without asking."""
        return self.state.program.start

    @property
    def cut_limit(self) -> int:
        """The most cuts wanted from one block in one call. With 0, only the point is judged."""
        raise NotImplementedError

    @property
    def round_cost(self) -> float:
        """About how many nanoseconds a round takes without the oracle; a count, so that runs repeat."""
        raise NotImplementedError

    @property
    def patience(self) -> int:
        """After this many rounds without progress the method has stalled."""
        return 300 + 100 * min(self.state.program.size, 400)

    def propose(self) -> Proposal:
        """Take in the cuts that arrived since the last call, drop idle ones, and choose a point."""
        raise NotImplementedError

    def spread(self, count: int, rng: np.random.Generator) -> Array:
        """Points around the last centre, about on the boundary of the method's ellipsoid."""
        raise NotImplementedError

    def view(self, whole: bool) -> View:
        """The state after the last `propose`. Unless `whole`, only the centre is wanted."""
        return View()

    def serials_held(self) -> Array:
        """The serial numbers of the cuts in use."""
        return self.state.pool.serials

    def multipliers(self) -> Multipliers | None:
        """The method's own attempt at a proof. Without one, the loop solves a linear program."""
        return None
