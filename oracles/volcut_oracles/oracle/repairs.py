"""Last moves of a point, after which every atom has a value at it.

A feasible point may miss a domain by a rounding error. The modeling language would then evaluate the objective to NaN,
or invert a singular matrix: `pull_inside` mends that. On some edges, such as 0 / 0, the graph takes a limit where the
plain formula fails. An optimum may lie there, often held by a bound: `off_open_edges` moves it inside. Both move by a
few roundings, so the proof still holds.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from volcut_oracles.cones import Orthant, Semidefinite
from volcut_oracles.graph.affine import Affine, stack
from volcut_oracles.graph.compiler import Compiler
from volcut_oracles.graph.elementwise import PowerOver, RelativeEntropy
from volcut_oracles.graph.kernels import Linear
from volcut_oracles.graph.reductions import QuadOverLin
from volcut_oracles.graph.spectral import outer_squares, symmetric_parts
from volcut_oracles.graph.tape import Tape
from volcut_oracles.linalg.least_moves import least_move
from volcut_oracles.model import Model
from volcut_oracles.model.bounds import bounds_of
from volcut_oracles.oracle.program import Program
from volcut_oracles.oracle.stages import Block
from volcut_oracles.support.arrays import EPSILON, Array, Matrix, row_sizes, stack_rows

_ATTEMPTS = 6  # each doubles the margin, in case rounding undid the last
_LARGEST_MOVE = 1e-9  # beside the point's size: far below the tolerances
_LEAST_EIGENVALUE = 1e-11  # beside a matrix's entries, so that a factorisation of it succeeds
_MOST_ROWS = 2000  # that one attempt corrects,
_MOST_NUMBERS = 20_000_000  # and the numbers in their normals, to bound its memory
_MARGIN = 4 * EPSILON  # beside its terms, one that survives another order of summation
_LEAST_SIZE = EPSILON  # stands for the size of a point that is all zeros
_PERSPECTIVES = (QuadOverLin, PowerOver, RelativeEntropy)

_Rows = tuple[Matrix, Array, Array]
"""The gradients of some numbers that must be positive, their values, and the least values that are safe."""


def _inside(
    unsafe_at: Callable[[Array], _Rows | None], start: Array, lower: Array, upper: Array, movable: Array
) -> Array | None:
    """A point next to the start at which no row is unsafe, if one is found. A variable that meets a bound stays."""
    x = start
    for attempt in range(_ATTEMPTS):
        if (rows := unsafe_at(x)) is None:
            is_near = np.abs(x - start).max(initial=0.0) <= _LARGEST_MOVE * (1 + np.abs(x).max(initial=0.0))
            return x if is_near else None
        gradients, slacks, margins = rows
        moved = x + least_move(gradients, np.maximum(2.0 ** (attempt + 1) * margins - slacks, 0.0), 1.0 * movable)
        x = np.clip(moved, lower, upper)
        movable = movable & (x == moved)
    return None


def _shortfalls(block: Block, tape: Tape, x: Array) -> _Rows | None:
    """Where the domain is nearly tight: the gradients, the slacks, and the least slacks that are safe."""
    cone = block.cone
    points = tape.value(block.linear).reshape(block.count, -1)
    is_matrix = isinstance(cone, Semidefinite)
    inward = np.eye(round(cone.width**0.5)).ravel()
    size = np.abs(points).max() if is_matrix else 1.0
    found = cone.separate(points - _LARGEST_MOVE * size * inward, min(_MOST_ROWS, 1 + _MOST_NUMBERS // cone.width))
    if found is None:
        return None
    gradients = sp.csr_array(tape.pullback(block.linear, block.weights(found)))
    slacks = cone.values(found, points)
    margins = _MARGIN * (abs(gradients) @ np.abs(x)) + is_matrix * _LEAST_EIGENVALUE * size
    return (gradients, slacks, margins) if (slacks < margins).any() else None


def pull_inside(program: Program, z: Array) -> Array:
    """A point next to z at which each domain holds with a margin, or else z. Variables on a bound stay there."""
    domains = [b for b in program.blocks if b.is_domain and isinstance(b.cone, Orthant | Semidefinite)]

    def unsafe_at(x: Array) -> _Rows | None:
        tape = program.tape(x)
        return next(filter(None, (_shortfalls(block, tape, x) for block in domains if not block.is_opaque)), None)

    x, lower, upper = (each[: program.n] for each in (z, program.lower, program.upper))
    found = _inside(unsafe_at, x, lower, upper, (x > lower) & (x < upper))
    return z if found is None else found


def _positive_arguments(model: Model) -> Affine:
    return stack([node.args[i] for node in model.nodes if node.atom.is_open for i in node.atom.positive])


def _definite_arguments(model: Model) -> list[Affine]:
    return [node.args[i] for node in model.nodes if node.atom.is_open for i in node.atom.definite]


def _is_definite(entries: Array) -> bool:
    """Rounding can let the factorisation of a singular matrix succeed, so its pivots count too."""
    matrix = symmetric_parts(entries[None])[0]
    root, failed = lapack.dpotrf(matrix)
    return not failed and bool((root.diagonal() ** 2 > _LEAST_EIGENVALUE * matrix.diagonal()).all())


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
                count = min(np.count_nonzero(values <= _LEAST_EIGENVALUE * values[-1]), _MOST_NUMBERS // len(entries))
                weights = outer_squares(vectors.T[: max(count, 1)])
                least = _LEAST_EIGENVALUE * (np.abs(weights) @ np.abs(entries))
                yield self._gradients(x, matrix, weights), weights @ entries, least

    def _unsafe(self, active: Array, size: float, x: Array) -> _Rows | None:
        if not (found := list(self._rows(x, active))):
            return None
        gradients = stack_rows([rows[0] for rows in found])
        slacks = np.concatenate([rows[1] for rows in found])
        margins = np.concatenate([rows[2] for rows in found]) + _MARGIN * (abs(gradients) @ np.abs(x))
        slopes = row_sizes(gradients)
        mendable = np.flatnonzero(slopes > 0)
        if (slacks > margins)[mendable].all():
            return None
        return gradients[mendable], slacks[mendable], (margins + _MARGIN * size * slopes)[mendable]

    def inside(self, start: Array, lower: Array, upper: Array) -> Array | None:
        """A point next to the start and within these bounds that is on no open edge, if one is found."""
        size = min(max(np.abs(start).max(initial=0.0), _LEAST_SIZE), 1.0)
        active = np.zeros(len(self._is_open), dtype=bool)
        return _inside(partial(self._unsafe, active, size), start, lower, upper, lower < upper)


@np.errstate(all="ignore")
def off_open_edges(model: Model, slot_values: Array) -> Array:
    """The values, or some next to them at which each atom has a value.

    They leave a bound only if they must, and integers never move.
    """
    if not _is_on_an_edge(model, slot_values):
        return slot_values
    start = slot_values[model.variables]
    bounds = bounds_of(model)
    far = np.full(len(start), np.inf)
    edges = _Edges(model)
    is_integer = np.isin(model.variables, model.integers)
    for ends in ((np.minimum(bounds.lower.values, start), np.maximum(bounds.upper.values, start)), (-far, far)):
        lower, upper = np.where(is_integer, start, ends)
        if (x := edges.inside(start, lower, upper)) is not None:
            moved = slot_values.copy()
            moved[model.variables] = x
            return moved
    return slot_values


def with_zero_numerators(program: Program, z: Array) -> Array:
    """Where a perspective such as u² / v has v = 0, a u of one variable is set to zero, as far as the bounds allow.

    Only then has it a value. An interior-point method just comes near to that, as for a variable that is switched off.
    """
    nodes = [node for node in program.graph.nodes if isinstance(node.atom, _PERSPECTIVES)]
    if not nodes:
        return z
    z = np.clip(z, program.lower, program.upper)
    tape = program.tape(z, exact=True)
    moved = z.copy()
    for node in nodes:
        numerator, divisor = node.args[:2]
        if program.graph.needs(numerator) or program.graph.needs(divisor):
            continue
        rows = np.flatnonzero(np.repeat(tape.value(divisor) <= 0, len(numerator.offset) // len(node.slots)))
        if len(rows):
            matrix = sp.csr_array(program.coefficients(numerator)[rows])
            matrix.eliminate_zeros()
            single = np.flatnonzero(np.diff(matrix.indptr) == 1)
            first = matrix.indptr[single]
            moved[matrix.indices[first]] = 0.0 - numerator.offset[rows[single]] / matrix.data[first]
    return np.clip(moved, program.lower, program.upper)
