"""`quad_form`, whose matrix CVXPY takes on trust under `psd_wrap`, and else tests with an absolute tolerance."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from volcut_oracles.from_cvxpy import private
from volcut_oracles.from_cvxpy.reader import Reader, Rewriting
from volcut_oracles.from_cvxpy.variables import as_array
from volcut_oracles.graph import reductions
from volcut_oracles.graph.affine import Affine
from volcut_oracles.linalg.square_roots import Repair, factorisation_cost, semidefinite_repair
from volcut_oracles.model import Model
from volcut_oracles.structure.implied_bounds import largest_sizes
from volcut_oracles.support.arrays import Matrix
from volcut_oracles.support.errors import ModelError

_ROUNDED_DATA = 1e-3  # -λmin / λmax of a singular covariance matrix that was rounded to three or four digits


def _accept_or_refuse(model: Model, context: Callable[[], str], argument: Affine, repair: Repair, sign: int) -> None:
    """A repair changes the form by at most its shift times |x|², which is small only if x is bounded."""
    kind = "PSD" if sign > 0 else "NSD"
    fault = (
        f"The matrix of a quad_form in {context()} is indefinite, not {kind}: it has an eigenvalue of about "
        f"{-sign * repair.shift:.2g}, beside a largest of {sign * repair.largest:.2g}."
    )
    cure = "Set the eigenvalues of the wrong sign to zero"
    if repair.shift > _ROUNDED_DATA * repair.largest:
        raise ModelError(f"{fault} The model is not convex. {cure}, or use a solver for nonconvex models.")
    sizes = largest_sizes(model, argument.take(repair.rows))
    if not np.isfinite(sizes).all():
        raise ModelError(
            f"{fault} With no bounds on its argument, that can change the answer by any amount. {cure}, or add bounds."
        )
    private.warn(
        f"{fault} VOLCUT solves the model with a semidefinite matrix next to it. That changes the form by at most "
        f"{repair.shift:.2g} times the squared norm of its argument, "
        f"and so by at most {repair.shift * (sizes @ sizes):.2g} within the bounds."
    )


def _examined(data: Matrix, sign: int) -> tuple[Matrix, Repair | None]:
    """The symmetric part with this sign, and its repair if it needs one."""
    symmetric = (data + data.T) * (sign / 2)
    if sp.issparse(symmetric):
        symmetric = sp.csr_array(symmetric)
    return symmetric, semidefinite_repair(symmetric)


def quad_form(t: Reader, atom: Any) -> Affine:
    x, matrix = atom.args
    if x.is_constant():
        vector = as_array(t.data(x)).ravel()
        return t.expression(matrix).premultiplied(np.outer(vector, vector).reshape(1, -1))
    sign = 1 if atom.is_atom_convex() else -1
    data = t.data(matrix).reshape((x.size, x.size))
    argument = t.finite(t.expression(x))
    symmetric, repair = t.model.clock.run(partial(_examined, data, sign), factorisation_cost(data))
    if repair is None:
        return t.model.apply(reductions.QuadForm(symmetric), argument, count=1) * sign
    t.last_checks.append(partial(_accept_or_refuse, t.model, t.model.context, argument, repair, sign))
    t.rewritings[id(atom)] = Rewriting(atom, sign * private.QuadForm(x, cp.psd_wrap(cp.Constant(repair.matrix))))
    return t.model.apply(reductions.QuadForm(repair.matrix), argument, count=1) * sign
