"""The terms of a model that switches control, and the constraints that tell a master so."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from volcut_oracles.cones import Orthant, SwitchedTerm
from volcut_oracles.cones.base import NOISE
from volcut_oracles.forms.separable import substituted
from volcut_oracles.graph import elementwise
from volcut_oracles.graph.affine import Affine, side_by_side, stack
from volcut_oracles.graph.atom import Atom
from volcut_oracles.graph.compiler import Node
from volcut_oracles.graph.perspective import Perspective
from volcut_oracles.graph.reductions import GeoMean, QuadOverLin
from volcut_oracles.model import Model, live_nodes
from volcut_oracles.model.audit import NO_LIMIT
from volcut_oracles.structure.implied_bounds import implied_ranges
from volcut_oracles.structure.switches import Switches, find_switches
from volcut_oracles.support.arrays import Array

_CURVED = (
    elementwise.Square,
    elementwise.Power,
    elementwise.Exp,
    elementwise.Log,
    elementwise.Logistic,
    elementwise.Huber,
    elementwise.Entropy,
)
_KINKED = (elementwise.Abs, elementwise.Pos, elementwise.Maximum)
_BROKEN = 0.01  # the share of a range by which a point must leave it


@dataclass(frozen=True)
class SwitchedTerms:
    """Some rows of one node."""

    node: Node
    switches: Array
    indicators: Affine
    off: Array
    """The values where the switches are off."""

    @property
    def are_steep(self) -> bool:
        """Whether some have an infinite slope where they are off, so that only their perspectives have multipliers."""
        return isinstance(self.node.atom, elementwise.Root | elementwise.Entropy) and not self.node.args[0].offset.all()

    def add_to(self, model: Model, levels: Affine) -> None:
        atom, args = self.node.atom, self.node.args
        if isinstance(atom, _KINKED):
            for piece in (args[0], -args[0]) if isinstance(atom, elementwise.Abs) else args:
                slack = (self.off - piece.offset) * (1 - NOISE)
                model.constrain(levels - piece - (1.0 - self.indicators) * slack, Orthant())
            if isinstance(atom, elementwise.Pos):
                model.constrain(levels - (1.0 - self.indicators) * self.off, Orthant())
            return
        constants = [Affine.constant(each.offset) for each in (args[0], args[-1])]
        rises, moves = (levels - self.off) * float(atom.curvature) + NOISE * np.abs(self.off), args[0] - args[0].offset
        points = side_by_side([rises, self.indicators, moves, *constants], levels.size)
        model.constrain(points, cone := SwitchedTerm(atom))
        slopes = cone.tangents(points.offset.reshape(levels.size, -1), np.zeros(levels.size))[:, 2]
        model.constrain((rises + moves * slopes).take(np.flatnonzero(np.isfinite(slopes))).merged(), Orthant())

    def perspectives(self, model: Model, near: Array) -> Affine:
        """As atoms of the model. The squares' cones are round at about their largest at these values, by slot."""
        atom, (arg, *exponents), s = self.node.atom, self.node.args, self.indicators
        moves = arg - arg.offset
        if isinstance(atom, elementwise.Square):
            size = 4.0 ** np.round(np.log2(np.abs(moves.at(near)).max() or 1.0) / 2)
            return model.apply(QuadOverLin(), moves * (1 / size), s) * size**2 + moves * (2 * arg.offset) + self.off
        return _perspective(model, atom, moves + s * arg.offset, s, *exponents) + (1.0 - s) * self.off


def _perspective(model: Model, atom: Atom, u: Affine, s: Affine, p: Affine | None = None) -> Affine:
    """s f(u / s), where f may have the exponents p."""
    if isinstance(atom, elementwise.Log | elementwise.Entropy):
        return -model.apply(elementwise.RelativeEntropy(), *((s, u) if isinstance(atom, elementwise.Log) else (u, s)))
    if isinstance(atom, elementwise.Huber):
        inner = model.new_variables(u.size)
        return model.apply(QuadOverLin(), inner, s) + model.apply(elementwise.Abs(), u - inner) * (2 * atom.threshold)
    if p is None:
        return model.apply(Perspective(atom), u, s)
    if isinstance(atom, elementwise.Root):
        return model.apply(GeoMean(), side_by_side([u, s], u.size), side_by_side([p, 1.0 - p], u.size), count=u.size)
    if isinstance(atom, elementwise.InversePower):
        return model.apply(elementwise.PowerOver(), s, u, 1.0 - p)
    return model.apply(elementwise.PowerOver(), u if atom.positive else model.apply(elementwise.Abs(), u), s, p)


def perspective_form(model: Model, switched: Sequence[SwitchedTerms], near: Array) -> Model:
    """The same wherever the integers are whole, with a tighter relaxation. It starts with the model's own variables."""
    curved = {int(terms.node.slots[0]): terms for terms in switched if not isinstance(terms.node.atom, _KINKED)}
    if not curved:
        return model
    tight, slots, values = model.copy(), [], []
    tight.nodes, tight.context = [], lambda: "the perspective of a term"
    for node in live_nodes(model):
        if terms := next((terms for first, terms in curved.items() if first in node.slots), None):
            slots.append(terms.node.slots)
            values.append(terms.perspectives(tight, near))
            node = _rows_of(node, np.flatnonzero(~np.isin(node.slots, terms.node.slots)))
        tight.nodes += [node] * bool(len(node.slots))
    tight.rewrite(partial(substituted, tight.places(np.concatenate(slots)), stack(values)))
    return tight


def with_switched_bounds(model: Model, near: Array) -> Model:
    """A variable that a switch s turns off lies within s times the range that the rows imply for it.

    These rows are added if the values `near`, by slot, break some. So what a site sends to a town is at most the
    town's demand times the site's switch, where the model only limits the site's total.
    """
    if (switches := find_switches(model)) is None:
        return model
    own = switches.of(Affine.of(model.variables))
    is_apt = (own >= 0) & ~np.isin(model.variables, model.integers)
    slots, indicators = model.variables[is_apt], switches.indicators.take(own[is_apt])
    tight = model.copy()
    tight.context = lambda: "a bound that a switch controls"
    for sign, ends in zip((-1.0, 1.0), implied_ranges(model), strict=True):
        rows = np.flatnonzero((sign * ends[slots] > 0) & (sign * ends[slots] < NO_LIMIT))
        room = (indicators.take(rows) * ends[slots[rows]] - Affine.of(slots[rows])) * sign
        if (room.at(near) < -_BROKEN * np.abs(ends[slots[rows]])).any():
            tight.constrain(room, Orthant())
    return tight if len(tight.constraints) > len(model.constraints) else model


def _rows_of(node: Node, rows: Array) -> Node:
    return Node(node.atom, tuple(arg.take(rows).expanded() for arg in node.args), node.slots[rows])


def _terms_of(node: Node, switches: Switches) -> SwitchedTerms | None:
    """A kink at the switch's zero has nothing to gain, and a term that is infinite there no perspective."""
    own = switches.of(*node.args)
    offsets = [arg.offset for arg in node.args]
    off = node.atom.value(*offsets)
    is_apt = (own >= 0) & np.isfinite(off) & ((offsets[0] >= 0) | (not node.atom.positive))
    if isinstance(node.atom, _KINKED):
        is_apt &= np.any(offsets, axis=0)
    if not len(rows := np.flatnonzero(is_apt)):
        return None
    return SwitchedTerms(_rows_of(node, rows), own[rows], switches.indicators.take(own[rows]), off[rows])


def switched_terms(model: Model, nodes: Sequence[Node]) -> list[SwitchedTerms]:
    nodes = [node for node in nodes if isinstance(node.atom, _CURVED + _KINKED)]
    switches = find_switches(model) if nodes else None
    return [terms for node in nodes if (terms := _terms_of(node, switches))] if switches else []
