"""Spectral steps: on an eigenvalue model, the point to ask is the optimum of a few small matrix cuts.

For a basis V of a few eigenvectors, VᵀS(x)V ⪰ 0 is a cut on S(x) ⪰ 0 that holds all cuts vᵀS(x)v >= 0 from their span.
The model with these in the place of its large matrices is a small SDP. The lowest eigenvectors at
its optimum make the next basis. A quadratic term stands for the other eigenvectors, so that the optima converge as
Newton's method does. The last duals then give ordinary cuts and their multipliers. The oracle assesses the point,
and the judge the bound. If no proof comes, the volumetric method takes over.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from volcut.loop.method import Proposal
from volcut.loop.state import LoopState
from volcut.methods.boxless import Boxless
from volcut.methods.spectral.bases import Basis, leading_rows
from volcut.methods.spectral.certificate import balanced, certificate
from volcut.methods.spectral.small_sdp import SdpIterate, path
from volcut_oracles.linalg.equalities import solve_equalities
from volcut_oracles.oracle.program import Program
from volcut_oracles.structure.pencils import Pencils, has_pencil_form, pencil_form
from volcut_oracles.support.arrays import Array, dense
from volcut_oracles.support.clock import OutOfTimeError

_MOST_VARIABLES = 100
_LEAST_ORDER = 50  # a smaller matrix is hardly larger than a basis
_MOST_BASES = 40
_MOST_UNSOLVED = 3  # small SDPs without an optimum: after these the model itself may have none
_MOST_IDLE = 6  # bases in a row that do not lower the error
_PROGRESS = 0.5  # an error that falls by less shows that the bases forget too much
_DROPPED = (1e-5, 0.0, 0.0)  # for each try at a proof: the share of its largest eigenvalue below which a dual has none
_GAP_SHARE = {True: 1e-4, False: 0.1}  # of the required gap, with refinement and without
_VIOLATION_SHARE = {True: 1e-3, False: 0.1}  # of the feasibility tolerance, likewise
_FIRST_GAP = 1e-2  # beside the cost: how well the first small SDP is solved
_AHEAD = 3e-3  # beside the last error: how well the others are
_FEASIBLE = 1e-4  # the share of its first residuals that a rough solution may keep


class SpectralSteps(Boxless):
    name = "volumetric"
    route = "spectral"

    def __init__(self, state: LoopState) -> None:
        super().__init__(state)
        program = state.program
        n = program.n
        form = pencil_form(program)
        levels = (0, len(form.cost) - n)
        lower = np.pad(program.lower[:n], levels, constant_values=-np.inf)
        upper = np.pad(program.upper[:n], levels, constant_values=np.inf)
        equalities = state.pool.equalities
        rows = np.pad(dense(equalities.normals)[:, :n], ((0, 0), levels))
        self._space = solve_equalities(rows, equalities.offsets, lower == upper, np.pad(program.start[:n], levels))
        self._form = replace(form, pencils=[*form.pencils, *_bounds(lower, upper)])
        self._bases = [Basis(pencils) for pencils in self._form.pencils]
        directions = np.array([self._space.direction(unit) for unit in np.eye(self._space.dimension)])
        self._axes = directions.reshape(-1, len(lower))
        self._map = np.r_[[np.r_[1.0, self._space.origin]], np.pad(self._axes, ((0, 0), (1, 0)))]
        """From the constant and the coefficients of the unknowns to those of the free coordinates."""
        self._cost = self._axes @ form.cost

    @staticmethod
    def suits(program: Program, order: int) -> bool:
        """For a program whose largest matrix has this order."""
        return order >= _LEAST_ORDER and program.n <= _MOST_VARIABLES and has_pencil_form(program)

    def _value(self, iterate: SdpIterate) -> float:
        return self._form.constant + float(self._form.cost @ self._space.point(iterate.point))

    def _required(self, iterate: SdpIterate) -> float:
        return self.state.bracket.accuracy.required_gap(self._value(iterate))

    def _goal(self, iterate: SdpIterate) -> float:
        return _GAP_SHARE[self.state.bracket.will_refine] * self._required(iterate)

    def _solve_small(self, centre: Array, error: float) -> tuple[SdpIterate | None, bool]:
        """Only as well as the last error deserves; and whether that succeeded. If not, the point may show the way."""
        terms = [np.tensordot(self._map, basis.projected, 1) for basis in self._bases]
        curvature = self._axes @ sum(basis.curvature for basis in self._bases) @ self._axes.T
        last = None
        for last in path(self._cost - curvature @ centre, curvature, terms):
            self.newton_steps += 1
            if self.state.is_out_of_time:
                raise OutOfTimeError
            rough = min(_AHEAD * error, _FIRST_GAP * abs(self._cost @ last.point))
            if last.gap <= max(rough, self._goal(last) / 2) and last.infeasibility <= _FEASIBLE:
                return last, True
        return last, False

    def _is_feasible(self, misses: Sequence[Array]) -> bool:
        """A level that only the objective holds may be missed, since the oracle finds the true one."""
        state = self.state
        allowed = _VIOLATION_SHARE[state.bracket.will_refine] * state.bracket.feas_tol
        has_levels_in_rows = not all(block.is_affine for block in state.program.blocks)
        return all(
            miss.max() <= allowed or not (has_levels_in_rows or basis.pencils.source is None)
            for miss, basis in zip(misses, self._bases, strict=True)
        )

    def _all_steps(self) -> Iterator[Proposal]:
        if not self._cost.any():
            return
        for basis in self._bases:
            basis.begin(self._space.origin, self._space.direction(-self._cost))
        centre = np.zeros(len(self._cost))
        error = least_error = np.inf
        unsolved = idle = 0
        dropped = list(_DROPPED)
        for _ in range(_MOST_BASES):
            iterate, is_solved = self._solve_small(centre, error)
            unsolved += not is_solved
            if iterate is None or unsolved == _MOST_UNSOLVED or idle == _MOST_IDLE:
                return
            centre = iterate.point
            unknowns = self._space.point(centre)
            factors = [basis.lifted(factor) for basis, factor in zip(self._bases, iterate.factors, strict=True)]
            misses = [basis.visit(unknowns, f, iterate.gap) for basis, f in zip(self._bases, factors, strict=True)]
            last_error = error
            error = iterate.gap + _price(misses, factors)
            idle = 0 if error < least_error else idle + 1
            least_error = min(error, least_error)
            if not (is_solved or any(miss.any() for miss in misses)) and iterate.infeasibility > _FEASIBLE:
                return  # no basis would change it
            if error <= (self._goal(iterate) if is_solved else self._required(iterate)) and self._is_feasible(misses):
                yield self._step(iterate, factors, dropped.pop(0))
                if not dropped:
                    return
            for basis, factor in zip(self._bases, factors, strict=True):
                if error > _PROGRESS * last_error:
                    basis.remember_more()
                basis.renew(factor)

    def _step(self, iterate: SdpIterate, factors: Sequence[Array], dropped: float) -> Proposal:
        program = self.state.program
        value = self._value(iterate)
        point = np.r_[self._space.point(iterate.point)[: program.n], np.full(program.levels, value)]
        duals = balanced(self._bases, [leading_rows(factor, dropped) for factor in factors], self._axes, self._cost)
        proof = partial(certificate, self.state, self._form.pencils, duals, point)
        return Proposal(point, value - iterate.gap, certificate=proof)


def _bounds(lower: Array, upper: Array) -> list[Pencils]:
    eye = np.eye(len(lower))
    rows = np.r_[np.c_[-lower, eye], np.c_[upper, -eye]]
    rows = rows[np.isfinite(rows[:, 0]) & np.tile(lower < upper, 2)]
    return [Pencils(rows.T[:, :, None, None])] if len(rows) else []


def _price(misses: Sequence[Array], factors: Sequence[Array]) -> float:
    """About what it would cost to mend these violations: each times the trace of its dual."""
    return sum(float(miss @ (factor**2).sum(axis=(1, 2))) for miss, factor in zip(misses, factors, strict=True))
