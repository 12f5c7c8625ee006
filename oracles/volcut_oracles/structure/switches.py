"""Which binary variables force which others to zero, however the rows say so.

A *switch* is a binary z or its complement 1 - z. The reasoning is about signs alone, so no M and no rounding enters it:
if a sum is at most zero and all of its terms but one are at least zero, that one is at most zero. This runs from the
zero of every switch at once, as products of sparse patterns.

A *signed slot* is 2k for slot k, and 2k + 1 for its negative. The complements are slots after those of the model.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy.sparse as sp

from volcut_oracles.graph.affine import Affine, stack
from volcut_oracles.graph.elementwise import Abs, Pos
from volcut_oracles.model import Model, live_nodes
from volcut_oracles.model.bounds import bounds_of
from volcut_oracles.structure.implied_bounds import nonnegative_rows
from volcut_oracles.support.arrays import Array, Matrix

MOST_ENTRIES = 2_000_000
"""Of an expression that is read; a larger one is data."""

_MOST_PASSES = 12  # each follows a chain of implications one row further
_MOST_FACTS = 2_000_000


def _pattern(rows: Array, columns: Array, shape: tuple[int, int], values: Array | float = 1.0) -> Matrix:
    return sp.csr_array((np.full(len(rows), values, dtype=float), (rows, columns)), shape)


@dataclass(frozen=True)
class Switches:
    indicators: Affine
    """Each is 0 or 1 wherever the integers are whole."""
    zeros: Matrix
    """For each slot, the switches whose zero makes it zero."""

    def of(self, *expressions: Affine) -> Array:
        """For each entry, a switch whose zero leaves only the offsets there, or -1; the one that controls least."""
        expression = stack(expressions)
        found = np.full(expressions[0].size, -1)
        is_controlled = np.append(np.diff(self.zeros.indptr) > 0, False)
        if expression.entries > MOST_ENTRIES or not is_controlled.take(expression.support, mode="clip").any():
            return found
        flat = expression.expanded().merged()
        flat = Affine(flat.rows % len(found), flat.slots, np.ones(len(flat.slots)), np.zeros(len(found))).merged()
        is_open = flat.counts(~is_controlled.take(flat.slots, mode="clip")) == 0
        flat = flat.triples(is_open[flat.rows])
        shared = sp.coo_array(_pattern(flat.rows, flat.slots, (flat.size, self.zeros.shape[0])) @ self.zeros)
        rows, switches = (each[shared.data == flat.counts()[shared.row]] for each in (shared.row, shared.col))
        order = np.argsort(-self.zeros.sum(axis=0)[switches], kind="stable")
        found[rows[order]] = switches[order]
        return found


def _homogeneous(rows: Affine, complement_of: Array) -> Affine:
    """Expressions with no offset that are nonnegative if these are. A row's one or two binaries may be complemented."""
    is_binary = complement_of[rows.slots] >= 0
    ranks = np.cumsum(is_binary) - np.append(0, np.cumsum(rows.counts(is_binary)))[rows.rows] - 1
    found = []
    for flips in product([False, True], repeat=2):
        is_flipped = is_binary & (rows.counts(is_binary) <= 2)[rows.rows] & np.array(flips).take(ranks, mode="clip")
        moves = np.bincount(rows.rows, rows.coefficients * is_flipped, rows.size)
        is_exact = (sum(flips) < 2) | (rows.counts(is_flipped & (np.abs(rows.coefficients) != 1)) == 0)
        is_kept = (rows.offset + moves <= 0) & is_exact & (rows.counts(is_flipped) == sum(flips))
        slots = np.where(is_flipped, complement_of[rows.slots], rows.slots)
        flipped = Affine(rows.rows, slots, np.where(is_flipped, -1, 1) * rows.coefficients, np.zeros(rows.size))
        found.append(flipped.take(np.flatnonzero(is_kept)))
    return stack(found)


def _closure(rows: Affine, is_known: Array, facts: Matrix) -> Matrix:
    """For each switch, the signed slots that its zero shows to be at most zero, beside those that always are."""
    terms = 2 * rows.slots + (rows.coefficients < 0)  # each row is nonnegative, so one of them must be
    is_needed = ~is_known[terms]
    shape = len(is_known), rows.size
    needs = _pattern(terms[is_needed], rows.rows[is_needed], shape)
    names = _pattern(terms[is_needed], rows.rows[is_needed], shape, terms[is_needed] + 1.0)
    is_news = ~is_known[terms ^ 1]
    conclusions = _pattern(rows.rows[is_news], terms[is_news] ^ 1, shape[::-1])
    counts, name_sums = needs.sum(axis=0), names.sum(axis=0)
    for _ in range(_MOST_PASSES):
        met, named = (sp.csr_array(facts @ each) for each in (needs, names))
        met.sort_indices()
        named.sort_indices()
        switches = np.repeat(np.arange(met.shape[0]), np.diff(met.indptr))
        missing = counts[met.indices] - met.data
        last = (name_sums[met.indices] - named.data - 1)[missing == 1].astype(np.intp) ^ 1
        more = _pattern(switches[missing == 0], met.indices[missing == 0], met.shape) @ conclusions
        more += facts + _pattern(switches[missing == 1][~is_known[last]], last[~is_known[last]], facts.shape)
        has_grown, facts = more.nnz > facts.nnz, more.sign()
        if not has_grown or facts.nnz > _MOST_FACTS:
            break
    return facts


def find_switches(model: Model) -> Switches | None:
    bounds = bounds_of(model)
    lower, upper = model.by_slot(bounds.lower.values, -np.inf), model.by_slot(bounds.upper.values, np.inf)
    binaries = model.integers[(lower[model.integers] == 0) & (upper[model.integers] == 1)]
    if not len(binaries):
        return None
    nodes = live_nodes(model)
    for node in nodes:
        lower[node.slots], upper[node.slots] = node.atom.span
    complements = model.slot_count + np.arange(len(binaries))
    complement_of = np.full(model.slot_count, -1)
    complement_of[binaries] = complements
    rows = stack([each.expanded() for each in nonnegative_rows(model, MOST_ENTRIES)]).merged()
    rows = _homogeneous(rows.take(np.arange(rows.size)), complement_of)

    is_known = np.append(np.c_[upper <= 0, lower >= 0].ravel(), np.tile([False, True], len(binaries)))
    switches = np.append(binaries, complements)
    facts = _closure(rows, is_known, _pattern(np.arange(len(switches)), 2 * switches, (len(switches), len(is_known))))
    zeros = sp.coo_array((facts[:, ::2] + facts[:, 1::2]).T)
    is_zero = (zeros.data + is_known.reshape(-1, 2).sum(axis=1)[zeros.row] >= 2) & (zeros.row < model.slot_count)
    shape = model.slot_count, len(switches)
    indicators = stack([Affine.of(binaries), 1.0 - Affine.of(binaries)])
    found = Switches(indicators, _pattern(zeros.row[is_zero], zeros.col[is_zero], shape))
    for node in (node for node in nodes if type(node.atom) in (Abs, Pos)):
        own = found.of(node.args[0])
        is_zero = (own >= 0) & (node.args[0].offset == 0)
        found = Switches(indicators, (found.zeros + _pattern(node.slots[is_zero], own[is_zero], shape)).sign())
    return found
