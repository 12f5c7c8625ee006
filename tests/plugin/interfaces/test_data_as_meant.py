"""Data is read as it was meant, or refused by name."""

from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from fractions import Fraction

import cvxpy as cp
import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest

import volcut
from support.models import minimise
from support.parts import SALES, SHOPS, by_shop
from volcut_oracles import CvxpyOracle
from volcut_oracles.from_cvxpy import private

# Each has its optimum at x = p.
WITH_A_PARAMETER = {
    "objective": lambda p: (x := cp.Variable(2), minimise(cp.norm1(x - p))),
    "constraint": lambda p: (x := cp.Variable(2), minimise(cp.sum(x), x >= p)),
    "bounds": lambda p: (x := cp.Variable(2, bounds=[p, 20]), minimise(cp.sum(x))),
    "integers": lambda p: (x := cp.Variable(2, integer=True), minimise(cp.sum_squares(x - p))),
    "complex": lambda p: (x := cp.Variable(2), minimise(cp.norm1(1j * x - 1j * p))),
    "callback": lambda p: (x := cp.Variable(2), minimise(cp.norm1(x - cp.CallbackParam(lambda: p.value, (2,))))),
    "parts": lambda p: (x := cp.Variable(2), minimise(volcut.sum_over([1, 2], lambda k, y: k * cp.norm1(y - p), x))),
    "for_all": lambda p: (x := cp.Variable(2), minimise(cp.sum(x), volcut.for_all([1], lambda _, y: [y >= p], x))),
    "gp": lambda p: (x := cp.Variable(2, pos=True), minimise(cp.prod(x), x >= p)),
    "gp_bounds": lambda p: (x := cp.Variable(2, pos=True, bounds=[p, 20]), minimise(cp.prod(x))),
}


def solve_compiled(problem, data, chain, inverse, **options):
    problem.unpack_results(chain.solve_via_data(problem, data, **options), chain, inverse)
    assert problem.status == cp.OPTIMAL


@pytest.mark.parametrize("warm_start", [False, True])
@pytest.mark.parametrize("name", WITH_A_PARAMETER)
def test_parameters_count_at_the_time_of_get_problem_data(name, warm_start):
    p = cp.Parameter(2, pos=True)
    x, problem = WITH_A_PARAMETER[name](p)
    compiled = {}
    for goal in (2.0, 7.0):
        p.value = np.full(2, goal)
        compiled[goal] = problem.get_problem_data("VOLCUT", gp=name.startswith("gp"))
    own = p.value
    own[:] = 11.0
    for goal, each in compiled.items():
        solve_compiled(problem, *each, warm_start=warm_start)
        assert x.value == pytest.approx([goal, goal], abs=1e-4)
        assert p.value is own and (own == 11).all()


def test_a_parameter_that_an_atom_reads_itself():
    x, threshold = cp.Variable(), cp.Parameter(nonneg=True, value=1.0)
    problem = minimise(cp.huber(x, threshold), x >= 5)
    compiled = problem.get_problem_data("VOLCUT")
    threshold.value = 3.0
    solve_compiled(problem, *compiled)
    assert problem.solution.opt_val == pytest.approx(9)


def test_compiled_problems_are_solved_on_threads_while_the_parameter_moves_on():
    p = cp.Parameter(2)
    x, problem = WITH_A_PARAMETER["objective"](p)
    solves = []
    with ThreadPoolExecutor(2) as pool:
        for goal in range(6):
            p.value = np.full(2, goal)
            data, chain, inverse = problem.get_problem_data("VOLCUT")
            solves.append((pool.submit(chain.solve_via_data, problem, data), chain, inverse))
    for goal, (future, *rest) in enumerate(solves):
        problem.unpack_results(future.result(), *rest)
        assert x.value == pytest.approx([goal, goal], abs=1e-5)


def test_an_ordinary_solve_copies_no_parameter(monkeypatch):
    monkeypatch.setattr(private, "deepcopy", None)
    x, problem = WITH_A_PARAMETER["objective"](cp.Parameter(2, value=[1, 2]))
    problem.solve(solver="VOLCUT")
    assert x.value == pytest.approx([1, 2], abs=1e-5)


def test_a_constant_that_changes_after_get_problem_data_is_refused():
    goal = cp.Constant(np.ones(2))
    _, problem = WITH_A_PARAMETER["objective"](goal)
    compiled = problem.get_problem_data("VOLCUT")
    goal.value[0] = 5.0
    with pytest.raises(volcut.ModelError, match=r"a constant of shape \(2,\) was changed in place"):
        solve_compiled(problem, *compiled)


def frames(dtype="category"):
    return [SHOPS[start : start + 3].astype({"shop": dtype}) for start in range(0, len(SHOPS), 3)]


@pytest.mark.parametrize(
    ("parts", "build"),
    [
        (frames(), by_shop),
        ([*frames(), frames()[0][:0]], by_shop),
        (list(map(dask.delayed, frames())), by_shop),
        (dd.from_pandas(SHOPS, npartitions=4).astype({"shop": "category"}), by_shop),
        (frames(pd.CategoricalDtype(list("abcd"), ordered=True)), by_shop),
        ([(each.shop, each.sold) for each in frames()], lambda pair, b: by_shop(pd.concat(pair, axis=1), b)),
        ([{"rows": each} for each in frames()], lambda part, b: by_shop(part["rows"], b)),
        ([each.set_index("shop") for each in frames()], lambda rows, b: by_shop(rows.reset_index(), b)),
    ],
)
def test_parts_share_their_categories(parts, build):
    b = cp.Variable(4)
    minimise(volcut.sum_over(parts, build, b)).solve(solver="VOLCUT")
    assert b.value == pytest.approx(SALES, abs=1e-5)


def test_the_users_frames_keep_their_categories():
    parts, b = frames(), cp.Variable(4)
    b.value = SALES
    assert volcut.sum_over(parts, by_shop, b).value == 0
    assert list(parts[0].shop.cat.categories) == ["a", "b"]


@pytest.mark.parametrize("other", [pd.CategoricalDtype(list("dcba")), pd.CategoricalDtype(list("abcde"), ordered=True)])
def test_categories_with_no_common_order_are_refused(other):
    parts = [SHOPS.astype({"shop": dtype}) for dtype in ("category", "category", other)]
    problem = minimise(volcut.sum_over(parts, by_shop, cp.Variable(4)))
    for _ in range(2):
        with pytest.raises(volcut.ModelError, match=r"categories of part\['shop'\] differ between part 0 .* part 2"):
            problem.solve(solver="VOLCUT")


def square(x):
    return x @ x, 2 * x


PAIRS = [[5, 6], [-3, -2]]
HALF_MASKED = np.ma.array([1.0, 2.0], mask=[False, True])


@pytest.mark.parametrize(
    "bounds",
    [pd.DataFrame(PAIRS), pd.DataFrame(PAIRS, columns=["low", "high"]), pd.Series(PAIRS), np.ma.array(PAIRS)],
)
def test_bounds_in_a_table(bounds):
    assert volcut.minimize(square, pd.Series([0.0, 0.0]), bounds).x == pytest.approx([5, -2], abs=1e-5)


@pytest.mark.parametrize(
    ("x0", "bounds", "message"),
    [
        (HALF_MASKED, None, "x0 has masked entries"),
        ([0, 0], np.ma.masked_equal(PAIRS, 6), "bounds has masked entries"),
        ([0, 0], [(0, np.ma.masked), (0, 1)], "bounds has masked entries"),
        ([0, 0], dict(enumerate(PAIRS)), "bounds is a dict"),
        ([0, 0], pd.DataFrame([[0, None], [0, 1]]), "Use -inf or inf"),
        ([0, 0], pd.DataFrame([[0, 1], [2, 3]]).agg(["min", "max"]), r"Pass bounds\.T"),
        (pd.Series({"a": 0, "b": 0}), pd.DataFrame(PAIRS, index=["b", "a"]), "labels of x0 in another order"),
    ],
)
def test_a_start_or_bounds_that_would_be_misread(x0, bounds, message):
    with pytest.raises(ValueError, match=message):
        volcut.minimize(square, x0, bounds)


def test_masks_at_the_other_entries():
    with ThreadPoolExecutor(1) as pool:
        for executor in (None, pool):
            with pytest.raises(volcut.OracleError, match="the subgradient has masked entries"):
                volcut.minimize(lambda x: (0.0, HALF_MASKED), np.zeros(2), executor=executor)
    with pytest.raises(volcut.OracleError, match="the value has masked entries"):
        volcut.minimize(lambda x: (np.ma.masked, x), np.zeros(2))
    with pytest.raises(volcut.ModelError, match="bounds of x have masked entries"):
        minimise(cp.sum(cp.Variable(2, "x", bounds=[HALF_MASKED, 5]))).solve(solver="VOLCUT")
    x = cp.Variable(2, "x")
    with pytest.raises(ValueError, match="value of x has masked entries"):
        CvxpyOracle([x >= 0]).separate({x: HALF_MASKED})


def every_kind_of_data(number):
    m = pyo.ConcreteModel()
    m.p = pyo.Param(initialize=number("30.1"), mutable=True)
    m.q = pyo.Param(initialize=number("70.3"))
    m.x = pyo.Var(bounds=(number("0.1"), number("900.7")), initialize=number("0.3"))
    m.y = pyo.Var(bounds=(m.p * m.p / 7.0, None))
    m.z = pyo.Var()
    m.whole = pyo.Var(domain=pyo.Integers, bounds=(number("1.5"), number("9.5")), initialize=number("2"))
    m.fixed = pyo.Var()
    m.fixed.fix(number("3.3"))
    m.f = pyo.ExternalFunction(lambda u, c: (u - c) ** 2, lambda args, fixed: [2 * (args[0] - args[1]), 0.0])
    m.floor = pyo.Constraint(expr=m.z >= m.p * 1.1 + m.fixed)
    m.range = pyo.Constraint(expr=(number("0.7"), number("1.1") * m.x + m.z, m.p * m.p * 1.1))
    terms = (number("3.7") * m.x - m.q) ** 2 + m.p * m.y + m.fixed * m.z + m.whole ** number("2") + m.p / m.fixed
    m.cost = pyo.Objective(expr=terms + m.f(m.x, m.p) + m.z / number("0.25") + pyo.exp(m.p / 30.0))
    return m


@pytest.mark.parametrize("number", [np.float32, np.float16, Decimal, Fraction])
def test_pyomo_data_of_any_type_counts_as_its_double(number):
    given, doubles = (
        pyo.SolverFactory("volcut").solve(every_kind_of_data(kind)).volcut
        for kind in (number, lambda text: float(number(text)))
    )
    assert given.status == doubles.status == "optimal"
    assert given.fun == pytest.approx(doubles.fun, rel=1e-12) and given.x == pytest.approx(doubles.x, rel=1e-12)


@pytest.mark.parametrize("number", [np.float32, Decimal, Fraction])
def test_kernel_data_of_any_type(number):
    m = pmo.block()
    m.p = pmo.parameter(number("0.25"))
    m.x, m.y, m.r = pmo.variable(lb=m.p * 8.0), pmo.variable(value=number("4"), fixed=True), pmo.variable()
    m.cone = pmo.conic.primal_power(m.r, m.y, [m.x], alpha=m.p)
    m.limit = pmo.constraint(body=m.r, ub=m.p * 400.0)
    m.cost = pmo.objective(number("2") * m.r)
    result = pyo.SolverFactory("volcut").solve(m).volcut
    assert result.status == "optimal" and result.fun == pytest.approx(0.5, abs=1e-5)
