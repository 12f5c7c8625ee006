"""CVXPY's convex and concave atoms as nodes of the graph."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from volcut_oracles import functions
from volcut_oracles.black_boxes import apply_function
from volcut_oracles.cones import Orthant, Zero
from volcut_oracles.from_cvxpy import private
from volcut_oracles.from_cvxpy.affine_atoms import Rule, fibres, numbered
from volcut_oracles.from_cvxpy.opaque import ConvexFunction
from volcut_oracles.from_cvxpy.variables import as_array
from volcut_oracles.graph import elementwise, reductions, spectral
from volcut_oracles.graph.affine import Affine
from volcut_oracles.graph.atom import Atom

if TYPE_CHECKING:
    from volcut_oracles.from_cvxpy.translator import Translator


def _args(t: Translator, atom: Any) -> list[Affine]:
    return [t.finite(t.broadcast(arg, atom.shape)) for arg in atom.args]


def _entrywise(native: Atom) -> Rule:
    return lambda t, atom: t.model.apply(native, *_args(t, atom))


def _by_fibre(t: Translator, atom: Any) -> Affine:
    """The first argument, with the entries of each reduction next to each other."""
    entries = t.finite(t.expression(atom.args[0]))
    is_in_order = atom.size == 1 or atom.axis in (-1, atom.args[0].ndim - 1)
    return entries if is_in_order else entries.take(fibres(atom.args[0].shape, atom.axis))


def _reduce(t: Translator, atom: Any, native: Atom) -> Affine:
    return t.model.apply(native, _by_fibre(t, atom), count=atom.size)


def _extremum(sign: int) -> Rule:
    def rule(t: Translator, atom: Any) -> Affine:
        args = [t.broadcast(arg, atom.shape) for arg in atom.args]
        if sign > 0:
            return functions.maximum(t.model, [t.finite(arg, allow=-np.inf) for arg in args])
        return -functions.maximum(t.model, [t.finite(-arg, allow=-np.inf) for arg in args])

    return rule


def _from_zero(t: Translator, atom: Any, base: Affine) -> Affine:
    """The base of an increasing convex function on [0, inf).

    CVXPY confines an affine base to that domain, and lets a convex one fall below it at no gain.
    """
    if not atom.args[0].is_affine():
        return t.model.apply(elementwise.Pos(), base)
    t.model.restrict(base, Orthant())
    return base


def _power(t: Translator, atom: Any) -> Affine:
    (base,), p = _args(t, atom), float(atom.p.value)
    if p in (0, 1):
        return base if p else Affine.constant(np.ones(atom.size))
    even = p % 2 == 0
    if p > 1 and not (even and (np.log2(p).is_integer() or (type(atom) is private.Power and atom.args[0].is_affine()))):
        base = _from_zero(t, atom, base)
    return functions.power(t.model, base, p)


def _xexp(t: Translator, atom: Any) -> Affine:
    return t.model.apply(elementwise.XExp(), _from_zero(t, atom, *_args(t, atom)))


def _huber(t: Translator, atom: Any) -> Affine:
    return t.model.apply(elementwise.Huber(float(np.asarray(t.data(atom.M)).item())), *_args(t, atom))


def _pnorm(t: Translator, atom: Any) -> Affine:
    p = float(atom.p)
    return _reduce(
        t, atom, reductions.Norm2() if p == 2 else (reductions.PNorm if p > 1 else reductions.ConcavePNorm)(p)
    )


def _geo_mean(t: Translator, atom: Any) -> Affine:
    weights = np.array([float(weight) for weight in atom.w])
    lines = fibres(atom.args[0].shape, atom.axis, order="F")[:, private.geo_mean_mask(atom)]
    entries = t.finite(t.expression(atom.args[0])).take(lines[:, weights > 0])
    exponents = Affine.constant(np.tile(weights[weights > 0], atom.size))
    return t.model.apply(reductions.GeoMean(), entries, exponents, count=atom.size)


def _dotsort(t: Translator, atom: Any) -> Affine:
    given = as_array(t.data(atom.args[1])).ravel()
    weights = np.sort(np.pad(given, (0, atom.args[0].size - len(given))))
    return _reduce(t, atom, reductions.DotSort(tuple(weights)))


def _quad_over_lin(t: Translator, atom: Any) -> Affine:
    divisor = t.finite(t.expression(atom.args[1]))
    if divisor.is_constant and divisor.offset[0] > 0:
        return _reduce(t, atom, reductions.SumSquares()) * (1 / float(divisor.offset[0]))
    return t.model.apply(reductions.QuadOverLin(), _by_fibre(t, atom), divisor.repeated(atom.size), count=atom.size)


def _quad_form(t: Translator, atom: Any) -> Affine:
    x, matrix = atom.args
    if x.is_constant():
        vector = as_array(t.data(x)).ravel()
        return t.expression(matrix).premultiplied(np.outer(vector, vector).reshape(1, -1))
    sign, data = 1 if atom.is_atom_convex() else -1, t.data(matrix).reshape((x.size, x.size))
    symmetric = (data + data.T) * (sign / 2)
    return _reduce(t, atom, reductions.QuadForm(sp.csr_array(symmetric) if sp.issparse(data) else symmetric)) * sign


def _symmetric(t: Translator, matrix: Any) -> Affine:
    """The entries of a matrix that CVXPY requires to be symmetric, and that requirement."""
    entries = t.finite(t.expression(matrix))
    where = numbered(matrix.shape)
    if matrix.ndim >= 2 and not entries.is_unchanged_by(lambda flat: flat[where.swapaxes(-1, -2).ravel()]):
        upper, lower = np.triu_indices(matrix.shape[-1], 1)
        t.model.restrict((entries.take(where[..., upper, lower]) - entries.take(where[..., lower, upper])), Zero())
    return entries


def _eigenvalues(t: Translator, atom: Any) -> Affine:
    native = spectral.LargestEigenvalues(getattr(atom, "k", 1))
    return t.model.apply(native, _symmetric(t, atom.args[0]), count=atom.size)


def _singular_values(largest_only: bool) -> Rule:
    def rule(t: Translator, atom: Any) -> Affine:
        return _reduce(t, atom, spectral.SingularValues((*atom.args[0].shape, 1)[0], largest_only))

    return rule


def _matrix_frac(t: Translator, atom: Any) -> Affine:
    return t.model.apply(spectral.MatrixFrac(), _by_fibre(t, atom), _symmetric(t, atom.args[1]), count=1)


def _of_symmetric(native: Atom) -> Rule:
    return lambda t, atom: t.model.apply(native, _symmetric(t, atom.args[0]), count=1)


RULES: dict[type, Rule] = {
    ConvexFunction: lambda t, atom: apply_function(t.model, atom.box(), t.finite(t.expression(atom.args[0]))),
    cp.abs: _entrywise(elementwise.Abs()),
    cp.exp: _entrywise(elementwise.Exp()),
    cp.log: _entrywise(elementwise.Log()),
    cp.log1p: lambda t, atom: t.model.apply(elementwise.Log(), _args(t, atom)[0] + 1.0),
    cp.logistic: _entrywise(elementwise.Logistic()),
    cp.entr: _entrywise(elementwise.Entropy()),
    cp.rel_entr: _entrywise(elementwise.RelativeEntropy()),
    cp.kl_div: _entrywise(elementwise.Divergence()),
    cp.huber: _huber,
    cp.xexp: _xexp,
    cp.maximum: _extremum(1),
    cp.minimum: _extremum(-1),
    private.Power: _power,
    cp.norm1: lambda t, atom: t.model.apply(elementwise.Abs(), _by_fibre(t, atom)).sums(atom.size),
    cp.norm_inf: lambda t, atom: _reduce(t, atom, reductions.NormInf()),
    private.Pnorm: _pnorm,
    cp.max: lambda t, atom: _reduce(t, atom, reductions.Max()),
    cp.min: lambda t, atom: -t.model.apply(reductions.Max(), -_by_fibre(t, atom), count=atom.size),
    cp.sum_largest: lambda t, atom: _reduce(t, atom, reductions.SumLargest(float(atom.k))),
    cp.dotsort: _dotsort,
    cp.log_sum_exp: lambda t, atom: _reduce(t, atom, reductions.LogSumExp()),
    private.GeoMean: _geo_mean,
    cp.quad_over_lin: _quad_over_lin,
    private.QuadForm: _quad_form,
    private.MatrixFrac: _matrix_frac,
    cp.lambda_max: _eigenvalues,
    cp.sigma_max: _singular_values(largest_only=True),
    cp.normNuc: _singular_values(largest_only=False),
    cp.log_det: lambda t, atom: _reduce(t, atom, spectral.LogDet()),
    cp.tr_inv: _of_symmetric(spectral.TraceInverse()),
    cp.von_neumann_entr: _of_symmetric(spectral.VonNeumannEntropy()),
}
