"""Stationarity in double precision, which guides the crossover and gives `kkt_residual`.

A small residual says that x minimizes a nearby problem. It proves nothing about this one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from regcvx.geometry.pieces import group_norms
from regcvx.inputs.arrays import Array, Matrix
from regcvx.inputs.matrices import apply
from regcvx.objective import Objective
from regcvx.proof.enclosure import norm
from regcvx.proof.statement import Statement

STATIONARY = 1e-9  # the relative residual of a point that is a minimizer to working precision
_DATA_SHARE = 1e-4  # so that STATIONARY admits 1e-13 of the fit and the data: their rounding

_INHERITED = 0.01  # an entry may carry a few roundings of the largest one
_FORCE_SLACK = 1e-12  # of the gradient: what a solve on a face of ordinary condition leaves
_SUMMAND_SLACK = 1e-14  # of its summands: what summing a few thousand of them leaves


@dataclass(frozen=True, eq=False)
class Balance:
    """Stationarity at z: gradient + jacobianᵀ u = 0, for multipliers u on the active rows."""

    objective: Objective
    y: Array
    z: Array
    signs: Array

    @classmethod
    def at(cls, objective: Objective, y: Array, x: Array) -> "Balance":
        z = objective.table.lift(x)
        return cls(objective, y, z, objective.table.read(z))

    @cached_property
    def active(self) -> Array:
        return self.signs == 0

    @cached_property
    def jacobian(self) -> Matrix:
        return self.objective.table.jacobian(self.z)

    @cached_property
    def lower(self) -> Array:
        return self.objective.lower

    @cached_property
    def upper(self) -> Array:
        return self.objective.upper

    @cached_property
    def slopes(self) -> Array:
        return self.objective.strength * self.objective.table.slopes(self.z, self.signs)

    @cached_property
    def misfit_gradient(self) -> Array:
        matrix = self.objective.lifted
        return apply(matrix.T, apply(matrix, self.z) - self.y)

    @cached_property
    def penalty_gradient(self) -> Array:
        """The gradient of the part of f that is smooth at z."""
        cost = self.objective.strength * self.objective.table.cost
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
        return apply(absolute.T, rows + _INHERITED * rows.max(axis=-1, keepdims=True))

    def summands(self, u: Array) -> Array:
        """For each entry, the size of all that the residual sums, which sets its rounding."""
        table = self.objective.table
        sizes = np.abs(u)
        coupled = np.append(~table.edges.unary, np.ones(len(table.balls), dtype=bool))
        shared = np.max(sizes * coupled, axis=-1, keepdims=True, initial=0.0)
        sizes = sizes + _INHERITED * shared * coupled + np.abs(self.slopes)
        absolute = abs(self.jacobian) if table.balls else table.absolute
        return self._misfit_summands + apply(absolute.T, sizes)

    def slack(self, u: Array) -> Array:
        """The residual that the crossover accepts: at most a tenth of `STATIONARY`."""
        return _FORCE_SLACK * self.force + _SUMMAND_SLACK * self.summands(u)

    def dual_norms(self, u: Array) -> Array:
        """For each curved group, the dual norm of its multipliers over its weight."""
        table = self.objective.table
        rows, p = table.groups.rows, table.groups.p
        norms = group_norms(u[rows] / table.unit[rows], table.groups.starts, p / (p - 1))
        return norms / (self.objective.strength * table.groups.weights)

    def admissible(self, u: Array) -> Array:
        """The multipliers, forced into the subdifferential at z."""
        table = self.objective.table
        u = np.where(self.active, np.minimum(np.maximum(u, self.lower), self.upper), 0.0)
        if table.groups:
            u[table.groups.rows] /= table.groups.spread(np.maximum(self.dual_norms(u), 1.0))
        return u

    def residual(self, u: Array) -> Array:
        return self.gradient + apply(self.jacobian.T, u)

    def kkt_residual(self, witness: Array) -> float:
        """Infinite where z is infeasible."""
        if self.objective.table.forbidden(self.signs).any():
            return np.inf
        u = self.admissible(witness)
        return float(
            relative_residual(self.objective, self.y, self.z, u + self.slopes, self.residual(u))
        )


def relative_residual(objective: Objective, y: Array, z: Array, u: Array, residual: Array) -> Array:
    """The largest entry of the residual, each beside the forces on it; for a batch too."""
    table, statement = objective.table, Statement.of(objective)
    scale = statement.scale * max(objective.block_weights) ** 0.5
    size = np.hypot(norm(np.abs(z * scale)), norm(np.abs(y)))[..., None]
    forces = (
        apply(statement.absolute_adjoint, np.abs(u[..., : table.rows])) + _DATA_SHARE * size * scale
    )
    if table.balls or table.cost.any():
        forces += np.abs(u[..., table.rows :]).sum(
            axis=-1, keepdims=True
        ) + objective.strength * np.abs(table.cost)
    worst = np.max(np.abs(residual) / np.maximum(forces, np.finfo(float).tiny), axis=-1)
    return np.where(np.isnan(worst), np.inf, worst)
