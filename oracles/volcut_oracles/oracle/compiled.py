"""The compiled model: bounds, blocks of constraints and an objective, over one graph.

It is `minimise cost @ z + constant` over those. z is the variables, followed by one level t for each entry of a
nonlinear objective; the objective's cuts hold t above it.
"""

from __future__ import annotations

import copy
from typing import Self

import numpy as np
import scipy.sparse as sp

from volcut_oracles.cones import Orthant, Zero
from volcut_oracles.external.black_boxes import BlackBox, OpaqueSet
from volcut_oracles.external.remote import remotes
from volcut_oracles.external.subproblems import BlockViolations
from volcut_oracles.graph.elementwise import Abs, Maximum, Pos
from volcut_oracles.graph.kernels import Linear
from volcut_oracles.graph.reductions import DotSort, Max, NormInf, QuadForm, SumLargest
from volcut_oracles.graph.tape import Choices, Tape
from volcut_oracles.linalg.square_roots import factorisation_cost
from volcut_oracles.model import Model
from volcut_oracles.model.kinks import kink_weights
from volcut_oracles.oracle.compilation import calls_black_box, compiled_skeleton
from volcut_oracles.support.arrays import Array, Matrix, dense, distinct, padded

SPARSE_FROM = 150
"""From this many variables on, cuts are sparse matrices."""

_SETUP_AN_ENTRY = 1000  # operations of a dense product that take as long as placing one entry in a sparse matrix
PIECEWISE_LINEAR = (Abs, Pos, Maximum, Max, NormInf, SumLargest, DotSort)


class CompiledModel:
    """Holds no reference to the user's model. Unless it `has_parts`, it can be sent to other processes."""

    def __init__(self, model: Model, find_bounds: bool = True, runners_up: bool = True) -> None:
        self.n = n = len(model.variables)
        self.slot_count = model.slot_count
        self.dual_count = model.dual_count
        self.is_lifted = model.is_lifted
        self.is_disciplined = model.is_disciplined
        self.bounds, self.graph, self.objective, self.blocks, self.structure = compiled_skeleton(model, find_bounds)
        elsewhere = [remote.entries for remote, _ in remotes(model)]
        self.has_parts = bool(elsewhere)
        blocks = [node.args[0].support for node in model.nodes if isinstance(node.atom, BlockViolations)]
        self.linked = model.columns()[distinct(np.concatenate(blocks))] if blocks else None
        """In the first stage of a decomposed model: the variables that the blocks read."""
        self.entries = model.objective.entries + sum(block.entries for block in self.blocks)
        """About how many numbers one call reads."""
        self.entries += sum(arg.entries for node in model.nodes for arg in node.args) + sum(elsewhere)
        self.objective_is_opaque = calls_black_box(self.graph, self.objective)
        self.levels = model.objective.size if self.graph.needs(self.objective) else 0
        self.takes_runners_up = runners_up and self.levels == 1 and model.is_disciplined
        """Whether a maximum in the objective gives cuts for its runners-up, too."""
        self.kinks = kink_weights(model)
        self.size = n + self.levels
        self.sparse = self.size >= SPARSE_FROM
        self.lower = padded(self.bounds.lower.values, self.size, -np.inf)
        self.upper = padded(self.bounds.upper.values, self.size, np.inf)
        start = padded(np.where(np.isfinite(model.start), model.start, 0.0), self.size)
        self.start = np.clip(start, self.lower, self.upper)
        self.cost = padded(np.zeros(n), self.size, 1.0)
        self.constant = 0.0
        if not self.levels:
            weights = np.ones((1, model.objective.size))
            self.cost = dense(Tape(self.graph, self.start).pullback(self.objective, weights))[0]
            self.constant = float(model.objective.offset.sum())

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

    @property
    def boxes(self) -> list[BlackBox]:
        return [block.cone.box for block in self.blocks if isinstance(block.cone, OpaqueSet)]

    def within(self, lower: Array, upper: Array, start: Array | None = None) -> Self:
        """The same program with tighter bounds on its first variables, and perhaps another start."""
        if start is None and not ((lower > self.lower[: len(lower)]) | (upper < self.upper[: len(upper)])).any():
            return self
        other = copy.copy(self)
        other.lower = np.maximum(self.lower, padded(lower, self.size, -np.inf))
        other.upper = np.minimum(self.upper, padded(upper, self.size, np.inf))
        if (other.lower > other.upper).any():
            raise ValueError("The new bounds leave a variable no value.")
        other.bounds = self.bounds.still_binding(other.lower[: self.n], other.upper[: self.n])
        point = self.start if start is None else np.concatenate([start, self.start[len(start) :]])
        other.start = np.clip(point, other.lower, other.upper)
        return other

    def tape(self, z: Array, exact: bool = False, choices: Choices | None = None) -> Tape:
        return Tape(self.graph, z[: self.n], exact, choices)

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
