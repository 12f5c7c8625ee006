"""The central-cut volumetric method, to the letter of the paper.

P = {x : Ax >= b} has m rows in n variables and starts as the cube ‖x‖∞ <= 1. With slacks S:

    G = AᵀS⁻²A,   V = ½ ln det G,   σ = diag(S⁻¹AG⁻¹AᵀS⁻¹),   g = -AᵀS⁻¹σ,   Q = AᵀS⁻¹ diag(σ) S⁻¹A.

1. If V >= 0.7 n L + n ln m, stop: the set has less volume than a ball of radius 2^(-L).
2. If min σ >= ε, call the oracle, put its cut through x, and step off the cut along G⁻¹a.
3. Otherwise delete the row with the least σ.
4. Take damped steps along -Q⁻¹g until the proximity is at most γ.

The paper finds a point. To minimise, the objective's subgradient is the cut at a feasible point.

Source: K. M. Anstreicher, "Towards a practical volumetric cutting plane method for convex programming",
SIAM J. Optim. 9 (1998).
"""

import numpy as np

from volcut.methods.central import CentralCuts
from volcut.methods.volumetric.barrier import Ellipsoid
from volcut_oracles.support.arrays import Array

EPSILON = 0.04
GAMMA = 0.01
_AFFINE_STEP = 0.5  # off a new cut, in radii of the ellipsoid, so that all slacks stay positive
_MOST_STEPS = 500  # far more than the theory needs, so only rounding uses them up
_MOST_CHANGE = 0.5  # of a slack in one step, within which the quadratic model of V holds


class Polytope:
    """The rows A, the point x and its slacks. The slacks are updated, never recomputed from b."""

    def __init__(self, n: int) -> None:
        self.normals = np.concatenate([np.eye(n), -np.eye(n)])
        self.slacks = np.ones(2 * n)
        self.x = np.zeros(n)
        self.ellipsoid = Ellipsoid(self.normals, self.slacks)
        self.steps = 0

    def _move(self, step: Array) -> None:
        self.x = self.x + step
        self.slacks = self.slacks + self.normals @ step
        self.ellipsoid = Ellipsoid(self.normals, self.slacks)

    def add(self, normal: Array) -> bool:
        """Add aᵀy >= aᵀx. Like `delete`, it returns whether the new centre was found."""
        whitened = np.linalg.solve(self.ellipsoid.r.T, normal)
        self.normals = np.vstack([self.normals, normal])
        self.slacks = np.append(self.slacks, 0.0)
        self._move(_AFFINE_STEP * self.ellipsoid.direction(whitened / np.linalg.norm(whitened)))
        return self._centre()

    def delete(self, row: int) -> bool:
        self.normals = np.delete(self.normals, row, axis=0)
        self.slacks = np.delete(self.slacks, row)
        self.ellipsoid = Ellipsoid(self.normals, self.slacks)
        return self._centre()

    def _centre(self) -> bool:
        for _ in range(_MOST_STEPS):
            ellipsoid = self.ellipsoid
            sigma = ellipsoid.leverages
            move = ellipsoid.solve(sigma, sigma)  # -Q⁻¹g, in whitened coordinates
            changes = ellipsoid.u @ move
            least = sigma.min()
            mu = min((2 * np.sqrt(least) - least) ** -0.5, np.sqrt((1 + np.sqrt(len(sigma))) / 2))
            proximity = mu * np.sqrt(abs(sigma @ changes))
            if not proximity > GAMMA:
                return bool(np.isfinite(proximity))
            # Since Q <= H <= 3Q, the exact Newton length along this line lies between 1/3 and 1.
            squares = np.sum((ellipsoid.u.T @ (ellipsoid.u * changes[:, None])) ** 2)
            length = (sigma @ changes) / (3 * sigma @ changes**2 - 2 * squares)
            self._move(ellipsoid.direction(move) * min(length, _MOST_CHANGE / np.abs(changes).max()))
            self.steps += 1
        return False


class TextbookVolumetric(CentralCuts):
    name = "volumetric"

    def _restart(self, n: int) -> None:
        self._polytope = Polytope(n)
        self._serials = [-1] * (2 * n)

    def _cut(self, normals: Array, serials: Array) -> bool:
        polytope = self._polytope
        before = polytope.steps
        centred = polytope.add(-normals[0])
        self._serials.append(int(serials[0]))
        self.rows_held = len(polytope.slacks)
        while centred and not self._is_too_small() and polytope.ellipsoid.leverages.min() < EPSILON:
            row = int(polytope.ellipsoid.leverages.argmin())
            centred = polytope.delete(row)
            del self._serials[row]
        self.newton_steps += polytope.steps - before
        return centred

    def _is_too_small(self) -> bool:
        m, n = self._polytope.normals.shape
        return bool(self._polytope.ellipsoid.barrier >= 0.7 * n * -np.log2(self._least_radius) + n * np.log(m))

    def _position(self) -> Array:
        return self._polytope.x

    def _geometry(self) -> tuple[Array, Array, Array]:
        return -self._polytope.normals, self._polytope.slacks, self._polytope.ellipsoid.r

    def serials_held(self) -> Array:
        return np.array(self._serials) if self._version else self.state.pool.serials
