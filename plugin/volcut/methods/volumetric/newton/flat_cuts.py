"""A proof in one pass: cuts from tangents that touch each term at a point of its own.

A smooth term gets the slope that its Hessian predicts after a Newton step, and a kink the slope of its multiplier.
The step's equations then say that these cuts, with the step's multipliers, add up to the cost. The atoms make the
tangents and the graph adds them up, so the cuts are valid whatever the step is.
"""

from collections import defaultdict
from functools import partial

import numpy as np

from volcut.methods.volumetric.newton.folding import Move
from volcut.proofs.checker import Multipliers
from volcut.search.state import Search
from volcut_oracles.arrays import Array
from volcut_oracles.cones import Separation
from volcut_oracles.cuts import join
from volcut_oracles.graph.tape import Choices
from volcut_oracles.terms.kinked import tangent_with
from volcut_oracles.terms.sums import Evaluation


def _choices(search: Search, at: Evaluation, move: Move) -> Choices:
    nodes = search.program.graph.nodes
    choices = {each.term.source: partial(each.tangent_after, move.step[: at.sums.variables]) for each in at.smooth}
    shares = defaultdict(list)
    for kinks, of_rows in zip(at.sums.kinks, move.of_rows, strict=True):
        if kinks.source is not None:
            shares[kinks.source].append(of_rows)
    return choices | {source: partial(tangent_with, nodes[source - 1].atom, own) for source, own in shares.items()}


def _magnitudes(at: Evaluation, move: Move) -> Array:
    """The size of the terms that cancel within the cuts."""
    sizes = move.multipliers @ np.abs(at.sums.linear[:, : at.sums.variables])
    for each in at.smooth:
        sizes += each.term.table.magnitudes(each.slopes(move.multipliers @ each.term.weights))
    for kinks, of_rows in zip(at.sums.kinks, move.of_rows, strict=True):
        if kinks.weights is not None:
            weights = move.multipliers @ kinks.weights
            sizes += kinks.table.magnitudes(weights if kinks.base else weights * of_rows)
        elif kinks.source is not None:
            sizes += np.abs(kinks.table.coefficients(np.flatnonzero(of_rows))).T @ of_rows[of_rows != 0]
    return np.asarray(sizes)


def flat_cuts(search: Search, at: Evaluation, move: Move) -> Multipliers:
    program = search.program
    z = np.pad(at.point[: program.n], (0, program.levels))
    tape = program.tape(z, choices=_choices(search, at, move))
    ends = np.cumsum([1, *(program.blocks[index].count for index in at.sums.blocks)])
    of_blocks = dict(zip(at.sums.blocks, np.split(move.multipliers, ends)[1:], strict=False))
    pairs = zip(at.sums.kinks, move.of_rows, strict=True)
    of_blocks |= {kinks.block: of_rows for kinks, of_rows in pairs if kinks.block is not None}

    batches = [program.no_cuts()]
    weights = [np.zeros(0)]
    for index, multipliers in of_blocks.items():
        used = np.flatnonzero(multipliers)
        tape.value(program.blocks[index].linear)
        batches.append(program.cuts_from(index, z, tape, Separation(used, np.ones((len(used), 1))))[0])
        weights.append(multipliers[used][batches[-1].positions] * batches[-1].scales)
    if program.levels:
        batches.append(program.objective_tangent(z, tape))
        weights.append(batches[-1].scales)
    of_equalities = move.of_equalities[: len(search.pool.equalities)]
    magnitudes = np.pad(_magnitudes(at, move), (0, program.levels))
    return Multipliers(join(batches).chosen_by(tape.choices), np.concatenate(weights), of_equalities, magnitudes)
