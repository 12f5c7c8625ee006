"""The time that `find_conflict` takes for five rows that are hidden among 10,000."""

import sys
import time

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo

import volcut
from timing import table

ROWS = 10_000
VARIABLES = 50
TERMS = 5
KINDS = ("continuous", "integer", "integer, with a feasible relaxation")


def planted(kind, rows=ROWS, seed=0):
    """A, b and the only conflict of A x <= b: a cycle of differences. The other rows cut into the box |x| <= 10."""
    rng = np.random.default_rng(seed)
    A = np.zeros((rows, VARIABLES))
    for row in A:
        row[rng.choice(VARIABLES, TERMS, replace=False)] = rng.standard_normal(TERMS)
    b = np.abs(A).sum(axis=1) * rng.uniform(2, 6, rows)
    cycle = np.sort(rng.choice(rows, 5, replace=False))
    A[cycle] = 0.0
    A[cycle, :5] = np.eye(5) - np.roll(np.eye(5), 1, axis=1)
    b[cycle] = [0.5, 0.5, 0.5, 0.5, -1 if kind == KINDS[2] else -3]
    return A, b, cycle.tolist()


def as_array(A, b, is_integer):
    x = cp.Variable(VARIABLES, integer=is_integer, bounds=[-10, 10])
    return cp.Problem(cp.Minimize(cp.sum(x)), [A @ x <= b]), lambda member: member.index


def as_scalars(A, b, is_integer):
    x = cp.Variable(VARIABLES, integer=is_integer, bounds=[-10, 10])
    constraints = [row @ x <= limit for row, limit in zip(A, b, strict=True)]
    numbers = {constraint.id: k for k, constraint in enumerate(constraints)}
    return cp.Problem(cp.Minimize(cp.sum(x)), constraints), lambda member: numbers[member.constraint.id]


def in_pyomo(A, b, is_integer):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(VARIABLES), within=pyo.Integers if is_integer else pyo.Reals, bounds=(-10, 10))
    m.rows = pyo.Constraint(range(len(b)), rule=lambda m, k: sum(A[k, j] * m.x[j] for j in A[k].nonzero()[0]) <= b[k])
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    return m, lambda member: member.constraint.index()


FORMS = {"CVXPY, one array": as_array, "CVXPY, scalar constraints": as_scalars, "Pyomo": in_pyomo}


def seconds(form, kind, rows):
    A, b, cycle = planted(kind, rows)
    model, row_of = form(A, b, kind != KINDS[0])
    start = time.perf_counter()
    conflict = volcut.find_conflict(model)
    taken = time.perf_counter() - start
    assert conflict.is_irreducible and list(map(row_of, conflict)) == cycle, conflict
    return f"{taken:.1f} s"


if __name__ == "__main__":
    rows = int(sys.argv[1]) if len(sys.argv) > 1 else ROWS
    table(["", *KINDS], ([name, *(seconds(form, kind, rows) for kind in KINDS)] for name, form in FORMS.items()))
