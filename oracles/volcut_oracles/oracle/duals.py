"""The way back from multipliers on cuts to the constraints that gave those cuts."""

from collections.abc import Callable

import numpy as np

from volcut_oracles.graph.atom import ALL
from volcut_oracles.graph.elementwise import Abs, Maximum, PowerOver, RelativeEntropy
from volcut_oracles.graph.perspective import Perspective
from volcut_oracles.graph.reductions import GeoMean, Norm2, QuadOverLin
from volcut_oracles.oracle.cuts import OBJECTIVE, Cuts, Origin
from volcut_oracles.oracle.program import Program
from volcut_oracles.support.arrays import Array, dense

_OF_PRESOLVE = (Maximum, Abs, PowerOver, RelativeEntropy, Perspective, GeoMean, Norm2, QuadOverLin)


def constraint_duals(program: Program, cuts: Cuts, weights: Array, reduced_costs: Array) -> Array:
    """The flat vector of the constraints' duals, from multipliers on cuts and on bounds."""
    duals = np.zeros(program.dual_count)
    for origin, members in cuts.by_origin().items():
        if origin.block != OBJECTIVE:
            block = program.blocks[origin.block]
            positions = cuts.positions[members]
            rows, sums = block.cone.combined(origin.separation[positions], weights[members] / origin.scales[positions])
            np.add.at(duals, block.duals.reshape(block.count, -1)[rows], sums)
    program.bounds.add_duals(duals, reduced_costs[: program.n])
    return duals


def price_of_violations(program: Program, z: Array, duals: Array) -> float:
    """About how much the objective gains at z by breaking constraints: each violation times its dual."""
    tape = program.tape(z)
    price = 0.0
    for block in program.blocks:
        prices = duals[block.duals].reshape(block.count, -1)
        if block.is_opaque or not prices.any():
            continue
        points = tape.value(block.linear).reshape(block.count, -1)
        if found := block.cone.separate(points, block.count):
            lengths = np.linalg.norm(block.cone.normals(found.data), axis=1)
            distances = np.maximum(-block.cone.values(found, points), 0.0) / lengths
            price += float(distances @ np.linalg.norm(prices, axis=1)[found.index])
    return price


def dual_position(program: Program, origin: Origin, position: int) -> int:
    """Where a cut's constraint starts among the duals."""
    block = program.blocks[origin.block]
    return int(block.duals[origin.separation.index[position] * block.cone.width])


def argument_weights(program: Program, cuts: Cuts, weights: Array) -> Callable[[Array], list[Array]]:
    """Pull multipliers back to the arguments of the atoms that presolve makes, at the points of their cuts.

    Returns what looks these weights up by a node's output slots; nothing for a node that is not in use.
    """
    nodes = {s: node for s, node in enumerate(program.graph.nodes, 1) if type(node.atom) in _OF_PRESOLVE}
    totals = {source: [np.zeros(len(arg.offset)) for arg in node.args] for source, node in nodes.items()}
    for origin, members in cuts.by_origin().items():
        linear = program.objective if origin.block == OBJECTIVE else program.blocks[origin.block].linear
        if origin.point is None or not totals.keys() & program.graph.needs(linear):
            continue
        tape = program.tape(origin.point, choices=origin.choices)
        positions = cuts.positions[members]
        tape.value(linear)
        shares = weights[members] / origin.scales[positions] * (1 if origin.block == OBJECTIVE else -1)
        seed = np.bincount(origin.separation.index[positions], shares, len(linear.offset))
        reached = tape.adjoints(linear, seed[None]).of_nodes
        for source in totals.keys() & reached.keys():
            on_rows = dense(reached[source]).T
            for total, slopes in zip(totals[source], tape.slopes[source](ALL), strict=True):
                if slopes is not None:
                    total += (np.reshape(slopes, (len(on_rows), -1)) * on_rows).ravel()

    def look_up(slots: Array) -> list[Array]:
        for source, node in nodes.items():
            if len(first := np.flatnonzero(node.slots == slots[0])):
                rows = slice(first[0], first[0] + len(slots))
                return [total.reshape(len(node.slots), -1)[rows].ravel() for total in totals[source]]
        return []

    return look_up
