"""Which blocks are alike, by random sums over their entries. A false match costs only time: cuts use the true rows."""

import numpy as np
import scipy.sparse as sp

from volcut.decomposition.blocks import Blocks
from volcut_oracles.linalg.scaling import or_one
from volcut_oracles.support.arrays import Array

_DIGITS = 2.0**44  # costs that are multiples of each other agree this well


def _numbered(*keys: Array) -> Array:
    """Equal numbers for equal keys."""
    mixed = np.zeros(len(keys[0]), dtype=np.uint64)
    for key in keys:
        mixed = _scrambled(mixed + np.ascontiguousarray(key, dtype=np.float64).view(np.uint64))
    return np.unique(mixed, return_inverse=True)[1]


def _scrambled(words: Array) -> Array:
    words = (words ^ (words >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return np.asarray(words ^ (words >> np.uint64(29)))


def _sums(values: Array, starts: Array) -> Array:
    """Over each run, with a random weight for each place in it. No run is empty."""
    lengths = np.diff(starts)
    weights = np.random.default_rng(0).uniform(1, 2, lengths.max())
    return np.asarray(
        np.add.reduceat(values * weights[np.arange(len(values)) - np.repeat(starts[:-1], lengths)], starts[:-1])
    )


def by_matrix(blocks: Blocks) -> Array:
    """A number for each block. It is 0 for all curved ones."""
    widths = blocks.widths
    places = np.arange(widths.sum()) - blocks.by_column(blocks.column_starts[:-1])
    images = blocks.rows.a @ np.random.default_rng(1).uniform(1, 2, widths.max())[places]
    numbers = _numbered(
        blocks.heights, widths, *(_sums(each, blocks.row_starts) for each in (images, blocks.rows.kinds))
    )
    return np.asarray((numbers + 1) * np.logical_and.reduceat(blocks.rows.is_linear, blocks.row_starts[:-1]))


def by_pattern(blocks: Blocks) -> Array:
    """Equal for blocks of one shape that read the same linking variables in the same rows."""
    ties = blocks.ties
    weights = np.random.default_rng(1).uniform(1, 2, ties.shape[1])
    read = sp.csr_array((np.ones(ties.nnz), ties.indices, ties.indptr), ties.shape) @ weights
    return _numbered(blocks.heights, blocks.widths, _sums(read, blocks.row_starts))


def by_costs(blocks: Blocks) -> Array:
    """Equal for blocks whose costs differ by one positive factor, and whose bounds are finite in the same places."""
    starts = blocks.column_starts
    units = blocks.by_column(or_one(np.maximum.reduceat(np.abs(blocks.costs).max(axis=0), starts[:-1])))
    sides = np.isfinite(blocks.lower) + 2.0 * np.isfinite(blocks.upper)
    return _numbered(*(_sums(each, starts) for each in (sides, *np.round(blocks.costs / units * _DIGITS))))
