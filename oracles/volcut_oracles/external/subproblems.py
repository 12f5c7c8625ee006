"""Blocks of a model as atoms of the first stage: their least values, and how far they are from having any.

With the linking variables x fixed, a block's multipliers give a linear function below its least value, and those of an
infeasible block one that is positive only where it is infeasible. Blocks are added up in groups, one for each output.

Source: J. F. Benders, "Partitioning procedures for solving mixed-variables programming problems", Numerische
Mathematik 4 (1962); R. M. Van Slyke and R. Wets, "L-shaped linear programs", SIAM J. Appl. Math. 17 (1969).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from volcut_oracles.graph.atom import Atom, Tangent
from volcut_oracles.support.arrays import Array


class GroupCuts(NamedTuple):
    """A row for each group."""

    exact: Array
    """The value of the solutions found; infinite where there is none."""
    values: Array
    """Of the cuts at the point, which are a little lower; -inf where there is no cut."""
    slopes: Array
    terms: Array
    """The sizes of the terms that the slopes are sums of."""
    evidence: object = None
    """The multipliers of the blocks' rows."""


class Subproblems(Protocol):
    def values(self, x: Array, aim: int) -> GroupCuts:
        """`aim` numbers the sum that is minimised: the objective's, or that of a linking row."""

    def violations(self, x: Array) -> GroupCuts:
        """Zero for a group that is feasible."""

    def rates(self, direction: Array, aim: int) -> Array:
        """Of the values far along a ray; infinite where a block turns infeasible."""


def _tangent(cuts: GroupCuts) -> Tangent:
    return Tangent(
        cuts.values,
        lambda rows: [cuts.slopes[rows]],
        moved=bool((cuts.values != cuts.exact).any()),
        terms=lambda rows: [cuts.terms[rows]],
        evidence=cuts.evidence,
    )


@dataclass(frozen=True)
class BlockValues(Atom):
    """All rows of its argument are the same x."""

    blocks: Subproblems
    aim: int
    opaque = True

    def exact(self, args: Sequence[Array]) -> Array:
        return self.blocks.values(args[0][0], self.aim).exact

    def tangent(self, args: Sequence[Array], margin: float | None = None) -> Tangent:
        return _tangent(self.blocks.values(args[0][0], self.aim))

    def recession(self, directions: Sequence[Array], args: Sequence[Array]) -> Array:
        return self.blocks.rates(directions[0][0], self.aim)


@dataclass(frozen=True)
class BlockViolations(Atom):
    """It is no one convex function, but each tangent is at most zero wherever the blocks are feasible."""

    blocks: Subproblems
    opaque = True

    def exact(self, args: Sequence[Array]) -> Array:
        return self.blocks.violations(args[0][0]).exact

    def tangent(self, args: Sequence[Array], margin: float | None = None) -> Tangent:
        return _tangent(self.blocks.violations(args[0][0]))

    def recession(self, directions: Sequence[Array], args: Sequence[Array]) -> Array:
        return np.where(self.blocks.rates(directions[0][0], 0) < np.inf, 0.0, np.inf)
