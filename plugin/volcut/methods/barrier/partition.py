"""Which unknowns of a Newton system are factored as a dense matrix, and what a factorisation will cost.

A sparse factorisation does one multiplication at a time, and LAPACK some twenty. So the unknowns that dense
data ties together form a *border*. What is left, such as the rows of a loss and their own variables, often
falls apart into small components, and then the border's Schur complement is one matrix product.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from volcut_oracles.support.arrays import Array, Matrix, distinct

_ALL_DENSE = 150  # up to this order, pivoting on the whole system is as fast as anything, and keeps the most digits
_LARGEST_BORDER = 9000
_HEAVY_DEGREES = (12, 3)  # an unknown with more neighbours is a candidate for the border
_WORTH_A_SECOND_LOOK = 0.05  # seconds
_CROWDED = 10  # neighbours, times the root of the order, as in the AMD ordering
_LIGHT_DEGREE = 16
_LIGHT_ROUNDS = 3
_HANDLINGS = 8  # of each entry in the sparse part
_SMALL_FILL = 3000  # up to this order, a system with no heavy unknown is not worth an estimate

# Seconds, as measured on one core. Only their ratios decide anything but the use of a thread.
_SPARSE_OPERATION = 8e-10
DENSE_OPERATION = 5e-11
_SCATTERED_ENTRY = 6e-9
_BORDER_OVERHEAD = 4e-4
_SOLVE_OVERHEAD = 2e-5


@dataclass(frozen=True)
class Partition:
    in_border: Array
    seconds: float


def crowded_unknowns(pattern: Matrix) -> Array:
    """Those that a minimum-degree order takes last. Pivoting may take one early, and then fills all of its factor."""
    return np.asarray(np.diff(pattern.indptr) > _CROWDED * np.sqrt(pattern.shape[0]))


def dense_pieces(pieces: Sequence[Array]) -> Array:
    """Which of these sets of unknowns, each with a dense matrix, go to the border. Many small ones are better apart."""
    sizes = np.array([len(piece) for piece in pieces], dtype=float)
    if len(pieces) <= 1 or (most := len(distinct(np.concatenate(pieces)))) <= _ALL_DENSE:
        return np.ones(len(pieces), dtype=bool)
    ordered = np.sort(sizes)
    apart = np.cumsum(ordered**3 / 3 * _SPARSE_OPERATION + _HANDLINGS * ordered**2 * _SCATTERED_ENTRY)
    borders = np.minimum(sizes.sum() - np.append(0.0, np.cumsum(ordered)), most)
    costs = np.append(0.0, apart) + dense_cost(borders)
    costs[1:-1][ordered[1:] == ordered[:-1]] = np.inf  # equal pieces stay together
    return sizes >= np.append(ordered, np.inf)[costs.argmin()]


def dense_cost(order: Any) -> Any:
    return order**3 / 3 * DENSE_OPERATION + 3 * order**2 * _SCATTERED_ENTRY


def _subgraph(graph: Matrix, chosen: Array) -> Matrix:
    return graph if chosen.all() else graph[chosen][:, chosen]


def _without_light_unknowns(graph: Matrix) -> tuple[Matrix, float]:
    """What is left after eliminating those of few neighbours that have no lighter one, and the operations."""
    degrees = np.diff(graph.indptr)
    ranks = degrees + np.random.default_rng(0).random(len(degrees))
    goes = (degrees <= _LIGHT_DEGREE) & (ranks == np.minimum.reduceat(ranks[graph.indices], graph.indptr[:-1]))
    rows = graph[~goes]
    ties = rows[:, goes]
    return sp.csr_array(rows[:, ~goes] + ties @ ties.T), float(np.square(degrees[goes]).sum()) / 2


def _elimination_cost(graph: Matrix) -> float:
    """Operations in a minimum-degree order, or more. Light unknowns would widen a band, so they go first."""
    best = _banded_cost(graph)
    spent = 0.0
    for _ in range(_LIGHT_ROUNDS):
        if best * _SPARSE_OPERATION < _WORTH_A_SECOND_LOOK:
            break
        graph, operations = _without_light_unknowns(graph)
        spent += operations
        best = min(best, spent + _banded_cost(graph))
    return best


def _banded_cost(graph: Matrix) -> float:
    size = graph.shape[0]
    if not size:
        return 0.0
    is_light = ~crowded_unknowns(graph)
    heavy = size - int(is_light.sum())
    if heavy == size:
        return size**3 / 6
    light = _subgraph(graph, is_light)
    place = np.argsort(csgraph.reverse_cuthill_mckee(light, symmetric_mode=True))
    widths = place - np.minimum.reduceat(place[light.indices], light.indptr[:-1])
    return float(((widths + 1.0 + heavy) ** 2).sum() + heavy**3 / 3) / 2


def _candidate(graph: Matrix, signs: Array, forced: Array, heavy_degree: int) -> Array:
    """Of the heavy variables and the heavy rows, the fewer; then whatever is still tied to many others."""
    is_heavy = (graph @ ~forced * 1.0 > heavy_degree) & ~forced
    is_tied = is_heavy & (graph @ is_heavy * 1.0 > 1)
    sides = [side for side in (is_tied & (signs > 0), is_tied & (signs < 0)) if side.any()]
    border = forced | min(sides, key=np.sum, default=False)
    if not border.any():
        border = is_heavy
    return border | (graph @ ~border * 1.0 > max(4 * heavy_degree, np.sqrt(len(signs))))


def _costs(graph: Matrix, border: Array) -> tuple[float, float]:
    """Seconds with this border, and with a sparse factorisation that takes it last."""
    order = float(border.sum())
    rest = _subgraph(graph, ~border)
    ties = (graph @ border * 1.0)[~border]
    labels = csgraph.connected_components(rest, directed=False)[1]
    coupled = np.bincount(labels, ties > 0)
    reach = np.minimum(np.bincount(labels, ties), order)
    of_rest = _elimination_cost(rest) * _SPARSE_OPERATION
    solves = min(coupled.max(initial=0.0), order) * (_SOLVE_OVERHEAD + _SCATTERED_ENTRY * rest.nnz)
    product = min(coupled.sum() * order**2 * DENSE_OPERATION, float(coupled @ reach**2) * _SCATTERED_ENTRY)
    fill = float(np.bincount(labels) @ reach**2) / 2 + order**3 / 6
    return _BORDER_OVERHEAD + of_rest + solves + product + dense_cost(order), of_rest + fill * _SPARSE_OPERATION


def partition(pattern: Matrix, signs: Array, forced: Array, is_equality: Array) -> Partition:
    """`pattern` has a full diagonal. The `forced` unknowns must be in the border."""
    size = len(signs)
    if size <= _ALL_DENSE:
        return Partition(np.ones(size, dtype=bool), 0.0)
    if size <= _SMALL_FILL and not forced.any() and np.diff(pattern.indptr).max() <= _HEAVY_DEGREES[0]:
        return Partition(forced, 0.0)
    graph = sp.csr_array((np.ones(pattern.nnz), pattern.indices, pattern.indptr), pattern.shape)
    if forced.any():
        best = Partition(forced, _costs(graph, forced)[0])
    else:
        best = Partition(forced, _elimination_cost(graph) * _SPARSE_OPERATION)
    for heavy_degree in _HEAVY_DEGREES:
        if best.seconds < (_BORDER_OVERHEAD if heavy_degree == _HEAVY_DEGREES[0] else _WORTH_A_SECOND_LOOK):
            break
        border = _candidate(graph, signs, forced, heavy_degree)
        if 0 < border.sum() <= _LARGEST_BORDER:
            bordered, sparse = _costs(graph, border)
            options = [best, Partition(border, bordered), Partition(forced, np.inf if forced.any() else sparse)]
            best = min(options, key=lambda option: option.seconds)
    # An equality on the border's unknowns alone would have nothing but the regularisation for a pivot.
    is_stranded = is_equality & (graph @ ~best.in_border * 1.0 <= 1)
    if is_stranded.sum() <= 2 * best.in_border.sum():
        return Partition(best.in_border | is_stranded, best.seconds)
    return best
