"""From a program to the rows of a conic problem, and from its multipliers back to cuts.

The rows come in this order: equalities, kept cones, upper bounds, lower bounds, and cuts.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from volcut.loop.state.pool import LoopPool
from volcut.methods.barrier.cones.base import KeptCone
from volcut.methods.barrier.cones.epigraphs import AbsSets, LogDetSets
from volcut.methods.barrier.cones.exponential import ExponentialCones
from volcut.methods.barrier.cones.linear import Inequalities
from volcut.methods.barrier.cones.power import PowerCones
from volcut.methods.barrier.cones.product import ConeProduct
from volcut.methods.barrier.cones.second_order import SecondOrderCones
from volcut.methods.barrier.cones.semidefinite import HermitianCones, SemidefiniteCones
from volcut.methods.barrier.sides import LEAST_ORDER
from volcut.proofs.multipliers import Multipliers
from volcut_oracles.cones import Cone, Epigraph, Exponential, PowerCone, SecondOrder, Semidefinite
from volcut_oracles.graph.elementwise import Abs
from volcut_oracles.oracle.cuts import Cuts, join
from volcut_oracles.oracle.fixed_cuts import dual_cuts
from volcut_oracles.oracle.program import Program
from volcut_oracles.oracle.stages import Block
from volcut_oracles.support.arrays import Array, Matrix, weighted_sums
from volcut_oracles.support.memo import Memo

_selections: Memo[Matrix] = Memo(8)


def has_barrier(cone: Cone) -> bool:
    return isinstance(cone, SecondOrder | Exponential | Semidefinite) or cone == PowerCone(2)


def _is_hermitian(program: Program, block: Block) -> bool:
    """Whether its matrices are large, and have the form [[A, -B], [B, A]] at zero and at a random point."""
    cone = block.cone
    if not isinstance(cone, Semidefinite) or cone.order < LEAST_ORDER or cone.order % 2:
        return False
    anywhere = program.tape(np.random.default_rng(0).uniform(1, 2, program.size)).value(block.linear)
    return all(cone.is_complex(each.reshape(block.count, -1)) for each in (anywhere, block.linear.offset))


def _kept_cone(blocks: Sequence[Block], is_hermitian: bool) -> KeptCone:
    cone = blocks[0].cone
    counts = [block.count for block in blocks]
    if isinstance(cone, SecondOrder):
        return SecondOrderCones(np.repeat([block.cone.width for block in blocks], counts))
    if isinstance(cone, Semidefinite):
        return (HermitianCones if is_hermitian else SemidefiniteCones)(cone.order, sum(counts))
    if isinstance(cone, Epigraph):
        return AbsSets(sum(counts)) if cone.atom == Abs() else LogDetSets(math.isqrt(cone.width - 1), sum(counts))
    if isinstance(cone, Exponential):
        return ExponentialCones(sum(counts))
    return PowerCones(np.concatenate([block.linear.offset[3 :: cone.width] for block in blocks]))


class Assembly:
    def __init__(self, program: Program, pool: LoopPool, lower: Array, upper: Array) -> None:
        """Each finite one of these bounds gets a row, unless its variable is fixed."""
        self._program = program
        self._equalities = equalities = pool.equalities
        self.equality_count = len(equalities)
        kinds: dict[tuple[object, bool], list[int]] = defaultdict(list)
        for index in pool.kept_cones:
            block = program.blocks[index]
            kind = SecondOrder if isinstance(block.cone, SecondOrder) else block.cone
            kinds[kind, _is_hermitian(program, block)].append(index)
        self._members = list(kinds.values())
        self.cones = [_kept_cone([program.blocks[k] for k in members], kind[1]) for kind, members in kinds.items()]
        self._selections = [_selections.get(cone.layout, cone.selection) for cone in self.cones]

        offsets = [equalities.offsets]
        for members, selection in zip(self._members, self._selections, strict=True):
            offsets.append(selection @ np.concatenate([program.blocks[index].linear.offset for index in members]))
        self._offsets = np.concatenate(offsets)
        self.first_bound = len(self._offsets)

        sides = [np.flatnonzero((program.lower < program.upper) & np.isfinite(side)) for side in (upper, lower)]
        self.bounded = np.concatenate(sides)
        self.signs = np.repeat([1.0, -1.0], [len(side) for side in sides])
        self.first_cut = self.first_bound + len(self.bounded)

    @property
    def structure(self) -> object:
        """All that its rows depend on, as the inputs of a `Memo`."""
        blocks = self._program.blocks
        cones = [[(blocks[k].cone, blocks[k].count, blocks[k].linear.kernels) for k in each] for each in self._members]
        return self._equalities.normals, cones, [type(cone) for cone in self.cones], self.bounded, self.signs

    @cached_property
    def _rows(self) -> Matrix:
        program = self._program
        rows = [sp.csr_array(self._equalities.normals)]
        for members, selection in zip(self._members, self._selections, strict=True):
            rows.append(-(selection @ _stacked([program.jacobian(index) for index in members])))
        count = len(self.bounded)
        rows.append(sp.csr_array((self.signs, self.bounded, np.arange(count + 1)), (count, program.size)))
        return _stacked(rows)

    def rows(self, normals: Matrix) -> Matrix:
        """With these cuts at the end."""
        return _stacked([self._rows, sp.csr_array(normals)])

    def offsets(self, lower: Array, upper: Array, of_cuts: Array) -> Array:
        of_bounds = np.where(self.signs > 0, upper[self.bounded], -lower[self.bounded])
        return np.concatenate([self._offsets, of_bounds, of_cuts])

    def product(self, cut_count: int) -> ConeProduct:
        return ConeProduct(self.equality_count, [*self.cones, Inequalities(len(self.bounded) + cut_count)])

    def multipliers(self, z: Array, cuts: Cuts) -> Multipliers:
        """A cone's multiplier is a cut. Those of the bounds are left for the judge to find."""
        program = self._program
        batches = [cuts]
        weights = [z[self.first_cut :]]
        start = self.equality_count
        for cone, members, selection in zip(self.cones, self._members, self._selections, strict=True):
            own = z[start : start + cone.size]
            ends = np.cumsum([len(program.blocks[index].duals) for index in members])
            for index, duals in zip(members, np.split(weighted_sums(own, selection)[0], ends[:-1]), strict=True):
                batch, batch_weights = dual_cuts(program, index, duals, for_proof=True)
                batches.append(batch)
                weights.append(batch_weights)
            start += cone.size
        return Multipliers(join(batches), np.concatenate(weights), z[: self.equality_count])


def _stacked(matrices: Sequence[Matrix]) -> Matrix:
    filled = [matrix for matrix in matrices if matrix.shape[0]] or matrices[:1]
    return filled[0] if len(filled) == 1 else sp.vstack(filled, format="csr")
