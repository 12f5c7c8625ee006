"""The weights ρ of the rows, on which the number of steps depends more than on anything else.

They are right when slacks and multipliers move equally far in their metric. That is measured for each matrix, and for
all other rows together. A matrix whose diagonals in S and Z are graded also gets a weight for each of its rows, and the
other constraints follow those of their variables.
"""

import numpy as np

from volcut.methods.barrier.cones.epigraphs import LogDetSets, matrices_of
from volcut.methods.barrier.limits import splitting_seconds
from volcut.methods.splitting.steps import Steps
from volcut_oracles.support.arrays import Array, squared

_FIRST_LOOK = 10  # steps
_LONGEST_WAIT = 100
_DAMPING = 0.7  # the power of a measured ratio that is applied
_WORTHWHILE = 2.0  # a smaller change is not worth new factors, and the loss of the acceleration's memory
_LARGEST_CHANGE = 1e3
_MOST_DRIFT = 30.0  # of one group's weights from the matrices' mean; further apart, it would no longer be heard
_RANGE = (1e-30, 1e30)
_AT_REST = 1e-4  # beside the move of all cones, that of one which says nothing
_GRADED = 4.0  # the ratio of diagonal entries that is left as it is
_LEAST_DIAGONAL = 1e-3  # beside their mean. A singular matrix may have zeros there, which are no unit


def _grading(of_s: Array, of_z: Array, floor: float) -> Array:
    """For each diagonal entry, a factor toward Z = S."""
    logs = [np.log(np.maximum(each / each.mean(axis=1, keepdims=True), 0.0) + floor) for each in (of_z, of_s)]
    ratios = np.nan_to_num(logs[0] - logs[1], posinf=0.0, neginf=0.0)
    ratios -= np.median(ratios, axis=1, keepdims=True)
    return np.asarray(np.exp(np.sign(ratios) * np.maximum(np.abs(ratios) - np.log(_GRADED), 0.0)))


class Weigher:
    def __init__(self, steps: Steps, factor_seconds: float) -> None:
        self._steps = steps
        self._next_look = steps.count + _FIRST_LOOK
        self._last: tuple[Array, Array] | None = None
        self._drifts = self._next_drifts = np.ones(steps.problem.cones.size)
        self._squares = squared(steps.problem.a)
        stacks = [matrices_of(cone) for cone, _ in steps.problem.cones]
        cubes = sum(stack.count * float(stack.order) ** 3 for stack in stacks if stack)
        self._least_wait = max(_FIRST_LOOK, int(factor_seconds / splitting_seconds(steps.problem.a, cubes)))
        """So that new factors take no longer than the steps between them."""

    def look(self) -> None:
        """After each step."""
        steps = self._steps
        if steps.count < self._next_look:
            return
        self._next_look = steps.count + max(min(steps.count // 2, _LONGEST_WAIT), self._least_wait)
        changes = self._changes()
        self._last = steps.s, steps.z
        if np.abs(np.log(changes)).max(initial=0.0) > np.log(_WORTHWHILE):
            self._drifts = self._next_drifts
            steps.reweigh(np.clip(steps.weights * changes, *_RANGE))

    def _ratios(self, of_s: Array, of_z: Array) -> Array:
        ratios = (of_z / of_s) ** (_DAMPING if self._last else 1.0)
        return np.clip(
            np.where((of_s > 0) & (of_z > 0), ratios, np.where(of_z > 0, 10.0, 0.1)),
            1 / _LARGEST_CHANGE,
            _LARGEST_CHANGE,
        )

    def _changes(self) -> Array:
        steps = self._steps
        cones = steps.problem.cones
        s, z = steps.s * steps.roots, steps.z / steps.roots
        last_s, last_z = self._last or (0.0, 0.0)
        moves = s - last_s * steps.roots, z - last_z / steps.roots
        moves = moves[0] * steps.is_heard, moves[1] * steps.is_heard
        totals = [np.array(np.linalg.norm(move)) for move in moves]
        common = self._ratios(*totals)
        changes = np.full(cones.size, common)
        gradings = np.ones(cones.size)
        is_matrix = np.zeros(cones.size, dtype=bool)
        for cone, span in cones:
            if not (matrices := matrices_of(cone)):
                continue
            own = slice(span.start, span.start + matrices.size)
            of_s, of_z = (np.linalg.norm(move[own].reshape(matrices.count, -1), axis=1) for move in moves)
            has_moved = (of_s > _AT_REST * totals[0]) & (of_z > _AT_REST * totals[1])
            changes[own] = np.repeat(np.where(has_moved, self._ratios(of_s, of_z), common), matrices.width)
            floor = _LEAST_DIAGONAL * (matrices is cone)
            gradings[own] = matrices.by_diagonals(
                _grading(matrices.diagonals(s[own]), matrices.diagonals(z[own]), floor)
            )
            is_matrix[own] = True
        if is_matrix.any():
            typical = np.exp(np.log(changes[is_matrix]).mean())
            drifts = np.clip(self._drifts * changes / typical, 1 / _MOST_DRIFT, _MOST_DRIFT)
            changes, self._next_drifts = typical * drifts / self._drifts, drifts
        changes *= np.where(is_matrix, gradings, self._following(gradings, is_matrix))
        for cone, span in cones:
            if isinstance(cone, LogDetSets):  # a level is then as stiff as its matrix is along the gradient
                levels = slice(span.start + cone.matrices.size, span.stop)
                wanted = -steps.z[levels] / (steps.units[levels] * cone.matrices.order * steps.weights[levels])
                changes[levels] = np.where(wanted > 0, np.clip(wanted, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE), common)
        changes[: cones.equality_count] = 1.0
        return changes

    def _following(self, gradings: Array, is_matrix: Array) -> Array:
        """For each cone, by how much the gradings stiffen the variables in it."""
        if (gradings == 1).all():
            return gradings
        weights = self._steps.weights * is_matrix
        stiffnesses = (each @ self._squares for each in (weights, weights * gradings))
        before, after = (
            self._steps.problem.cones.totals(self._squares @ np.where(each > 0, 1 / each, 0.0)) for each in stiffnesses
        )
        return np.where(after > 0, before / after, 1.0)
