"""One solver object and one model, solved again and again."""

import gc
import pickle
import weakref

import cloudpickle
import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from hypothesis import given, settings
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.util import NoDualsError, NoOptimalSolutionError

import volcut
from support.changing import changes, workshop
from volcut.interfaces import pyomo_instance

both = pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory], ids=["classic", "new"])


def outcome(solver, m):
    try:
        result = solver.solve(m, options={"tol": 1e-7}).volcut
    except (volcut.NonconvexError, volcut.ModelError) as error:
        return type(error), 0.0
    return result.status, result.fun


@pytest.mark.filterwarnings("ignore:VOLCUT could not prove")
@settings(max_examples=5, derandomize=True, deadline=None, database=None)
@given(changes(6))
def test_any_changes_against_fresh_solves(steps):
    m, solver = workshop(), pyo.SolverFactory("volcut")
    solver.solve(m)
    for change in steps:
        change(m)
        status, value = outcome(pyo.SolverFactory("volcut"), m.clone())
        assert outcome(solver, m) == (status, pytest.approx(value, rel=1e-5, abs=1e-6))


def line():
    m = pyo.ConcreteModel()
    m.x, m.weight = pyo.Var(bounds=(0, 10)), pyo.Param(initialize=1, mutable=True)
    m.cost = pyo.Objective(expr=m.x)
    m.one, m.two = pyo.Constraint(expr=m.x >= 1), pyo.Constraint(expr=m.x >= 2)
    return m


def optimum(solver, m):
    solver.solve()
    return round(m.x.value, 4)


@both
def test_a_parameter_that_decides_convexity(factory):
    m, solver = line(), factory("volcut")
    m.cost.expr = m.weight * (m.x - 5) ** 2 + m.x
    solver.set_instance(m)
    assert optimum(solver, m) == 4.5
    m.weight = 0
    assert optimum(solver, m) == 2
    m.weight = -1
    with pytest.raises(volcut.NonconvexError, match="'cost'"):
        solver.solve()
    m.cost.sense = pyo.maximize
    solver.update_parameters()
    solver.update()
    assert optimum(solver, m) == 5.5


@both
def test_a_call_holds_until_the_model_agrees(factory):
    m, solver = line(), factory("volcut")
    solver.set_instance(m)
    solver.remove_constraints([m.two])
    assert optimum(solver, m) == optimum(solver, m) == 1 and m.two.active
    m.two.deactivate()
    assert optimum(solver, m) == 1
    m.two.activate()
    assert optimum(solver, m) == 2
    m.three = pyo.Constraint(expr=m.x >= 3)
    solver.add_constraints([m.three])
    assert optimum(solver, m) == 3
    m.three.deactivate()
    assert optimum(solver, m) == 2
    solver.add_constraints([m.three])
    assert optimum(solver, m) == 3
    solver.set_instance(m)
    assert optimum(solver, m) == 2


@both
def test_blocks_and_objectives(factory):
    m, solver = line(), factory("volcut")
    solver.solve(m)
    m.part = pyo.Block()
    m.part.cuts = pyo.Constraint([4, 5], rule=lambda _, k: m.x >= k)
    solver.add_block(m.part)
    assert optimum(solver, m) == 5
    del m.part.cuts[5]
    assert optimum(solver, m) == 4
    solver.remove_block(m.part)
    assert optimum(solver, m) == 2
    m.gain = pyo.Objective(expr=m.x, sense=pyo.maximize)
    solver.set_objective(m.gain)
    assert optimum(solver, m) == 10
    m.gain.deactivate()
    assert optimum(solver, m) == 2


def test_the_classic_calls():
    m, solver = line(), pyo.SolverFactory("volcut", solver_io="python")
    assert not solver.has_instance()
    solver.set_instance(m, symbolic_solver_labels=True)
    m.y = pyo.Var(bounds=(0, 1))
    solver.add_var(m.y)
    solver.remove_constraint(m.two)
    m.two.set_value(m.x + m.y >= 4)
    solver.add_constraint(m.two)
    results = solver.solve(load_solutions=False, save_results=False)
    assert results.problem.upper_bound == pytest.approx(3) and m.x.value is None
    solver.load_vars([m.x])
    solver.load_duals([m.two])
    solver.load_rc()
    solver.load_slacks()
    assert (m.x.value, m.dual[m.two], m.rc[m.y], m.slack[m.one]) == pytest.approx((3, 1, -1, -2))
    assert m.y.value is None and len(m.dual) == 1
    m.pair = pyo.Var(range(2), bounds=(0, 1))
    m.either = pyo.SOSConstraint(var=m.pair, sos=1)
    m.gain = pyo.Objective(expr=m.pair[0] + 2 * m.pair[1], sense=pyo.maximize)
    solver.set_objective(m.gain)
    problem = solver.solve().problem
    assert (problem.lower_bound, problem.sense) == (pytest.approx(2), pyo.maximize)
    solver.remove_sos_constraint(m.either)
    assert solver.solve().problem.lower_bound == pytest.approx(3)


def test_a_kernel_model():
    k, solver = pmo.block(), pmo.SolverFactory("volcut")
    k.x, k.weight = pmo.variable(lb=0), pmo.parameter(1)
    k.held = pmo.expression(k.weight * k.x)
    k.rows = pmo.constraint_list([pmo.constraint(k.held >= 6), pmo.linear_constraint([k.x], [1], lb=1)])
    k.cost = pmo.objective(k.x)
    solver.set_instance(k)
    assert optimum(solver, k) == 6
    k.weight.value = 2
    assert optimum(solver, k) == 3
    k.held.expr = 3 * k.x
    assert optimum(solver, k) == 2
    solver.remove_constraint(k.rows[0])
    k.rows[1].terms = [(k.x, 2)]
    assert optimum(solver, k) == 0.5
    solver.load_duals()
    assert k.dual[k.rows[1]] == pytest.approx(0.5)


@both
def test_bad_calls(factory):
    m, solver = line(), factory("volcut")
    for call in (solver.solve, solver.update, lambda: solver.add_constraints([m.one])):
        with pytest.raises(RuntimeError, match="set_instance"):
            call()
    with pytest.raises(volcut.ModelError, match="Pyomo model or block"):
        solver.set_instance(3)
    solver.set_instance(m)
    m.rows = pyo.ConstraintList()
    for bad in (m.rows, m.x, m.x >= 1):
        with pytest.raises(volcut.ModelError, match="not a single constraint"):
            solver.remove_constraints([m.two, bad])
    with pytest.raises(volcut.ModelError, match="'x' is not a single objective"):
        solver.set_objective(m.x)
    assert optimum(solver, m) == 2


def test_each_model_has_one_warm_start(monkeypatch):
    starts, solve = [], pyomo_instance.solve
    monkeypatch.setattr(pyomo_instance, "solve", lambda *args: starts.append(args[3].warm_start) or solve(*args))
    m, solver = line(), pyo.SolverFactory("volcut")
    for model in (m, m, line()):
        solver.solve(model)
    assert starts[0] is starts[1] is not starts[2]


@both
def test_copies_and_garbage(factory):
    m, solver = line(), factory("volcut")
    solver.solve(m)
    assert pickle.loads(pickle.dumps(m)).x.value == m.clone().x.value == pytest.approx(2)
    first = weakref.ref(solver._instance.loader._translator)
    solver.solve(m)
    gc.collect()
    assert first() is None
    model = weakref.ref(m)
    del m, solver
    gc.collect()
    assert model() is None


def test_a_solver_that_is_part_of_its_model():
    m = line()
    m.solver = SolverFactory("volcut")
    m.solver.solve(m)
    for twin in (m.clone(), pickle.loads(cloudpickle.dumps(m))):
        twin.two.deactivate()
        twin.solver.solve(twin)
        assert (twin.x.value, m.x.value) == pytest.approx((1, 2))


def short_of_capacity(sense):
    m = pyo.ConcreteModel()
    m.built = pyo.Var(initialize=1)
    m.built.fix()
    m.x = pyo.Var(range(3), bounds=(0, 2))
    m.need = pyo.Constraint(expr=m.x[0] + 2 * m.x[1] + m.x[2] >= 7)
    m.room = pyo.Constraint(expr=m.x[0] + m.x[1] <= m.built)
    m.idle = pyo.Constraint(expr=m.x[0] - m.x[2] <= 9)
    m.cost = pyo.Objective(expr=sum(m.x.values()), sense=sense)
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return m


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_farkas_multipliers(algorithm, sense):
    m = short_of_capacity(sense)
    results = pyo.SolverFactory("volcut").solve(m, options={"farkas": True, "algorithm": algorithm})
    assert results.solver.termination_condition == "infeasible" and m.x[0].value is None
    y = int(sense) * np.array([m.dual[row] for row in (m.need, m.room, m.idle)])
    rc = int(sense) * np.array([m.rc[x] for x in m.x.values()])
    assert y[0] > 0 > y[1] and y[2] <= 0
    assert y @ [[1, 2, 1], [1, 1, 0], [1, 0, -1]] + rc == pytest.approx(0, abs=1e-7 * y[0])
    assert y @ [7, 1, 9] + 2 * rc[rc < 0].sum() > 1e-3 * y[0]


def test_farkas_multipliers_in_the_new_interface():
    m, solver = short_of_capacity(pyo.minimize), SolverFactory("volcut")
    quiet = {"load_solutions": False, "raise_exception_on_nonoptimal_result": False}
    with pytest.raises(NoDualsError):
        solver.solve(m, **quiet).solution_loader.get_duals()
    assert solver.solve(m, farkas=True, **quiet).solution_loader.get_duals()[m.need] > 0 and not len(m.dual)
    with pytest.raises(NoOptimalSolutionError):
        solver.solve(m, farkas=True)
    assert m.dual[m.need] > 0


def test_a_row_of_fixed_variables_gets_its_multiplier():
    m = short_of_capacity(pyo.minimize)
    m.built.fix(9)
    m.most = pyo.Constraint(expr=m.built <= 8)
    pyo.SolverFactory("volcut").solve(m, farkas=True)
    assert m.dual[m.most] < 0


def test_the_models_record_of_a_solve_outlasts_changes_and_is_copied_as_plain_data():
    m = line()
    m.y, m.dual = pyo.Var(), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.y.fix(7)
    results = pyo.SolverFactory("volcut").solve(m)
    m.x.value = m.y.value = 0
    m.dual.clear()
    assert b"volcut" not in pickle.dumps(m)
    for each in m.clone(), pickle.loads(pickle.dumps(m)), m:
        each.y.unfix()
        each.solutions.select(0)
        assert (each.x.value, each.y.value, each.dual[each.two]) == pytest.approx((2, 7, 1))
        each.solutions.store_to(results)
        assert results.solution(0).constraint["two"] == {"Dual": pytest.approx(1)}
