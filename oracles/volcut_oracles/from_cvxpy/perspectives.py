"""The perspective s f(x / s): the conic form of f, with each of its constants multiplied by s.

CVXPY's own canonicaliser takes that form from a chain for another solver, with that solver's cones.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from volcut_oracles.from_cvxpy import private
from volcut_oracles.from_cvxpy.reader import Reader
from volcut_oracles.from_cvxpy.trees import post_order
from volcut_oracles.from_cvxpy.variables import as_array
from volcut_oracles.graph.affine import Affine
from volcut_oracles.support.errors import ModelError


def _homogeneous(t: Reader, expression: Any, s: Any) -> Any:
    """a x + b s for the affine expression a x + b."""
    if not expression.is_affine():
        raise ModelError(
            f"{t.model.context()} takes the perspective of a function that has no conic form. "
            "Write the perspective itself as a convex_function."
        )
    zeros = {id(variable): cp.Constant(np.zeros(variable.shape)) for variable in expression.variables()}
    copies = dict(zeros)
    for node in post_order([expression], lambda node: node.args, zeros):
        copies[id(node)] = node.copy([copies[id(arg)] for arg in node.args]) if node.args else node
    offset = as_array(t.data(copies[id(expression)])).reshape(expression.shape)
    return expression - offset + offset * s if offset.any() else expression


def _bounds(t: Reader, variable: cp.Variable) -> list[Any]:
    """A variable's bounds belong to the domain of f. Its other attributes are cones, which scaling keeps."""
    found = []
    for bound, sign in zip(variable.bounds or (), (1, -1), strict=False):
        limit = as_array(t.data(bound, finite=False) if isinstance(bound, cp.Expression) else bound)
        limit = np.broadcast_to(limit, variable.shape).ravel()
        if len(finite := np.flatnonzero(np.isfinite(limit))):
            found.append(sign * (cp.vec(variable, order="C")[finite] - limit[finite]) >= 0)
    return found


def _conic_form(t: Reader, atom: Any) -> tuple[Any, list[Any]]:
    s = cp.sum(atom.args[0])
    value, constraints = private.conic_form(atom.f, {type(atom): lambda inner, *_, **__: _conic_form(t, inner)})
    constraints += [bound for variable in atom.f.variables() for bound in _bounds(t, variable)]
    scaled = [constraint.copy([_homogeneous(t, arg, s) for arg in constraint.args]) for constraint in constraints]
    return _homogeneous(t, value, s), scaled


def perspective(t: Reader, atom: Any) -> Affine:
    return t.rewritten(atom, *_conic_form(t, atom))
