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
        sizes = np.abs(self.residual), EPS * (statement.absolute_adjoint @ np.abs(self.u))
        residual, rounding = (float(norm(each, statement.scale)) for each in sizes)
        least = self.conditions.operator_error + 4 * rounding
        return residual / max(least, EPS * residual) if residual else 0.0

    @property
    def is_converged(self) -> bool:
        """Return whether the residual is lost in that error, and inactive rows have their signs."""
        return self.excess <= 1 and bool(np.all((self.signs * self.t > 0) | (self.signs == 0)))

    @cached_property
    def inset(self) -> Array:
        slopes, lengths = self.objective.slopes, self.units.lengths
        largest = np.abs(self.u * lengths).max(initial=0.0)
        return np.asarray(np.minimum(_INSET * largest / lengths, (slopes.upper - slopes.lower) / 4))


def conjugate_residuals(
    multiply: Callable[[Array], Array], right: Array, gain: float
) -> tuple[Array, Array, bool]:
    """Return a solution for a semidefinite matrix, its residual, and whether that is a null vector.

    This is the variant of conjugate gradients whose residual never grows. So where the right side
    has a part in the null space, the residual ends as that part, and shows the way downhill.
    """
    x, left, size = 0 * right, right.copy(), np.linalg.norm(right)
    direction, image, last = 0 * right, 0 * right, np.inf
    for _ in range(_STEPS):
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
