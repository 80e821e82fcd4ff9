"""The relative residual `kkt_residual`. A small one shows only that x solves a nearby problem."""

import numpy as np

from regcvx.geometry.points import slopes_at
from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import apply
from regcvx.objective import Objective
from regcvx.proof.enclosure import norm
from regcvx.proof.statement import Statement

STATIONARY = 1e-9  # the relative residual of a point that is a minimizer to working precision
_DATA_SHARE = 1e-4  # so that STATIONARY admits 1e-13 of the fit and the data: their rounding


def kkt_residual(objective: Objective, y: Array, z: Array, signs: Array, u: Array) -> Array:
    """Return the relative residual of each row of z, with u forced into the subdifferential there.

    It is infinite if the face breaks a constraint.
    """
    table, design = objective.table, objective.design
    u = np.where(signs == 0, np.clip(u, objective.slopes.lower, objective.slopes.upper), 0.0)
    if groups := table.groups:
        u[:, groups.rows] /= groups.spread(np.maximum(objective.slopes.dual_norms(u), 1.0))
    u += objective.strength * slopes_at(table, z, signs)
    residual = apply(Statement.of(objective).adjoint, u[:, : table.rows]) + objective.slopes.cost
    residual[:, : table.n] += apply(design.adjoint, apply(design.lifted, z) - y)
    for ball, pressure in zip(table.balls, u[:, table.rows :].T, strict=True):
        inward = ball.offset - z[:, : table.entries]
        lengths = np.linalg.norm(inward, axis=1, keepdims=True)
        residual[:, : table.entries] += pressure[:, None] * inward / np.where(lengths, lengths, 1)
    found = relative_residual(objective, y, z, u, residual)
    return np.where(table.forbidden(signs).any(axis=1), np.inf, found)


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
