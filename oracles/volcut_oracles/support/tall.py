"""When rows are so many beside their variables that another way pays. Each decision has its own break-even."""

import numpy as np

from volcut_oracles.support.arrays import Array, Matrix, by_rows, dense

MOST_FREE = 400  # variables of a model of few: a Newton step of a dense method costs the cube of it
SPARSE_ONE_IN = 8  # with fewer nonzeros than one in this many, sparse products are the faster
_SAMPLED_ROWS = 64  # enough to see that a matrix is dense without reading all of it
_TABLE_ROW_LENGTH = 2  # nonzeros on average; shorter rows are a mere choice of entries
_FULL_ONE_IN = 3  # a table with a nonzero in this many entries is faster as a dense matrix, and little larger


def is_table(matrix: Matrix) -> bool:
    """Whether a sparse matrix is data, to be kept whole, and not the structure of a model."""
    height, width = matrix.shape
    return bool(height >= max(20 * width, 10_000) and matrix.nnz >= _TABLE_ROW_LENGTH * height)


def is_mostly_zero(matrix: Array) -> bool:
    sample = matrix[:: max(1, len(matrix) // _SAMPLED_ROWS)]
    return all(SPARSE_ONE_IN * np.count_nonzero(rows) < rows.size for rows in (sample, matrix))


def fastest_table(matrix: Matrix) -> Matrix:
    """Such data in the form in which its products are fastest."""
    return dense(matrix) if _FULL_ONE_IN * matrix.nnz >= matrix.shape[0] * matrix.shape[1] else by_rows(matrix)


def pays_to_compress(rows: int, variables: int) -> bool:
    """Whether a triangle in the place of a norm's rows saves enough."""
    return rows > 1.5 * variables + 10


def pays_to_thin(rows: int, variables: int) -> bool:
    """Whether equalities are worth a look for the few that imply the rest. Fewer cost little, redundant or not."""
    return rows >= max(2 * variables, 100)


def pays_to_whiten(entries: int, variables: int) -> bool:
    """Whether a call reads so much dense data that orthonormal columns are worth a copy of it."""
    return entries >= 1000 * variables**2


def pays_to_cut(rows: int, variables: int) -> bool:
    """Whether a term or a block is cut and not kept as cones, in a model that is cut anyway."""
    return rows > max(20 * variables, 500)


def forces_cuts(rows: int, variables: int) -> bool:
    """The same where all else could be kept. Rounds grow with the variables, and each takes steps on the rest."""
    return rows > 1000 * (variables + 3)


def pays_to_lead_with_newton(rows: int, variables: int) -> bool:
    """Whether Newton points go before an interior-point method, whose conic form would have these rows."""
    return rows > 30 * (variables + 10)


def least_sample(variables: int) -> int:
    """The rows whose Hessian can stand for that of a whole table."""
    return 30 * variables + 300


def is_sampled(rows: int, variables: int) -> bool:
    """Whether a Newton step reads only some of a table's rows."""
    return rows > 4 * least_sample(variables)


def overloads_a_master(rows: int, variables: int) -> bool:
    """Whether an LP that holds all the rows is slower than one that gets cuts as they are violated."""
    return rows > max(150 * variables, 6000)
