"""The judge alone: it accepts each kind of certificate, and rejects it once it is spoiled."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from support.models import minimise
from volcut.options import Options
from volcut.result import Status
from volcut.verify.certificate import Certificate, Combination, Leaves
from volcut.verify.gap import Gap, Scale
from volcut.verify.judge import Judge
from volcut_oracles.from_cvxpy.audit import CvxpyOriginal
from volcut_oracles.from_cvxpy.translator import CvxpyTranslator
from volcut_oracles.oracle.fixed_cuts import all_rows
from volcut_oracles.oracle.program import Program


class Court:
    """A judge for a problem of one variable, with no solver in sight."""

    def __init__(self, problem, **options):
        translator = CvxpyTranslator(problem)
        model = translator.model
        self.program = Program(model)
        gap = Gap(Options(**options), Scale(model, self.program))
        self.judge = Judge(model, self.program, model.integers, gap, 1e-7, CvxpyOriginal(problem, translator, ()))

    def at(self, *point, **parts):
        z = np.pad(np.array(point, dtype=float), (0, self.program.levels))
        values = np.pad(z[: len(point)], (0, self.program.slot_count - len(point)))
        return Certificate(self.program.assess(z), values, **parts)

    def rows(self, *weights):
        cuts = all_rows(self.program, range(len(self.program.blocks)))
        return Combination(self.program, cuts, np.array(weights) * cuts.scales, self.program.start)

    def along(self, point, ray):
        ray = np.array(ray, dtype=float)
        return self.at(*point, ray=ray, slot_ray=np.pad(ray, (0, self.program.slot_count - len(ray))))

    def __call__(self, certificate):
        return self.judge(certificate, Status.STALLED, "No proof.")


def corner(**attributes):
    """The optimum is 7 at (1, 2), with the multipliers 1, 1 and 0."""
    x = cp.Variable(2, **attributes)
    return Court(minimise(3 * x[0] + 2 * x[1], x[0] + x[1] >= 3, 2 * x[0] + x[1] >= 4, x[0] + 2 * x[1] <= 50))


def test_an_optimum():
    court = corner()
    judgement = court(court.at(1, 2, bound=court.rows(1, 1, 0)))
    assert (judgement.status, judgement.source) == ("optimal", "checked") and 7 - 1e-13 <= judgement.bound <= 7


SPOILED = {
    "no multipliers": lambda c: c.at(1, 2),
    "no point": lambda c: Certificate(bound=c.rows(1, 1, 0)),
    "a worse point": lambda c: c.at(1, 2.0001, bound=c.rows(1, 1, 0)),
    "an infeasible point": lambda c: c.at(3, -1, bound=c.rows(1, 1, 0)),
    "multipliers that are off": lambda c: c.at(1, 2, bound=c.rows(1 + 1e-11, 1, 0)),
    "a negative multiplier": lambda c: c.at(-14, 32, bound=c.rows(0, 4 / 3, -1 / 3)),
    "a multiplier that is no number": lambda c: c.at(1, 2, bound=c.rows(np.nan, 1, 0)),
    "a point that was moved": lambda c: replace(c.at(1, 2, bound=c.rows(1, 1, 0)), slot_values=np.array([3.0, -1])),
    "a point that was moved up": lambda c: replace(c.at(1, 2, bound=c.rows(1, 1, 0)), slot_values=np.array([1.0, 3])),
    "a bound above the point": lambda c: c.at(1, 2, bound=Leaves(8.0, "master")),
    "a contradiction that is none": lambda c: Certificate(contradiction=c.rows(1, 1, 1)),
    "a ray that is none": lambda c: c.along([1, 2], [-1, 1]),
}


@pytest.mark.parametrize("name", SPOILED)
def test_a_spoiled_certificate(name):
    court = corner()
    judgement = court(SPOILED[name](court))
    assert judgement.status == "stalled" and judgement.bound <= 7


def test_a_violation_is_priced():
    x = cp.Variable(2)
    court = Court(minimise(1e6 * (x[0] + x[1]) + x[0] - x[1], x[0] + x[1] >= 0, x[0] - x[1] >= 1))
    rows = court.rows(1e6, 1)
    assert court(court.at(0.5, -0.5, bound=rows, prices=rows)).status == "optimal"
    cheating = court.at(0.525 - 2.5e-8, -0.525 - 2.5e-8, bound=rows, prices=rows)
    assert cheating.answer.value == pytest.approx(1) and court(cheating).status == "optimal_inaccurate"


def test_the_leaves_of_a_search():
    court = corner(integer=True)
    assert court(court.at(1, 2, bound=Leaves(7.0, "master"))).source == "master"
    assert court(court.at(1, 2, bound=Leaves(7.0, "checked"))).status == "optimal"
    assert court(court.at(1, 2, bound=Leaves(6.9, "checked"))).status == "stalled"
    assert court(court.at(1.5, 1.5, bound=Leaves(7.5, "checked"))).status == "stalled"
    assert court(Certificate(bound=Leaves(1e30, "checked"))).status == "stalled"
    assert court(court.at(1, 2, bound=Leaves(np.inf, "checked"))).status == "stalled"


@pytest.mark.parametrize(
    ("limit", "weights", "status"),
    [
        (1, (1, 1), "infeasible"),
        (1, (1, 1 + 1e-11), "stalled"),
        (1, (-1, -1), "stalled"),
        (2 - 1e-9, (1, 1), "stalled"),
    ],
)
def test_a_contradiction(limit, weights, status):
    x = cp.Variable(2)
    court = Court(minimise(0, x[0] + x[1] >= 2, x[0] + x[1] <= limit))
    assert court(Certificate(slot_values=np.ones(2), contradiction=court.rows(*weights))).status == status


def test_a_contradiction_is_audited():
    x, y = cp.Variable(2), cp.Variable(2)
    mistranslated = Court(minimise(0, x[0] + x[1] >= 2, x[0] + x[1] <= 1))
    written = Court(minimise(0, y[0] + y[1] >= 2, y[0] + y[1] <= 3))
    judgement = written(Certificate(slot_values=np.ones(2), contradiction=mistranslated.rows(1, 1)))
    assert judgement.status == "stalled" and judgement.failed_audit


PARABOLAS = {
    "cone": lambda x, v: cp.SOC(v + 1, cp.hstack([2 * x, v - 1])),
    "norm": lambda x, v: cp.norm(cp.hstack([2 * x, v - 1])) <= v + 1,
    "matrix": lambda x, v: cp.bmat([[v, x], [x, 1]]) >> 0,
    "eigenvalue": lambda x, v: cp.lambda_min(cp.bmat([[v, x], [x, 1]])) >= 0,
    "power": lambda x, v: cp.PowCone3D(v, cp.Constant(1), x, 0.5),
}


@pytest.mark.parametrize("name", PARABOLAS)
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("sideways", [1e-6, 1e-8, 1e-10])
def test_a_direction_that_leaves_a_parabola_by_less_than_rounding(name, unit, sideways):
    z = cp.Variable(2)
    x, v = unit * z[0], z[1]
    court = Court(minimise(sideways / 2 * v - x, PARABOLAS[name](x, v)))
    assert court(court.along([0, 1], [sideways / unit, 1])).status == "stalled"


@pytest.mark.parametrize("name", PARABOLAS)
def test_a_ray_along_a_face(name):
    z = cp.Variable(2)
    court = Court(minimise(z[0] - 1e-9 * z[1], PARABOLAS[name](z[0], z[1])))
    assert court(court.along([0, 1], [0, 1])).status == "unbounded"
    assert court(court.along([2, 1], [0, 1])).status == "stalled"


def test_a_ray_on_a_round_edge_with_a_real_slope():
    x = cp.Variable(1)
    court = Court(minimise(-x[0], cp.SOC(5 * x[0] + 1, np.array([3, 4]) * x[0])))
    assert court(court.along([0], [1])).status == "unbounded"


def test_a_ray_keeps_integers_whole():
    x = cp.Variable(2, integer=True)
    court = Court(minimise(-x[0], x[0] == 2 * x[1]))
    assert [court(court.along([0, 0], ray)).status for ray in ([2, 1], [1, 0.5])] == ["unbounded", "stalled"]


def test_a_huge_point_excuses_no_violation_and_widens_no_gap():
    x = cp.Variable(2)
    court = Court(minimise(x[0] - x[1], x[0] - x[1] >= 8))
    honest = court.at(8, 0, bound=court.rows(1))
    assert court(honest).status == "optimal"
    assert court(court.at(2.0**52 + 7, 2.0**52, bound=court.rows(1))).status == "stalled"
    assert court(court.at(2.0**52 + 9, 2.0**52, bound=court.rows(1))).status == "stalled"
    judgement = court(replace(honest, slot_values=np.array([2.0**52 + 7, 2.0**52])))
    assert judgement.status == "stalled" and "violated by 1" in judgement.message
