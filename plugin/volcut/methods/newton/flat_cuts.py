"""A proof in one pass: cuts from tangents that touch each term at a point of its own.

The step's equations say that these cuts, with the step's multipliers, add up to the cost. The atoms make the
tangents and the graph adds them up, so the cuts are valid whatever the step is.
"""

import numpy as np

from volcut.loop.state import LoopState
from volcut.methods.newton.folding import Move
from volcut.proofs.multipliers import Multipliers
from volcut_oracles.cones import Separation
from volcut_oracles.oracle.cuts import join
from volcut_oracles.structure.terms.sums import SumsAt
from volcut_oracles.structure.terms.tangents import chosen_tangents


def flat_cuts(state: LoopState, at: SumsAt, move: Move) -> Multipliers:
    program = state.program
    z = np.pad(at.point[: program.n], (0, program.levels))
    tape = program.tape(z, choices=chosen_tangents(program, at, move.step, move.of_rows))
    ends = np.cumsum([1, *(program.blocks[index].count for index in at.sums.blocks)])
    of_blocks = dict(zip(at.sums.blocks, np.split(move.multipliers, ends)[1:], strict=False))
    pairs = list(zip(at.sums.kinks, move.of_rows, strict=True))
    of_blocks |= {kinks.block: of_rows for kinks, of_rows in pairs if kinks.block is not None}

    batches = [program.no_cuts()]
    weights = [np.zeros(0)]
    for index, multipliers in of_blocks.items():
        used = np.flatnonzero(multipliers)
        tape.value(program.blocks[index].linear)
        batches.append(program.cuts_from(index, z, tape, Separation(used, np.ones((len(used), 1))))[0])
        weights.append(multipliers[used][batches[-1].positions] * batches[-1].scales)
    for kinks, of_rows in pairs:
        if kinks.cuts is not None:
            batches.append(kinks.cuts)
            weights.append(of_rows)
    if program.levels:
        batches.append(program.objective_tangent(z, tape))
        weights.append(batches[-1].scales)
    of_equalities = move.of_equalities[: len(state.pool.equalities)]
    return Multipliers(join(batches).chosen_by(tape.choices), np.concatenate(weights), of_equalities)
