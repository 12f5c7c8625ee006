"""The first stage as a model of its own, in which the blocks are atoms; and the way back for its multipliers."""

from dataclasses import replace

import numpy as np

from volcut.decomposition.oracle import BlockOracle
from volcut.decomposition.stages import Stages
from volcut.proofs.corrections import Balance, corrected
from volcut.verify.certificate import Combination
from volcut_oracles.cones import Orthant
from volcut_oracles.external.subproblems import BlockValues, BlockViolations
from volcut_oracles.graph.affine import Affine, stack
from volcut_oracles.oracle.cuts import OBJECTIVE
from volcut_oracles.oracle.duals import constraint_duals
from volcut_oracles.oracle.program import Program
from volcut_oracles.support.arrays import Array, stack_rows, weighted_sums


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
        x = Affine.of(np.tile(first[stages.linked], count))
        model.context = lambda: "the blocks"
        violations = model.apply(BlockViolations(oracle), x, count=count)
        model.constrain(-violations, Orthant(), lambda _: "an infeasible block", is_domain=True)

        model.objective = Affine.from_matrix(stages.cost[None], first, np.array([stages.constant]))
        if stages.blocks.costs[0].any():
            values = model.apply(BlockValues(oracle, 0), x, count=count)
            model.objective = values + stack([model.objective, Affine.constant(np.zeros(count - 1))])
        links = Affine.from_matrix(-stages.links.a, first, stages.links.b)
        self._link_duals: list[list[int]] = []
        for row in range(links.size):
            totals = [model.apply(BlockValues(oracle, row + 1), x, count=count)]
            if is_lifted:  # the row stays as well, since small violations of the shares add up
                known = oracle.values(np.nan_to_num(start)[stages.linked], row + 1).exact
                totals.append(model.new_variables(count, np.where(np.isfinite(known), known, np.nan)))
                model.constrain(totals[1] - totals[0], Orthant())
            slacks = (links.take(np.array([row])) - each.sums() for each in totals)
            self._link_duals.append([int(model.constrain(each, Orthant())[0]) for each in slacks])

    def multipliers(self, proof: Combination, objective_weight: float) -> Array:
        """On all rows of the whole program. The cuts' slopes were rounded, so the weights may need a correction."""
        stages, program, cuts = self._stages, proof.program, proof.cuts
        z = self._spread(proof, objective_weight)
        own = weighted_sums(
            np.append(z[stages.first_rows], z[stages.link_rows]), stack_rows([stages.first.a, stages.links.a])
        )[0]
        own[stages.linked] += weighted_sums(z[stages.block_rows], stages.blocks.ties)[0]
        seen, _ = weighted_sums(proof.weights, cuts.normals)
        cost = objective_weight * program.cost
        cost[: len(own)] = objective_weight * stages.cost + own - seen[: len(own)]
        is_equality = np.array([origin.block in program.equality_blocks() for origin in cuts.origins], dtype=bool)
        balance = Balance(cost, cuts.normals, cuts.offsets, is_equality, (program.lower, program.upper), proof.near)
        if not balance.residual(proof.weights)[2].any() or (better := corrected(balance, proof.weights, None)) is None:
            return z
        return self._spread(replace(proof, weights=better), objective_weight)

    def _spread(self, proof: Combination, objective_weight: float) -> Array:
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
        z[stages.link_rows] = [duals[each].sum() for each in self._link_duals]
        z[stages.definitions.rows] = objective_weight * stages.definitions.duals
        z[stages.block_rows] = of_blocks
        return z
