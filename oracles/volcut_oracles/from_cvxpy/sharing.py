"""A long sum that goes into many entries is named once, so that `x - mean(x)` has 3n coefficients and not n²."""

from dataclasses import replace

import numpy as np

from volcut_oracles.cones import Zero
from volcut_oracles.graph.affine import Affine, stack
from volcut_oracles.graph.compact import LONG, zeros
from volcut_oracles.graph.elementwise import Maximum
from volcut_oracles.model import Model
from volcut_oracles.support.arrays import Array

SAVING = 8
"""The factor by which hidden variables must shrink the coefficients, since they cost rows and columns."""


def _lengths(entries: Affine) -> Array:
    """About how many slots each entry depends on."""
    lengths = entries.counts().astype(float)
    for product in entries.products:
        is_held = replace(entries, products=(product,)).product_rows()
        lengths[is_held] += len(product.inner.support) / product.columns
    return lengths


def worth_naming(entries: Affine, uses: float, outputs: float) -> Array:
    """The entries that are, if each goes into `uses` out of `outputs` entries of a result."""
    lengths = _lengths(entries)
    rows = np.flatnonzero(lengths * uses > SAVING * (lengths + uses))
    terms = lengths[rows].sum()
    if uses * terms < LONG:
        return rows[:0]
    support = len(entries.take(rows).support)
    saves = min(uses * terms, outputs * support) > SAVING * (uses * len(rows) + terms)
    # As many names as there are variables under them, as in A @ X @ B, would make the model larger.
    return rows if saves and SAVING * len(rows) <= support else rows[:0]


def named(model: Model, entries: Affine, rows: Array, curvature: int) -> Affine:
    """The same values, with one slot for each of these rows. The constants stay outside, as they may be infinite.

    An affine row gets a hidden variable. One that is convex (1) or concave (-1) gets a node, a maximum of one argument.
    """
    linear = replace(entries, offset=zeros(entries.size))
    sums = linear.take(rows)
    if curvature:
        names = model.apply(Maximum(), sums * curvature) * curvature
    else:
        names = model.new_variables(len(rows), sums.at(model.by_slot(model.start)))
        model.constrain(sums - names, Zero())
    others = np.delete(np.arange(entries.size), rows)
    return replace(stack([linear.take(others), names]).take(np.argsort(np.r_[others, rows])), offset=entries.offset)
