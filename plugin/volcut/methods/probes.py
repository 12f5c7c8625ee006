"""Where to ask, given the centre. A cut is valid wherever it was taken, so any choice is safe."""

import numpy as np

from volcut.methods.barrier import Ellipsoid
from volcut.methods.frame import Frame
from volcut.search import Search
from volcut_oracles.arrays import Array


class Probes:
    """Asks halfway between the best point and the centre, as long as that cuts the centre off."""

    def __init__(self, search: Search, frame: Frame) -> None:
        self._search, self._frame = search, frame
        self._centre: Array | None = None

    def choose(self, centre: Array, ellipsoid: Ellipsoid, estimate: float) -> Array:
        search, last = self._search, self._centre
        self._centre, self._ellipsoid = centre, ellipsoid
        if search.best is None or last is None or not self._was_cut_off(last):
            return centre
        return 0.5 * (centre + search.best)

    def _was_cut_off(self, centre: Array) -> bool:
        search, program = self._search, self._search.program
        if program.cost @ centre + program.constant >= search.upper:
            return True
        return any((answer.cuts.violations(centre) > 0).any() for answer in search.latest)

    def spread(self, count: int, rng: np.random.Generator) -> Array:
        ellipsoid, subspace = self._ellipsoid, self._frame.subspace
        size = len(ellipsoid.r)
        directions = rng.standard_normal((count, size))
        directions *= rng.uniform(1, 2, (count, 1)) / np.linalg.norm(directions, axis=1, keepdims=True)
        u = subspace.coordinates(self._centre)
        return np.array([subspace.point(u + np.pad(ellipsoid.direction(d), (0, len(u) - size))) for d in directions])
