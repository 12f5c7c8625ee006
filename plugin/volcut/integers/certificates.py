"""Cuts for the master from the multipliers of a continuous solve."""

import numpy as np

from volcut.integers.oracle import Oracle
from volcut.integers.pool import MasterPool
from volcut.loop.formulation import Form
from volcut.loop.run import Outcome
from volcut.proofs.multipliers import Proof
from volcut_oracles.cones import SwitchedTerm
from volcut_oracles.external.remote import PartSet
from volcut_oracles.oracle.cuts import ERROR, OBJECTIVE, Cuts, join
from volcut_oracles.oracle.duals import constraint_duals
from volcut_oracles.oracle.fixed_cuts import dual_cuts
from volcut_oracles.support.arrays import Array

_NEGLIGIBLE = 1e-9  # a multiplier beside the largest of its block


def proof_of(outcome: Outcome) -> Proof | None:
    return outcome.ending.contradiction or outcome.bracket.proof


def master_point(oracle: Oracle, outcome: Outcome) -> Array:
    """The solve's point in the master's variables; NaN for those that it does not have."""
    return _by_slot(oracle, outcome)[oracle.split.model.variables]


def _shares_conic_form(oracle: Oracle, outcome: Outcome) -> bool:
    return oracle.split.is_whole and outcome.form.form is Form.CONIC and outcome.task.presolved.model is oracle.model


def _by_slot(oracle: Oracle, outcome: Outcome) -> Array:
    values = np.full(oracle.split.model.slot_count, np.nan)
    if outcome.bracket.has_feasible_point and outcome.bracket.incumbent:
        count = outcome.form.program.n if _shares_conic_form(oracle, outcome) else oracle.unlifted.n
        values[outcome.form.model.variables[:count]] = outcome.bracket.incumbent.point[:count]
        for copies, originals in oracle.split.copies:
            values[copies] = originals.at(values)
    return values


def _on_cones(oracle: Oracle, outcome: Outcome, proof: Proof) -> Cuts:
    program = oracle.program
    known = constraint_duals(outcome.method.state.program, proof.cuts, proof.weights, proof.reduced_costs)
    if not _shares_conic_form(oracle, outcome):
        known = known[: oracle.unlifted.dual_count]
    duals = oracle.split.duals(known, _by_slot(oracle, outcome))
    batches = [program.no_cuts()]
    for index, block in enumerate(program.blocks):
        is_known = not (block.is_opaque or isinstance(block.cone, PartSet))
        if block.is_affine and is_known and not block.is_polyhedral and duals[block.duals].any():
            cuts, weights = dual_cuts(program, index, duals[block.duals])
            batches.append(cuts[weights > _NEGLIGIBLE * weights.max(initial=0.0)])
    return join(batches)


def _on_switched_terms(oracle: Oracle, outcome: Outcome) -> Cuts:
    program = oracle.program
    batches = [program.no_cuts()]
    for index, block in enumerate(program.blocks):
        if isinstance(block.cone, SwitchedTerm):
            z = np.pad(np.nan_to_num(master_point(oracle, outcome)), (0, program.levels))
            tape = program.tape(z)
            if found := block.cone.touching(tape.value(block.linear).reshape(block.count, -1)):
                batches.append(program.cuts_from(index, z, tape, found)[0])
    return join(batches)


def _from_oracle(oracle: Oracle, proof: Proof) -> Cuts:
    """The cuts of a proof on the master's own program, less the rows that it has anyway."""
    blocks = [origin.block for origin in proof.cuts.origins]
    return proof.cuts[np.array([block == OBJECTIVE or block not in oracle.row_blocks for block in blocks], dtype=bool)]


def add_tangents(oracle: Oracle, pool: MasterPool, outcome: Outcome, proof: Proof) -> None:
    """On the master's cones, where the solve touches them."""
    pool.add(join([_on_cones(oracle, outcome, proof), _on_switched_terms(oracle, outcome)]))


def add_proof(oracle: Oracle, pool: MasterPool, outcome: Outcome) -> None:
    """With these cuts the master, within the solve's bounds, has the bound that the solve proved."""
    if (proof := proof_of(outcome)) is None:
        return
    if outcome.form.program is oracle.program:
        pool.add(_from_oracle(oracle, proof))
        return
    add_tangents(oracle, pool, outcome, proof)
    if _shares_conic_form(oracle, outcome):
        return
    if outcome.bracket.has_feasible_point and not oracle.split.is_whole:
        z = np.nan_to_num(master_point(oracle, outcome))
        pool.add(oracle.separate(np.pad(z, (0, oracle.program.levels))).cuts)
    add_sum(oracle, pool, outcome)


def add_sum(oracle: Oracle, pool: MasterPool, outcome: Outcome) -> None:
    """The whole proof as one cut, as in generalised Benders decomposition. It suits any form of the master.

    The bound moves with each variable that presses on a bound of the solve's own, at the rate of its reduced cost.
    """
    proof = proof_of(outcome)
    is_farkas = outcome.ending.contradiction is not None
    if proof is None or not (is_farkas or np.isfinite(proof.bound)):
        return
    n = oracle.unlifted.n
    rates = proof.reduced_costs[:n]
    ends = np.where(rates > 0, outcome.unlifted.lower[:n], outcome.unlifted.upper[:n])
    moves = np.isfinite(ends) & (ends != np.where(rates > 0, oracle.unlifted.lower[:n], oracle.unlifted.upper[:n]))
    moves[oracle.integers] |= (outcome.unlifted.lower == outcome.unlifted.upper)[oracle.integers]
    normal = np.pad(rates * moves, (0, oracle.program.size - n))
    offset = rates[moves] @ ends[moves] + ERROR * (np.abs(rates[moves]) @ np.abs(ends[moves]))
    if is_farkas:
        pool.add_derived(normal[None], np.array([offset - 1.0]), "a proof of infeasibility")
    else:
        offset += oracle.program.constant - proof.bound
        pool.add_derived(
            (normal - oracle.program.cost)[None], np.array([offset]), "the multipliers of a continuous solve"
        )
