"""The model of a Pyomo block, and the way back to its variables and constraints."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from volcut_oracles.arrays import Array
from volcut_oracles.black_boxes import OpaqueFunction, OpaqueSet, require_domain
from volcut_oracles.cones import Cone, Orthant, Semidefinite, Zero
from volcut_oracles.from_pyomo.convexity import Low, judged, refusal
from volcut_oracles.from_pyomo.definitions import Definition, find_definitions
from volcut_oracles.from_pyomo.emitter import as_affine, emit_nodes, reachable
from volcut_oracles.from_pyomo.kernel_cones import Mapped
from volcut_oracles.from_pyomo.memberships import ConvexSetNeedsVolcut
from volcut_oracles.from_pyomo.reader import Membership, Row, read
from volcut_oracles.from_pyomo.sampling import find_counterexample
from volcut_oracles.from_pyomo.terms import Applied, Sum
from volcut_oracles.graph.affine import Affine, stack
from volcut_oracles.graph.compiler import Compiler
from volcut_oracles.graph.tape import Tape
from volcut_oracles.model import Model


def _shifted(body: Sum, bound: float, side: int) -> Sum:
    """side * (body - bound), sharing what it can."""
    return Sum(body.constant - bound, body.linear, body.atoms, body.products).times(side)


class Translator:
    """Variables take the first slots. Duals come back as Pyomo's: the objective's slope in the bound."""

    def __init__(self, block: Any) -> None:
        self._reading = reading = read(block)
        self._walker = walker = reading.walker
        self.variables, self.objective, self.sign = walker.variables, reading.objective, reading.sign
        self.model = Model()
        starts = [math.nan if variable.value is None else variable.value for variable in self.variables]
        self._x = self.model.new_variables(len(starts), np.array(starts, dtype=float))
        cost = judged(walker, reading.cost, self.objective, self.sign, is_objective=True)
        self._lows = [
            judged(walker, _shifted(row.body, bound, side), row.component, side)
            for row in reading.rows
            for bound, side in ((row.lower, -1), (row.upper, 1))
            if row.lower != row.upper and math.isfinite(bound) and not self._always_holds(row, side)
        ]
        self._equalities: list[tuple[Sum, Any]] = []
        self._definitions: list[tuple[Sum, Any, Definition]] = []
        self._sort_equalities([row for row in reading.rows if row.lower == row.upper], cost)
        roots = [(low.function, low.component) for low in (cost, *self._lows)]
        atoms = reachable([*roots, *((body, component) for body, component, _ in self._definitions)])
        domains = self._domains(atoms)
        emit_nodes(self.model, atoms)
        for node in self.model.nodes:
            if isinstance(node.atom, OpaqueFunction):
                require_domain(self.model, node.atom.box, node.args[0])
        self.model.objective = as_affine([cost.function], [self.objective])
        self.model.objective_name = lambda: f"'{self.objective.name}'"
        self._add_constraints(domains)
        undecided = [low for low in (cost, *self._lows, *domains) if not low.function.convex]
        trusted = [low for low in (cost, *self._lows) if low.is_trusted]
        self.undecided = list({id(low.component): low.component for low in (*undecided, *trusted)}.values())
        """The components that are neither proved convex nor shown not to be."""
        self.model.is_disciplined = not undecided
        # A black box may be slow, or undefined at a random point. The run checks such a function instead.
        tested = [low for low in undecided if not any(atom.atom.opaque for atom in reachable([(low.function, None)]))]
        if tested:
            self._sample(tested, domains)

    def _always_holds(self, row: Row, side: int) -> bool:
        """Whether the range of a nonlinear body implies this side, as in 0 <= x**2 <= 4."""
        if row.body.is_affine:
            return False
        closed = self._walker.close(row.body)
        low, high = self._walker.range(closed)
        return (high <= row.upper and not closed.convex) if side > 0 else (low >= row.lower and not closed.concave)

    def _sort_equalities(self, rows: list[Row], cost: Low) -> None:
        walker = self._walker
        bodies = [walker.close(_shifted(row.body, row.lower, 1)) for row in rows]
        found: dict[int, Definition] = {}
        if not all(body.is_affine for body in bodies):
            rigid = [entry for membership in self._reading.memberships for entry in membership.entries]
            # A constraint on one variable is a bound: it is checked afterwards, not counted as a push.
            pushing = [low.function for low in self._lows if low.function.atoms or len(low.function.linear) > 1]
            found = find_definitions([cost.function, *pushing], rigid, bodies)
        for index, (row, body) in enumerate(zip(rows, bodies, strict=True)):
            if definition := found.get(index):
                self._definitions.append((body, row.component, definition))
            if body.is_affine:
                self._equalities.append((body, row.component))
            elif definition is None:
                raise refusal(
                    row.component,
                    "it is a nonlinear equality, and defines no variable that the rest of the model pushes against it",
                )
            elif definition.side:
                total = _shifted(row.body, row.lower, definition.side)
                self._lows.append(judged(walker, total, row.component, definition.side))

    def _domains(self, atoms: dict[Applied, Any]) -> list[Low]:
        """The domains that the bounds do not imply."""
        return [
            Low(entry.times(-1.0), component, -1)
            for atom, component in atoms.items()
            for index in atom.atom.positive
            for entry in atom.args[index]
            if self._walker.range(entry)[0] < 0
        ]

    def _constrain(self, sums: Sequence[Sum], components: Sequence[Any], cone: Cone, is_domain: bool = False) -> Array:
        label = "the domain of '{}'" if is_domain else "'{}'"
        expression = as_affine(sums, components)
        if cone == Orthant():
            expression = -expression
        return self.model.constrain(expression, cone, lambda k: label.format(components[k].name), is_domain)

    def _add_constraints(self, domains: list[Low]) -> None:
        model, variables = self.model, self.variables
        bounds = np.array([variable.bounds for variable in variables], dtype=float).reshape(-1, 2)
        lower, upper = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T
        self._bound_duals = [
            model.constrain(self._x - lower, Orthant(), lambda k: f"the lower bound of '{variables[k].name}'"),
            model.constrain(upper - self._x, Orthant(), lambda k: f"the upper bound of '{variables[k].name}'"),
        ]
        self._lows.sort(key=lambda low: bool(low.function.atoms))
        split = sum(not low.function.atoms for low in self._lows)
        self._low_duals = np.concatenate(
            [
                self._constrain([low.function for low in lows], [low.component for low in lows], Orthant())
                for lows in (self._lows[:split], self._lows[split:])
            ]
        )
        bodies, components = ([body for body, _ in self._equalities], [component for _, component in self._equalities])
        self._equality_duals = self._constrain(bodies, components, Zero())
        self._constrain(
            [low.function for low in domains], [low.component for low in domains], Orthant(), is_domain=True
        )
        self._cone_duals = [self._add_membership(membership) for membership in self._reading.memberships]

    def _add_membership(self, membership: Membership) -> Callable[[Array], Array]:
        """Returns what reads its dual from the flat vector."""
        model, kind, component = self.model, membership.kind, membership.component
        entries, count = as_affine(membership.entries, [component]), len(membership.entries)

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
        where, (rows, columns) = np.arange(count).reshape(order, order), np.triu_indices(order, 1)
        if not entries.is_unchanged_by(lambda flat: flat[where.T.ravel()]):
            model.constrain(
                (entries.take(where[rows, columns]) - entries.take(where[columns, rows])).merged(), Zero(), name
            )
        duals = model.constrain(entries, Semidefinite(order), name)
        return lambda flat: flat[duals].reshape(order, order)

    def _sample(self, undecided: list[Low], domains: list[Low]) -> None:
        functions, walls = (
            as_affine([low.function for low in lows], [low.component for low in lows]) for lows in (undecided, domains)
        )
        extra = len(self.model.variables) - len(self.variables)
        lower, upper = (np.pad(side, (0, extra)) for side in (self._walker.lower, self._walker.upper))
        if (lower <= upper).all() and (found := find_counterexample(self.model, functions, -walls, lower, upper)):
            low = undecided[found.row]
            used = {
                slot
                for atom in reachable([(low.function, None)])
                for row in atom.args
                for e in row
                for slot in e.linear
            }
            ends = [
                ", ".join(f"{self.variables[s].name} = {end[s]:.6g}" for s in sorted(used)[:6]) for end in found.ends
            ]
            way = "above" if low.side > 0 else "below"
            raise refusal(
                low.component, f"midway between ({ends[0]}) and ({ends[1]}) it lies {found.excess:.3g} {way} its chord"
            )

    def values(self, slot_values: Array, tolerance: float) -> Array:
        """The variables' values, with each defined variable set to what its equality says."""
        x = slot_values[self.model.variables]
        if self._definitions:
            bodies, components, definitions = zip(*self._definitions, strict=True)
            residuals, slots = as_affine(bodies, components), [definition.slot for definition in definitions]
            weights = np.array([body.linear[slot] for body, slot in zip(bodies, slots, strict=True)])
            compiler = Compiler(self.model.variables, self.model.nodes, [residuals], self.model.slot_count)
            for _ in range(len(slots) + 1):
                changes = Tape(compiler.graph, x, exact=True).value(compiler.linear(residuals)) / weights
                x[slots] -= changes
                if not (np.abs(changes) > 1e-14 * np.abs(x[slots])).any():
                    break
            lower, upper = np.array(self._walker.lower)[slots], np.array(self._walker.upper)[slots]
            broken = ~(np.maximum(lower - x[slots], x[slots] - upper) <= 10 * tolerance * (1 + np.abs(x[slots])))
            if broken.any():
                name = self.variables[slots[broken.argmax()]].name
                raise refusal(
                    components[broken.argmax()],
                    f"a bound on '{name}' keeps it from the value that this equality defines",
                )
        return x[: len(self.variables)]

    def reduced_costs(self, flat: Array) -> Array:
        return self.sign * (flat[self._bound_duals[0]] - flat[self._bound_duals[1]]) + 0.0

    def duals(self, flat: Array, slot_values: Array) -> list[tuple[Any, Any]]:
        """Each constraint and its dual: a number, or an array for a cone."""
        totals = {id(row.component): 0.0 for row in self._reading.rows}
        cones = [low for low in self._lows if low.cone_side is not None]
        roots = as_affine([low.cone_side for low in cones if low.cone_side], [low.component for low in cones])
        with np.errstate(all="ignore"):
            sides = iter(self.model.evaluate(roots, slot_values[: self.model.slot_count].copy()).tolist())
        for low, dual in zip(self._lows, flat[self._low_duals].tolist(), strict=True):
            side = 1.0 if low.cone_side is None else max(next(sides), 0.0)
            if dual:
                dual *= low.root * side ** (1 - 1 / low.root) if side else math.inf
            totals[id(low.component)] -= low.side * dual
        for (_, component), dual in zip(self._equalities, flat[self._equality_duals].tolist(), strict=True):
            totals[id(component)] = dual
        members = zip(self._reading.memberships, self._cone_duals, strict=True)
        return [(row.component, self.sign * totals[id(row.component)] + 0.0) for row in self._reading.rows] + [
            (membership.component, self.sign * read_dual(flat) + 0.0) for membership, read_dual in members
        ]
