"""A fit's degrees of freedom: the trace of the derivative of the fitted data by the data.

On its face the fit is a smooth function of the data. For a polyhedral f alone, with a unique
minimizer, the trace is the face's dimension (Tibshirani and Taylor, 2012).
"""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from regcvx.geometry.hulls import Hull, hull_of
from regcvx.geometry.points import jacobian_at, slopes_at, values_at
from regcvx.inputs.arrays import Array, Matrix, dense
from regcvx.inputs.matrices import (
    as_sparse,
    column_norms,
    identity,
    scale_columns,
    scale_rows,
    stack,
    unit_rows,
)
from regcvx.linalg.normal import normal_equations
from regcvx.objective import Objective
from regcvx.solvers.auxiliary.completion import complete, locate

CAUTION = 1.4  # GCV counts each degree of freedom so often; at 1, it sometimes picks interpolation
SVD_WORK = 4e9  # multiplications: a few seconds
# Past that work the trace is estimated, with a standard error of at most √(2 trace / this).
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
    objective, table = objective.extended, objective.extended.table
    hull = hull_of(table, signs == 0, z)
    rows = stack(hessian_rows(objective, objective.targets.y, z, signs))
    leverage = np.zeros(rows.shape[0])
    if (
        hull.count
        and not hull.sparse
        and max(rows.shape[0], hull.count) * hull.count**2 <= SVD_WORK
    ):
        columns = dense(hull.columns(rows))
        columns = columns if hull.basis is None else columns @ hull.basis
        sizes = column_norms(columns)
        if sizes.any():
            leverage = np.sum(la.orth(columns[:, sizes > 0] / sizes[sizes > 0]) ** 2, axis=1)
    elif hull.count:
        leverage = _estimated(rows, hull)
        if (
            rows.shape[0] == objective.targets.data_rows
            and abs(leverage.sum() - hull.dimension) < 3 * (2 * hull.dimension / _PROBES) ** 0.5
        ):
            leverage *= (
                hull.dimension / leverage.sum()
            )  # if no direction is unseen, the sum is known
    return np.array(
        [part.sum() for part in objective.targets.split(leverage)[: len(objective.likelihoods)]]
    )


def hessian_rows(objective: Objective, y: Array, z: Array, signs: Array) -> list[Matrix]:
    """Return blocks of rows R whose RᵀR sum to the Hessian of the Lagrangian on this face."""
    curved = *_group_rows(objective, z, signs), *_ball_rows(objective, y, z, signs)
    return [objective.design.lifted, *curved]


def _estimated(rows: Matrix, hull: Hull) -> Array:
    """Return each row's leverage on the hull, estimated by Hutchinson's random probes."""
    columns = hull.columns(rows)
    sizes = column_norms(columns)
    unit = 1 / np.where(sizes > 0, sizes, 1.0)
    columns = scale_columns(columns, unit)
    held = as_sparse(unit_rows(scale_columns(hull.general, unit)))
    normal = normal_equations(columns, held, uses=1)
    solve = normal.solver(
        np.full(held.shape[0], normal.largest_weights), np.full(hull.count, _STIFF**-1.5), held
    )
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, rows.shape[0]))
    return -np.mean(
        [
            probe * (columns @ solve(probe @ columns, np.zeros(held.shape[0]))[0])
            for probe in probes
        ],
        axis=0,
    )


def _group_rows(objective: Objective, z: Array, signs: Array) -> list[Matrix]:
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
