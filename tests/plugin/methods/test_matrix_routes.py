"""Models with matrix variables on both of their routes: values, duals, and proofs that there is no optimum."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest

import volcut
from support.checks import assert_matches_clarabel, clarabel, run_python
from support.routes import ROUTES, forced
from volcut_oracles.support.arrays import svec

N = 14
EYE = np.eye(N)
_rng = np.random.default_rng(0)
G = _rng.standard_normal((N, N))
C = G + G.T
S = np.cov(_rng.standard_normal((N, 2 * N)))
E = S + 0.2 * C
ROWS = _rng.standard_normal((20, N))
SEEN = np.nonzero(_rng.random((N, N)) < 0.3)
GROUPS = np.arange(N) % 3 == np.arange(N)[:, None] % 3

X, Y = cp.Variable((N, N), PSD=True), cp.Variable((N, N), symmetric=True)
M, y = cp.Variable((N, N)), cp.Variable(N, bounds=[0.5, 3])
H = cp.Variable((7, 7), hermitian=True)
TURNED = (G + 1j * S)[:7, :7] + (G + 1j * S)[:7, :7].conj().T


def l1(matrix):
    return cp.sum(cp.abs(matrix))


OPTIMAL = {
    "cut": lambda: (cp.trace(C @ Y), Y >> 0, cp.diag(Y) == 1),
    "rank one rows": lambda: (cp.trace(C @ Y), Y >> 0, cp.diag(ROWS @ Y @ ROWS.T) <= 1),
    "blocks": lambda: (cp.trace(C * GROUPS @ Y), Y >> 0, cp.diag(Y) == 1),
    "block inequality": lambda: (cp.sum(y), cp.diag(y) >> C * GROUPS / 4),
    "said twice": lambda: (cp.trace(C @ X), X >> 0, X >> 0.1 * EYE, cp.diag(X) == 1),
    "two sides": lambda: (cp.trace(C @ Y), Y >> 0, Y << EYE, cp.trace(Y) == 3),
    "mixed": lambda: (
        cp.trace(C @ Y) + cp.log_sum_exp(y) + cp.norm(y - 2) + cp.sum_squares(y) + cp.trace(S @ X),
        Y >> 0,
        cp.diag(Y) == y,
        cp.diag(X) >= y,
        Y[0, 1:5] <= X[0, 1:5],
        cp.norm(Y[3, :3]) <= 0.5,
    ),
    "nearest": lambda: (cp.norm(Y - E, "fro"), Y >> 0, cp.diag(Y) == 1),
    "squares": lambda: (cp.sum_squares(Y - E), Y >> 0, Y >= 0),
    "precision": lambda: (cp.trace(S @ X) - cp.log_det(X) + 0.1 * l1(X), X >> 0, X[0, 1] == 0.2),
    "log_det above": lambda: (l1(Y - S), cp.log_det(Y) >= 1),
    "unequal triangles": lambda: (l1(cp.multiply(1 + np.triu(G**2), Y - S - np.triu(EYE[::-1]))), Y >> 0.5 * EYE),
    "nuclear": lambda: (cp.normNuc(M), M[SEEN] == G[SEEN]),
    "singular": lambda: (cp.sigma_max(M) + 0.05 * l1(M), M[SEEN] == G[SEEN]),
    "largest": lambda: (cp.lambda_max(Y), Y[SEEN] == C[SEEN], cp.diag(Y) >= 0),
}


def problem_of(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), constraints)


def solved(problem, route):
    with forced(route):
        problem.solve(solver="VOLCUT", algorithm="analytic")
    assert problem.solver_stats.extra_stats.route == route
    return problem.solver_stats.extra_stats


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", OPTIMAL)
def test_values_and_duals(name, route):
    problem = problem_of(*OPTIMAL[name]())
    with forced(route):
        assert_matches_clarabel(problem, algorithm="analytic", warm_start=False)
    assert problem.solver_stats.extra_stats.route == route


@pytest.mark.parametrize("route", ROUTES)
def test_the_duals_of_a_hermitian_matrix(route):
    cone, diagonal = H >> 0, cp.real(cp.diag(H)) == 1
    problem = problem_of(cp.real(cp.trace(TURNED @ H)), cone, diagonal)
    assert solved(problem, route).status == "optimal"
    slack = TURNED + np.diag(diagonal.dual_value)
    assert np.linalg.eigvalsh(slack)[0] > -1e-7 and np.linalg.eigvalsh(H.value)[0] > -1e-7
    assert -diagonal.dual_value.sum() == pytest.approx(problem.value, rel=2e-6)
    twin = [H >> 0, cp.real(cp.diag(H)) == 1]
    cp.Problem(problem.objective, twin).solve(solver="CLARABEL")
    assert cone.dual_value == pytest.approx(twin[0].dual_value, abs=2e-3)


WITHOUT_OPTIMUM = {
    "infeasible entry": lambda: (cp.norm(X - E, "fro"), cp.diag(X) == 1, X[0, 1] == 1.5),
    "infeasible corner": lambda: (l1(X - E), X[0, 0] == 1, X[1, 1] == 1, X[0, 1] == 2),
    "infeasible box": lambda: (cp.trace(S @ X), cp.abs(X - E) <= 0.01),
    "infeasible signs": lambda: (cp.trace(S @ X), X >= 0, cp.sum(X, axis=1) == 1, cp.trace(X) == 0.5),
    "infeasible domain": lambda: (l1(Y) - cp.log_det(Y), cp.diag(Y) == 1, Y[0, 1] == 1.2),
    "infeasible log_det": lambda: (l1(Y - S), cp.log_det(Y) >= 1, cp.trace(Y) <= N),
    "infeasible norm": lambda: (l1(M), cp.normNuc(M - G) <= 1, M >= 0),
    "infeasible equalities": lambda: (l1(X - E), cp.diag(X) == 1, cp.trace(X) == N + 1),
    "infeasible hermitian": lambda: (cp.sum_squares(H), H >> 0, cp.real(cp.trace(H)) == 1, cp.imag(H[0, 1]) == 0.6),
    "infeasible diagonal": lambda: (l1(X - E), X[3, 3] <= -1),
    "unbounded inside": lambda: (0.01 * l1(X) - cp.trace(S @ X),),
    "unbounded on a face": lambda: (-cp.sum(X), X >= 0, X[0, 0] == 1),
    "unbounded log_det": lambda: (cp.trace((S - 0.5 * EYE) @ Y) - cp.log_det(Y) + 0.001 * l1(Y),),
    "unbounded beside squares": lambda: (cp.sum_squares(cp.multiply(1 - EYE, X - E)) - cp.trace(X),),
    "unbounded line": lambda: (l1(X - E) + cp.Variable(), cp.diag(X) == 1),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", WITHOUT_OPTIMUM)
def test_each_route_proves_that_there_is_no_optimum(name, route):
    assert solved(problem_of(*WITHOUT_OPTIMUM[name]()), route).status == name.split()[0]


def test_splitting_crosses_a_long_stretch_with_a_constant_residual():
    wide = cp.Variable((60, 60), PSD=True)
    result = solved(problem_of(cp.trace(wide), cp.sum(wide) == 60, wide >= 0), "splitting")
    assert result.fun == pytest.approx(1, rel=1e-6) and result.newton_steps < 100


@pytest.mark.parametrize("route", ROUTES)
def test_new_parameters_may_change_the_blocks_and_the_faces(route):
    cost, total = cp.Parameter((N, N)), cp.Parameter()
    problem = problem_of(cp.sum(cp.multiply(cost, X)), cp.diag(X) == 1, cp.sum(cp.multiply(GROUPS, X)) <= total)
    for cost.value, total.value in (C * GROUPS, 5.0), (C, 5.0), (C + 0.01 * S, 5.0), (C * GROUPS, 0.0), (C, 1.0):
        assert solved(problem, route).status == "optimal"
        assert problem.value == pytest.approx(clarabel(problem).solution.opt_val, rel=2e-6 if total.value else 1e-3)


def wide_cut(order):
    """The optimum has the rank one."""
    signs = np.where(np.arange(order) % 3, 1.0, -1.0)
    return -np.outer(signs, signs), -(order**2)


@pytest.mark.parametrize("beside", ["nothing", "a repeat", "a larger matrix"])
def test_auto_takes_the_smaller_side(beside):
    (cost, optimum), wide, column = wide_cut(130), cp.Variable((130, 130), PSD=True), cp.Variable((130, 1))
    others = {"a repeat": [3 * wide >> 0], "a larger matrix": [cp.bmat([[wide, column], [column.T, np.eye(1)]]) >> 0]}
    problem = problem_of(cp.trace(cost @ wide), cp.diag(wide) == 1, *others.get(beside, []))
    assert problem.solve(solver="VOLCUT") == pytest.approx(optimum, rel=1e-6)
    assert problem.solver_stats.extra_stats.route == "interior"


def test_auto_splits_where_both_sides_are_large():
    wide, target = cp.Variable((100, 100), PSD=True), np.random.default_rng(0).standard_normal((100, 100))
    values = np.linalg.eigvalsh(target := target + target.T)
    problem = problem_of(cp.sum_squares(wide - target))
    assert problem.solve(solver="VOLCUT") == pytest.approx(np.square(values.clip(max=0)).sum(), rel=1e-6)
    assert problem.solver_stats.extra_stats.route == "splitting"


def test_a_matrix_variable_in_pyomo():
    (cost, optimum), rows = wide_cut(60), range(60)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(rows, rows)
    m.cost = pyo.Objective(expr=sum(cost[i, j] * m.x[min(i, j), max(i, j)] for i in rows for j in rows))
    m.unit = pyo.Constraint(rows, rule=lambda m, i: m.x[i, i] == 1)
    m.cone = pyo.Constraint(expr=volcut.psd([[m.x[min(i, j), max(i, j)] for j in rows] for i in rows]))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.SolverFactory("volcut").solve(m)
    assert pyo.value(m.cost) == pytest.approx(optimum, rel=1e-6)
    assert m.dual[m.cone] == pytest.approx(cost + 60 * np.eye(60), abs=1e-3)


def test_a_kernel_cone_in_pyomo():
    (cost, optimum), k = wide_cut(60), pmo.block()
    k.x = pmo.variable_list(pmo.variable(lb=1, ub=1) if each else pmo.variable() for each in svec(np.eye(60)))
    k.cone = pmo.conic.svec_psdcone(k.x)
    k.cost = pmo.objective(sum(each * x for each, x in zip(svec(cost).tolist(), k.x, strict=True)))
    pyo.SolverFactory("volcut").solve(k)
    assert pyo.value(k.cost) == pytest.approx(optimum, rel=1e-6)


def test_a_search_solves_the_relaxation_at_each_node():
    order, prices = 18, np.array([12.0, 34, 26])
    cost = np.random.default_rng(1).standard_normal((order, order))
    wide, switches, fixed = cp.Variable((order, order), PSD=True), cp.Variable(3, boolean=True), cp.Parameter(3)

    def with_switches(b):
        return problem_of(cp.trace(cost @ wide) + prices @ b, cp.diag(wide) == 1 + b[np.arange(order) % 3])

    plain = with_switches(fixed)
    values = [plain.solve(solver="CLARABEL") for fixed.value in np.array(list(np.ndindex(2, 2, 2)))]
    problem = with_switches(switches)
    assert problem.solve(solver="VOLCUT") == pytest.approx(min(values), rel=1e-6)
    assert problem.status == "optimal" and problem.solver_stats.extra_stats.rounds < 20


LIMITED = """
import os, resource, time
os.environ["OPENBLAS_NUM_THREADS"] = "1"
import cvxpy as cp, numpy as np, pyomo.environ as pyo, scipy.sparse as sp, volcut
resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))

def in_pyomo():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(300))
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    m.y = pyo.Var(range(300))
    rows = [[m.x[i] if i == j else m.y[abs(i - j)] for j in range(300)] for i in range(300)]
    m.cone = pyo.Constraint(expr=volcut.psd(rows))
    from volcut_oracles.support import memory
    memory._SURELY_THERE, memory.memory_limit = 0, lambda: 1e7
    pyo.SolverFactory("volcut").solve(m)

def lowest(objective, *constraints):
    return lambda: cp.Problem(cp.Minimize(objective), constraints).solve(solver="VOLCUT")

many = [cp.Variable((500, 500), PSD=True) for _ in range(100)]
y, hermitian = cp.Variable(30_000), cp.Variable((1200, 1200), hermitian=True)
for solve in [
    lowest(cp.trace(cp.Variable((30_000, 30_000), PSD=True))),
    lowest(sum(map(cp.trace, many))),
    lowest(cp.sum(y), cp.diag(y) >> sp.eye_array(30_000, k=1, format="csc")),
    lowest(cp.real(cp.trace(hermitian)), hermitian >> 0),
    lowest(cp.normNuc(cp.Variable((30_000, 3)) - 1)),
    lowest(cp.sum(cp.abs(cp.Variable((1300, 1300), PSD=True) - 1))),
    in_pyomo,
]:
    try:
        solve()
    except (cp.SolverError, volcut.ModelError) as error:
        print(error)
"""


def test_what_does_not_fit_in_memory_is_refused_with_its_size_and_a_way_out():
    messages = run_python(LIMITED).decode().splitlines()
    for message, order in zip(messages, ["30,000", "500", "30,000", "2,400", "30,003", "1,300", "300"], strict=True):
        assert f"up to {order}," in message and "GB of memory" in message and "smaller ones" in message
