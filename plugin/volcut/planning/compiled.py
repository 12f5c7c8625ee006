"""A presolved and compiled model, on which plans can run any number of times."""

from collections.abc import Sequence
from functools import cached_property, lru_cache, partial

import numpy as np

from volcut.history import FEW_VARIABLES
from volcut.loop.formulation import Form, Formulation
from volcut.loop.method import MANY_VARIABLES, SMALL_DATA
from volcut.loop.monitor import Monitor
from volcut.loop.request import Request
from volcut.loop.run import Task
from volcut.methods import frame
from volcut.options import Options
from volcut.planning.costs import Shape, shape_of
from volcut.planning.matrices import MatrixRoutes, matrix_routes
from volcut.report.log import Logbook, describe
from volcut.report.unknowns import Unknowns
from volcut.verify.gap import Gap, Scale
from volcut_oracles.external.remote import blocks_in_parts
from volcut_oracles.forms.sizes import check_kept_matrices
from volcut_oracles.model import Model
from volcut_oracles.oracle.program import Program
from volcut_oracles.presolve.pipeline import presolve
from volcut_oracles.presolve.step import Aims, Step
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.clock import stoppable
from volcut_oracles.support.memo import Memo

_LEAST_SLACKS = 500
_LEAST_SLACKS_FOR_FEW_VARIABLES = 50
_MOST_LEVELS = {"kelley": 300}  # more levels always saved calls, but each costs a centre method a dimension
_MOST_LEVELS_FOR_CENTRES = 60

_shapes: Memo[Shape] = Memo()


@lru_cache(64)
def _least_slacks(left: int, needs_few_variables: bool) -> float:
    """How many slacks must go for cuts in the variables that are left to beat keeping them all."""
    if needs_few_variables:
        return _LEAST_SLACKS_FOR_FEW_VARIABLES
    counts = [_LEAST_SLACKS * 2**doublings for doublings in range(20)]
    shapes = [Shape(left, left, count * left, 3 * count) for count in counts]
    return next((count for count, shape in zip(counts, shapes, strict=True) if shape.cutting < shape.keeping), np.inf)


def _aims(model: Model, options: Options, shows_cuts: bool) -> Aims:
    algorithm = "kelley" if options.algorithm == "auto" and blocks_in_parts(model) else options.algorithm
    return Aims(
        most_variables=frame.MAX_DIMENSION,
        least_slacks=partial(_least_slacks, needs_few_variables=options.textbook or options.algorithm == "volumetric"),
        objective_levels=1 if options.textbook else _MOST_LEVELS.get(algorithm, _MOST_LEVELS_FOR_CENTRES),
        keeps_coordinates=shows_cuts,
        feas_tol=options.feas_tol,
    )


class Compiled:
    """Its formulations hold the cuts that each run leaves to the next."""

    def __init__(self, model: Model, steps: Sequence[Step], options: Options, unknowns: Unknowns, log: Logbook) -> None:
        check_kept_matrices(model)
        log.activity = "presolving"
        self.steps = steps
        self.options = options
        self.unknowns = unknowns
        self.shows_cuts = options.textbook or (options.history and len(unknowns.slots) <= FEW_VARIABLES)
        """Whether the user will look at cuts, which must then be in the user's variables."""
        self.presolved = presolve(model, steps, _aims(model, options, self.shows_cuts))
        # Cuts that are replayed for the duals must come from the winner of each maximum.
        runners_up = not (self.presolved.replays_cuts or options.textbook)
        self.program = Program(self.presolved.model, runners_up=runners_up)
        self._forms: dict[Form, Formulation] = {}
        self.scale = Scale(self.presolved.model, self.program)
        for note in self.presolved.notes:
            log.note(f"Presolve: {note}.")
        log.note(describe(self.program))
        log.activity = "setting up the method"

    @property
    def is_small(self) -> bool:
        """Whether no method would gain from more than one BLAS thread, and no code of the user's runs."""
        program = self.program
        return program.slot_count < MANY_VARIABLES and program.entries < SMALL_DATA and not program.can_only_be_cut

    def shape(self, program: Program) -> Shape:
        """Of its own program, perhaps within tighter bounds."""
        inputs = program.structure, program.lower < program.upper, program.kinks != 0, program.entries
        return _shapes.get(inputs, partial(shape_of, self.presolved.model, program))

    def form(self, form: Form) -> Formulation:
        if form not in self._forms:
            self._forms[form] = Formulation(self.presolved.model, self.program, form, self.options.executor)
        return self._forms[form]

    @cached_property
    def matrix_routes(self) -> MatrixRoutes | None:
        """The same for all subproblems of a search. Splitting has a form of its own, and needs the memory."""
        conic = self.form(Form.CONIC).program
        routes = stoppable(partial(matrix_routes, conic), conic.setup_cost)
        if routes and not routes.has_newton:
            del self._forms[Form.CONIC]
        return routes

    def task(
        self,
        options: Options,
        request: Request,
        monitor: Monitor,
        limits: tuple[Array, Array] | None = None,
        cutoff: float = np.inf,
    ) -> Task:
        """A search gives further `limits` on the presolved variables, and a cutoff."""
        lower, upper = limits or (self.program.lower[: self.program.n], self.program.upper[: self.program.n])
        return Task(options, request, monitor, self.presolved, Gap(options, self.scale), lower, upper, cutoff)
