"""Things that users pickle. They use only the public names, so that any release can make them.

The stored pickles name the black boxes and the `build` functions, which must therefore stay in this module.
"""

import warnings
from functools import partial

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp

import volcut
import volcut_oracles


def bowl(x):
    return (x - 2) @ (x - 2), 2 * (x - 2)


def in_disc(x):
    return None if x @ x <= 1 else (x, np.linalg.norm(x))


def traced(objective, constraints=(), **options):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(solver="VOLCUT", history=True, tol=1e-6, **options)
    return problem.solver_stats.extra_stats


def cones():
    x = cp.Variable(2, name="x", bounds=[-3, 3])
    constraints = [
        x[0] + 2 * x[1] <= 2,
        cp.SOC(cp.Constant(1.5), x),
        cp.bmat([[2 + x[0], x[1]], [x[1], 1]]) >> 0,
        cp.ExpCone(x[0], cp.Constant(1.0), 3 - x[1]),
        cp.PowCone3D(x[0] + 2, x[1] + 2, x[0] - x[1], 0.3),
        volcut.convex_set(in_disc, x / 1.4),
    ]
    return traced(volcut.convex_function(bowl, x), constraints)


def atoms():
    x = cp.Variable(2, name="x", bounds=[-1, 1])
    y = x + 2
    matrix = cp.bmat([[3 + x[0], x[1]], [x[1], 3]])
    entrywise = [
        *(atom(x) for atom in (cp.abs, cp.pos, cp.square, cp.exp, cp.logistic, cp.huber)),
        *(cp.maximum(x, 2 * x), y**3, y**-2, -cp.sqrt(y), cp.xexp(cp.abs(x)), -cp.log(y), -cp.entr(y)),
        *(cp.abs(x) ** 1.5, cp.rel_entr(y, y[::-1]), cp.kl_div(y, y[::-1])),
    ]
    reductions = [
        *(atom(x) for atom in (cp.max, cp.norm_inf, cp.norm, cp.log_sum_exp, cp.sum_squares)),
        *(cp.pnorm(x, 3), -cp.pnorm(y, 0.5), cp.sum_largest(cp.hstack([x, -x]), 2), cp.dotsort(x, [1, 2])),
        *(-cp.geo_mean(y), cp.quad_over_lin(x, y[0]), cp.quad_form(x, np.array([[2, 1], [1, 2]]))),
    ]
    spectral = [atom(matrix) for atom in (cp.lambda_max, cp.sigma_max, cp.normNuc, cp.tr_inv)]
    spectral += [-cp.log_det(matrix), -cp.von_neumann_entr(cp.symmetric_wrap(matrix)), cp.matrix_frac(x, matrix)]
    return traced(sum(map(cp.sum, entrywise + reductions + spectral)) - 20 * cp.sum(x), [cp.norm(x) <= 0.5])


def tall_data():
    x = cp.Variable(2, name="x")
    dense = np.resize([1.0, 2.0, -1.0, 0.5, 3.0], (10_000, 2))
    sparse = sp.eye_array(10_000, 2, format="csr")
    return traced(
        cp.norm1(dense @ x - 1) + cp.max(2 * cp.abs(dense @ x)) + cp.sum(cp.exp(sparse @ x)), [dense @ x <= 1]
    )


def on_a_line():
    x = cp.Variable(2, name="x")
    return traced(cp.norm(x - 2), [x[0] + 2 * x[1] == 1], algorithm="kelley")


def many_variables():
    x = cp.Variable(4, name="x")
    return traced(cp.norm(x - np.arange(4)), [cp.norm1(x) <= 1])


def plain_functions():
    return volcut.minimize(bowl, np.zeros(2), separate=in_disc, history=True, tol=1e-6)


def pyomo_results():
    model = pyo.ConcreteModel()
    model.a = pyo.Var(bounds=(0.1, 3))
    model.b = pyo.Var(bounds=(-3, 3))
    model.cost = pyo.Objective(
        expr=model.a**4
        + pyo.cos(model.a) * (model.b / 4) ** 3 / 9
        + (model.a + model.b) ** 2 / 2
        + model.a**2
        + model.b**2
    )
    model.cone = pyo.Constraint(expr=volcut.psd([[model.a, 1], [1, model.b]]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the cosine leaves convexity undecided
        return pyo.SolverFactory("volcut").solve(model, options={"history": True, "tol": 1e-6})


def bowl_value(a, b):
    return bowl(np.array([a, b]))[0]


def bowl_slopes(args, fixed):
    return list(bowl(np.array(args))[1])


def pyomo_model():
    model = pyo.ConcreteModel()
    model.a = pyo.Var(bounds=(0.1, 3))
    model.b = pyo.Var(bounds=(0.1, 3))
    model.bowl = pyo.ExternalFunction(bowl_value, bowl_slopes)
    model.cost = pyo.Objective(expr=model.bowl(model.a, model.b) + model.a**3 / model.b**2 + (model.a - 0.2) ** 2.5)
    model.disc = pyo.Constraint(expr=volcut.convex_set(in_disc, [model.a, model.b]))
    model.cone = pyo.Constraint(expr=volcut.psd([[model.a, 0.5], [0.5, model.b]]))
    return model


def pyomo_black_boxes():
    return pyo.SolverFactory("volcut").solve(pyomo_model(), options={"history": True})


def sweep():
    rng = np.random.default_rng(0)
    x = cp.Variable(3, name="x")
    weight = cp.Parameter(nonneg=True, name="weight")
    fit = cp.sum(cp.huber(rng.normal(size=(12, 3)) @ x - rng.normal(size=12)))
    problem = cp.Problem(cp.Minimize(fit + weight * cp.norm1(x)), [rng.normal(size=(4, 3)) @ x <= 0.1])
    for weight.value in (0.1, 0.2, 0.3, 0.4):
        problem.solve(solver="VOLCUT")
    return problem


def black_box_problem():
    x = cp.Variable(2, name="x")
    problem = cp.Problem(cp.Minimize(volcut.convex_function(bowl, x)), [volcut.convex_set(in_disc, x)])
    problem.solve(solver="VOLCUT_ANALYTIC", history=True)
    return problem


def one_variable():
    x = cp.Variable(name="x", bounds=[-2, 5])
    return traced(cp.exp(x) + cp.abs(x - 1) - 3 * x, algorithm="kelley")


def sparse_kernels():
    """Long vectors, of which an expression takes a few entries or scales each."""
    x = cp.Variable(2, name="x", bounds=[-2, 2])
    terms = cp.exp(cp.hstack([x] * 60) * 0.5)
    sums = sp.eye_array(120) + sp.eye_array(120, k=3)
    return traced(cp.max(sums @ terms) + cp.max(cp.multiply(np.arange(120) / 120, terms)) - cp.sum(x))


def cuts_and_errors():
    x = cp.Variable(2, name="x")
    cuts = volcut_oracles.CvxpyOracle([cp.norm(x) <= 1]).separate({x: [2.0, 0.0]})
    errors = [kind("why") for kind in (volcut.ModelError, volcut.NonconvexError, volcut.OracleError)]
    try:
        cp.Problem(cp.Minimize(cp.norm(x - np.array([np.inf, 1])))).solve(solver="VOLCUT")
    except cp.SolverError as error:
        errors.append(error)
    return cuts, errors, partial(volcut.minimize, bowl)


def lazy_integers():
    x = cp.Variable(2, name="x", integer=True, bounds=[-4, 4])
    return traced(-3 * x[0] - x[1], [volcut.convex_set(in_disc, x / 2.5)], search="branch_and_cut")


def sparse_table():
    x = cp.Variable(2, name="x")
    table = sp.csr_array(np.resize(np.eye(8) + 2 * np.eye(8)[::-1], (10_000, 8)))
    return traced(cp.sum(cp.logistic(table @ cp.hstack([x, -x, 2 * x, x - 1]))) + cp.norm1(x - 1))


def perspective():
    model = pyo.ConcreteModel()
    model.u = pyo.Var(bounds=(0.1, 3))
    model.s = pyo.Var(bounds=(0.1, 3))
    model.cost = pyo.Objective(expr=model.s * pyo.exp(model.u / model.s) - 4 * model.u + model.s**2)
    return pyo.SolverFactory("volcut").solve(model, options={"history": True, "tol": 1e-6})


def integer_problem():
    x = cp.Variable(2, name="x", integer=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - np.array([0.3, 1.6]))))
    problem.solve(solver="VOLCUT")
    return problem


def distance(goal, given):
    x, weight, shift = given
    return weight * cp.sum_squares(x - goal - shift)


def below(limit, x):
    return [x <= limit]


def problem_in_parts():
    x, weight = cp.Variable(2, name="x", nonneg=True), cp.Parameter(nonneg=True, value=1.0, name="weight")
    total = volcut.sum_over([1.0, 2.0, 6.0], distance, (x, weight, 1.0))
    problem = cp.Problem(cp.Minimize(total + total.copy()), [volcut.for_all([3.0, 5.0], below, x)])
    problem.solve(solver="VOLCUT")
    return problem


def conflict():
    x = cp.Variable(2, name="x")
    return volcut.find_conflict(cp.Problem(cp.Minimize(0), [x >= 1, cp.sum(x) <= 1, x <= 9]))


def decomposed_problem():
    order, sold = cp.Variable(name="order", bounds=[0, 9]), cp.Variable(4, name="sold", bounds=[0, np.arange(2, 10, 2)])
    problem = cp.Problem(cp.Minimize(1.5 * order - cp.sum(sold)), [sold <= order])
    problem.solve(solver="VOLCUT", decompose=[order], history=True)
    return problem


_TRACES = (cones, atoms, tall_data, on_a_line, many_variables, plain_functions, pyomo_results, pyomo_black_boxes)
TRACES = dict.fromkeys((*_TRACES, one_variable, sparse_kernels), 1)
TRACES |= dict.fromkeys((lazy_integers, sparse_table, perspective), 2)
CASES = TRACES | dict.fromkeys((sweep, black_box_problem, pyomo_model, cuts_and_errors), 1)
CASES |= dict.fromkeys((integer_problem, problem_in_parts, conflict), 2)
CASES |= {decomposed_problem: 4}
"""Each with the first version of the format whose release could make it."""
