"""Answering a point: the oracle that the methods talk to."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from volcut_oracles.external.black_boxes import BlackBox, OpaqueSet
from volcut_oracles.graph.atom import RAY_NOISE
from volcut_oracles.graph.kernels import SMALL
from volcut_oracles.graph.ray import Ray
from volcut_oracles.graph.tape import Tape
from volcut_oracles.oracle.cuts import OBJECTIVE, Cuts, join
from volcut_oracles.oracle.cutting import CutMaker, worst_of
from volcut_oracles.oracle.stages import Block, Stage
from volcut_oracles.support.arrays import Array, dense

_NEARLY_FEASIBLE = 1e-5
_OVERFLOW = 1e100
_MOST_ROWS_CHECKED = 2000


@dataclass(frozen=True, eq=False)
class Answer:
    """What the oracle says about a point."""

    point: Array
    """The point asked, with the objective's true levels where they were computed."""
    value: float
    """The objective; infinite where it was not or could not be evaluated."""
    violation: float
    """The least feasibility tolerance that accepts the point."""
    cuts: Cuts
    gradient: Array | None = None
    """A subgradient of a nonlinear objective in z, with zeros for the levels."""
    curved: Mapping[int, Array] = field(default_factory=dict)
    """If the model is not proved convex: by block, the values of the functions that should be."""


class Program(CutMaker):
    """A compiled model that answers points and rays. It inherits, so that the hottest path pays for no delegation."""

    def query(self, z: Array, limit: int, kept: Collection[int] = (), eager: bool = False) -> Answer:
        """Evaluate at z, clipped to the bounds, and give up to `limit` cuts from each block.

        The `kept` blocks are checked but not cut: the method has them whole. Unless `eager`, the objective
        is only evaluated at a point that is all but feasible.
        """
        z = np.minimum(np.maximum(z, self.lower), self.upper)
        tape = self.tape(z)
        answer = self._answer(z, tape, limit, kept, eager)
        if self.is_disciplined:
            return answer
        if tape.moved:  # without the rules of composition, only true tangents are safe
            kept = [origin.block != OBJECTIVE and self.blocks[origin.block].is_affine for origin in answer.cuts.origins]
            domains = [
                origin.block != OBJECTIVE and self.blocks[origin.block].is_domain for origin in answer.cuts.origins
            ]
            return replace(answer, cuts=answer.cuts[np.array(kept, dtype=bool) | np.array(domains, dtype=bool)])
        curved = {
            i: -tape.memo[b.linear] for i, b in enumerate(self.blocks) if not b.is_affine and b.linear in tape.memo
        }
        if self.levels and answer.value < np.inf:
            curved[OBJECTIVE] = answer.point[self.n :]
        return replace(answer, curved=curved)

    def assess(self, z: Array) -> Answer:
        """The value and the violation at z, with no cuts. A plain violation is reported in the constraint's units."""
        z = np.minimum(np.maximum(z, self.lower), self.upper)
        tape = self.tape(z)
        for block in self.blocks:
            points = tape.value(block.linear).reshape(block.count, -1)
            if block.is_opaque or (found := block.cone.separate(points, 1)) is None:
                continue
            violation = -float(block.cone.values(found, points)[0])
            if violation > _NEARLY_FEASIBLE * max(1.0, np.abs(z).max(initial=0.0), np.abs(block.linear.offset).max()):
                value = np.inf if self.is_opaque else float(self.tape(z, exact=True).value(self.objective).sum())
                return Answer(z, value if abs(value) < _OVERFLOW else np.inf, violation, self.no_cuts())
        if self.is_opaque or not self.is_disciplined:
            return replace(self.query(z, 1, eager=True), cuts=self.no_cuts())
        violation = self._separate_all(z, tape, 1, range(len(self.blocks)))[1]
        value = float(tape.value(self.objective).sum())
        if tape.moved and self.levels:
            value = float(self.tape(z, exact=True).value(self.objective).sum())
        return Answer(z, value if abs(value) < _OVERFLOW else np.inf, violation, self.no_cuts())

    def separate(self, z: Array, tape: Tape, limit: int) -> tuple[Cuts, float]:
        """Up to `limit` cuts from each block, and the violation."""
        batches, violation, _ = self._separate_all(z, tape, limit, ())
        return join(batches), violation

    def _separate_all(self, z: Array, tape: Tape, limit: int, kept: Collection[int]) -> tuple[list[Cuts], float, Stage]:
        """The cuts, the violation, and the last stage that may be evaluated."""
        batches = [self.no_cuts()]
        violation = 0.0
        last = Stage.REST
        for index, block in enumerate(self.blocks):
            if block.stage > last:
                violation = max(violation, 1.0)  # unchecked, so beyond any tolerance
                break
            if index in kept:
                worst = self._violation(index, z, tape, limit)
            else:
                cuts, worst = self._separate(index, z, tape, limit)
                batches.append(cuts)
            violation = max(violation, worst)
            if self._bars_the_rest(block, worst):
                last = block.stage
        return batches, violation, last

    def _answer(self, z: Array, tape: Tape, limit: int, kept: Collection[int], eager: bool) -> Answer:
        batches, violation, last = self._separate_all(z, tape, limit, kept)
        if not self.levels:
            return Answer(z, float(self.cost @ z) + self.constant, violation, join(batches))
        wanted = eager or violation <= _NEARLY_FEASIBLE
        if not wanted or last < (Stage.REST if self.objective_is_opaque else Stage.CONSTRAINTS):
            return Answer(z, np.inf, violation, join(batches))
        levels = tape.value(self.objective)
        adjoints = tape.adjoints(self.objective, self.level_weights)
        gradients = dense(adjoints.weights.get(0, np.zeros((self.levels, self.n))))
        terms = dense(tape.terms(self.objective, self.level_weights))
        batches.append(self._objective_cuts(z, tape, gradients, terms, levels, np.arange(self.levels)))
        if self.takes_runners_up:
            batches += [
                self._runner_up_cuts(z, tape, source, adjoints, gradients[0], terms[0])
                for source in tape.others.keys() & adjoints.of_nodes.keys()
            ]
        if tape.moved:
            levels = self.tape(z, exact=True).value(self.objective)
        value = float(levels.sum())
        if not abs(value) < _OVERFLOW:
            return Answer(z, np.inf, violation, join(batches))
        return Answer(
            np.concatenate([z[: self.n], levels]),
            value,
            violation,
            join(batches),
            np.concatenate([gradients.sum(axis=0), 0 * levels]),
        )

    def _bars_the_rest(self, block: Block, violation: float) -> bool:
        is_gate = block.is_domain or block.is_polyhedral or block.cone.opaque
        return is_gate and violation > _NEARLY_FEASIBLE and not self.is_lifted

    def calls_needed(self, z: Array) -> list[tuple[BlackBox, Array]]:
        """The calls of the user's code that a query at z would make next. They can run side by side."""
        z = np.clip(z, self.lower, self.upper)
        tape = self.tape(z)
        for stage in (Stage.DOMAINS, Stage.CONSTRAINTS, Stage.SETS, Stage.FUNCTIONS):
            blocks = [(index, block) for index, block in enumerate(self.blocks) if block.stage == stage]
            calls = [
                (block.cone.box, point)
                for _, block in blocks
                if isinstance(block.cone, OpaqueSet)
                for point in tape.value(block.linear).reshape(block.count, -1)
                if not block.cone.box.knows(point)
            ]
            if calls or any(self._bars_the_rest(block, self._separate(i, z, tape, 1)[1]) for i, block in blocks):
                return calls
        return []

    def _violation(self, index: int, z: Array, tape: Tape, limit: int) -> float:
        """Of a block whose cuts nobody wants. A few linear rows are all measured at once."""
        block = self.blocks[index]
        if not block.is_polyhedral or block.count > _MOST_ROWS_CHECKED or block.entries > SMALL:
            return self._separate(index, z, tape, limit)[1]
        found = block.cone.separate(tape.value(block.linear).reshape(block.count, -1), block.count)
        return 0.0 if found is None else self.violation_of_rows(block, z, tape, found)

    def _separate(self, index: int, z: Array, tape: Tape, limit: int) -> tuple[Cuts, float]:
        block = self.blocks[index]
        points = tape.value(block.linear).reshape(block.count, -1)
        if not block.is_affine and not np.isfinite(points.sum()):
            return self.no_cuts(), np.inf
        if (found := block.cone.separate(points, min(limit, block.most_cuts))) is None:
            return self.no_cuts(), self._hidden_violation(block, z, tape, points)
        cuts, worst = self.cuts_from(index, z, tape, found)
        if worst <= _NEARLY_FEASIBLE and len(found.index) < block.count and block.cone.width == 1:
            # Rows were picked by raw violation, which hides those of a small scale.
            wider = block.cone.separate(points, max(limit, _MOST_ROWS_CHECKED))
            if wider is not None and len(wider.index) > len(found.index):
                more, largest = self.cuts_from(index, z, tape, wider)
                if largest > worst:
                    cuts = more[np.argsort(-more.violations(z))[:limit]]
                    worst = largest
        return cuts, max(worst, self._hidden_violation(block, z, tape, points))

    def _hidden_violation(self, block: Block, z: Array, tape: Tape, points: Array) -> float:
        """The violation that a tangent in an atom's place keeps out of the cuts."""
        if block.is_affine:
            return block.cone.hidden_violation(points)
        if not tape.moved:
            return 0.0
        exact = self.tape(z, exact=True).value(block.linear)
        return worst_of(np.minimum(points[:, 0], 0) - exact)

    def holds_ray(self, ray: Ray) -> bool:
        """Whether all blocks hold along the ray, up to rounding. Cones that it only grazes join its `edges`."""
        for block in self.blocks:
            rates = ray.rate(block.linear).reshape(block.count, -1)
            if not np.isfinite(rates).all():
                return False
            margins = block.cone.ray_margins(ray.base.value(block.linear).reshape(block.count, -1), rates)
            if not (margins >= -RAY_NOISE).all():
                return False
            if (is_grazed := margins <= RAY_NOISE).any():
                weights = np.where(is_grazed, 1 / np.abs(rates).max(axis=1), 0.0)
                ray.edges.append((block.linear, np.repeat(weights, block.cone.width)))
        return True
