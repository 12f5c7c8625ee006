"""What a set must tell the oracle. A constraint holds many points of one set, one in each row."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from volcut_oracles.support.arrays import Array

NOISE = 4e-15
"""A point this near to a cone, relative to its own size, counts as inside."""
LEFT_OF_ZERO = 1e-17
"""What an interior-point method leaves in the place of a zero, beside the other entries of a cone's multiplier."""


@dataclass(frozen=True)
class Separation:
    """Cuts `normal · point + offset >= 0` that hold on the set, each for the point in row `index`.

    `data` is what `Cone.normals` needs to give the normals, which may be much larger.
    """

    index: Array
    data: Array
    offsets: Array | float = 0.0

    def __getitem__(self, chosen: Array | slice) -> "Separation":
        offsets = self.offsets[chosen] if isinstance(self.offsets, np.ndarray) else self.offsets
        return Separation(self.index[chosen], self.data[chosen], offsets)


@dataclass(frozen=True)
class Cone:
    """A closed convex set. Equal cones are fused. Most are true cones, whose cuts have no offset."""

    label: ClassVar[str]
    """What the log calls such constraints."""
    opaque: ClassVar[bool] = False
    """Known only through the user's code: no point that it rejects counts as feasible."""

    @property
    def width(self) -> int:
        raise NotImplementedError

    def separate(self, points: Array, limit: int) -> Separation | None:
        """At most `limit` cuts, the most violated among them; None if all points are inside."""
        raise NotImplementedError

    def hidden_violation(self, points: Array) -> float:
        """One that the cuts may not show, as when rounding drowns it beside a steep slope."""
        return 0.0

    def normals(self, data: Array) -> Array:
        return data

    def normals_at(self, data: Array, entries: Array) -> Array:
        """Only these entries of each normal."""
        return data[:, entries]

    def term_data(self, data: Array) -> Array | None:
        """If the entries of its normals are sums: the data whose normals are the sizes of their terms."""
        return None

    def values(self, found: Separation, points: Array) -> Array:
        """Each cut's value at the point of its row."""
        if len(points) == 1:
            return found.data @ points[0] + found.offsets
        return np.einsum("ij,ij->i", found.data, points[found.index]) + found.offsets

    def combined(self, found: Separation, weights: Array) -> tuple[Array, Array]:
        """Rows, which may repeat, and for each a weighted sum of its cuts' normals."""
        return found.index, found.data * weights[:, None]

    def dual_cuts(self, duals: Array, points: Array) -> tuple[Separation, Array]:
        """Cuts, and weights with which they add up to these vectors of the dual cone, one for each row.

        The cuts are valid whatever the vectors are: one from outside the dual cone is first moved into it.
        """
        raise NotImplementedError

    def proof_cuts(self, duals: Array, points: Array) -> tuple[Separation, Array]:
        """The same for a proof, in which each entry of the sum must be right beside its own terms."""
        return self.dual_cuts(duals, points)

    def first_cuts(self, points: Array) -> Separation | None:
        """A coarse outer approximation, for methods that keep cuts on every row from the start."""
        return None

    def ray_margins(self, points: Array, directions: Array) -> Array:
        """For each row, how far inside the direction lies, as a share of its size; negative if it leaves the set.

        It is zero on a curved edge. A flat face or the apex can be kept exactly, and there the margin is infinite.
        """
        raise NotImplementedError


def exact_margins(holds: Array | bool) -> Array:
    """The `ray_margins` of a test that rounding cannot sway."""
    return np.where(np.atleast_1d(holds), np.inf, -np.inf)


def spread(violations: Array, limit: int) -> Array:
    """At most `limit` rows with a positive violation: the worst of each run of such rows.

    Neighbours in tall data are often nearly the same constraint, so the worst few would be one cut.
    """
    return spread_among(violations > 0, violations, limit)


def spread_among(is_violated: Array, values: Array, limit: int) -> Array:
    """The same for the marked rows, whose violations are the sizes of the values."""
    if np.count_nonzero(is_violated) <= limit:
        return np.flatnonzero(is_violated)
    places = _largest_of_runs(values[is_violated], limit)
    return np.flatnonzero(is_violated)[places]


def _largest_of_runs(values: Array, most_runs: int) -> Array:
    """In size. The values are overwritten."""
    sizes = np.abs(values, out=values)
    run = -(-len(sizes) // most_runs)
    last = (len(sizes) - 1) // run * run
    within = np.append(sizes[:last].reshape(-1, run).argmax(axis=1), sizes[last:].argmax())
    return within + np.arange(0, len(sizes), run)


def deepest(points: Array, candidates: Array, limit: int) -> Separation | None:
    """For each point the most violated of its candidate normals, of shape (kinds, count, width)."""
    candidates = candidates / np.abs(candidates).max(axis=2, keepdims=True)
    terms = candidates * points
    violations = np.nan_to_num(-terms.sum(axis=2) - NOISE * np.abs(terms).sum(axis=2), nan=-1.0)
    rows = spread(violations.max(axis=0), limit)
    return Separation(rows, candidates[violations[:, rows].argmax(axis=0), rows]) if len(rows) else None


def one_for_each_row(normals: Array) -> tuple[Separation, Array]:
    """The normals that are not zero, scaled to a largest entry of 1; and their sizes."""
    sizes = np.abs(normals).max(axis=1)
    rows = np.flatnonzero(sizes > 0)
    return Separation(rows, normals[rows] / sizes[rows, None]), sizes[rows]


def on_every_row(count: int, data: Array) -> Separation:
    """The same cuts for each of `count` rows."""
    return Separation(np.repeat(np.arange(count), len(data)), np.tile(data, (count, 1)))
