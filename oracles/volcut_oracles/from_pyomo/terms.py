"""Scalar expressions in a normal form, with what is known of their curvature and range."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from volcut_oracles.graph.atom import Atom

Range = tuple[float, float]
EVERYWHERE: Range = (-math.inf, math.inf)
_KEY_DEPTH = 5  # levels at which sums are compared: enough for the known spellings, and cheap in a deep nest
_PROPORTIONAL = 1e-13  # coefficients whose ratios agree this well differ by rounding alone


@dataclass(slots=True, eq=False)
class Applied:
    """An atom on its arguments. Each argument is a row of closed sums."""

    atom: Atom
    args: Sequence[Sequence[Sum]]
    signs: Sequence[Sequence[int]]
    """For each entry of each argument: 1 where the atom rises with it, -1 where it falls, else 0."""
    convex: bool
    concave: bool
    range: Range
    depth: int
    slot: int = -1


Factors = tuple[tuple["Sum", float], ...]
"""Bases and their exponents."""


@dataclass(slots=True, eq=False)
class Sum:
    """constant + Σ linear[slot] · variable + Σ atoms[a] · a + Σ coefficient · Π base^exponent.

    A sum is *closed* when it has no products left. Only then do `convex` and `concave` mean anything.
    Sums are shared, so none changes once it is built.
    """

    constant: float = 0.0
    linear: dict[int, float] = field(default_factory=dict)
    atoms: dict[Applied, float] = field(default_factory=dict)
    products: list[tuple[float, Factors]] = field(default_factory=list)
    closed: Sum | None = None
    range: Range | None = None
    is_indefinite: bool = False
    """Whether its only curvature is that of a quadratic with eigenvalues of both signs."""
    multiple_of: tuple[float, Sum] | None = None
    """The number and the affine sum that it was made from: rounding hides that they are parallel."""

    @property
    def is_affine(self) -> bool:
        return not self.atoms and not self.products

    @property
    def is_constant(self) -> bool:
        return not (self.linear or self.atoms or self.products)

    @property
    def pieces(self) -> int:
        return bool(self.constant) + len(self.linear) + len(self.atoms) + len(self.products)

    @property
    def convex(self) -> bool:
        return all(atom.convex if weight > 0 else atom.concave for atom, weight in self.atoms.items())

    @property
    def concave(self) -> bool:
        return all(atom.concave if weight > 0 else atom.convex for atom, weight in self.atoms.items())

    def add(self, other: Sum, weight: float = 1.0) -> Sum:
        """Add to a sum that is still being built."""
        if weight:
            self.multiple_of = None
            self.constant += weight * other.constant
            _accumulate(self.linear, other.linear, weight)
            _accumulate(self.atoms, other.atoms, weight)
            self.products += [(weight * coefficient, factors) for coefficient, factors in other.products]
        return self

    def times(self, weight: float) -> Sum:
        if weight == 1:
            return self
        scaled = Sum().add(self, weight)
        if self.is_affine and self.pieces > 1:
            before, base = self.multiple_of or (1.0, self)
            scaled.multiple_of = before * weight, base
        return scaled

    def key(self, depth: int = _KEY_DEPTH) -> object:
        """Equal for sums that were written alike."""
        if not depth:
            return id(self)
        atoms = frozenset(
            (a.atom, tuple(entry.key(depth - 1) for row in a.args for entry in row), weight)
            for a, weight in self.atoms.items()
        )
        products = tuple((c, tuple((base.key(depth - 1), p) for base, p in factors)) for c, factors in self.products)
        return self.constant, frozenset(self.linear.items()), atoms, products

    def is_same(self, other: Sum) -> bool:
        if self is other or (self.is_affine and other.is_affine):
            return self is other or (self.constant == other.constant and self.linear == other.linear)
        return self.pieces == other.pieces and self.key() == other.key()

    def ratio_to(self, other: Sum) -> float | None:
        """The number r with self = r · other, for affine sums that have one."""
        if not (self.is_affine and other.is_affine and other.linear and self.linear.keys() == other.linear.keys()):
            return None
        pairs = [*((value, other.linear[slot]) for slot, value in self.linear.items()), (self.constant, other.constant)]
        ratio = pairs[0][0] / pairs[0][1]
        return (
            ratio if all(math.isclose(mine, ratio * theirs, rel_tol=_PROPORTIONAL) for mine, theirs in pairs) else None
        )


def _accumulate(total: dict, more: dict, weight: float) -> None:
    if not total:
        total.update(more if weight == 1 else {key: weight * value for key, value in more.items()})
        return
    for key, value in more.items():
        if combined := total.get(key, 0.0) + weight * value:
            total[key] = combined
        else:
            total.pop(key, None)


def combination(terms: Iterable[tuple[float, Sum]]) -> Sum:
    total = Sum()
    for weight, term in terms:
        total.add(term, weight)
    if len({id(factors) for _, factors in total.products}) < len(total.products):
        # A recurrence that uses its state twice would double the list at each step.
        merged: dict[int, tuple[float, Factors]] = {}
        for coefficient, factors in total.products:
            merged[id(factors)] = coefficient + merged.get(id(factors), (0.0,))[0], factors
        total.products = [product for product in merged.values() if product[0]]
    return total


def applied(atom: Atom, args: Sequence[Sequence[Sum]], signs: Sequence[Sequence[int]], span: Range) -> Sum:
    """The atom on closed arguments, with its curvature by the rules of composition."""
    convex = atom.curvature > 0
    concave = atom.curvature < 0
    depth = 1
    for row, row_signs in zip(args, signs, strict=True):
        for entry, sign in zip(row, row_signs, strict=True):
            if entry.atoms:
                convex = convex and (entry.convex if sign > 0 else sign < 0 and entry.concave)
                concave = concave and (entry.concave if sign > 0 else sign < 0 and entry.convex)
                depth = max(depth, 1 + max(inner.depth for inner in entry.atoms))
    return Sum(atoms={Applied(atom, args, signs, convex, concave, span, depth): 1.0})
