"""The whole problem in multiprecision, for a polyhedral f. Import it only when it is needed.

It is the proximal method of multipliers. Each kink is rounded off over a width ε, and the distance
from the last point is charged ε. That leaves a strictly convex, smooth, piecewise quadratic
function, which Newton's method with exact line searches minimizes in finitely many steps from any
start. Dependent rows, singular faces and ties need no care. With ε this small, moving the centre to
that minimizer a few times solves the true problem to over a hundred digits.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from regcvx.inputs.arrays import Array
from regcvx.proof import precise
from regcvx.proof.precise import Budget, Factor, OverBudget, numbers
from regcvx.proof.proposal import Proposal
from regcvx.proof.verdict import Grounds
from regcvx.solvers.finish.exact_problem import Exact

_EPSILON = 1e-80  # below the curvature of a face of condition number 1e20, by 1e-40
_SOLVED = 1e-100  # of the problem's size: a centre that moves less is final, and a smaller t is 0
_ROUNDING = 1e-200  # of that size: a step that moves u by far less than that, and yet isn't noise
_FULL_STEP = 1e-30  # a step whose length is this near 1 met no change of curvature
_CENTRES = 8  # each gains 30 digits or more; without a minimizer, they never settle
_DEPTH = 9  # doubles, to hand the proof all of those digits


def solve(first: Grounds, cap: float) -> Proposal | None:
    """Return the minimizer, or None if `cap` multiplications from this point don't find it."""
    with precise.precision():
        try:
            exact = Exact.of(first.objective, first.data[0], cap)
            return _Smoothed(exact, Budget(cap)).solve(first.proposal)
        except OverBudget:
            return None


class _Smoothed:
    """The problem with its kinks rounded off, and the factorization of its current Hessian."""

    def __init__(self, exact: Exact, budget: Budget) -> None:
        self.budget, self.adjoint = budget, exact.rows.T
        self.hessian = exact.hessian
        self.linear = exact.linear
        self.rows = exact.rows
        self.offset = exact.offset
        self.lower = exact.lower
        self.upper = exact.upper
        self.scale = exact.scale
        self.lengths = exact.lengths
        self.proximal = self.scale * self.scale * _EPSILON
        self.penalty = 1 / (self.lengths * self.lengths * _EPSILON)
        self.factor: Factor | None = None
        self.zone = np.zeros(len(self.offset), dtype=bool)  # rows within their rounded kinks

    def solve(self, first: Proposal) -> Proposal | None:
        z, signs = precise.from_limbs(first.z), first.signs[0]
        u = np.where(
            signs == 0,
            precise.from_limbs(first.u),
            np.where(signs > 0, self.upper, self.lower),
        )
        # A first step on the proposed face brings its rows into their kinks all at once.
        w = np.where(signs == 0, self._unclipped(z, u), u)
        centre = z
        z = z + self._newton(
            self.hessian.apply(z) - self.linear + self.adjoint.apply(w), signs == 0
        )
        u = self._clipped(u)
        for _ in range(_CENTRES):
            z = self._minimize(z, centre, u)
            last, u = u, self._clipped(self._unclipped(z, u))
            size = self._size(z, u)
            if (
                max(_largest((z - centre) * self.scale), _largest((u - last) * self.lengths))
                <= size * _SOLVED
            ):
                break
            centre = z
        else:
            return None
        t = (self.rows.apply(z) - self.offset) / self.lengths
        signs = ((t > size * _SOLVED).astype(np.int8) - (t < size * -_SOLVED)).astype(np.int8)
        limbs = precise.to_limbs(z, _DEPTH), precise.to_limbs(u, _DEPTH)
        return Proposal.of(*limbs, signs, final=True)

    def _size(self, z: Array, u: Array) -> Any:
        return max(
            _largest(z * self.scale), _largest(self.linear / self.scale), _largest(u * self.lengths)
        )

    def _unclipped(self, z: Array, u: Array) -> Array:
        """Return u + t / ε. Clipped to the slopes, it is the derivative of the rounded kink."""
        return np.asarray(u + self.penalty * (self.rows.apply(z) - self.offset))

    def _clipped(self, w: Array) -> Array:
        return np.asarray(np.minimum(np.maximum(w, self.lower), self.upper))

    def _minimize(self, z: Array, centre: Array, u: Array) -> Array:
        """Return the minimizer of the smoothed problem about this centre and these multipliers."""
        smooth = self.hessian.apply(z) - self.linear + self.proximal * (z - centre)
        while True:
            self.budget.spend(
                len(self.hessian.values) + 4 * len(self.rows.values) + 30 * len(u) + 1000
            )
            w = self._unclipped(z, u)
            held = self._clipped(w)
            gradient = smooth + self.adjoint.apply(held)
            step = self._newton(gradient, (w > self.lower) & (w < self.upper))
            if _largest(step * self.scale) <= self._size(z, held) * _ROUNDING:
                return np.asarray(z + step)
            bent = self.hessian.apply(step) + self.proximal * step
            length = self._line_search(gradient @ step, bent @ step, w, self.rows.apply(step))
            z, smooth = z + step * length, smooth + bent * length
            if abs(length - 1) < _FULL_STEP and np.array_equal(
                self._sides(w), self._sides(self._unclipped(z, u))
            ):
                return z

    def _sides(self, w: Array) -> Array:
        return np.asarray((w >= self.upper).astype(int) - (w <= self.lower))

    def _line_search(self, slope: Any, curvature: Any, w: Array, rate: Array) -> Any:
        """Return the zero of the derivative along a step, which is piecewise linear and rising."""
        moving = rate != 0
        w, speed, rate = w[moving], (self.penalty * rate)[moving], rate[moving]
        ends = (self.lower[moving] - w) / speed, (self.upper[moving] - w) / speed
        enter, leave, extra = np.minimum(*ends), np.maximum(*ends), speed * rate
        curvature += extra[(enter <= 0) & (leave > 0)].sum()
        times, changes = np.append(enter, leave), np.append(extra, -extra)
        ahead, time = np.flatnonzero((times > 0) & (times < np.inf)), 0
        for k in ahead[np.argsort(times[ahead])]:
            if slope + curvature * (times[k] - time) >= 0:
                break
            slope, time = slope + curvature * (times[k] - time), times[k]
            curvature += changes[k]
        return time - slope / curvature

    def _newton(self, gradient: Array, zone: Array) -> Array:
        return -self._factor(zone).solve(gradient)

    def _factor(self, zone: Array) -> Factor:
        """Return the Hessian's factor, updated row by row if that costs less than a new one."""
        rows = self.rows
        changed = np.append(np.flatnonzero(zone & ~self.zone), np.flatnonzero(self.zone & ~zone))
        if self.factor is None or 4 * len(changed) > 4 + np.mean(
            self.factor.stop - np.arange(len(self.scale))
        ):
            weighted = rows.scaled(np.where(zone, self.penalty, numbers(0.0)))
            filled = sp.csr_array((np.ones(len(rows.row)), (rows.row, rows.column)), rows.shape)
            matrix = self.hessian + self.adjoint.times(weighted, self.budget)
            self.factor = Factor(matrix, self.proximal, self.budget, filled.T @ filled)
            if not self.factor.definite:  # scales so far apart that even these digits are too few
                raise OverBudget
        else:
            for r in changed:
                vector = numbers(np.zeros(len(self.scale)))
                own = slice(rows.ends[r], rows.ends[r + 1])
                vector[rows.column[own]] = rows.values[own]
                self.factor.update(vector, self.penalty[r] if zone[r] else -self.penalty[r])
        self.zone = zone
        return self.factor


def _largest(values: Array) -> Any:
    return np.max(np.abs(values), initial=numbers(0.0))
