"""The relative residual `kkt_residual`. A small one shows only that x solves a nearby problem."""

import numpy as np

from regcvx.geometry.points import jacobian_at, slopes_at
from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import apply
from regcvx.objective import Objective
from regcvx.proof.enclosure import norm
from regcvx.proof.statement import Statement

STATIONARY = 1e-9  # the relative residual of a point that is a minimizer to working precision
_DATA_SHARE = 1e-4  # so that STATIONARY admits 1e-13 of the fit and the data: their rounding


def kkt_residual(objective: Objective, y: Array, z: Array, signs: Array, u: Array) -> float:
    """Return the relative residual, with u forced into the subdifferential on this face.

    It is infinite if the face breaks a constraint.
    """
    table = objective.table
    if table.forbidden(signs).any():
        return np.inf
    u = np.where(signs == 0, np.clip(u, objective.slopes.lower, objective.slopes.upper), 0.0)
    if table.groups:
        u[table.groups.rows] /= table.groups.spread(np.maximum(objective.slopes.dual_norms(u), 1.0))
    u += objective.strength * slopes_at(table, z, signs)
    residual = (objective.design.lifted @ z - y) @ objective.design.lifted + objective.slopes.cost
    return float(relative_residual(objective, y, z, u, residual + u @ jacobian_at(table, z)))


def relative_residual(objective: Objective, y: Array, z: Array, u: Array, residual: Array) -> Array:
    """Return the largest ratio of an entry of the residual to the size of the terms it sums."""
    table, statement = objective.table, Statement.of(objective)
    scale = statement.scale * max(objective.design.weights) ** 0.5
    size = np.hypot(norm(np.abs(z * scale)), norm(np.abs(y)))[..., None]
    terms = (
        apply(statement.absolute_adjoint, np.abs(u[..., : table.rows])) + _DATA_SHARE * size * scale
    )
    if table.balls or table.cost.any():
        terms += np.abs(u[..., table.rows :]).sum(
            axis=-1, keepdims=True
        ) + objective.strength * np.abs(table.cost)
    worst = np.max(np.abs(residual) / np.maximum(terms, np.finfo(float).tiny), axis=-1)
    return np.where(np.isnan(worst), np.inf, worst)
