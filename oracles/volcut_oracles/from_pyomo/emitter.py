"""From closed sums to the graph. All atoms of one form and depth become one array node.

Pyomo's expressions are scalar, so evaluating them one by one would cost a Python call for each row of data.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from volcut_oracles.from_pyomo.terms import Applied, Sum
from volcut_oracles.graph.affine import Affine
from volcut_oracles.graph.compiler import Node
from volcut_oracles.model import Model
from volcut_oracles.support.clock import Clock
from volcut_oracles.support.errors import ModelError


def reachable(roots: Sequence[tuple[Sum, Any]]) -> dict[Applied, Any]:
    """Every atom under these sums, with the component of the first sum that uses it."""
    found: dict[Applied, Any] = {}
    for root, component in roots:
        pending = list(root.atoms)
        while pending:
            atom = pending.pop()
            if atom not in found:
                found[atom] = component
                pending.extend(inner for row in atom.args for entry in row for inner in entry.atoms)
    return found


def not_finite(component: Any) -> ModelError:
    return ModelError(f"'{component.name}' holds a number that is NaN or infinite. Replace it or drop the term.")


def as_affine(sums: Sequence[Sum], components: Sequence[Any]) -> Affine:
    """One entry for each sum. `components` names them, should one hold a number that is not finite."""
    lengths = [len(total.linear) + len(total.atoms) for total in sums]
    slots: list[int] = []
    weights: list[float] = []
    for total in sums:
        slots += total.linear
        weights += total.linear.values()
        if total.atoms:
            slots += [atom.slot for atom in total.atoms]
            weights += total.atoms.values()
    rows = np.repeat(np.arange(len(sums)), lengths)
    offset = np.array([total.constant for total in sums])
    affine = Affine(rows, np.fromiter(slots, np.intp, len(rows)), np.fromiter(weights, float, len(rows)), offset)
    faulty = np.concatenate([rows[~np.isfinite(affine.coefficients)], np.flatnonzero(~np.isfinite(offset))])
    if len(faulty):
        raise not_finite(components[faulty[0] * len(components) // len(sums)])
    return affine


def emit_nodes(model: Model, atoms: dict[Applied, Any], clock: Clock) -> None:
    groups: dict[object, list[Applied]] = defaultdict(list)
    for atom in clock.watched(atoms):
        groups[atom.atom, atom.depth, *map(len, atom.args)].append(atom)
    slots = [model.new_slots(len(group)) for group in groups.values()]
    for group, own in zip(groups.values(), slots, strict=True):
        for atom, slot in zip(group, own.tolist(), strict=True):
            atom.slot = slot
    for group, own in zip(groups.values(), slots, strict=True):
        clock.check()
        components = [atoms[atom] for atom in group]
        columns = zip(*(atom.args for atom in group), strict=True)
        args = tuple(as_affine(list(chain.from_iterable(rows)), components) for rows in columns)
        model.nodes.append(Node(group[0].atom, args, own))
