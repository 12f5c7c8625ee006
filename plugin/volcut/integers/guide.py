"""Where a node's optimum should be, by a quadratic model of an objective that is cut.

A vertex of the linear program lies far from it, so its tangent says little and its fractions mislead. The tangent
near the optimum gives nearly the node's true bound at once. The model only picks points, and proves nothing.
"""

import numpy as np

from volcut.integers.state import State
from volcut.methods.volumetric.quasi_newton import nearest_within
from volcut.methods.volumetric.secants import Sample, Secants
from volcut_oracles.arrays import Array, dense
from volcut_oracles.program import Answer

_PULL = 1e-3  # what it may cost, beside the objective's size, to draw its linear variables toward zero
_ROOM = 1e-10  # by which the rows give way, so that opposite ones leave a point


class Guide:
    def __init__(self, state: State) -> None:
        self._state = state
        self._n = n = state.oracle.program.n
        linear = state.polyhedron.linear
        rows = dense(linear.rows)[:, :n]
        self._normals = np.concatenate([np.eye(n), -np.eye(n), rows, -rows])
        self._sides = np.concatenate([linear.row_upper, -linear.row_lower])
        self._curved = state.oracle.curved_columns
        self._units = state.sizes.typical[:n]
        self._secants = Secants()

    def sample(self, answer: Answer, last: Sample | None) -> Sample | None:
        """What the answer adds to the model, which is then centred there."""
        if answer.gradient is None:
            return last
        units = self._units
        new = Sample(answer.point[: self._n] / units, answer.gradient[: self._n] * units, answer.value)
        if last is not None:
            self._secants.learn(*(Sample(s.u[self._curved], s.slope[self._curved], s.value) for s in (last, new)))
        return new

    def point(self, centre: Sample | None, lower: Array, upper: Array) -> Array | None:
        """The model's optimum within the linear rows and these bounds on the integers."""
        if centre is None or self._secants.inverse is None:
            return None
        n = self._n
        state = self._state
        curved = self._curved
        ends = np.array([state.polyhedron.linear.lower[:n], state.polyhedron.linear.upper[:n]])
        ends[:, state.oracle.integers] = lower, upper
        inverse = np.eye(n) * (n / (_PULL * (abs(centre.value) or 1.0)))
        inverse[np.ix_(curved, curved)] = self._secants.inverse
        origin = np.zeros(n)
        origin[curved] = centre.u[curved]
        offsets = np.concatenate([ends[1], -ends[0], self._sides])
        used = np.isfinite(offsets)
        normals = self._normals[used] * self._units
        room = _ROOM * np.abs(normals).max(axis=1)
        u = nearest_within(normals, offsets[used] + room, origin - inverse @ centre.slope, inverse)
        return None if u is None else np.pad(np.clip(u * self._units, *ends), (0, state.oracle.program.levels))
