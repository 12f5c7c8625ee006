"""The replies of one part's model. None depends on an earlier question, so a lost part can be built again."""

from functools import cached_property, partial

import numpy as np

from volcut_oracles.external.replies import (
    MOST_DENSE,
    ByGroup,
    Expansion,
    FlatCut,
    Grouping,
    Growth,
    Query,
    Survey,
    most_cuts,
)
from volcut_oracles.graph.ray import Ray
from volcut_oracles.graph.tape import Tape
from volcut_oracles.model import Model
from volcut_oracles.oracle.fixed_cuts import floor_cuts
from volcut_oracles.oracle.program import Program
from volcut_oracles.parts.rounding import Rounded
from volcut_oracles.parts.surveying import equalities_of, triangle_of_sample
from volcut_oracles.presolve.least_squares import with_short_norms
from volcut_oracles.structure.terms.reading import sums_of
from volcut_oracles.structure.terms.sums import Sums, SumsAt
from volcut_oracles.structure.terms.tangents import chosen_tangents
from volcut_oracles.support.arrays import Array, dense

_MOST_SKETCHED = 400  # variables; with more, no method changes the coordinates


class PartOracle:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._program = Program(with_short_norms(model), find_bounds=False, runners_up=False)
        self._n = self._program.n

    @cached_property
    def _sums(self) -> Sums | None:
        """None if a term compares its rows, as a maximum does, or a constraint is curved."""
        sums = sums_of(self._program) if self._n <= MOST_DENSE else None
        return sums if sums and sums.linear.shape == (1, self._n) else None

    def _floor(self) -> float:
        program = self._program
        if not program.levels:
            return -np.inf if program.cost.any() else program.constant
        floor = floor_cuts(program)
        return -float(floor.offsets[0]) if len(floor) and not dense(floor.normals)[0, : self._n].any() else -np.inf

    def survey(self) -> Survey:
        return self._survey

    @cached_property
    def _survey(self) -> Survey:
        sums = self._sums
        height, triangle = 0, np.zeros((0, self._n + 1))
        if self._n <= _MOST_SKETCHED:
            height, triangle = triangle_of_sample(self._model)
        return Survey(
            parts=1,
            entries=self._program.entries,
            constrained=int(bool(self._program.blocks)),
            without_terms=int(sums is None),
            kinks=sum(kinks.table.height for kinks in sums.kinks if kinks.weights is not None) if sums else 0,
            floor=self._floor(),
            height=height,
            triangle=triangle,
            equalities=equalities_of(self._model),
        )

    def _tangent(self, tape: Tape) -> tuple[float, Array, Array]:
        objective = self._program.objective
        levels = tape.value(objective)
        ones = np.ones((1, len(levels)))
        return float(levels.sum()), dense(tape.pullback(objective, ones))[0], dense(tape.terms(objective, ones))[0]

    def _cuts(self, point: Array, tape: Tape) -> tuple[Array, float]:
        """In the units of their constraints; and the violation."""
        program = self._program
        z = np.pad(point, (0, program.levels))
        cuts, violation = program.separate(z, tape, most_cuts(self._n))
        violations = cuts.violations(z) * np.maximum(cuts.scales, 1.0)
        rows = np.c_[-dense(cuts.normals)[:, : self._n], cuts.offsets] * cuts.scales[:, None]
        return np.c_[rows, violations][violations > 0], violation

    def query(self, point: Array, margin: float | None = None) -> Query:
        """With a margin, each atom is touched at least so far inside its domain."""
        program = self._program
        nodes = enumerate(program.graph.nodes if margin else (), 1)
        tape = program.tape(point, choices={k: partial(node.atom.tangent, margin=margin) for k, node in nodes})
        value, gradient, terms = self._tangent(tape)
        moved = tape.moved
        exact = float(program.tape(point, exact=True).value(program.objective).sum()) if moved else value
        return Query(value, gradient, terms, int(moved), exact, *self._cuts(point, tape))

    def _rounded(self, point: Array, caution: float, width: float) -> tuple[SumsAt, list[Rounded | None]]:
        assert self._sums is not None
        at = SumsAt(self._sums, point, caution=caution)
        pairs = zip(at.sums.kinks, at.of_kinks, strict=True)
        return at, [None if kinks.weights is None else Rounded(kinks, entries, width) for kinks, entries in pairs]

    def expansion(self, point: Array, caution: float, width: float) -> Expansion:
        at, sets = self._rounded(point, caution, width)
        is_outside = any(each is None and u.max() > 0 for each, u in zip(sets, at.of_kinks, strict=True))
        if is_outside or at.values[0] == np.inf:
            return Expansion(np.inf, np.inf, 0 * point, np.zeros((self._n, self._n)), 0.0, 0.0)
        rounded = [each for each in sets if each]
        return Expansion(
            value=float(at.values[0]) + sum(each.excess for each in rounded),
            exact=float(at.values[0]),
            gradient=at.gradients[0] + sum(each.gradient() for each in rounded),
            hessian=at.hessian(np.ones(1)) + sum(each.hessian(caution) for each in rounded),
            slack=sum(each.slack for each in rounded),
            spread=sum(each.spread for each in rounded),
        )

    def flat_cut(self, point: Array, step: Array, width: float) -> FlatCut:
        at, sets = self._rounded(point, 0.0, width)
        shares = [each.shares_after(step) if each else np.zeros(0) for each in sets]
        program = self._program
        return FlatCut(*self._tangent(program.tape(point, choices=chosen_tangents(program, at, step, shares))))

    def group_cuts(self, grouping: Grouping, point: Array, feas_tol: float) -> ByGroup:
        """Another part of the sum has blocks."""
        return ByGroup(grouping, (np.zeros((0, 2 + 2 * self._n)),) * 2)

    def group_rates(self, grouping: Grouping, direction: Array, feas_tol: float) -> ByGroup:
        return ByGroup(grouping, (np.zeros((0, 1)),))

    def completed(self, point: Array) -> Array | None:
        """The values of all slots; None if the part's own variables have none."""
        return point

    def growth(self, point: Array, direction: Array) -> Growth:
        program = self._program
        ray = Ray(program.graph, point, direction)
        rate = float(ray.rate(program.objective).sum())
        return Growth(rate, abs(rate), int(not program.holds_ray(ray) or bool(ray.edges)))
