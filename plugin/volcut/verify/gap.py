"""The one rule for the gap. It depends on the options, the data and the point, never on where a search has been.

The options ask for max(tol · max(1, |value|), rel_gap · |value|, abs_gap). No relative gap can be proved at a value of
zero. So without `tol`, the objective's *noise* is enough for a value that is no larger than that; and without
`rel_gap` too, it is enough for any value, up to `_COARSEST` of it.
"""

from copy import copy
from functools import cached_property

import numpy as np

from volcut.options import DEFAULT_TOL, Options
from volcut_oracles.model import Model
from volcut_oracles.oracle.program import Answer, Program
from volcut_oracles.structure.objective_sizes import term_sizes, terms_at
from volcut_oracles.support.arrays import ROUNDING, Array

NOISE = 1e-8
"""Beside the objective's scale."""
LINEAR_GAP = 1e-4
"""The default for a linear model with integers, as in HiGHS."""

_RELATIVE = (1e-9, 1.0)  # a `rel_gap` outside this range stands for its end
_COARSEST = 1e-5
_MOST_ROUNDING = 1e-10  # of the terms in the units of the data, however far out the point is


class Scale:
    """The sizes of the objective's terms in the units of the data. They are measured when first needed."""

    def __init__(self, model: Model, program: Program) -> None:
        self._program = program
        self._model = model
        self._of_code: float | None = None

    def note_start(self, answer: Answer) -> None:
        """The user's code shows no data, so its first tangent stands for that."""
        if self._of_code is None and self._program.objective_is_opaque and answer.gradient is not None:
            self._of_code = abs(answer.value) + float(np.abs(answer.gradient) @ np.maximum(np.abs(answer.point), 1.0))

    @cached_property
    def _measured(self) -> Array:
        return term_sizes(self._model, self._program)

    @property
    def _sizes(self) -> Array:
        sizes = np.array([self._of_code or 1.0]) if self._program.objective_is_opaque else self._measured
        return sizes if len(sizes) else np.ones(1)

    @property
    def _median(self) -> float:
        """A huge cost on an unused variable leaves it as it is."""
        return float(self._sizes[(len(self._sizes) - 1) // 2])

    @property
    def unit(self) -> float:
        return min(self._median, 1.0)

    @property
    def most_rounding(self) -> float:
        return _MOST_ROUNDING * self._median * len(self._sizes)

    def rounding(self, z: Array) -> float:
        """Of the objective at z. A linear one may stand for the terms of its rows, which are in the data's units."""
        program = self._program
        terms = self._median if program.objective_is_opaque else terms_at(program, z)
        terms += 0.0 if program.levels else self._sizes[0]
        return min(ROUNDING * terms, self.most_rounding)


class Gap:
    def __init__(self, options: Options, scale: Scale, default: float = DEFAULT_TOL) -> None:
        self.scale = scale
        self.is_default = options.tol is None and options.rel_gap is None
        self.counts_noise = options.tol is None
        self._relative = (
            default
            if self.is_default
            else 0.0
            if options.rel_gap is None
            else float(np.clip(options.rel_gap, *_RELATIVE))
        )
        self._tol = options.tol or 0.0
        self._absolute = options.abs_gap or 0.0

    @property
    def tolerance(self) -> float:
        """The relative part of what the options ask for."""
        return max(self._tol, self._relative)

    def without_noise(self) -> "Gap":
        """No wider, and it never looks at the data."""
        narrow = copy(self)
        narrow.counts_noise = False
        return narrow

    def asked(self, value: float) -> float:
        return max(self._tol * max(1.0, abs(value)), self._relative * abs(value), self._absolute)

    def allowed(self, value: float, z: Array | None = None) -> float:
        """For the point z with this value. Without the point it is no larger."""
        asked = self.asked(value)
        if not self.counts_noise or (z is None and asked >= NOISE):
            return asked
        noise = max(NOISE * self.scale.unit, 0.0 if z is None else self.scale.rounding(z))
        return max(asked, noise if abs(value) <= noise else self.is_default * min(noise, _COARSEST * abs(value)))

    def admits(self, difference: float, answer: Answer) -> bool:
        """Whether a difference in the objective is within the gap. Only a doubt costs a look at the data."""
        return difference <= self.asked(answer.value) or difference <= self.allowed(answer.value, answer.point)
