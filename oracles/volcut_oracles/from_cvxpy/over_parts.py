"""A sum over parts as a CVXPY atom, and constraints for all parts as a CVXPY constraint."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from volcut_oracles.cones import Orthant, Zero
from volcut_oracles.external.remote import PartBlocks, PartSet, PartSum, Remote
from volcut_oracles.external.replies import Audited
from volcut_oracles.external.subproblems import BlockValues, BlockViolations
from volcut_oracles.from_cvxpy import private
from volcut_oracles.from_cvxpy.opaque import OwnConstraint, OwnConvexAtom
from volcut_oracles.from_cvxpy.reader import Reader, numbered
from volcut_oracles.from_cvxpy.variables import as_array
from volcut_oracles.graph.affine import Affine, stack
from volcut_oracles.support.arrays import Array, symmetric_positions
from volcut_oracles.support.clock import Clock, OutOfTimeError

_ON_THE_EDGE = 1e-6  # a point this near to the domain has the value of the nearest point in it


@dataclass(frozen=True)
class StandIn:
    """What a part's variable keeps of the expression that it stands for."""

    name: str
    shape: tuple[int, ...]
    attribute: str | None

    @property
    def positions(self) -> Array:
        """Of its entries in a point. A symmetric matrix has each pair once."""
        return symmetric_positions(self.shape[0]) if self.attribute == "symmetric" else numbered(self.shape)

    @property
    def entries(self) -> Array:
        """The flat entries that make up a point."""
        return np.unique(self.positions, return_index=True)[1]


class PartsHandle(Protocol):
    name: str
    stand_ins: Sequence[StandIn]
    parameters: Sequence[Any]

    def remote(self, executor: Any, clock: Clock) -> Remote:
        """The parts, built where the executor works, at the present values of the parameters."""

    def ask(self, question: str, *args: Any) -> Any:
        """Of the parts where they last were."""


class _OverParts:
    parts: PartsHandle
    args: list[Any]

    def name(self) -> str:
        return f"{self.parts.name}({', '.join(arg.name() for arg in self.args)})"

    def parameters(self) -> list[Any]:
        found = [*(each for arg in self.args for each in arg.parameters()), *self.parts.parameters]
        return list({each.id: each for each in found}.values())

    def point(self, values: Sequence[Any]) -> Array:
        pairs = zip(self.parts.stand_ins, values, strict=True)
        return np.concatenate([as_array(value).ravel()[each.entries] for each, value in pairs])

    def audited(self, values: Sequence[Any]) -> Audited:
        return self.parts.ask("audited", self.point(values))

    def by_argument(self, weights: Array) -> list[Array]:
        """Weights on a point, in the arguments' shapes. Two symmetric entries share theirs."""
        stand_ins = self.parts.stand_ins
        pieces = np.split(weights, np.cumsum([len(each.entries) for each in stand_ins]))
        return [
            np.asarray((piece / np.bincount(each.positions.ravel()))[each.positions])
            for each, piece in zip(stand_ins, pieces, strict=False)
        ]

    def translated(self, t: Reader) -> tuple[Remote, Affine, Affine]:
        """The parts, their point, and the equalities that they put on it."""
        pairs = zip(self.parts.stand_ins, self.args, strict=True)
        argument = stack([t.finite(t.expression(arg)).take(each.entries) for each, arg in pairs])
        remote = self.parts.remote(t.executor, t.model.clock)
        rows = remote.survey.equalities
        return remote, argument, argument.mapped(sp.csr_array(rows[:, :-1])) + rows[:, -1]


class SumOver(_OverParts, OwnConvexAtom):
    def __init__(self, *args: Any) -> None:
        """The last argument is the parts."""
        self.parts = args[-1]
        private.Atom.__init__(self, *args[:-1])

    def get_data(self) -> list[Any]:
        return [self.parts]

    def numeric(self, values: list[Any]) -> Any:
        try:
            audited = self.audited(values)
        except OutOfTimeError:
            return np.float64(np.nan)
        return np.float64(audited.value if audited.violation <= _ON_THE_EDGE else np.inf)

    def _grad(self, values: list[Any]) -> list[Any]:
        reply = self.parts.ask("query", point := self.point(values))
        gradient, has_value = reply.gradient, not reply.moved
        if (survey := self.parts.ask("survey")).blocks:
            cuts = PartBlocks(Remote(self.parts.ask, survey), np.inf).values(point, 0)
            gradient, has_value = gradient + cuts.slopes.sum(axis=0), has_value and cuts.exact.sum() < np.inf
        if not has_value:
            return [None] * len(values)
        return [sp.csc_array(slope.reshape((-1, 1), order="F")) for slope in self.by_argument(gradient)]


class ForAll(_OverParts, OwnConstraint):
    def __init__(self, *args: Any) -> None:
        """The last two arguments are the parts, and the constraint's id or None."""
        self.parts = args[-2]
        private.Constraint.__init__(self, list(args[:-2]), args[-1])

    def get_data(self) -> list[Any]:
        return [self.parts, self.id]

    @property
    def residual(self) -> Any:
        values = [arg.value for arg in self.args]
        return None if any(value is None for value in values) else np.float64(self.audited(values).violation)

    def save_dual_value(self, value: Sequence[Array]) -> None:
        for variable, own in zip(self.dual_variables, value, strict=True):
            variable.save_value(own)


def sum_of_parts(t: Reader, atom: SumOver) -> Affine:
    remote, argument, equalities = atom.translated(t)
    if equalities.size:
        t.model.restrict(equalities, Zero())
    if remote.survey.constrained:
        t.model.restrict(argument, PartSet(remote))
    total = Affine.constant(0.0)
    if remote.survey.with_blocks < remote.survey.parts:
        total = t.model.apply(PartSum(remote), argument, count=1)
    if not remote.survey.with_blocks:
        return total
    blocks, count = PartBlocks(remote, t.feas_tol), remote.grouping.total
    for_each = argument.take(np.tile(np.arange(argument.size), count))
    t.model.restrict(-t.model.apply(BlockViolations(blocks), for_each, count=count), Orthant())
    return total + t.model.apply(BlockValues(blocks, 0), for_each, count=count).sums()


def set_of_parts(t: Reader, constraint: ForAll) -> tuple[Affine, PartSet, Callable[[Array], Any], Array]:
    """The fields of a `Conic`. The duals are one multiplier for each entry of x, from all rows of all parts."""
    remote, argument, equalities = constraint.translated(t)
    rows = remote.survey.equalities[:, :-1]

    def arrange(duals: Array) -> list[Array]:
        return constraint.by_argument(duals[: len(rows)] @ rows + duals[len(rows) :])

    return argument, PartSet(remote), arrange, t.model.constrain(equalities, Zero())
