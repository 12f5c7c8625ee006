"""What a solve returns, and what the search for a conflict does."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np

from volcut.history import History
from volcut_oracles.support.arrays import Array


class Status(StrEnum):
    """How a solve ended. Each member equals its name in lower case."""

    OPTIMAL = "optimal"
    FEASIBLE = "feasible"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    TOO_SMALL = "too_small"
    OPTIMAL_INACCURATE = "optimal_inaccurate"
    INFEASIBLE_INACCURATE = "infeasible_inaccurate"
    UNBOUNDED_INACCURATE = "unbounded_inaccurate"
    ITERATION_LIMIT = "iteration_limit"
    NODE_LIMIT = "node_limit"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"
    STOPPED = "stopped"
    STALLED = "stalled"
    CUT_OFF = "cut_off"

    def __repr__(self) -> str:
        return repr(self.value)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """The outcome of a solve. A maximisation is reported as the minimisation of the negated objective."""

    status: Status
    message: str
    x: Array | None
    """The best point. After a limit it is the least infeasible one if none was feasible."""
    fun: float
    """The objective at x; infinite if no feasible point is known."""
    lower_bound: float
    """Proved by multipliers on valid cuts, or with integers by the search; -inf if no bound was proved."""
    ray: Array | None
    """With the status `unbounded`: the objective improves without end along x + s * ray."""
    algorithm: str
    rounds: int
    oracle_calls: int
    newton_steps: int
    max_cuts_held: int
    seconds: float
    nodes: int = 0
    """Of the search trees, for a model with integers."""
    history: History | None = None
    """The rounds, if the option `history` was set."""
    bound_source: str | None = None
    """Is "checked" if VOLCUT checked the bound, "master" if it is a master solver's word, and None if there is none."""
    route: str | None = None
    """What really ran, such as "newton" or "interior". None if that is not known, as in an earlier release's pickle."""
    blocks: int = 0
    """The number of subproblems; 0 if the model was not decomposed."""

    def __repr__(self) -> str:
        point = "none" if self.x is None else np.array2string(self.x, 100, 6, threshold=8, prefix=" " * 15)
        nodes = f"{self.nodes} nodes, " if self.nodes else ""
        blocks = f"{self.blocks} blocks, " if self.blocks else ""
        work = f"{blocks}{self.rounds} rounds, {nodes}{self.oracle_calls} oracle calls, {self.seconds:.2g} s"
        route = "" if self.route in (None, self.algorithm) else f", route {self.route}"
        return (
            f"{self.status}: {self.message}\n"
            f"  fun          {self.fun:.10g}\n"
            f"  lower_bound  {self.lower_bound:.10g}\n"
            f"  x            {point}\n"
            f"  algorithm    {self.algorithm}{route} ({work})"
        )


SHOWN = 20
"""The most members of a conflict that its table lists."""


@dataclass(frozen=True, eq=False)
class Member:
    """One condition of a conflict."""

    constraint: Any
    """The user's constraint, the variable whose bound it is, or the objective whose domain it is."""
    index: int | tuple[int, ...] | None
    """The entry of a CVXPY array."""
    name: str

    def __repr__(self) -> str:
        return f"<{self.name}>"


@dataclass(frozen=True, eq=False, repr=False)
class Conflict(Sequence[Member]):
    """Conditions that cannot all hold; none if the model is feasible."""

    _members: tuple[Member, ...]
    is_irreducible: bool
    """Whether each member was shown to be needed."""
    message: str
    _texts: tuple[str, ...] = ()
    """What the first members say."""

    def __len__(self) -> int:
        return len(self._members)

    def __getitem__(self, index: Any) -> Any:
        return self._members[index]

    def __repr__(self) -> str:
        rows = [(member.name, text) for member, text in zip(self._members, self._texts, strict=False)]
        width = max((len(name) for name, _ in rows), default=0)
        more = [f"  and {len(self) - len(rows):,} more"] if len(self) > len(rows) else []
        return "\n".join([self.message, *(f"  {name:{width}}  {text}" for name, text in rows), *more])
