"""A fit's degrees of freedom: the trace of the derivative of the fitted data by the data.

On its face the fit is a smooth function of the data. For a polyhedral f alone, with a unique
minimizer, the trace is the face's dimension (Tibshirani and Taylor, 2012).
"""

from dataclasses import replace

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from regcvx.geometry.hulls import hull_of
from regcvx.geometry.points import jacobian_at, slopes_at, values_at
from regcvx.inputs.arrays import EPS, Array, Matrix, dense
from regcvx.inputs.matrices import (
    add_columns,
    as_sparse,
    identity,
    scale_rows,
    stack,
)
from regcvx.objective import Objective
from regcvx.solvers.auxiliary.completion import complete, locate
from regcvx.solvers.linearized import Linearized

CAUTION = 1.4  # GCV counts each degree of freedom so often; at 1, it sometimes picks interpolation
# On a large face the trace is estimated, with a standard error of at most √(2 trace / this).
_PROBES = 32
_STIFF = 1e8  # times the data's curvature: a spring that holds a row still, and can be factorized
_LEAST_ENTRY = 1e-30  # of its group: stands for 0 under a negative power


def freedom(objective: Objective, x: Array, signs: Array | None = None) -> Array:
    """Return the degrees of freedom of the fit x, as a sum over each likelihood's data."""
    objective = objective.tabulated().reweighted_as(objective)
    if signs is None:
        z, signs = (place := locate(objective, x)).z, place.signs
    else:
        z = complete(objective, x)
    objective = objective.extended
    equations = equations_on(objective, objective.targets.y, z, signs)
    hull, count = equations.hull, equations.source.shape[0]
    if not hull.count:
        leverage = np.zeros(count)
    elif equations.is_small:
        leverage = equations.leverages()
    else:  # Hutchinson's estimate, from random signs in place of the whitened data
        whitened = replace(
            equations, source=equations.root @ equations.source, root=identity(count)
        )
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, count))
        leverage = np.mean(probes * whitened.fits(probes), axis=0)
        if (
            count == objective.targets.data_rows
            and abs(leverage.sum() - hull.dimension) < 3 * (2 * hull.dimension / _PROBES) ** 0.5
        ):  # if no direction is unseen, the sum is known
            leverage *= hull.dimension / leverage.sum()
    return np.array(
        [part.sum() for part in objective.targets.split(leverage)[: len(objective.likelihoods)]]
    )


def equations_on(objective: Objective, y: Array, z: Array, signs: Array) -> Linearized:
    """Return the least squares whose solution is the change in the minimizer z on this face.

    The objective is an extended one. The rows are its blocks' own, before whitening, and then those
    that stand for the curvature of the norms and the balls.
    """
    table, blocks = objective.table, objective.design.blocks
    curved = *group_curvature(objective, z, signs), *_ball_rows(objective, y, z, signs)
    sources = [add_columns(block.source, table.size - objective.n) for _, block in blocks]
    roots = [weight**0.5 * block.noise.root for weight, block in blocks]
    root = sp.block_diag([*roots, *(identity(rows.shape[0]) for rows in curved)], format="csr")
    hull, held = hull_of(table, signs == 0, z), sp.csr_array((0, table.size))
    if hull.general.shape[0]:
        general = np.flatnonzero((signs == 0) & ~table.simple)
        held = as_sparse((jacobian_at(table, z) if table.balls else table.matrix)[general])
        matters = abs(hull.columns(held)) > 8 * EPS * hull.columns(abs(held))  # as in `hull_of`
        held = held[np.flatnonzero(matters.sum(axis=1))]
    source, entries = stack([*sources, *curved]), (objective.outer or objective).n
    return Linearized(source, sp.csr_array(root), held, hull, entries)


def group_curvature(objective: Objective, z: Array, signs: Array) -> list[Matrix]:
    """Return rows R, with RᵀR the Hessian of the groups that don't vanish."""
    table, groups = objective.table, objective.table.groups
    if not (moving := signs[groups.rows] != 0).any():
        return []
    (norms, unit), p = groups.directions(values_at(table, z)), groups.spread(groups.p)
    weights = groups.spread(objective.slopes.group_weights / np.where(norms > 0, norms, 1))
    diagonal = weights * (p - 1) * np.maximum(np.abs(unit), _LEAST_ENTRY) ** (p - 2)
    diagonal = np.minimum(diagonal, _STIFF * objective.design.curvature / groups.unit**2)
    rows = scale_rows(groups.unit, table.matrix[groups.rows])
    group = groups.spread(np.arange(len(norms)))
    members = sp.csr_array((np.ones(len(group)), group, np.arange(len(group) + 1)))
    radial = members.T @ scale_rows(np.sign(unit) * np.abs(unit) ** (p - 1), rows)
    return [scale_rows(np.sqrt(diagonal), rows - scale_rows(unit, members @ radial))[moving]]


def _ball_rows(objective: Objective, y: Array, z: Array, signs: Array) -> list[Matrix]:
    """Return the same for the active balls, whose multipliers balance the gradient on the hull."""
    table = objective.table
    if not len(on := np.flatnonzero(signs[table.rows :] == 0)):
        return []
    jacobian = jacobian_at(table, z)
    flat = hull_of(table, (signs == 0) & (np.arange(len(signs)) < table.rows))
    gradient = (objective.design.lifted @ z - y) @ objective.design.lifted
    gradient += objective.strength * (slopes_at(table, z, signs) @ jacobian + table.cost)
    *normals, gradient = (
        flat.tangent_part(each) for each in (*dense(jacobian[table.rows + on]), gradient)
    )
    pressures = la.lstsq(np.transpose(normals), gradient)[0] if len(gradient) else 0 * on
    curvature = np.sum(np.maximum(pressures, 0) / [table.balls[k].radius for k in on])
    return [curvature**0.5 * identity(table.size)[: table.entries]]


def dimension_is_freedom(objective: Objective) -> bool:
    """Return whether a unique minimizer's degrees of freedom equal its face's dimension."""
    return not (objective.prior or objective.extended.fixed or objective.function.curved)
