"""The trace of a solve, in the user's variables. As in `Result`, a maximisation's objective is negated."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from volcut_oracles.cones import Cone
from volcut_oracles.external.black_boxes import SetBox
from volcut_oracles.graph.affine import Affine
from volcut_oracles.graph.compiler import Node, levels
from volcut_oracles.model import Model
from volcut_oracles.oracle.program import Answer, Program
from volcut_oracles.support.arrays import Array, dense

FEW_VARIABLES = 10
"""Up to this size, a trace holds polytopes and ellipsoids, and `history=True` keeps the model from being lifted."""


@dataclass(frozen=True, eq=False)
class TracedCut:
    """`normal @ x <= offset` on the feasible set, or if `on_objective`, `objective >= normal @ x - offset`."""

    name: str
    normal: Array | None
    """None if the cut involves variables that the solver added, or the model has over 1,000 variables."""
    offset: float
    on_objective: bool


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Round:
    """The method drops cuts and finds a centre; then the oracle is asked at some points and adds cuts.

    The default volumetric method often asks between the centre and the best point, and the default analytic centre
    can lie just outside the polytope. That includes the cuts "no worse than the best value". The textbook centre
    methods shift each cut to the centre: `added` has the oracle's own, and `polytope` the shifted one. The first round
    also adds the linear rows. Bounds are faces of the box, not cuts. `seconds` leaves out recording and callbacks.

    With integers, `algorithm` is "relaxation" in round 0, and then the search. The polytope holds the node's bounds,
    the linear rows and the master's cuts, and may be empty or unbounded. `centre` is the master's point, or NaN, and
    `points` may be empty. `added` leaves out the linear rows, and sums up a continuous solve in one cut. A dropped cut
    may come back without being added again. A round that a limit cuts short does not reach the callback.

    In a decomposed solve without a history, points other than `x` may hold NaN for the blocks' variables.
    """

    number: int
    algorithm: str
    dropped: tuple[TracedCut, ...]
    polytope: tuple[Array, Array] | None
    """(A, b) for the set `A @ x <= b` where the optimum could still lie before this round's cuts."""
    centre: Array
    """For Kelley's method, the vertex of the linear program. In the first round, the start."""
    ellipsoid: Array | None
    """The matrix E of the barrier's ellipsoid, the points `centre + sqrt(E) @ u` with ‖u‖ <= 1."""
    points: Array
    values: Array
    """The objective at each point; infinite where it was not evaluated."""
    violations: Array
    added: tuple[TracedCut, ...]
    x: Array | None
    """The best feasible point so far."""
    fun: float
    lower_bound: float
    """The best proved bound. The proof is only attempted near the end."""
    estimate: float
    """The method's bound within the artificial box, which proves nothing beyond that box."""
    oracle_calls: int
    seconds: float
    nodes: int = 0
    """Of the search trees so far, for a model with integers."""

    @property
    def gap(self) -> float:
        """From the best value down to the proved bound; infinite while either is missing."""
        return max(self.fun - self.lower_bound, 0.0) if self.fun < np.inf else np.inf

    def __repr__(self) -> str:
        bounds = f"best {self.fun:.8g}, bound {self.lower_bound:.8g}, estimate {self.estimate:.8g}"
        nodes = f", gap {self.gap:.2g}; {self.nodes} nodes" if self.nodes else ""
        return f"<Round {self.number}: cuts +{len(self.added)} -{len(self.dropped)}; {bounds}{nodes}>"


@dataclass(frozen=True, eq=False)
class Probe:
    """The model's oracle, for pictures of the feasible set and the objective.

    It holds the mathematics of a `Model` without the names, which would keep the user's problem alive.
    """

    slot_count: int
    variables: Array
    start: Array
    nodes: tuple[Node, ...]
    constraints: tuple[tuple[Affine, Cone, bool], ...]
    """Each an expression, its cone, and whether it is a domain."""
    objective: Affine
    is_disciplined: bool
    integers: tuple[int, ...]
    """Where one of these entries is fractional, a set's code may be lazy, and accept what it cuts off elsewhere."""

    @classmethod
    def of(cls, model: Model, integers: Sequence[int]) -> Self:
        """Without the nodes that presolve has left unused, which may hold much data."""
        roots = [model.objective, *(each.expression for each in model.constraints)]
        return cls(
            model.slot_count,
            model.variables,
            model.start,
            tuple(model.nodes[index] for index in sorted(levels(model.nodes, roots, model.slot_count))),
            tuple((each.expression, each.cone, each.is_domain) for each in model.constraints),
            model.objective,
            model.is_disciplined,
            tuple(integers),
        )

    @cached_property
    def program(self) -> Program:
        """Compiled for the first picture."""
        model = Model()
        model.new_slots(self.slot_count)
        model.declare(self.variables, self.start)
        model.nodes = list(self.nodes)
        model.objective = self.objective
        model.is_disciplined = self.is_disciplined
        for expression, cone, is_domain in self.constraints:
            model.constrain(expression, cone, is_domain=is_domain)
        with np.errstate(all="ignore"):
            return Program(model)

    def ask(self, x: Array) -> tuple[float, Array, Array]:
        """The objective at x, and cuts (A, b) from the constraints that x violates. x must keep its bounds."""
        answer = self._answer(x)
        return answer.value, *self._on_constraints(answer)

    def cuts_at(self, x: Array, blur: Array) -> tuple[Array, Array]:
        """Cuts (A, b) for a picture that tells no points apart within `blur`, a length for each variable.

        On the edge of an open domain, as that of a logarithm, the oracle refuses x with cuts too shallow to show.
        Those are moved beyond the blur.
        """
        answer = self._answer(x)
        normals, offsets = self._on_constraints(answer)
        margins = np.abs(normals) @ blur
        is_on_edge = answer.violation == np.inf and (normals @ x - offsets <= margins).all()
        return normals, normals @ x - 2 * margins if is_on_edge else offsets

    def _on_constraints(self, answer: Answer) -> tuple[Array, Array]:
        normals = dense(answer.cuts.normals)
        own = ~normals[:, self.program.n :].any(axis=1)
        return normals[own, : self.program.n], answer.cuts.offsets[own]

    def _answer(self, x: Array) -> Answer:
        program = self.program
        is_whole = all(x[k] == round(x[k]) for k in self.integers)
        for box in program.boxes:
            box.forget()
            box.is_exact = is_whole or not isinstance(box, SetBox)
        try:
            with np.errstate(all="ignore"):
                return program.query(np.pad(x, (0, program.levels)), 10, eager=True)
        finally:
            for box in program.boxes:
                box.is_exact = True


class History(Sequence[Round]):
    def __init__(
        self,
        rounds: Sequence[Round],
        names: Sequence[str],
        maximises: bool,
        probe: Probe | None,
        integers: Sequence[int] = (),
    ) -> None:
        self.integers = tuple(integers)
        """The entries of a flattened point that must be whole numbers."""
        self._rounds = tuple(rounds)
        self._probe = probe
        self.names = tuple(names)
        """The name of each entry of a flattened point."""
        self.maximises = maximises

    def __len__(self) -> int:
        return len(self._rounds)

    def __getitem__(self, index: Any) -> Any:
        return self._rounds[index]

    def __repr__(self) -> str:
        return f"<History of {len(self)} rounds in {len(self.names)} variables>"


def probe_of(history: History) -> Probe | None:
    """None if the model has hidden variables, or many."""
    return history._probe
