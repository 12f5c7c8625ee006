"""The few columns whose removal leaves a pattern of nonzeros in many independent blocks.

The columns of highest degree are removed at once, which takes one search for components, and shows whether there is
any hope. They are then given back in the order of the blocks that they would make. The best split on that way has the
least product of its largest block and the square of its first stage. The time is linear in the nonzeros.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from volcut_oracles.support.arrays import Array, Matrix

FIRST = -1
"""In the place of a block's number: a column or a row of the first stage."""
LINKING = -2
"""A row that holds columns of several blocks."""

MOST_LINKING = 4
_LARGEST_SHARE = 0.6  # of all columns, in one block
_UNEVEN = 3.0  # or so many times what the least number of equal blocks would have
_AT_ONCE = 1.3  # columns are given back together if their blocks differ in size by no more than this factor
_LINKED_SHARE = 0.5  # of the blocks that the best linking row ties
_FEW_ROWS = 300
_USUAL = 0.9  # the share of the blocks that must have a shape in common with others, for the rest to be odd
_TINY = 0.1  # beside the typical block


@dataclass(frozen=True)
class Split:
    """The block of each column and of each row. Blocks are numbered from 0, without gaps."""

    columns: Array
    rows: Array

    @property
    def count(self) -> int:
        return int(self.columns.max(initial=FIRST)) + 1

    @property
    def sizes(self) -> Array:
        return np.bincount(self.columns[self.columns >= 0], minlength=self.count)

    def without(self, blocks: Array) -> "Split":
        """With the marked blocks in the first stage."""
        numbers = np.append(np.where(blocks, FIRST, np.cumsum(~blocks) - 1), [LINKING, FIRST])
        return Split(numbers[self.columns], numbers[self.rows])


def _components(pattern: Matrix) -> tuple[Array, Array]:
    """Of the rows and of the columns."""
    height, width = pattern.shape
    starts = np.append(np.zeros(width, dtype=pattern.indptr.dtype), pattern.indptr)
    graph = sp.csr_array((np.ones(pattern.nnz), pattern.indices, starts), (width + height,) * 2)
    labels = csgraph.connected_components(graph, directed=False)[1]
    return labels[width:], labels[:width]


def _masked(pattern: Matrix, columns: Array, long_rows: Array) -> Matrix:
    """With only the marked columns, and without these rows."""
    is_kept = columns[pattern.indices]
    for row in long_rows:
        is_kept[pattern.indptr[row] : pattern.indptr[row + 1]] = False
    starts = np.append(0, np.cumsum(is_kept, dtype=pattern.indptr.dtype))[pattern.indptr]
    return sp.csr_array((np.ones(starts[-1], dtype=bool), pattern.indices[is_kept], starts), pattern.shape)


def _numbered(pattern: Matrix, of_rows: Array, of_columns: Array, is_first: Array, long_rows: Array) -> Split:
    """From labels of components. One with no column is a row of the first stage."""
    has_column = np.bincount(of_columns[~is_first], minlength=max(of_rows.max(initial=0), of_columns.max()) + 1) > 0
    numbers = np.where(has_column, np.cumsum(has_column) - 1, FIRST)
    split = Split(np.where(is_first, FIRST, numbers[of_columns]), numbers[of_rows])
    for row in long_rows:
        blocks = np.setdiff1d(split.columns[pattern.indices[pattern.indptr[row] : pattern.indptr[row + 1]]], FIRST)
        split.rows[row] = LINKING if len(blocks) > 1 else blocks[0] if len(blocks) else FIRST
    return split


def _may_link(pattern: Matrix, least_blocks: int) -> Iterator[Array]:
    """The sets of rows to try as linking ones: none; the long ones of rare lengths; and in a tiny model, each."""
    yield np.zeros(0, dtype=np.intp)
    lengths = np.diff(pattern.indptr)
    is_rare = (np.bincount(lengths)[lengths] <= MOST_LINKING) & (lengths >= least_blocks)
    if len(rare := np.flatnonzero(is_rare)):
        yield rare[np.argsort(-lengths[rare], kind="stable")[: 2 * MOST_LINKING]]
    if len(lengths) <= _FEW_ROWS:
        yield from np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths >= least_blocks), None]


def _is_split(split: Split) -> bool:
    return split.count >= 2 and split.sizes.max() <= _LARGEST_SHARE * len(split.columns)


def _given_back(ties: Matrix, sizes: Array, limit: float) -> tuple[Array, Array] | None:
    """Which candidates stay out, and new labels for the components and then the candidates.

    `ties` has a row for each candidate, and a column for each component, which has so many columns.
    """
    count, components = ties.shape
    is_out = np.ones(count, dtype=bool)
    labels = np.arange(components + count)
    totals = np.append(sizes, np.zeros(count))
    best, best_score = None, np.inf
    while (largest := max(totals.max(), 1.0)) <= limit:
        touched = sp.csr_array((np.ones(ties.nnz), labels[ties.indices], ties.indptr.copy()), (count, len(labels)))
        touched.sum_duplicates()
        touched.data[:] = 1.0
        merged = np.where(is_out, touched @ totals + 1, np.inf)
        if np.count_nonzero(totals) >= 2 and (score := largest * (is_out.sum() + 1) ** 2) < best_score:
            best, best_score = (is_out.copy(), labels), score
        if not is_out.any():
            break
        is_out &= merged > max(_AT_ONCE * merged.min(), largest)
        of_candidates, of_components = _components(sp.csr_array(sp.diags_array(1.0 - is_out) @ ties))
        labels = np.append(of_components, of_candidates)
        totals = np.bincount(labels, np.append(sizes, ~is_out), len(labels))
    return best


def _find(pattern: Matrix, is_named: Array, is_candidate: Array, long_rows: Array, limit: float) -> Split | None:
    is_first = is_named | is_candidate
    of_rows, of_columns = _components(_masked(pattern, ~is_first, long_rows))
    sizes = np.bincount(of_columns[~is_first], minlength=max(of_rows.max(), of_columns.max()) + 1)
    if sizes.max() > limit:
        return None
    candidates = np.flatnonzero(is_candidate)
    removed = _masked(pattern, is_candidate, long_rows).tocoo()
    where = np.searchsorted(candidates, removed.col), of_rows[removed.row]
    ties = sp.csr_array((np.ones(removed.nnz), where), (len(candidates), len(sizes)))
    if found := _given_back(ties, sizes, limit):
        is_out, labels = found
        of_rows, of_columns = labels[of_rows], labels[of_columns]
        of_columns[candidates] = labels[len(sizes) :]
        is_first[candidates] = is_out
    split = _numbered(pattern, of_rows, of_columns, is_first, long_rows)
    return split if split.count >= 2 and split.sizes.max() <= limit else None


def _with_fewest_links(pattern: Matrix, find: Callable[[Array], Split | None], long_rows: Array) -> Split | None:
    """A long row that ties only a few blocks belongs within one."""
    if (split := find(long_rows)) is None or len(long_rows) <= 1:
        return split
    ties = [
        np.setdiff1d(split.columns[pattern.indices[slice(*pattern.indptr[row : row + 2])]], FIRST) for row in long_rows
    ]
    counts = np.array([len(each) for each in ties])
    is_link = counts >= max(_LINKED_SHARE * counts.max(), 2)
    return None if is_link.sum() > MOST_LINKING else split if is_link.all() else find(long_rows[is_link])


def find_split(
    pattern: Matrix,
    most_first: int,
    least_blocks: int = 2,
    is_named: Array | None = None,
    may_join: Array | bool = True,
) -> Split | None:
    """The named columns are in the first stage, and at most so many of those that `may_join` them.

    Each of these is in at least so many blocks.
    """
    if not pattern.nnz:
        return None
    width = pattern.shape[1]
    most_first = min(most_first, width // 2)  # the others must start the blocks
    named = np.zeros(width, dtype=bool) if is_named is None else is_named
    degrees = np.bincount(pattern.indices, minlength=width) * (may_join & ~named)
    is_candidate = degrees > max(np.partition(degrees, -most_first - 1)[-most_first - 1], least_blocks - 1)
    if is_named is None and not is_candidate.any():
        return None
    limit = width * min(_LARGEST_SHARE, _UNEVEN / least_blocks)
    find = partial(_find, pattern, named, is_candidate, limit=limit)
    splits = (_with_fewest_links(pattern, find, long_rows) for long_rows in _may_link(pattern, least_blocks))
    return next(filter(None, splits), None)


def split_by(pattern: Matrix, is_first: Array) -> Split:
    """With just these columns in the first stage, and no linking rows. It may have one block."""
    none = np.zeros(0, dtype=np.intp)
    return _numbered(pattern, *_components(_masked(pattern, ~is_first, none)), is_first, none)


def odd_blocks(split: Split, most_columns: int) -> Array:
    """Those that are likely what else belongs to the first stage: unlike all others, or tiny. They must be few."""
    sizes = split.sizes
    heights = np.bincount(split.rows[split.rows >= 0], minlength=split.count)
    _, shapes, counts = np.unique(sizes * (heights.max() + 1) + heights, return_inverse=True, return_counts=True)
    is_odd = counts[shapes] < max(2, _TINY * counts.max())
    if is_odd.mean() > 1 - _USUAL and np.count_nonzero(is_odd) > 1:
        is_odd = sizes < _TINY * np.median(sizes)
    return is_odd & (sizes[is_odd].sum() <= most_columns) & (np.count_nonzero(~is_odd) >= 2)
