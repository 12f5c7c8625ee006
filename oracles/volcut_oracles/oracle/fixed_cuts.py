"""Cuts that need no point to separate: floors, linear rows, coarse outer approximations, and those of multipliers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from volcut_oracles.cones import Semidefinite, Separation
from volcut_oracles.oracle.cuts import OBJECTIVE, Cuts, join
from volcut_oracles.oracle.program import Program
from volcut_oracles.oracle.stages import WIDE
from volcut_oracles.support.arrays import Array, row_sizes
from volcut_oracles.support.memo import Memo

_MOST_REMEMBERED = 50_000  # entries of a block's normals

_rows: Memo[Cuts] = Memo(8)


def floor_cuts(program: Program) -> Cuts:
    """The objective with each outermost atom at its least value, where those are finite.

    No tangent is as flat, so this is what proves an infimum that is not attained, as that of 1 / x.
    """
    batches = [program.no_cuts()]
    if program.linked is not None:
        return batches[0]  # blocks have no floor, and their levels are many
    for level in np.eye(program.levels)[:, None]:
        reached = program.objective.on_sources(level)
        gradient = reached.pop(0, np.zeros((1, program.n)))
        least = level @ program.objective.offset
        for source, weights in reached.items():
            (low, high) = program.graph.nodes[source - 1].atom.span
            least += (weights[weights > 0] * low).sum() + (weights[weights < 0] * high).sum()
        found = Separation(np.zeros(1, dtype=np.intp), level)
        batches.append(program.batch(OBJECTIVE, None, found, np.concatenate([gradient, -level], axis=1), -least)[0])
    return join(batches)


def _rows_of(program: Program, index: int) -> Cuts:
    """Their normals are remembered, and their offsets are always this program's."""
    block = program.blocks[index]

    def cuts() -> Cuts:
        everything = Separation(np.arange(block.count), np.ones((block.count, 1)))
        return program.cuts_from(index, program.start, program.tape(program.start), everything)[0]

    linear = block.linear
    if (
        not block.is_polyhedral
        or max(block.entries, block.count * program.size * (not program.sparse)) > _MOST_REMEMBERED
    ):
        return cuts()
    known = _rows.get((linear.kernels, block.cone, block.count, block.is_domain, program.size), cuts)
    if len(known) < block.count or not np.isfinite(linear.offset).all():
        return cuts()
    origin = replace(known.origins[0], block=index, point=program.start)
    origins = np.full(block.count, origin, dtype=object)
    return Cuts(known.normals.copy(), linear.offset / origin.scales, known.tolerances.copy(), origins, known.positions)


def all_rows(program: Program, indices: Sequence[int]) -> Cuts:
    """All rows of these polyhedral blocks. For equalities, `normals @ z == offsets`."""
    batches = [program.no_cuts()]
    batches += [_rows_of(program, index) for index in indices]
    return join(batches)


def first_cuts(program: Program, indices: Sequence[int]) -> Cuts:
    """A coarse outer approximation of each of these blocks that has one."""
    if not indices:
        return program.no_cuts()
    batches = [program.no_cuts()]
    tape = program.tape(program.start)
    for index in indices:
        block = program.blocks[index]
        if block.cone.width > WIDE and block.most_cuts**2 < block.cone.width:
            continue  # a matrix so large that its diagonal alone is too many cuts
        if found := block.cone.first_cuts(tape.value(block.linear).reshape(block.count, -1)):
            batches.append(program.cuts_from(index, program.start, tape, found)[0])
    cuts = join(batches)
    return cuts[(row_sizes(cuts.normals) > 0) | (cuts.offsets < 0)]


def pair_cuts(program: Program, largest_order: int) -> Cuts:
    """A finer outer approximation of the small matrix inequalities, which leaves no entry unbounded."""
    batches = [program.no_cuts()]
    for index, block in enumerate(program.blocks):
        if isinstance(block.cone, Semidefinite) and 1 < block.cone.order <= largest_order:
            found = block.cone.pair_cuts(block.count)
            batches.append(program.cuts_from(index, program.start, program.tape(program.start), found)[0])
    return join(batches)


def dual_cuts(program: Program, index: int, duals: Array, for_proof: bool = False) -> tuple[Cuts, Array]:
    """Valid cuts on an affine block, and weights with which they add up to its duals."""
    block = program.blocks[index]
    tape = program.tape(program.start)
    split = block.cone.proof_cuts if for_proof else block.cone.dual_cuts
    found, weights = split(duals.reshape(block.count, -1), block.linear.offset.reshape(block.count, -1))
    if not len(weights):
        return program.no_cuts(), weights
    cuts = program.cuts_from(index, program.start, tape, found)[0]
    return cuts, (weights * cuts.origins[0].scales)[cuts.positions] if len(cuts) else np.zeros(0)
