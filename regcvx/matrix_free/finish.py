"""The finish on merged regions, with products in place of a factorization."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from regcvx.accelerators.merged import MergedCorrector
from regcvx.inputs.arrays import EPS, Array
from regcvx.objective import Objective
from regcvx.objective.products import OnProducts
from regcvx.proof.enclosure import norm
from regcvx.proof.statement import Statement
from regcvx.solvers.finish import krylov
from regcvx.solvers.finish.iterate import Iterate, Step

_GAIN = 1e-5  # what one round leaves of its residual: digits beyond that are lost at the next pivot
_STEPS = 2000  # of conjugate residuals in one round
_DAMPING = 0.1  # times the residual: near the end, no step is then over ten times the noise
_FLAT = 1e-12  # on a unit diagonal: less curvature than this, along a residual, is taken for none
_INSET = 1e-5  # of the largest multiplier: the slack that a flow leaves, if it can


class OperatorIterate(Iterate):
    """An iterate whose residuals can't fall below the error in the operator's products."""

    @property
    def rounding(self) -> float:
        """Return 0, which keeps z and u in one double each: more would gain nothing."""
        return 0.0

    @cached_property
    def excess(self) -> float:
        """Return the norm of the residual, over the least that can be told from 0."""
        statement = Statement.of(self.objective)
        # With groups, the proof's residual has their gradients in place of their own multipliers.
        larger = np.maximum(np.abs(self.residual), np.abs(self.conditions.residual.middle[0]))
        sizes = larger, EPS * (statement.absolute_adjoint @ np.abs(self.u))
        residual, rounding = (float(norm(each, statement.scale)) for each in sizes)
        least = self.conditions.operator_error + 4 * rounding
        return residual / max(least, EPS * residual) if residual else 0.0

    @property
    def is_converged(self) -> bool:
        """Return whether the residual is lost in that error, and inactive rows have their signs."""
        table = self.objective.table
        shown = table.groups.join(np.sign(self.t))
        return self.excess <= 1 and bool(np.all((self.signs == shown) | (self.signs == 0)))

    @cached_property
    def inset(self) -> Array:
        slopes, lengths = self.objective.slopes, self.units.lengths
        largest = np.abs(self.u * lengths).max(initial=0.0)
        return np.asarray(np.minimum(_INSET * largest / lengths, (slopes.upper - slopes.lower) / 4))


def conjugate_residuals(
    multiply: Callable[[Array], Array], right: Array, gain: float, steps: int = _STEPS
) -> tuple[Array, Array, bool]:
    """Return a solution for a semidefinite matrix, its residual, and whether that is a null vector.

    This is the variant of conjugate gradients whose residual never grows. So where the right side
    has a part in the null space, the residual ends as that part, and shows the way downhill.
    """
    x, left, size = 0 * right, right.copy(), np.linalg.norm(right)
    direction, image, last = 0 * right, 0 * right, np.inf
    for _ in range(steps):
        if not (squared := left @ left) > (gain * size) ** 2:
            break
        if not (curvature := float(left @ (own := multiply(left)))) > _FLAT * squared:
            return x, left, True
        direction, image = left + curvature / last * direction, own + curvature / last * image
        length, last = curvature / (image @ image), curvature
        x, left = x + length * direction, left - length * image
    return x, left, False


class OperatorCorrector(MergedCorrector):
    """Newton's step on the regions by conjugate residuals, and then the usual flow."""

    def _prepare(self, objective: Objective) -> None:
        assert isinstance(objective, OnProducts)
        self.multiply = objective.hessian_on(self.regions, self.unit)

    def step(self, at: Iterate) -> Step:
        """Return Newton's step, solved no further than the operator's error allows."""
        assert isinstance(at, OperatorIterate)
        self.gain = float(np.clip(0.1 / (at.excess or 1.0), _GAIN, 0.01))
        return super().step(at)

    def _solve(self, right: Array) -> tuple[Array, Array, Array | None]:
        """Solve with Levenberg and Marquardt's damping, which vanishes with the residual.

        Under a blur, neighbouring small regions leave almost no curvature. An undamped step then
        carries many rows across their kinks, and the pivots don't recover.
        """
        shift = _DAMPING * min(float(np.linalg.norm(right)), 1.0)
        values, left, flat = conjugate_residuals(
            lambda w: self.multiply(w) + shift * w, right, self.gain
        )
        return values, left, left if flat and krylov.stuck(left, right) else None


class GroupCorrector(OperatorCorrector):
    """The same with groups that lie apart, as `GeneralCorrector` treats any groups.

    A nonzero group adds the curvature w / ‖r‖ across its multiplier's direction p. That grows
    without bound as the group shrinks. So the unknowns across p are scaled until the diagonal is 1
    again, and a group that is still 0 can move only along p.
    """

    def __init__(self, at: Iterate) -> None:
        super().__init__(at)
        apart = at.objective.table.separate
        assert apart
        self.apart, self.moving = apart, at.signs[apart.groups.rows] != 0
        unit = apart.evened(1 / at.units.scale, np.minimum)[apart.entries]
        self.places = self.regions.labels[apart.entries]  # a vanished group's are past the end
        self.unit[self.places[self.moving]] = unit[self.moving]
        self.directions = apart.polar(apart.of_rows(at.u))[1] * self.moving
        radii = np.maximum(apart.sums(self.directions * apart.of_rows(at.t)), 0.0)
        stiffness = apart.weights(at.objective.strength) * unit[apart.groups.starts] ** 2
        share, smooth = radii / (radii + stiffness), self.multiply  # the data's, of the curvature
        self.shrink, rest = share**0.5 - 1, 1 - share
        self.multiply = lambda w: (
            self._scaled(smooth(self._scaled(w)))
            + apart.across(self.directions, rest, w, self.places)
        )

    def _scaled(self, w: Array) -> Array:
        return w + self.apart.across(self.directions, self.shrink, w, self.places)

    def _turned(self, values: Array) -> Array:
        """Return the part across p of values for the groups' rows; all of a vanished group's."""
        ones, places = np.ones(len(self.apart.groups)), np.arange(len(values))
        return self.apart.across(self.directions, ones, values, places)

    def suits(self, at: Iterate) -> bool:
        """Return False, since the curvature changes at every step."""
        return False

    def _gradient(self, at: Iterate) -> Array:
        """Return the residual, with each group's multiplier turned to where its r points."""
        apart, found = self.apart, at.residual.copy()
        found[apart.entries] -= self._turned(apart.of_rows(at.misalignment))
        return found

    def _solve(self, right: Array) -> tuple[Array, Array, Array | None]:
        values, left, ray = super()._solve(self._scaled(right))
        return self._scaled(values), left, None if ray is None else self._scaled(ray)

    def _balance(self, at: Iterate, step: Step, left: Array) -> tuple[Array, Array]:
        """Let each group's multiplier take up the gradient on its entries. The rest is a flow."""
        apart, slopes, rows = self.apart, at.objective.slopes, self.apart.groups.rows
        taken = -apart.ways * self._turned(left[apart.entries])
        left[apart.entries] = 0.0
        change, overrun = super()._balance(at, step, left)
        change[rows] = taken
        excess = apart.groups.spread(np.maximum(slopes.dual_norms(at.u + change) - 1, 0.0))
        overrun[rows] = excess * ~self.moving
        return change, overrun
