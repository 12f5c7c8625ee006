"""Some entries of an array constraint, as a constraint of their own. Entries are numbered in C order."""

import math
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from volcut_oracles.from_cvxpy import private
from volcut_oracles.from_cvxpy.constraints import ENTRYWISE
from volcut_oracles.from_cvxpy.reader import numbered
from volcut_oracles.from_cvxpy.trees import Constants, is_constant
from volcut_oracles.support.arrays import Array

_ENTRY_BY_ENTRY = (
    private.Elementwise,
    private.AddExpression,
    private.NegExpression,
    private.DivExpression,
    cp.multiply,
)
_REARRANGING = (private.Promote, cp.broadcast_to, cp.reshape, cp.transpose)
_DEEPEST = 50  # levels of a tree into which a choice of entries is carried, by recursion


def entry_shape(constraint: Any) -> tuple[int, ...]:
    """The shape of the array of inequalities, equalities or cones; () for a constraint that cannot be split."""
    kind = type(constraint)
    if kind in ENTRYWISE:
        return tuple(constraint.args[0].shape if kind is cp.FiniteSet else constraint.shape)
    if kind is private.PSD:
        return tuple(constraint.args[0].shape[:-2])
    if kind in (cp.ExpCone, cp.PowCone3D):
        return tuple(constraint.args[0].shape)
    if kind in (cp.SOC, cp.PowConeND) and (points := constraint.args[1 if kind is cp.SOC else 0]).ndim == 2:
        return (points.shape[1 - constraint.axis],)
    return ()


def entry_order(constraint: Any) -> Array:
    """The entries in the order of their rows in a model."""
    return numbered(entry_shape(constraint)).ravel("F" if type(constraint) in (cp.ExpCone, cp.PowCone3D) else "C")


def some_entries(constraint: Any, chosen: Array) -> Any:
    kind = type(constraint)
    shape = entry_shape(constraint)
    take = _Picker().spread
    args = constraint.args
    if kind is cp.FiniteSet:
        return cp.FiniteSet(take(args[0], shape, chosen), args[1], constraint.ineq_form)
    if kind is private.PSD:
        size = args[0].size // math.prod(shape)
        entries = take(args[0], args[0].shape, (chosen[:, None] * size + np.arange(size)).ravel())
        return private.PSD(cp.reshape(entries, (len(chosen), *args[0].shape[-2:]), order="C"))
    if kind in (cp.SOC, cp.PowConeND):
        cones = (slice(None), chosen) if constraint.axis == 0 else (chosen, slice(None))
        if kind is cp.SOC:
            return cp.SOC(take(args[0], shape, chosen), args[1][cones], constraint.axis)
        return cp.PowConeND(args[0][cones], take(args[1], shape, chosen), constraint.alpha[cones], constraint.axis)
    return kind(*(take(arg, shape, chosen) for arg in ([*args, constraint.alpha] if kind is cp.PowCone3D else args)))


class _Picker:
    """Takes entries below the elementwise atoms: `log(x)[0]` would still hold all of x inside the domain of log."""

    def __init__(self) -> None:
        self._constants = Constants()
        self._done: dict[tuple[int, bytes], Any] = {}

    def spread(self, node: Any, shape: tuple[int, ...], chosen: Array, depth: int = 0) -> Any:
        """A vector of some entries of the node, after it is broadcast to the shape."""
        own = chosen if node.shape == shape else np.broadcast_to(numbered(node.shape), shape).flat[chosen]
        key = id(node), own.tobytes()
        if key not in self._done:
            self._done[key] = self._taken(node, own, depth + 1)
        return self._done[key]

    def _taken(self, node: Any, chosen: Array, depth: int) -> Any:
        if is_constant(node):
            value = self._constants.value(node)
            return cp.Constant(np.ravel(value.toarray() if sp.issparse(value) else value)[chosen])
        if depth < _DEEPEST and not node.is_affine():
            if isinstance(node, _ENTRY_BY_ENTRY):
                return node.copy([self.spread(arg, node.shape, chosen, depth) for arg in node.args])
            if isinstance(node, _REARRANGING):
                (arg,) = node.args
                return self.spread(
                    arg, arg.shape, np.ravel(node.numeric([numbered(arg.shape)]))[chosen].astype(int), depth
                )
        return (node if node.ndim == 1 else cp.reshape(node, (node.size,), order="C"))[chosen]
