"""What a round of the loop shows in a trace."""

from dataclasses import replace

import numpy as np

from volcut.loop.method import Method
from volcut.loop.state import LoopState
from volcut.report.events import View
from volcut_oracles.support.arrays import Array, dense


def _polytope(state: LoopState) -> tuple[Array, Array]:
    """The box, the equalities and the cuts on constraints, with a linear objective held below its best value."""
    program = state.program
    pool = state.pool
    equalities = dense(pool.equalities.normals)
    identity = np.eye(program.n, program.size)
    normals = dense(pool.cuts.normals)
    on_constraints = ~normals[:, program.n :].any(axis=1)
    faces = [
        (identity, state.box.upper[: program.n]),
        (-identity, -state.box.lower[: program.n]),
        (equalities, pool.equalities.offsets),
        (-equalities, -pool.equalities.offsets),
        (normals[on_constraints], pool.cuts.offsets[on_constraints]),
    ]
    if not program.levels:
        faces.append((program.cost[None], np.array([state.bracket.upper - program.constant])))
    return np.concatenate([rows for rows, _ in faces]), np.concatenate([offsets for _, offsets in faces])


def view_of(method: Method, point: Array, whole: bool) -> View:
    """The method's own, completed from the state. `point` is where it asks."""
    view = method.view(whole)
    if whole and view.polytope is None:
        view = replace(view, polytope=_polytope(method.state), ceiling=method.state.bracket.upper)
    return replace(view, centre=point) if view.centre is None else view
