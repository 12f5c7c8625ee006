"""A model as plain data, with its truth."""

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from support.planted.numbers import rational


@dataclass(frozen=True, eq=False)
class Block:
    """A cone or an atom, named by `kind`, of the argument u = A x + b.

    As a term of the objective it is weight * atom(u). As a constraint it says that u is in the cone, or that
    weight * atom(u[1:]) <= u[0].
    """

    kind: str
    A: np.ndarray
    b: np.ndarray
    weight: float = 1.0

    def at(self, x):
        """The argument, in fractions."""
        found, (where, columns) = rational(self.b), np.nonzero(self.A)
        np.add.at(found, where, rational(self.A[where, columns]) * rational(x)[columns])
        return found


def rows(A, b, kind="nonneg"):
    """A x + b >= 0, or A x + b in another cone."""
    return Block(kind, np.array(A, dtype=float, ndmin=2), np.array(b, dtype=float, ndmin=1))


@dataclass(frozen=True, eq=False)
class Model:
    """Minimise cost @ x + constant + the terms, within the bounds and the constraints."""

    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    constraints: tuple[Block, ...]
    terms: tuple[Block, ...]
    constant: float
    status: str
    optimum: Fraction | None
    """Exact, unless it holds a root, an exponential or a logarithm. Those have at least a double's digits."""
    point: np.ndarray
    """In fractions: an optimal point, or the start of the ray. Of an infeasible model, any point."""
    ray: np.ndarray
    """Zero unless the model is unbounded."""
    unit: float
    """The size of the objective's ordinary coefficients."""
    reach: float = 1.0
    """The size, in their first units, of variables whose large values cancel."""
    is_tame: bool = False
    """Whether it is known that no violation of a linear row pays at a price of 1e12."""

    def with_blocks(self, change):
        """With `change` applied to each constraint and each term."""
        return replace(self, constraints=tuple(map(change, self.constraints)), terms=tuple(map(change, self.terms)))


def model(cost, constraints, optimum, point, *, terms=(), lower=-np.inf, upper=np.inf, integer=False, **rest):
    """An optimum of None stands for an infeasible model, or with a ray for an unbounded one."""
    cost = np.array(cost, dtype=float)
    status = "optimal" if optimum is not None else "unbounded" if "ray" in rest else "infeasible"
    return Model(
        cost=cost,
        lower=np.full(len(cost), lower, dtype=float),
        upper=np.full(len(cost), upper, dtype=float),
        integer=np.full(len(cost), integer, dtype=bool),
        constraints=tuple(constraints),
        terms=tuple(terms),
        status=status,
        optimum=None if optimum is None else Fraction(optimum),
        point=rational(point),
        **{"constant": 0.0, "ray": np.zeros(len(cost)), "unit": max(1.0, np.abs(cost).max())} | rest,
    )
