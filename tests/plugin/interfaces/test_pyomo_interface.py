"""The Pyomo solver: what people write, cones, termination conditions and bad input."""

import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo import gdp
from pyomo.common.errors import PyomoException
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition

import volcut


def solve(model, **kwargs):
    return pyo.SolverFactory("volcut").solve(model, **kwargs)


def small(**kwargs):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=7, **kwargs), pyo.Var(initialize=8)
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    m.cost = pyo.Objective(expr=(m.x - 1) ** 2 + (m.y - 2) ** 2)
    return m


def test_blocks_ranges_parameters_and_parts_that_are_switched_off(capfd):
    m = small(bounds=(2, None))
    m.unused, m.on, m.cap = (
        pyo.Var(domain=pyo.Binary),
        pyo.Var(domain=pyo.Binary),
        pyo.Param(mutable=True, initialize=3),
    )
    m.on.fix(1)
    m.b, m.off = pyo.Block([0]), pyo.Block()
    m.b[0].total = pyo.Expression(expr=m.x * m.on + m.y)
    m.b[0].range = pyo.Constraint(expr=(0, m.b[0].total, m.cap))
    m.off.never = pyo.Constraint(expr=m.x * m.y == -1)
    m.off.deactivate()
    for cap in (3, 2):
        m.cap = cap
        results = solve(m)
        assert (m.x.value, m.y.value, m.unused.value) == pytest.approx((2, cap - 2, None), abs=1e-6)
        assert m.dual[m.b[0].range] == pytest.approx(2 * (cap - 4), rel=1e-4)
        assert m.rc[m.x] == pytest.approx(2 - 2 * (cap - 4), rel=1e-4)
        assert results.problem.lower_bound == pytest.approx(pyo.value(m.cost))
    assert capfd.readouterr() == ("", "")


def test_the_initial_values_are_the_start_and_a_limit_keeps_them(capsys):
    m, solver = small(), pyo.SolverFactory("volcut")
    results = solver.solve(m, options={"max_iters": 1}, tee=True)
    assert results.solver.termination_condition == "maxIterations" and (m.x.value, m.y.value) == (7, 8)
    assert "Status: iteration_limit" in capsys.readouterr().out
    assert solver.solve(m, timelimit=1e-9).solver.termination_condition == "maxTimeLimit"
    assert solver.solve(m).volcut.status == "optimal"


def test_loading_later():
    m = small(bounds=(2, None))
    results = solve(m, load_solutions=False)
    assert m.x.value == 7 and not len(m.rc)
    m.solutions.load_from(results)
    assert (m.x.value, m.rc[m.x]) == pytest.approx((2, 2), abs=1e-4)


def test_the_current_interface():
    m = small()
    results = SolverFactory("volcut_kelley").solve(m, load_solutions=False, solver_options={"tol": 1e-9})
    assert results.termination_condition is TerminationCondition.convergenceCriteriaSatisfied
    assert results.extra_info.volcut.algorithm == "kelley" and m.x.value == 7
    assert results.solution_loader.get_vars()[m.x] == pytest.approx(1, abs=1e-4)


def test_infeasible_and_unbounded_leave_the_values():
    m = small()
    m.far = pyo.Constraint(expr=m.x**2 + m.y**2 <= -1)
    assert solve(m).solver.termination_condition == "infeasible"
    m.far.deactivate()
    m.cost.expr = m.x + m.y**2
    assert solve(m).solver.termination_condition == "unbounded"
    assert (m.x.value, m.y.value) == (7, 8)


def test_equalities_that_define_variables(algorithm):
    m = small()
    m.price, m.total, m.report = pyo.Var(bounds=(0, None)), pyo.Var(), pyo.Var()
    m.spare = pyo.Var(bounds=(None, 100))
    m.priced = pyo.Constraint(expr=m.price == pyo.exp(m.x) + m.y**2 - 1)
    m.summed = pyo.Constraint(expr=m.total == 2 * m.price - 4 * m.x)
    m.reported = pyo.Constraint(expr=m.report == pyo.sin(m.x) * m.y + m.x)
    m.spared = pyo.Constraint(expr=m.x**2 == m.spare)
    m.cost.expr = m.total
    pyo.assert_optimal_termination(solve(m, options={"algorithm": algorithm}))
    assert (m.x.value, m.price.value) == pytest.approx((math.log(2), 1), abs=1e-4)
    assert all(abs(row.slack()) < 1e-12 for row in m.component_data_objects(pyo.Constraint))
    assert (m.dual[m.priced], m.dual[m.summed], m.dual[m.reported]) == pytest.approx((2, 1, 0), abs=1e-5)


def test_a_bound_that_blocks_a_definition():
    m = small()
    m.defined = pyo.Constraint(expr=m.y == m.x**2)
    m.y.setlb(1)
    m.cost.expr = m.y + m.x**2
    with pytest.raises(volcut.NonconvexError, match="'defined' is not convex: a bound on 'y'"):
        solve(m)
    assert m.x.value == 7


def test_the_dual_of_a_cone_written_with_squares():
    m = small(bounds=(0, None))
    m.cone = pyo.Constraint(expr=(m.y - 3) ** 2 - m.x**2 <= -4)
    m.cost.expr = m.x
    solve(m)
    assert (m.x.value, m.dual[m.cone]) == pytest.approx((2, -0.25), abs=1e-5)


def test_an_undecided_model_is_solved_with_one_warning(algorithm):
    m = small()
    m.cost.expr = m.x**2 + pyo.cos(m.x) + m.y
    m.bowl = pyo.Constraint([1, 2], rule=lambda m, k: m.y >= k * m.x**4 + m.x**2 * m.x**2 / 2 - pyo.cos(m.x) + m.x**2)
    with pytest.warns(UserWarning, match=r"'cost', 'bowl\[1\]', 'bowl\[2\]'") as caught:
        pyo.assert_optimal_termination(solve(m, options={"algorithm": algorithm}))
    assert len(caught) == 1 and pyo.value(m.cost) == pytest.approx(0, abs=1e-6)


@pytest.mark.filterwarnings("ignore:VOLCUT could not prove")
def test_nonconvexity_that_only_the_run_meets():
    m = small()
    m.cost.expr = pyo.log(1 + (m.x - 1e8) ** 2)  # all but linear where it is sampled
    with pytest.raises(volcut.NonconvexError, match=r"'cost' is not convex: at .* tangent from"):
        solve(m)


def test_refusals_name_the_indexed_component():
    m = small()
    m.balance = pyo.Constraint([2, 3], rule=lambda m, k: m.x**k <= m.y)
    with pytest.raises(volcut.NonconvexError, match=r"'balance\[3\]'"):
        solve(m)


conic = pmo.conic
CONES = {
    "quadratic": (lambda t: conic.quadratic.as_domain(t, [3, 4]), 5),
    "rotated": (lambda t: conic.rotated_quadratic.as_domain(t, 2, [2, 4]), 5),
    "exponential": (lambda t: conic.primal_exponential.as_domain(t, 2, 1), 2 * math.exp(0.5)),
    "dual_exponential": (lambda t: conic.dual_exponential.as_domain(t, 1, -2), 2 * math.exp(-1.5)),
    "power": (lambda t: conic.primal_power.as_domain(t, 1, [3, 4], 0.4), 5**2.5),
    "dual_power": (lambda t: conic.dual_power.as_domain(t, 0.6, [2], 0.4), 0.4 * 2**2.5),
    "geomean": (lambda t: conic.primal_geomean.as_domain([t, 2, 4], 4), 8),
    "dual_geomean": (lambda t: conic.dual_geomean.as_domain([t, 2, 4], 12), 8),
    "psd": (lambda t: conic.svec_psdcone.as_domain([t, 2 * math.sqrt(2), 3 * math.sqrt(2), 1, 0, 3]), 7),
}


@pytest.mark.parametrize("name", CONES)
def test_kernel_cones(name, algorithm):
    build, optimum = CONES[name]
    m = pmo.block()
    m.t = pmo.variable()
    m.cone, m.cost, m.dual = build(m.t), pmo.objective(m.t), pmo.suffix(direction=pmo.suffix.IMPORT)
    results = pmo.SolverFactory(f"volcut_{algorithm}").solve(m)
    assert results.solver.termination_condition == "optimal"
    assert m.t.value == pytest.approx(optimum, rel=1e-6) and m.dual[m.cone.q][0] == pytest.approx(1, abs=1e-5)


def semidefinite():
    m = small()
    m.X = pyo.Var([0, 1], [0, 1])
    m.cost.expr = m.X[0, 0] + 4 * m.X[1, 1]
    m.corner, m.cone = pyo.Constraint(expr=m.X[0, 1] == 1), pyo.Constraint(expr=volcut.psd(m.X))
    return m


def test_a_matrix_inequality_and_its_dual():
    m = semidefinite().clone()
    solve(m)
    assert [v.value for v in m.X.values()] == pytest.approx([2, 1, 1, 0.5], abs=1e-4)
    assert m.dual[m.cone] == pytest.approx(np.array([[1, -2], [-2, 4]]), abs=1e-4)
    assert pyo.value(m.cone.body) == pytest.approx(0, abs=1e-6) and "volcut" in str(m.cone.expr)


@pytest.mark.parametrize("other", ["highs", "appsi_highs", "lp", "nl"])
def test_other_solvers_fail_on_a_matrix_inequality(other, tmp_path):
    m = semidefinite()
    with pytest.raises((ValueError, PyomoException, NotImplementedError, KeyError, AttributeError)):
        pyo.SolverFactory(other).solve(m) if "highs" in other else m.write(str(tmp_path / f"model.{other}"))


def _with_sos(m):
    m.v = pyo.Var([0, 1])
    return pyo.SOSConstraint(var=m.v, sos=1)


def _with_gaps(m):
    m.bad = pyo.Var(domain=pyo.RangeSet(0, 1, 0) | pyo.RangeSet(2, 3, 0))
    m.row = pyo.Constraint(expr=m.bad >= m.x)


def _with_parameter(value):
    def build(m):
        m.p = pyo.Param(mutable=True, **value)
        return pyo.Constraint(expr=m.p * m.x + m.y <= 1)

    return build


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (_with_gaps, "not an interval"),
        (_with_sos, r"member 'v\[0\]' has no finite lower bound"),
        (lambda m: gdp.Disjunction(expr=[[m.x <= 0], [m.x >= 1]]), "disjunction.*'gdp.bigm' or 'gdp.hull'"),
        (lambda m: pyo.LogicalConstraint(expr=pyo.lnot(pyo.BooleanVar(initialize=True))), "core.logical_to_linear"),
        (lambda m: pyo.Objective(expr=m.x), "2 active objectives"),
        (lambda m: pyo.Constraint(expr=pyo.floor(m.x) <= 1), "uses floor"),
        (lambda m: pyo.Constraint(expr=pyo.Expr_if(m.x >= 0, m.x, m.y) <= 1), "Expr_if"),
        (lambda m: pyo.Constraint(expr=math.nan * m.x + m.y <= 1), "NaN"),
        (lambda m: pyo.Constraint(expr=pyo.exp(math.nan * m.x) <= 1), "NaN"),
        (lambda m: pyo.Constraint(expr=m.x + m.y <= math.nan), "NaN"),
        (lambda m: pyo.Constraint(expr=(m.x + math.nan * m.y) * (m.x + m.y) <= 1), "NaN"),
        (lambda m: pyo.Constraint(expr=pyo.sqrt(math.inf * m.x * m.y + m.x**2) <= 1), "NaN"),
        (_with_parameter({"initialize": math.nan}), "NaN"),
        (_with_parameter({}), "whose value is None"),
        (lambda m: pyo.Constraint(expr=volcut.psd([[m.x**2]])), "not linear"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(build, message):
    m = small()
    if (component := build(m)) is not None:
        m.bad = component
    with pytest.raises(volcut.ModelError, match=message) as caught:
        solve(m)
    assert "'bad'" in str(caught.value) and (m.x.value, m.y.value) == (7, 8)


def test_the_command_line_needs_no_import(tmp_path):
    (tmp_path / "model.py").write_text(
        "import pyomo.environ as pyo\n"
        "model = pyo.AbstractModel()\n"
        "model.demand, model.q = pyo.Param(), pyo.Var(domain=pyo.PositiveReals)\n"
        "model.cost = pyo.Objective(rule=lambda m: m.demand / m.q + m.q)\n"
    )
    (tmp_path / "data.dat").write_text("param demand := 1600;\n")
    command = [Path(sys.executable).with_name("pyomo"), "solve", "--solver=volcut", "--solver-options=tol=1e-9"]
    done = subprocess.run([*command, "--summary", "model.py", "data.dat"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "Status: optimal" in done.stdout, done.stdout + done.stderr
    assert float(done.stdout.split("Function Value:")[1].split()[0]) == pytest.approx(80)
