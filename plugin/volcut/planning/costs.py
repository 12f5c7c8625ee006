"""About how many seconds each way of solving a model takes. Only the ratios matter.

The constants are fitted to tests/benchmarks/method_choice.py, and are good to a factor of about three.
"""

from dataclasses import dataclass

import numpy as np

from volcut.methods import frame
from volcut_oracles.cones import Orthant, Semidefinite, Zero
from volcut_oracles.forms.conic import QUADRATIC, is_large_matrix, matrix_order, variables_under
from volcut_oracles.forms.conic_atoms import has_kept_form
from volcut_oracles.graph import elementwise, reductions, spectral
from volcut_oracles.graph.atom import Atom
from volcut_oracles.model import Model, live_nodes
from volcut_oracles.oracle.compiled import PIECEWISE_LINEAR
from volcut_oracles.oracle.program import Program
from volcut_oracles.support.tall import forces_cuts, overloads_a_master, pays_to_lead_with_newton

FEW_ENTRIES = 6000  # up to here the simplex method is quick
_FEW_ROWS = 500  # even with this many further rows
_ROWS_A_VARIABLE = 20  # up to here HiGHS wins on linear models, dense or not
_DENSE = 0.03  # the share of nonzeros from which dense algebra beats pivots
_CURVED_BY_EXPONENTIALS = (elementwise.Logistic, reductions.LogSumExp)  # two cones for a term, or more


@dataclass(frozen=True)
class Shape:
    free: int
    """Variables that neither bounds nor equalities fix."""
    variables: int
    entries: int
    """Numbers that an oracle call reads."""
    rows: int
    """Of the conic form, but for its matrices."""
    order: int = 0
    """Of the largest matrix."""
    matrix_variables: int = 0
    """About how many the conic form adds for its matrix atoms."""
    is_smooth: bool = False
    """Whether quasi-Newton steps apply: a smooth objective, perhaps with an L1 penalty, on linear rows."""
    is_linear: bool = False
    has_atoms: bool = False
    is_known: bool = True
    """Whether all of it has a kept form."""
    has_large_piece: bool = False
    """Whether a term or a block is so large beside its own variables that even a conic method should cut it."""

    @property
    def is_tall(self) -> bool:
        return pays_to_lead_with_newton(self.rows, self.variables)

    @property
    def is_made_of_data(self) -> bool:
        """Of a linear model: whether our own methods beat HiGHS, as tests/benchmarks/linear_shapes.py measures.

        They do on many rows for each variable, unless those are short rows of the model's own.
        """
        is_small = self.entries <= FEW_ENTRIES
        if self.rows <= (_ROWS_A_VARIABLE * self.free + _FEW_ROWS if is_small else _ROWS_A_VARIABLE * self.variables):
            return False
        is_dense = self.entries >= _DENSE * self.rows * self.variables
        return self.has_atoms or is_dense or overloads_a_master(self.rows, self.variables)

    @property
    def cutting_rounds(self) -> float:
        return 15 + 2 * self.free if self.is_smooth else 30 + 5 * self.free

    @property
    def cutting_round(self) -> float:
        algebra = 5e-4 + 2e-9 * self.free**3 if self.is_smooth else 8e-4 + 4e-9 * self.free**3
        tied = 2e-9 * self.variables * self.free * (self.variables > self.free)
        return algebra + tied + 1e-9 * self.entries + 1e-8 * self.rows + 3e-10 * self.order**3

    @property
    def cutting(self) -> float:
        """By the volumetric method."""
        if self.free > frame.MAX_DIMENSION or self.variables > frame.MAX_VARIABLES:
            return np.inf
        return self.cutting_rounds * self.cutting_round + 1e-10 * (self.variables - self.free) * self.variables**2

    @property
    def keeping(self) -> float:
        """By an interior-point method."""
        dense = min(self.variables, self.entries / max(self.rows, 1))
        matrices = 1e-10 * self.order**3 * (50 + min(self.variables, self.order))
        step = 7e-4 + 1.5e-6 * self.rows + self.entries * (6e-8 + 1e-10 * dense) + matrices
        return 5e-3 + 15 * step


def _is_pencil(atom: Atom) -> bool:
    """Whether one level times the identity holds it."""
    if isinstance(atom, spectral.LargestEigenvalues):
        return atom.k <= 1
    return isinstance(atom, spectral.SingularValues) and atom.largest_only


def shape_of(model: Model, program: Program) -> Shape:
    rows = program.n
    order = matrix_variables = 0
    has_large_piece = False
    nodes = live_nodes(model)
    for node in nodes:
        size = node.args[0].size
        if own := matrix_order(node):
            order = max(order, own)
            matrix_variables += len(node.slots) * own**2 // 4 * (not _is_pencil(node.atom))
            has_large_piece |= is_large_matrix(own, variables_under(model, node.args))
        else:
            rows += size * (
                6 if isinstance(node.atom, _CURVED_BY_EXPONENTIALS) else 1 if isinstance(node.atom, QUADRATIC) else 3
            )
            has_large_piece |= forces_cuts(size, 0) and forces_cuts(size, variables_under(model, node.args))
    for block in program.blocks:
        if isinstance(block.cone, Semidefinite):
            order = max(order, block.cone.order)
            has_large_piece |= is_large_matrix(block.cone.order, program.n)
        else:
            rows += len(block.duals)
            has_large_piece |= block.cone != Zero() and forces_cuts(block.count, program.n)

    kinks = sum(len(node.slots) for node in nodes if isinstance(node.atom, PIECEWISE_LINEAR))
    has_rows_only = all(block.is_affine and isinstance(block.cone, Orthant | Zero) for block in program.blocks)
    is_smooth = bool(nodes) and has_rows_only and not order and kinks <= int(np.count_nonzero(program.kinks))
    return Shape(
        free=frame.dimension(program),
        variables=program.n,
        entries=program.entries,
        rows=rows,
        order=order,
        matrix_variables=matrix_variables,
        is_smooth=is_smooth and not program.is_piecewise_linear,
        is_linear=program.is_piecewise_linear,
        has_atoms=bool(nodes),
        is_known=all(has_kept_form(node.atom) for node in nodes) and not program.can_only_be_cut,
        has_large_piece=has_large_piece,
    )
