"""A logistic fit in Pyomo: the cost of an oracle call beside CVXPY's model, and the growth of translation."""

import time
import timeit

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo

from timing import table
from volcut_oracles.from_cvxpy.translator import CvxpyTranslator
from volcut_oracles.from_pyomo.translator import PyomoTranslator
from volcut_oracles.oracle.program import Program

FEATURES = 10


def call_seconds(program):
    point = np.full(program.size, 0.1)
    return min(timeit.repeat(lambda: program.query(point, 1), number=20, repeat=10)) / 20


def compare(terms):
    A = np.random.default_rng(0).standard_normal((terms, FEATURES))
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(FEATURES))
    margins = (sum(a * m.w[j] for j, a in enumerate(row)) for row in A.tolist())
    m.loss = pyo.Objective(expr=sum(pyo.log(1 + pyo.exp(-margin)) for margin in margins))
    start = time.perf_counter()
    program = Program(PyomoTranslator(m).model)
    seconds = time.perf_counter() - start
    twin = cp.Problem(cp.Minimize(cp.sum(cp.logistic(-A @ cp.Variable(FEATURES)))))
    ratio = call_seconds(program) / call_seconds(Program(CvxpyTranslator(twin).model))
    return [f"{terms:,}", f"{seconds:.2f}", f"{1e6 * seconds / terms:.0f}", f"{ratio:.2f}"]


if __name__ == "__main__":
    header = ["terms", "translation s", "µs a term", "oracle call / CVXPY's"]
    table(header, map(compare, (20_000, 60_000, 200_000)))
