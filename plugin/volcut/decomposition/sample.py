"""A start for the first stage: its optimum beside a few of the blocks, which stand for all."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from volcut.decomposition import kinds
from volcut.decomposition.blocks import Blocks, Found
from volcut.decomposition.curved import solve_whole
from volcut.decomposition.rows import Rows
from volcut.decomposition.stages import Stages
from volcut_oracles.support.arrays import Array

_MOST_ENTRIES = 100_000  # HiGHS takes about a second for so many
_MOST_ROWS = 3000
_MOST_SHARE = 0.1
_LEAST_BLOCKS = 20  # if the limits on the entries and the share allow


def _sampled(blocks: Blocks) -> Blocks:
    """Evenly spaced within each part that blocks play, since a scenario may have fallen into several."""
    share = max(_MOST_ROWS / len(blocks.rows.b), _LEAST_BLOCKS * blocks.heights.max() / len(blocks.rows.b))
    share = min(share, _MOST_ENTRIES / (blocks.rows.a.nnz + blocks.ties.nnz), _MOST_SHARE)
    parts = kinds.by_pattern(blocks)
    parts = np.unique(np.where(np.bincount(parts)[parts] * share < 1 / 2, -1, parts), return_inverse=True)[1]
    sizes = np.bincount(parts)
    counts = np.ceil(share * sizes).astype(np.intp)
    members = np.split(np.argsort(parts, kind="stable"), np.cumsum(sizes)[:-1])
    chosen = [own[(2 * np.arange(k) + 1) * len(own) // (2 * k)] for own, k in zip(members, counts, strict=True)]
    sample = blocks[np.concatenate(chosen)]
    return replace(sample, costs=sample.costs * sample.by_column(np.repeat(sizes / counts, counts)))


def sampled_start(stages: Stages, lower: Array, upper: Array, feas_tol: float) -> Array | None:
    """None if the sample has no optimum."""
    sample = _sampled(stages.blocks)
    width = len(stages.cost)
    ties = sample.ties
    ties = sp.csr_array((ties.data, stages.linked[ties.indices], ties.indptr), (ties.shape[0], width))
    pieces = [[stages.first.a, None], [stages.links.a, sp.csr_array(sample.costs[1:])], [ties, sample.rows.a]]
    tables = stages.first, stages.links, sample.rows
    sides, cones = np.concatenate([each.b for each in tables]), np.concatenate([each.kinds for each in tables])
    rows = Rows(sp.block_array(pieces, format="csr"), sides, cones, stages.first.cones)
    limits = np.append(lower, sample.lower), np.append(upper, sample.upper)
    whole = solve_whole(rows, np.append(stages.cost, sample.costs[0]), *limits, feas_tol)
    return np.asarray(whole.point)[:width] if whole.found is Found.SOLVED else None
