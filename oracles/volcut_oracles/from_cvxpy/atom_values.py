"""The values of atoms that have a domain, for the audit.

A feasible point may miss a domain by the tolerance, and `numeric` would give NaN there. So the arguments
move to the nearest point of the domain, and the length of that move counts as a violation. The point stays.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from volcut_oracles.from_cvxpy import private
from volcut_oracles.from_cvxpy.atom_classes import by_class
from volcut_oracles.from_cvxpy.opaque import ConvexFunction
from volcut_oracles.from_cvxpy.over_parts import SumOver
from volcut_oracles.from_cvxpy.reader import fibres
from volcut_oracles.from_cvxpy.violations import least_eigenvalues, symmetric_part
from volcut_oracles.support.arrays import EPSILON, Array

Edge = Callable[[Any, list[Array]], tuple[Any, float]]
"""From an atom and its arguments' values to its value, and the distance from its domain."""

_TINY = 1e-300
_MARGIN = 8 * EPSILON  # beside the largest entry, one that survives a factorisation or a user's test
_STEPS_BACK = 4  # into a black box's domain: one for each face of a corner


def _shortfall(values: Array, floor: float = 0.0) -> float:
    return float(floor - values.min(initial=floor))


def _at_least(floor: float) -> Edge:
    return lambda atom, args: (atom.numeric([np.maximum(args[0], floor)]), _shortfall(args[0], floor))


def _from_zero(atom: Any, args: list[Array]) -> tuple[Any, float]:
    """In CVXPY's conic form a convex base may fall below zero, where the atom stays at 0."""
    value, distance = _at_least(0.0)(atom, args)
    return value, distance if atom.args[0].is_affine() else 0.0


def _power(atom: Any, args: list[Array]) -> tuple[Any, float]:
    p = float(atom.p.value)
    if p in (0, 1) or (p > 1 and private.is_even_power(atom)):
        return atom.numeric(args), 0.0
    return _from_zero(atom, args) if p > 1 else _at_least(0.0)(atom, args)


def _pnorm(atom: Any, args: list[Array]) -> tuple[Any, float]:
    """With p < 0, one exact zero would make `numeric` return 0 for every row."""
    if atom.p == 2 and atom.axis in (0, 1) and isinstance(args[0], np.ndarray) and args[0].ndim == 2:
        squares = np.einsum("ij,ij->" + "ji"[atom.axis], args[0], args[0])  # `numeric` copies the data twice
        return np.sqrt(squares, out=squares), 0.0
    return (atom.numeric(args), 0.0) if atom.p >= 1 else _at_least(_TINY if atom.p < 0 else 0.0)(atom, args)


def _geo_mean(atom: Any, args: list[Array]) -> tuple[Any, float]:
    lines = fibres(args[0].shape, atom.axis, order="F")[:, private.geo_mean_mask(atom)]
    weighted = args[0].ravel()[lines[:, [weight > 0 for weight in atom.w]]]
    return atom.numeric([np.maximum(args[0], 0.0)]), _shortfall(weighted)


def _divergence(atom: Any, args: list[Array]) -> tuple[Any, float]:
    u, v = args
    nearest = np.where(v > 0, np.maximum(u, 0.0), 0.0)
    return atom.numeric([nearest, np.maximum(v, 0.0)]), max(float(np.abs(u - nearest).max()), _shortfall(v))


def _quad_over_lin(atom: Any, args: list[Array]) -> tuple[Any, float]:
    u, v = args
    if v.item() <= 0:
        return np.zeros(atom.shape), max(float(np.abs(u).max(initial=0.0)), -v.item())
    return atom.numeric(args), 0.0


def _asymmetry(matrices: Array) -> float:
    return float(np.abs(matrices - matrices.swapaxes(-1, -2)).max()) if matrices.ndim >= 2 else 0.0


def _symmetric(atom: Any, args: list[Array]) -> tuple[Any, float]:
    return atom.numeric([symmetric_part(args[0])]), _asymmetry(args[0])


def _numeric(atom: Any, args: list[Array]) -> Any:
    return atom.numeric(args)


def _matrix_frac(atom: Any, args: list[Array]) -> Any:
    """`numeric` forms the inverse, which loses all digits if the matrix is singular but for rounding."""
    x, matrix = args
    columns = x.reshape(len(matrix), -1)
    return (columns * np.linalg.solve(matrix, columns)).sum()


def _definite(must_be_symmetric: bool, formula: Callable[[Any, list[Array]], Any] = _numeric) -> Edge:
    """For an atom whose last argument is a positive definite matrix."""

    def edge(atom: Any, args: list[Array]) -> tuple[Any, float]:
        matrix = np.atleast_2d(args[-1])
        least = float(least_eigenvalues(matrix))
        # Beside the largest entry a small eigenvalue may be real, so it is raised only if it is lost in rounding.
        margin = max(_MARGIN * len(matrix) * np.abs(matrix).max(), _TINY)
        sizes = np.sqrt(np.maximum(matrix.diagonal(), _TINY))
        is_inside = least > margin or least_eigenvalues(matrix / sizes / sizes[:, None]) > _MARGIN * len(matrix) ** 2
        nearest = symmetric_part(matrix) + (0.0 if is_inside else margin - least) * np.eye(len(matrix))
        distance = max(0.0 if is_inside else -least, _asymmetry(matrix) if must_be_symmetric else 0.0)
        return formula(atom, [*args[:-1], nearest]), distance

    return edge


def _black_box(atom: Any, args: list[Array]) -> tuple[Any, float]:
    """Outside its domain the code returns cuts, which show the way back."""
    box = atom.box()
    point = args[0].ravel()
    for _ in range(_STEPS_BACK):
        if (reply := box.ask(point)).normals is None:
            break
        lengths = np.maximum(np.linalg.norm(reply.normals, axis=1), _TINY)
        depths = (reply.normals @ point - reply.offsets) / lengths
        step = 2 * max(depths.max(), 0.0) + _MARGIN * (1 + np.abs(point).max())
        point = point - step * reply.normals[depths.argmax()] / lengths[depths.argmax()]
    return reply.value, float(np.abs(point - args[0].ravel()).max())


def _over_parts(atom: Any, args: list[Array]) -> tuple[Any, float]:
    audited = atom.audited(args)
    return audited.value, audited.violation


_EDGES: dict[type | str, Edge] = {
    **dict.fromkeys(("log", "entr"), _at_least(0.0)),
    **dict.fromkeys(("rel_entr", "kl_div"), _divergence),
    **dict.fromkeys(("lambda_max", "lambda_sum_largest"), _symmetric),
    **dict.fromkeys(("tr_inv", "von_neumann_entr"), _definite(must_be_symmetric=True)),
    private.MatrixFrac: _definite(must_be_symmetric=True, formula=_matrix_frac),
    "log_det": _definite(must_be_symmetric=False),
    "log1p": _at_least(-1.0),
    "xexp": _from_zero,
    "quad_over_lin": _quad_over_lin,
    private.Power: _power,
    private.Pnorm: _pnorm,
    private.GeoMean: _geo_mean,
    ConvexFunction: _black_box,
    SumOver: _over_parts,
}
EDGES = by_class(_EDGES)
