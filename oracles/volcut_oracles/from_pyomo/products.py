"""Products with a binary factor, in forms that are convex and agree with them wherever the binaries are 0 or 1.

For L <= u <= U, the product b u is a hidden variable w with L b <= w <= U b and L (1 - b) <= u - w <= U (1 - b). If u
is a binary too, w counts as one. For a convex f within such bounds, b f is max(L b, f - U (1 - b)).
"""

import math
from dataclasses import dataclass, field

from volcut_oracles.from_pyomo.discrete import whole_bounds
from volcut_oracles.from_pyomo.emitter import not_finite
from volcut_oracles.from_pyomo.perspectives import PerspectiveWalker
from volcut_oracles.from_pyomo.reading import Reading
from volcut_oracles.from_pyomo.terms import Sum, combination

_MOST_MONOMIALS = 1000  # of a cube or a higher power that is multiplied out; each may become a variable and three rows


class UnboundedFactorError(Exception):
    """A binary multiplies a linear expression that lacks a bound. The message says which."""


@dataclass
class Products:
    """The hidden variables so far. Equal products share one."""

    binaries_of: dict[int, frozenset[int]] = field(default_factory=dict)
    """For each that is a product of binaries, their slots."""
    slot_of: dict[object, int] = field(default_factory=dict)


def binaries(reading: Reading) -> set[int]:
    """The slots of the integers that can only be 0 or 1."""
    walker = reading.walker
    ranges = ((slot, whole_bounds(walker.lower[slot], walker.upper[slot])) for slot in walker.integers)
    return {slot for slot, (lower, upper) in ranges if lower >= 0 and upper <= 1}


class ProductWalker(PerspectiveWalker):
    """Walks an expression that the reading's own walker has seen, and shares its variables and their bounds."""

    def __init__(self, reading: Reading, products: Products) -> None:
        outer = reading.walker
        super().__init__(outer.clock, outer.scope)
        self.slot_of = outer.slot_of
        self.lower = outer.lower
        self.upper = outer.upper
        self.implied = outer.implied
        self.leans_on_rows = outer.leans_on_rows
        self._reading = reading
        self._products = products
        self._binaries = binaries(reading) | products.binaries_of.keys()

    def _split(self, affine: Sum) -> tuple[Sum, Sum]:
        """The terms in binaries with the constant, and the other terms."""
        binary = Sum(affine.constant)
        rest = Sum()
        for slot, weight in affine.linear.items():
            (binary if slot in self._binaries else rest).linear[slot] = weight
        return binary, rest

    def _is_binary(self, total: Sum) -> bool:
        return total.is_affine and bool(total.linear) and self._binaries.issuperset(total.linear)

    def multiply(self, left: Sum, right: Sum) -> Sum:
        if left.is_affine and right.is_affine and left.linear and right.linear:
            return self._of_affine(left, right)
        for binary, other in ((left, right), (right, left)):
            if self._is_binary(binary) and not other.is_affine and (switched := self._of_curved(binary, other)):
                return switched
        return super().multiply(left, right)

    def raised(self, total: Sum, p: float) -> Sum:
        if not (self._is_binary(total) and p > 1 and p == round(p)):
            return super().raised(total, p)
        if len(total.linear) == 1:
            ((slot, weight),) = total.linear.items()
            return Sum(total.constant**p).add(
                Sum(linear={slot: 1.0}), (total.constant + weight) ** p - total.constant**p
            )
        if p > 2 and p * math.log(len(total.linear)) > math.log(_MOST_MONOMIALS):
            return super().raised(total, p)
        return self._of_affine(self.raised(total, p - 1), total)

    def _of_affine(self, left: Sum, right: Sum) -> Sum:
        (a, u), (b, v) = self._split(left), self._split(right)
        is_square = bool(u.linear) and left.ratio_to(right) is not None  # which has a curvature as it stands
        if is_square or not (a.linear or b.linear):
            return super().multiply(left, right)
        total = Sum().add(right, a.constant).add(Sum(linear=left.linear), b.constant)
        for slot, weight in self.clock.watched(a.linear.items()):
            for other, share in b.linear.items():
                total.add(self._of_binaries(slot, other), weight * share)
        for binary, factor in ((a, v), (b, u)):
            for slot, weight in binary.linear.items() if factor.linear else ():
                total.add(self._of_bounded(slot, factor), weight)
        return total.add(super().multiply(u, v))

    def _of_binaries(self, first: int, second: int) -> Sum:
        products = self._products
        factors = {slot: products.binaries_of.get(slot, frozenset([slot])) for slot in (first, second)}
        key = factors[first] | factors[second]
        slot = next((slot for slot, own in factors.items() if own == key), products.slot_of.get(key))
        if slot is None:
            slot = products.slot_of[key] = self._linked(first, Sum(linear={second: 1.0}), 0.0, 1.0)
            products.binaries_of[slot] = key
            self._binaries.add(slot)
        return Sum(linear={slot: 1.0})

    def _of_bounded(self, binary: int, factor: Sum) -> Sum:
        scale = max(factor.linear.values(), key=abs)
        unit = Sum(linear={slot: weight / scale for slot, weight in factor.linear.items()})
        key = binary, frozenset(unit.linear.items())
        if key not in self._products.slot_of:
            lower, upper = self.range(unit)
            if not math.isfinite(upper - lower):
                raise self._unbounded(binary, unit, 1 if upper == math.inf else -1)
            self._products.slot_of[key] = self._linked(binary, unit, lower, upper)
        return Sum(linear={self._products.slot_of[key]: scale})

    def _unbounded(self, binary: int, factor: Sum, side: int) -> Exception:
        for slot, weight in factor.linear.items():
            word, bounds = ("upper", self.upper) if weight * side > 0 else ("lower", self.lower)
            if math.isinf(bounds[slot]):
                names = self._reading.name(binary), self._reading.name(slot)
                return UnboundedFactorError(
                    f"it multiplies the binary '{names[0]}' by '{names[1]}', which has no finite {word} bound"
                )
        return not_finite(self.component)

    def _linked(self, binary: int, u: Sum, lower: float, upper: float) -> int:
        """The slot of a new variable that equals binary · u."""
        reading = self._reading

        def name() -> str:
            terms = " + ".join(reading.name(s) if w == 1 else f"{w:g}*{reading.name(s)}" for s, w in u.linear.items())
            return f"{reading.name(binary)}*{terms if len(u.linear) == 1 else f'({terms})'}"

        start = reading.start(binary) * sum(weight * reading.start(slot) for slot, weight in u.linear.items())
        on = Sum(linear={binary: 1.0})
        off = Sum(1.0, {binary: -1.0})
        slot = reading.new_variable(name, min(lower, 0.0), max(upper, 0.0), start, release=on)
        w = Sum(linear={slot: 1.0})
        for side, bound in ((-1.0, lower), (1.0, upper)):
            if bound:  # or it is the variable's own bound
                reading.link(reading.hidden[-1], combination([(side, w), (-side * bound, on)]), release=on)
            reading.link(reading.hidden[-1], combination([(side, u), (-side, w), (-side * bound, off)]), release=off)
        return slot

    def _of_curved(self, binary: Sum, function: Sum) -> Sum | None:
        """None unless the function is bounded, and convex or concave."""
        closed = self.close(function)
        sign = 1.0 if closed.convex else -1.0
        f = closed.times(sign)
        lower, upper = sorted(sign * end for end in self.range(closed))
        if not (f.convex and math.isfinite(upper - lower)):
            return None

        def switched(on: Sum) -> Sum:
            return self.maximum([on.times(lower), Sum(-upper).add(f).add(on, upper)])

        if len(binary.linear) > 1:
            terms = [(weight, switched(Sum(linear={slot: 1.0}))) for slot, weight in binary.linear.items()]
            return combination([(binary.constant, f), *terms]).times(sign)
        # By its two values, so that 1 - b does not become the difference of two convex functions.
        ((slot, weight),) = binary.linear.items()
        cases = (binary.constant, Sum(1.0, {slot: -1.0})), (binary.constant + weight, Sum(linear={slot: 1.0}))
        return combination((sign * value, switched(on)) for value, on in cases)
