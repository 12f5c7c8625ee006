"""The shared step, on a linear program whose Newton system is solved whole."""

import numpy as np
import pytest
from scipy.optimize import linprog

from volcut.methods.mehrotra import NewtonEquations, Stride, longest_step, mehrotra_step, step_length


class Whole(NewtonEquations):
    """For the least cᵀx with A x + s = b and s >= 0."""

    to_boundary = (0.99, 0.99)

    def __init__(self, c, a, b, x, s, z):
        self.s, self.z = s, z
        self.matrix = np.block([[np.zeros((len(x), len(x))), a.T], [a, -np.diag(s / z)]])
        self.residuals = -c - a.T @ z, b - a @ x - s

    def toward(self, sigma, predicted):
        s, z = self.s, self.z
        target = (sigma * (s @ z) / len(s) - (predicted[1] * predicted[2] if predicted else 0)) / z - s
        solution = np.linalg.solve(self.matrix, np.r_[self.residuals[0], self.residuals[1] - target])
        dx, dz = np.split(solution, [-len(s)])
        ds = target - s / z * dz
        return Stride((dx, ds, dz), longest_step(ds / s), longest_step(dz / z))

    def gap_left(self, predicted):
        (_, ds, dz), primal, dual = predicted.shortened(1.0)
        return (self.s + primal * ds) @ (self.z + dual * dz) / (self.s @ self.z)


def problem(seed):
    rng = np.random.default_rng(seed)
    a = rng.standard_normal((30, 5))
    return -rng.random(30) @ a, a, rng.random(30), np.zeros(5), np.ones(30), np.ones(30)


def after_steps(seed, count, least_mu=0.0):
    c, a, b, x, s, z = problem(seed)
    for _ in range(count):
        (dx, ds, dz), primal, dual = mehrotra_step(Whole(c, a, b, x, s, z), least_mu * len(s) / (s @ z))
        x, s, z = x + primal * dx, s + primal * ds, z + dual * dz
    return x, s, z


@pytest.mark.parametrize("seed", range(3))
def test_a_few_steps_reach_the_optimum_of_highs(seed):
    c, a, b, *_ = problem(seed)
    assert c @ after_steps(seed, 10)[0] == pytest.approx(linprog(c, a, b, bounds=(None, None)).fun, abs=1e-8)


def test_a_least_sigma_holds_the_steps_at_a_centre():
    _, s, z = after_steps(0, 15, least_mu=0.01)
    assert s * z == pytest.approx(0.01)


def test_a_step_ends_near_the_path_or_not_at_all():
    equations = Whole(*problem(0))
    equations.is_near_path = lambda stride: stride.shortest < 0.1
    assert 0.05 < mehrotra_step(equations).shortest < 0.1
    equations.is_near_path = lambda stride: False
    assert mehrotra_step(equations).shortest == 0


def test_a_longer_plain_step_replaces_the_corrected_one():
    class Spoilt(Whole):
        def toward(self, sigma, predicted):
            return Stride((sigma, predicted), *[0.01 if predicted else 0.5] * 2)

        def gap_left(self, predicted):
            return 0.5

        def plain_sigma(self, sigma, predicted, corrected, taken):
            return 2 * sigma

    assert mehrotra_step(Spoilt(*problem(0))) == ((0.25, None), 0.495, 0.495)


@pytest.mark.parametrize(("changes", "length"), [([], 1), ([0, 3], 1), ([-0.5], 1), ([-2, 5], 0.45), ([np.nan], 0)])
def test_the_length_of_a_step(changes, length):
    assert step_length(longest_step(np.array(changes, dtype=float)), 0.9) == length
