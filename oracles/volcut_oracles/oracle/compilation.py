"""From a model to its bounds, graph and blocks.

A small model that differs from a recent one only in its constants and its costs takes over that one's kernels.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from volcut_oracles.external.remote import remotes
from volcut_oracles.graph.affine import Affine
from volcut_oracles.graph.compiler import CompiledNode, Compiler, Graph
from volcut_oracles.graph.inspection import linear_part
from volcut_oracles.graph.kernels import Linear
from volcut_oracles.model import Constraint, Model
from volcut_oracles.model.bounds import BoundRows, Bounds, bound_rows
from volcut_oracles.oracle.stages import WIDE, Block
from volcut_oracles.support.arrays import Array, distinct
from volcut_oracles.support.memo import UNKEPT, Memo


class Skeleton(NamedTuple):
    bounds: Bounds
    graph: Graph
    objective: Linear
    blocks: list[Block]
    structure: object = UNKEPT
    """Stands for `structure_of` the model among the inputs of a `Memo`."""


def calls_black_box(graph: Graph, linear: Linear) -> bool:
    return any(graph.nodes[source - 1].atom.opaque for source in graph.needs(linear))


def _varying(constraint: Constraint) -> Array | None:
    expression = constraint.expression
    width = constraint.cone.width
    if width < WIDE or expression.products:
        return None
    entries = distinct(expression.rows % width)
    return entries if 4 * len(entries) < width else None


def _block(compiler: Compiler, constraint: Constraint) -> Block:
    linear = compiler.linear(constraint.expression)
    is_affine = not compiler.graph.needs(linear)
    is_opaque = constraint.cone.opaque or calls_black_box(compiler.graph, linear)
    entries = constraint.expression.entries
    varying = _varying(constraint)
    return Block(
        linear, constraint.cone, constraint.duals, constraint.is_domain, is_affine, is_opaque, entries, varying
    )


@dataclass(frozen=True)
class _Compilation:
    """It holds no reference to its model."""

    skeleton: Skeleton
    compiler: Compiler
    rows: BoundRows
    first_slots: Sequence[int]
    """Of the model's nodes."""
    costs: bytes | None
    """The objective's triples, if they are few."""

    @cached_property
    def _members(self) -> list[list[int]]:
        """For each node of the graph, those of the model that it joins."""
        numbers = {slot: number for number, slot in enumerate(self.first_slots)}
        return [
            [numbers[slot] for slot in node.slots.tolist() if slot in numbers] for node in self.skeleton.graph.nodes
        ]

    @cached_property
    def _is_reusable(self) -> bool:
        """Constants are found again by the positions of their duals, and bounds that cross change the blocks."""
        duals = np.concatenate([self.rows.duals, *(block.duals for block in self.skeleton.blocks)])
        return len(distinct(duals)) == len(duals) and not self.rows.have_crossed

    def _objective(self, objective: Affine) -> Linear:
        if linear_part(objective) != self.costs:
            return self.compiler.once(objective)
        return replace(self.skeleton.objective, offset=objective.offset, shifted=bool(objective.offset.any()))

    def refreshed(self, model: Model) -> Skeleton | None:
        """For a model with the same structure."""
        offsets = np.zeros(model.dual_count)
        for constraint in model.constraints:
            offsets[constraint.duals] = constraint.expression.offset
        bounds = self.rows.bounds(len(model.variables), offsets[self.rows.duals])
        if not self._is_reusable or (bounds.lower.values > bounds.upper.values).any():
            return None
        linears: dict[tuple[Linear, bytes], Linear] = {}

        def shifted(linear: Linear, offset: Array) -> Linear:
            """What was one expression stays one."""
            new = Linear(linear.kernels, offset, bool(np.count_nonzero(offset)), linear.sources)
            return linears.setdefault((linear, offset.tobytes()), new)

        nodes = []
        for node, members in zip(self.skeleton.graph.nodes, self._members, strict=True):
            own = (np.concatenate([model.nodes[k].args[j].offset for k in members]) for j in range(len(node.args)))
            nodes.append(CompiledNode(node.atom, tuple(map(shifted, node.args, own)), node.slots))
        blocks = [replace(block, linear=shifted(block.linear, offsets[block.duals])) for block in self.skeleton.blocks]
        graph = Graph(model.variables, nodes)
        return Skeleton(bounds, graph, self._objective(model.objective), blocks, self.skeleton.structure)


_compilations: Memo[_Compilation] = Memo(8)


def structure_of(model: Model) -> object:
    """All but its constants and its costs, as the inputs of a `Memo`."""
    nodes = [(node.atom, node.slots, [linear_part(arg) for arg in node.args]) for node in model.nodes]
    constraints = [(each.cone, each.duals, each.is_domain, linear_part(each.expression)) for each in model.constraints]
    return model.slot_count, model.variables, model.objective.support, nodes, constraints


def _compiled(model: Model, find_bounds: bool) -> _Compilation:
    grouped = model.grouped()
    rows, bounds, constraints = bound_rows(model, grouped if find_bounds else [])
    constraints = constraints if find_bounds else grouped
    roots = [model.objective, *(constraint.expression for constraint in constraints)]
    compiler = Compiler(model.variables, model.nodes, roots, model.slot_count)
    objective = compiler.linear(model.objective)
    blocks = sorted((_block(compiler, constraint) for constraint in constraints), key=lambda block: block.stage)
    first_slots = [int(node.slots[0]) for node in model.nodes]
    costs = packed if isinstance(packed := linear_part(model.objective), bytes) else None
    return _Compilation(Skeleton(bounds, compiler.graph, objective, blocks), compiler, rows, first_slots, costs)


def compiled_skeleton(model: Model, find_bounds: bool) -> Skeleton:
    """Products refer to the user's own data, and black boxes and parts have a state. A model with any is not kept."""
    has_code = any(node.atom.opaque for node in model.nodes) or any(each.cone.opaque for each in model.constraints)
    if has_code or any(remotes(model)) or any(each.products for each in model.expressions):
        return _compiled(model, find_bounds).skeleton
    known, keep = _compilations.find((structure_of(model), find_bounds))
    if known and (skeleton := known.refreshed(model)):
        return skeleton
    compiled = _compiled(model, find_bounds)
    if keep:
        compiled = replace(compiled, skeleton=compiled.skeleton._replace(structure=os.urandom(16)))
        keep(compiled)
    return compiled.skeleton
