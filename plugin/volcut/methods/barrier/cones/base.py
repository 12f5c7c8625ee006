"""What a Newton step needs of a kept cone.

One object stands for all cones of one kind, as flat arrays. Its slack s lies inside the cone and its
multiplier z inside the dual cone. They are on the central path for μ if s = -μ ∇f(z), where f is the dual
cone's barrier. `scale` finds a positive definite H with H z = s, and Newton's equation for the path is then

    ds + H dz = target(μ).
"""

from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from volcut_oracles.support.arrays import Array, Matrix


class KeptCone:
    is_symmetric: ClassVar[bool] = True

    size: int
    """The length of s and z."""
    degree: int
    """The barrier's parameter: sᵀz = degree · μ on the path."""
    owners: Array
    """For each entry, the number of its cone. A cone's entries may only be rescaled together."""
    extra_signs: Array = np.zeros(0)
    """Unknowns that the cone adds to the Newton system, by the sign of their pivots."""

    @property
    def layout(self) -> tuple[object, ...]:
        """Equal for objects that can stand for each other."""
        return type(self), self.owners.tobytes()

    def selection(self) -> Matrix:
        """The map from the entries of the model's constraints to s."""
        return sp.eye_array(self.size, format="csr")

    def levelling(self, sizes: Array) -> Matrix:
        """A map of each cone onto itself, after which entries of these sizes are alike. It keeps their mean size."""
        return sp.eye_array(self.size, format="csr")

    def unit(self) -> Array:
        """The point with s = z on the path for μ = 1."""
        raise NotImplementedError

    def scale(self, s: Array, z: Array) -> None:
        """All that follows is at this pair. Raises `LinAlgError` if rounding has put it on the boundary."""
        raise NotImplementedError

    def pattern(self) -> tuple[Array, Array]:
        """The rows and columns of `entries`. Each place occurs once; the extra unknowns come after `size`."""
        raise NotImplementedError

    def entries(self) -> Array:
        """Of a symmetric matrix that leaves -H when the extra unknowns are eliminated."""
        raise NotImplementedError

    def times(self, dz: Array) -> Array:
        """H dz."""
        raise NotImplementedError

    def target(self, mu: float, predicted: tuple[Array, Array] | None) -> Array:
        """With a predicted step (ds, dz), it is corrected for that step's second-order error."""
        raise NotImplementedError

    def step_limits(self, ds: Array, dz: Array) -> tuple[float, float]:
        """How far s, and how far z, can go. A limit above 1 need not be exact."""
        raise NotImplementedError

    def dual_holds(self, z: Array) -> Array:
        """For each cone, whether z is inside its dual."""
        raise NotImplementedError

    def is_near_path(self, s: Array, z: Array, least_mu: float) -> bool:
        """Whether a step may end here. A symmetric cone's scaling copes with any interior pair."""
        return True

    def products(self) -> Array:
        """Numbers that all equal μ on the path, and spread out away from it."""
        raise NotImplementedError

    def noise(self, rng: np.random.Generator) -> Array:
        """A random vector whose covariance is H."""
        raise NotImplementedError
