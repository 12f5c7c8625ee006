"""The search for a ray that proves a model unbounded. Any guess will do: the judge checks it."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from volcut.proofs.programs import CutPrograms
from volcut.verify.rays import is_ray
from volcut_oracles.arrays import Array
from volcut_oracles.cones import Epigraph, Orthant, Zero
from volcut_oracles.cuts import OBJECTIVE, Cuts, join
from volcut_oracles.program import Program

_MOST_REFINEMENTS = 40  # each costs a linear program and a call, and the next growth of the box tries again
_STRAY = 1e-3  # an entry of a guess this small beside the largest may be there by accident
_LEAST_CUT_LIMIT = 10  # with few variables, further cuts cost less than further refinements


def _from_curved_cones(program: Program, cuts: Cuts) -> Array:
    curved = np.zeros(len(cuts), dtype=bool)
    for origin, members in cuts.by_origin().items():
        cone = None if origin.block == OBJECTIVE else program.blocks[origin.block].cone
        curved[members] = cone is not None and not isinstance(cone, Orthant | Zero | Epigraph)
    return curved


def first_guesses(programs: CutPrograms, cuts: Cuts, n: int, travels: Sequence[Array]) -> list[Array]:
    """The steepest ray of the cuts, and the ways that the search has come. None if the cuts allow no ray."""
    steepest = programs.descending_ray(cuts, n)
    return [] if steepest is None else [steepest, *travels]


def refined_guesses(programs: CutPrograms, cuts: Cuts, n: int, point: Array, distance: float) -> Iterator[Array]:
    """Rays of the cuts, each of which is cut off in turn at this distance from the point."""
    for _ in range(_MOST_REFINEMENTS):
        ray = programs.descending_ray(cuts, n, margins=_from_curved_cones(programs.program, cuts))
        ray = programs.descending_ray(cuts, n) if ray is None else ray
        if ray is None:
            return
        yield ray
        more = programs.program.query(point + distance * ray, max(n, _LEAST_CUT_LIMIT), eager=True).cuts
        more = more[more.normals @ ray > 0]
        if not len(more):
            return
        cuts = join([cuts, more])


def checked_ray(program: Program, point: Array, guesses: Iterable[Array]) -> Array | None:
    """The first guess along which the objective falls without end from any feasible point."""
    for guess in guesses:
        direction = guess[: program.n] / max(np.abs(guess[: program.n]).max(initial=0.0), 1e-300)
        for cleaned in (direction, np.where(np.abs(direction) < _STRAY, 0.0, direction)):
            if is_ray(program, point, cleaned):
                return cleaned
    return None
