"""Products, powers and functions of sums. Each keeps its result in the form that shows the most."""

import math

from volcut_oracles.from_pyomo.closing import Closer, lone_atom
from volcut_oracles.from_pyomo.terms import EVERYWHERE, Factors, Sum, combination
from volcut_oracles.graph import elementwise, reductions

_MOST_DISTRIBUTED = 8  # terms; the known spellings are short, and multiplying out long sums is costly
_MOST_CONE_TRIES = 20  # terms that are tried as a cone's side, since each try closes the whole sum


class Algebra(Closer):
    def factored(self, total: Sum) -> tuple[float, Factors]:
        """A coefficient and factors, whose bases are closed on the way."""
        if total.pieces == 1 and total.products:
            return total.products[0]
        if total.pieces == 1 and not total.constant:
            (weight,) = (total.linear or total.atoms).values()
            unit = Sum(linear=dict.fromkeys(total.linear, 1.0), atoms=dict.fromkeys(total.atoms, 1.0))
            return weight, ((unit, 1.0),)
        self.close(total)
        return 1.0, ((total, 1.0),)

    def _of_factors(self, coefficient: float, factors: Factors) -> Sum:
        if not factors:
            return Sum(coefficient)
        if len(factors) == 1 and factors[0][1] == 1:
            return factors[0][0].times(coefficient)
        return Sum(products=[(coefficient, factors)])

    def _keeps_domain(self, base: Sum, before: float, after: float) -> bool:
        """Whether a change of exponent leaves the base's domain as it was."""
        return before == round(before) or after != round(after) or self.sign(self.close(base)) > 0

    def multiply(self, left: Sum, right: Sum) -> Sum:
        if left.is_constant or right.is_constant:
            return right.times(left.constant) if left.is_constant else left.times(right.constant)
        for simple, spread in ((left, right), (right, left)):
            if self._distributes(simple, spread):
                pieces = [Sum(spread.constant, spread.linear), *(Sum(atoms={a: w}) for a, w in spread.atoms.items())]
                pieces += [Sum(products=[product]) for product in spread.products]
                return combination((1.0, self.multiply(simple, piece)) for piece in pieces)
        (first, merged) = self.factored(left)
        (second, more) = self.factored(right)
        factors = list(merged)
        for base, p in more:
            for index, (known, q) in enumerate(factors):
                if known.is_same(base) and all(self._keeps_domain(base, r, p + q) for r in (p, q)):
                    factors[index] = (known, p + q)
                    break
            else:
                factors.append((base, p))
        return self._of_factors(first * second, tuple(factor for factor in factors if factor[1]))

    def _distributes(self, simple: Sum, spread: Sum) -> bool:
        """Multiplying out shows u (log u - log v) and u (a - b √u), but hides (Σ squares) / v."""
        if (
            not (simple.is_affine or simple.pieces == 1)
            or spread.is_affine
            or not 1 < spread.pieces <= _MOST_DISTRIBUTED
        ):
            return False
        divides = any(p < 0 for _, factors in simple.products for _, p in factors)
        return not (divides and self.roots(spread))

    def divide(self, top: Sum, bottom: Sum) -> Sum:
        if top.is_affine and bottom.is_affine and top.linear:
            # (a u + b) / u is a + b / u, whose curvature shows.
            ratio = Sum(linear=top.linear).ratio_to(Sum(linear=bottom.linear))
            if ratio is not None:
                return Sum(ratio).add(self.raised(bottom, -1.0), top.constant - ratio * bottom.constant)
        return self.multiply(top, self.raised(bottom, -1.0))

    def raised(self, total: Sum, p: float) -> Sum:
        if p in (0, 1) or total.is_constant:
            return total if p == 1 else Sum(math.pow(total.constant, p))
        if total.pieces > 1 and (norm := self._as_norm(total, p)):
            return norm
        coefficient, factors = self.factored(total)
        if p != round(p):
            sign, factors = self.upright(factors)
            coefficient *= sign
            if len(factors) == 1 and factors[0][1] % 2 == 0 and factors[0][1] > 0:
                factors = ((self.abs(self.close(factors[0][0])), factors[0][1]),)
            is_lone = len(factors) == 1 and factors[0][1] == 1
            if coefficient < 0 or not (is_lone or all(self._is_positive(self.close(b), q) for b, q in factors)):
                self.close(total)
                coefficient = 1.0
                factors = ((total, 1.0),)
        if not all(self._keeps_domain(base, q, p * q) for base, q in factors):
            return self.power(self.close(total), p)
        return self._of_factors(coefficient**p, tuple((base, p * q) for base, q in factors))

    def _as_norm(self, total: Sum, p: float) -> Sum | None:
        """(Σ |u|^q)^p as a power of a norm, where the sum's own curvature would not carry over."""
        if 0.5 <= p < 1 and (roots := self.roots(total)):
            return self.raised(self.norm(roots), 2 * p)
        if plain := self.power_sum(total):
            q, entries = plain
            degree = 1.0 if math.isclose(p * q, 1) else p * q
            if (q > 1 and p < 1 and degree >= 1) or (q < 1 and 0 < degree <= 1 and not 0 < p < 1):
                return self.raised(self.norm(entries, q), degree)
        return None

    def exponential(self, total: Sum) -> Sum:
        return self.exp(self.close(total))

    def logarithm(self, total: Sum) -> Sum:
        if total.pieces == 1 and total.products:
            sign, factors = self.upright(total.products[0][1])
            closed = [(self.close(base), p) for base, p in factors]
            if sign * total.products[0][0] > 0 and all(self._is_positive(base, p) for base, p in closed):
                logs = combination((p, self._log_of_closed(base)) for base, p in closed)
                return logs.add(Sum(math.log(sign * total.products[0][0])))
        return self._log_of_closed(self.close(total))

    def _log_of_closed(self, closed: Sum) -> Sum:
        exponents = [(lone_atom(Sum(atoms={atom: 1.0}), elementwise.Exp), w) for atom, w in closed.atoms.items()]
        if closed.linear or closed.constant < 0 or not exponents or not all(u and w > 0 for u, w in exponents):
            return self.log(closed)
        shift = math.log(closed.constant) if closed.constant else 0.0
        entries = [u if w == 1 and not shift else Sum(math.log(w) - shift).add(u) for u, w in exponents if u]
        if len(entries) == 1:
            return Sum(shift).add(self.rising(elementwise.Logistic(), entries) if closed.constant else entries[0])
        span = (0.0, math.inf) if closed.constant else EVERYWHERE
        return Sum(shift).add(self.rising(reductions.LogSumExp(), entries + [Sum()] * bool(closed.constant), span))

    def as_cone(self, total: Sum) -> tuple[Sum, Sum, float] | None:
        """`total <= 0`, read as R <= M for a product M, and rewritten R^q - M^q <= 0 so that it is convex.

        Returns that closed sum, M^q, and q.
        """
        tries = 0
        for index, (coefficient, factors) in sorted(enumerate(total.products), key=lambda item: len(item[1][1])):
            sign, upright = self.upright(factors)
            degree = sum(p for _, p in upright)
            is_signed = all(p > 0 and self._is_positive(self.close(base), p) for base, p in upright)
            if coefficient * sign < 0 and degree > 1 and is_signed and (tries := tries + 1) <= _MOST_CONE_TRIES:
                rest = Sum(
                    total.constant, total.linear, total.atoms, total.products[:index] + total.products[index + 1 :]
                )
                if self.range(self.close(rest))[0] >= 0 or self.roots(rest):
                    side = self.close(self.raised(Sum(products=[(-coefficient * sign, upright)]), 1 / degree))
                    rewritten = combination([(1.0, self.close(self.raised(rest, 1 / degree))), (-1.0, side)])
                    if rewritten.convex:
                        return rewritten, side, 1 / degree
        return None
