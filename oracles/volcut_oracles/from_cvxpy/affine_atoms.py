"""CVXPY's affine atoms as operations on affine expressions."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import convolution_matrix

from volcut_oracles.from_cvxpy import hollow_atoms, private
from volcut_oracles.from_cvxpy.atom_classes import by_class
from volcut_oracles.from_cvxpy.reader import Reader, Rule, fibres, numbered
from volcut_oracles.from_cvxpy.sharing import SAVING
from volcut_oracles.from_cvxpy.variables import as_array
from volcut_oracles.graph.affine import Affine, stack, total
from volcut_oracles.graph.hollow import Hollow, flat_entries, scattered
from volcut_oracles.graph.inspection import dense_chunks
from volcut_oracles.support.arrays import Array, Matrix
from volcut_oracles.support.tall import SPARSE_ONE_IN

_MOST_TOTALLED = 8 * SAVING  # terms of a running total; their mean is then SAVING times the four of a recurrence
_MOST_TOTALLED_IN_FEW = 500  # where hidden variables are a loss, or a refusal


def _rearrange(t: Reader, atom: Any) -> Affine:
    """An atom that only moves entries: run it on the entries' numbers."""
    ends = np.cumsum([arg.size for arg in atom.args])
    numbers = [numbered(arg.shape) + (end - arg.size) for arg, end in zip(atom.args, ends, strict=True)]
    entries = stack([t.spread(arg, 1) for arg in atom.args])
    return entries.take(np.asarray(atom.numeric(numbers)).astype(np.intp))


def _pick(t: Reader, atom: Any) -> Affine | Hollow:
    arg = atom.args[0]
    return (t.hollow(arg) or t.spread(arg, atom.size / arg.size)).take(t.sources(atom))


def _diagonal(order: int, k: int) -> Array:
    """The flat positions of a square matrix's diagonal k."""
    return (k if k >= 0 else -k * order) + np.arange(order - abs(k)) * (order + 1)


def _diagonal_matrix(t: Reader, atom: Any) -> Affine | Hollow:
    return scattered(t.expression(atom.args[0]), _diagonal(atom.shape[0], atom.k), atom.size)


def _diagonal_entries(t: Reader, atom: Any) -> Affine | Hollow:
    return t.translation(atom.args[0]).take(_diagonal(atom.args[0].shape[0], atom.k))


def _same(t: Reader, atom: Any) -> Affine | Hollow:
    return t.translation(atom.args[0])


def _for_each(values: Array, shape: tuple[int, ...]) -> Array | float:
    """Data as one number, or as one for each entry of an array of this shape."""
    return float(values.item()) if values.size == 1 else np.broadcast_to(values, shape).reshape(-1)


def _multiply(t: Reader, atom: Any) -> Affine | Hollow:
    factor, other = atom.args if atom.args[0].is_constant() else atom.args[::-1]
    data = t.unpromoted(factor)
    scalar = other.args[0] if isinstance(other, private.Promote) else other
    if product := hollow_atoms.multiply(t, atom, data, scalar):
        return product
    factors = _for_each(as_array(data), atom.shape)
    if scalar.size == 1 and isinstance(factors, np.ndarray):
        return t.spread(scalar, int(np.count_nonzero(factors))).premultiplied(factors[:, None])
    return t.broadcast(other, atom.shape) * factors


def _divide(t: Reader, atom: Any) -> Affine:
    return t.broadcast(atom.args[0], atom.shape) * (1 / _for_each(t.divisors(atom), atom.shape))


def _transposed(entries: Affine | Hollow, shape: tuple[int, int]) -> Affine | Hollow:
    if 1 in shape:
        return entries
    return hollow_atoms.transposed(entries, shape) if isinstance(entries, Hollow) else entries.take(numbered(shape).T)


def _right_factor(t: Reader, other: Any, matrix: Matrix, size: int) -> Affine | Hollow:
    """The expression that a matrix is to multiply, for a product of this size."""
    uses = matrix.size / matrix.shape[1]
    hollow = t.hollow(other)
    # Tall dense data in few variables is better left as it is than multiplied out.
    if hollow and (t.may_hide or uses * hollow.stored.entries <= matrix.size + other.size + size):
        return hollow
    return t.spread(other, uses, size)


def _matmul(t: Reader, atom: Any) -> Affine | Hollow:
    left, right = atom.args
    if not left.shape or not right.shape:
        return _multiply(t, atom)
    if left.ndim > 2 or right.ndim > 2:
        return _batched_matmul(t, atom)
    rows = left.size // left.shape[-1]
    inner = left.shape[-1]
    columns = right.size // inner
    if left.is_constant():
        matrix = t.left_factor(left).reshape((rows, inner))
        return _right_factor(t, right, matrix, atom.size).premultiplied(matrix, columns)
    matrix = t.data(right).reshape((inner, columns)).T
    transposed = _transposed(_right_factor(t, left, matrix, atom.size), (rows, inner))
    return _transposed(transposed.premultiplied(matrix, rows), (columns, rows))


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


def _totals_of_data(line: Affine) -> Affine:
    """The running totals of many entries in few slots, as a table."""
    (table,) = dense_chunks(line, line.size)
    np.cumsum(table, axis=0, out=table)
    return Affine.of(line.support).premultiplied(np.ascontiguousarray(table[:, :-1])) + table[:, -1]


def _cumsum(t: Reader, atom: Any) -> Affine | None:
    """If the totals would have far more coefficients than their terms, CVXPY's recurrence takes over."""
    lines = fibres(atom.args[0].shape, atom.axis)
    length = lines.shape[1]
    entries = t.expression(atom.args[0])
    slots = len(entries.support)
    terms = min(length, slots, slots * entries.size / max(entries.entries, 1))
    if terms > (_MOST_TOTALLED if t.may_hide else _MOST_TOTALLED_IN_FEW):
        return None
    if length > max(slots, _MOST_TOTALLED):
        totals = [_totals_of_data(entries.take(line)) for line in t.model.clock.watched(lines)]
        return totals[0] if len(totals) == 1 else stack([e.expanded() for e in totals]).take(np.argsort(lines.ravel()))
    later, earlier = np.tril_indices(length)
    where = (lines[:, later].ravel(), lines[:, earlier].ravel())
    return entries.mapped(sp.csr_array((np.ones(len(where[0])), where), (atom.size,) * 2))


def _kron(t: Reader, atom: Any) -> Affine | Hollow:
    constant, other = atom.args if atom.args[0].is_constant() else atom.args[::-1]
    positions, factors = flat_entries(t.data(constant))
    hollow = t.hollow(other) or Hollow.whole(t.spread(other, len(factors)))
    of_constant = np.unravel_index(positions[:, None], constant.shape)
    of_other = np.unravel_index(hollow.positions, other.shape)
    outer, inner = (of_constant, of_other) if constant is atom.args[0] else (of_other, of_constant)
    rows, columns = (outer[k] * atom.args[1].shape[k] + inner[k] for k in range(2))
    count = hollow.stored.size
    entries = hollow.stored.take(np.tile(np.arange(count), len(factors))) * np.repeat(factors, count)
    return scattered(entries, (rows * atom.shape[1] + columns).ravel(), atom.size)


def _convolve(t: Reader, atom: Any) -> Affine:
    """A product with a Toeplitz matrix: dense data if the kernel is full and long, and else a band."""
    kernel, signal = atom.args if atom.args[0].is_constant() else atom.args[::-1]
    values = as_array(t.data(kernel)).ravel()
    taps = np.flatnonzero(values)
    if SPARSE_ONE_IN * len(taps) >= atom.size:
        matrix = convolution_matrix(values, signal.size)
    else:
        rows = (np.arange(signal.size)[:, None] + taps).ravel()
        columns = (np.tile(values[taps], signal.size), rows, np.arange(signal.size + 1) * len(taps))
        matrix = sp.csc_array(columns, (atom.size, signal.size))
    return t.spread(signal, len(taps), atom.size).premultiplied(matrix)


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
    return -t.spread(atom.args[0], 1)


def _imaginary_part(t: Reader, atom: Any) -> Affine:
    return Affine.constant(np.zeros(atom.size))


def _broadcast(t: Reader, atom: Any) -> Affine:
    return t.broadcast(atom.args[0], atom.shape)


def _either(of_hollow: Rule, usual: Rule) -> Rule:
    return lambda t, atom: of_hollow(t, atom) or usual(t, atom)


_RULES: dict[type | str, Rule] = {
    **dict.fromkeys((private.index, private.special_index, "upper_tri"), _pick),
    **dict.fromkeys((private.Promote, "broadcast_to"), _broadcast),
    **dict.fromkeys((private.Wrap, "real", "conj"), _same),
    private.Hstack: _either(hollow_atoms.joining(lambda atom: min(1, atom.ndim - 1)), _rearrange),
    private.Vstack: _either(hollow_atoms.joining(lambda _: 0), _rearrange),
    private.Concatenate: _either(hollow_atoms.joining(lambda atom: atom.axis), _rearrange),
    "reshape": _either(hollow_atoms.reshape, _rearrange),
    "transpose": _either(hollow_atoms.transpose, _rearrange),
    private.diag_vec: _diagonal_matrix,
    private.diag_mat: _diagonal_entries,
    "imag": _imaginary_part,
    private.AddExpression: _either(hollow_atoms.add, _add),
    private.NegExpression: _either(hollow_atoms.negate, _negate),
    "multiply": _multiply,
    private.DivExpression: _either(hollow_atoms.divide, _divide),
    private.MulExpression: _matmul,
    private.Sum: _either(hollow_atoms.sums, _sum),
    private.Trace: _either(hollow_atoms.trace, _trace),
    "cumsum": _cumsum,
    "kron": _kron,
    "conv": _convolve,
    "convolve": _convolve,
}
RULES = by_class(_RULES)
