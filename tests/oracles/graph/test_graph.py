"""Values against CVXPY's, and subgradients against their defining inequality."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from support.atoms import AFFINE, NONLINEAR, TALL
from volcut_oracles.from_cvxpy.translator import CvxpyTranslator
from volcut_oracles.graph.compiler import Compiler
from volcut_oracles.graph.ray import Ray
from volcut_oracles.graph.tape import Tape
from volcut_oracles.support.arrays import dense


def compiled(build):
    X = cp.Variable((3, 4))
    expression = build(X)
    translator = CvxpyTranslator(cp.Problem(cp.Minimize(0), [-np.inf <= X]))
    entries, model = translator.expression(expression), translator.model
    assert len(model.variables) == 12, "the atom has no native rule"
    compiler = Compiler(model.variables, model.nodes, [entries], model.slot_count)
    return X, expression, compiler.graph, compiler.linear(entries)


def value_at(X, expression, point):
    X.value = point.reshape(3, 4)
    return np.ravel(dense(expression.value) if sp.issparse(expression.value) else expression.value)


@pytest.mark.parametrize("name", [*AFFINE, *NONLINEAR])
def test_value_and_subgradient(name):
    X, expression, graph, linear = compiled({**AFFINE, **NONLINEAR}[name])
    rng, sign = np.random.default_rng(1), 1 if expression.is_convex() else -1
    for x in rng.uniform(0.5, 1.5, (4, 12)):
        tape = Tape(graph, x)
        value = tape.value(linear)
        assert value == pytest.approx(value_at(X, expression, x), rel=1e-10, abs=1e-10)
        some = sp.eye_array(len(value), format="csr")[rng.integers(len(value), size=3)]
        for weights in (rng.random((2, len(value))), some):
            gradients = dense(tape.pullback(linear, weights))
            for step in (0.3, 1e-3):
                y = x + rng.uniform(-step, step, 12)
                excess = sign * (weights @ (value_at(X, expression, y) - value) - gradients @ (y - x))
                assert excess.min() >= -1e-9
                assert name not in AFFINE or excess.max() <= 1e-9


@pytest.mark.parametrize("name", NONLINEAR)
def test_cuts_from_outside_the_domain_and_from_its_edge_are_valid(name):
    X, expression, graph, linear = compiled(NONLINEAR[name])
    rng, sign = np.random.default_rng(2), 1 if expression.is_convex() else -1
    for x in (np.zeros(12), 3 * rng.standard_normal(12)):
        with np.errstate(all="ignore"):
            tape = Tape(graph, x)
            value = tape.value(linear).sum()
            gradient = dense(tape.pullback(linear, np.ones((1, expression.size))))[0]
        for y in rng.uniform(0.5, 1.5, (5, 12)):
            rounding = 1e-9 * (1 + abs(value) + np.abs(gradient) @ np.abs(y - x))
            assert sign * (value_at(X, expression, y).sum() - value - gradient @ (y - x)) >= -rounding


@pytest.mark.parametrize("name", ["abs", "huber", "logistic", "log", "norm2", "log_sum_exp", "geo_mean", "nuclear"])
def test_growth_along_a_ray(name):
    X, expression, graph, linear = compiled(NONLINEAR[name])
    x, direction = np.ones(12), np.random.default_rng(3).random(12)
    slope = value_at(X, expression, x + 1e9 * direction) / 1e9
    assert Ray(graph, x, direction).rate(linear) == pytest.approx(slope, abs=1e-6)


def test_dense_data_is_shared_and_multiplied_once():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.norm1(TALL @ x - 1) + cp.norm_inf(TALL @ x + 1)))
    model = CvxpyTranslator(problem).model
    graph = Compiler(model.variables, model.nodes, [model.objective], model.slot_count).graph
    (core,) = {kernel.core for node in graph.nodes for kernel in node.args[0].kernels}
    assert any(np.shares_memory(core.matrix, constant.value) for constant in problem.constants())


def test_terms_of_one_form_fuse_into_one_node():
    x = cp.Variable(3)
    model = CvxpyTranslator(cp.Problem(cp.Minimize(sum(cp.norm(x - row) for row in TALL[:50])))).model
    assert len(Compiler(model.variables, model.nodes, [model.objective], model.slot_count).graph.nodes) == 1
