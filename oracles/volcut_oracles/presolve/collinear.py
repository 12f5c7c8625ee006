"""A change of variables that takes nearly collinear columns apart, such as dates beside an intercept.

Left as they are, such columns leave the cuts a long, thin valley, in which rounding hides the slope. Each
free variable x is replaced by u minus multiples of the other variables, chosen so that their columns become
orthogonal to its own. That is Gram-Schmidt on a sample of the rows, and centring is its first step. Where much
data is to be cut, the columns also get unit size, so that the first box fits the data's Gram matrix.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg

from volcut_oracles.cones import Orthant, Zero
from volcut_oracles.external.remote import remotes, sketches_of
from volcut_oracles.graph.affine import Affine, Product, total
from volcut_oracles.graph.elementwise import Abs, Maximum, Pos
from volcut_oracles.graph.inspection import linear_part
from volcut_oracles.linalg.qr import column_distances, qr_triangle, ridged_triangle
from volcut_oracles.model import Model
from volcut_oracles.model.bounds import bounds_of
from volcut_oracles.oracle.compiled import PIECEWISE_LINEAR
from volcut_oracles.presolve.step import Aims, Reduction, Substitution
from volcut_oracles.structure.terms.curvature import RULES
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.memo import Memo
from volcut_oracles.support.tall import pays_to_whiten

_ROWS_A_VARIABLE = 4  # in the sample, so that columns seldom look collinear by chance
_LEAST_ROWS = 100  # the same for few variables
_MOST_EXPRESSIONS = 50  # the largest ones stand for the model
_DENSE = 0.05  # the share of nonzeros from which an expression looks like a table of data
_COLLINEAR = 1e-2  # a column this near to the span of those before it, beside its length, calls for the step;
_VERY_COLLINEAR = 1e-4  # or this near, in a sample so short that chance brings columns close, or in more data than
_CHEAP_COPY = 2_000_000  # these numbers
_CORRELATED = 0.5  # columns that are all this far apart are not made orthonormal, however costly a call is
_ROWS_A_WHITENED_VARIABLE = 300  # so that most rare indicators show
_MOST_REMEMBERED = 200  # variables; the sample is dense, however sparse the model is
_DEPENDENT = 1e-12  # one this near is in their span, and what is left of it is rounding

_distances: Memo[tuple[Array, Array]] = Memo()


def _sampled_columns(model: Model, rows_a_variable: int) -> Array:
    """The variables' coefficients in some rows of the atoms' arguments and of the constraints."""
    n = len(model.variables)
    expressions = [*(arg for node in model.nodes for arg in node.args), *(c.expression for c in model.constraints)]
    sketches = sketches_of(model)
    expressions = [sketches.get(each, each) for each in expressions]
    expressions = [each for each in expressions if each.entries >= _DENSE * each.size * len(each.support)]
    most = max(_LEAST_ROWS, rows_a_variable * n)
    largest = sorted(expressions, key=lambda each: -each.entries)[:_MOST_EXPRESSIONS]
    return np.concatenate([np.zeros((0, n)), *(model.sampled_rows(each, most)[:, :-1] for each in largest)])


def _sample_and_distances(model: Model, rows_a_variable: int) -> tuple[Array, Array]:
    def measured() -> tuple[Array, Array]:
        sample = _sampled_columns(model, rows_a_variable)
        sample = sample[sample.any(axis=1)]
        return sample, column_distances(sample)

    if any(remotes(model)) or len(model.variables) > _MOST_REMEMBERED:
        return measured()
    slopes = [linear_part(each) for each in model.expressions[1:]]
    return _distances.get((slopes, len(model.constraints), model.variables, rows_a_variable), measured)


def _free_columns(model: Model) -> Array:
    """Those of the variables that no bound holds, nor a row with an integer, which may switch them off exactly."""
    bounds = bounds_of(model)
    is_free = np.isinf(bounds.lower.values) & np.isinf(bounds.upper.values)
    supports = (constraint.expression.support for constraint in model.constraints)
    held = [model.integers, *(slots for slots in supports if np.isin(model.integers, slots).any())]
    return np.flatnonzero(is_free & ~np.isin(model.variables, np.concatenate(held)))


def _with_orthogonal_data(product: Product) -> Product:
    """The same product of a table and a matrix. The table's columns are taken apart, and the matrix makes up for it."""
    height, width = product.matrix.shape
    sample = product.matrix[:: max(height // max(_LEAST_ROWS, _ROWS_A_VARIABLE * width), 1)]
    triangle = ridged_triangle(sample, _DEPENDENT**0.5)
    triangle /= triangle.diagonal()[:, None]
    matrix = scipy.linalg.solve_triangular(triangle, product.matrix.T, trans="T", unit_diagonal=True).T
    return replace(product, matrix=matrix, inner=product.inner.premultiplied(triangle, product.columns).expanded())


def _substituted(expression: Affine, index: Array, definition: Affine) -> Affine:
    """Dense data is multiplied out, so that the cancellation happens once and not in each call."""
    terms = [replace(expression, products=()).substituted(index, definition)]
    for product in expression.products:
        if (index[product.inner.support] >= 0).any():
            inner = product.inner.expanded().substituted(index, definition)
            if product.columns == 1:
                matrix, slots = inner.matrix()
                product = Product(product.matrix @ matrix.toarray(), Affine.of(slots), left=product.left)
            else:
                product = _with_orthogonal_data(replace(product, inner=inner))
        terms.append(replace(Affine.constant(np.zeros(expression.size)), products=(product,)))
    return total(terms)


def _with_costs_apart(objective: Affine, index: Array, definition: Affine) -> Affine:
    """The costs are not multiplied out. They may have to cancel the data's slopes, up to a rounding that must show."""
    objective = objective.expanded()
    moves = index[objective.slots] >= 0
    if objective.size != 1 or not moves.any():
        return _substituted(objective, index, definition)
    costs = np.bincount(index[objective.slots[moves]], objective.coefficients[moves], definition.size)
    rest = objective.substituted(index, Affine.constant(np.zeros(definition.size)))
    return replace(rest, products=(Product(costs[None], definition),))


def _has_newton_points(model: Model) -> bool:
    """A guess from the atoms alone. Newton's method is the same in any coordinates."""
    gates = [node for node in model.nodes if isinstance(node.atom, Abs | Pos | Maximum)]
    is_plain = np.zeros(model.slot_count, dtype=bool)
    is_plain[np.concatenate([model.variables, *(node.slots for node in gates)])] = True
    knows = all(type(node.atom) in RULES or isinstance(node.atom, PIECEWISE_LINEAR) for node in model.nodes)
    is_flat = all(is_plain[arg.support].all() for node in model.nodes for arg in node.args)
    return knows and is_flat and all(constraint.cone in (Orthant(), Zero()) for constraint in model.constraints)


def decorrelate(model: Model, aims: Aims) -> Reduction | None:
    n = len(model.variables)
    is_opaque = any(constraint.cone.opaque for constraint in model.constraints)
    if not 1 < n <= aims.most_variables or aims.keeps_coordinates or is_opaque:
        return None
    entries = sum(expression.entries for expression in model.expressions)
    return model.clock.run(partial(_decorrelated, model, entries), entries * n)


def _decorrelated(model: Model, entries: int) -> Reduction | None:
    n = len(model.variables)
    is_dense = 2 * sum(len(expression.slots) for expression in model.expressions) < entries  # sparse data stays sparse
    is_costly = (is_dense and pays_to_whiten(entries, n)) or any(remotes(model))
    whitens = is_costly and not _has_newton_points(model)
    sample, distances = _sample_and_distances(model, _ROWS_A_WHITENED_VARIABLE if whitens else _ROWS_A_VARIABLE)
    collinear = _COLLINEAR if entries <= _CHEAP_COPY else _VERY_COLLINEAR
    collinear = _VERY_COLLINEAR if len(sample) < 2 * n else _CORRELATED if whitens else collinear
    if not ((distances > _DEPENDENT) & (distances < collinear)).any():
        return None
    model.clock.check()
    free = _free_columns(model)
    free = free[column_distances(sample[:, free]) > _DEPENDENT]
    if not len(free):
        return None

    order = np.concatenate([free, np.setdiff1d(np.arange(n), free)])
    is_apart = column_distances(sample[:, order]) > _DEPENDENT
    is_apart[: len(free)] = True
    order = order[is_apart]
    triangle = qr_triangle(sample[:, order])[: len(free)]
    forward = triangle / (np.sqrt(len(sample)) if whitens else triangle.diagonal()[:, None])  # u = forward @ x
    right = np.c_[np.eye(len(free)), -forward[:, len(free) :]]
    backward = scipy.linalg.solve_triangular(forward[:, : len(free)], right)

    model.clock.check()
    changed = model.copy()
    slots = model.variables[free]
    changed.variables = model.variables.copy()
    changed.variables[free] = changed.new_slots(len(free))
    changed.start = model.start.copy()
    if np.isfinite(model.start).any():
        changed.start[free] = forward @ np.nan_to_num(model.start[order])
    definition = Affine.from_matrix(backward, changed.variables[order], np.zeros(len(free)))
    index = np.full(changed.slot_count, -1)
    index[slots] = np.arange(len(free))
    changed.rewrite(lambda expression: _substituted(expression, index, definition))
    if model.nodes:
        changed.objective = _with_costs_apart(model.objective, index, definition)
    return Substitution(changed, "nearly collinear columns taken apart", slots=slots, definition=definition)
