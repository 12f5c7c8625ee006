"""Which method runs, on which form of the model, and why. docs/performance.md has the measurements."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from volcut.driver.request import Request, Unknowns
from volcut.history import FEW_VARIABLES
from volcut.methods import frame
from volcut.methods.analytic.practical import Analytic
from volcut.methods.analytic.textbook import TextbookAnalytic, TextbookMatrixAnalytic
from volcut.methods.base import Method
from volcut.methods.kelley.practical import Kelley
from volcut.methods.kelley.textbook import TextbookKelley
from volcut.methods.volumetric.practical import Volumetric
from volcut.methods.volumetric.textbook import TextbookVolumetric
from volcut.options import Options
from volcut_oracles.cones import Semidefinite
from volcut_oracles.graph import elementwise, reductions, spectral
from volcut_oracles.presolve.lifting import can_lift, lifted_terms
from volcut_oracles.presolve.pipeline import Presolved
from volcut_oracles.presolve.step import Aims
from volcut_oracles.program import PIECEWISE_LINEAR, Program

PRACTICAL: dict[str, type[Method]] = {"volumetric": Volumetric, "analytic": Analytic, "kelley": Kelley}
TEXTBOOK: dict[str, type[Method]] = {
    "volumetric": TextbookVolumetric,
    "analytic": TextbookAnalytic,
    "kelley": TextbookKelley,
}

_FEW = 20
_SEVERAL = 100
_TERMS_PER_VARIABLE = 20
_SMOOTH_TERMS_PER_VARIABLE = 4


@dataclass(frozen=True)
class Plan:
    method: type[Method]
    lifted: bool
    reason: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    """The keywords of the method's constructor."""
    is_size_a_guess: bool = False
    """Whether the next plan takes over if this method turns out to refuse the model as too large."""

    def without_shortcuts(self) -> "Plan":
        settings = {name: value for name, value in self.settings.items() if name not in self.method.shortcuts}
        return replace(self, reason="its shortcuts ended without a proof", settings=settings)

    def __str__(self) -> str:
        form = "the lifted form" if self.lifted else "the model's own variables"
        return f"{self.method.name}, in {form}, because {self.reason}"


def _largest_matrix(program: Program) -> int:
    """The largest order of a matrix inequality or a spectral atom."""
    orders = [block.cone.order for block in program.blocks if isinstance(block.cone, Semidefinite)]
    nodes = [node for node in program.graph.nodes if type(node.atom).__module__ == spectral.__name__]
    return max([0, *orders, *(round((len(node.args[-1].offset) / len(node.slots)) ** 0.5) for node in nodes)])


def _is_quadratic_program(program: Program) -> bool:
    simple = (*PIECEWISE_LINEAR, elementwise.Square, reductions.SumSquares, reductions.QuadForm)
    has_rows_only = all(block.is_polyhedral for block in program.blocks)
    return has_rows_only and all(isinstance(node.atom, simple) for node in program.graph.nodes)


def _is_smooth_loss(program: Program) -> bool:
    """Whether the volumetric method can sprint: a smooth objective, perhaps with an L1 penalty, on linear rows."""
    rough = [node for node in program.graph.nodes if isinstance(node.atom, PIECEWISE_LINEAR)]
    is_penalty = sum(len(node.slots) for node in rough) <= int(np.count_nonzero(program.kinks))
    return is_penalty and all(block.is_polyhedral for block in program.blocks) and not _is_quadratic_program(program)


def _shows_cuts(options: Options, unknowns: Unknowns) -> bool:
    return options.history and len(unknowns.slots) <= FEW_VARIABLES


def presolve_aims(options: Options, unknowns: Unknowns) -> Aims:
    """More parts of a sum always saved calls where we measured it, but each costs a centre method a dimension."""
    needs_few_variables = options.textbook or options.algorithm == "volumetric"
    return Aims(
        most_variables=frame.MAX_DIMENSION,
        least_slacks=lambda left: 50 if needs_few_variables else max(30 * left, 500),
        objective_parts=1 if options.textbook else 300 if options.algorithm == "kelley" else 60,
        keeps_coordinates=options.textbook or _shows_cuts(options, unknowns),
    )


def _settings(name: str, program: Program, options: Options, request: Request) -> dict[str, Any]:
    settings: dict[str, Any] = {"min_radius": request.min_radius}
    if name == "kelley":
        settings["master"] = options.master
    elif name == "analytic":
        settings["tau"] = request.tau
    elif not options.textbook:
        settings["secants"] = request.warm_start.secants
        # A descent ends in many calls at once, which would upset `batch` and the budget of a black box.
        settings["may_descend"] = options.batch == 1 and not program.is_opaque
    return settings


def make_plans(
    presolved: Presolved, program: Program, options: Options, request: Request, unknowns: Unknowns
) -> list[Plan]:
    """The plan to run, and under `auto` those to go on with if it ends without a proof."""
    if request.tau is not None and options.algorithm in ("auto", "analytic"):
        method = TextbookMatrixAnalytic if options.textbook else Analytic
        return [Plan(method, False, "the unknown is a matrix", _settings("analytic", program, options, request))]
    model = presolved.model
    may_lift = not presolved.replays_cuts and not _shows_cuts(options, unknowns)
    free = frame.dimension(program)
    order = _largest_matrix(program)
    terms = lifted_terms(model)
    rows = sum(block.count for block in program.blocks if block.cone.width == 1)
    is_tall = max(terms, rows) > max(_TERMS_PER_VARIABLE * free, 500) or order > max(4 * free, 80)
    too_tall = terms > max(50 * free, 2000) and free <= frame.MAX_DIMENSION
    lifted = may_lift and can_lift(model) and not options.textbook and not too_tall
    methods = TEXTBOOK if options.textbook else PRACTICAL

    def plan(name: str, reason: str) -> Plan:
        return Plan(methods[name], lifted and name != "volumetric", reason, _settings(name, program, options, request))

    if options.algorithm != "auto":
        return [plan(options.algorithm, "the options name it")]
    if options.master != "HIGHS":
        return [plan("kelley", "the options name a master")]
    fits = free <= frame.MAX_DIMENSION and program.n <= frame.MAX_VARIABLES
    is_loss = terms >= _SMOOTH_TERMS_PER_VARIABLE * program.n
    if fits and not lifted and not options.textbook:
        why = "the model is tall" if too_tall or is_tall else "the model is not to be lifted"
        if not can_lift(model):
            why = "a black box or a non-DCP term gives one cut a call"
        order_of_methods = ["volumetric", "analytic", "kelley"]
        reason = f"{why}, and {free} variables are free"
    elif program.is_piecewise_linear and not is_tall and not options.textbook:
        order_of_methods = ["kelley", "analytic"]
        reason = "the model is a linear program of ordinary shape"
    elif fits and (options.textbook or (free <= _FEW and program.n <= 10 * _FEW) or (is_tall and free <= 2 * _SEVERAL)):
        order_of_methods = ["volumetric", "analytic", "kelley"]
        reason = f"only {free} variables are free"
    elif order:
        order_of_methods = ["analytic", "kelley"]
        reason = f"the model has matrices and {free} free variables"
    elif fits and is_loss and (is_tall or free <= _SEVERAL) and _is_smooth_loss(program):
        order_of_methods = ["volumetric", "analytic"]
        reason = f"the objective is smooth, with {terms} terms"
    elif program.is_piecewise_linear or not lifted:
        order_of_methods = ["kelley", "analytic"]
        reason = f"{free} variables are free"
    elif _is_quadratic_program(program) and program.n - free < max(free / 2, 500):
        order_of_methods = ["kelley", "analytic"]
        reason = f"the model is a quadratic program in {free} free variables"
    else:
        order_of_methods = ["analytic", "kelley"]
        reason = f"the model is curved and has {free} free variables"
    later = [] if options.textbook else [plan(name, "the last method stalled") for name in order_of_methods[1:]]
    is_size_a_guess = bool(later) and order_of_methods[0] == "volumetric"
    return [replace(plan(order_of_methods[0], reason), is_size_a_guess=is_size_a_guess), *later]
