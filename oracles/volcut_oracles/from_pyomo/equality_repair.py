"""From a point of the relaxation, in which nonlinear equalities are inequalities, to one where they hold.

A defined variable is set to its value. The other equalities are restored by Newton steps of least norm. If the
point is then feasible and as good, the relaxation's bound proves it optimal; the caller audits that.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from volcut_oracles.from_pyomo.convexity import Verdicts, refusal
from volcut_oracles.from_pyomo.emitter import as_affine
from volcut_oracles.from_pyomo.reading import Reading
from volcut_oracles.from_pyomo.terms import Sum
from volcut_oracles.graph.affine import Affine
from volcut_oracles.graph.compiler import Compiler
from volcut_oracles.graph.tape import Tape
from volcut_oracles.linalg.least_moves import factored_least_move
from volcut_oracles.model import Model
from volcut_oracles.model.audit import LEEWAY, RAY_STEPS
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.errors import NonconvexError

_SETTLED = 1e-14  # a relative change that is rounding
_NEWTON_STEPS = 30  # near a solution a few suffice, so more would not converge either
_NEARLY_SETTLED = 1e-8  # will do after the last step: variables that cannot move may leave the rows inconsistent
_SMALL_SHARE = 1e-6  # of the largest variable: the size by which one near zero is measured
_RELUCTANCE = 1e-3  # of a variable inside a function to move, so that the linear ones take up the slack if they can
_SCATTER = (0.0, 0.1, 0.1, 1.0, 1.0, 1.0, 10.0, 10.0)  # of random starts, in units of each variable's size


def _stacked(pairs: Sequence[tuple[Sum, Any]]) -> Affine:
    return as_affine([total for total, _ in pairs], [component for _, component in pairs])


class EqualityRepair:
    def __init__(self, model: Model, reading: Reading, verdicts: Verdicts) -> None:
        self._model = model
        self._name = reading.name
        self._verdicts = verdicts
        self._defined = np.array([definition.slot for _, _, definition in verdicts.definitions], dtype=int)
        self._weights = np.array([body.linear[definition.slot] for body, _, definition in verdicts.definitions])
        definitions = [(body, component) for body, component, _ in verdicts.definitions]
        relaxed = [(low.function, low.component) for low in verdicts.relaxed]
        others = [low for low in verdicts.lows if id(low.component) not in verdicts.sides]
        groups = (
            definitions,
            [*relaxed, *(pair for pair in definitions if not pair[0].is_affine), *verdicts.equalities],
            [(low.function, low.component) for low in (*others, *verdicts.domains)],
        )
        roots = [_stacked(group) for group in groups]
        compiler = Compiler(model.variables, model.nodes, roots, model.slot_count)
        self._graph = compiler.graph
        self._definitions, self._equalities, self._inequalities = map(compiler.linear, roots)
        bounds = reading.with_hidden(reading.bounds)
        extra = len(model.variables) - bounds.shape[1]
        self._lower, self._upper = (np.pad(side, (0, extra)) for side in bounds)
        for low in others:
            if low.function.is_affine and len(low.function.linear) == 1:
                self._note_bound(low.function)
        self._mobility = np.pad(np.ones(bounds.shape[1]), (0, extra))
        self._mobility[[s for atom in verdicts.atoms for row in atom.args for e in row for s in e.linear]] = _RELUCTANCE
        self._mobility[[s for cone in reading.memberships for entry in cone.entries for s in entry.linear]] = 0.0
        self._mobility[model.integers] = 0.0

    def _note_bound(self, row: Sum) -> None:
        ((slot, weight),) = row.linear.items()
        if weight > 0:
            self._upper[slot] = min(self._upper[slot], -row.constant / weight)
        else:
            self._lower[slot] = max(self._lower[slot], -row.constant / weight)

    def candidates(self, slot_values: Array) -> Iterator[Array]:
        """Points nearby at which the equalities hold.

        The second only takes up slack. It keeps the violations that the solve allowed, which may be worth the gap.
        The third also lets variables leave their bounds: beside integers, which never move, they may be all there is.
        """
        x = self._with_definitions(slot_values)
        points: Iterable[Array | None] = [x]
        if self._verdicts.relaxed:
            kept = Tape(self._graph, x).value(self._equalities).copy()
            kept[: len(self._verdicts.relaxed)] = np.maximum(kept[: len(self._verdicts.relaxed)], 0.0)
            exact = np.zeros(len(kept))
            inner = self._mobility * (x > self._lower) * (x < self._upper)
            points = (self._projected(x, *way) for way in ((exact, inner), (kept, inner), (exact, self._mobility)))
        return self._by_slot(points, slot_values)

    def any_points(self, slot_values: Array) -> Iterator[Array]:
        """The same with no regard for the objective. Random starts leave a centre, where no slope shows a way."""
        yield from self.candidates(slot_values)
        x = slot_values[self._model.variables]
        moves = np.random.default_rng(0).standard_normal((len(_SCATTER), len(x))) * (self._mobility > 0) * (1 + abs(x))
        starts = (
            np.clip(x + size * move, self._lower, self._upper) for size, move in zip(_SCATTER, moves, strict=True)
        )
        exact = np.zeros(len(self._equalities.offset))
        yield from self._by_slot((self._projected(start, exact, self._mobility, x) for start in starts), slot_values)

    def _by_slot(self, points: Iterable[Array | None], slot_values: Array) -> Iterator[Array]:
        for point in points:
            if point is not None:
                values = slot_values.copy()
                values[self._model.variables] = point
                yield values

    def _with_definitions(self, slot_values: Array) -> Array:
        x = slot_values[self._model.variables]
        for _ in range(len(self._defined) + 1):
            changes = Tape(self._graph, x, exact=True).value(self._definitions) / self._weights
            x[self._defined] -= changes
            if not (np.abs(changes) > _SETTLED * np.abs(x[self._defined])).any():
                break
        return x

    def _projected(self, x: Array, target: Array, mobility: Array, origin: Array | None = None) -> Array | None:
        """A point at which the equalities miss by `target`. None if the steps do not converge.

        A bound or an inequality that a step crosses is treated as an equality from then on. An inequality may stay
        as violated as it is at the `origin`, which is x by default.
        """
        allowed = np.maximum(Tape(self._graph, x if origin is None else origin).value(self._inequalities), 0.0)
        active = np.zeros(len(allowed), dtype=bool)
        for left in reversed(range(_NEWTON_STEPS)):
            tape = Tape(self._graph, x)
            misses = tape.value(self._equalities) - target
            excess = tape.value(self._inequalities) - allowed
            active |= excess > 0
            equalities = tape.pullback(self._equalities, sp.eye_array(len(misses), format="csr"))
            inequalities = tape.pullback(self._inequalities, sp.eye_array(len(active), format="csr")[active])
            jacobian = sp.vstack([sp.csr_array(equalities), sp.csr_array(inequalities)], format="csr")
            residuals = np.append(misses, excess[active])
            if not (np.isfinite(residuals).all() and np.isfinite(jacobian.data).all()):
                break
            # Measured by the rows' own slopes, so that scaling an equality down does not make it hold.
            violations = np.append(np.abs(misses), excess[active])
            sizes = abs(jacobian) @ (np.abs(x) + _SMALL_SHARE * np.abs(x).max())
            if (violations <= (_SETTLED if left else _NEARLY_SETTLED) * sizes).all():
                return x
            moved = x - factored_least_move(jacobian, residuals, mobility)
            x = np.clip(moved, self._lower, self._upper)
            mobility = mobility * (x == moved)
        return None

    def _blocked(self, slot_values: Array, tolerance: float) -> NonconvexError | None:
        x = self._with_definitions(slot_values)[self._defined]
        excess = np.maximum(self._lower[self._defined] - x, x - self._upper[self._defined])
        broken = (excess == np.inf) | (excess > LEEWAY * tolerance * (1 + np.abs(x)))
        if not broken.any():
            return None
        _, component, definition = self._verdicts.definitions[broken.argmax()]
        name = self._name(definition.slot)
        return refusal(component, f"a bound on '{name}' keeps it from the value that this equality defines")

    def loose(self, slot_values: Array, tolerance: float) -> NonconvexError | None:
        """The error for an optimum of the relaxation that could not be tightened. None if no equality is to blame."""
        if (blocked := self._blocked(slot_values, tolerance)) or not self._verdicts.relaxed:
            return blocked
        tape = Tape(self._graph, slot_values[self._model.variables], exact=True)
        slacks = -tape.value(self._equalities)[: len(self._verdicts.relaxed)]
        return refusal(
            self._verdicts.relaxed[slacks.argmax()].component,
            f"it is a nonlinear equality, and its convex relaxation is slack by {slacks.max():.3g} at the optimum",
        )

    def check_ray(self, slot_values: Array, ray: Array | None, tolerance: float) -> None:
        """Raise unless a ray of the relaxation shows that the model itself is unbounded."""
        if self._verdicts.relaxed:
            why = "it is a nonlinear equality, and its convex relaxation is unbounded, which proves nothing"
            raise refusal(self._verdicts.relaxed[0].component, why)
        if ray is None:
            return
        own = self._model.variables
        length = (1 + np.abs(slot_values[own]).max()) / np.abs(ray[own]).max()
        for step in RAY_STEPS:
            if blocked := self._blocked(slot_values + step * length * ray, tolerance):
                raise blocked
