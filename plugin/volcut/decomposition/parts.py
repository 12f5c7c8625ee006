"""A part of `sum_over` that is a problem, where that part is: x is its first stage, and all else falls into blocks."""

from dataclasses import replace

import numpy as np

from volcut.decomposition.oracle import BlockOracle, UnboundedBlockError
from volcut.decomposition.solver import BlockSolver
from volcut.decomposition.stages import Stages, Table, take_apart
from volcut.options import Options
from volcut_oracles.external.replies import ByGroup, Grouping, Survey
from volcut_oracles.external.subproblems import GroupCuts
from volcut_oracles.forms.conic_atoms import has_kept_form
from volcut_oracles.forms.separable import separable_form
from volcut_oracles.graph.affine import Affine
from volcut_oracles.graph.atom import RAY_NOISE
from volcut_oracles.model import Model, live_nodes
from volcut_oracles.oracle.program import Program
from volcut_oracles.parts.oracle import PartOracle
from volcut_oracles.structure.blocks import split_by
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.errors import ModelError
from volcut_oracles.support.process import one_blas_thread

_UNBOUNDED = (
    "The problem of build is unbounded wherever it is feasible, so it has no least value. "
    "Bound its variables, or check the signs of their costs."
)


def part_oracle(model: Model, size: int) -> PartOracle:
    """The model's first `size` variables are x."""
    if len(model.integers):
        raise ModelError(
            "The problem of build has integers, so its least value is not convex in x. "
            "Pass the integer variables in x, or relax them."
        )
    if not all(has_kept_form(node.atom) for node in live_nodes(model)):
        raise ModelError("The problem of build has an atom with no conic form. Return that term in a sum of its own.")
    program = Program(separable_form(model))
    table = Table.of(program, np.arange(size))
    is_first = table.columns < size
    if (~is_first & (np.bincount(table.rows.a.indices, minlength=len(is_first)) == 0)).any():
        raise ModelError(_UNBOUNDED)
    if is_first.all():
        first, _ = table.rows.model(program.lower[:size], program.upper[:size])
        constant = np.array([program.constant + program.cost @ table.base])
        first.objective = Affine.from_matrix(program.cost[None, :size], first.variables, constant)
        return _WithoutBlocks(first, model, table.base)
    stages = take_apart(table, split_by(table.pattern, is_first), np.zeros_like(is_first), group_count=1)
    return _WithBlocks(stages.first.model(program.lower[:size], program.upper[:size])[0], model, stages)


class _Completing(PartOracle):
    """As a `PartOracle`, it speaks for the rows in x alone."""

    def __init__(self, first: Model, whole: Model) -> None:
        super().__init__(first)
        self._slots, self._slot_count = whole.variables, whole.slot_count

    def _by_slot(self, point: Array) -> Array:
        values = np.full(self._slot_count, np.nan)
        values[self._slots] = point[: len(self._slots)]
        return values


class _WithoutBlocks(_Completing):
    """Each of its own variables has the same best value at every x."""

    def __init__(self, first: Model, whole: Model, base: Array) -> None:
        super().__init__(first, whole)
        self._base = base

    def completed(self, point: Array) -> Array:
        return self._by_slot(np.append(point, self._base[len(point) :]))


class _WithBlocks(_Completing):
    """Its terms in x alone count in its first group. Its bases speed up the next pass, and a lost part does without."""

    def __init__(self, first: Model, whole: Model, stages: Stages) -> None:
        super().__init__(first, whole)
        self._stages = stages
        self._held: tuple[tuple[int, float], BlockOracle] | None = None

    def survey(self) -> Survey:
        blocks, survey = self._stages.blocks, super().survey()
        entries = survey.entries + blocks.rows.a.nnz + blocks.ties.nnz
        return replace(survey, entries=entries, with_blocks=1, blocks=len(blocks), most_blocks=len(blocks))

    def _oracle(self, groups: int, feas_tol: float) -> BlockOracle:
        """A coarser tolerance than the default would make the audit find no value."""
        blocks = self._stages.blocks
        groups, feas_tol = settings = min(groups, len(blocks)), min(feas_tol, Options.feas_tol)
        if self._held is None or self._held[0] != settings:
            blocks = replace(blocks, groups=np.arange(len(blocks)) % groups)  # alike ones follow each other
            self._held = settings, BlockOracle(blocks, BlockSolver(blocks, feas_tol))
        return self._held[1]

    def _passed(self, oracle: BlockOracle, point: Array) -> GroupCuts:
        try:
            with one_blas_thread():
                return oracle.values(point[self._stages.linked], 0)
        except UnboundedBlockError:
            raise ModelError(_UNBOUNDED) from None

    def _table(self, cuts: GroupCuts) -> Array:
        slopes, terms = np.zeros((2, len(cuts.values), self._n))
        slopes[:, self._stages.linked], terms[:, self._stages.linked] = cuts.slopes, cuts.terms
        return np.column_stack([cuts.exact, cuts.values, slopes, terms])

    def group_cuts(self, grouping: Grouping, point: Array, feas_tol: float) -> ByGroup:
        stages, oracle = self._stages, self._oracle(grouping.a_part, feas_tol)
        values = self._table(self._passed(oracle, point))
        values[0] += np.concatenate([[stages.cost @ point + stages.constant] * 2, stages.cost, np.abs(stages.cost)])
        violations = self._table(oracle.violations(point[stages.linked]))
        return ByGroup(grouping, (values, violations if violations.any() else violations[:0]))

    def group_rates(self, grouping: Grouping, direction: Array, feas_tol: float) -> ByGroup:
        stages = self._stages
        rates = self._oracle(grouping.a_part, feas_tol).rates(direction[stages.linked], 0)
        terms = np.append(stages.cost * direction, rates[0])
        is_noise = np.isfinite(rates[0]) and abs(terms.sum()) <= RAY_NOISE * np.abs(terms).sum()
        rates[0] = 0.0 if is_noise else terms.sum()
        return ByGroup(grouping, (rates[:, None],))

    def completed(self, point: Array) -> Array | None:
        oracle = self._held[1] if self._held else self._oracle(1, np.inf)
        self._passed(oracle, point)
        y = oracle.solution(point[self._stages.linked])
        return None if y is None else self._by_slot(self._stages.point(point, y))
