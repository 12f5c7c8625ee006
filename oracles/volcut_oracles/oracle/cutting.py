"""Making cuts: a cone's separation or the objective's tangent, pulled back to z and moved out by its rounding."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from volcut_oracles.cones import Separation
from volcut_oracles.graph.atom import ALL
from volcut_oracles.graph.kernels import Adjoints
from volcut_oracles.graph.tape import Tape
from volcut_oracles.model.audit import farthest, largest_constant
from volcut_oracles.oracle.compiled import CompiledModel
from volcut_oracles.oracle.cuts import ERROR, EXCUSED, FLAT, OBJECTIVE, Cuts, Origin, violation_units
from volcut_oracles.oracle.stages import Block
from volcut_oracles.support.arrays import Array, Matrix, dense, row_sizes, scale_rows, stack_rows

_FEW_LEVELS = 30
_MOST_EXCUSED = 1e-7  # of a curved row: beside an infinite slope the terms are huge, and say nothing about rounding


def worst_of(violations: Array) -> float:
    """NaN counts as infinite."""
    worst = float(violations.max(initial=0.0))
    return worst if worst >= 0 else np.inf


def _scales(sizes: Array) -> Array:
    return np.where(sizes > 1e-200, sizes, 1.0)


def _without_noise(gradients: Matrix, sizes: Matrix, terms: Matrix) -> tuple[Matrix, Matrix | None]:
    """With zeros for a normal that is all rounding error, which scaling would blow up; and what has cancelled."""
    if isinstance(gradients, np.ndarray) != isinstance(terms, np.ndarray):
        gradients, sizes, terms = map(dense, (gradients, sizes, terms))
    cancelled = abs(terms - sizes)
    if not row_sizes(cancelled).any():
        return gradients, None
    is_real = (sizes > FLAT * terms).sum(axis=1) > 0
    return (gradients if is_real.all() else scale_rows(gradients, 1.0 * is_real)), cancelled


class CutMaker(CompiledModel):
    @cached_property
    def level_weights(self) -> Matrix:
        """The identity, which picks each entry of the objective."""
        return np.eye(self.levels) if self.levels <= _FEW_LEVELS else sp.eye_array(self.levels, format="csr")

    def no_cuts(self) -> Cuts:
        return Cuts.none(self.size, self.sparse)

    def cuts_from(self, index: int, z: Array, tape: Tape, found: Separation) -> tuple[Cuts, float]:
        """A block's separation as cuts on z, and the violation that they show."""
        block = self.blocks[index]
        most = block.most_cuts
        starts = range(0, len(found.index), most)
        weights = [block.weights(found[start : start + most]) for start in starts]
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
            if (of_terms := block.cone.term_data(found.data)) is not None:
                weights = [block.weights(replace(found, data=of_terms)[start : start + most]) for start in starts]
            terms = stack_rows([tape.terms(block.linear, each) for each in weights])
            constants = np.concatenate([abs(each) @ np.abs(block.linear.offset) for each in weights])
            offsets = offsets + ERROR * (
                constants if block.is_affine else constants + terms @ np.abs(x) + np.abs(slacks)
            )
            gradients, cancelled = _without_noise(gradients, sizes, terms)
        cuts, units = self.batch(index, z, found, -gradients, offsets, cancelled, tape.evidence)
        if block.cone.opaque:
            return cuts, np.inf
        return cuts, self._worst(block, x, slacks, sizes, units)

    def violation_of_rows(self, block: Block, z: Array, tape: Tape, found: Separation) -> float:
        """What `cuts_from` says of a polyhedral block, without the cuts."""
        sizes = abs(tape.pullback(block.linear, block.weights(found)))
        slacks = block.cone.values(found, tape.value(block.linear).reshape(block.count, -1))
        return self._worst(block, z[: self.n], slacks, sizes, violation_units(_scales(row_sizes(sizes))))

    def _worst(self, block: Block, x: Array, slacks: Array, sizes: Matrix, units: Array) -> float:
        excused = np.minimum(EXCUSED * (sizes @ self._excused(x)), np.inf if block.is_affine else _MOST_EXCUSED)
        return worst_of((-slacks - excused) / units)

    def _excused(self, x: Array) -> Array:
        """The sizes of the entries, as far as they excuse a violation."""
        sizes = np.abs(x)
        return sizes if sizes.max(initial=0.0) <= farthest(0.0) else np.minimum(sizes, self._farthest)

    @cached_property
    def _farthest(self) -> Array:
        """Far rows count, since the objective may press on them. The audit's cap is stricter, and has the last word."""
        linears = [*(block.linear for block in self.blocks), *(arg for node in self.graph.nodes for arg in node.args)]
        return farthest(largest_constant([self.lower, self.upper, *(linear.offset for linear in linears)]))

    def objective_tangent(self, z: Array, tape: Tape) -> Cuts:
        """The cut that holds the level above a nonlinear objective, from a point that need not keep its bounds."""
        levels = tape.value(self.objective)
        gradients = dense(tape.pullback(self.objective, self.level_weights))
        terms = dense(tape.terms(self.objective, self.level_weights))
        return self._objective_cuts(z, tape, gradients, terms, levels, np.arange(self.levels))

    def _objective_cuts(
        self, z: Array, tape: Tape, gradients: Array, terms: Array, values: Array, entries: Array
    ) -> Cuts:
        x = z[: self.n]
        levels = self.level_weights[entries]
        sizes = terms @ np.abs(x) + np.abs(values) + np.abs(self.objective.offset[entries])
        offsets = gradients @ x - values + ERROR * sizes
        if isinstance(levels, np.ndarray):
            normals = np.concatenate([gradients, -levels], axis=1)
        else:
            normals = sp.hstack([sp.csr_array(gradients), -levels], format="csr")
        cancelled = np.abs(terms - np.abs(gradients))
        found = Separation(entries, np.ones((len(entries), 1)))
        return self.batch(OBJECTIVE, z, found, normals, offsets, cancelled, tape.evidence)[0]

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
        return self._objective_cuts(z, tape, gradients, terms, values, np.zeros(len(values), dtype=np.intp))

    def batch(
        self,
        index: int,
        z: Array | None,
        found: Separation,
        normals: Matrix,
        offsets: Array,
        cancelled: Matrix | None = None,
        evidence: Mapping[int, object] | None = None,
    ) -> tuple[Cuts, Array]:
        """Normalised cuts, less those that overflowed, and the unit in which each one's violation counts."""
        count = len(offsets)
        if self.sparse:
            normals = sp.csr_array(normals)
            normals = sp.csr_array((normals.data, normals.indices, normals.indptr), (count, self.size))
        elif (normals := dense(normals)).shape[1] < self.size:
            normals = np.concatenate([normals, np.zeros((count, self.levels))], axis=1)
        sizes = row_sizes(normals)
        scales = _scales(sizes)
        units = violation_units(scales)
        rigid = index == OBJECTIVE or self.blocks[index].is_domain or self.blocks[index].cone.opaque
        origins = np.full(count, Origin(index, z, found, scales, cancelled, evidence=evidence), dtype=object)
        tolerances = np.zeros(count) if rigid else units / scales
        cuts = Cuts(scale_rows(normals, 1 / scales), offsets / scales, tolerances, origins, np.arange(count))
        finite = np.isfinite(sizes + offsets)
        return (cuts if finite.all() else cuts[finite]), units
