"""Perspectives, spelled s * f(u / s) as a hull reformulation writes them.

The factor f is walked once more, as a function of the ratios u / s. If that proves a curvature, the
perspective has it too, and is built from the inside out: s g(h(u / s)) is the perspective of g at that of h.
"""

import math
from collections.abc import Iterator
from typing import Any

from pyomo.core.expr import numeric_expr as nodes

from volcut_oracles.from_pyomo.emitter import reachable
from volcut_oracles.from_pyomo.quadratics import combinations
from volcut_oracles.from_pyomo.terms import Applied, Range, Sum, applied
from volcut_oracles.from_pyomo.walker import Walker
from volcut_oracles.graph import elementwise, reductions
from volcut_oracles.graph.perspective import Perspective
from volcut_oracles.linalg.square_roots import square_root
from volcut_oracles.support.arrays import EPSILON

_HOMOGENEOUS: dict[type, int] = {
    **dict.fromkeys((elementwise.Abs, elementwise.Pos, reductions.Max, reductions.GeoMean), 1),
    **dict.fromkeys((reductions.Norm2, reductions.PNorm, reductions.ConcavePNorm), 1),
    **dict.fromkeys((elementwise.RelativeEntropy, elementwise.PowerOver, reductions.QuadOverLin, Perspective), 2),
}
"""Atoms that are their own perspective, and how many of their arguments come before the parameters."""
_EXPONENTIAL = (elementwise.Exp, elementwise.XExp, elementwise.Logistic, reductions.LogSumExp)


class _NoPerspectiveError(Exception):
    """The factor is not a function of the ratios alone, or one of its atoms has no perspective."""


class PerspectiveWalker(Walker):
    def _combined(self, node: Any, args: list[Sum]) -> Sum:
        if isinstance(node, nodes.DivisionExpression) and args[1].is_affine and args[1].linear:
            self.divisors.add(divisor := frozenset(args[1].linear))
            self.trace.divisors.add(divisor)
        elif isinstance(node, nodes.ProductExpression) and self.divisors:
            for scale, other in ((0, 1), (1, 0)):
                if not args[other].is_affine and (found := self._perspective(args[scale], node.args[other])):
                    return found
        return super()._combined(node, args)

    def _perspective(self, scale: Sum, factor: Any) -> Sum | None:
        if not (scale.is_affine and frozenset(scale.linear) in self.divisors and (sign := self.sign(scale))):
            return None
        ratios = _Ratios(self, scale.times(sign))
        try:
            function = ratios.close(ratios.walk(factor))
            if not (function.convex or function.concave) or ratios.took_on_trust:
                return None
            return ratios.perspective(function).times(sign)
        except _NoPerspectiveError:
            return None


class _Ratios(PerspectiveWalker):
    """A walker whose variables are the outer one's, and the number 1, each over s."""

    def __init__(self, outer: PerspectiveWalker, s: Sum) -> None:
        super().__init__(outer.clock, outer.scope)
        self.component = outer.component
        self.leans_on_rows = outer.leans_on_rows
        self.fixed = outer.fixed
        self._outer = outer
        self._s = s
        self._numerators: list[Sum] = []
        self._ratio_of: dict[int | None, int] = {}
        self._built: dict[Applied, Sum] = {}

    def slot(self, variable: Any) -> int:
        raise _NoPerspectiveError

    def _leaf(self, node: Any) -> Sum | None:
        if isinstance(node, nodes.DivisionExpression) and (share := self._outer.walk(node.args[1]).ratio_to(self._s)):
            top = self._outer.walk(node.args[0])
            if not top.is_affine:
                raise _NoPerspectiveError
            terms = [*top.linear.items(), (None, top.constant)]
            return Sum(linear={self._ratio(slot): weight / share for slot, weight in terms if weight})
        return super()._leaf(node)

    def _ratio(self, slot: int | None) -> int:
        if slot not in self._ratio_of:
            self._ratio_of[slot] = len(self._numerators)
            self._numerators.append(Sum(1.0) if slot is None else Sum(linear={slot: 1.0}))
            limits = list(self._limits(slot))
            self.lower.append(max(low for low, _ in limits))
            self.upper.append(min(high for _, high in limits))
        return self._ratio_of[slot]

    def _limits(self, slot: int | None) -> Iterator[Range]:
        """Ranges of the variable over s: by its bounds, and by rows such as v <= 5 y where s depends on y alone."""
        outer = self._outer
        s = self._s
        low, high = (1.0, 1.0) if slot is None else (outer.lower[slot], outer.upper[slot])
        yield (0.0 if low >= 0 else -math.inf), (0.0 if high <= 0 else math.inf)
        if slot is None or outer.implied is None or len(s.linear) > 1:
            return
        ((y, weight),) = s.linear.items()
        ends = outer.lower[y], outer.upper[y]
        for is_lower, slope, offset in outer.implied.limits_on(slot, y):
            # A quotient of linear functions is monotone, so its extremes are at the ends.
            values = [_quotient(slope, offset, weight, s.constant, end) for end in ends]
            yield (min(values), math.inf) if is_lower else (-math.inf, max(values))

    def perspective(self, function: Sum) -> Sum:
        for atom in sorted(reachable([(function, None)]), key=lambda atom: atom.depth):
            self._built[atom] = self._of_atom(atom)
        return self._of_sum(function)

    def _of_sum(self, closed: Sum) -> Sum:
        total = Sum().add(self._s, closed.constant)
        for slot, weight in closed.linear.items():
            total.add(self._numerators[slot], weight)
        for atom, weight in closed.atoms.items():
            total.add(self._built[atom], weight)
        low, high = self.range(closed)
        total.range = (0.0 if low >= 0 else -math.inf, 0.0 if high <= 0 else math.inf)
        return total

    def _of_atom(self, inner: Applied) -> Sum:
        outer = self._outer
        s = self._s
        atom = inner.atom
        kind = type(inner.atom)
        if count := _HOMOGENEOUS.get(kind):
            args = [[self._of_sum(entry) for entry in row] for row in inner.args[:count]]
            return applied(atom, [*args, *inner.args[count:]], inner.signs, atom.span)
        entries = [self._of_sum(entry) for entry in inner.args[0]]
        u = entries[0]
        rise = inner.signs[0][0]
        if kind in _EXPONENTIAL:
            return applied(Perspective(atom), [entries, [s]], [inner.signs[0], [0]], atom.span)
        if kind is elementwise.Square:
            return outer.squares_over(entries, s)
        if isinstance(atom, reductions.QuadForm):
            return outer.squares_over(combinations(square_root(atom.matrix), entries), s)
        if kind is elementwise.Log:
            return outer.relative_entropy(s, u).times(-1.0)
        if kind is elementwise.Entropy:
            return outer.relative_entropy(u, s).times(-1.0)
        if not isinstance(atom, elementwise.Power):
            raise _NoPerspectiveError
        p = inner.args[1][0].constant
        if kind is elementwise.Root:
            return outer.geo_mean([u, s], [p, 1 - p])
        if kind is elementwise.InversePower:
            return outer.power_over(s, u, 1 - p)
        return outer.power_over(u if rise or kind is elementwise.PowerFromZero else outer.abs(u), s, p)


def _quotient(a: float, b: float, c: float, d: float, y: float) -> float:
    """The limit of (a y + b) / (c y + d), whose divisor is not negative."""
    if math.isinf(y):
        return a / c
    top = a * y + b
    bottom = c * y + d
    if bottom <= 0:
        return math.copysign(math.inf, top) if top else a / c
    return top if abs(bottom - 1) <= 2 * EPSILON else top / bottom  # (1 - ε) + ε may not round to 1
