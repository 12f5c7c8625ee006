"""The option `decompose`, in each interface."""

import pickle

import cloudpickle
import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import volcut
from support.pickled import bowl, in_disc

COUNT, PRICES, COSTS = 6, np.array([3.0, 5.0]), np.array([1.0, 2.0])
DEMANDS = np.random.default_rng(0).uniform(1, 9, (COUNT, 2))
LIMITS = DEMANDS.sum(axis=1) - 1


def stock(x, prices=PRICES):
    """Two goods share a shop in each scenario."""
    sold = cp.Variable((COUNT, 2), nonneg=True, name="sold")
    rows = [
        sold <= DEMANDS,
        (cp.sum(sold, axis=1) <= LIMITS).set_label("shop"),
        *((sold[:, k] <= x[k]).set_label(f"stock {k}") for k in range(2)),
    ]
    return cp.Problem(cp.Minimize(COSTS @ x - cp.sum(sold @ prices) / COUNT), rows)


BEST = stock(cp.Variable(2, nonneg=True)).solve(solver="HIGHS")


def solved(problem, decompose, **options):
    problem.solve(solver="VOLCUT", decompose=decompose, **options)
    assert problem.status == "optimal"
    return problem.solver_stats.extra_stats


@pytest.mark.parametrize(
    "name",
    [lambda x: x, lambda x: [x], lambda x: (x[0], [x[1:]]), lambda x: x[[1, 0]], lambda x: x[::-1][:], lambda x: True],
)
def test_cvxpy_takes_variables_and_entries(name):
    x = cp.Variable(2, nonneg=True)
    result = solved(stock(x), name(x))
    assert (result.blocks, result.fun) == (COUNT, pytest.approx(BEST))
    assert f"({COUNT} blocks, " in repr(result)


@pytest.mark.parametrize("decompose", ["auto", False, 0, None])
def test_a_small_model_stays_whole(decompose):
    result = solved(stock(cp.Variable(2, nonneg=True)), decompose)
    assert (result.blocks, result.fun) == (0, pytest.approx(BEST)) and "blocks" not in repr(result)


@pytest.mark.parametrize("attributes", [{}, {"symmetric": True}, {"sparsity": ([0, 1, 2], [1, 2, 2])}])
@pytest.mark.filterwarnings("ignore:Reading from a sparse")
def test_entries_of_a_matrix(attributes):
    matrix = cp.Variable((3, 3), **attributes)
    x = matrix[[0, 1], [1, 2]]
    problem = stock(x)
    problem = cp.Problem(problem.objective, [*problem.constraints, x >= 0])
    result = solved(problem, [matrix[0, 1], matrix[1, 2:]], history=True)
    assert result.history.names == (f"{matrix.name()}[0, 1]", f"{matrix.name()}[1, 2]")
    assert (result.blocks, result.fun) == (COUNT, pytest.approx(BEST))


def test_parameters_and_solving_again():
    x, prices = cp.Variable(2, nonneg=True), cp.Parameter(2)
    problem = stock(x, prices)
    for prices.value, decompose in [(PRICES, x), (2 * PRICES, x), (PRICES + 1, False), (PRICES[::-1], [x[0], x[1]])]:
        result = solved(problem, decompose)
        assert result.blocks == (0 if decompose is False else COUNT)
        assert result.fun == pytest.approx(stock(cp.Variable(2, nonneg=True), prices.value).solve(solver="HIGHS"))


@pytest.mark.parametrize("risk", [lambda loss: cp.cvar(loss, 0.5), cp.max])
@pytest.mark.parametrize("is_limit", [False, True])
@pytest.mark.parametrize("is_named", [False, True])
def test_a_hidden_variable_that_the_blocks_share_joins_the_first_stage(risk, is_limit, is_named):
    x = cp.Variable(2, nonneg=True)
    plain = stock(x)
    tail = risk(COSTS @ x - plain.var_dict["sold"] @ PRICES)
    objective = plain.objective if is_limit else cp.Minimize(plain.objective.expr + tail)
    problem = cp.Problem(objective, plain.constraints + [tail <= -2] * is_limit)
    best = problem.solve(solver="CLARABEL")
    result = solved(problem, x if is_named else True, warm_start=False)
    assert (result.blocks, result.fun) == (COUNT, pytest.approx(best))


def test_a_callback_gets_whole_points_and_a_history_the_first_stage():
    x, rounds = cp.Variable(2, nonneg=True, name="x"), []
    problem = stock(x)
    result = solved(problem, x, callback=rounds.append, textbook=True)
    assert len(rounds) == result.rounds > 3 and np.array_equal(rounds[-1].x, result.x)
    for latest in rounds:
        x.value, problem.var_dict["sold"].value = latest.x[:2], latest.x[2:].reshape(COUNT, 2)
        assert problem.objective.value == pytest.approx(latest.fun)
        assert all(row.value() for row in problem.constraints)
    assert np.array_equal(pickle.loads(pickle.dumps(rounds))[-1].x, result.x)

    rounds = []
    result = solved(stock(x), x, callback=rounds.append, history=True)
    assert result.history.names == ("x[0]", "x[1]") and len(result.x) == 2 + 2 * COUNT
    assert np.array_equal(rounds[-1].x, x.value) and np.array_equal(result.history[-1].x, x.value)


def test_a_complex_first_stage():
    z = cp.Variable(2, complex=True)
    problem = stock(cp.hstack([cp.real(z[1]), cp.imag(z[1])]))
    result = solved(problem, z[1])
    assert (result.blocks, result.fun) == (COUNT, pytest.approx(BEST))


def test_a_geometric_program():
    x, y = cp.Variable(pos=True), cp.Variable(COUNT, pos=True)
    problem = cp.Problem(cp.Minimize(x**8 * cp.prod(y)), [DEMANDS[:, 0] <= x * y, x >= 2, y >= 1])
    result = solved(problem, x, gp=True)
    assert (result.blocks, problem.value) == (COUNT, pytest.approx(2**8 * np.maximum(DEMANDS[:, 0] / 2, 1).prod()))


def test_a_bisection_is_refused():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.ceil(x)), [x >= 1.5, x <= 7])
    for decompose in (True, x):
        with pytest.raises(cp.SolverError, match=r"qcp=True.*Leave decompose out"):
            problem.solve(solver="VOLCUT", qcp=True, decompose=decompose)
    assert problem.solve(solver="VOLCUT", qcp=True, decompose=False) == 2


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        (lambda x: 2 * x, "the type multiply"),
        (lambda x: (x + 1)[0], "the type AddExpression"),
        (lambda x: [x, cp.Parameter()], "the type Parameter"),
        (lambda x: ["x"], "the type str"),
        (lambda x: {"x": x}, "the type dict"),
        (lambda x: np.arange(2), "the type ndarray"),
        (lambda x: shop().x, "the type IndexedVar"),
        (lambda x: [x, cp.Variable(3, name="other")[0]], "names other, which is not in the problem"),
    ],
)
def test_cvxpy_says_what_to_pass(name, fault):
    x = cp.Variable(2, nonneg=True)
    with pytest.raises(ValueError, match=f"{fault}.*a Variable of the problem"):
        stock(x).solve(solver="VOLCUT", decompose=name(x))
    assert x.value is None


@pytest.mark.parametrize("decompose", ["x", "True", 2, 1.0, np.nan, 1j, [], [()]])
def test_a_value_that_names_nothing(decompose):
    with pytest.raises(ValueError, match=r"The option decompose (must be|is empty).*variables of the first stage"):
        stock(cp.Variable(2)).solve(solver="VOLCUT", decompose=decompose)


@pytest.mark.parametrize("named", range(2))
def test_cvxpy_names_a_row_of_the_variable_that_was_left_out(named):
    x = cp.Variable(2, nonneg=True, name="x")
    with pytest.raises(cp.SolverError, match=rf"constraint 'stock {1 - named}' at \[\d\] links"):
        stock(x).solve(solver="VOLCUT", decompose=x[named])


def shop():
    m = pyo.ConcreteModel()
    m.first = pyo.Block()
    m.first.inner = pyo.Block([1])
    m.first.inner[1].x = pyo.Var(range(3), domain=pyo.NonNegativeReals)  # nothing uses the last
    m.first.share = pyo.Var(initialize=1)
    m.first.share.fix()
    m.x = pyo.Reference(m.first.inner[1].x)
    m.day = pyo.Block(range(COUNT))
    for s, day in m.day.items():
        day.sold = pyo.Var(range(2), bounds=lambda _, k, s=s: (0, DEMANDS[s, k]))
        day.shop = pyo.Constraint(expr=sum(day.sold.values()) <= LIMITS[s])
        day.stock = pyo.Constraint(range(2), rule=lambda day, k: day.sold[k] <= m.first.share * m.x[k])
    income = sum(PRICES[k] * day.sold[k] for day in m.day.values() for k in range(2))
    m.cost = pyo.Objective(expr=COSTS[0] * m.x[0] + COSTS[1] * m.x[1] - income / COUNT)
    return m


def classic(m, decompose):
    return pyo.SolverFactory("volcut").solve(m, options={"decompose": decompose}).volcut


def with_kept_options(m, decompose):
    solver = pyo.SolverFactory("volcut")
    solver.options["decompose"] = decompose
    solver.set_instance(m)
    solver.solve()
    return solver.solve().volcut


def new(m, decompose):
    return SolverFactory("volcut").solve(m, solver_options={"decompose": decompose}).extra_info.volcut


@pytest.mark.parametrize("solve", [classic, with_kept_options, new])
@pytest.mark.parametrize(
    "name",
    [
        lambda m: m.x,
        lambda m: [m.x[0], (m.x[1], m.first.share)],
        lambda m: m.first,
        lambda m: m.first.inner,
        lambda m: m.first.inner[:].x,
        lambda m: "True",
    ],
)
def test_pyomo_takes_variables_entries_and_blocks(solve, name):
    m = shop()
    result = solve(m, name(m))
    assert (result.blocks, pyo.value(m.cost)) == (COUNT, pytest.approx(BEST))


@pytest.mark.parametrize("name", [lambda m: m.first, lambda m: m.first.x, lambda m: list(m.first.x)])
def test_the_kernel_of_pyomo(name):
    m = pmo.block()
    m.first = pmo.block()
    m.first.x = pmo.variable_tuple(pmo.variable(lb=0) for _ in range(3))
    m.sold = pmo.variable_dict({key: pmo.variable(lb=0, ub=each) for key, each in np.ndenumerate(DEMANDS)})
    m.rows = pmo.constraint_list(pmo.constraint(sold <= m.first.x[k]) for (_, k), sold in m.sold.items())
    m.rows.extend(pmo.constraint(m.sold[s, 0] + m.sold[s, 1] <= LIMITS[s]) for s in range(COUNT))
    income = sum(PRICES[k] * sold for (_, k), sold in m.sold.items())
    m.cost = pmo.objective(COSTS[0] * m.first.x[0] + COSTS[1] * m.first.x[1] - income / COUNT)
    result = classic(m, name(m))
    assert (result.blocks, result.fun) == (COUNT, pytest.approx(BEST))


@pytest.mark.parametrize("solve", [classic, new])
@pytest.mark.parametrize(
    ("name", "fault"),
    [
        (lambda m: m.x[0] + m.x[1], "the type LinearExpression"),
        (lambda m: [m.x, m.cost], "the type ScalarObjective"),
        (lambda m: m.day[0].stock, "the type IndexedConstraint"),
        (lambda m: cp.Variable(), "the type Variable"),
        (lambda m: pyo.Var, "the type"),
        (lambda m: pyo.ConcreteModel("empty"), "'empty', which holds no variable"),
        (lambda m: m.clone().x, r"'first.inner\[1\].x\[0\]', which is not in the model"),
    ],
)
def test_pyomo_says_what_to_pass(solve, name, fault):
    m = shop()
    with pytest.raises(ValueError, match=f"{fault}.*a Var of the model"):
        solve(m, name(m))
    assert m.x[0].value is None


@pytest.mark.parametrize("named", range(2))
def test_pyomo_names_a_row_of_the_variable_that_was_left_out(named):
    m = shop()
    with pytest.raises(volcut.ModelError, match=rf"'day\[\d\].stock\[{1 - named}\]' links"):
        classic(m, m.x[named])


@pytest.mark.parametrize("name", [lambda m: m.x, lambda m: True])
def test_a_plan_that_is_fixed_is_priced_by_its_blocks(name):
    m, whole = shop(), shop()
    m.x.fix(4), whole.x.fix(4)
    result = classic(m, name(m))
    assert result.blocks >= COUNT - 1 and result.fun == pytest.approx(classic(whole, False).fun)


@pytest.mark.parametrize("history", [False, True])
def test_a_pyomo_model_and_its_results_pickle(history):
    m = shop()
    results = pyo.SolverFactory("volcut").solve(m, options={"decompose": m.x, "history": history})
    twin, stored = pickle.loads(cloudpickle.dumps((m, results)))
    assert stored.volcut.blocks == classic(twin, twin.x).blocks == COUNT


@pytest.mark.parametrize("decompose", [True, [0]])
def test_plain_functions_have_no_blocks(decompose):
    calls = [(volcut.minimize, bowl, np.zeros(2)), (volcut.find_point, in_disc, 2), (volcut.find_matrix, print, 2)]
    for call, *arguments in calls:
        with pytest.raises(ValueError, match=r"holds a black box.*Leave decompose out"):
            call(*arguments, decompose=decompose)
    assert volcut.minimize(bowl, np.zeros(2), decompose=False).status == "optimal"


def test_a_conflict_is_not_sought_by_named_blocks():
    x = cp.Variable(2)
    for decompose in (True, x):
        with pytest.raises(ValueError, match="Leave decompose out"):
            volcut.find_conflict(stock(x), decompose=decompose)
    assert not volcut.find_conflict(stock(x), decompose=False)
