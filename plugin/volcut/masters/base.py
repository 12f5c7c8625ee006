"""What is asked of, and answered by, a solver of the linear master problem."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

import numpy as np

from volcut_oracles.support.arrays import Array, Matrix

_LEAST_SECONDS = 0.05


def seconds_until(deadline: float) -> float:
    """A solver gets a little time even at the deadline, since some read a limit of zero as none."""
    return max(deadline - time.perf_counter(), _LEAST_SECONDS)


class Verdict(Enum):
    SOLVED = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    CUT_OFF = auto()
    LIMIT = auto()
    FAILED = auto()


@dataclass(frozen=True)
class Sides:
    """The right-hand sides of `A z <= offsets`, `E z = targets` and `lower <= z <= upper`."""

    offsets: Array
    targets: Array
    lower: Array
    upper: Array


@dataclass(frozen=True)
class Vertex:
    """With SOLVED, `cost + Aᵀ weights + Eᵀ equality_weights` presses on the bounds only."""

    verdict: Verdict
    point: Array
    weights: Array
    equality_weights: Array

    @staticmethod
    def without_point(verdict: Verdict) -> Vertex:
        return Vertex(verdict, np.zeros(0), np.zeros(0), np.zeros(0))

    def unscaled(self, origin: Array, columns: Array, rows: Array, equality_rows: Array) -> Vertex:
        """For a program that was solved in (z - origin) / columns, with its rows multiplied by these factors."""
        if self.verdict is not Verdict.SOLVED:
            return self
        return Vertex(
            self.verdict, origin + self.point * columns, self.weights * rows, self.equality_weights * equality_rows
        )


class Master(Protocol):
    """A linear program whose equalities are fixed, and whose inequalities come and go."""

    def add(self, normals: Matrix) -> None: ...

    def keep(self, kept: Array) -> None: ...

    def solve(self, cost: Array, sides: Sides, deadline: float = np.inf) -> Vertex: ...


@dataclass(frozen=True)
class LinearProgram:
    """Minimise `cost @ z` with `row_lower <= rows @ z <= row_upper` and `lower <= z <= upper`."""

    cost: Array
    rows: Matrix
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array


@dataclass(frozen=True)
class Aim:
    """What a mixed-integer master is asked for, in its own units."""

    integers: Array
    constant: float = 0.0
    """Of the objective. It counts in the gaps, the cutoff and the bound."""
    gap: float = 0.0
    """The relative gap at which to stop,"""
    absolute_gap: float = 0.0
    """or the absolute one."""
    cutoff: float = np.inf
    start: Array | None = None
    """NaN where it is not known."""
    tolerance: float | None = None
    """Of rows and integrality, if not the solver's own."""
    seeks_points: bool = True
    """False if the start is likely the best point, and only the bound is wanted."""
    most_nodes: int | None = None
    deadline: float = np.inf


@dataclass(frozen=True)
class Report:
    """From a mixed-integer master: the solutions met since the last report. Only the last has a verdict."""

    points: Sequence[Array]
    bound: float
    nodes: int
    verdict: Verdict | None = None
