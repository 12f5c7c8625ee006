"""The matrices in a part's survey."""

import numpy as np

from volcut_oracles.cones import Zero
from volcut_oracles.external.replies import independent_rows
from volcut_oracles.graph.inspection import dense_chunks
from volcut_oracles.linalg.qr import qr_triangle
from volcut_oracles.model import Model
from volcut_oracles.support.arrays import Array

_SAMPLED_ROWS = 2000  # of an expression; the parts together then show most rare indicators
_MOST_EXPRESSIONS = 20  # the largest ones stand for the part
_CHUNK_ENTRIES = 1_000_000


def triangle_of_sample(model: Model) -> tuple[int, Array]:
    """The number of sampled rows, and their R."""
    expressions = [*(arg for node in model.nodes for arg in node.args), *(c.expression for c in model.constraints)]
    largest = sorted(expressions, key=lambda each: -each.entries)[:_MOST_EXPRESSIONS]
    nothing = np.zeros((0, len(model.variables) + 1))
    rows = np.concatenate([nothing, *(model.sampled_rows(each, _SAMPLED_ROWS) for each in largest)])
    rows = rows[rows[:, :-1].any(axis=1)]
    return len(rows), qr_triangle(rows) if len(rows) else nothing


def equalities_of(model: Model) -> Array:
    """As cuts, they would leave the methods no interior."""
    width = len(model.variables) + 1
    found = np.zeros((0, width))
    for expression in (each.expression for each in model.constraints if each.cone == Zero()):
        columns = np.append(model.columns()[expression.support], -1)
        for chunk in dense_chunks(expression, _CHUNK_ENTRIES // width + 1):
            rows = np.zeros((len(chunk), width))
            rows[:, columns] = chunk
            found = independent_rows(np.concatenate([found, rows]))
    return found
