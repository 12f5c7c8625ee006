"""How large the objective's terms are: in the units of the data, and at a point."""

from collections.abc import Sequence

import numpy as np

from volcut_oracles.model import Model
from volcut_oracles.oracle.program import Program
from volcut_oracles.structure.implied_bounds import implied_ranges
from volcut_oracles.structure.units import largest_size, variable_units
from volcut_oracles.support.arrays import Array, dense

_MOST_ENTRIES = 100_000  # of a model whose rows are read for the ranges that they imply
_PASSES = 4  # from a bound, through a switch, to the variable that it holds
_PROBES = (1.0, 0.5, -1.0)  # in units; the last is for terms that are flat, or have no value, on the side of the others


def _centre_and_units(model: Model) -> tuple[Array, Array]:
    """A large unit may be only the offset of a variable that its rows hold within a short range."""
    units = variable_units(model)
    if (units <= 1).all() or sum(each.entries for each in model.expressions) > _MOST_ENTRIES:
        return 0 * units, units
    lower, upper = (ends[model.variables] for ends in implied_ranges(model, _PASSES))
    widths = np.maximum(upper - lower, 1.0)
    return np.where(widths < units, lower, 0.0), np.minimum(units, widths)


def _changes(program: Program, centre: Array, units: Array, probes: Sequence[float]) -> dict[int, Array]:
    """By source, how much each of its terms in the objective varies between the probes."""
    lower, upper = program.lower[: program.n], program.upper[: program.n]
    steps = units * np.random.default_rng(0).uniform(0.5, 1.0, program.n)
    tapes = [program.tape(np.clip(np.clip(centre, lower, upper) + k * steps, lower, upper), exact=True) for k in probes]
    for tape in tapes:
        tape.value(program.objective)
    changes = {}
    for source, weights in program.objective.on_sources(np.ones((1, len(program.objective.offset)))).items():
        values = np.array([tape.sources[source] for tape in tapes])
        values[~np.isfinite(values)] = np.nan
        changes[source] = np.abs(weights[0]) * np.nan_to_num(np.fmax.reduce(values) - np.fmin.reduce(values))
    return changes


def term_sizes(model: Model, program: Program) -> Array:
    """By how much each term varies while the variables move by about their units; those that do, from the least up.

    A term is one variable with a cost, or one array of atoms. The objective must not call the user's code. An atom
    with a pole, as 1 / x has, is small where its variables are large, and the data may make them as large as itself.
    """
    centre, units = _centre_and_units(model)
    changes = _changes(program, centre, units, _PROBES[:2])
    if 0 in changes or not all(each.any() for each in changes.values()):
        changes = _changes(program, centre, units, _PROBES)
    of_variables = changes.pop(0, np.zeros(0))
    sizes = {source: each.sum() for source, each in changes.items()}
    if poles := [source for source in sizes if program.graph.nodes[source - 1].atom.is_open]:
        far = _changes(program, centre, np.full(program.n, largest_size(model)), _PROBES[:2])
        sizes |= {source: min(sizes[source] or np.inf, far[source].sum()) for source in poles if far[source].any()}
    joined = np.append(of_variables, list(sizes.values()))
    return np.sort(joined[joined > 0])


def terms_at(program: Program, z: Array) -> float:
    """The size of what cancels in the objective's value at z. Its rounding error goes by this."""
    tape = program.tape(z)
    ones = np.ones((1, len(tape.value(program.objective))))
    terms = dense(tape.terms(program.objective, ones))[0] @ np.abs(z[: program.n])
    return float(np.nan_to_num(terms + np.abs(program.objective.offset).sum(), posinf=0.0))
