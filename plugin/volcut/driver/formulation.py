"""The form of the model that a method works on, and the way back to the user's values and duals."""

from collections.abc import Collection

from volcut.proofs import Proof
from volcut_oracles.arrays import Array
from volcut_oracles.model import Model
from volcut_oracles.program import Answer, Program


class Formulation:
    """The model in the user's own variables."""

    def __init__(self, model: Model, judge: Program) -> None:
        self.model, self.judge = model, judge
        self.program = judge
        """The source of cuts. Its first variables are those of `judge`, which decides about points."""

    def ask(self, points: list[Array], limit: int, held: Collection[int], eager: bool) -> list[Answer]:
        return [self.program.query(point, limit, held, eager) for point in points]

    def duals(self, proof: Proof) -> Array:
        return self.program.duals(proof.cuts, proof.weights, proof.reduced_costs)
