"""A ray that keeps the integers whole. Any guess will do: the judge checks it."""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import chain
from math import lcm

import numpy as np
import scipy.sparse as sp

from volcut.integers.state import SearchState
from volcut.masters.base import Aim
from volcut.masters.highs_mixed import solve_mixed
from volcut.verify.rays import is_ray
from volcut_oracles.support.arrays import Array, stack_rows

_DENOMINATORS = (1, 10, 1000, 100_000)
_LONGEST = 1e9  # of a ray's whole entries
_MOST_MASTERS = 20
_MOST_NODES = 2000
_FAR = 1e6  # steps along a ray that failed, where the oracle is asked for cuts


def _multiples(direction: Array, integers: Array) -> Iterator[Array]:
    """The direction, stretched so that its integers are nearly whole, and then rounded."""
    size = np.abs(direction[integers]).max() or np.abs(direction).max()
    for most in _DENOMINATORS:
        ratios = np.unique(direction[integers] / size)
        for factor in {most, lcm(*(Fraction(ratio).limit_denominator(most).denominator for ratio in ratios))}:
            if factor <= _LONGEST:
                yield direction * (factor / size)


def _of_master(state: SearchState, x: Array) -> Iterator[Array]:
    """Whole rays of the master, each of which is cut off far out if it is none of the model."""
    for _ in range(_MOST_MASTERS):
        state.monitor.check_time()
        scaling = state.scaling()
        master, _ = scaling.master(state.pool)
        slope = master.cost / np.abs(master.cost).max()

        def recession(ends: Array) -> Array:
            return np.where(np.isfinite(ends), 0.0, ends)

        cone = replace(
            master,
            cost=0 * slope,
            rows=stack_rows([master.rows, sp.csr_array(slope[None])]),
            row_lower=np.append(recession(master.row_lower), -np.inf),
            row_upper=np.append(recession(master.row_upper), -1.0),
            lower=recession(master.lower),
            upper=recession(master.upper),
        )
        aim = Aim(state.oracle.integers, most_nodes=_MOST_NODES, deadline=state.monitor.deadline)
        points = [point for report in solve_mixed(cone, aim) for point in report.points]
        if not points:
            return
        ray = points[-1] * scaling.columns
        yield ray[: len(x)]
        far = np.pad(x, (0, len(ray) - len(x))) + _FAR * ray
        if not len(state.separate(far, scaling).cuts):
            return


def whole_ray(state: SearchState, x: Array, direction: Array | None) -> Array | None:
    """From the feasible point x. `direction` is a ray of the relaxation, if one is known."""
    oracle = state.oracle
    guesses = [] if direction is None else _multiples(direction, oracle.integers)
    for guess in chain(guesses, _of_master(state, x)):
        ray = oracle.rounded(guess)
        if ray.any() and is_ray(oracle.unlifted, x, ray):
            return ray
    return None
