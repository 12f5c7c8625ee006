"""A Pyomo model as its author wrote it, for the audit: expressions are evaluated, not their translations."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.core.kernel import conic

from volcut_oracles.from_pyomo.discrete import Discrete
from volcut_oracles.from_pyomo.evaluation import Evaluator
from volcut_oracles.from_pyomo.memberships import ConvexSetNeedsVolcut, Marker, SemidefiniteNeedsVolcut
from volcut_oracles.from_pyomo.reading import Membership, OrderedSet, Reading
from volcut_oracles.model.audit import Measurement
from volcut_oracles.support.arrays import Array, smat

_SHIFTS = (0.0, *(2.0**k for k in range(-36, 100)))  # a cone's violation is known within a factor of two

ConeSides = Callable[[Array], Mapping[tuple[int, int], tuple[float, float]]]
"""At a point, M^q and q for each row R <= M that is solved as R^q <= M^q, by its constraint's id and its side."""


class PyomoOriginal:
    """The entries of an evaluation are the rows, the cones, the ordered sets, the bounds, and the discrete domains.

    `relaxed` tells, by a constraint's id, which side of a nonlinear equality counts: 1, -1, or 0 for neither.
    """

    def __init__(self, reading: Reading, cone_sides: ConeSides, relaxed: Mapping[int, int]) -> None:
        self._reading = reading
        self._variables = reading.walker.variables
        self._cone_sides = cone_sides
        self._relaxed = relaxed
        self._slots_in: dict[Discrete, list[int]] = defaultdict(list)
        for slot, domain in reading.walker.discrete.items():
            self._slots_in[domain].append(slot)

    def _evaluator(self, slot_values: Array) -> Evaluator:
        walker = self._reading.walker
        values = dict(zip(walker.slot_of, slot_values.tolist(), strict=False))
        values.update((key, value) for key, (_, value) in walker.fixed.items())
        return Evaluator(values)

    def evaluate(self, slot_values: Array) -> Measurement:
        reading = self._reading
        evaluator = self._evaluator(slot_values)
        sides = self._cone_sides(slot_values)
        violations = []
        for row in reading.rows:
            key = id(row.component)
            body = evaluator.value(row.expression)
            worst = 0.0
            for side, bound in ((-1, row.lower), (1, row.upper)):
                if bound != side * math.inf and self._relaxed.get(key, side) == side:
                    excess = side * (body - bound)
                    if not excess <= worst:
                        worst = _as_root(excess, *sides[key, side]) if (key, side) in sides else excess
            violations.append(worst)
        violations += [_outside(membership, evaluator) for membership in reading.memberships]
        violations += [_beyond_window(ordered, evaluator) for ordered in reading.ordered_sets]
        x = slot_values[: len(self._variables)]
        lower, upper = reading.bounds
        beyond = np.maximum(np.maximum(lower - x, x - upper), 0.0)
        between = [domain.distances(x[slots]) for domain, slots in self._slots_in.items()]
        value = reading.sign * evaluator.value(reading.expression)
        return Measurement(value, np.concatenate([violations, beyond, *between]))

    def name(self, index: int) -> str:
        reading = self._reading
        owners: list[Any] = [*reading.rows, *reading.memberships, *reading.ordered_sets]
        if index < len(owners):
            return f"'{owners[index].component.name}'"
        index -= len(owners)
        if index < len(self._variables):
            return f"a bound of '{self._variables[index].name}'"
        discrete = [slot for slots in self._slots_in.values() for slot in slots]
        return f"the domain of '{self._variables[discrete[index - len(self._variables)]].name}'"

    def slacks(self, slot_values: Array) -> list[tuple[Any, float]]:
        """Each row's bound less its body. Of two bounds the farther counts, as with Pyomo's other solvers."""
        evaluator = self._evaluator(slot_values)
        found = []
        for row in self._reading.rows:
            body = evaluator.value(row.expression)
            gaps = [bound - body for bound in (row.lower, row.upper) if math.isfinite(bound)]
            found.append((row.component, max(gaps, key=abs, default=math.inf)))
        return found


def _as_root(excess: float, side: float, q: float) -> float:
    """R - M, or R^q - M^q if that is less: a cone of radius 1e4 is not held to 1e-7 in the square of its radius."""
    if not (side > 0 and math.isfinite(excess)):
        return excess
    return min(excess, float(q * excess * np.float64(side) ** (1 - 1 / q)))


def _beyond_window(ordered: OrderedSet, evaluator: Evaluator) -> float:
    """The largest member outside `level` neighbours, where these are chosen best."""
    sizes = np.abs([evaluator.value(member) for member in ordered.members])
    if len(sizes) <= ordered.level:
        return 0.0
    before = np.maximum.accumulate(np.append(0.0, sizes))
    after = np.maximum.accumulate(np.append(0.0, sizes[::-1]))[::-1]
    return float(np.maximum(before[: -ordered.level], after[ordered.level :]).min())


def _outside(membership: Membership, evaluator: Evaluator) -> float:
    kind = membership.kind
    values = np.array([evaluator.value(entry) for entry in (kind.args if isinstance(kind, Marker) else kind.members)])
    if not np.isfinite(values).all():
        return math.nan
    if isinstance(kind, SemidefiniteNeedsVolcut):
        matrix = values.reshape(math.isqrt(len(values)), -1)
        return max(-kind._apply_operation(values.tolist()), float(np.abs(matrix - matrix.T).max()))
    if isinstance(kind, ConvexSetNeedsVolcut):
        return kind.distance(values.tolist())
    cone = membership.component
    if isinstance(cone, conic.svec_psdcone):
        return max(-float(np.linalg.eigvalsh(smat(values))[0]), 0.0)
    members = values.tolist()
    return next((shift for shift in _SHIFTS if _holds(cone, members, shift)), math.inf)


def _holds(cone: Any, members: list[float], shift: float) -> bool:
    """Whether a kernel cone holds its members once they are shifted inward.

    The cone's own body is no measure: it is in squared units, or undefined on the cone's edge.
    """
    raised = [member + shift for member in members]
    if isinstance(cone, conic.quadratic):
        return math.hypot(*members[1:]) <= raised[0]
    if isinstance(cone, conic.rotated_quadratic):
        return math.hypot(*members[2:]) <= math.sqrt(2) * _mean(raised[:2], [0.5, 0.5])
    if isinstance(cone, conic.primal_exponential):
        return _is_above_exponential(raised[0], raised[1], members[2] - shift)
    if isinstance(cone, conic.dual_exponential):
        x2 = members[2] - shift
        return _is_above_exponential(raised[0], -x2, x2 - raised[1])
    if isinstance(cone, conic.primal_power | conic.dual_power):
        alpha = Evaluator({}).value(cone.alpha)
        weights = [alpha, 1 - alpha]
        unit = _mean(weights, weights) if isinstance(cone, conic.dual_power) else 1.0
        return math.hypot(*members[2:]) <= _mean(raised[:2], weights) / unit
    n = len(members) - 1
    return abs(members[-1]) <= _mean(raised[:n], [1 / n] * n) * (n if isinstance(cone, conic.dual_geomean) else 1)


def _mean(bases: Sequence[float], weights: Sequence[float]) -> float:
    """The geometric mean; -inf outside its domain."""
    return math.prod(map(math.pow, bases, weights)) if min(bases) >= 0 else -math.inf


def _is_above_exponential(r: float, s: float, u: float) -> bool:
    """r >= s exp(u / s), with r and s positive."""
    return r > 0 and s > 0 and u <= s * (math.log(r) - math.log(s))
