"""The model of a Pyomo block, and the way back to its variables and constraints."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from volcut_oracles.cones import Cone, Orthant, Semidefinite, Zero
from volcut_oracles.external.black_boxes import OpaqueFunction, OpaqueSet, require_domain
from volcut_oracles.from_pyomo.audit import ConeSides, PyomoOriginal
from volcut_oracles.from_pyomo.choices import link_choices
from volcut_oracles.from_pyomo.convexity import Low, Verdicts, check_convexity, refusal
from volcut_oracles.from_pyomo.emitter import as_affine, emit_nodes, reachable
from volcut_oracles.from_pyomo.equality_repair import EqualityRepair
from volcut_oracles.from_pyomo.kernel_cones import Mapped
from volcut_oracles.from_pyomo.linearising import linearise_products
from volcut_oracles.from_pyomo.memberships import ConvexSetNeedsVolcut
from volcut_oracles.from_pyomo.memory import Walks, abbreviated_in, lasting
from volcut_oracles.from_pyomo.reader import read
from volcut_oracles.from_pyomo.reading import Hidden, Membership, Reading
from volcut_oracles.from_pyomo.sampling import find_counterexample
from volcut_oracles.from_pyomo.scope import AS_IT_STANDS, Scope
from volcut_oracles.from_pyomo.terms import Sum
from volcut_oracles.graph.affine import Affine, stack
from volcut_oracles.graph.inspection import is_unchanged_by
from volcut_oracles.model import Model
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.clock import Clock, in_force
from volcut_oracles.support.errors import ModelError, NonconvexError


def _verdicts(reading: Reading) -> Verdicts:
    linearise_products(reading)
    link_choices(reading)
    return check_convexity(reading)


def _written_out(block: Any, clock: Clock, scope: Scope) -> tuple[Reading, Verdicts]:
    reading = read(block, clock, scope, {}, None)
    return reading, _verdicts(reading)


def _judged(block: Any, clock: Clock, scope: Scope, earlier: Walks) -> tuple[Reading, Verdicts]:
    """With shared expressions abbreviated, unless that leaves a doubt: Σ x[i] * total is convex only written out."""
    crowded = abbreviated_in(earlier)
    reading = read(block, clock, scope, earlier, crowded)
    if reading.abbreviated - crowded:  # its first users hold copies, whose rows would be dense and nearly parallel
        reading = read(block, clock, scope, {}, reading.abbreviated)
    try:
        verdicts = _verdicts(reading)
    except (ModelError, NonconvexError):
        if not reading.abbreviated:
            raise
    else:
        if not (reading.abbreviated and (verdicts.undecided or verdicts.relaxed)):
            return reading, verdicts
    return _written_out(block, clock, scope)


def _value(model: Model, expression: Affine, slot_values: Array) -> Array:
    with np.errstate(all="ignore"):
        return model.evaluate(expression, slot_values[: model.slot_count].copy())


def _is_one(binary: Sum | None, slot_values: Array) -> bool:
    return binary is not None and binary.constant + sum(w * slot_values[s] for s, w in binary.linear.items()) > 0.5


def _cone_sides(model: Model, lows: Sequence[Low]) -> ConeSides:
    cones = [low for low in lows if low.cone_side is not None]
    if not cones:
        return lambda _: {}
    # Now, since the next translation renumbers the atoms.
    roots = as_affine([low.cone_side for low in cones if low.cone_side], [low.component for low in cones])

    def at(slot_values: Array) -> dict[tuple[int, int], tuple[float, float]]:
        sides = np.maximum(_value(model, roots, slot_values), 0.0).tolist()
        return {(id(low.component), low.side): (side, low.root) for low, side in zip(cones, sides, strict=True)}

    return at


class PyomoTranslator:
    """The user's variables take the first slots. Duals come back as Pyomo's: the objective's slope in the bound."""

    def __init__(
        self,
        block: Any,
        deadline: float = math.inf,
        scope: Scope = AS_IT_STANDS,
        earlier: Walks | None = None,
        abbreviates: bool = True,
    ) -> None:
        """Raises `OutOfTimeError` once `time.perf_counter()` passes the deadline.

        `earlier` are the `walks` of the block's last translation. They serve once, even if this one fails.
        """
        self._clock = Clock(deadline)
        with in_force(deadline):
            source = block, self._clock, scope
            reading, verdicts = _judged(*source, earlier or {}) if abbreviates else _written_out(*source)
        reading.walker.abbreviate = None  # with no cycle left, a translation is freed without the garbage collector
        self.reading = reading
        self.walks = lasting(reading.walks, reading.walker)
        self.variables = reading.walker.variables
        self.fixed = list(reading.walker.fixed.values())
        """The fixed variables that are in use, each with its value."""
        self.objective = reading.objective
        self.sign = reading.sign
        self.constraint_count = len(reading.rows) + len(reading.memberships) + len(reading.ordered_sets)
        discrete = [self.variables[slot] for slot in reading.walker.discrete]
        self.binary_count = sum(variable.is_binary() for variable in discrete)
        self.integer_count = len(discrete) - self.binary_count
        """Of the user's variables that are neither continuous nor binary."""
        self._lows = sorted(verdicts.lows, key=lambda low: bool(low.function.atoms))
        self._equalities = verdicts.equalities
        self.model = Model()
        self.model.clock = self._clock.with_grace()
        starts = np.array([variable.value for variable in (*self.variables, *reading.hidden)], float)  # None is NaN
        self._x = self.model.new_variables(len(starts), starts)
        self.model.require_integers(np.fromiter(reading.walker.integers, np.intp))
        emit_nodes(self.model, verdicts.atoms, self._clock)
        for node in self.model.nodes:
            if isinstance(node.atom, OpaqueFunction):
                require_domain(self.model, node.atom.box, node.args[0])
        self.model.objective = as_affine([verdicts.cost.function], [self.objective])
        self.model.objective_name = lambda: f"'{reading.objective.name}'"
        self.sources: list[tuple[Array, Sequence[Any]]] = []
        """Dual positions, and the component that each comes from, or one for all."""
        self._add_constraints(verdicts.domains)
        undecided = verdicts.undecided
        trusted = [low for low in (verdicts.cost, *self._lows) if low.is_trusted]
        self.undecided = list({id(low.component): low.component for low in (*undecided, *trusted)}.values())
        """The components that are neither proved convex nor shown not to be."""
        self.model.is_disciplined = not undecided
        # A black box may be slow, or undefined at a random point. The run checks such a function instead.
        tested = [low for low in undecided if not any(atom.atom.opaque for atom in reachable([(low.function, None)]))]
        if tested:
            self._sample(tested, verdicts.domains)
        self._cone_sides = _cone_sides(self.model, self._lows)
        self.original = PyomoOriginal(reading, self._cone_sides, {})
        self.relaxation = PyomoOriginal(reading, self._cone_sides, verdicts.sides)
        """The original with each nonlinear equality relaxed, as it is in `model`."""
        self.tightening = EqualityRepair(self.model, reading, verdicts) if verdicts.sides else None

    def _constrain(self, sums: Sequence[Sum], components: Sequence[Any], cone: Cone, is_domain: bool = False) -> Array:
        if not sums:
            return np.zeros(0, dtype=np.intp)
        self._clock.check()
        label = "the domain of '{}'" if is_domain else "'{}'"
        expression = as_affine(sums, components)
        if cone == Orthant():
            expression = -expression
        duals = self.model.constrain(expression, cone, lambda k: label.format(components[k].name), is_domain)
        self.sources.append((duals, components))
        return duals

    def _add_constraints(self, domains: list[Low]) -> None:
        model = self.model
        name = self.reading.name
        lower, upper = self.reading.with_hidden(self.reading.bounds)
        self.bound_duals = [
            model.constrain(self._x - lower, Orthant(), lambda k: f"the lower bound of '{name(k)}'"),
            model.constrain(upper - self._x, Orthant(), lambda k: f"the upper bound of '{name(k)}'"),
        ]
        split = sum(not low.function.atoms for low in self._lows)
        self._low_duals = np.concatenate(
            [
                self._constrain([low.function for low in lows], [low.component for low in lows], Orthant())
                for lows in (self._lows[:split], self._lows[split:])
            ]
        )
        bodies = [body for body, _ in self._equalities]
        components = [component for _, component in self._equalities]
        self._equality_duals = self._constrain(bodies, components, Zero())
        self._constrain(
            [low.function for low in domains], [low.component for low in domains], Orthant(), is_domain=True
        )
        self._cone_duals = []
        for membership in self._clock.watched(self.reading.memberships):
            first = model.dual_count
            self._cone_duals.append(self._add_membership(membership))
            self.sources.append((np.arange(first, model.dual_count), [membership.component]))

    def _add_membership(self, membership: Membership) -> Callable[[Array], Array]:
        """Returns what reads its dual from the flat vector."""
        model = self.model
        kind = membership.kind
        component = membership.component
        entries = as_affine(membership.entries, [component])
        count = len(membership.entries)

        def name(_: int) -> str:
            return f"'{component.name}'"

        if isinstance(kind, Mapped):
            entries = stack([entries, model.new_variables(kind.pieces[0].matrix.shape[1] - count)])
            points = [stack([entries.mapped(p.matrix), Affine.constant(p.constants)]) for p in kind.pieces]
            places = [
                (p.matrix, model.constrain(point, p.cone, name)) for p, point in zip(kind.pieces, points, strict=True)
            ]
            return lambda flat: np.sum([flat[duals[: m.shape[0]]] @ m for m, duals in places], axis=0)[:count]
        if isinstance(kind, ConvexSetNeedsVolcut):
            own = model.constrain(entries, OpaqueSet(kind.box(name(0))), name)
            return lambda flat: flat[own].reshape(kind.shape)
        order = math.isqrt(count)
        where = np.arange(count).reshape(order, order)
        (rows, columns) = np.triu_indices(order, 1)
        if not is_unchanged_by(entries, lambda flat: flat[where.T.ravel()]):
            model.constrain(
                (entries.take(where[rows, columns]) - entries.take(where[columns, rows])).merged(), Zero(), name
            )
        duals = model.constrain(entries, Semidefinite(order), name)
        return lambda flat: flat[duals].reshape(order, order)

    def _sample(self, undecided: list[Low], domains: list[Low]) -> None:
        functions, walls = (
            as_affine([low.function for low in lows], [low.component for low in lows]) for lows in (undecided, domains)
        )
        extra = len(self.model.variables) - self._x.size
        lower, upper = (np.pad(side, (0, extra)) for side in self.reading.with_hidden(self.reading.box))
        if (lower > upper).any():
            return
        if found := find_counterexample(self.model, functions, -walls, lower, upper, self._clock):
            low = undecided[found.row]
            used = {
                slot
                for atom in reachable([(low.function, None)])
                for row in atom.args
                for e in row
                for slot in e.linear
            }
            ends = [", ".join(f"{self.reading.name(s)} = {end[s]:.6g}" for s in sorted(used)[:6]) for end in found.ends]
            way = "above" if low.side > 0 else "below"
            raise refusal(
                low.component, f"midway between ({ends[0]}) and ({ends[1]}) it lies {found.excess:.3g} {way} its chord"
            )

    def cost(self, slot_values: Array) -> float:
        return float(_value(self.model, self.model.objective, slot_values).sum())

    def reduced_costs(self, flat: Array) -> Array:
        """An integer's comes after the model's duals."""
        costs = flat[self.bound_duals[0]] - flat[self.bound_duals[1]]
        if len(integers := self.model.integers):
            costs[integers] = flat[self.model.dual_count :]
        return self.sign * costs[: len(self.variables)] + 0.0

    def implied_rows(self, slot_values: Array) -> Array:
        """The duals' positions of the links that are released at a point. They would take the user's rows' prices."""

        def are_released(owners: Sequence[Low | Hidden]) -> Array:
            return np.array([_is_one(each.release, slot_values) for each in owners], dtype=bool)

        hidden = len(self.variables) + np.flatnonzero(are_released(self.reading.hidden))
        return np.concatenate([self._low_duals[are_released(self._lows)], *(side[hidden] for side in self.bound_duals)])

    def duals(self, flat: Array, slot_values: Array | None) -> list[tuple[Any, Any]]:
        """Each constraint and its dual: a number, or an array for a cone. Farkas multipliers have no point."""
        totals: dict[int, float] = defaultdict(float)
        sides = {} if slot_values is None else self._cone_sides(slot_values)
        for low, dual in zip(self._lows, flat[self._low_duals].tolist(), strict=True):
            side, root = sides.get((id(low.component), low.side), (1.0, 1.0))
            if dual:
                dual *= root * side ** (1 - 1 / root) if side else math.inf
            totals[id(low.component)] -= low.side * dual
        for (_, component), dual in zip(self._equalities, flat[self._equality_duals].tolist(), strict=True):
            totals[id(component)] = dual
        members = zip(self.reading.memberships, self._cone_duals, strict=True)
        return [(row.component, self.sign * totals[id(row.component)] + 0.0) for row in self.reading.rows] + [
            (membership.component, self.sign * read_dual(flat) + 0.0) for membership, read_dual in members
        ]
