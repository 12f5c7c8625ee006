"""A compiled model: the oracle that the methods talk to.

The program is `minimise cost @ z + constant` over bounds and blocks of constraints. z is the variables,
followed by one level t for each part of a nonlinear objective; the objective's cuts hold t above it.
"""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from volcut_oracles.cones import Orthant, Separation, Zero
from volcut_oracles.external.black_boxes import BlackBox, OpaqueSet
from volcut_oracles.external.remote import remotes
from volcut_oracles.graph.atom import ALL, RAY_NOISE
from volcut_oracles.graph.compiler import Compiler
from volcut_oracles.graph.elementwise import Abs, Maximum, Pos
from volcut_oracles.graph.kernels import Linear, sparse_weights
from volcut_oracles.graph.ray import Ray
from volcut_oracles.graph.reductions import DotSort, Max, NormInf, QuadForm, SumLargest
from volcut_oracles.graph.tape import Adjoints, Choices, Tape
from volcut_oracles.linalg.square_roots import factorisation_cost
from volcut_oracles.model import Constraint, Model
from volcut_oracles.model.audit import farthest, largest_constant
from volcut_oracles.model.bounds import extract_bounds
from volcut_oracles.model.kinks import kink_weights
from volcut_oracles.oracle.cuts import ERROR, FLAT, OBJECTIVE, Cuts, Origin, join
from volcut_oracles.oracle.stages import Block, Stage, grouped_by_form
from volcut_oracles.support.arrays import Array, Matrix, dense, distinct, row_sizes, scale_rows, stack_rows

SPARSE_FROM = 150
"""From this many variables on, cuts are sparse matrices."""

_NEARLY_FEASIBLE = 1e-5
WIDE = 1000  # a cone with more entries may be worth a look at which of them vary
_MOST_NUMBERS = 8_000_000  # in the normals of one batch of cuts from a wide cone
_OVERFLOW = 1e100
_MOST_ROWS_CHECKED = 2000
_SETUP_AN_ENTRY = 1000  # operations of a dense product that take as long as placing one entry in a sparse matrix
PIECEWISE_LINEAR = (Abs, Pos, Maximum, Max, NormInf, SumLargest, DotSort)


@dataclass(frozen=True, eq=False)
class Answer:
    """What the oracle says about a point."""

    point: Array
    """The point asked, with the objective's true levels where they were computed."""
    value: float
    """The objective; infinite where it was not or could not be evaluated."""
    violation: float
    """The least feasibility tolerance that accepts the point."""
    cuts: Cuts
    gradient: Array | None = None
    """A subgradient of a nonlinear objective in z, with zeros for the levels."""
    curved: Mapping[int, Array] = field(default_factory=dict)
    """If the model is not proved convex: by block, the values of the functions that should be."""


def _varying(constraint: Constraint) -> Array | None:
    expression = constraint.expression
    width = constraint.cone.width
    if width < WIDE or expression.products:
        return None
    entries = distinct(expression.rows % width)
    return entries if 4 * len(entries) < width else None


def most_cuts(block: Block) -> int:
    return max(_MOST_NUMBERS // (block.cone.width if block.varying is None else len(block.varying) + 1), 1)


def _worst(violations: Array) -> float:
    """NaN counts as infinite."""
    worst = float(violations.max(initial=0.0))
    return worst if worst >= 0 else np.inf


def _without_noise(gradients: Matrix, sizes: Matrix, terms: Matrix) -> tuple[Matrix, Matrix | None]:
    """With zeros for a normal that is all rounding error, which scaling would blow up; and what has cancelled."""
    if isinstance(gradients, np.ndarray) != isinstance(terms, np.ndarray):
        gradients, sizes, terms = map(dense, (gradients, sizes, terms))
    cancelled = abs(terms - sizes)
    if not row_sizes(cancelled).any():
        return gradients, None
    is_real = (sizes > FLAT * terms).sum(axis=1) > 0
    return (gradients if is_real.all() else scale_rows(gradients, 1.0 * is_real)), cancelled


class Program:
    """Holds no reference to the user's model. Unless it `has_parts`, it can be sent to other processes."""

    has_parts = False

    def __init__(self, model: Model, find_bounds: bool = True, runners_up: bool = True) -> None:
        self.n = n = len(model.variables)
        self.slot_count = model.slot_count
        self.dual_count = model.dual_count
        self.is_lifted = model.is_lifted
        self.is_disciplined = model.is_disciplined
        column_of = model.columns()
        grouped = grouped_by_form(model.constraints, column_of)
        self.bounds, constraints = extract_bounds(grouped if find_bounds else [], column_of, n)
        constraints = constraints if find_bounds else grouped
        roots = [model.objective, *(constraint.expression for constraint in constraints)]
        compiler = Compiler(model.variables, model.nodes, roots, model.slot_count)
        self.graph = compiler.graph
        self.objective = compiler.linear(model.objective)
        blocks = [self._block(constraint, compiler.linear(constraint.expression)) for constraint in constraints]
        self.blocks = sorted(blocks, key=lambda block: block.stage)
        elsewhere = [remote.entries for remote, _ in remotes(model)]
        self.has_parts = bool(elsewhere)
        self.entries = sum(root.entries for root in roots) + sum(a.entries for k in model.nodes for a in k.args)
        """About how many numbers one call reads."""
        self.entries += sum(elsewhere)
        self.objective_is_opaque = self._calls_black_box(self.objective)
        self.levels = model.objective.size if self.graph.needs(self.objective) else 0
        self.takes_runners_up = runners_up and self.levels == 1 and model.is_disciplined
        """Whether a maximum in the objective gives cuts for its runners-up, too."""
        self.kinks = kink_weights(model, column_of)
        self.size = n + self.levels
        self.sparse = self.size >= SPARSE_FROM
        self.lower = np.r_[self.bounds.lower.values, np.full(self.levels, -np.inf)]
        self.upper = np.r_[self.bounds.upper.values, np.full(self.levels, np.inf)]
        start = np.r_[np.where(np.isfinite(model.start), model.start, 0.0), np.zeros(self.levels)]
        self.start = np.clip(start, self.lower, self.upper)
        self.cost = np.r_[np.zeros(n), np.ones(self.levels)]
        self.constant = 0.0
        if not self.levels:
            weights = np.ones((1, model.objective.size))
            self.cost = dense(Tape(self.graph, self.start).pullback(self.objective, weights))[0]
            self.constant = float(model.objective.offset.sum())

    def _calls_black_box(self, linear: Linear) -> bool:
        return any(self.graph.nodes[source - 1].atom.opaque for source in self.graph.needs(linear))

    def _block(self, constraint: Constraint, linear: Linear) -> Block:
        is_affine = not self.graph.needs(linear)
        is_opaque = constraint.cone.opaque or self._calls_black_box(linear)
        entries = constraint.expression.entries
        cone = constraint.cone
        duals = constraint.duals
        varying = _varying(constraint)
        return Block(linear, cone, duals, constraint.is_domain, is_affine, is_opaque, entries, varying)

    @property
    def is_opaque(self) -> bool:
        """Whether a call runs the user's own code."""
        return self.objective_is_opaque or any(block.is_opaque for block in self.blocks)

    @property
    def can_only_be_cut(self) -> bool:
        """Whether some of it is out of sight, as code or as data in parts, so that no method can keep it whole."""
        return self.is_opaque or self.has_parts

    @property
    def is_piecewise_linear(self) -> bool:
        flat = all(isinstance(node.atom, PIECEWISE_LINEAR) for node in self.graph.nodes)
        return flat and all(isinstance(block.cone, Orthant | Zero) for block in self.blocks)

    @property
    def setup_cost(self) -> float:
        """At worst, the operations that it takes to write the model in another form, or as sparse matrices."""
        forms = [node.atom.matrix for node in self.graph.nodes if isinstance(node.atom, QuadForm)]
        return _SETUP_AN_ENTRY * self.entries + sum(map(factorisation_cost, forms))

    @cached_property
    def _empty(self) -> Cuts:
        return Cuts.none(self.size, self.sparse)

    def no_cuts(self) -> Cuts:
        return self._empty

    def within(self, lower: Array, upper: Array, start: Array | None = None) -> Program:
        """The same compiled program with tighter bounds on its first variables, and perhaps another start."""
        other = copy.copy(self)
        rest = (0, self.size - len(lower))
        other.lower = np.maximum(self.lower, np.pad(lower, rest, constant_values=-np.inf))
        other.upper = np.minimum(self.upper, np.pad(upper, rest, constant_values=np.inf))
        if (other.lower > other.upper).any():
            raise ValueError("The new bounds leave a variable no value.")
        other.bounds = self.bounds.still_binding(other.lower[: self.n], other.upper[: self.n])
        point = self.start if start is None else np.concatenate([start, self.start[len(start) :]])
        other.start = np.clip(point, other.lower, other.upper)
        return other

    def tape(self, z: Array, exact: bool = False, choices: Choices | None = None) -> Tape:
        return Tape(self.graph, z[: self.n], exact, choices)

    def query(self, z: Array, limit: int, kept: Collection[int] = (), eager: bool = False) -> Answer:
        """Evaluate at z, clipped to the bounds, and give up to `limit` cuts from each block.

        The `kept` blocks are checked but not cut: the method has them whole. Unless `eager`, the objective
        is only evaluated at a point that is all but feasible.
        """
        z = np.minimum(np.maximum(z, self.lower), self.upper)
        tape = self.tape(z)
        answer = self._answer(z, tape, limit, kept, eager)
        if self.is_disciplined:
            return answer
        if tape.moved:  # without the rules of composition, only true tangents are safe
            kept = [origin.block != OBJECTIVE and self.blocks[origin.block].is_affine for origin in answer.cuts.origins]
            domains = [
                origin.block != OBJECTIVE and self.blocks[origin.block].is_domain for origin in answer.cuts.origins
            ]
            return replace(answer, cuts=answer.cuts[np.array(kept, dtype=bool) | np.array(domains, dtype=bool)])
        curved = {
            i: -tape.memo[b.linear] for i, b in enumerate(self.blocks) if not b.is_affine and b.linear in tape.memo
        }
        if self.levels and answer.value < np.inf:
            curved[OBJECTIVE] = answer.point[self.n :]
        return replace(answer, curved=curved)

    def assess(self, z: Array) -> Answer:
        """The value and the violation at z, with no cuts. A plain violation is reported in the constraint's units."""
        z = np.minimum(np.maximum(z, self.lower), self.upper)
        tape = self.tape(z)
        for block in self.blocks:
            points = tape.value(block.linear).reshape(block.count, -1)
            if block.is_opaque or (found := block.cone.separate(points, 1)) is None:
                continue
            violation = -float(block.cone.values(found, points)[0])
            if violation > _NEARLY_FEASIBLE * max(1.0, np.abs(z).max(initial=0.0), np.abs(block.linear.offset).max()):
                value = np.inf if self.is_opaque else float(self.tape(z, exact=True).value(self.objective).sum())
                return Answer(z, value if abs(value) < _OVERFLOW else np.inf, violation, self.no_cuts())
        if self.is_opaque or not self.is_disciplined:
            return replace(self.query(z, 1, eager=True), cuts=self.no_cuts())
        violation = self._separate_all(z, tape, 1, ())[1]
        value = float(tape.value(self.objective).sum())
        if tape.moved and self.levels:
            value = float(self.tape(z, exact=True).value(self.objective).sum())
        return Answer(z, value if abs(value) < _OVERFLOW else np.inf, violation, self.no_cuts())

    def separate(self, z: Array, tape: Tape, limit: int) -> tuple[Cuts, float]:
        """Up to `limit` cuts from each block, and the violation."""
        batches, violation, _ = self._separate_all(z, tape, limit, ())
        return join(batches), violation

    def _separate_all(self, z: Array, tape: Tape, limit: int, kept: Collection[int]) -> tuple[list[Cuts], float, Stage]:
        """The cuts, the violation, and the last stage that may be evaluated."""
        batches = [self.no_cuts()]
        violation = 0.0
        last = Stage.REST
        for index, block in enumerate(self.blocks):
            if block.stage > last:
                violation = max(violation, 1.0)  # unchecked, so beyond any tolerance
                break
            cuts, worst = self._separate(index, z, tape, limit)
            violation = max(violation, worst)
            if index not in kept:
                batches.append(cuts)
            if self._bars_the_rest(block, worst):
                last = block.stage
        return batches, violation, last

    def _answer(self, z: Array, tape: Tape, limit: int, kept: Collection[int], eager: bool) -> Answer:
        batches, violation, last = self._separate_all(z, tape, limit, kept)
        if not self.levels:
            return Answer(z, float(self.cost @ z) + self.constant, violation, join(batches))
        wanted = eager or violation <= _NEARLY_FEASIBLE
        if not wanted or last < (Stage.REST if self.objective_is_opaque else Stage.CONSTRAINTS):
            return Answer(z, np.inf, violation, join(batches))
        levels = tape.value(self.objective)
        adjoints = tape.adjoints(self.objective, np.eye(self.levels))
        gradients = dense(adjoints.weights.get(0, np.zeros((self.levels, self.n))))
        terms = dense(tape.terms(self.objective, np.eye(self.levels)))
        batches.append(self._objective_cuts(z, gradients, terms, levels, np.arange(self.levels)))
        if self.takes_runners_up:
            batches += [
                self._runner_up_cuts(z, tape, source, adjoints, gradients[0], terms[0])
                for source in tape.others.keys() & adjoints.of_nodes.keys()
            ]
        if tape.moved:
            levels = self.tape(z, exact=True).value(self.objective)
        value = float(levels.sum())
        if not abs(value) < _OVERFLOW:
            return Answer(z, np.inf, violation, join(batches))
        return Answer(
            np.concatenate([z[: self.n], levels]),
            value,
            violation,
            join(batches),
            np.concatenate([gradients.sum(axis=0), 0 * levels]),
        )

    def _bars_the_rest(self, block: Block, violation: float) -> bool:
        is_gate = block.is_domain or block.is_polyhedral or block.cone.opaque
        return is_gate and violation > _NEARLY_FEASIBLE and not self.is_lifted

    def calls_needed(self, z: Array) -> list[tuple[BlackBox, Array]]:
        """The calls of the user's code that a query at z would make next. They can run side by side."""
        z = np.clip(z, self.lower, self.upper)
        tape = self.tape(z)
        for stage in (Stage.DOMAINS, Stage.CONSTRAINTS, Stage.SETS, Stage.FUNCTIONS):
            blocks = [(index, block) for index, block in enumerate(self.blocks) if block.stage == stage]
            calls = [
                (block.cone.box, point)
                for _, block in blocks
                if isinstance(block.cone, OpaqueSet)
                for point in tape.value(block.linear).reshape(block.count, -1)
                if not block.cone.box.knows(point)
            ]
            if calls or any(self._bars_the_rest(block, self._separate(i, z, tape, 1)[1]) for i, block in blocks):
                return calls
        return []

    @property
    def boxes(self) -> list[BlackBox]:
        return [block.cone.box for block in self.blocks if isinstance(block.cone, OpaqueSet)]

    def _separate(self, index: int, z: Array, tape: Tape, limit: int) -> tuple[Cuts, float]:
        block = self.blocks[index]
        points = tape.value(block.linear).reshape(block.count, -1)
        if not block.is_affine and not np.isfinite(points.sum()):
            return self.no_cuts(), np.inf
        if (found := block.cone.separate(points, min(limit, most_cuts(block)))) is None:
            return self.no_cuts(), self._hidden_violation(block, z, tape, points)
        cuts, worst = self.cuts_from(index, z, tape, found)
        if worst <= _NEARLY_FEASIBLE and len(found.index) < block.count and block.cone.width == 1:
            # Rows were picked by raw violation, which hides those of a small scale.
            wider = block.cone.separate(points, max(limit, _MOST_ROWS_CHECKED))
            if wider is not None and len(wider.index) > len(found.index):
                more, largest = self.cuts_from(index, z, tape, wider)
                if largest > worst:
                    cuts = more[np.argsort(-more.violations(z))[:limit]]
                    worst = largest
        return cuts, max(worst, self._hidden_violation(block, z, tape, points))

    def _hidden_violation(self, block: Block, z: Array, tape: Tape, points: Array) -> float:
        """The violation that a tangent in an atom's place keeps out of the cuts."""
        if block.is_affine:
            return block.cone.hidden_violation(points)
        if not tape.moved:
            return 0.0
        exact = self.tape(z, exact=True).value(block.linear)
        return _worst(np.minimum(points[:, 0], 0) - exact)

    def cuts_from(self, index: int, z: Array, tape: Tape, found: Separation) -> tuple[Cuts, float]:
        """A block's separation as cuts on z, and the violation that they show."""
        block = self.blocks[index]
        most = most_cuts(block)
        batches = [found[start : start + most] for start in range(0, len(found.index), most)]
        weights = [self.weights(block, batch) for batch in batches]
        gradients = stack_rows([tape.pullback(block.linear, each) for each in weights])
        slacks = block.cone.values(found, tape.value(block.linear).reshape(block.count, -1))
        x = z[: self.n]
        sizes = abs(gradients)
        offsets = (
            block.cone.values(found, block.linear.offset.reshape(block.count, -1))
            if block.is_affine
            else slacks - gradients @ x
        )
        cancelled = None
        if not block.is_polyhedral:
            terms = stack_rows([tape.terms(block.linear, each) for each in weights])
            constants = np.concatenate([abs(each) @ np.abs(block.linear.offset) for each in weights])
            offsets = offsets + ERROR * (
                constants if block.is_affine else constants + terms @ np.abs(x) + np.abs(slacks)
            )
            gradients, cancelled = _without_noise(gradients, sizes, terms)
        cuts, units = self.batch(index, z, found, -gradients, offsets, cancelled)
        if block.cone.opaque:
            return cuts, np.inf
        # Beside an infinite slope the terms are huge, and say nothing about rounding.
        excess = (-slacks - np.minimum(2e-14 * (sizes @ self._excused(x)), np.inf if block.is_affine else 1e-7)) / units
        return cuts, _worst(excess)

    def _excused(self, x: Array) -> Array:
        """The sizes of the entries, as far as they excuse a violation."""
        sizes = np.abs(x)
        return sizes if sizes.max(initial=0.0) <= farthest(0.0) else np.minimum(sizes, self._farthest)

    @cached_property
    def _farthest(self) -> float:
        linears = [*(block.linear for block in self.blocks), *(arg for node in self.graph.nodes for arg in node.args)]
        return farthest(largest_constant([self.lower, self.upper, *(linear.offset for linear in linears)]))

    @staticmethod
    def weights(block: Block, found: Separation) -> Matrix:
        """The normals of a separation, as weights on the block's whole expression."""
        cone = block.cone
        entries = block.varying
        normals = cone.normals(found.data) if entries is None else cone.normals_at(found.data, entries)
        if block.count == 1 and entries is None:
            return normals
        count, width = normals.shape
        columns = (found.index[:, None] * cone.width + (np.arange(width) if entries is None else entries)).ravel()
        return sparse_weights((count, len(block.duals)), np.arange(count + 1) * width, columns, normals.ravel())

    def _objective_cuts(self, z: Array, gradients: Array, terms: Array, values: Array, parts: Array) -> Cuts:
        x = z[: self.n]
        levels = np.eye(self.levels)[parts]
        offsets = (
            gradients @ x - values + ERROR * (terms @ np.abs(x) + np.abs(values) + np.abs(self.objective.offset[parts]))
        )
        normals = np.concatenate([gradients, -levels], axis=1)
        return self.batch(OBJECTIVE, z, Separation(parts, levels), normals, offsets, np.abs(terms - np.abs(gradients)))[
            0
        ]

    def _runner_up_cuts(
        self, z: Array, tape: Tape, source: int, adjoints: Adjoints, gradient: Array, terms: Array
    ) -> Cuts:
        """The objective's cut again, with a runner-up in the place of a maximum."""
        (arg,) = self.graph.nodes[source - 1].args
        weight = dense(adjoints.of_nodes[source])[0, 0]
        if self.graph.needs(arg) or weight <= 0:
            return self.no_cuts()
        values, slopes = tape.others[source]()
        lower = values < tape.sources[source][0]
        gradients = weight * dense(tape.pullback(arg, slopes))[lower]
        if self.objective.sources != {source}:
            gradients += gradient - weight * dense(tape.pullback(arg, tape.slopes[source](ALL)[0]))
        values = tape.value(self.objective) + weight * (values[lower] - tape.sources[source])
        terms = terms + weight * dense(tape.terms(arg, slopes))[lower]
        return self._objective_cuts(z, gradients, terms, values, np.zeros(len(values), dtype=np.intp))

    def batch(
        self,
        index: int,
        z: Array | None,
        found: Separation,
        normals: Matrix,
        offsets: Array,
        cancelled: Matrix | None = None,
    ) -> tuple[Cuts, Array]:
        """Normalised cuts, less those that overflowed, and the unit in which each one's violation counts.

        The unit is 1, or the row's own size if that is smaller: scaling a constraint down does not loosen it.
        """
        count = len(offsets)
        if self.sparse:
            normals = sp.csr_array(normals)
            normals = sp.csr_array((normals.data, normals.indices, normals.indptr), (count, self.size))
        elif (normals := dense(normals)).shape[1] < self.size:
            normals = np.concatenate([normals, np.zeros((count, self.levels))], axis=1)
        sizes = row_sizes(normals)
        scales = np.where(sizes > 1e-200, sizes, 1.0)
        units = np.minimum(np.maximum(scales, 1e-6), 1.0)
        rigid = index == OBJECTIVE or self.blocks[index].is_domain or self.blocks[index].cone.opaque
        origins = np.full(count, Origin(index, z, found, scales, cancelled), dtype=object)
        tolerances = np.zeros(count) if rigid else units / scales
        cuts = Cuts(scale_rows(normals, 1 / scales), offsets / scales, tolerances, origins, np.arange(count))
        finite = np.isfinite(sizes + offsets)
        return (cuts if finite.all() else cuts[finite]), units

    def objective_tangent(self, z: Array, tape: Tape) -> Cuts:
        """The cut that holds the level above a nonlinear objective, from a point that need not keep its bounds."""
        levels = tape.value(self.objective)
        gradients = dense(tape.pullback(self.objective, np.eye(self.levels)))
        terms = dense(tape.terms(self.objective, np.eye(self.levels)))
        return self._objective_cuts(z, gradients, terms, levels, np.arange(self.levels))

    def jacobian(self, index: int) -> Matrix:
        """The sparse matrix of an affine block's coefficients."""
        return self.coefficients(self.blocks[index].linear)

    def coefficients(self, linear: Linear) -> Matrix:
        """The same for any affine expression of the graph."""
        size = len(linear.offset)
        matrix = sp.csr_array(self.tape(self.start).pullback(linear, sp.eye_array(size, format="csr")))
        return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), (size, self.size))

    def equality_blocks(self) -> list[int]:
        return [index for index, block in enumerate(self.blocks) if block.cone == Zero()]

    def holds_ray(self, ray: Ray) -> bool:
        """Whether all blocks hold along the ray, up to rounding. Cones that it only grazes join its `edges`."""
        for block in self.blocks:
            rates = ray.rate(block.linear).reshape(block.count, -1)
            if not np.isfinite(rates).all():
                return False
            margins = block.cone.ray_margins(ray.base.value(block.linear).reshape(block.count, -1), rates)
            if not (margins >= -RAY_NOISE).all():
                return False
            if (is_grazed := margins <= RAY_NOISE).any():
                weights = np.where(is_grazed, 1 / np.abs(rates).max(axis=1), 0.0)
                ray.edges.append((block.linear, np.repeat(weights, block.cone.width)))
        return True
