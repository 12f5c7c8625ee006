"""The search for a ray that proves a model unbounded. Any guess will do: the graph checks it exactly."""

from collections.abc import Iterator, Sequence

import numpy as np

from volcut import proofs
from volcut.driver.formulation import Formulation
from volcut.search import Search
from volcut_oracles.arrays import Array
from volcut_oracles.cones import Epigraph, Orthant, Zero
from volcut_oracles.cuts import OBJECTIVE, Cuts, join

_FAR = 1e6
_MOST_GUESSES = 40


def _from_curved_cones(search: Search, cuts: Cuts) -> Array:
    curved = np.zeros(len(cuts), dtype=bool)
    for origin, members in cuts.by_origin().items():
        cone = None if origin.block == OBJECTIVE else search.program.blocks[origin.block].cone
        curved[members] = cone is not None and not isinstance(cone, Orthant | Zero | Epigraph)
    return curved


def _guesses(form: Formulation, search: Search, point: Array, travels: Sequence[Array]) -> Iterator[Array]:
    """The ways that the search has come, and rays of the cuts, refined by cuts from far along them."""
    cuts, program, n = search.cuts, search.program, form.judge.n
    if (steepest := proofs.descending_ray(search, cuts, n)) is None:
        return
    yield steepest
    yield from travels
    for _ in range(_MOST_GUESSES if search.box.version > 2 and not program.is_opaque else 0):
        inner = proofs.descending_ray(search, cuts, n, margins=_from_curved_cones(search, cuts))
        if (ray := proofs.descending_ray(search, cuts, n) if inner is None else inner) is None:
            return
        yield ray
        more = program.query(point + _FAR * search.box.width * ray, max(n, 10), eager=True).cuts
        more = more[more.normals @ ray > 0]
        if not len(more):
            return
        cuts = join([cuts, more])


def find_ray(form: Formulation, search: Search, point: Array, travels: Sequence[Array]) -> Array | None:
    """A direction along which the objective falls without end from any feasible point."""
    n = form.judge.n
    for guess in _guesses(form, search, point, travels):
        direction = guess[:n] / max(np.abs(guess[:n]).max(initial=0.0), 1e-300)
        for cleaned in (direction, np.where(np.abs(direction) < 1e-3, 0.0, direction)):
            if form.judge.descends_forever(point, cleaned):
                return cleaned
    return None
