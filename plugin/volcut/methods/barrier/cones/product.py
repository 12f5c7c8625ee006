"""All kept cones side by side, after the equalities, whose slack is zero and whose multiplier is free."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from volcut.methods.barrier.cones.base import KeptCone
from volcut.methods.barrier.cones.linear import Inequalities
from volcut_oracles.support.arrays import Array, Matrix


class ConeProduct:
    """Has the methods of `KeptCone`, for whole vectors."""

    def __init__(self, equality_count: int, cones: Sequence[KeptCone]) -> None:
        self.equality_count = equality_count
        self.cones = [cone for cone in cones if cone.size]
        ends = equality_count + np.cumsum([0, *(cone.size for cone in self.cones)])
        self.spans = [slice(start, end) for start, end in pairwise(ends)]
        self.size = int(ends[-1])
        self.degree = sum(cone.degree for cone in self.cones)
        self.is_polyhedral = all(isinstance(cone, Inequalities) for cone in self.cones)
        self.is_symmetric = all(cone.is_symmetric for cone in self.cones)

    def __iter__(self) -> Iterator[tuple[KeptCone, slice]]:
        return zip(self.cones, self.spans, strict=True)

    @cached_property
    def layout(self) -> tuple[object, ...]:
        """Equal for products of the same cones."""
        return self.equality_count, *(cone.layout for cone in self.cones)

    def joined(self, of_cone: Callable[[KeptCone, slice], Array]) -> Array:
        return np.concatenate([np.zeros(self.equality_count), *(of_cone(cone, span) for cone, span in self)])

    @cached_property
    def owners(self) -> Array:
        """Each cone is numbered by one of its places."""
        owners = np.arange(self.size)
        for cone, span in self:
            owners[span] = span.start + cone.owners
        return owners

    def totals(self, values: Array) -> Array:
        """For each entry, the sum of these over its cone."""
        return np.bincount(self.owners, values, self.size)[self.owners]

    def largest(self, sizes: Array) -> Array:
        """For each entry, the largest of these in its cone."""
        of_cones = np.zeros(self.size)
        np.maximum.at(of_cones, self.owners, sizes)
        return of_cones[self.owners]

    def levelling(self, sizes: Array) -> Matrix:
        maps = [sp.eye_array(self.equality_count), *(cone.levelling(sizes[span]) for cone, span in self)]
        return sp.csr_array(sp.block_diag(maps))

    def unit(self) -> Array:
        return self.joined(lambda cone, _: cone.unit())

    def scale(self, s: Array, z: Array) -> None:
        for cone, span in self:
            cone.scale(s[span], z[span])

    def target(self, mu: float, predicted: tuple[Array, Array] | None = None) -> Array:
        return self.joined(lambda cone, span: cone.target(mu, predicted and (predicted[0][span], predicted[1][span])))

    def step_limits(self, ds: Array, dz: Array) -> tuple[float, float]:
        primal = dual = np.inf
        for cone, span in self:
            of_s, of_z = cone.step_limits(ds[span], dz[span])
            primal, dual = min(primal, of_s), min(dual, of_z)
        return primal, dual

    def dual_holds(self, z: Array) -> Array:
        """For each entry, whether its cone's z is inside the dual cone."""
        flags = (cone.dual_holds(z[span])[cone.owners] for cone, span in self)
        return np.concatenate([np.ones(self.equality_count, dtype=bool), *flags])

    def is_near_path(self, s: Array, z: Array, least_mu: float) -> bool:
        return all(cone.is_near_path(s[span], z[span], least_mu) for cone, span in self)

    def products(self) -> Array:
        return np.concatenate([np.zeros(0), *(cone.products() for cone in self.cones)])

    def noise(self, rng: np.random.Generator) -> Array:
        return self.joined(lambda cone, _: cone.noise(rng))
