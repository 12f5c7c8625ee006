"""CVXPY's affine atoms as operations on affine expressions."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from volcut_oracles.from_cvxpy import private
from volcut_oracles.from_cvxpy.atom_classes import by_class
from volcut_oracles.from_cvxpy.reader import Reader, Rule, fibres, numbered
from volcut_oracles.from_cvxpy.variables import as_array
from volcut_oracles.graph.affine import Affine, stack, total
from volcut_oracles.support.errors import ModelError

_LONGEST_DENSE_CUMSUM = 500  # its matrix grows with the square, so a longer sum gets hidden variables


def _rearrange(t: Reader, atom: Any) -> Affine:
    """An atom that only moves entries or fills in zeros: run it on the entries' numbers."""
    ends = np.cumsum([arg.size for arg in atom.args])
    numbers = [numbered(arg.shape) + (end - arg.size + 1) for arg, end in zip(atom.args, ends, strict=True)]
    sources = np.asarray(atom.numeric(numbers)).astype(np.intp).ravel() - 1
    entries = stack([t.expression(arg) for arg in atom.args])
    if sources.min(initial=0) >= 0:
        return entries.take(sources)
    filled = np.flatnonzero(sources >= 0)
    return entries.take(sources[filled]).gathered(filled, atom.size)


def _same(t: Reader, atom: Any) -> Affine:
    return t.expression(atom.args[0])


def _multiply(t: Reader, atom: Any) -> Affine:
    factor, other = atom.args if atom.args[0].is_constant() else atom.args[::-1]
    factors = t.factors(factor, atom.shape)
    scalar = other.args[0] if isinstance(other, private.Promote) else other
    if scalar.size == 1 and isinstance(factors, np.ndarray):
        return t.expression(scalar).premultiplied(factors[:, None])
    return t.broadcast(other, atom.shape) * factors


def _divide(t: Reader, atom: Any) -> Affine:
    divisors = t.factors(atom.args[1], atom.shape, finite=False)
    if not np.all(divisors):
        raise ModelError(f"{t.model.context()} divides by zero. Check the constant or parameter {atom.args[1]}.")
    return t.broadcast(atom.args[0], atom.shape) * (1 / divisors)


def _matmul(t: Reader, atom: Any) -> Affine:
    left, right = atom.args
    if not left.shape or not right.shape:
        return _multiply(t, atom)
    if left.ndim > 2 or right.ndim > 2:
        return _batched_matmul(t, atom)
    rows = left.size // left.shape[-1]
    inner = left.shape[-1]
    columns = right.size // inner
    if left.is_constant():
        return t.expression(right).premultiplied(t.left_factor(left).reshape((rows, inner)), columns)
    transposed = t.expression(left).take(numbered((rows, inner)).T)
    product = transposed.premultiplied(t.data(right).reshape((inner, columns)).T, rows)
    return product.take(numbered((columns, rows)).T)


def _batched_matmul(t: Reader, atom: Any) -> Affine:
    left, right = atom.args
    left_shape = left.shape if left.ndim > 1 else (1, *left.shape)
    right_shape = right.shape if right.ndim > 1 else (*right.shape, 1)
    of_left, of_right = np.broadcast_arrays(numbered(left_shape)[..., None], numbered(right_shape)[..., None, :, :])
    outputs = np.broadcast_to(numbered(of_left.shape[:-2] + of_left.shape[-1:])[..., None, :], of_left.shape)
    (data, of_data), (other, of_other) = sorted(
        [(left, of_left), (right, of_right)], key=lambda p: not p[0].is_constant()
    )
    values = as_array(t.data(data)).ravel()[of_data.ravel()]
    matrix = sp.csr_array((values, (outputs.ravel(), of_other.ravel())), (atom.size, other.size))
    return t.expression(other).mapped(matrix)


def _sum(t: Reader, atom: Any) -> Affine:
    arg = atom.args[0]
    if atom.size == 1:
        return t.expression(arg).sums()
    targets = np.zeros(arg.size, dtype=np.intp)
    targets[fibres(arg.shape, atom.axis)] = np.arange(atom.size)[:, None]
    return t.expression(arg).gathered(targets, atom.size)


def _trace(t: Reader, atom: Any) -> Affine:
    diagonals = np.diagonal(numbered(atom.args[0].shape), axis1=-2, axis2=-1)
    return t.expression(atom.args[0]).take(diagonals).sums(atom.size)


def _cumsum(t: Reader, atom: Any) -> Affine | None:
    lines = fibres(atom.args[0].shape, atom.axis)
    if lines.shape[1] > _LONGEST_DENSE_CUMSUM:
        return None
    later, earlier = np.tril_indices(lines.shape[1])
    where = (lines[:, later].ravel(), lines[:, earlier].ravel())
    return t.expression(atom.args[0]).mapped(sp.csr_array((np.ones(len(where[0])), where), (atom.size,) * 2))


def _kron(t: Reader, atom: Any) -> Affine:
    left, right = atom.args
    of_left = np.kron(numbered(left.shape), np.ones(right.shape, dtype=np.intp)).ravel()
    of_right = np.kron(np.ones(left.shape, dtype=np.intp), numbered(right.shape)).ravel()
    if left.is_constant():
        left, right, of_left, of_right = right, left, of_right, of_left
    factors = as_array(t.data(right)).ravel()[of_right]
    filled = np.flatnonzero(factors)
    return (t.expression(left).take(of_left[filled]) * factors[filled]).gathered(filled, atom.size)


def _convolve(t: Reader, atom: Any) -> Affine:
    kernel, signal = atom.args if atom.args[0].is_constant() else atom.args[::-1]
    tap, entry = np.indices((kernel.size, signal.size)).reshape(2, -1)
    values = as_array(t.data(kernel)).ravel()[tap]
    return t.expression(signal).mapped(sp.csr_array((values, (tap + entry, entry)), (atom.size, signal.size)))


def probed(t: Reader, atom: Any) -> Affine:
    """An affine atom with no rule of its own: read its matrix off its values at unit vectors."""
    values = [as_array(t.data(arg)) if arg.is_constant() else np.zeros(arg.shape) for arg in atom.args]
    base = as_array(atom.numeric(values)).ravel().copy()
    terms = [Affine.constant(base)]
    for arg, value in zip(atom.args, values, strict=True):
        if not arg.is_constant():
            columns = []
            for position in range(arg.size):
                value.flat[position] = 1.0
                columns.append(sp.csr_array((as_array(atom.numeric(values)).ravel() - base)[:, None]))
                value.flat[position] = 0.0
            terms.append(t.expression(arg).mapped(sp.hstack(columns, format="csr")))
    return total(terms)


def _add(t: Reader, atom: Any) -> Affine:
    return total([t.broadcast(arg, atom.shape) for arg in atom.args])


def _negate(t: Reader, atom: Any) -> Affine:
    return -t.expression(atom.args[0])


def _imaginary_part(t: Reader, atom: Any) -> Affine:
    return Affine.constant(np.zeros(atom.size))


_REARRANGING = (
    private.index,
    private.special_index,
    private.Promote,
    private.Hstack,
    private.Vstack,
    private.Concatenate,
    private.diag_vec,
    private.diag_mat,
    "broadcast_to",
    "reshape",
    "transpose",
    "upper_tri",
)

_RULES: dict[type | str, Rule] = {
    **dict.fromkeys(_REARRANGING, _rearrange),
    **dict.fromkeys((private.Wrap, "real", "conj"), _same),
    "imag": _imaginary_part,
    private.AddExpression: _add,
    private.NegExpression: _negate,
    "multiply": _multiply,
    private.DivExpression: _divide,
    private.MulExpression: _matmul,
    private.Sum: _sum,
    private.Trace: _trace,
    "cumsum": _cumsum,
    "kron": _kron,
    "conv": _convolve,
    "convolve": _convolve,
}
RULES = by_class(_RULES)
