"""The form of the model that a method works on, and the way back to the user's values and duals."""

from collections.abc import Collection

import numpy as np

from volcut.driver.watch import ConvexityWatch
from volcut.proofs import Proof
from volcut_oracles.arrays import Array
from volcut_oracles.model import Model
from volcut_oracles.presolve.lifting import lift
from volcut_oracles.program import Answer, Program


class Formulation:
    def __init__(self, model: Model, judge: Program, lifted: bool) -> None:
        self.model, self.judge = lift(model) if lifted else model, judge
        self._watch = ConvexityWatch(model, judge)
        self.program = Program(self.model) if lifted else judge
        """The source of cuts. Its first variables are those of `judge`, which decides about points."""

    def ask(self, points: list[Array], limit: int, held: Collection[int], eager: bool) -> list[Answer]:
        answers = [self.query(point, limit, held, eager) for point in points]
        for answer in answers:
            if answer.curved:
                self._watch.check(answer)
        return answers

    def query(self, point: Array, limit: int, held: Collection[int], eager: bool) -> Answer:
        answer, judge = self.program.query(point, limit, held, eager), self.judge
        if self.program is judge:
            return answer
        verdict = judge.query(np.pad(answer.point[: judge.n], (0, judge.levels)), 1, eager=True)
        return Answer(answer.point, verdict.value, verdict.violation, answer.cuts)

    def duals(self, proof: Proof) -> Array:
        return self.program.duals(proof.cuts, proof.weights, proof.reduced_costs)
