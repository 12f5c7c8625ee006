from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import volcut
from support.functions import ball, distance_to, sphere

both_forms = pytest.mark.parametrize("textbook", [False, True])


@both_forms
def test_minimize_with_no_bounds(algorithm, textbook):
    result = volcut.minimize(distance_to(np.array([300.0, -2, 1])), [0, 0, 0], algorithm=algorithm, textbook=textbook)
    assert (result.status, result.algorithm) == ("optimal", algorithm)
    assert 1 - 1e-6 <= result.lower_bound <= 1 + 1e-12 and 1 <= result.fun <= 1 + 1e-6


@both_forms
@pytest.mark.parametrize("central", [False, True])
def test_minimize_over_a_set(algorithm, textbook, central):
    separate = ball(np.array([3.0, 4.0]), 1, central)

    def only_inside(x):
        assert separate(x) is None
        return sphere(x)

    result = volcut.minimize(only_inside, np.zeros(2), separate=separate, algorithm=algorithm, textbook=textbook)
    assert result.status == "optimal"
    assert result.fun == pytest.approx(16, rel=1e-6)


@pytest.mark.parametrize("bounds", [[(1, 2), (None, -1), (3, 3)], scipy.optimize.Bounds([1, -np.inf, 3], [2, -1, 3])])
def test_bounds_are_never_crossed(bounds, algorithm):
    def guarded(x):
        assert 1 <= x[0] <= 2 and x[1] <= -1 and x[2] == 3
        return sphere(x)

    assert volcut.minimize(guarded, np.zeros(3), bounds, algorithm=algorithm).fun == pytest.approx(11, rel=1e-6)


def test_the_point_keeps_its_shape_and_the_code_may_spoil_it():
    def spoiling(X):
        answer = sphere(X - 1)
        X[:] = np.nan
        return answer

    assert volcut.minimize(spoiling, np.zeros((2, 2)), (0, 5)).x == pytest.approx(np.ones((2, 2)), abs=2e-3)


def test_a_function_may_cut_off_a_point_outside_its_domain(algorithm):
    def f(x):
        if x.sum() <= 5:
            return np.inf, (-np.ones(2), -5.0)
        return x @ x / 12 - np.log(x.sum() - 5) / 2, x / 6 - 0.5 / (x.sum() - 5)

    assert volcut.minimize(f, np.zeros(2), algorithm=algorithm).x == pytest.approx([3, 3], abs=1e-2)


def test_unbounded_and_infeasible(algorithm):
    falling = volcut.minimize(lambda x: (x[0] + abs(x[1]), [1, np.sign(x[1])]), [0, 1], algorithm=algorithm)
    assert falling.status == "unbounded" and falling.ray[0] + abs(falling.ray[1]) < 0
    empty = volcut.minimize(sphere, [0.0], (0, 1), ball(np.array([5.0]), 1), algorithm=algorithm)
    assert (empty.status, empty.x) == ("infeasible", None)


@both_forms
@pytest.mark.parametrize("central", [False, True])
def test_find_point(algorithm, textbook, central):
    separate = ball(np.array([3.0, -7, 1, 0.5]), 1e-3, central)
    result = volcut.find_point(separate, 4, radius=10, algorithm=algorithm, textbook=textbook)
    assert result.status == "feasible" and separate(result.x) is None


@both_forms
def test_a_set_that_is_too_small(algorithm, textbook):
    separate = ball(np.array([0.3, -0.7, 0.1]), 1e-13, central=True)
    result = volcut.find_point(separate, 3, min_radius=1e-3, algorithm=algorithm, textbook=textbook)
    assert (result.status, result.x) == ("too_small", None)


@given(st.integers(1, 6), st.integers(0, 1000), st.booleans())
def test_a_ball_of_the_least_radius_is_found(n, seed, textbook):
    centre = np.random.default_rng(seed).uniform(-0.9, 0.9, n)
    assert volcut.find_point(ball(centre, 1e-4, True), n, min_radius=1e-4, textbook=textbook).status == "feasible"


def test_stacks_of_cuts(algorithm):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((60, 5))
    b = A @ rng.uniform(-0.5, 0.5, 5) + 0.01
    result = volcut.find_point(
        lambda x: None if (A @ x <= b).all() else (A[A @ x > b], b[A @ x > b]), 5, algorithm=algorithm
    )
    assert (A @ result.x <= b).all()


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (1.0, r"must return \(value, subgradient\)"),
        ((np.nan, [0, 0]), "the value holds NaN"),
        ((1.0, [np.nan, 0]), "the subgradient holds NaN"),
        ((1.0, [1, 2, 3]), r"must have shape \(2,\), but has \(3,\)"),
        (([1, 2], [1, 2]), "one number"),
        ((np.inf, np.ones(2)), "Outside the domain"),
        ((1.0, None), "must be real numbers"),
    ],
)
def test_a_bad_function(returned, message):
    with pytest.raises(volcut.OracleError, match=message):
        volcut.minimize(lambda x: returned, np.zeros(2))


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (True, "None or a cut"),
        (([1, 0, 0], 0), "a cut needs"),
        (([1, 0], 0.5), "does not separate"),
        (([0, 0], 0), "a = 0"),
        (([1, 0], np.nan), "NaN"),
    ],
)
def test_a_bad_separation_routine(returned, message):
    with pytest.raises(volcut.OracleError, match=message):
        volcut.find_point(lambda x: returned, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: volcut.minimize(sphere, [np.nan]), "x0"),
        (lambda: volcut.minimize(sphere, [0, 0], [(0, 1), (2, 1)]), r"bounds\[1\]"),
        (lambda: volcut.minimize(sphere, [0, 0], [(0, 1)] * 3), "2 pairs"),
        (lambda: volcut.find_point(sphere, 0), "n must be"),
        (lambda: volcut.find_point(sphere, 2, radius=-1), "radius must be"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_code_on_an_executor_may_reuse_its_arrays():
    slope, normal, offset = np.zeros(2), np.zeros(2), np.zeros(1)

    def f(x):
        if x.sum() > 1:
            normal[:], offset[:] = 1 + x[0] ** 2, 1 + x[0] ** 2
            return np.inf, (normal, offset)
        return np.abs(x - 1).sum(), np.sign(x - 1, out=slope)

    with ThreadPoolExecutor(1) as pool:
        result = volcut.minimize(f, np.zeros(2), batch=3, executor=pool)
    assert result.status == "optimal" and result.fun == pytest.approx(1, 1e-5)
