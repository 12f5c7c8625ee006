"""A conic model with a linear objective as one table, from which a first stage, blocks and samples are cut."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from volcut.proofs.multipliers import Multipliers
from volcut_oracles.cones import Cone, Orthant, Zero
from volcut_oracles.graph.affine import Affine
from volcut_oracles.model import Model
from volcut_oracles.oracle.cuts import Cuts, join
from volcut_oracles.oracle.fixed_cuts import all_rows, dual_cuts
from volcut_oracles.oracle.program import Program
from volcut_oracles.support.arrays import Array, Matrix, distinct, stack_rows


@dataclass(frozen=True)
class Rows:
    """`b - a @ x` lies in the cones. With multipliers z in their duals, the reduced costs are `cost + z @ a`."""

    a: Matrix
    b: Array
    kinds: Array
    """For each row, the number of its cone. The rows of one point of a cone follow each other."""
    cones: tuple[Cone, ...]

    @staticmethod
    def of(program: Program) -> "Rows":
        """All its blocks, one after the other."""
        cones = tuple(dict.fromkeys([Zero(), Orthant(), *(block.cone for block in program.blocks)]))
        a = stack_rows([sp.csr_array((0, program.n)), *map(program.jacobian, range(len(program.blocks)))])
        a.sum_duplicates()
        a.eliminate_zeros()
        np.negative(a.data, out=a.data)
        b = np.concatenate([np.zeros(0), *(block.linear.offset for block in program.blocks)])
        kinds = np.array([cones.index(block.cone) for block in program.blocks], dtype=np.int16)
        return Rows(a, b, np.repeat(kinds, [len(block.duals) for block in program.blocks]), cones)

    def __getitem__(self, rows: Array | slice) -> "Rows":
        return Rows(self.a[rows], self.b[rows], self.kinds[rows], self.cones)

    @property
    def is_equality(self) -> Array:
        return np.asarray(self.kinds == 0)

    @property
    def is_linear(self) -> Array:
        return np.asarray(self.kinds <= 1)

    @cached_property
    def points(self) -> Array:
        """For each row, the first of its cone's point. Those rows can only be in one block together."""
        firsts = np.arange(len(self.b))
        for kind, cone in enumerate(self.cones[2:], 2):
            rows = np.flatnonzero(self.kinds == kind)
            firsts[rows] = np.repeat(rows[:: cone.width], cone.width)
        return firsts

    def pattern(self) -> Matrix:
        """With all of a point's columns in its first row."""
        starts = self.a.indptr[:-1][self.points] if not self.is_linear.all() else self.a.indptr[:-1]
        is_first = self.points == np.arange(len(starts))
        ends = np.minimum.accumulate(np.append(np.where(is_first, starts, self.a.nnz), self.a.nnz)[::-1])[::-1]
        return sp.csr_array((np.ones(self.a.nnz, dtype=bool), self.a.indices, ends), self.a.shape)

    def with_values(self, columns: Array, values: Array) -> "Rows":
        """In only these columns. The others have their `values`, which are zero for these."""
        return replace(self, a=self.a[:, columns], b=self.b - self.a @ values)

    def model(self, lower: Array, upper: Array) -> tuple[Model, Array]:
        """With no objective; and the position of each row's dual."""
        model = Model()
        x = model.new_variables(len(lower))
        duals = np.zeros(len(self.b), dtype=np.intp)
        for kind in distinct(self.kinds):
            rows = np.flatnonzero(self.kinds == kind)
            expression = Affine.from_matrix(-self.a[rows], model.variables, self.b[rows])
            duals[rows] = model.constrain(expression, self.cones[kind])
        model.constrain(x - lower, Orthant())
        model.constrain(upper - x, Orthant())
        return model, duals


def multipliers(program: Program, z: Array) -> tuple[Multipliers, Cuts]:
    """For the rows of a whole program; and its equalities."""
    batches, weights = [program.no_cuts()], [np.zeros(0)]
    equalities, of_equalities = [program.no_cuts()], [np.zeros(0)]
    ends = np.cumsum([len(block.duals) for block in program.blocks])
    for index, (block, own) in enumerate(zip(program.blocks, np.split(z, ends[:-1]), strict=True)):
        if block.is_polyhedral:
            cuts = all_rows(program, [index])
            found = own[cuts.positions] * cuts.origins[0].scales[cuts.positions]
        else:
            cuts, found = dual_cuts(program, index, own, for_proof=True)
        (equalities if block.cone == Zero() else batches).append(cuts)
        (of_equalities if block.cone == Zero() else weights).append(found)
    return Multipliers(join(batches), np.concatenate(weights), np.concatenate(of_equalities)), join(equalities)
