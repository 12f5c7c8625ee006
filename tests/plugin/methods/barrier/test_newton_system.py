"""The factors and the Newton system against dense linear algebra."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st

from support.cones import FAMILIES, scaling_matrix
from volcut.methods.barrier import newton_system
from volcut.methods.barrier.cones.linear import Inequalities
from volcut.methods.barrier.cones.product import ConeProduct
from volcut.methods.barrier.cones.second_order import SecondOrderCones
from volcut.methods.barrier.cones.semidefinite import HermitianCones, SemidefiniteCones
from volcut.methods.barrier.factors import Factors
from volcut.methods.barrier.newton_system import NewtonSystem
from volcut.methods.barrier.partition import Partition, partition
from volcut.methods.barrier.reduction import Reduction
from volcut.methods.barrier.sides import choose_sides


def scattered(rng, shape, density):
    return rng.standard_normal(shape) * (rng.random(shape) < density)


def quasi_definite(rng, pattern, signs):
    upper = np.triu(pattern * rng.standard_normal(pattern.shape), 1)
    return upper + upper.T + np.diag(signs * (1 + np.abs(upper + upper.T).sum(axis=1)))


def assert_factors_solve(rng, pattern, in_border, pivots=False):
    """Twice, since the second factorisation uses the order of the first."""
    size = len(pattern)
    signs, factors = rng.choice([-1.0, 1.0], size), None
    for _ in range(2):
        matrix = quasi_definite(rng, pattern, signs)
        stored, shifts, right = sp.csr_array(matrix), signs * rng.random(size), rng.standard_normal(size)
        factors = factors or Factors(stored, in_border)
        if pivots:
            factors.start_pivoting()
        covered = np.flatnonzero(in_border & (signs > 0))
        root = rng.standard_normal((2, len(covered)))
        factors.factor(stored.data, [(covered, root.T @ root)] if len(covered) else [], shifts, rng.uniform(1, 9, size))
        matrix[np.ix_(covered, covered)] += root.T @ root
        assert factors.solve(right) == pytest.approx(np.linalg.solve(matrix + np.diag(shifts), right), abs=1e-10)


@pytest.mark.parametrize("pivots", [False, True])
@given(st.integers(0, 10**6), st.integers(1, 40), st.sampled_from([0, 0.05, 0.5]), st.sampled_from([0, 0.1, 0.5, 1]))
def test_factors_with_any_border(pivots, seed, size, density, border_share):
    rng = np.random.default_rng(seed)
    assert_factors_solve(rng, rng.random((size, size)) < density, rng.random(size) < border_share, pivots)


@pytest.mark.parametrize("component", [1, 3, 400])
def test_factors_with_a_wide_border_and_few_ties(component):
    rng, places = np.random.default_rng(0), np.arange(480)
    in_border = places >= 400
    chains = np.eye(480, k=1, dtype=bool) & (places % component > 0)
    assert_factors_solve(rng, chains | (in_border & (rng.random((480, 480)) < 0.03)), in_border)


def test_a_singular_sparse_part_is_reported():
    matrix = sp.csr_array(np.ones((2, 2)))
    with pytest.raises(np.linalg.LinAlgError):
        Factors(matrix, np.zeros(2, dtype=bool)).factor(matrix.data, [], np.zeros(2), np.ones(2))


def test_the_border_takes_the_variables_of_dense_data_and_none_of_a_band():
    def border(rows):
        height, width = rows.shape
        pattern = sp.block_array([[sp.eye_array(width), rows.T], [rows, sp.eye_array(height)]], format="csr")
        none = np.zeros(width + height, dtype=bool)
        return list(np.flatnonzero(partition(pattern, np.r_[np.ones(width), -np.ones(height)], none, none).in_border))

    assert border(sp.csr_array(np.ones((2000, 60)))) == list(range(60))
    assert border(sp.eye_array(2000) + sp.eye_array(2000, k=1)) == []


def every_cone(rng):
    cones = ConeProduct(3, [family.build() for family in FAMILIES.values()])
    return rng.standard_normal((cones.size, 9)), cones


def band(rng):
    return np.eye(120) + 0.5 * np.eye(120, k=1), ConeProduct(30, [Inequalities(90)])


def dense_columns(rng):
    return np.c_[rng.standard_normal((400, 60)), np.tile(np.eye(200), (2, 1))], ConeProduct(2, [Inequalities(398)])


def long_cones(rng):
    rows = np.r_[scattered(rng, (4, 200), 0.1), np.eye(200) + 0.3 * np.eye(200, k=-1)]
    return rows, ConeProduct(4, [SecondOrderCones(np.array([150, 3, 47]))])


def condensed_matrices(rng):
    cones = ConeProduct(2, [SemidefiniteCones(7, 2), Inequalities(5)])
    return rng.standard_normal((cones.size, 10)), cones


def matrix_variable(rng):
    return np.r_[scattered(rng, (5, 171), 0.1), -np.eye(171)], ConeProduct(5, [SemidefiniteCones(18, 1)])


def scaled_near_the_unit(rng, cones):
    cones.scale(*(size * (cones.unit() + 0.04 * rng.uniform(-1, 1, cones.size)) for size in (0.5, 2.0)))
    equalities = np.zeros((cones.equality_count,) * 2)
    return scipy.linalg.block_diag(equalities, *map(scaling_matrix, cones.cones))


SYSTEMS = [every_cone, band, dense_columns, long_cones, condensed_matrices, matrix_variable]
REGULARISATIONS = [0.0, 1e-9]


@pytest.mark.parametrize("regularisation", REGULARISATIONS)
@pytest.mark.parametrize("build", SYSTEMS)
def test_a_newton_step_is_that_of_a_dense_solve(build, regularisation):
    rng = np.random.default_rng(0)
    a, cones = build(rng)
    n = a.shape[1]
    root = np.diag(rng.random(n)) + 0.2 * np.eye(n, k=1)
    system = NewtonSystem(sp.csr_array(root.T @ root), sp.csr_array(a), cones, regularisation, np.inf)
    for with_curvature in (True, False):
        h = scaled_near_the_unit(rng, cones)
        f, g = rng.standard_normal(n), rng.standard_normal(cones.size)
        t = cones.joined(lambda cone, _: rng.standard_normal(cone.size))
        system.factor(with_curvature)
        dx, dz, ds = system.solve(f, g, t)
        expected = np.linalg.solve(np.block([[with_curvature * root.T @ root, a.T], [a, -h]]), np.r_[f, g - t])
        assert np.r_[dx, dz] == pytest.approx(expected, abs=1e-8)
        assert ds == pytest.approx(t - h @ expected[n:], abs=1e-8)


@pytest.mark.parametrize("regularisation", REGULARISATIONS)
@pytest.mark.parametrize("build", [every_cone, long_cones, condensed_matrices, matrix_variable, band])
def test_redundant_equalities_and_dependent_columns_do_no_harm(build, regularisation):
    rng = np.random.default_rng(0)
    a, cones = build(rng)
    a = np.r_[[a[0], a[0] - 2 * a[1], 0 * a[0]], a]
    a = np.c_[a, a[:, 0], a[:, 1] + a[:, 2], 0 * a[:, 0]]
    cones = ConeProduct(cones.equality_count + 3, cones.cones)
    h = scaled_near_the_unit(rng, cones)
    x, z = rng.standard_normal(a.shape[1]), rng.standard_normal(cones.size)
    s = cones.joined(lambda cone, _: rng.standard_normal(cone.size))
    system = NewtonSystem(None, sp.csr_array(a), cones, regularisation, np.inf)
    system.factor()
    dx, dz, ds = system.solve(a.T @ z, a @ x + s, s + h @ z)
    assert np.r_[a.T @ dz, a @ dx, ds, h @ dz] == pytest.approx(np.r_[a.T @ z, a @ x, s, h @ z], abs=1e-7)


def with_scalars(rng, equalities, cones, of_matrices):
    """Four scalars come last. Few rows beside the matrices read any variable."""
    cones = ConeProduct(equalities, [*cones, SecondOrderCones(np.array([3])), Inequalities(4)])
    own = np.c_[of_matrices, scattered(rng, (len(of_matrices), 4), 0.05)]
    others = np.c_[
        scattered(rng, (equalities + 7, of_matrices.shape[1]), 0.1), rng.standard_normal((equalities + 7, 4))
    ]
    return np.r_[others[:equalities], own, others[equalities:]], cones


def layers(rng):
    return *with_scalars(rng, 5, [SemidefiniteCones(12, 3)], np.diag(rng.uniform(1, 2, 234))), [False] * 3


def both_sides(rng):
    """The middle layer has few variables, and one entry of each other layer has none."""
    of_matrices = scipy.linalg.block_diag(np.eye(78)[:, 1:], rng.standard_normal((78, 3)), -np.eye(78)[:, 1:])
    return *with_scalars(rng, 3, [SemidefiniteCones(12, 3)], of_matrices), [False, True, False]


def shared_variables(rng):
    of_matrices = np.r_[np.eye(105), scattered(rng, (15, 105), 0.05), scattered(rng, (6, 105), 0.05)]
    cones = [SemidefiniteCones(14, 1), SemidefiniteCones(5, 1), SemidefiniteCones(3, 1)]
    return *with_scalars(rng, 2, cones, of_matrices), [False]


def hermitian(rng):
    return *with_scalars(rng, 4, [HermitianCones(16, 2)], np.eye(128)), [False] * 2


def scattered_pieces(rng):
    """So many small pieces stay in the sparse part."""
    rows = np.kron(np.eye(40), rng.standard_normal((78, 8))) + np.eye(3120, 320, k=1)
    return rows, ConeProduct(0, [SemidefiniteCones(12, 40)]), [True] * 40


@pytest.mark.parametrize("regularisation", REGULARISATIONS)
@pytest.mark.parametrize("build", [layers, both_sides, shared_variables, hermitian, scattered_pieces])
def test_a_reduced_system_meets_all_equations_before_any_refinement(build, regularisation, monkeypatch):
    monkeypatch.setattr("volcut.methods.barrier.reduction._REMEMBERED_ORDER", 0)
    rng = np.random.default_rng(0)
    a, cones, by_entries = build(rng)
    a, n = sp.csr_array(a), a.shape[1]
    p = sp.csr_array(np.diag(np.arange(n) >= n - 6) * 1.0)
    assert [side.is_by_entries for side in choose_sides(p, a, cones)] == by_entries
    system = NewtonSystem(p, a, cones, regularisation, np.inf)
    assert system._is_dense.all() == (build is not scattered_pieces)
    f, other = rng.standard_normal((2, n))
    for _ in range(2):
        cones.scale(*(size * (cones.unit() + 0.04 * rng.uniform(-1, 1, cones.size)) for size in (0.5, 2.0)))
        system.factor()
        for first in (f, -0.3 * f, other, f):
            g, t = rng.standard_normal(cones.size), cones.joined(lambda cone, _: rng.standard_normal(cone.size))
            dx, dz, ds = system.solve(first, g, t, np.inf)
            h_dz = cones.joined(lambda cone, span, dz=dz: cone.times(dz[span]))
            assert np.abs(np.r_[p @ dx + a.T @ dz - first, a @ dx + ds - g, ds + h_dz - t]).max() < 1e-5


@pytest.mark.parametrize(("variables", "density"), [(4, 1.0), (30, 0.002)])
def test_a_condensed_matrix_by_products_and_by_entries(variables, density):
    rng, cone = np.random.default_rng(0), SemidefiniteCones(20, 1)
    h = scaled_near_the_unit(rng, ConeProduct(0, [cone]))
    rows = scattered(rng, (cone.size, variables), density)
    (layer,) = Reduction(None, sp.csr_array(rows), ConeProduct(0, [cone])).pieces
    used = rows[:, rows.any(axis=0)]
    assert layer.matrix() == pytest.approx(used.T @ np.linalg.solve(h, used), abs=1e-9)


def test_a_banded_program_with_many_light_columns_needs_no_border():
    rng, rows, columns = np.random.default_rng(0), 3000, 12_000
    where = (np.repeat(np.arange(columns) // 4, 3) + rng.integers(50, size=3 * columns)) % rows
    a = sp.csr_array((np.ones(3 * columns), (where, np.repeat(np.arange(columns), 3))))
    a = sp.vstack([a, sp.eye_array(columns), sp.eye_array(columns)])
    pattern = sp.csr_array(sp.block_array([[sp.eye_array(columns), a.T], [a, sp.eye_array(a.shape[0])]]))
    signs = np.where(np.arange(pattern.shape[0]) < columns, 1.0, -1.0)
    nothing = np.zeros(len(signs), dtype=bool)
    assert not partition(pattern, signs, nothing, nothing).in_border.any()


def test_pivoting_keeps_crowded_unknowns_out_of_the_fill(monkeypatch):
    """A chain of rows that all share a few variables, as in a drawdown."""
    rng = np.random.default_rng(0)
    count = 1500
    chain = sp.eye_array(count) - sp.eye_array(count, k=-1)
    rows = sp.csr_array(sp.hstack([chain, rng.standard_normal((count, 3))]))
    monkeypatch.setattr(newton_system, "partition", lambda pattern, signs, forced, _: Partition(forced, 0.0))
    splu = scipy.sparse.linalg.splu
    sizes = []
    monkeypatch.setattr(scipy.sparse.linalg, "splu", lambda *a, **k: sizes.append((lu := splu(*a, **k)).nnz) or lu)
    cones = ConeProduct(0, [Inequalities(count)])
    system = NewtonSystem(sp.eye_array(count + 3, format="csr"), rows, cones, 1e-9, np.inf)
    cones.scale(np.full(count, 1e-6), np.ones(count))
    assert system.start_pivoting()
    system.factor()
    right = rng.standard_normal(count + 3)
    step = system.solve(right, np.zeros(count), np.zeros(count))
    assert step.dx + rows.T @ step.dz == pytest.approx(right, abs=1e-6)
    assert sizes[0] < 20 * count


def test_a_zero_pivot_in_a_later_factorisation_is_an_error():
    matrix = sp.csr_array([[1.0, 1.0], [1.0, 2.0]])
    factors = Factors(matrix, np.zeros(2, dtype=bool))
    factors.factor(matrix.data, [], np.zeros(2), np.ones(2))
    with pytest.raises(np.linalg.LinAlgError):
        factors.factor(np.ones(4), [], np.zeros(2), np.ones(2))
    factors.factor(2 * matrix.data, [], np.zeros(2), np.ones(2))
    assert factors.solve(np.array([4.0, 6.0])) == pytest.approx([1, 1])
