"""The cones of `pyomo.kernel.conic`, each as linear maps of its members into our cones."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core.kernel import conic

from volcut_oracles.cones import Cone, Exponential, PowerCone, SecondOrder, Semidefinite
from volcut_oracles.support.arrays import Array, Matrix, smat, symmetric_positions
from volcut_oracles.support.errors import ModelError

KernelCone = conic._ConicBase


@dataclass(frozen=True)
class Piece:
    """`matrix @ members`, followed by the constants, lies in the cone."""

    cone: Cone
    matrix: Matrix
    constants: Array


@dataclass(frozen=True)
class Mapped:
    members: list[Any]
    """In the order of the cone's constructor. A last column of the matrices may be a new variable."""
    pieces: list[Piece]


def _plain(cone: Cone, members: list[Any], matrix: Matrix, constants: Any = ()) -> Mapped:
    return Mapped(members, [Piece(cone, sp.csr_array(matrix), np.array(constants, dtype=float))])


def _power(cone: Any, alpha: float, is_dual: bool) -> Mapped:
    if not 0 < alpha < 1:
        raise ModelError(f"'{cone.name}' has alpha = {alpha}, which must lie between 0 and 1.")
    members = [cone.r1, cone.r2, *cone.x]
    exponents = np.array([alpha, 1 - alpha])
    scales = np.append(1 / exponents if is_dual else [1, 1], 1.0)
    if len(members) == 3:
        return _plain(PowerCone(2), members, np.diag(scales), exponents)
    picks = sp.eye_array(len(members) + 1, format="csr")
    outer = Piece(PowerCone(2), sp.diags_array(scales) @ picks[[0, 1, -1]], exponents)
    return Mapped(members, [outer, Piece(SecondOrder(len(cone.x)), picks[[-1, *range(2, len(members))]], np.zeros(0))])


def mapped(cone: Any, number: Any) -> Mapped:
    """`number` evaluates a parameter."""
    if isinstance(cone, conic.quadratic):
        return _plain(SecondOrder(len(cone.x)), [cone.r, *cone.x], sp.eye_array(len(cone.x) + 1))
    if isinstance(cone, conic.rotated_quadratic):
        turn = sp.block_diag([np.array([[1, 1], [1, -1]]) / math.sqrt(2), sp.eye_array(len(cone.x))])
        return _plain(SecondOrder(len(cone.x) + 1), [cone.r1, cone.r2, *cone.x], turn)
    if isinstance(cone, conic.primal_exponential):
        return _plain(Exponential(), [cone.r, cone.x1, cone.x2], np.eye(3)[::-1])
    if isinstance(cone, conic.dual_exponential):
        return _plain(Exponential(), [cone.r, cone.x1, cone.x2], np.array([[0, -1, 1], [0, 0, -1], [1, 0, 0.0]]))
    if isinstance(cone, conic.primal_power | conic.dual_power):
        return _power(cone, number(cone.alpha), isinstance(cone, conic.dual_power))
    if isinstance(cone, conic.primal_geomean | conic.dual_geomean):
        n = len(cone.r)
        scales = np.append(np.full(n, n if isinstance(cone, conic.dual_geomean) else 1.0), 1.0)
        return _plain(PowerCone(n), [*cone.r, cone.x], sp.diags_array(scales), np.full(n, 1 / n))
    order = math.isqrt(2 * len(cone.x))
    if not isinstance(cone, conic.svec_psdcone) or order * (order + 1) != 2 * len(cone.x):
        raise ModelError(f"'{cone.name}' is not a cone that VOLCUT knows, or its length is not d (d + 1) / 2.")
    entries = (smat(np.ones(len(cone.x))).ravel(), (np.arange(order**2), symmetric_positions(order).ravel()))
    return _plain(Semidefinite(order), list(cone.x), sp.csr_array(entries))
