"""The walk over a CVXPY problem that builds a model, and reads values and duals back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import cvxpy as cp
import numpy as np

from volcut_oracles.from_cvxpy import affine_atoms, constraints, private
from volcut_oracles.from_cvxpy.atom_classes import look_up
from volcut_oracles.from_cvxpy.cache import Base, Cache, Pieces
from volcut_oracles.from_cvxpy.lasting import ATOM_RULES, Lasting, LongSum, long_sum
from volcut_oracles.from_cvxpy.reader import Reader, Rewriting
from volcut_oracles.from_cvxpy.trees import is_constant, post_order
from volcut_oracles.from_cvxpy.variables import Placed, as_array, check_matrix_sizes, place
from volcut_oracles.graph.affine import Affine
from volcut_oracles.graph.compiler import with_terms_fused
from volcut_oracles.graph.hollow import Hollow
from volcut_oracles.model.conditions import UNPRINTABLE, shortened
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.clock import Clock
from volcut_oracles.support.errors import ModelError


def describe(constraint: Any, number: int) -> str:
    if constraint.label:
        return f"constraint '{constraint.label}'"
    text = shortened(constraint)
    return f"constraint {number}" if text == UNPRINTABLE else f"constraint {number} ({text})"


@dataclass(frozen=True)
class Entered:
    """A constraint, and where its duals are."""

    constraint: Any
    duals: Array
    arrange: Callable[[Array], Any]
    positions: Array | None = None
    """Those of its `Conic`."""


def _duals(entered: Sequence[Entered], flat: Array) -> dict[int, Any]:
    """By the constraints' ids. One that is listed twice gets the sum of its shares."""
    shares: dict[tuple[int, int], Array] = {}
    found = {}
    for each in entered:
        key = (each.constraint.id, len(each.duals))
        shares[key] = shares.get(key, 0.0) + flat[each.duals]
        found[each.constraint.id] = each.arrange(shares[key])
    return found


class CvxpyTranslator(Reader):
    """The model of a real, DCP problem. A maximisation is negated: `sign` is then -1."""

    objective_name = "the objective"

    def __init__(
        self,
        problem: cp.Problem,
        use_values: bool = True,
        kept: Cache | None = None,
        deadline: float = np.inf,
        executor: Any = None,
        hides: bool = True,
        feas_tol: float = np.inf,
    ) -> None:
        """`kept` carries what holds no parameter from one translation to the next. Then that comes first."""
        super().__init__(executor, feas_tol)
        self.takes_hidden_variables &= hides
        self.model.clock = Clock(deadline).with_grace()
        self.problem = problem
        self.placed: dict[int, Placed] = {}
        self.first_duals: list[int] = []
        """For each variable, each constraint and then the objective, the first dual position of what it implies."""
        self.entered: list[Entered] = []
        self._done: Pieces = {}
        self._sums: dict[int, LongSum] = {}
        check_matrix_sizes(problem)
        private.reserve_ids(problem.variables())
        for variable in self.model.clock.watched(problem.variables()):
            self.first_duals.append(self.model.dual_count)
            self.placed[variable.id] = place(self.model, variable, use_values)
        self.user_slots = self.model.variables
        entered = {} if kept is None else self._resume(kept.base) if kept.base else self._begin(kept)
        for number, constraint in enumerate(self.model.clock.watched(problem.constraints)):
            self.model.context = cache(partial(describe, constraint, number))
            self.first_duals.append(self.model.dual_count)
            self.entered += entered[number] if number in entered else self._constraint(constraint)
        self.first_duals.append(self.model.dual_count)
        self.model.context = partial(str, self.objective_name)
        self.sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
        self.model.objective = self.finite(self.expression(problem.objective.expr)) * self.sign
        for check in self.last_checks:
            check()
        self.model.nodes = with_terms_fused(self.model.nodes, self.model.slot_count)
        self._release()

    def _begin(self, kept: Cache) -> dict[int, list[Entered]]:
        """Translate what lasts, and keep it. Returns the constraints that are done, by number."""
        problem = self.problem
        placed = dict(self.placed)
        of_attributes = len(self.model.constraints)
        lasting = Lasting(problem)
        pieces: Pieces = {}
        entered = {}
        for number, constraint in enumerate(self.model.clock.watched(problem.constraints)):
            self.model.context = cache(partial(describe, constraint, number))
            if constraint in lasting:
                entered[number] = self._constraint(constraint)
            elif look_up(constraints.RULES, constraint):
                pieces |= self._lasting_pieces(constraint.args, lasting)
        self.model.context = partial(str, self.objective_name)
        pieces |= self._lasting_pieces([problem.objective.expr], lasting)
        self.model.nodes = with_terms_fused(self.model.nodes, self.model.slot_count)
        model = self.model.copy()
        del model.constraints[:of_attributes]
        hidden = {key: each for key, each in self.placed.items() if key not in placed}
        if not self.last_checks:  # those read the whole model, and so must run in each solve
            kept.keep(Base(model, hidden, entered, dict(self.rewritings), pieces, self._sums), problem, lasting.values)
        return entered

    def _lasting_pieces(self, roots: Sequence[Any], lasting: Lasting) -> Pieces:
        """The largest lasting trees under these, but for constants, which rules read as data."""
        pieces: Pieces = {}

        def children(node: Any) -> Sequence[Any]:
            if node in lasting or is_constant(node):
                return ()
            if id(node) not in self._sums and (found := long_sum(self, node, lasting)):
                self._sums[id(node)] = found
            return self._varying_args(node)

        for node in self.model.clock.watched(post_order(roots, children)):
            if node in lasting and not is_constant(node):
                pieces[id(node)] = (node, self.translation(node))
        return pieces

    def _resume(self, base: Base) -> dict[int, list[Entered]]:
        """The same from what was kept, with the variables' values and bounds as they are now."""
        fresh = self.model
        self.model = base.model.copy()
        self.model.clock = fresh.clock
        self.model.start = np.concatenate([fresh.start, base.model.start[len(fresh.start) :]])
        self.model.constraints[:0] = fresh.constraints
        self.placed |= base.hidden
        self.rewritings |= base.rewritings
        self._done |= base.pieces
        self._sums = base.sums
        return base.entered

    def _varying_args(self, expression: Any) -> list[Any]:
        """The arguments that a rule will ask for as expressions. Constants are read as data."""
        if not private.is_a(expression, private.Atom) or is_constant(expression):
            return []
        args = self._sums[id(expression)].others if id(expression) in self._sums else expression.args
        # A product reads the scalar under a promotion, which saves spreading it over tall data.
        args = (arg.args[0] if private.is_a(arg, private.Promote) else arg for arg in args)
        return [arg for arg in args if not arg.is_constant()]

    def _release(self) -> None:
        """Let go of the subexpressions, which on tall data take more memory than the model."""
        of_rules = (self._arrays, self._finite, self._tables, self._coordinates, self._named, self._uses)
        for table in (self._done, self.last_checks, *of_rules):
            table.clear()
        self.model.forget_applications()

    @property
    def hidden_count(self) -> int:
        return len(self.model.variables) - len(self.user_slots)

    def names(self) -> list[str]:
        """For each of `user_slots`."""
        return [name for placed in self.placed.values() for name in placed.names()]

    def values(self, slot_values: Array) -> dict[int, Any]:
        return {key: placed.value(slot_values) for key, placed in self.placed.items()}

    def duals(self, flat: Array) -> dict[int, Any]:
        return _duals(self.entered, flat)

    def _constraint(self, constraint: Any) -> list[Entered]:
        """Add a constraint to the model. Nothing is returned for one that gets no duals."""
        kind = type(constraint)
        rule = look_up(constraints.RULES, constraint)
        if kind not in constraints.RULES and (reduction := private.exact_reduction(kind)):
            return self._reduced(constraint, reduction)
        if rule is None and (reduction := private.approximate_reduction(kind)):
            self._reduced(constraint, reduction)
            return []
        if rule is None:
            raise ModelError(
                f"{self.model.context()} is a {kind.__name__}, which VOLCUT does not take: "
                "CVXPY has no conic form for this class. Use a solver that supports it."
            )
        if not any(arg.size for arg in constraint.args) and not isinstance(constraint, constraints.ENTRYWISE):
            return []
        conic = rule(self, constraint)
        context = self.model.context
        is_array = isinstance(constraint, constraints.ENTRYWISE) and constraint.size > 1
        positions = conic.positions
        shape = constraint.shape if is_array else ()

        def name(row: int) -> str:
            entry = row if positions is None else positions[row]
            return context() + (f" at {[int(k) for k in np.unravel_index(entry, shape)]}" if shape else "")

        duals = self.model.constrain(conic.expression, conic.cone, name)
        duals = np.append(conic.earlier, duals) if len(conic.earlier) else duals
        return [Entered(constraint, duals, conic.arrange, positions)]

    def _reduced(self, constraint: Any, reduction: Any) -> list[Entered]:
        """A constraint with no rule, as CVXPY writes it with other cones. The reduction also recovers its duals."""
        reduced, inverse = reduction.apply(cp.Problem(cp.Minimize(0), [constraint]))
        earlier = self.rewritings.get(id(constraint), Rewriting(constraint, None))
        self.rewritings[id(constraint)] = Rewriting(constraint, None, [*earlier.constraints, *reduced.constraints])
        first = self.model.dual_count
        pieces = [entered for each in reduced.constraints for entered in self._constraint(each)]

        def arrange(duals: Array) -> Any:
            of_pieces = private.Solution(cp.OPTIMAL, 0.0, {}, _duals(pieces, np.pad(duals, (first, 0))), {})
            return reduction.invert(of_pieces, inverse).dual_vars[constraint.id]

        has_duals = len(pieces) == len(reduced.constraints)
        return [Entered(constraint, np.arange(first, self.model.dual_count), arrange)] if has_duals else []

    def translation(self, expression: Any) -> Affine | Hollow:
        if id(expression) not in self._done:
            # From the leaves up, so that each rule finds its arguments done and nothing recurses.
            for node in self.model.clock.watched(post_order([expression], self._varying_args, self._done)):
                self._done[id(node)] = (node, self._translated(node))
        return self._done[id(expression)][1]

    def _translated(self, expression: Any) -> Affine | Hollow:
        if id(expression) in self._sums:
            return self._sums[id(expression)].translated(self, expression.shape)
        if private.is_a(expression, cp.Variable):
            if expression.id not in self.placed:
                self.placed[expression.id] = place(self.model, expression, use_value=False)
            return self.placed[expression.id].expression()
        if private.is_a(expression, private.PartialProblem):
            return self.rewritten(expression, expression.args[0].objective.expr, expression.args[0].constraints)
        if private.is_a(expression, cp.transforms.indicator):
            return self.rewritten(expression, cp.Constant(0.0), expression.args)
        if is_constant(expression):
            return Affine.constant(np.broadcast_to(as_array(self.data(expression, finite=False)), expression.shape))
        rule = look_up(ATOM_RULES, expression)
        native = rule(self, expression) if rule else None
        return self._canonicalised(expression) if native is None else native

    def rewritten(self, atom: Any, value: Any, implied: Sequence[Any] = ()) -> Affine:
        self.rewritings[id(atom)] = Rewriting(atom, value, implied)
        for constraint in implied:
            self._constraint(constraint)
        return self.expression(value)

    def _canonicalised(self, atom: Any) -> Affine:
        """An atom with no native rule, through CVXPY's conic form of that atom alone."""
        canonicalise = private.canonicaliser(atom)
        if canonicalise is None:
            if atom.is_atom_affine():
                return affine_atoms.probed(self, atom)
            raise ModelError(f"{self.model.context()} uses {type(atom).__name__}, which has no conic form.")
        args = []
        implied = []
        for arg in atom.args:
            args.append(arg if arg.is_affine() else cp.Variable(arg.shape))
            if not arg.is_affine():
                implied.append(args[-1] >= arg if arg.is_convex() else args[-1] <= arg)
        value, conic = canonicalise(atom, args)
        return self.rewritten(atom, value, [*implied, *conic])
