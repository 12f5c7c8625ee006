"""Finding a ray that proves a model unbounded. Any guess will do: the judge checks it."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from volcut.proofs.linear import CutLPs
from volcut.verify.rays import is_ray
from volcut_oracles.cones import Epigraph, Orthant, Zero
from volcut_oracles.linalg.least_moves import least_norm
from volcut_oracles.oracle.cuts import OBJECTIVE, Cuts, join
from volcut_oracles.oracle.program import Program
from volcut_oracles.support.arrays import Array, scale_columns, scale_rows, stack_rows

_MOST_REFINEMENTS = 40  # each costs a linear program and a call, and the next growth of the box tries again
_STRAY = 1e-3  # an entry of a guess this small beside the largest may be there by accident
_LEVEL = 1e-5  # beside its terms, a rate that may be meant to be zero
_MOST_TIDIED = 300_000  # numbers in the model
_LEAST_CUT_LIMIT = 10  # with few variables, further cuts cost less than further refinements


def _from_curved_cones(program: Program, cuts: Cuts) -> Array:
    curved = np.zeros(len(cuts), dtype=bool)
    for origin, members in cuts.by_origin().items():
        cone = None if origin.block == OBJECTIVE else program.blocks[origin.block].cone
        curved[members] = cone is not None and not isinstance(cone, Orthant | Zero | Epigraph)
    return curved


def first_guesses(lps: CutLPs, cuts: Cuts, n: int, travels: Sequence[Array]) -> list[Array]:
    """The steepest ray of the cuts, and the ways that the loop has come. None if the cuts allow no ray."""
    steepest = lps.descending_ray(cuts, n)
    return [] if steepest is None else [steepest, *travels]


def refined_guesses(lps: CutLPs, cuts: Cuts, n: int, point: Array, distance: float) -> Iterator[Array]:
    """Rays of the cuts, each of which is cut off in turn at this distance from the point."""
    for _ in range(_MOST_REFINEMENTS):
        ray = lps.descending_ray(cuts, n, margins=_from_curved_cones(lps.program, cuts))
        ray = lps.descending_ray(cuts, n) if ray is None else ray
        if ray is None:
            return
        yield ray
        more = lps.program.query(point + distance * ray, max(n, _LEAST_CUT_LIMIT), eager=True).cuts
        more = more[more.normals @ ray > 0]
        if not len(more):
            return
        cuts = join([cuts, more])


def _onto_faces(program: Program, direction: Array) -> Array:
    """The nearest direction along which the affine expressions that hardly change do not change at all."""
    linears = [*(block.linear for block in program.blocks), *(arg for node in program.graph.nodes for arg in node.args)]
    rows = [program.coefficients(each)[:, : program.n] for each in linears if not program.graph.needs(each)]
    matrix = stack_rows([sp.csr_array((0, program.n)), *rows])
    rates, sizes = matrix @ direction, abs(matrix) @ np.abs(direction)
    level = np.flatnonzero((np.abs(rates) <= _LEVEL * sizes) & (sizes > 0))
    shares = scale_columns(scale_rows(matrix[level], 1 / sizes[level]), np.abs(direction))
    return (
        direction + np.abs(direction) * least_norm(shares.T, -rates[level] / sizes[level]) if len(level) else direction
    )


def _tidied(program: Program, direction: Array) -> Iterator[Array]:
    """The plainest first."""
    cleaned = np.where(np.abs(direction) < _STRAY, 0.0, direction)
    variants = [cleaned] if (cleaned == direction).all() else [cleaned, direction]
    yield from variants
    if program.entries <= _MOST_TIDIED and not program.can_only_be_cut:
        yield from (_onto_faces(program, each) for each in variants)


def checked_ray(program: Program, point: Array, guesses: Iterable[Array]) -> Array | None:
    """The first guess along which the objective falls without end from any feasible point."""
    for guess in guesses:
        direction = guess[: program.n] / max(np.abs(guess[: program.n]).max(initial=0.0), 1e-300)
        for ray in _tidied(program, np.nan_to_num(direction)):
            if is_ray(program, point, ray):
                return ray
    return None
