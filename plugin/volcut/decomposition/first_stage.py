"""The first stage as a model of its own, in which the blocks are atoms; and the way back for its multipliers."""

import os

import numpy as np
import scipy.sparse as sp

from volcut.decomposition.blocks import Found
from volcut.decomposition.curved import solve_whole
from volcut.decomposition.oracle import BlockOracle
from volcut.decomposition.rows import Rows
from volcut.decomposition.stages import Stages
from volcut.verify.certificate import Combination
from volcut_oracles.cones import Orthant
from volcut_oracles.external.subproblems import BlockValues, BlockViolations
from volcut_oracles.graph.affine import Affine, stack
from volcut_oracles.oracle.cuts import OBJECTIVE
from volcut_oracles.oracle.duals import constraint_duals
from volcut_oracles.oracle.program import Program
from volcut_oracles.support.arrays import Array, weighted_sums

_SAMPLE_ENTRIES = int(os.environ.get("SE", 100_000))  # HiGHS takes about a second for so many
_SAMPLED_ONE_IN = 10
_MOST_SAMPLED = 3000  # rows


def sampled_start(stages: Stages, lower: Array, upper: Array, feas_tol: float) -> Array | None:
    """The first stage's optimum beside a few of the blocks, which stand for all. None if it has none."""
    blocks = stages.blocks
    entries = blocks.rows.a.nnz + blocks.ties.nnz
    share = min(_SAMPLE_ENTRIES / entries, 1 / _SAMPLED_ONE_IN)
    share = min(share, max(_MOST_SAMPLED / len(blocks.rows.b), 20 / len(blocks)))
    count = int(np.ceil(share * len(blocks)))
    sample = blocks[((np.arange(count) + 0.5) * len(blocks) / count).astype(np.intp)]
    costs = sample.costs * len(blocks) / count
    width = len(stages.cost)
    ties = sp.csr_array(
        (sample.ties.data, stages.linked[sample.ties.indices], sample.ties.indptr), (len(sample.rows.b), width)
    )
    pieces = [[stages.first.a, None], [stages.links.a, sp.csr_array(costs[1:])], [ties, sample.rows.a]]
    sides, kinds = (
        np.concatenate([getattr(each, name) for each in (stages.first, stages.links, sample.rows)])
        for name in ("b", "kinds")
    )
    rows = Rows(sp.block_array(pieces, format="csr"), sides, kinds, stages.first.cones)
    limits = np.append(lower, sample.lower), np.append(upper, sample.upper)
    whole = solve_whole(rows, np.append(stages.cost, costs[0]), *limits, feas_tol)
    return np.asarray(whole.point)[:width] if whole.found is Found.SOLVED else None


class FirstStage:
    def __init__(self, stages: Stages, oracle: BlockOracle, whole: Program, start: Array, is_lifted: bool) -> None:
        """If it `is_lifted`, each group has a variable in each linking row, and so cuts of its own."""
        self._stages = stages
        self._oracle = oracle
        columns = stages.first_columns
        self.model, self._duals = stages.first.model(whole.lower[columns], whole.upper[columns])
        model = self.model
        model.start = start.copy()
        count = oracle.group_count
        first = model.variables
        self.linked = stages.linked if len(stages.linked) else self._stand_in()
        x = Affine.of(np.tile(model.variables[self.linked], count))
        model.context = lambda: "the blocks"
        violations = model.apply(BlockViolations(oracle), x, count=count)
        model.constrain(-violations, Orthant(), lambda _: "an infeasible block", is_domain=True)

        model.objective = Affine.from_matrix(stages.cost[None], first, np.array([stages.constant]))
        if stages.blocks.costs[0].any():
            values = model.apply(BlockValues(oracle, 0), x, count=count)
            model.objective = values + stack([model.objective, Affine.constant(np.zeros(count - 1))])
        links = Affine.from_matrix(-stages.links.a, first, stages.links.b)
        self._link_duals = np.zeros(links.size, dtype=np.intp)
        for row in range(links.size):
            values = model.apply(BlockValues(oracle, row + 1), x, count=count)
            if is_lifted:
                known = oracle.values(np.nan_to_num(start)[stages.linked], row + 1).exact
                shares = model.new_variables(count, np.where(np.isfinite(known), known, np.nan))
                model.constrain(shares - values, Orthant())
                values = shares
            (self._link_duals[row],) = model.constrain(links.take(np.array([row])) - values.sums(), Orthant())

    def _stand_in(self) -> Array:
        raise NotImplementedError

    def multipliers(self, proof: Combination, objective_weight: float) -> Array:
        """For all rows of the whole program."""
        stages, program, cuts, weights = self._stages, proof.program, proof.cuts, proof.weights
        reduced = objective_weight * program.cost + weighted_sums(weights, cuts.normals)[0]
        duals = constraint_duals(program, cuts, weights, reduced)
        of_blocks = np.zeros(len(stages.block_rows))
        for origin, members in cuts.by_origin().items():
            linear = program.objective if origin.block == OBJECTIVE else program.blocks[origin.block].linear
            positions = cuts.positions[members]
            shares = weights[members] / origin.scales[positions] * (1 if origin.block == OBJECTIVE else -1)
            if origin.evidence and program.graph.needs(linear):
                seed = np.bincount(origin.separation.index[positions], shares, len(linear.offset))
                for source, on_groups in linear.on_sources(seed[None]).items():
                    if source:
                        self._oracle.add_multipliers(of_blocks, origin.evidence[source], on_groups[0])
        z = np.zeros(stages.row_count)
        z[stages.first_rows] = duals[self._duals]
        z[stages.link_rows] = duals[self._link_duals]
        z[stages.definitions.rows] = objective_weight * stages.definitions.duals
        z[stages.block_rows] = of_blocks
        return z
