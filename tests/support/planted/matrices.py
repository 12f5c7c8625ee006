"""Models whose variables are the entries of a matrix, with few rows beside it, or with a term on every entry."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from support.planted.atoms import ATOMS
from support.planted.continuous import constraint_at
from support.planted.model import Block, model, rows
from support.planted.numbers import dyadic, pick, positive, signs, whole

SHAPES = ("variable", "hermitian", "blocks", "face", "entrywise", "log-det")


def _basis(rng, groups, units):
    """A dyadic unitary matrix that mixes the rows within each group."""
    basis = np.eye(len(groups))
    for _ in range(6):
        v = np.zeros(len(groups), dtype=np.result_type(*units))
        v[rng.choice(np.flatnonzero(groups == pick(rng, groups)), 4, replace=False)] = rng.choice(units, 4)
        basis = basis - np.outer(v, v.conj() @ basis) / 2
    return basis


def _entries(matrix, is_dual=False):
    """The triangles of the real and the imaginary part. A dual counts the entries off the diagonal twice."""
    matrix = matrix * (2 - np.eye(len(matrix))) if is_dual else matrix
    imaginary = matrix.imag[np.triu_indices(len(matrix), 1)] if np.iscomplexobj(matrix) else []
    return np.r_[matrix.real[np.triu_indices(len(matrix))], imaginary]


def _few_rows(rng, x, is_open, trace):
    """Equalities, inequalities and small cones on the open variables, each with the normal that supports it at x."""
    A = whole(rng, -2, 2, (rng.integers(2, 10), len(x))) * is_open
    A *= rng.random(A.shape) < rng.choice([0.04, 0.04, 1], (len(A), 1))
    A = np.r_[A[A.any(axis=1)], [trace]]
    supported = [(rows(A, -A @ x, "zero"), dyadic(rng, len(A)) @ A)]
    for kind in rng.choice(["nonneg", "nonneg", "second order", "exponential", "power 0.25"], rng.integers(3)):
        columns = np.eye(len(x))[rng.choice(np.flatnonzero(is_open), 4, replace=False)]
        block, normal = constraint_at(rng, str(kind), columns @ x)
        supported.append((replace(block, A=block.A @ columns), normal @ columns))
    return supported


def _faces(rng, null_vectors):
    """Rows that leave no interior. Their normals are sums of u yᵀ, which no multiplier of theirs may reach."""
    for u in null_vectors.T[: rng.integers(1, 3)]:
        row = -_entries(np.outer(u, u), is_dual=True)
        y = dyadic(rng, len(u)) * rng.integers(2)
        block = rows(row, 0) if rng.random() < 0.4 else rows(signs(rng) * row, 0, "zero")
        yield block, _entries(np.outer(u, y) + np.outer(y, u), is_dual=True)


def _parts(rng, shape, is_singular):
    """A point, constraints with their normals there, and two directions: inside the cone, and on its boundary."""
    order = rng.integers(6, 8) if shape == "hermitian" else rng.integers(12, 15)
    groups = rng.permutation(order) % (rng.integers(2, 4) if shape == "blocks" else 1)
    basis = _basis(rng, groups, [1, -1, 1j, -1j] if shape == "hermitian" else [1.0, -1.0])
    is_null = np.arange(order) < is_singular * rng.integers(2, order)
    primal, dual = (basis * each @ basis.conj().T for each in positive(rng, (2, order)) * [~is_null, is_null])
    scalars = dyadic(rng, 2)
    x = np.r_[_entries(primal), scalars]

    def padded(vector):
        return np.r_[vector, 0 * scalars]

    cone = rows(np.eye(len(x))[:-2], 0 * x[:-2], "hermitian" if shape == "hermitian" else "semidefinite")
    is_open = np.r_[_entries((groups[:, None] == groups) * (1 + 1j if shape == "hermitian" else 1)), 1, 1] != 0
    trace = padded(_entries(np.eye(order, dtype=basis.dtype)))
    supported = [(cone, padded(_entries(dual, is_dual=True))), *_few_rows(rng, x, is_open, trace)]
    if shape == "face":
        faces = _faces(rng, basis[:, is_null])
        supported += [(replace(block, A=padded(block.A[0])[None]), padded(normal)) for block, normal in faces]
    return x, supported, (trace, padded(_entries(primal)))


def _terms(rng, shape, x):
    """Each with its tangent at x."""
    count = len(x) - 2
    if shape == "log-det":
        kinds = ["log_det", *["norm1"] * rng.integers(2)]
    else:
        kinds = [pick(rng, ["norm1", "norm1", "sum_squares", "pos"])] * (shape == "entrywise")
    for kind in kinds:
        tangent = ATOMS[kind].tangent(rng, count)
        yield Block(kind, np.eye(len(x))[:count], tangent.argument - x[:count]), tangent


def optimal(rng, shape):
    x, supported, _ = _parts(rng, shape, is_singular=shape != "log-det" or rng.random() < 0.5)
    terms = list(_terms(rng, shape, x))
    cost = sum(normal for _, normal in supported) - sum(term.A.T @ tangent.slope for term, tangent in terms)
    optimum = Fraction(cost @ x) + sum(Fraction(tangent.value) for _, tangent in terms)
    return model(cost, [block for block, _ in supported], optimum, x, terms=[term for term, _ in terms], is_tame=True)


def infeasible(rng):
    """One more row denies what the multipliers of the others prove."""
    x, supported, _ = _parts(rng, shape := pick(rng, SHAPES), is_singular=True)
    normal = sum(normal for _, normal in supported)
    constraints = [*(block for block, _ in supported), rows(-normal, normal @ x - 2 ** whole(rng, -4, 3))]
    cost = np.r_[dyadic(rng, len(x))[:-2], normal[-2:]]  # so that no ray goes with the contradiction
    return model(cost, constraints, None, x, terms=[term for term, _ in _terms(rng, shape, x)])


def unbounded(rng):
    """A scalar makes up for what the ray changes in the rows. The cost falls faster than an absolute value grows."""
    shape = pick(rng, ["variable", "hermitian", "blocks", "entrywise"])
    x, ((cone, normal), *others), directions = _parts(rng, shape, is_singular=True)
    ray = directions[int(rng.random() < 0.3)] + np.eye(len(x))[-1]

    def steered(block, direction):
        A = block.A.copy()
        A[:, -1] += direction - A @ ray
        return replace(block, A=A, b=block.b + (block.A - A) @ x)

    terms = [term for term, _ in _terms(rng, shape, x) if term.kind != "sum_squares"]
    fall = len(terms) * abs(ray).sum() + 2 ** whole(rng, -2, 3)
    cost = steered(rows(normal + sum(normal for _, normal in others), 0), -fall).A[0]
    return model(cost, [cone, *(steered(block, 0) for block, _ in others)], None, x, terms=terms, ray=ray)
