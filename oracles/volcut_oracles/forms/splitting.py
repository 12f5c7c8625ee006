"""The split form: the conic form, with each long norm and each sum of squares in cones of three dimensions.

Few cuts describe those well. It starts with the variables of the conic form, whose constraints keep their duals,
so a solution of the conic form gives a multiplier for each of its cones.

Source: C. Coey, M. Lubin and J. P. Vielma, "Outer approximation with conic certificates for mixed-integer convex
problems", Math. Prog. Comp. 12 (2020).
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from volcut_oracles.cones import Parabolic, SecondOrder, Zero
from volcut_oracles.cones.parabolic import parabola_tangents
from volcut_oracles.forms.conic import with_cones
from volcut_oracles.forms.conic_atoms import squared_rows
from volcut_oracles.forms.epigraphs import at_least, short
from volcut_oracles.forms.perspectives import switched_terms
from volcut_oracles.graph.affine import Affine, side_by_side, stack
from volcut_oracles.graph.compiler import Node
from volcut_oracles.model import Constraint, Model
from volcut_oracles.support.arrays import Array


def _is_long_norm(constraint: Constraint) -> bool:
    return isinstance(constraint.cone, SecondOrder) and constraint.cone.length > 2


def _touching(ratios: Array) -> Array:
    """The tangent at zero is among the first cuts, and needs no multiplier."""
    return (parabola_tangents(ratios) * (ratios != 0)[:, None]).ravel()


class SplitForm:
    def __init__(self, model: Model, kept: Sequence[Node] = (), cut: Sequence[Node] | None = None) -> None:
        """The `cut` nodes stay as they are. Without that list, all of the model does."""
        self.model = model
        self._own_duals = model.dual_count
        self.is_whole = cut is not None and not cut
        """Whether it has no node, and its duals start with those of the conic form."""
        self.levels = np.zeros(0, dtype=np.intp)
        """The slots of the variables that stand for the objective's squares."""
        self._norms: list[tuple[Array, Array]] = []
        """The dual positions of long norms, one in each row, and those of their terms."""
        self._squares: list[tuple[Affine, Array]] = []
        """What is squared, and the dual positions of these terms."""
        self.switched = [] if cut is None else switched_terms(model, kept)
        """Those of the kept terms that get their perspectives."""
        self._switched_slots = np.concatenate([self.levels, *(terms.node.slots for terms in self.switched)])
        if cut is None:
            return
        if not self.switched:
            self._split(model, kept, cut)
            return
        tracked = model.copy()  # further entries of its objective show what stands for each term in the end
        tracked.objective = stack([Affine.of(self._switched_slots), model.objective])
        self._split(tracked, kept, cut)
        self._add_perspectives()

    def _add_perspectives(self) -> None:
        entries, first = self.model.objective, 0
        self.model.context = lambda: "a term that a switch controls"
        for terms in self.switched:
            terms.add_to(self.model, entries.take(first + np.arange(len(terms.off))))
            first += len(terms.off)
        self.model.objective = entries.take(np.arange(first, entries.size))

    def _split(self, model: Model, kept: Sequence[Node], cut: Sequence[Node]) -> None:
        conic = with_cones(model, kept, cut, keeps_squares=True)
        squares = conic.nodes[: len(conic.nodes) - len(cut)] if kept else []
        norms = list(filter(_is_long_norm, conic.constraints))
        if not (squares or norms):
            self.model = conic
            return
        self.model = conic.draft("a term of the split form")
        self.model.nodes = list(cut)
        self.model.constraints = [each for each in conic.constraints if not _is_long_norm(each)]
        for constraint in norms:
            self._split_norm(constraint)
        for node in squares:
            self._split_squares(node)

    def _hold(self, shares: Affine, divisors: Affine, entries: Affine, steepest: float) -> Array:
        """Each share is at least entry² / divisor. Returns the dual positions of these cones."""
        return self.model.constrain(side_by_side([shares, divisors, entries], entries.size), Parabolic(steepest))

    def _split_norm(self, constraint: Constraint) -> None:
        """Scaled so that a share is about the bound, and a ratio about 1, where the entries are alike."""
        points = short(self.model, constraint.expression, longest=1)
        where = np.arange(points.size).reshape(-1, constraint.cone.width)
        length = constraint.cone.width - 1
        bounds = points.take(where[:, 0])
        shares = self.model.new_variables(length * len(where))
        duals = self._hold(shares, bounds.repeated(length), points.take(where[:, 1:]) * length**0.5, length**0.5)
        at_least(self.model, bounds, shares.sums(len(where)) * (1 / length))
        self._norms.append((constraint.duals[where], duals))

    def _split_squares(self, node: Node) -> None:
        model = self.model
        rows = squared_rows(node)
        plain = np.flatnonzero(~np.isin(node.slots, self._switched_slots).repeat(rows.size // len(node.slots)))
        shares, rows = model.new_variables(rows.size), rows.take(plain)
        model.objective = model.objective.substituted(model.places(node.slots), shares.sums(len(node.slots)))
        self.levels = np.concatenate([self.levels, shares.slots])
        if len(plain):
            duals = self._hold(shares.take(plain), Affine.constant(np.ones(rows.size)), short(model, rows), np.inf)
            self._squares.append((rows, duals))

    @cached_property
    def copies(self) -> list[tuple[Array, Affine]]:
        """The slots of the variables that stand for long rows, and those rows."""
        found = []
        for constraint in self.model.constraints:
            if constraint.cone == Zero() and constraint.duals[0] >= self._own_duals:
                rows = constraint.expression
                is_copy = (rows.slots > rows.slots.max(initial=0) - rows.size) & (rows.coefficients == -1)
                if np.array_equal(rows.rows[is_copy], np.arange(rows.size)):
                    found.append((rows.slots[is_copy], rows.triples(~is_copy)))
        return found

    def duals(self, known: Array, values: Array) -> Array:
        """For all cones, from the first duals of the conic form and its values by slot, which may be NaN.

        Only their directions are right, which is all that cuts need.
        """
        duals = np.pad(known, (0, self.model.dual_count - len(known)))
        for norms, terms in self._norms:
            normals = duals[norms[:, 1:]]
            lengths = np.linalg.norm(normals, axis=1, keepdims=True)
            ratios = -normals * normals.shape[1] ** 0.5 / np.where(lengths > 0, lengths, 1.0)
            duals[terms] = _touching(ratios.ravel())
        for rows, terms in self._squares:
            duals[terms] = _touching(np.nan_to_num(rows.at(values)))
        return duals
