"""From a compiled program to sums of terms, if it has no cone, and next to no atom within an atom."""

from dataclasses import replace

import numpy as np

from volcut_oracles.cones import Orthant, Zero
from volcut_oracles.external.remote import PartSet, PartSum
from volcut_oracles.graph import elementwise, reductions
from volcut_oracles.graph.atom import Atom
from volcut_oracles.graph.compiler import CompiledNode
from volcut_oracles.graph.kernels import Adjoints, DenseKernel, Kernel, Linear, ProductKernel, SparseKernel
from volcut_oracles.graph.tape import Tape
from volcut_oracles.oracle.cuts import Cuts
from volcut_oracles.oracle.program import Program
from volcut_oracles.structure.terms.curvature import RULES
from volcut_oracles.structure.terms.remote_terms import RemoteTerm
from volcut_oracles.structure.terms.sums import Kinks, SmoothTerm, Sums
from volcut_oracles.structure.terms.tables import Panel, Table
from volcut_oracles.support.arrays import Array, Matrix, dense

_FLAT_AT_ZERO = (
    elementwise.Square,
    reductions.SumSquares,
    elementwise.Huber,
    elementwise.Power,
    elementwise.PowerFromZero,
)
_MOST_FUNCTIONS = 100
_MOST_WEIGHTS = 2_000_000  # of functions times terms, unless the functions are very few
_FEW_FUNCTIONS = 3
_MOST_EXPANDED = 20_000_000  # coefficients of an argument that has to be multiplied out
_WIDEST = 2000  # columns of a table
_MOST_UNFOLDED = 20_000  # kinks


class _OtherKind(Exception):
    pass


def _is_alias(node: CompiledNode) -> bool:
    """Presolve leaves a maximum of one argument where it replaced a variable by its definition."""
    return isinstance(node.atom, elementwise.Maximum) and len(node.args) == 1


class _TermReader:
    def __init__(self, program: Program) -> None:
        self._program = program
        self._n = program.n

    def _pulled(self, linear: Linear | Kernel, weights: Array) -> dict[int, Array]:
        adjoints = Adjoints()
        linear.pull(weights, adjoints)
        return {source: dense(reached) for source, reached in adjoints.weights.items()}

    def _panel(self, kernel: Kernel, height: int, columns: int) -> Panel | None:
        identity = np.eye(self._n)[:, None]
        if isinstance(kernel, ProductKernel):
            core = kernel.core
            is_plain = isinstance(kernel.left, float) or (columns == 1 and isinstance(kernel.left, np.ndarray))
            if (
                not (is_plain and core.columns == columns and core.inner.sources == {0})
                or len(core.inner.offset) > _WIDEST
            ):
                return None
            inner = self._pulled(core.inner, np.eye(len(core.inner.offset)))[0]
            return Panel(core.matrix, kernel.left, inner.reshape(-1, columns, self._n))
        if columns == 1 and isinstance(kernel, DenseKernel):
            return Panel(kernel.matrix, 1.0, identity[kernel.columns])
        if columns == 1 and isinstance(kernel, SparseKernel):
            return Panel(kernel.matrix, 1.0, identity)
        # An intercept for each column is the same in every row.
        entries = kernel.apply(Tape(self._program.graph, np.random.default_rng(0).uniform(1, 2, self._n)))
        if not (entries.reshape(height, columns) == entries[:columns]).all():
            return None
        return Panel(np.ones((height, 1)), 1.0, self._pulled(kernel, np.eye(columns, height * columns))[0][None])

    def _node_under(self, linear: Linear) -> tuple[CompiledNode, Array]:
        """For an argument that is a multiple of each row of one node: that node, and the factors."""
        size = len(linear.offset)
        if len(linear.sources) > 1:
            raise _OtherKind
        (source,) = linear.sources
        node = self._program.graph.nodes[source - 1]
        if len(node.slots) != size:
            raise _OtherKind
        probe = np.random.default_rng(0).uniform(1, 2, size)
        factors, images = self._pulled(linear, np.array([np.ones(size), probe]))[source]
        if not np.allclose(images, factors * probe, rtol=1e-12, atol=0):
            raise _OtherKind
        return node, factors

    def _through_alias(self, linear: Linear) -> Table:
        node, factors = self._node_under(linear)
        if not _is_alias(node):
            raise _OtherKind
        table = self.table(node.args[0], 1).scaled(factors)
        return replace(table, offset=table.offset + linear.offset)

    def table(self, linear: Linear, width: int | None) -> Table:
        """`width` is the number of entries that a row of data must give, or else 1; None for any."""
        if linear.sources - {0}:
            return self._through_alias(linear)
        cores = [kernel.core for kernel in linear.kernels if isinstance(kernel, ProductKernel)]
        columns = max((core.columns for core in cores), default=1)
        size = len(linear.offset)
        if size % columns == 0 and width in (None, columns):
            panels = [self._panel(kernel, size // columns, columns) for kernel in linear.kernels]
            if all(panels):
                return Table([panel for panel in panels if panel], linear.offset, self._n, columns)
        elif columns == 1:
            return self.table(linear, 1)
        if sum(core.matrix.size * core.columns for core in cores) > _MOST_EXPANDED:
            raise _OtherKind
        matrix = self._program.coefficients(linear)[:, : self._n]
        return _row_table(matrix, linear.offset)

    def _gated(self, linear: Linear) -> tuple[Table, Atom] | None:
        """For a positive multiple of |u| or max(u, 0): the table of that multiple of u, and the gate."""
        if linear.shifted or not linear.sources - {0}:
            return None
        node, factors = self._node_under(linear)
        if not isinstance(node.atom, elementwise.Abs | elementwise.Pos) or factors.min() < 0:
            return None
        table, gate = self._gated(node.args[0]) or (self.table(node.args[0], 1), node.atom)
        return table.scaled(factors), gate

    def _smooth(self, source: int, node: CompiledNode, weights: Array) -> SmoothTerm:
        first, *parameters = node.args
        if any(parameter.kernels for parameter in parameters):
            raise _OtherKind
        constants = [parameter.offset for parameter in parameters]
        count = len(node.slots)
        if type(node.atom) in _FLAT_AT_ZERO and (gated := self._gated(first)):
            return SmoothTerm(source, node.atom, gated[0], constants, weights, gated[1])
        is_whole = count == 1 and not isinstance(node.atom, reductions.QuadForm)
        width = None if is_whole or node.atom.elementwise else len(first.offset) // count
        table = self.table(first, 1 if isinstance(node.atom, reductions.QuadForm) else width)
        return SmoothTerm(source, node.atom, table, constants, weights)

    def _remote(self, source: int, atom: PartSum, argument: Linear, weights: Array) -> RemoteTerm:
        if atom.remote.survey.without_terms or argument.sources - {0}:
            raise _OtherKind
        program = self._program
        jacobian = dense(program.coefficients(argument))[:, : self._n]
        return RemoteTerm(source, atom.remote, lambda x: program.tape(x).value(argument), jacobian, weights)

    def _kinks(self, source: int, node: CompiledNode, weights: Array) -> Kinks:
        if weights.min() < 0:
            raise _OtherKind
        tables = [self.table(arg, 1) for arg in node.args]
        if isinstance(node.atom, elementwise.Abs):
            return Kinks(tables[0], 2 * weights, tables[0].scaled(-0.5), source=source)
        if isinstance(node.atom, elementwise.Pos):
            return Kinks(tables[0], weights, source=source)
        if not (isinstance(node.atom, elementwise.Maximum) and len(tables) == 2):
            raise _OtherKind
        return Kinks(tables[0].plus(tables[1].scaled(-1.0)), weights, tables[1], source=source)

    def _comparison(self, source: int, node: CompiledNode, weights: Array, level: int) -> tuple[list[Kinks], Array]:
        """The kinks of a maximum or a sum of the largest, and the weights of its level."""
        atom = node.atom
        table = self.table(node.args[0], 1)
        if len(node.slots) > 1 or (isinstance(atom, reductions.SumLargest) and atom.k >= table.height):
            raise _OtherKind
        if isinstance(atom, reductions.SumLargest):
            return [Kinks(table, np.repeat(weights, table.height, 1), level=level, source=source)], atom.k * weights
        sides = [table, table.scaled(-1.0)] if isinstance(atom, reductions.NormInf) else [table]
        return [Kinks(side, level=level, source=source) for side in sides], weights

    def _functions(self, blocks: list[int]) -> tuple[dict[int, Array], Array]:
        """The weights of the functions on each source, and their constants."""
        program = self._program
        pieces = [(program.objective, np.ones((1, len(program.objective.offset))))]
        pieces += [(program.blocks[index].linear, -np.eye(program.blocks[index].count)) for index in blocks]
        count = sum(len(seed) for _, seed in pieces)
        weights = {0: np.zeros((count, self._n))}
        start = 0
        for linear, seed in pieces:
            for source, reached in self._pulled(linear, seed).items():
                weights.setdefault(source, np.zeros((count, reached.shape[1])))[start : start + len(seed)] += reached
            start += len(seed)
        return weights, np.concatenate([seed @ linear.offset for linear, seed in pieces])

    def sums(self) -> Sums:
        program = self._program
        inequalities = [index for index, block in enumerate(program.blocks) if block.cone == Orthant()]
        blocks = [index for index in inequalities if not program.blocks[index].is_affine]
        functions = 1 + sum(program.blocks[index].count for index in blocks)
        terms = sum(len(node.slots) for node in program.graph.nodes)
        if functions > min(max(_FEW_FUNCTIONS, _MOST_WEIGHTS / (terms + 1)), _MOST_FUNCTIONS):
            raise _OtherKind
        weights, constants = self._functions(blocks)
        linear = weights.pop(0)
        smooth = []
        remote = []
        kinks = []
        for source, own in sorted(weights.items()):
            node = program.graph.nodes[source - 1]
            if type(node.atom) in RULES:
                smooth.append(self._smooth(source, node, own))
            elif isinstance(node.atom, PartSum):
                remote.append(self._remote(source, node.atom, node.args[0], own))
            elif isinstance(node.atom, reductions.Max | reductions.SumLargest):
                found, of_level = self._comparison(source, node, own, linear.shape[1])
                kinks += found
                linear = np.c_[linear, of_level]
            else:
                kinks.append(self._kinks(source, node, own))
        for index in inequalities:
            if index not in blocks:
                kinks.append(Kinks(self.table(program.blocks[index].linear, 1).scaled(-1.0), block=index))
        if any(each.table.height > _MOST_UNFOLDED and not each.can_fold for each in kinks):
            raise _OtherKind
        return Sums(self._n, linear, constants, smooth, kinks, blocks, remote)


def sums_of(program: Program) -> Sums | None:
    """The equalities, the bounds and the sets over parts are left to the caller."""
    has_rows_only = all(
        block.cone == Orthant() or (isinstance(block.cone, Zero | PartSet) and block.is_affine)
        for block in program.blocks
    )
    if not (has_rows_only and program.is_disciplined and program.n) or program.is_opaque:
        return None
    try:
        return _TermReader(program).sums()
    except _OtherKind:
        return None


def _row_table(rows: Matrix, offset: Array) -> Table:
    return Table([Panel(rows, 1.0, np.eye(rows.shape[1])[:, None])], offset, rows.shape[1])


def cut_kinks(cuts: Cuts, variables: int) -> Kinks:
    return Kinks(_row_table(dense(cuts.normals)[:, :variables], -cuts.offsets), cuts=cuts)


def bound_kinks(lower: Array, upper: Array) -> Kinks:
    """The finite bounds of the variables that they do not fix."""
    identity = np.eye(len(lower))
    above, below = (np.flatnonzero(np.isfinite(side) & (lower < upper)) for side in (upper, lower))
    rows = np.concatenate([identity[above], -identity[below]])
    return Kinks(_row_table(rows, np.r_[-upper[above], lower[below]]))
