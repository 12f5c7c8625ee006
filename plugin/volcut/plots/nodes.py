"""The story of a search with integers: which node a round belongs to, and what came of it."""

import numpy as np

from volcut.history import History, Round
from volcut_oracles.support.arrays import Array

_TREE = "branch_and_cut"
_BEATEN = "nothing here beats the best point"


def has_point(each: Round) -> bool:
    return bool(np.isfinite(each.centre).all())


def point_label(each: Round) -> str:
    return "master's point" if each.number else "relaxation's optimum"


def node_bounds(each: Round) -> Array:
    """Each variable's (low, high). A polytope lists the bounds ahead of its other faces."""
    bounds = np.tile([-np.inf, np.inf], (np.size(each.centre), 1))
    last = -1
    for normal, offset in zip(*(each.polytope or ((), ())), strict=True):
        axis = int(np.abs(normal).argmax())
        place = axis + len(normal) * (normal[axis] < 0)
        if np.count_nonzero(normal) > 1 or abs(normal[axis]) != 1 or place <= last:
            break
        last = place
        bounds[axis, int(normal[axis] > 0)] = normal[axis] * offset + 0.0
    return bounds


def branches(history: History, each: Round) -> list[tuple[int, int, float]]:
    """The bounds that the search has put on the integers: the variable, the side (1 for upper) and the value."""
    if each.algorithm != _TREE:
        return []
    root = node_bounds(history[0])
    bounds = node_bounds(each)
    ends = [(axis, side, bounds[axis, side]) for axis in history.integers for side in (0, 1)]
    return [(axis, side, end) for axis, side, end in ends if end != root[axis, side] and float(end).is_integer()]


def _conditions(history: History, each: Round) -> str:
    bounds = node_bounds(each)
    sides = {(axis, side) for axis, side, _ in branches(history, each)}
    words = []
    for axis in sorted({axis for axis, _ in sides}):
        name = history.names[axis]
        low, high = bounds[axis]
        if low == high:
            words.append(f"{name} = {low:.0f}")
        elif (axis, 1) not in sides:
            words.append(f"{name} ≥ {low:.0f}")
        else:
            words.append(f"{low:.0f} ≤ " * ((axis, 0) in sides) + f"{name} ≤ {high:.0f}")
    return ", ".join(words)


def _is_trial(history: History, each: Round) -> bool:
    """At a node the search also tries branches and roundings, which count as no nodes of their own."""
    first = each.number - history[0].number
    while first and (history[first - 1].nodes, history[first - 1].algorithm) == (each.nodes, each.algorithm):
        first -= 1
    return branches(history, each) != branches(history, history[first])


def heading(history: History, each: Round) -> list[str]:
    """The lines that say where a round is in the search."""
    if not each.number:
        return ["round 0, the relaxation" if has_point(each) else "round 0, before the search"]
    if each.algorithm != _TREE:
        return [f"round {each.number}, outer approximation"]
    kind = "trial at node" if _is_trial(history, each) else "node"
    return [f"round {each.number}, {kind} {each.nodes}", _conditions(history, each)]


def _is_new_best(history: History, each: Round) -> bool:
    place = each.number - history[0].number
    return bool(each.fun < (history[place - 1].fun if place else np.inf))


def outcome(history: History, each: Round) -> str:
    """What a round found, apart from cuts; empty if nothing."""
    if _is_new_best(history, each):
        return f"new best value {(-each.fun if history.maximises else each.fun) + 0.0:.6g}"
    if not each.number or each.added:
        return ""
    if not has_point(each):
        return {np.inf: "no point is left here", -np.inf: "the master gave no point"}.get(each.estimate, _BEATEN)
    if each.estimate >= each.fun or np.isclose(each.estimate, each.fun):
        return _BEATEN
    values = each.centre.ravel()[list(history.integers)]
    return "no new cut" if np.allclose(values, np.round(values), rtol=0) else "the point is fractional"


def turning_points(history: History, count: int) -> list[Round]:
    """At most `count` rounds, spread over the search: new incumbents, masters, and the last round of each node."""
    lasts = {each.nodes: each for each in history if each.algorithm == _TREE and not _is_trial(history, each)}
    rounds = [
        each
        for each in history
        if each.algorithm != _TREE
        or each in (lasts[each.nodes], history[0], history[-1])
        or _is_new_best(history, each)
    ]
    return [rounds[k] for k in np.linspace(0, len(rounds) - 1, min(count, len(rounds))).round().astype(int)]
