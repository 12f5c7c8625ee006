"""An objective that is a sum of black boxes, split so that each level gets cuts of its own."""

from dataclasses import replace

import numpy as np

from volcut_oracles.model import Model
from volcut_oracles.presolve.step import Aims, Reduction


def split_objective(model: Model, aims: Aims) -> Reduction | None:
    """Give the objective several entries, among which its black boxes are dealt out in turn."""
    objective = model.objective
    slots = [node.slots for node in model.nodes if node.atom.opaque]
    is_box = np.isin(objective.slots, np.concatenate(slots)) if slots else np.zeros(0, dtype=bool)
    count = min(int(is_box.sum()), aims.objective_levels)
    if count <= 1 or objective.products:
        return None
    split = model.copy()
    rows = np.where(is_box, (np.cumsum(is_box) - 1) % count, 0)
    split.objective = replace(objective, rows=rows, offset=np.pad(objective.offset, (0, count - 1)))
    return Reduction(split)
