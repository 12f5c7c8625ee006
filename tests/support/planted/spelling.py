"""A model in CVXPY."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from support.planted.atoms import ATOMS
from support.planted.cones import CONES


def _variable(model, columns, bounds_as_rows):
    """For columns that are all whole or all continuous: the variable, and the rows for its bounds."""
    lower, upper, is_whole = model.lower[columns], model.upper[columns], bool(model.integer[columns[0]])
    if is_whole and np.all(lower == 0) and np.all(upper == 1):
        return cp.Variable(len(columns), boolean=True), []
    if not bounds_as_rows:
        return cp.Variable(len(columns), integer=is_whole, bounds=[lower, upper]), []
    x, below, above = cp.Variable(len(columns), integer=is_whole), np.isfinite(lower), np.isfinite(upper)
    sides = [x[below] >= lower[below]] if below.any() else []
    return x, sides + ([x[above] <= upper[above]] if above.any() else [])


def spelled(model, bounds_as_rows, is_sparse):
    """The problem, and an expression for the model's vector of variables."""
    groups = [np.flatnonzero(mask) for mask in (~model.integer, model.integer) if mask.any()]
    variables, sides = zip(*(_variable(model, columns, bounds_as_rows) for columns in groups), strict=True)
    x = variables[0] if len(groups) == 1 else cp.hstack(variables)[np.argsort(np.concatenate(groups))]

    stored = sp.csr_array if is_sparse else np.asarray

    def atom(block, first):
        value = ATOMS[block.kind].spell(stored(block.A[first:]) @ x + block.b[first:])
        return value if block.weight == 1 else block.weight * value

    def constraint(block):
        if block.kind in CONES:
            return CONES[block.kind].spell(stored(block.A) @ x + block.b)
        return atom(block, 1) <= block.A[0] @ x + block.b[0]

    objective = sum((atom(term, 0) for term in model.terms), model.cost @ x + model.constant)
    constraints = [*map(constraint, model.constraints), *(side for group in sides for side in group)]
    return cp.Problem(cp.Minimize(objective), constraints), x
