"""How large the objective's terms are: in the units of the data, and at a point."""

import numpy as np

from volcut_oracles.arrays import Array, dense
from volcut_oracles.graph.tape import Adjoints
from volcut_oracles.program import Program

_PROBES = (1.0, 0.5, -1.0)  # in units. Two lie on one side, for atoms that have no value on the other.


def term_sizes(program: Program, units: Array) -> Array:
    """By how much each term varies while the variables move by about their units; those that do.

    A term is one variable with a cost, or one array of atoms. The objective must not call the user's code.
    """
    n = program.n
    steps = units * np.random.default_rng(0).uniform(0.5, 1.0, n)
    origin = np.clip(0.0, program.lower[:n], program.upper[:n])
    points = [np.clip(origin + probe * steps, program.lower[:n], program.upper[:n]) for probe in _PROBES]
    tapes = [program.tape(point, exact=True) for point in points]
    for tape in tapes:
        tape.value(program.objective)

    adjoints = Adjoints()
    program.objective.pull(np.ones((1, len(program.objective.offset))), adjoints)
    sizes = [np.zeros(0)]
    for source, weights in adjoints.weights.items():
        values = np.array([tape.sources[source] for tape in tapes])
        values[~np.isfinite(values)] = np.nan
        changes = np.abs(dense(weights)[0]) * np.nan_to_num(np.fmax.reduce(values) - np.fmin.reduce(values))
        sizes.append(changes.sum(keepdims=True) if source else changes)
    joined = np.concatenate(sizes)
    return joined[joined > 0]


def terms_at(program: Program, z: Array) -> float:
    """The size of what cancels in the objective's value at z. Its rounding error goes by this."""
    tape = program.tape(z)
    ones = np.ones((1, len(tape.value(program.objective))))
    terms = dense(tape.terms(program.objective, ones))[0] @ np.abs(z[: program.n])
    return float(np.nan_to_num(terms + np.abs(program.objective.offset).sum(), posinf=0.0))
