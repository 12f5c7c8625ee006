"""Which method runs, on which form of the model, and why. docs/performance.md has the measurements."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from volcut.loop.formulation import Form
from volcut.loop.method import Method
from volcut.loop.plan import Budget, Plan
from volcut.loop.run import Task
from volcut.methods import frame
from volcut.methods.analytic.practical import Analytic, AnalyticWithCones
from volcut.methods.analytic.textbook import TextbookAnalytic, TextbookMatrixAnalytic
from volcut.methods.barrier.sides import LEAST_ORDER
from volcut.methods.interior.method import InteriorPoint
from volcut.methods.kelley.practical import Kelley
from volcut.methods.kelley.textbook import TextbookKelley
from volcut.methods.kelley.trusting import TrustingKelley
from volcut.methods.newton.across_parts import NewtonAcrossParts
from volcut.methods.newton.method import NewtonPoints
from volcut.methods.simplex.method import Simplex
from volcut.methods.spectral.method import SpectralSteps
from volcut.methods.splitting.method import Splitting
from volcut.methods.volumetric.practical import Volumetric
from volcut.methods.volumetric.textbook import TextbookVolumetric
from volcut.planning.compiled import Compiled
from volcut.planning.costs import FEW_ENTRIES
from volcut.planning.matrices import LEAST_VARIABLES, MatrixRoutes
from volcut_oracles.external.replies import MOST_DENSE
from volcut_oracles.forms.conic import QUADRATIC
from volcut_oracles.forms.conic_atoms import has_product
from volcut_oracles.structure.terms.reading import sums_of
from volcut_oracles.support.clock import in_force
from volcut_oracles.support.tall import overloads_a_master

_PRACTICAL: dict[str, type[Method]] = {"volumetric": Volumetric, "analytic": Analytic, "kelley": Kelley}
_TEXTBOOK: dict[str, type[Method]] = {
    "volumetric": TextbookVolumetric,
    "analytic": TextbookAnalytic,
    "kelley": TextbookKelley,
}

_AFTER = "the last method ended without a proof"
_OVERDUE = 5.0  # a method gives way after this many times its estimated rounds,
_OVERDUE_BESIDE_NEXT = 2.0  # if it has also spent this many times what the next one should need
_LEAST_OVERDUE_SECONDS = 1.5
_MOST_CENTRED = 1500  # variables of a matrix, for a last resort that has only the entries' side
_LAST_RESORT_SECONDS = 10.0  # a slower way is no longer worth a try after others have failed


class Planner:
    def __init__(self, compiled: Compiled, task: Task) -> None:
        presolved = compiled.presolved
        self._program = compiled.program.within(task.lower, task.upper)
        self._compiled = compiled
        self._deadline = task.monitor.deadline
        self._options = task.options
        self._request = task.request
        self._shows_cuts = compiled.shows_cuts
        self._shape = compiled.shape(self._program)
        self._may_reformulate = presolved.model.is_disciplined and not (presolved.replays_cuts or self._shows_cuts)

    def _plan(self, name: str, form: Form, reason: str, **settings: Any) -> Plan:
        method = (_TEXTBOOK if self._options.textbook else _PRACTICAL)[name]
        return Plan(method, form, reason, {"min_radius": self._request.min_radius, **settings})

    def _volumetric(self, reason: str) -> list[Plan]:
        if self._options.textbook:
            return [self._plan("volumetric", Form.OWN, reason)]
        # A descent ends in many calls at once, which would upset `batch` and the budget of a black box.
        may_descend = self._options.batch == 1 and not self._program.is_opaque
        secants = self._request.warm_start.secants
        return [self._plan("volumetric", Form.OWN, reason, secants=secants, may_descend=may_descend)]

    def _kelley(self, reason: str) -> list[Plan]:
        shape = self._shape
        is_tall = overloads_a_master(shape.rows, shape.free)
        lifts = self._may_reformulate and not self._program.is_opaque and not (is_tall and shape.cutting < np.inf)
        cutting = self._plan("kelley", Form.LIFTED if lifts else Form.OWN, reason, master=self._options.master)
        if (linked := self._program.linked) is not None and not self._options.textbook:
            return [replace(cutting, method=TrustingKelley, settings={**cutting.settings, "linked": linked})]
        is_plain = self._options.master == "HIGHS" and self._options.batch == 1
        if not (shape.is_linear and lifts and is_plain) or shape.is_made_of_data:
            return [cutting]
        form = Form.LIFTED if self._program.graph.nodes else Form.OWN
        whole = Plan(Simplex, form, reason, {"unlifted": self._program, "last": self._request.warm_start.basis})
        return [whole, replace(cutting, reason=_AFTER)]

    def _analytic(self, reason: str) -> list[Plan]:
        """With nothing to cut it is an interior-point method. If that stalls, the box and the relaxations may help."""
        cutting = self._plan("analytic", Form.OWN, reason, tau=self._request.tau)
        if self._request.tau is not None and self._options.textbook:
            return [replace(cutting, method=TextbookMatrixAnalytic)]
        if not self._may_reformulate:
            return [cutting]
        mixed = replace(cutting, method=AnalyticWithCones, form=Form.MIXED)
        interior = Plan(InteriorPoint, Form.CONIC, reason, {"unlifted": self._program})
        shape = self._shape
        plans = [mixed]
        if shape.is_known and not shape.has_large_piece:
            whole = [interior, *[replace(interior, form=Form.PRODUCTS)] * self._has_products()]
            if shape.order >= LEAST_ORDER and (routes := self._matrix_routes()):
                return self._for_matrices(routes, whole, mixed)
            plans[:0] = whole
        elif shape.is_known and shape.keeping < _LAST_RESORT_SECONDS:
            plans.append(interior)
        if shape.cutting < _LAST_RESORT_SECONDS and self._program.graph.nodes:
            plans.append(cutting)  # tangents need no multiplier where a slope is infinite
        return [plans[0], *(replace(plan, reason=_AFTER) for plan in plans[1:])]

    def _matrix_routes(self) -> MatrixRoutes | None:
        if self._shape.variables + self._shape.matrix_variables < LEAST_VARIABLES:
            return None
        with in_force(self._deadline):
            return self._compiled.matrix_routes

    def _for_matrices(self, routes: MatrixRoutes, newton: list[Plan], mixed: Plan) -> list[Plan]:
        splitting = Plan(Splitting, Form.PROJECTED, routes.reason, {"unlifted": self._program})
        plans = [replace(splitting, settings={**splitting.settings, "most_steps": routes.splitting_steps})]
        if not routes.splitting_steps:
            plans = [*newton, splitting]
        elif routes.has_newton:
            plans += newton
        plans += [mixed] * (self._shape.variables <= _MOST_CENTRED)
        return [replace(plans[0], reason=routes.reason), *(replace(plan, reason=_AFTER) for plan in plans[1:])]

    def _has_products(self) -> bool:
        """Whether the conic form is likely to have rotated cones. The objective's own squares need none."""
        atoms = [node.atom for node in self._program.graph.nodes]
        is_curved = not all(block.is_affine for block in self._program.blocks)
        return any(has_product(atom) or (is_curved and isinstance(atom, QUADRATIC)) for atom in atoms)

    def _newton(self, reason: str) -> list[Plan]:
        options = self._options
        is_plain = options.batch == 1 and options.radius is None and not self._shows_cuts
        if is_plain and SpectralSteps.suits(self._program, self._shape.order):
            return [Plan(SpectralSteps, Form.OWN, reason)]
        most = MOST_DENSE if self._program.has_parts else frame.MAX_DIMENSION  # parts have no kept form to go to
        if not is_plain or self._shape.variables > most or (sums := sums_of(self._program)) is None:
            return []
        method = NewtonAcrossParts if self._program.has_parts else NewtonPoints
        return [Plan(method, Form.OWN, reason, {"sums": sums, "seed": options.seed})]

    def plans(self) -> Iterator[Plan]:
        """The plan to run, and those to go on with if it ends without a proof.

        Newton points come first on much data, and on a curved model that would be cut. Else they come second.
        """
        shape = self._shape
        first, *rest = self._other_plans()
        is_cut = first.method is Volumetric
        applies = is_cut or (self._options.algorithm == "auto" and first.method.name == "analytic")
        leads = applies and (shape.is_tall or self._program.has_parts or (is_cut and not shape.is_linear))
        if leads and (newton := self._newton(f"Newton points apply, and {shape.free} variables are free")):
            yield from (*newton, replace(first, reason=_AFTER), *rest)
            return
        yield first
        if applies and not (leads or shape.is_linear):
            yield from self._newton(_AFTER)
        yield from rest

    def _other_plans(self) -> list[Plan]:
        options = self._options
        by_name = {"volumetric": self._volumetric, "analytic": self._analytic, "kelley": self._kelley}
        if options.algorithm != "auto":
            return by_name[options.algorithm]("the options name it")
        if options.master != "HIGHS":
            return self._kelley("the options name a master")
        if self._program.linked is not None:
            return self._kelley("each call is a pass over the blocks")
        if self._request.tau is not None:
            return self._analytic("the unknown is a matrix")
        first, reason = self._choice()
        plans = by_name[first](reason)
        if options.textbook:
            return plans
        later: list[Plan] = []
        if plans[0].method is Simplex and self._shape.entries > FEW_ENTRIES:
            plans, later = plans[:1], plans[1:]  # where HiGHS has failed on a large model, cuts go last
        if first == "volumetric":
            plans = [replace(plans[0], budget=self._cutting_budget(), is_size_a_guess=True)]
        return plans + [plan for name in self._successors() if name != first for plan in by_name[name](_AFTER)] + later

    def _choice(self) -> tuple[str, str]:
        shape = self._shape
        if shape.cutting < np.inf and not (shape.is_known and self._may_reformulate):
            return "volumetric", f"the model is to be cut, and {shape.free} variables are free"
        if shape.is_linear and not shape.is_made_of_data:
            return "kelley", "the model is a linear program of ordinary shape"
        estimates = f"cuts should take {shape.cutting:.2g} s, and keeping all of it {shape.keeping:.2g} s"
        if shape.cutting < shape.keeping:
            return "volumetric", f"only {shape.free} variables are free: {estimates}"
        return "analytic", f"{shape.free} variables are free" + (f": {estimates}" if shape.cutting < np.inf else "")

    def _cutting_budget(self) -> Budget:
        """Rounds are counted so that runs can be repeated. The clock is for rounds that turn out slow."""
        shape = self._shape
        if not (shape.is_known and self._may_reformulate):
            return Budget()
        rounds = max(_OVERDUE * shape.cutting_rounds, _OVERDUE_BESIDE_NEXT * shape.keeping / shape.cutting_round)
        is_timed = self._options.callback is None and self._options.executor is None
        return Budget(rounds, max(_OVERDUE * shape.keeping, _LEAST_OVERDUE_SECONDS) if is_timed else np.inf)

    def _successors(self) -> list[str]:
        shape = self._shape
        is_quick = shape.cutting < _LAST_RESORT_SECONDS
        return ["analytic", *["volumetric"] * is_quick, *["kelley"] * (is_quick or shape.is_linear)]
