"""The analytic centre of rows, bounds and matrix inequalities, weighted toward a low cost.

The centre for the weight 1/μ minimises `cost @ z / μ - Σ ln s - Σ ln det S` on the equalities. With
multipliers y on the slacks s, Z on the matrices S and ν on the equalities, it solves

    cost + Aᵀy + Eᵀν - Fᵀ(Z) = 0,      y ∘ s = μ,      SZ = μI,      s = b - Az,      S = C + F(z).

Primal-dual Newton steps with Mehrotra's correction find it from any point with positive s, y, S and Z,
feasible or not. Bounds are rows, which follow the cuts in s and y but are never stored as a matrix.
"""

from dataclasses import dataclass

import numpy as np

from volcut.methods.analytic.blocks import MatrixBlock
from volcut.methods.analytic.newton_system import NewtonSystem
from volcut.proofs.checker import Multipliers
from volcut.search.state import Search
from volcut_oracles.arrays import Array, scale_columns
from volcut_oracles.cuts import join

_TO_BOUNDARY = 0.98


@dataclass(frozen=True)
class _Direction:
    dz: Array
    dnu: Array
    ds: Array
    dy: Array
    matrix_steps: list[tuple[Array, Array]]
    """dS and dZ for each block."""
    scaled_steps: list[tuple[Array, Array]]
    primal: float
    dual: float
    """The longest steps to the boundary."""


def _longest(relative_changes: list[Array]) -> float:
    worst = -min(changes.min(initial=0.0) for changes in relative_changes)
    return 1 / worst if worst > 0 else np.inf


class Centring:
    def __init__(self, search: Search) -> None:
        self.search = search
        program = search.program
        box = search.box
        self.blocks = [MatrixBlock(program, index) for index in search.pool.kept_cones]
        self._movable = program.lower < program.upper
        sides = [np.flatnonzero(self._movable & np.isfinite(side)) for side in (box.upper, box.lower)]
        self._bounded = np.concatenate(sides)
        self._signs = np.repeat([1.0, -1.0], [len(side) for side in sides])
        self.first_cut = len(self._bounded)
        self._equalities = scale_columns(search.pool.equalities.normals, self._movable * 1.0)
        self._normals = self._raw_normals = search.program.no_cuts().normals
        self.z = program.start
        self.nu = np.zeros(len(search.pool.equalities))
        self.s = self.y = np.zeros(0)
        self.cost = program.cost
        self.offsets = np.zeros(0)
        self.shift = 0.0
        """How far every inequality is relaxed, so that a flat set has an interior."""
        self.residual_share = 1.0
        """The share of the infeasibility that a step goes for. It falls when steps jam, to let them recentre."""
        self.system: NewtonSystem | None = None

    def hold_levels(self, held: bool) -> None:
        """Keep the objective's levels where they are, and leave the cost out; or stop doing so."""
        program = self.search.program
        self._movable[program.n :] = not held
        self.cost = program.cost * (not held)

    def set_rows(self, normals: Array, offsets: Array) -> None:
        self._raw_normals = normals
        self.offsets = offsets
        self._normals = normals if self._movable.all() else scale_columns(normals, self._movable * 1.0)

    @property
    def degree(self) -> int:
        return max(len(self.s) + sum(block.degree for block in self.blocks), 1)

    @property
    def gap(self) -> float:
        return float(self.y @ self.s) + sum(float((block.s * block.z).sum()) for block in self.blocks)

    def _bound_values(self) -> Array:
        return np.where(self._signs > 0, self.search.box.upper[self._bounded], -self.search.box.lower[self._bounded])

    def _is_artificial(self) -> Array:
        box = self.search.box
        return np.where(self._signs > 0, box.artificial_upper[self._bounded], box.artificial_lower[self._bounded])

    def slacks(self) -> Array:
        of_bounds = self._bound_values() - self._signs * self.z[self._bounded] + self.shift * self.bound_tolerance
        return np.concatenate([of_bounds, self.offsets - self._raw_normals @ self.z])

    @property
    def bound_tolerance(self) -> float:
        return 1e-3 if len(self.nu) else 0.0

    def _rows_times(self, step: Array) -> Array:
        return np.concatenate([self._signs * step[self._bounded], self._normals @ step])

    def _on_variables(self, of_bounds: Array) -> Array:
        return np.bincount(self._bounded, of_bounds, len(self.z))

    def _gradient(self, y: Array, nu: Array, duals: list[Array]) -> Array:
        """Aᵀy + Eᵀν - Fᵀ(Z)."""
        total = self._on_variables(self._signs * y[: self.first_cut]) + y[self.first_cut :] @ self._normals
        total = total + nu @ self._equalities - sum(b.adjoint(dual) for b, dual in zip(self.blocks, duals, strict=True))
        return total * self._movable

    def _matrix_values(self) -> list[Array]:
        return [block.value(self.z) + self.shift * block.identity for block in self.blocks]

    def restart(self, widths: Array, mu: float) -> None:
        """Start afresh, with slacks as large as a move of the variables by these widths makes them."""
        reach = np.concatenate([widths[self._bounded], abs(self._normals) @ widths])
        self.s = np.maximum(np.abs(self.slacks()), np.where(reach > 0, reach, 1.0))
        self.y = mu / self.s
        self.nu = np.zeros(len(self.nu))
        for block, value in zip(self.blocks, self._matrix_values(), strict=True):
            sizes = np.maximum(np.linalg.norm(value, axis=(1, 2)), block.reach(widths))
            sizes = np.where(sizes > 0, sizes, 1.0)[:, None, None]
            block.s = block.identity * sizes
            block.z = block.identity * mu / sizes

    def inflate(self, primal: float, dual: float) -> None:
        """Back away from the boundary, so that Newton's method does not jam on deep cuts."""
        self.s = primal * self.s
        self.y = dual * self.y
        for block in self.blocks:
            block.s = primal * block.s
            block.z = dual * block.z

    def factor(self, weights: Array | None = None) -> NewtonSystem:
        d = self.y / self.s if weights is None else weights
        pieces = [piece for block in self.blocks for piece in block.hessian()]
        h = self._on_variables(d[: self.first_cut]) + ~self._movable
        return NewtonSystem(self._normals, d[self.first_cut :], h, pieces, self._equalities)

    def spread(self) -> float:
        """The largest factor between a product y s, or an eigenvalue of SZ, and their mean."""
        for block in self.blocks:
            block.rescale()
        products = np.concatenate(
            [self.y * self.s, *(block.products for block in self.blocks), [self.gap / self.degree]]
        )
        return float(max(products.max() / products[-1], products[-1] / products.min())) if len(products) > 1 else 1.0

    def _direction(self, system: NewtonSystem, mu: float, earlier: _Direction | None) -> _Direction:
        """Toward μ, removing the share `self.residual_share` of the infeasibility."""
        share = self.residual_share
        first = self.first_cut
        d = self.y / self.s
        misses = share * (self.slacks() - self.s)
        seconds: list[Array | float] = [0.0] * len(self.blocks)
        terms = (mu - (earlier.ds * earlier.dy if earlier else 0.0)) / self.s - d * misses
        if earlier:
            seconds = [0.5 * (a @ b + b @ a) for a, b in earlier.scaled_steps]
        matrix_misses = [
            share * (value - block.s) for block, value in zip(self.blocks, self._matrix_values(), strict=True)
        ]
        targets = [block.target(mu, second) for block, second in zip(self.blocks, seconds, strict=True)]
        aims = [t - block.weighted(miss) for block, t, miss in zip(self.blocks, targets, matrix_misses, strict=True)]
        kept = self._gradient(self.y, self.nu, [block.z for block in self.blocks])
        right = (
            (1 - share) * kept
            - share * self.cost * self._movable
            - self._gradient(np.pad(terms[:first], (0, len(terms) - first)), self.nu, aims)
        )
        dz, dnu, weights = system.solve(
            terms[first:], right, -share * self.search.pool.equalities.violations(self.z) * self._has_movable()
        )
        moves = self._rows_times(dz)
        ds = misses - moves
        dy = np.concatenate([terms[:first] + (d * moves)[:first], weights]) - self.y
        steps = []
        scaled = []
        for block, target, miss, second in zip(self.blocks, targets, matrix_misses, seconds, strict=True):
            change = miss + block.change(dz)
            steps.append((change, target - block.z - block.weighted(change)))
            scaled.append(block.scaled(change, mu, second))
        primal = _longest([ds / self.s, *(b.relative(pair[0]) for b, pair in zip(self.blocks, scaled, strict=True))])
        dual = _longest([dy / self.y, *(b.relative(pair[1]) for b, pair in zip(self.blocks, scaled, strict=True))])
        return _Direction(dz, dnu, ds, dy, steps, scaled, primal, dual)

    def _has_movable(self) -> Array:
        return abs(self._equalities) @ np.ones(len(self.z)) > 0

    def step(self, least_mu: float) -> tuple[float, float]:
        """One Newton step toward a μ of at least this. Returns the shares of primal and dual infeasibility removed.

        Call `spread` first: it brings the blocks' scalings up to date.
        """
        self.system = system = self.factor()
        mu = self.gap / self.degree
        if self.residual_share < 1:
            least_mu = max(least_mu, mu)
        if mu > 2 * least_mu:
            guess = self._direction(system, 0.0, None)
            primal = min(1.0, guess.primal)
            dual = min(1.0, guess.dual)
            reached = float((self.s + primal * guess.ds) @ (self.y + dual * guess.dy))
            reached += sum(
                b.gap_after(primal * a, dual * c) for b, (a, c) in zip(self.blocks, guess.scaled_steps, strict=True)
            )
            aim = max(least_mu, mu * min(1.0, reached / self.gap) ** 2)
        else:
            aim = least_mu
            guess = self._direction(system, least_mu, None)
        chosen = self._direction(system, aim, guess)
        if (
            min(chosen.primal, chosen.dual, 1.0) < 0.9 * min(guess.primal, guess.dual, 1.0)
            or min(guess.primal, guess.dual) < 0.1
        ):
            plain = self._direction(system, aim, None) if mu > 2 * least_mu else guess
            chosen = max(plain, chosen, key=lambda direction: min(direction.primal, direction.dual))
        share = 0.9 + (_TO_BOUNDARY - 0.9) * min(chosen.primal, chosen.dual, 1.0)
        primal = min(1.0, share * chosen.primal)
        dual = min(1.0, share * chosen.dual)
        if not np.isfinite(chosen.dz.sum() + chosen.dy.sum()):
            raise np.linalg.LinAlgError("The Newton step is not finite.")
        self.z = self.z + primal * chosen.dz
        self.s = self.s + primal * chosen.ds
        self.nu = self.nu + dual * chosen.dnu
        self.y = self.y + dual * chosen.dy
        for block, (ds, dz) in zip(self.blocks, chosen.matrix_steps, strict=True):
            block.s = block.s + primal * ds
            block.z = block.z + dual * dz
        removed = self.residual_share * primal, self.residual_share * dual
        shortest = min(primal, dual)
        self.residual_share = min(
            1.0, self.residual_share * (max(5 * shortest, 0.01) if shortest < 0.1 else 10 * shortest)
        )
        return removed

    def contradiction(self, widths: Array) -> float:
        """How clearly the multipliers show that no point lies within these widths: above 1 they do."""
        duals = [block.z for block in self.blocks]
        total = self.y @ self.slacks() - self.nu @ self.search.pool.equalities.violations(self.z)
        total += sum((dual * value).sum() for dual, value in zip(duals, self._matrix_values(), strict=True))
        return float(-total / (np.abs(self._gradient(self.y, self.nu, duals)) @ widths + 1e-9 * self.gap))

    def sampled_steps(self, count: int, rng: np.random.Generator) -> Array:
        """Random steps, one in each column, whose covariance is the inverse of the barrier's Hessian."""
        assert self.system is not None
        sizes = np.sqrt(self.y / self.s)
        none = [0 * block.identity for block in self.blocks]
        pushes = [
            self._gradient(sizes * rng.standard_normal(len(sizes)), 0 * self.nu, none)
            + sum(block.noise(rng) for block in self.blocks) * self._movable
            for _ in range(count)
        ]
        return np.sqrt(self.gap / self.degree) * self.system.solve_roughly(np.array(pushes).T)

    def multipliers(self, cost: Array) -> Multipliers:
        """The multipliers, moved by least squares so that they do without the artificial box.

        Each moves in proportion to its size, which is far better conditioned than the barrier's metric.
        Those that must vanish are pushed near to zero or below, and clipped; a few passes settle them.
        """
        first = self.first_cut
        artificial = np.pad(self._is_artificial(), (0, len(self.y) - self.first_cut))
        weights = self.y * np.where(artificial, 1e-5, 1.0)
        for block in self.blocks:
            block.scale_by_duals()
        y = self.y * ~artificial
        nu = self.nu
        duals = [block.z for block in self.blocks]
        system = self.factor(weights)
        zeros = np.zeros(len(self.y) - first)
        for _ in range(5):
            residual = cost * self._movable + self._gradient(y, nu, duals)
            dz, dnu, changes = system.solve(zeros, -residual, 0 * nu)
            moved = y + np.concatenate([(weights * self._rows_times(dz))[:first], changes])
            y = np.where((moved > 1e-3 * self.y) & ~artificial, moved, 0.0)
            nu = nu + dnu
            duals = [b.clipped(z - b.weighted(b.change(dz))) for b, z in zip(self.blocks, duals, strict=True)]
        parts = [block.as_cuts(dual) for block, dual in zip(self.blocks, duals, strict=True)]
        cuts = join([self.search.pool.cuts[: len(y) - first], *(part[0] for part in parts)])
        magnitudes = sum(block.magnitudes(dual) for block, dual in zip(self.blocks, duals, strict=True))
        return Multipliers(cuts, np.concatenate([y[first:], *(part[1] for part in parts)]), nu, magnitudes)
