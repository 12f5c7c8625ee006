"""For a model with large matrices: Newton steps, splitting, or one after the other."""

from typing import NamedTuple

import scipy.sparse as sp

from volcut.loop.state.pool import LoopPool
from volcut.methods.barrier.assembly import Assembly
from volcut.methods.barrier.limits import MatrixCost, matrix_cost
from volcut.methods.barrier.whole import WholeConic
from volcut.methods.splitting.method import MOST_STEPS
from volcut_oracles.oracle.program import Program
from volcut_oracles.structure.quadratic import quadratic_objective
from volcut_oracles.support.memory import fits

LEAST_VARIABLES = 400
"""With fewer, the entries' side is always quick."""

_NEWTON_STEPS = 16
_USUAL_SPLITTING_STEPS = 600  # it takes from 20 to several thousand, and gives fewer digits
_QUICK_SECONDS = 0.5
_SLOW_SECONDS = 600.0  # Newton steps that would take longer are no way out, unless they are the first choice


class MatrixRoutes(NamedTuple):
    reason: str
    splitting_steps: float
    """Before any Newton steps."""
    has_newton: bool


def _cost(conic: Program) -> MatrixCost | None:
    pool = LoopPool(conic, WholeConic.kept_blocks(conic))
    assembly = Assembly(conic, pool, conic.lower, conic.upper)
    cuts = pool.cuts[: pool.permanent - len(pool.floor)]
    is_movable = conic.lower < conic.upper
    rows = sp.csr_array(assembly.rows(cuts.normals)[:, is_movable])
    curvature = quadratic_objective(conic)[0][is_movable][:, is_movable] if conic.levels else None
    return matrix_cost(curvature, rows, assembly.product(len(cuts)))


def matrix_routes(conic: Program) -> MatrixRoutes | None:
    """Splitting gets as long as Newton steps would take. So a wrong guess at most doubles the time."""
    if (cost := _cost(conic)) is None:
        return None
    side = "entries" if cost.is_by_entries else "constraints"
    reason = f"the smaller side of a matrix, that of its {side}, has the order {cost.size:,}"
    seconds = _NEWTON_STEPS * cost.newton_seconds
    steps = seconds / cost.splitting_seconds
    if not fits(cost.bytes):
        return MatrixRoutes(f"{reason}, and would take {cost.bytes / 1e9:,.1f} GB", MOST_STEPS, False)
    if seconds < _QUICK_SECONDS or steps < _USUAL_SPLITTING_STEPS:
        return MatrixRoutes(reason, 0, True)
    reason = f"{reason}, and Newton steps should take {seconds:.2g} s"
    return MatrixRoutes(reason, min(steps, MOST_STEPS), seconds < _SLOW_SECONDS)
