"""Where a node's optimum should be, by a quadratic model of an objective that is cut.

A vertex of the linear program lies far from it, so its tangent says little and its fractions mislead. The tangent
near the optimum gives nearly the node's true bound at once. The model only picks points, and proves nothing.
"""

import numpy as np
from scipy.linalg import solve_triangular

from volcut.integers.state import SearchState
from volcut_oracles.external.remote import sketches_of
from volcut_oracles.forms.conic_atoms import squared_rows
from volcut_oracles.graph.reductions import QuadForm
from volcut_oracles.linalg.least_moves import nearest_within
from volcut_oracles.linalg.qr import qr_triangle, ridged_triangle
from volcut_oracles.linalg.scaling import or_one
from volcut_oracles.linalg.secants import Sample, Secants
from volcut_oracles.model import Model, live_nodes
from volcut_oracles.oracle.program import Answer
from volcut_oracles.presolve.least_squares import triangle_of
from volcut_oracles.support.arrays import Array, column_sizes, dense, padded

MOST_VARIABLES = 250
MOST_ROWS = 1000
"""Beyond these, the guide's dense algebra costs more than the rounds that it saves."""

_SOFTNESS = 100.0  # of the pull on linear variables toward zero, beside the curvature of those that they bound
_RIDGE = 1e-4  # beside its column, so that repeated columns leave the triangle an inverse
_SURPRISE = 30.0  # times the curvature that the model began with; a stronger one starts it anew
_DAMPING = 1e-3  # of that curvature, for every direction, so that no step along a flat one is endless
_MISS = 1e-6  # beside its terms, the violation of a row that shows a point spoilt by rounding
_ROOM = 1e-10  # beside their terms, by which the rows give way, so that opposite ones leave a point


def _metric(model: Model) -> tuple[Array, Array]:
    """The columns of the variables that enter an atom, and a triangle R such that ‖R x‖ is the size of the arguments.

    In the coordinates R x, units, offsets and correlations of the data cost the model nothing.
    """
    nodes = live_nodes(model)
    args = [
        arg for node in nodes for arg in (node.args if not isinstance(node.atom, QuadForm) else [squared_rows(node)])
    ]
    sketches = sketches_of(model)
    args = [sketches.get(arg, arg) for arg in args]
    slots = np.intersect1d(model.variables, np.concatenate([arg.support for arg in args]))
    rows = [np.zeros((0, len(slots)))]
    for arg in args:
        if len(arg.support) and model.is_affine(arg):
            own = triangle_of(arg, model.clock)[:, :-1]
            rows.append(np.zeros((len(own), len(slots))))
            rows[-1][:, np.searchsorted(slots, arg.support)] = own
    return model.columns()[slots], ridged_triangle(np.concatenate(rows), _RIDGE)


def _linear_units(rows: Array, curved: Array, axes: Array) -> Array:
    """For each other variable, the step that matches a unit step of the rest of its rows. It spreads row by row."""
    units = np.zeros(rows.shape[1])
    is_open = np.ones(rows.shape[1], dtype=bool)
    is_open[curved] = False
    of_curved = np.linalg.norm(rows[:, curved] @ axes, axis=1)
    while True:
        lengths = np.maximum(of_curved, np.abs(rows) @ units)
        matching = np.where(lengths[:, None] > 0, lengths[:, None] / np.abs(rows), np.inf).min(axis=0, initial=np.inf)
        if not (is_reached := is_open & (matching < np.inf)).any():
            return or_one(units)
        units[is_reached] = matching[is_reached]
        is_open &= ~is_reached


class Guide:
    """It works in coordinates u, with x = `_axes` @ u."""

    def __init__(self, state: SearchState) -> None:
        self._state = state
        self._n = n = state.oracle.program.n
        self._curved, triangle = _metric(state.oracle.split.model)
        linear = state.pool.linear
        rows = dense(linear.rows)[:, :n]
        block = np.ix_(self._curved, self._curved)
        axes = solve_triangular(triangle, np.eye(len(triangle)))
        self._axes = np.diag(_linear_units(rows, self._curved, axes))
        self._to_u = np.diag(1 / self._axes.diagonal())
        self._axes[block] = axes
        self._to_u[block] = triangle
        self._normals = np.concatenate([np.eye(n), -np.eye(n), rows, -rows]) @ self._axes
        self._sides = np.concatenate([linear.row_upper, -linear.row_lower])
        self._secants = Secants()
        self._first_curvature = 0.0

    def sample(self, answer: Answer, last: Sample | None) -> Sample | None:
        """What the answer adds to the model, which is then centred there."""
        if answer.gradient is None:
            return last
        new = Sample(self._to_u @ answer.point[: self._n], answer.gradient[: self._n] @ self._axes, answer.value)
        if last is not None:
            self._learn(last, new)
        return new

    def _learn(self, old: Sample, new: Sample) -> None:
        step = (new.u - old.u)[self._curved]
        change = (new.slope - old.slope)[self._curved]
        if not step @ step > _ROOM**2 * (old.u @ old.u):
            return
        curvature = step @ change / (step @ step)
        if curvature > _SURPRISE * self._first_curvature:
            self._secants.forget()
            self._first_curvature = curvature
        damped = change + _DAMPING * self._first_curvature * step
        self._secants.learn(Sample(0 * step, 0 * step, 0.0), Sample(step, damped, 0.0))

    def point(self, centre: Sample | None, lower: Array, upper: Array) -> Array | None:
        """The model's optimum within the linear rows and these bounds on the integers."""
        if centre is None or self._secants.inverse is None:
            return None
        n = self._n
        state = self._state
        curved = self._curved
        ends = np.array([state.pool.linear.lower[:n], state.pool.linear.upper[:n]])
        ends[:, state.oracle.integers] = lower, upper
        inverse = np.eye(n) * _SOFTNESS * np.median(self._secants.inverse.diagonal())
        inverse[np.ix_(curved, curved)] = self._secants.inverse
        origin = np.zeros(n)
        origin[curved] = centre.u[curved]
        offsets = np.concatenate([ends[1], -ends[0], self._sides])
        used = np.isfinite(offsets)
        normals = self._normals[used]
        terms = np.abs(normals) @ np.full(n, np.abs(centre.u[curved]).max()) + np.abs(offsets[used])
        u = nearest_within(normals, offsets[used] + _ROOM * terms, origin - inverse @ centre.slope, inverse)
        if u is None or (normals @ u - offsets[used] > _MISS * terms).any():
            return None
        return padded(np.clip(self._axes @ u, *ends), state.oracle.program.size)

    def surroundings(self, centre: Sample, rise: float, unheld: Array) -> list[Array]:
        """Points around the centre at about this much above its value, along the variables that nothing bounds.

        The rows that the `unheld` variables are in do not count.
        """
        state = self._state
        linear = state.pool.linear
        is_loose = column_sizes(linear.rows) == 0
        is_loose[state.oracle.integers] = is_loose[unheld] = True
        free = self._curved[(is_loose & np.isinf(linear.lower) & np.isinf(linear.upper))[self._curved]]
        if not len(free) or self._secants.inverse is None or not rise > 0:
            return []
        triangle = qr_triangle(self._to_u[:, free])
        steps = np.zeros((len(free), len(linear.cost)))
        steps[:, free] = np.linalg.inv(triangle).T * np.sqrt(2 * rise * np.median(self._secants.inverse.diagonal()))
        return list(np.pad(self._axes @ centre.u, (0, state.oracle.program.levels)) + np.concatenate([steps, -steps]))
