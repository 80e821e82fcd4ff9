"""The certificate: how far the negative gradient is from ∂f(x), from the data and x.

It reads the face from x and recomputes the gradient. Multipliers serve only as a witness: they are
forced into the subdifferential first, so a wrong witness can fail a minimizer but can never pass
another point.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from regcvx.arrays import Array, Matrix
from regcvx.objective import Objective
from regcvx.operators import apply
from regcvx.regularizers.pieces import group_norms

TOLERANCE = 1e-9
_ROUNDING_SHARE = 1e-4  # so that TOLERANCE admits 1e-13 of the summands behind a gradient


@dataclass(frozen=True, eq=False)
class Balance:
    """Stationarity at z: gradient + jacobianᵀ u = 0, for multipliers u on the active rows.

    With a polyhedral f, `y`, `z` and `signs` may be batches, a row for each problem.
    """

    objective: Objective
    y: Array
    z: Array
    signs: Array

    @classmethod
    def at(cls, objective: Objective, y: Array, x: Array) -> "Balance":
        z = objective.structure.lift(x)
        return cls(objective, y, z, objective.structure.read(z))

    @cached_property
    def active(self) -> Array:
        return self.signs == 0

    @cached_property
    def jacobian(self) -> Matrix:
        return self.objective.structure.jacobian(self.z)

    @cached_property
    def lower(self) -> Array:
        return self.objective.strength * self.objective.structure.lower

    @cached_property
    def upper(self) -> Array:
        return self.objective.strength * self.objective.structure.upper

    @cached_property
    def slopes(self) -> Array:
        return self.objective.strength * self.objective.structure.slopes(self.z, self.signs)

    @cached_property
    def misfit_gradient(self) -> Array:
        matrix = self.objective.lifted
        return apply(matrix.T, apply(matrix, self.z) - self.y)

    @cached_property
    def penalty_gradient(self) -> Array:
        """The gradient of the part of f that is smooth at z."""
        cost = self.objective.strength * self.objective.structure.cost
        return apply(self.jacobian.T, self.slopes) + cost

    @cached_property
    def gradient(self) -> Array:
        return self.misfit_gradient + self.penalty_gradient

    @cached_property
    def force(self) -> Array:
        """For each entry, the size of the two gradients that the multipliers must balance."""
        return np.abs(self.misfit_gradient) + np.abs(self.penalty_gradient)

    @cached_property
    def _misfit_summands(self) -> Array:
        absolute = self.objective.absolute
        rows = apply(absolute, np.abs(self.z)) + np.abs(self.y)
        return apply(absolute.T, rows + 0.01 * rows.max(axis=-1, keepdims=True))

    def summands(self, u: Array) -> Array:
        """For each entry, the size of all that the residual sums, which sets its rounding."""
        structure = self.objective.structure
        sizes = np.abs(u)
        coupled = np.append(~structure.unary, np.ones(len(structure.balls), dtype=bool))
        shared = np.max(sizes * coupled, axis=-1, keepdims=True, initial=0.0)
        sizes = sizes + 0.01 * shared * coupled + np.abs(self.slopes)
        absolute = abs(self.jacobian) if structure.balls else structure.absolute
        return self._misfit_summands + apply(absolute.T, sizes)

    @cached_property
    def _ceiling(self) -> Array:
        """The most that counts as summands. Without it, a huge x would excuse its own residual."""
        pull = apply(self.objective.absolute.T, np.abs(self.y) + 1.0)  # the noise in y has size 1
        return (pull + self.force).max(axis=-1, keepdims=True) / _ROUNDING_SHARE

    def slack(self, u: Array) -> Array:
        """The residual that the crossover accepts: at most a tenth of what is certified."""
        return 1e-12 * self.force + 1e-14 * self.summands(u)

    def dual_norms(self, u: Array) -> Array:
        """For each curved group, the dual norm of its multipliers over its weight."""
        structure = self.objective.structure
        rows, p = structure.grouped, structure.group_p
        norms = group_norms(u[rows] / structure.unit[rows], structure.group_starts, p / (p - 1))
        return norms / (self.objective.strength * structure.group_weights)

    def admissible(self, u: Array) -> Array:
        """The multipliers, forced into the subdifferential at z."""
        structure = self.objective.structure
        u = np.where(self.active, np.minimum(np.maximum(u, self.lower), self.upper), 0.0)
        if structure.norms:
            u[structure.grouped] /= structure.spread(np.maximum(self.dual_norms(u), 1.0))
        return u

    def residual(self, u: Array) -> Array:
        return self.gradient + apply(self.jacobian.T, u)

    def kkt_residual(self, witness: Array) -> Array:
        """The largest relative entry of the residual; infinite where z is infeasible."""
        u = self.admissible(witness)
        scale = self.force + _ROUNDING_SHARE * np.minimum(self.summands(u), self._ceiling)
        worst = np.max(np.abs(self.residual(u)) / np.where(scale > 0, scale, 1.0), axis=-1)
        broken = self.objective.structure.forbidden(self.signs).any(axis=-1)
        return np.where(broken | ~np.isfinite(worst + scale.sum(axis=-1)), np.inf, worst)
