"""The form of the model that a method works on, and the calls of its oracle."""

from collections.abc import Callable, Collection, Iterator
from enum import Enum
from functools import cached_property, partial
from itertools import takewhile
from typing import Any

import numpy as np

from volcut.loop.ending import CUT_SHORT
from volcut.loop.watch import ConvexityWatch
from volcut.parallel.workers import Workers
from volcut_oracles.external.black_boxes import detached
from volcut_oracles.forms.conic import mixed_form
from volcut_oracles.forms.conic_memo import remembered_conic_form
from volcut_oracles.forms.implied_matrices import without_implied_matrices
from volcut_oracles.forms.lifting import lift
from volcut_oracles.forms.matrix_blocks import with_blocks_apart
from volcut_oracles.forms.products import product_form
from volcut_oracles.forms.projected import projected_form
from volcut_oracles.forms.separable import separable_form
from volcut_oracles.model import Model
from volcut_oracles.oracle.cuts import Cuts
from volcut_oracles.oracle.program import Answer, Program
from volcut_oracles.oracle.repairs import with_zero_numerators
from volcut_oracles.structure.units import variable_units
from volcut_oracles.support.arrays import Array, padded
from volcut_oracles.support.clock import oracle_clock


def _query(programs: tuple[Program, Program], point: Array, limit: int, kept: Collection[int], eager: bool) -> Answer:
    program, unlifted = programs
    with np.errstate(all="ignore"):
        answer = program.query(point, limit, kept, eager) if limit else Answer(point, np.inf, np.inf, program.no_cuts())
        if program is unlifted and limit:
            return answer
        n = unlifted.n
        judged = with_zero_numerators(unlifted, padded(answer.point[:n], unlifted.size))
        verdict = unlifted.assess(judged)
    return Answer(
        np.concatenate([judged[:n], answer.point[n:]]), verdict.value, verdict.violation, answer.cuts, answer.gradient
    )


def _call(codes: list[Callable[[Any], Any]], index: int, argument: Any) -> Any:
    return detached(codes[index](argument))


class Form(Enum):
    OWN = "the model's own variables"
    LIFTED = "the lifted form"
    CONIC = "conic form"
    PRODUCTS = "conic form, with products as power cones"
    PROJECTED = "conic form, with the epigraphs that it can project on"
    SEPARABLE = "conic form, with each square apart"
    MIXED = "conic form, but for what is cut"

    @property
    def cuts_nothing(self) -> bool:
        return self in (Form.CONIC, Form.PRODUCTS, Form.PROJECTED)


_REFORMULATIONS: dict[Form, Callable[[Model], Model]] = {
    Form.OWN: lambda model: model,
    Form.LIFTED: lift,
    Form.CONIC: remembered_conic_form,
    Form.PRODUCTS: product_form,
    Form.PROJECTED: projected_form,
    Form.SEPARABLE: separable_form,
    Form.MIXED: mixed_form,
}


def _reformulated(model: Model, form: Form) -> Model:
    model = _REFORMULATIONS[form](model)
    return with_blocks_apart(without_implied_matrices(model)) if form.cuts_nothing else model


class Formulation:
    def __init__(self, model: Model, unlifted: Program, form: Form, executor: Any = None) -> None:
        self.unlifted = unlifted
        self.form = form
        work = 0 if form is Form.OWN else unlifted.setup_cost
        self.model = model.clock.run(partial(_reformulated, model, form), work)
        self.program = unlifted if self.model is model else Program(self.model)
        """The source of cuts. Its first variables are those of `unlifted`, which decides about points."""
        self._watch = ConvexityWatch(model, unlifted)
        self._boxes = unlifted.boxes
        # With black boxes their code alone travels, and each call is a task. Otherwise each point is one,
        # unless the data is in parts, which are tasks already.
        content = [box.code for box in self._boxes] or (self.program, unlifted)
        self._workers = (
            None if executor is None or (unlifted.has_parts and not self._boxes) else Workers(executor, content)
        )
        self._original = model
        self.cuts: Cuts | None = None
        """What earlier runs have left. A cut holds whatever the bounds are."""

    @cached_property
    def units(self) -> Array:
        return variable_units(self._original)

    def keep_cuts(self, cuts: Cuts) -> None:
        self.cuts = cuts

    def ask(self, points: list[Array], limit: int, kept: Collection[int], eager: bool) -> Iterator[Answer]:
        """In order, so that a limit in the middle of a batch loses none that came before it."""
        for box in self._boxes:
            box.forget()
        for answer in self._answers(points, limit, kept, eager):
            if answer.curved:
                self._watch.check(answer)
            yield answer

    def _answers(self, points: list[Array], *wishes: Any) -> Iterator[Answer]:
        def query(point: Array) -> Answer:
            return _query((self.program, self.unlifted), point, *wishes)

        if not self._workers:
            yield query(points[0])
            yield from map(query, oracle_clock().watched(points[1:]))
        elif not self._boxes:
            yield from self._workers.map(_query, [(point, *wishes) for point in points])
        else:
            try:
                self._call_ahead(self._workers, points)
            except CUT_SHORT:
                yield from map(query, takewhile(lambda point: not self.program.calls_needed(point), points))
                raise
            yield from map(query, points)

    def _call_ahead(self, workers: Workers, points: list[Array]) -> None:
        """Make the calls that the queries will need side by side: first the sets, then the functions."""
        numbers = {box: index for index, box in enumerate(self._boxes)}
        while calls := [call for point in points for call in self.program.calls_needed(point)]:
            replies = workers.map(_call, [(numbers[box], box.argument(point)) for box, point in calls])
            for (box, point), returned in zip(calls, replies, strict=True):
                box.record(point, returned)
