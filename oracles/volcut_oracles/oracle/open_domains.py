"""A last step off the edge of a domain on which an atom has no value, such as 0 / 0 or the inverse of a zero matrix.

The graph takes the limit there, so an optimum may lie on such an edge, and a variable's bound often puts it
exactly on it. CVXPY computes `problem.value` from the point by the plain formula. So the point moves inside
by a few roundings. Variables that are on no such edge stay on their bounds, and integers never move.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg
from scipy.linalg import lapack

from volcut_oracles.cones import Orthant
from volcut_oracles.graph.affine import Affine, stack
from volcut_oracles.graph.compiler import Compiler
from volcut_oracles.graph.kernels import Linear
from volcut_oracles.graph.spectral import outer_squares, symmetric_parts
from volcut_oracles.graph.tape import Tape
from volcut_oracles.model import Model
from volcut_oracles.model.bounds import bounds_of
from volcut_oracles.oracle.domains import ATTEMPTS, LEAST_EIGENVALUE, MOST_NUMBERS, ROUNDINGS, is_near
from volcut_oracles.support.arrays import EPSILON, Array, Matrix, row_sizes, scale_rows, stack_rows

_LEAST_SIZE = EPSILON  # stands for the size of a point that is all zeros

_Rows = tuple[Matrix, Array, Array]
"""The gradients of some numbers that must be positive, their values, and the least values that are safe."""


def _positive_arguments(model: Model) -> Affine:
    return stack([node.args[i] for node in model.nodes if node.atom.is_open for i in node.atom.positive])


def _definite_arguments(model: Model) -> list[Affine]:
    return [node.args[i] for node in model.nodes if node.atom.is_open for i in node.atom.definite]


def _is_definite(entries: Array) -> bool:
    """Rounding can let the factorisation of a singular matrix succeed, so its pivots count too."""
    matrix = symmetric_parts(entries[None])[0]
    root, failed = lapack.dpotrf(matrix)
    return not failed and bool((root.diagonal() ** 2 > LEAST_EIGENVALUE * matrix.diagonal()).all())


def _is_on_an_edge(model: Model, slot_values: Array) -> bool:
    values = slot_values.copy()
    positive = _positive_arguments(model)
    if positive.size and (model.evaluate(positive, values) <= 0).any():
        return True
    return not all(_is_definite(model.evaluate(matrix, values)) for matrix in _definite_arguments(model))


class _Edges:
    """The open domains, and all others, which a step into those must not leave."""

    def __init__(self, model: Model) -> None:
        opened = _positive_arguments(model)
        domains = [each.expression for each in model.constraints if each.is_domain and each.cone == Orthant()]
        positive = stack([opened, *domains])
        matrices = _definite_arguments(model)
        compiler = Compiler(model.variables, model.nodes, [positive, *matrices], model.slot_count)
        self._graph = compiler.graph
        self._positive = compiler.linear(positive)
        self._matrices = [compiler.linear(matrix) for matrix in matrices]
        self._is_open = np.arange(positive.size) < opened.size

    def _gradients(self, x: Array, linear: Linear, weights: Matrix) -> Matrix:
        """From tangents, whose slopes are finite even on an edge."""
        tape = Tape(self._graph, x)
        tape.value(linear)
        return sp.csr_array(tape.pullback(linear, weights))

    def _rows(self, x: Array, active: Array) -> Iterator[_Rows]:
        """An entry that is on or beyond its edge joins the `active` ones, so that no later step undoes it."""
        exact = Tape(self._graph, x, exact=True)
        slacks = exact.value(self._positive)
        active |= np.where(self._is_open, slacks <= 0, slacks < 0)
        if active.any():
            chosen = sp.eye_array(len(active), format="csr")[active]
            yield self._gradients(x, self._positive, chosen), slacks[active], np.zeros(active.sum())
        for matrix in self._matrices:
            if not _is_definite(entries := exact.value(matrix)):
                values, vectors = np.linalg.eigh(symmetric_parts(entries[None])[0])
                count = min(np.count_nonzero(values <= LEAST_EIGENVALUE * values[-1]), MOST_NUMBERS // len(entries))
                weights = outer_squares(vectors.T[: max(count, 1)])
                least = LEAST_EIGENVALUE * (np.abs(weights) @ np.abs(entries))
                yield self._gradients(x, matrix, weights), weights @ entries, least

    def inside(self, start: Array, lower: Array, upper: Array) -> Array | None:
        """A point next to the start and within these bounds that is on no open edge, if one is found."""
        x = start
        size = min(max(np.abs(x).max(initial=0.0), _LEAST_SIZE), 1.0)
        active = np.zeros(len(self._is_open), dtype=bool)
        movable = lower < upper
        for attempt in range(ATTEMPTS):
            if not (found := list(self._rows(x, active))):
                return x
            gradients = stack_rows([rows[0] for rows in found])
            slacks = np.concatenate([rows[1] for rows in found])
            margins = np.concatenate([rows[2] for rows in found]) + ROUNDINGS * (abs(gradients) @ np.abs(x))
            slopes = row_sizes(gradients)
            if (slacks > margins)[slopes > 0].all():  # no point can mend a constant
                return x
            factors = 1 / np.where(slopes > 0, slopes, np.inf)
            wanted = 2.0 ** (attempt + 1) * (margins * factors + ROUNDINGS * size) - slacks * factors
            step = np.zeros(len(x))
            step[movable] = scipy.sparse.linalg.lsqr(scale_rows(gradients, factors)[:, movable], wanted)[0]
            movable &= (x + step >= lower) & (x + step <= upper)
            x = np.clip(x + step, lower, upper)
        return None


@np.errstate(all="ignore")
def off_open_edges(model: Model, slot_values: Array) -> Array:
    """The values, or some next to them at which each atom has a value. They leave a bound only if they must."""
    if not _is_on_an_edge(model, slot_values):
        return slot_values
    start = slot_values[model.variables]
    bounds = bounds_of(model)
    far = np.full(len(start), np.inf)
    edges = _Edges(model)
    is_integer = np.isin(model.variables, model.integers)
    for ends in ((np.minimum(bounds.lower.values, start), np.maximum(bounds.upper.values, start)), (-far, far)):
        lower, upper = np.where(is_integer, start, ends)
        if (x := edges.inside(start, lower, upper)) is not None and is_near(x, start):
            moved = slot_values.copy()
            moved[model.variables] = x
            return moved
    return slot_values
