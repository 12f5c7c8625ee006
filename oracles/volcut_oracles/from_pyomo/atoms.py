"""Atoms on closed sums, each with its monotonicity and its range."""

import math
from collections.abc import Sequence

from volcut_oracles.from_pyomo.sharp_bounds import SharpBounds
from volcut_oracles.from_pyomo.terms import EVERYWHERE, Range, Sum, applied
from volcut_oracles.graph import elementwise, reductions, smooth
from volcut_oracles.graph.atom import Atom
from volcut_oracles.support.clock import Clock

UNIT_SUM_SLACK = 1e-12
"""Weights or exponents that add up to 1 within this, as three thirds do, are meant to."""

_NONNEGATIVE: Range = (0.0, math.inf)
_RANGES: dict[str, Range] = dict.fromkeys(("sin", "cos", "tanh"), (-1.0, 1.0))
_OVERFLOW = 700  # `math.exp` raises a little above it


def _exp(u: float) -> float:
    return math.exp(u) if u < _OVERFLOW else math.inf


def _log(u: float) -> float:
    return math.log(u) if u > 0 else -math.inf


def _power(u: float, p: float) -> float:
    return _exp(p * _log(u))


class Atoms:
    """Builds atoms, knowing the bounds of the variables."""

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.lower: list[float] = []
        self.upper: list[float] = []
        self.implied: SharpBounds | None = None
        self.leans_on_rows = False
        """Whether a range may rest on linear rows, and so fail at a point that is not feasible."""

    def range(self, closed: Sum) -> Range:
        if closed.range is None:
            low = high = closed.constant
            for slot, weight in closed.linear.items():
                ends = weight * self.lower[slot], weight * self.upper[slot]
                low = low + min(ends)
                high = high + max(ends)
                if low == -math.inf and high == math.inf:
                    break
            for atom, weight in closed.atoms.items():
                ends = weight * atom.range[0], weight * atom.range[1]
                low = low + min(ends)
                high = high + max(ends)
            ends = self.implied.range(closed) if self.implied and closed.is_affine else EVERYWHERE
            closed.range = (max(ends[0], low), min(ends[1], high))  # in this order, NaN loses
        return closed.range

    def sign(self, closed: Sum) -> int:
        """1 if it is never negative, -1 if never positive, else 0."""
        low, high = self.range(closed)
        return 1 if low >= 0 else -1 if high <= 0 else 0

    def _on_its_side(self, u: Sum) -> Sum:
        """An argument of a function that rises with its size.

        Where a sign that rests on rows fails, the composition would not be convex and its cuts not valid. So
        the argument stops at zero, which changes nothing at a feasible point.
        """
        sign = self.sign(u) if self.leans_on_rows and u.atoms else 0
        return self.rising(elementwise.Pos(), [u.times(sign)], self._sizes(u)).times(sign) if sign else u

    def _sizes(self, u: Sum) -> Range:
        low, high = self.range(u)
        return max(low, -high, 0.0), max(-low, high)

    def exp(self, u: Sum) -> Sum:
        low, high = self.range(u)
        return applied(elementwise.Exp(), [[u]], [[1]], (_exp(min(low, _OVERFLOW - 1)), _exp(high)))

    def log(self, u: Sum) -> Sum:
        low, high = self.range(u)
        return applied(elementwise.Log(), [[u]], [[1]], (_log(low), _log(high) if high > 0 else math.inf))

    def abs(self, u: Sum) -> Sum:
        if sign := self.sign(u):
            return u.times(sign)
        return applied(elementwise.Abs(), [[u]], [[0]], self._sizes(u))

    def power(self, u: Sum, p: float) -> Sum:
        """u^p. A fractional exponent confines u to [0, inf)."""
        if p == 1:
            return u
        sign = self.sign(u)
        whole = p == round(p)
        exponent = [Sum(p)]
        if whole and sign < 0:
            return self.power(u.times(-1), p).times(-1 if p % 2 else 1)
        if whole and not sign and (p < 0 or p % 2):
            return applied(smooth.WholePower(), [[u], exponent], [[0], [0]], EVERYWHERE if p % 2 else _NONNEGATIVE)
        low, high = sorted(_power(end, p) for end in self._sizes(u))
        span = (low if whole or sign > 0 else 0.0, high if whole or sign > 0 else math.inf)
        if p == 2:
            return applied(elementwise.Square(), [[self._on_its_side(u)]], [[sign]], span)
        if p > 1:
            atom = elementwise.Power() if whole or sign > 0 else elementwise.PowerFromZero()
            return applied(atom, [[self._on_its_side(u)], exponent], [[sign], [0]], span)
        atom = elementwise.Root() if p > 0 else elementwise.InversePower()
        return applied(atom, [[u], exponent], [[1 if p > 0 else -1], [0]], span)

    def times(self, u: Sum, v: Sum) -> Sum:
        ends = [a * b if a and b else 0.0 for a in self.range(u) for b in self.range(v)]
        return applied(smooth.Times(), [[u], [v]], [[0], [0]], (min(ends), max(ends)))

    def named(self, name: str, u: Sum) -> Sum:
        return applied(smooth.Named(name), [[u]], [[0]], _RANGES.get(name, EVERYWHERE))

    def rising(self, atom: Atom, entries: Sequence[Sum], span: Range | None = None) -> Sum:
        """An atom of one argument that rises with each entry."""
        return applied(atom, [entries], [[1] * len(entries)], span or atom.span)

    def maximum(self, entries: Sequence[Sum]) -> Sum:
        lows, highs = zip(*map(self.range, entries), strict=True)
        return self.rising(reductions.Max(), entries, (max(lows), max(highs)))

    def norm(self, entries: Sequence[Sum], p: float = 2) -> Sum:
        if p < 1:
            return self.rising(reductions.ConcavePNorm(p), entries)
        if len(entries) == 1:
            return self.abs(entries[0])
        atom = reductions.Norm2() if p == 2 else reductions.PNorm(p)
        signs = [self.sign(entry) if entry.atoms else 0 for entry in entries]
        least = max((abs(entry.constant) for entry in entries if entry.is_constant), default=0.0)
        return applied(atom, [list(map(self._on_its_side, entries))], [signs], (least, math.inf))

    def geo_mean(self, bases: Sequence[Sum], weights: Sequence[float]) -> Sum:
        """For positive weights that add up to at most 1."""
        if (rest := 1 - sum(weights)) > UNIT_SUM_SLACK:
            bases = [*bases, Sum(1.0)]
            weights = [*weights, rest]
        exponents = [Sum(weight / sum(weights)) for weight in weights]
        return applied(reductions.GeoMean(), [bases, exponents], [[1] * len(bases), [0] * len(bases)], _NONNEGATIVE)

    def squares_over(self, entries: Sequence[Sum], divisor: Sum) -> Sum:
        signs = [[self.sign(entry) for entry in entries], [-1]]
        return applied(
            reductions.QuadOverLin(), [list(map(self._on_its_side, entries)), [divisor]], signs, _NONNEGATIVE
        )

    def power_over(self, u: Sum, v: Sum, p: float) -> Sum:
        """u^p / v^(p - 1) for p > 1."""
        args = [[self._on_its_side(u)], [v], [Sum(p)]]
        return applied(elementwise.PowerOver(), args, [[self.sign(u)], [-1], [0]], _NONNEGATIVE)

    def entropy(self, u: Sum) -> Sum:
        return applied(elementwise.Entropy(), [[u]], [[0]], (0.0 if self.range(u)[1] <= 1 else -math.inf, 1 / math.e))

    def relative_entropy(self, u: Sum, v: Sum) -> Sum:
        return applied(elementwise.RelativeEntropy(), [[u], [v]], [[0], [-1]], EVERYWHERE)
