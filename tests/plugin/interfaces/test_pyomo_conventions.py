"""What Pyomo's users expect of any solver, in both interfaces."""

import pickle
import signal
import time

import pyomo.environ as pyo
import pytest
import threadpoolctl
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.util import NoOptimalSolutionError

from volcut.interfaces import pyomo_instance
from volcut_oracles.from_pyomo.walker import Walker

both = pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory], ids=["classic", "new"])


def plan():
    m = pyo.ConcreteModel()
    m.x, m.y, m.price = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, 3)), pyo.Var()
    m.price.fix(5)
    m.gain = pyo.Objective(expr=2 * m.x + m.price * m.y, sense=pyo.maximize)
    m.total = pyo.Constraint(expr=m.x + m.y <= 7)
    m.spread = pyo.Constraint(expr=m.x - m.y <= 9)
    m.floor = pyo.Constraint(expr=pyo.sqrt(m.x) >= 0.5)
    m.band = pyo.Constraint(expr=(-1, m.x, 6))
    m.dual, m.rc, m.slack = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(3))
    return m


@pytest.fixture
def calls(monkeypatch):
    """The options, the seconds of translation and the BLAS threads of each solve."""
    seen, solve = [], pyomo_instance.solve

    def spy(model, options, unknowns, request):
        threads = [pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]
        seen.append((options, request.log.seconds, threads))
        return solve(model, options, unknowns, request)

    monkeypatch.setattr(pyomo_instance, "solve", spy)
    return seen


@both
def test_logs_and_timers(factory, tmp_path, capsys):
    solver, timer = factory("volcut"), HierarchicalTimer()
    solver.solve(plan(), tee=1, logfile=tmp_path / "solver.log")
    assert "Status: optimal" in capsys.readouterr().out and "Status: optimal" in (tmp_path / "solver.log").read_text()
    solver.solve(plan(), report_timing=True, timer=timer, tee=0)
    assert capsys.readouterr().out.count("translate") == 1 and timer.get_total_time("solve") > 0
    solver.solve(plan())
    assert capsys.readouterr().out == "" and timer.get_num_calls("solve") == 1


@both
def test_settings_reach_the_driver_and_last_for_one_call(factory, calls):
    solver = factory("volcut")
    solver.config.solver_options["seed"] = 4
    solver.solve(plan())
    solver.solve(plan(), rel_gap=1e-3, abs_gap=0.5, threads=1, options_string="algorithm=kelley max_iters=99")
    solver.solve(plan(), solver_options={"rel_gap": 0, "threads": 1})
    solver.solve(plan())
    first, (options, seconds_spent, threads), third, last = calls
    assert (options.rel_gap, options.algorithm, options.max_iters, options.seed) == (1e-3, "kelley", 99, 4)
    assert options.abs_gap == 0.5 and seconds_spent > 0 and set(threads) == {1}
    assert (third[0].rel_gap, third[0].seed, set(third[2])) == (0, 4, {1})
    assert (last[0], last[2]) == (first[0], first[2])
    with pytest.raises(ValueError, match="name=value"):
        solver.solve(plan(), options_string="tol 1e-3")


@both
def test_slacks(factory):
    m = plan()
    factory("volcut").solve(m)
    assert [m.slack[row] for row in (m.total, m.spread, m.floor, m.band)] == pytest.approx([0, 8, -1.5, -5], abs=1e-5)


def test_slacks_that_are_loaded_later():
    m = plan()
    m.solutions.load_from(pyo.SolverFactory("volcut").solve(m, load_solutions=False))
    assert (m.slack[m.spread], m.dual[m.total], m.rc[m.y]) == pytest.approx((8, 2, 3), abs=1e-5)


def test_classic_arguments():
    m, rounds = plan(), []
    solver = pyo.SolverFactory("volcut", options={"callback": rounds.append})
    solver.set_options("seed=3")
    solver.solve(m, False, False, keepfiles=True, warmstart=True, symbolic_solver_labels=True, timelimit=0)
    assert rounds and m.x.value is None and solver.options.seed == "3"


def test_counts_and_times(capsys):
    results = pickle.loads(pickle.dumps(pyo.SolverFactory("volcut").solve(plan())))
    assert (results.problem.number_of_variables, results.problem.number_of_constraints) == (2, 4)
    assert results.solver.time == results.solver.wallclock_time > 0
    results.write(format="json")
    assert "Number of variables" in capsys.readouterr().out
    results = SolverFactory("volcut").solve(plan())
    assert results.extra_info.iteration_count > 0
    assert results.timing_info.wall_time >= results.timing_info.timer.get_total_time("solve")


def test_fixed_variables_are_reported_and_never_overwritten():
    m = plan()
    m.unused = pyo.Var(initialize=8)
    loader = SolverFactory("volcut").solve(m, load_solutions=False).solution_loader
    m.price.fix(6)
    assert loader.get_vars()[m.price] == 5
    assert list(loader.get_vars([m.price, m.unused]).values()) == [5, 8]
    loader.load_vars()
    assert (m.price.value, m.y.value) == pytest.approx((6, 3))


def test_no_suffix_outlives_its_solve():
    m = plan()
    pyo.SolverFactory("volcut").solve(m)
    m.x.setlb(8)
    assert pyo.SolverFactory("volcut").solve(m).solver.termination_condition == "infeasible"
    assert not (len(m.dual) or len(m.rc) or len(m.slack))
    m.dual[m.total] = 2
    with pytest.raises(NoOptimalSolutionError):
        SolverFactory("volcut").solve(m)
    assert not len(m.dual)


def slow_to_translate(monkeypatch, hook):
    combined = Walker._combined
    monkeypatch.setattr(Walker, "_combined", lambda *args: hook() or combined(*args))
    m = plan()
    m.gain.expr = sum(pyo.log(m.x + k) for k in range(1, 1000))
    return m


def test_the_time_limit_holds_during_translation(monkeypatch):
    m = slow_to_translate(monkeypatch, lambda: time.sleep(0.01))
    results = pyo.SolverFactory("volcut").solve(m, timelimit=0.1)
    assert results.solver.termination_condition == "maxTimeLimit" and results.solver.time < 2
    assert m.x.value is None and results.volcut.x is None


def test_ctrl_c_during_translation(monkeypatch):
    m = slow_to_translate(monkeypatch, lambda: signal.default_int_handler(signal.SIGINT, None))
    assert pyo.SolverFactory("volcut").solve(m).volcut.status == "interrupted" and m.x.value is None


def test_the_words_of_libraries(calls):
    solver = pyo.SolverFactory("volcut", solver_io="lp", options={"seed": 3})
    solver.set_options({"mipgap": 0.01})
    solver.solve(plan())
    assert (calls[0][0].rel_gap, calls[0][0].seed) == (0.01, 3)
    with pytest.raises(ValueError, match="two names for one option"):
        solver.solve(plan(), rel_gap=0.1)
    with pytest.raises(TypeError, match="a dict or a string"):
        solver.set_options(3)


@pytest.mark.parametrize("name", ["volcut", "volcut_kelley"])
def test_benders_knows_the_sign_of_the_duals(name):
    from pyomo.contrib.benders.benders_cuts import solver_dual_sign_convention

    assert solver_dual_sign_convention[pyo.SolverFactory(name).name] == solver_dual_sign_convention["highs"]


def test_the_point_of_a_stalled_solve_can_be_loaded():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3))
    m.cost = pyo.Objective(expr=sum(pyo.exp(x - i / 3) + (x + 0.3) ** 2 for i, x in m.x.items()))
    m.ball = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) <= 0.1)
    results = pyo.SolverFactory("volcut_volumetric").solve(m, load_solutions=False, options={"tol": 1e-16})
    assert (results.volcut.status, results.solver.status) == ("stalled", "warning")
    assert not pyo.check_optimal_termination(results)
    m.solutions.load_from(results)
    assert pyo.value(m.cost) == pytest.approx(results.volcut.fun)
