"""Conflicts of random models are infeasible and irreducible, by solvers that share no code with VOLCUT."""

from dataclasses import dataclass
from itertools import product

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import volcut

N = 3
SEEDS = st.integers(0, 10**6)
KINDS = {"linear": "<<<==", "curved": "<<<=bbel", "integer": "<<==", "curved integer": "<=bb"}
REACH = 500  # keeps the search of HiGHS finite; no corner of such rows has an entry above 50


@dataclass
class Drawn:
    """Row k is a·x <= b, a·x == b, a ball around a, exp(a·x) <= b or log(a·x + 1) >= b, with b made to fit."""

    kinds: list
    A: np.ndarray
    b: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    is_integer: bool

    def row(self, k, x, functions):
        kind, a, b = self.kinds[k], self.A[k].tolist(), float(self.b[k])
        linear = sum(a[j] * x[j] for j in range(N))
        if kind == "b":
            return sum((x[j] - a[j]) ** 2 for j in range(N)) <= abs(b) + 2.3
        if kind == "e":
            return functions.exp(linear) <= abs(b) + 0.3
        if kind == "l":
            return functions.log(linear + 1) >= b / 4 + 0.1
        return linear == b if kind == "=" else linear <= b


def drawn(seed, family):
    """Small whole numbers make ties, zeros and copies of a row common."""
    rng = np.random.default_rng(seed)
    count = rng.integers(3, 9)
    A = rng.integers(-2, 3, (count, N)).astype(float)
    A[~A.any(axis=1), 0] = 1.0
    b = rng.integers(-3, 3, count).astype(float)
    A[-1], b[-1] = A[0], b[0]
    lower = np.where(rng.random(N) < 0.6, rng.integers(-2, 1, N), -np.inf)
    upper = np.where(rng.random(N) < 0.6, rng.integers(0, 3, N), np.inf)
    return Drawn(list(rng.choice(list(KINDS[family]), count)), A, b, lower, upper, "integer" in family)


def is_feasible(model, members):
    """By Clarabel; with integers by HiGHS, or by enumeration where a ball makes that complete."""
    rows = [k for kind, k in members if kind == "row"]
    is_enumerated = model.is_integer and any(model.kinds[k] == "b" for k in rows)
    x = np.array(list(product(range(-5, 6), repeat=N))).T if is_enumerated else cp.Variable(N, integer=model.is_integer)
    holds = [model.row(k, x, cp) for k in rows]
    holds += [x[j] >= model.lower[j] for kind, j in members if kind == "lower"]
    holds += [x[j] <= model.upper[j] for kind, j in members if kind == "upper"]
    if is_enumerated:
        return np.all(holds, axis=0).any()
    if model.is_integer:
        holds.append(cp.abs(x) <= REACH)
    problem = cp.Problem(cp.Minimize(0), holds)
    problem.solve(solver="HIGHS" if model.is_integer else "CLARABEL")
    assert problem.status in ("optimal", "infeasible")
    return problem.status == "optimal"


def by_cvxpy(model):
    """The inequalities form one array."""
    x = cp.Variable(N, integer=model.is_integer, bounds=[model.lower, model.upper])
    plain = [k for k, kind in enumerate(model.kinds) if kind == "<"]
    array = model.A[plain] @ x <= model.b[plain]
    others = {k: model.row(k, x, cp) for k in range(len(model.b)) if k not in plain}
    conflict = volcut.find_conflict(cp.Problem(cp.Minimize(x[0]), [*others.values(), *[array] * bool(plain)]))

    def key(member):
        if member.constraint is x:
            return member.name.split()[0], member.index
        if member.constraint is array:
            return "row", plain[member.index]
        return "row", next(k for k, each in others.items() if each is member.constraint)

    return conflict, list(map(key, conflict))


def by_pyomo(model):
    m = pyo.ConcreteModel()
    domain = pyo.Integers if model.is_integer else pyo.Reals
    m.x = pyo.Var(range(N), within=domain, bounds=lambda m, j: (model.lower[j], model.upper[j]))
    m.rows = pyo.Constraint(range(len(model.b)), rule=lambda m, k: model.row(k, m.x, pyo))
    m.cost = pyo.Objective(expr=m.x[0])
    conflict = volcut.find_conflict(m)
    kinds = ["row" if each.constraint.ctype is pyo.Constraint else each.name.split()[0] for each in conflict]
    return conflict, [(kind, each.constraint.index()) for kind, each in zip(kinds, conflict, strict=True)]


def check(seed, family, find):
    model = drawn(seed, family)
    conflict, members = find(model)
    assert conflict.is_irreducible, conflict
    if not members:
        bounds = [(side, j) for side in ("lower", "upper") for j in range(N) if np.isfinite(getattr(model, side)[j])]
        assert is_feasible(model, [*bounds, *(("row", k) for k in range(len(model.b)))])
        return
    assert not is_feasible(model, members), conflict
    for k in range(len(members)):
        assert is_feasible(model, members[:k] + members[k + 1 :]), conflict


@pytest.mark.parametrize("find", [by_cvxpy, by_pyomo])
@pytest.mark.parametrize("family", KINDS)
@settings(max_examples=6)
@given(seed=SEEDS)
def test_a_conflict_is_infeasible_and_irreducible(seed, family, find):
    check(seed, family, find)
