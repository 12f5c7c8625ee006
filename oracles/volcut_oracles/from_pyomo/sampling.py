"""Random chords, for two points that show a function not to be convex."""

from dataclasses import dataclass

import numpy as np

from volcut_oracles.graph.affine import Affine
from volcut_oracles.graph.compiler import Compiler
from volcut_oracles.graph.tape import Tape
from volcut_oracles.model import Model
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.clock import Clock

_TRIALS = 300  # chords; each evaluates the model three times, and the solve goes on checking its tangents
_LOG_DISTANCES = (-1.5, 2)  # powers of ten, beside the start's size: from its neighbourhood to far outside
_SHORT_CHORD = 0.05  # every other chord is cut to this share, since a long one can span a dent
_CLEAR_EXCESS = 1e-9  # beside the function's terms, more than rounding explains


@dataclass(frozen=True)
class Counterexample:
    row: int
    ends: tuple[Array, Array]
    excess: float
    """How far the value at the midpoint lies above the chord."""


def _draw(rng: np.random.Generator, start: Array, lower: Array, upper: Array) -> Array:
    """A point within the bounds: anywhere between finite ones, and otherwise at a random scale."""
    point = start + 10 ** rng.uniform(*_LOG_DISTANCES) * np.maximum(np.abs(start), 1.0) * rng.standard_normal(
        len(start)
    )
    point = np.where(point < lower, 2 * lower - point, np.where(point > upper, 2 * upper - point, point))
    anywhere = np.isfinite(upper - lower) & ((point < lower) | (point > upper) | (rng.random() < 0.5))
    return np.where(anywhere, lower + rng.random(len(start)) * (upper - lower), point)


@np.errstate(all="ignore")
def find_counterexample(
    model: Model, functions: Affine, domains: Affine, lower: Array, upper: Array, clock: Clock
) -> Counterexample | None:
    """Test chords between points that lie within the bounds and make the `domains` positive."""
    compiler = Compiler(model.variables, model.nodes, [functions, domains], model.slot_count)
    tested = compiler.linear(functions)
    inside = compiler.linear(domains)
    rng = np.random.default_rng(0)
    start = np.clip(np.nan_to_num(model.start), lower, upper)
    for trial in clock.watched(range(_TRIALS)):
        first = _draw(rng, start, lower, upper)
        second = _draw(rng, start, lower, upper)
        if trial % 3 == 1:  # few variables move, so that the curvature of the others hides nothing
            second = np.where(rng.random(len(start)) < 2 / len(start), second, first)
        second = first + (second - first) * (1.0 if trial % 2 else _SHORT_CHORD)
        tapes = [Tape(compiler.graph, x, exact=True) for x in (first, second, (first + second) / 2)]
        if all((tape.value(inside) > 0).all() for tape in tapes):
            values = np.array([tape.value(tested) for tape in tapes])
            sizes = np.max([tested.absolute().apply(_absolute(tape)) for tape in tapes], axis=0)
            excess = values[2] - (values[0] + values[1]) / 2
            shown = excess > _CLEAR_EXCESS * (1 + sizes + np.abs(tested.offset))
            if shown.any():
                return Counterexample(int(shown.argmax()), (first, second), float(excess[shown.argmax()]))
    return None


def _absolute(tape: Tape) -> Tape:
    sizes = Tape(tape.graph, tape.sources[0])
    sizes.sources = [np.abs(source) for source in tape.sources]
    return sizes
