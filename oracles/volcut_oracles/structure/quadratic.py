"""The matrix and the tangents of an objective whose atoms are all squares, as in the conic form."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.sparse as sp

from volcut_oracles.graph.atom import Tangent
from volcut_oracles.graph.compiler import CompiledNode
from volcut_oracles.graph.reductions import QuadForm
from volcut_oracles.oracle.cuts import Cuts
from volcut_oracles.oracle.program import Program
from volcut_oracles.support.arrays import Array, Matrix, padded
from volcut_oracles.support.memo import Memo

_COLLAPSED = 1e-6  # what a step leaves of an argument that it aims at zero, since no multiplier opposes its slope

_curvatures: Memo[tuple[Matrix, list[Matrix]]] = Memo()


def tangent_after(program: Program, z: Array, *steps: Array) -> Cuts:
    """The objective's tangent at z plus the steps. They join the atoms' arguments, where none is lost in rounding."""
    nodes = program.graph.nodes
    tapes = [program.tape(step) for step in steps]

    def moved(node: CompiledNode, args: Sequence[Array]) -> Tangent:
        after = args[0]
        for moves in tapes:
            change = node.args[0].without_offset().apply(moves).reshape(after.shape)
            after = after + change
            after = np.where(np.abs(after) < _COLLAPSED * np.abs(change), 0.0, after)
        return node.atom.tangent_from([after], args)

    choices = {source: partial(moved, nodes[source - 1]) for source in program.graph.needs(program.objective)}
    return program.objective_tangent(z, program.tape(z, choices=choices))


def _curvature(program: Program, terms: Sequence[tuple[CompiledNode, Array]]) -> tuple[Matrix, list[Matrix]]:
    """P, and for each weighted node what takes the offset of its argument to its share of q."""
    p = sp.csr_array((program.size, program.size))
    maps = []
    for node, weights in terms:
        (arg,) = node.args
        twice = 2 * weights
        if isinstance(node.atom, QuadForm):
            middle = sp.block_diag([sp.csr_array(node.atom.matrix) * weight for weight in twice], format="csr")
        else:
            middle = sp.diags_array(np.repeat(twice, len(arg.offset) // len(twice)))
        rows = program.coefficients(arg)
        maps.append(sp.csr_array(rows.T @ middle))
        p = p + maps[-1] @ rows
    p = sp.csr_array(p)
    p.sum_duplicates()
    return p, maps


def quadratic_objective(program: Program) -> tuple[Matrix, Array]:
    """P and q of ½ zᵀPz + qᵀz, which differs from the objective by a constant. Both are zero for the levels."""
    reached = program.objective.on_sources(np.ones((1, program.levels))) if program.levels else {0: program.cost[None]}
    q = padded(reached.pop(0, np.zeros((1, program.n)))[0], program.size)
    terms = [(program.graph.nodes[source - 1], weights[0]) for source, weights in reached.items()]
    inputs = [(node.atom, node.args[0].kernels, len(node.args[0].offset), weights) for node, weights in terms]
    p, maps = _curvatures.get((inputs, program.size), partial(_curvature, program, terms))
    for (node, _), weighted in zip(terms, maps, strict=True):
        q = q + weighted @ node.args[0].offset
    return p, q
