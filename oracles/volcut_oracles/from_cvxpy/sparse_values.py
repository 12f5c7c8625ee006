"""The values of CVXPY's atoms on large arrays that are mostly zero, which their own `numeric` would fill in."""

import math
from collections.abc import Callable
from functools import partial, reduce
from operator import add
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from volcut_oracles.from_cvxpy import private
from volcut_oracles.from_cvxpy.atom_classes import by_class, look_up
from volcut_oracles.graph.compact import LONG
from volcut_oracles.graph.hollow import entries_at, flat_entries, is_hollow


def _product(atom: Any, args: list[Any]) -> Any:
    return args[0] @ args[1] if all(arg.ndim == 2 or (arg.ndim == 1 and not sp.issparse(arg)) for arg in args) else None


def _entrywise(atom: Any, matrix: Any, operation: Any, other: Any) -> Any:
    if not sp.issparse(matrix) or matrix.shape != atom.shape:
        return None
    positions, data = flat_entries(matrix)
    data = operation(data, entries_at(other, positions, atom.shape))
    return sp.coo_array((data, np.unravel_index(positions, atom.shape)), atom.shape)


def _multiply(atom: Any, args: list[Any]) -> Any:
    matrix, other = args if sp.issparse(args[0]) else args[::-1]
    return _entrywise(atom, matrix, np.multiply, other)


def _add(atom: Any, args: list[Any]) -> Any:
    is_sparse = atom.ndim == 2 and all(sp.issparse(arg) and arg.shape == atom.shape for arg in args)
    return reduce(add, args) if is_sparse else None


def _sum(atom: Any, args: list[Any]) -> Any:
    if atom.size == 1:
        return np.reshape(flat_entries(args[0])[1].sum(), atom.shape)
    return np.reshape(np.asarray(args[0].sum(axis=atom.axis)), atom.shape) if atom.axis in (0, 1, -1, -2) else None


def _reshape(atom: Any, args: list[Any]) -> Any:
    if atom.ndim > 2:
        return None
    positions, data = flat_entries(args[0].T if atom.order == "F" else args[0])
    return sp.coo_array((data, np.unravel_index(positions, atom.shape, order=atom.order)), atom.shape)


def _index(atom: Any, args: list[Any]) -> Any:
    if args[0].ndim != 2:
        return None
    rows, columns = (atom.numeric([each]) for each in np.broadcast_arrays(*np.indices(args[0].shape, sparse=True)))
    return entries_at(args[0], np.ravel(rows * args[0].shape[1] + columns), args[0].shape).reshape(atom.shape)


def _joined(join: Callable[..., Any]) -> Callable[[Any, list[Any]], Any]:
    return lambda atom, args: join(list(map(sp.coo_array, args))) if all(arg.ndim == 2 for arg in args) else None


_FORMULAS: dict[type | str, Callable[[Any, list[Any]], Any]] = {
    **dict.fromkeys((private.Wrap, private.NegExpression), lambda atom, args: atom.numeric(args)),
    **dict.fromkeys((private.index, private.special_index), _index),
    private.MulExpression: _product,
    "multiply": _multiply,
    private.DivExpression: lambda atom, args: _entrywise(atom, args[0], np.divide, args[1]),
    private.AddExpression: _add,
    private.Sum: _sum,
    private.Trace: lambda _, args: args[0].diagonal().sum(),
    private.diag_mat: lambda atom, args: args[0].diagonal(atom.k),
    private.Hstack: _joined(sp.hstack),
    private.Vstack: _joined(sp.vstack),
    "transpose": lambda atom, args: args[0].T if atom.axes in (None, (1, 0)) else None,
    "reshape": _reshape,
    "abs": lambda _, args: abs(args[0]),
}
_OF_SPARSE = by_class(_FORMULAS)
_COMPARISONS = (private.Inequality, private.Equality, cp.NonNeg, private.NonPos, cp.Zero)
_KRON = by_class({"kron": True})
_NORMS = by_class(dict.fromkeys(("norm1", "norm_inf", "quad_over_lin", private.Pnorm), True))


def ignores_zeros(atom: Any) -> bool:
    """Whether it is a norm of all of its first argument, or the square of one."""
    return bool(look_up(_NORMS, atom)) and atom.axis is None and getattr(atom, "p", 1) >= 1


def makes_zeros(node: Any) -> bool:
    """Whether its value can be large and mostly zero where those of its arguments are not."""
    if not node.args:
        is_large = private.is_a(node, cp.Variable) and node.size >= LONG
        return is_large and (node.sparse_idx is not None or node.attributes["diag"])
    return (type(node) is private.diag_vec or type(node) in _KRON) and node.size >= LONG


def _unspread(array: Any) -> Any:
    """One number, if it is a broadcast of that."""
    return array if any(array.strides) else np.asarray(array.flat[0])


def _stays_sparse(constraint: Any, side: Any, value: Any) -> bool:
    if sp.issparse(value):
        return bool(side.shape == constraint.shape)
    return bool(_unspread(value).size == 1 or side.is_constant())


def operands(node: Any, values: list[Any]) -> list[Any]:
    """As `numeric` can take them: most atoms take no sparse matrix, and a norm needs no zeros."""
    if not any(map(sp.issparse, values)):
        return values
    if type(node) in _COMPARISONS and node.size >= LONG and all(map(partial(_stays_sparse, node), node.args, values)):
        return values
    if type(node) is private.QuadForm and sp.issparse(values[1]) and not sp.issparse(values[0]):
        return values
    if sp.issparse(values[0]) and ignores_zeros(node):
        values = [np.append(flat_entries(values[0])[1], 0.0), *values[1:]]
    return [value.toarray() if sp.issparse(value) else value for value in values]


def worst_entry(measure: Callable[..., Any], sides: list[Any], shape: tuple[int, ...]) -> tuple[float, list[int]]:
    """The largest violation of a constraint with a sparse side, and its index."""
    stored = np.unique(np.concatenate([flat_entries(side)[0] for side in sides if sp.issparse(side)]))
    violations = measure(*(entries_at(side, stored, shape) for side in sides))
    elsewhere = measure(*(np.zeros(()) if sp.issparse(side) else _unspread(side) for side in sides))
    if not (elsewhere == 0).all():
        first_few = min(len(stored) + 1, math.prod(shape))  # they hold a zero, if there is one
        filled = np.broadcast_to(elsewhere, shape).flat[: first_few if elsewhere.size == 1 else None]
        filled[stored[stored < len(filled)]] = 0.0
        stored, violations = np.append(stored, filled.argmax()), np.append(violations, filled.max())
    worst = stored[violations.argmax()] if len(stored) else 0
    return violations.max(initial=0.0), [int(k) for k in np.unravel_index(worst, shape)]


def promoted(atom: Any, value: Any) -> Any:
    """A number that is spread over a large matrix stays one number, since it may only scale a sparse one."""
    if atom.ndim < 2 or atom.size < LONG or sp.issparse(value):
        return atom.numeric([value])
    return np.broadcast_to(np.reshape(value, ()) * 1.0, atom.shape)


def sparse_value(node: Any, values: list[Any]) -> Any:
    """The node's value if there is a way to it that fills in no zeros, or else None."""
    kind = type(node)
    if kind is private.Promote:
        return promoted(node, *operands(node, values))
    if kind is private.diag_vec and node.size >= LONG:
        return sp.diags_array(operands(node, values)[0], offsets=node.k, shape=node.shape, format="csr")
    if kind in _KRON and node.size >= LONG:
        left, right = map(sp.coo_array, values)
        return sp.kron(left, right, format="csr") if is_hollow(left.nnz * right.nnz, node.size) else None
    formula = look_up(_OF_SPARSE, node) if any(map(sp.issparse, values)) else None
    value: Any = formula(node, values) if formula else None
    return value.tocsr() if sp.issparse(value) and value.format == "coo" and value.ndim == 2 else value
