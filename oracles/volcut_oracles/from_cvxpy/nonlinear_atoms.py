"""CVXPY's convex and concave atoms as nodes of the graph."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from volcut_oracles.cones import Orthant, Zero
from volcut_oracles.external.black_boxes import apply_function
from volcut_oracles.from_cvxpy import private
from volcut_oracles.from_cvxpy.atom_classes import by_class
from volcut_oracles.from_cvxpy.opaque import ConvexFunction
from volcut_oracles.from_cvxpy.over_parts import SumOver, sum_of_parts
from volcut_oracles.from_cvxpy.perspectives import perspective
from volcut_oracles.from_cvxpy.quadratic_forms import quad_form
from volcut_oracles.from_cvxpy.reader import Reader, Rule, fibres, numbered
from volcut_oracles.from_cvxpy.sparse_values import ignores_zeros
from volcut_oracles.from_cvxpy.variables import as_array
from volcut_oracles.graph import elementwise, reductions, spectral
from volcut_oracles.graph.affine import Affine
from volcut_oracles.graph.atom import Atom
from volcut_oracles.graph.hollow import Hollow
from volcut_oracles.graph.inspection import is_unchanged_by, zero_rows
from volcut_oracles.model import functions


def _args(t: Reader, atom: Any) -> list[Affine]:
    return [t.finite(t.broadcast(arg, atom.shape)) for arg in atom.args]


def _entrywise(native: Atom) -> Rule:
    return lambda t, atom: t.model.apply(native, *_args(t, atom))


def _by_fibre(t: Reader, atom: Any) -> Affine:
    """The first argument, with the entries of each reduction next to each other."""
    if (hollow := t.hollow(atom.args[0])) and hollow.stored.size and ignores_zeros(atom):
        return t.finite(hollow.stored)
    entries = t.finite(t.expression(atom.args[0]))
    is_in_order = atom.size == 1 or atom.axis in (-1, atom.args[0].ndim - 1)
    return entries if is_in_order else entries.take(fibres(atom.args[0].shape, atom.axis))


def _reduce(t: Reader, atom: Any, native: Atom) -> Affine:
    return t.model.apply(native, _by_fibre(t, atom), count=atom.size)


def _absolute(t: Reader, atom: Any) -> Affine | Hollow:
    if hollow := t.hollow(atom.args[0]):
        return replace(hollow, stored=t.model.apply(elementwise.Abs(), t.finite(hollow.stored)))
    return t.model.apply(elementwise.Abs(), *_args(t, atom))


def _extremum(sign: int) -> Rule:
    def rule(t: Reader, atom: Any) -> Affine:
        args = [t.broadcast(arg, atom.shape) for arg in atom.args]
        if sign > 0:
            return functions.maximum(t.model, [t.finite(arg, allow=-np.inf) for arg in args])
        return -functions.maximum(t.model, [t.finite(-arg, allow=-np.inf) for arg in args])

    return rule


def _from_zero(t: Reader, atom: Any, base: Affine) -> Affine:
    """The base of an increasing convex function on [0, inf).

    CVXPY confines an affine base to that domain, and lets a convex one fall below it at no gain.
    """
    if not atom.args[0].is_affine():
        return t.model.apply(elementwise.Pos(), base)
    t.model.restrict(base, Orthant())
    return base


def _power(t: Reader, atom: Any) -> Affine:
    (base,) = _args(t, atom)
    p = float(atom.p.value)
    if p in (0, 1):
        return base if p else Affine.constant(np.ones(atom.size))
    inner = atom.args[0]
    if p > 1 and type(inner) is cp.abs and inner.args[0].is_affine():
        base = t.expression(inner.args[0])  # the atom is even already, and a kink at zero would slow every method
    elif p > 1 and not private.is_even_power(atom):
        base = _from_zero(t, atom, base)
    return functions.power(t.model, base, p)


def _xexp(t: Reader, atom: Any) -> Affine:
    return t.model.apply(elementwise.XExp(), _from_zero(t, atom, *_args(t, atom)))


def _huber(t: Reader, atom: Any) -> Affine:
    """With a threshold of zero it is zero everywhere, and so no square."""
    (u,), threshold = _args(t, atom), float(np.asarray(t.data(atom.M)).item())
    return t.model.apply(elementwise.Huber(threshold), u) if threshold else Affine.constant(np.zeros(u.size))


def _pnorm(t: Reader, atom: Any) -> Affine:
    p = float(atom.p)
    return _reduce(
        t, atom, reductions.Norm2() if p == 2 else (reductions.PNorm if p > 1 else reductions.ConcavePNorm)(p)
    )


def _geo_mean(t: Reader, atom: Any) -> Affine:
    weights = np.array([float(weight) for weight in atom.w])
    lines = fibres(atom.args[0].shape, atom.axis, order="F")[:, private.geo_mean_mask(atom)]
    entries = t.finite(t.expression(atom.args[0])).take(lines[:, weights > 0])
    exponents = Affine.constant(np.tile(weights[weights > 0], atom.size))
    return t.model.apply(reductions.GeoMean(), entries, exponents, count=atom.size)


def _dotsort(t: Reader, atom: Any) -> Affine:
    given = as_array(t.data(atom.args[1])).ravel()
    weights = np.sort(np.pad(given, (0, atom.args[0].size - len(given))))
    return _reduce(t, atom, reductions.DotSort(tuple(weights)))


def _quad_over_lin(t: Reader, atom: Any) -> Affine:
    divisor = t.finite(t.expression(atom.args[1]))
    if divisor.is_constant and divisor.offset[0] > 0:
        return _reduce(t, atom, reductions.SumSquares()) * (1 / float(divisor.offset[0]))
    if not atom.args[0].size or zero_rows(divisor).all():
        t.model.restrict(divisor, Orthant())
        t.model.restrict(_by_fibre(t, atom), Zero())
        return Affine.constant(np.zeros(atom.size))
    return t.model.apply(reductions.QuadOverLin(), _by_fibre(t, atom), divisor.repeated(atom.size), count=atom.size)


def _divergence(native: Atom, at_zero: float) -> Rule:
    """u log(u / v) and its like, which are `at_zero * v` where u = 0. Where v = 0 they force u = 0.

    Entries with such a constant zero have no tangent, so they stay out of the atom.
    """

    def rule(t: Reader, atom: Any) -> Affine:
        u, v = _args(t, atom)
        forced = zero_rows(v)
        on_edge = forced | zero_rows(u)
        if not on_edge.any():
            return t.model.apply(native, u, v)
        t.model.restrict(u.take(np.flatnonzero(forced)), Zero())
        linear = np.flatnonzero(on_edge & ~forced)
        t.model.restrict(v.take(linear), Orthant())
        curved = np.flatnonzero(~on_edge)
        values = t.model.apply(native, u.take(curved), v.take(curved)).gathered(curved, atom.size)
        return values + (v.take(linear) * at_zero).gathered(linear, atom.size) if at_zero else values

    return rule


def _symmetric(t: Reader, matrix: Any) -> Affine:
    """The entries of a matrix that CVXPY requires to be symmetric, and that requirement."""
    entries = t.finite(t.expression(matrix))
    where = numbered(matrix.shape)
    if matrix.ndim >= 2 and not is_unchanged_by(entries, lambda flat: flat[where.swapaxes(-1, -2).ravel()]):
        upper, lower = np.triu_indices(matrix.shape[-1], 1)
        t.model.restrict((entries.take(where[..., upper, lower]) - entries.take(where[..., lower, upper])), Zero())
    return entries


def _eigenvalues(t: Reader, atom: Any) -> Affine:
    native = spectral.LargestEigenvalues(getattr(atom, "k", 1))
    return t.model.apply(native, _symmetric(t, atom.args[0]), count=atom.size)


def _singular_values(largest_only: bool) -> Rule:
    def rule(t: Reader, atom: Any) -> Affine:
        return _reduce(t, atom, spectral.SingularValues((*atom.args[0].shape, 1)[0], largest_only))

    return rule


def _matrix_frac(t: Reader, atom: Any) -> Affine:
    return t.model.apply(spectral.MatrixFrac(), _by_fibre(t, atom), _symmetric(t, atom.args[1]), count=1)


def _of_symmetric(native: Atom) -> Rule:
    return lambda t, atom: t.model.apply(native, _symmetric(t, atom.args[0]), count=1)


_RULES: dict[type | str, Rule] = {
    ConvexFunction: lambda t, atom: apply_function(t.model, atom.box(), t.finite(t.expression(atom.args[0]))),
    SumOver: sum_of_parts,
    "abs": _absolute,
    "exp": _entrywise(elementwise.Exp()),
    "log": _entrywise(elementwise.Log()),
    "log1p": lambda t, atom: t.model.apply(elementwise.Log(), _args(t, atom)[0] + 1.0),
    "logistic": _entrywise(elementwise.Logistic()),
    "entr": _entrywise(elementwise.Entropy()),
    "rel_entr": _divergence(elementwise.RelativeEntropy(), at_zero=0.0),
    "kl_div": _divergence(elementwise.Divergence(), at_zero=1.0),
    "huber": _huber,
    "xexp": _xexp,
    "maximum": _extremum(1),
    "minimum": _extremum(-1),
    private.Power: _power,
    "norm1": lambda t, atom: t.model.apply(elementwise.Abs(), _by_fibre(t, atom)).sums(atom.size),
    "norm_inf": lambda t, atom: _reduce(t, atom, reductions.NormInf()),
    private.Pnorm: _pnorm,
    "max": lambda t, atom: _reduce(t, atom, reductions.Max()),
    "min": lambda t, atom: -t.model.apply(reductions.Max(), -_by_fibre(t, atom), count=atom.size),
    "sum_largest": lambda t, atom: _reduce(t, atom, reductions.SumLargest(float(atom.k))),
    "dotsort": _dotsort,
    "log_sum_exp": lambda t, atom: _reduce(t, atom, reductions.LogSumExp()),
    private.GeoMean: _geo_mean,
    "quad_over_lin": _quad_over_lin,
    private.QuadForm: quad_form,
    "perspective": perspective,
    private.MatrixFrac: _matrix_frac,
    "lambda_max": _eigenvalues,
    "lambda_sum_largest": _eigenvalues,
    "sigma_max": _singular_values(largest_only=True),
    "normNuc": _singular_values(largest_only=False),
    "log_det": lambda t, atom: _reduce(t, atom, spectral.LogDet()),
    "tr_inv": _of_symmetric(spectral.TraceInverse()),
    "von_neumann_entr": _of_symmetric(spectral.VonNeumannEntropy()),
}
RULES = by_class(_RULES)
