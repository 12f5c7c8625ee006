"""From products of powers to atoms. This is where the usual spellings of convex functions are recognised."""

import math
from collections import defaultdict

import scipy.sparse as sp

from volcut_oracles.from_pyomo.atoms import UNIT_SUM_SLACK, Atoms
from volcut_oracles.from_pyomo.quadratics import Pair, Quadratic, as_pair, combinations, faithful_root, indefiniteness
from volcut_oracles.from_pyomo.terms import Factors, Sum, applied, combination
from volcut_oracles.graph import elementwise, reductions
from volcut_oracles.linalg.square_roots import FINE_DATA, ROUGH_DATA, square_root
from volcut_oracles.support.clock import Clock

_FEW_VARIABLES = 8  # a quadratic this small always becomes squares, which fuse with those of other rows
_MOST_ENTRIES = 100_000  # the squares may be dense, and each entry is a Python object
_MOST_FACTORS = 2000  # a dense factorisation of this order takes under a second


def lone_atom(closed: Sum, kind: type) -> Sum | None:
    """The argument, if the sum is one atom of this kind with weight 1."""
    if closed.pieces == 1 and closed.atoms:
        ((atom, weight),) = closed.atoms.items()
        if type(atom.atom) is kind and weight == 1:
            return atom.args[0][0]
    return None


class Closer(Atoms):
    def __init__(self, clock: Clock) -> None:
        super().__init__(clock)
        self.took_on_trust = False
        """Set when a quadratic passes as convex although it is slightly indefinite."""

    def close(self, total: Sum) -> Sum:
        """The same function without products. The bases of the products are closed already."""
        if not total.products:
            return total
        if total.closed is None:
            closed = Sum(total.constant, dict(total.linear), dict(total.atoms))
            pairs = []
            logs = []
            for coefficient, factors in self.clock.watched(total.products):
                if pair := as_pair(coefficient, factors):
                    pairs.append(pair)
                elif entry := self._as_log_product(coefficient, factors):
                    logs.append(entry)
                else:
                    closed.add(self._product(factors), coefficient)
            closed.add(self._entropies(logs))
            if pairs:
                quadratic = self._quadratic(pairs)
                closed.is_indefinite = quadratic.is_indefinite and not closed.atoms
                closed.add(quadratic)
            total.closed = closed
        return total.closed

    def _quadratic(self, pairs: list[Pair]) -> Sum:
        if all(left is right for _, left, right in pairs) and len({pair[0] > 0 for pair in pairs}) == 1:
            return combination((weight, self.power(base, 2)) for weight, base, _ in self.clock.watched(pairs))
        rough = []
        for form in Quadratic.of(pairs, self.clock).forms():
            for sign in self.clock.watched((1, -1)):
                fault = indefiniteness(sign * form.curved)
                if fault <= FINE_DATA:
                    return self._semidefinite(form, sign)
                if fault <= ROUGH_DATA and all(math.isfinite(self.upper[s] - self.lower[s]) for s in form.slots):
                    rough.append((form, sign))
        if rough:
            self.took_on_trust = True
            return self._whole_form(*rough[0])
        total = combination((weight, self.times(left, right)) for weight, left, right in self.clock.watched(pairs))
        total.is_indefinite = True
        return total

    def _semidefinite(self, form: Quadratic, sign: int) -> Sum:
        """Squares where they are affordable and lose nothing of the matrix, since no rounding cancels in them."""
        factors = len(form.basis)
        variables = len(form.slots)
        is_plain = all(entry.pieces == 1 for entry in form.basis)
        is_small = variables <= _FEW_VARIABLES or (not is_plain and factors * variables <= _MOST_ENTRIES)
        root = faithful_root(sign * form.curved) if is_small and factors <= _MOST_FACTORS else None
        if root is None:
            return self._whole_form(form, sign)
        squares = combination((1.0, self.power(entry, 2)) for entry in combinations(root, form.basis))
        return form.affine_part().add(squares, sign)

    def _whole_form(self, form: Quadratic, sign: int) -> Sum:
        atom = reductions.QuadForm(sp.csr_array(sign * form.curved))
        return form.affine_part().add(applied(atom, [form.basis], [[0] * len(form.basis)], (0.0, math.inf)), sign)

    def roots(self, total: Sum) -> list[Sum] | None:
        """Closed sums whose squares add up to this one, if there are any."""
        if (plain := self.power_sum(total)) and plain[0] == 2:
            return plain[1]
        pairs = [as_pair(*product) for product in total.products]
        if total.atoms or not pairs or None in pairs:
            return None
        rest = (1.0, Sum(total.constant, total.linear), Sum(1.0))
        for form in Quadratic.of([*filter(None, pairs), rest], self.clock).forms():
            if indefiniteness(form.matrix) <= FINE_DATA:
                return combinations(square_root(form.matrix), [*form.basis, Sum(1.0)]) or [Sum()]
        return None

    def power_sum(self, total: Sum) -> tuple[float, list[Sum]] | None:
        """p and entries u such that the sum is Σ |u|^p, if it is written so."""
        if total.linear or total.atoms or total.constant < 0 or not total.products:
            return None
        p = total.products[0][1][0][1]
        entries = []
        for coefficient, factors in total.products:
            base = self.close(factors[0][0])
            if (
                coefficient <= 0
                or len(factors) > 1
                or factors[0][1] != p
                or (self.sign(base) <= 0 and (p % 2 or p < 0))
            ):
                return None
            entries.append(((p > 1 and lone_atom(base, elementwise.Abs)) or base).times(coefficient ** (1 / p)))
        return p, [*entries, Sum(total.constant ** (1 / p))] if total.constant else entries

    def _as_log_product(self, coefficient: float, factors: Factors) -> tuple[float, Sum, Sum] | None:
        """c, u and v of c · u · log(v), for an affine u."""
        if [p for _, p in factors] == [1, 1]:
            for (u, _), (other, _) in (factors, factors[::-1]):
                if u.is_affine and (v := lone_atom(other, elementwise.Log)):
                    return coefficient, u, v
        return None

    def _entropies(self, logs: list[tuple[float, Sum, Sum]]) -> Sum:
        """u log u is an entropy, and with -u log v beside it a relative entropy."""
        total = Sum()
        crossed = []
        own: dict[Sum, float] = defaultdict(float)
        bases: dict[object, Sum] = {}
        for coefficient, u, v in self.clock.watched(logs):
            ratio = v.ratio_to(u)
            if ratio is None:
                crossed.append((coefficient, u, v))
                continue
            if ratio < 0:
                coefficient = -coefficient
                u = u.times(-1)
                ratio = -ratio
            total.add(u, coefficient * math.log(ratio))
            own[bases.setdefault(u.key(), u)] += coefficient
        for coefficient, u, v in crossed:
            base = bases.get(u.key())
            if base is not None and -own[base] / coefficient >= 1 - UNIT_SUM_SLACK:
                own[base] = own[base] + coefficient if abs(own[base] / coefficient) > 1 + UNIT_SUM_SLACK else 0.0
                total.add(self.relative_entropy(base, v), -coefficient)
            else:
                total.add(self.times(u, self.log(v)), coefficient)
        return total.add(combination((-weight, self.entropy(base)) for base, weight in own.items() if weight))

    def upright(self, factors: Factors) -> tuple[float, Factors]:
        """A sign, and the factors with each base that is never positive negated, where its exponent allows."""
        flips = [p == round(p) and self.sign(self.close(base)) < 0 for base, p in factors]
        sign = (-1.0) ** sum(round(p) for (_, p), flip in zip(factors, flips, strict=True) if flip)
        return sign, tuple(
            (base.times(-1) if flip else base, p) for (base, p), flip in zip(factors, flips, strict=True)
        )

    def _product(self, factors: Factors) -> Sum:
        if len(factors) == 1:
            return self.power(self.close(factors[0][0]), factors[0][1])
        sign, factors = self.upright(factors)
        known = self._exponential_product(factors) or self._quotient(factors) or self._signed_product(factors)
        if known is None:
            known = self.power(self.close(factors[0][0]), factors[0][1])
            for base, p in factors[1:]:
                known = self.times(known, self.power(self.close(base), p))
        return known.times(sign)

    def _exponential_product(self, factors: Factors) -> Sum | None:
        """exp(u) exp(v), u exp(c u), and exp(u) over powers of positive bases."""
        exponents = [(p, u) for base, p in factors if (u := lone_atom(base, elementwise.Exp))]
        others = [(self.close(base), p) for base, p in factors if not lone_atom(base, elementwise.Exp)]
        if not exponents or any(self.sign(base) <= 0 for base, _ in others):
            return None
        exponent = combination(exponents)
        if all(p < 0 for _, p in others):
            return self.exp(exponent.add(combination((p, self.log(base)) for base, p in others)))
        ratio = exponent.ratio_to(others[0][0]) if [p for _, p in others] == [1] else None
        return self.rising(elementwise.XExp(), [exponent]).times(1 / ratio) if ratio and ratio > 0 else None

    def _quotient(self, factors: Factors) -> Sum | None:
        """A sum of squares over positive bases whose exponents add up to at most 1."""
        above = [(base, p) for base, p in factors if p > 0]
        below = [(self.close(base), -p) for base, p in factors if p < 0]
        if len(above) != 1 or sum(p for _, p in below) > 1 or not all(self._is_positive(*f) for f in below):
            return None
        base, p = above[0]
        entries = [self.close(base)] if p == 2 else self.roots(base) if p == 1 else None
        if entries is None:
            return None
        divisor = below[0][0] if [p for _, p in below] == [1] else self.geo_mean(*zip(*below, strict=True))
        return self.squares_over(entries, divisor)

    def _is_positive(self, base: Sum, p: float) -> bool:
        """By its bounds, or because a fractional power of it is taken."""
        return p != round(p) or self.sign(base) > 0

    def _signed_product(self, factors: Factors) -> Sum | None:
        """Products of powers of positive bases, in the three cases in which they have a curvature."""
        closed = [(self.close(base), p) for base, p in factors]
        if not all(self._is_positive(base, p) for base, p in closed):
            return None
        bases, exponents = zip(*closed, strict=True)
        degree = sum(exponents)
        rising = [(base, p) for base, p in closed if p > 0]
        if len(rising) == len(closed):
            return self.geo_mean(bases, exponents) if degree <= 1 + UNIT_SUM_SLACK else None
        falling = [(base, -p) for base, p in closed if p < 0]
        weight = sum(p for _, p in falling)
        mean = (
            falling[0][0]
            if len(falling) == 1
            else self.geo_mean([b for b, _ in falling], [p / weight for _, p in falling])
        )
        if not rising:
            return self.power(mean, degree) if degree != round(degree) or self.sign(mean) > 0 else None
        if len(rising) > 1 or degree < 1 - UNIT_SUM_SLACK:
            return None
        base, p = rising[0]
        # u^p / v^w = u^p / d^(p - 1), where d = v^(w / (p - 1)) is concave.
        divisor = mean if degree <= 1 + UNIT_SUM_SLACK else self.geo_mean([mean], [weight / (p - 1)])
        return self.power_over(base, divisor, p)
