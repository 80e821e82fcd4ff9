"""The source condition of Lemma 3.1."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from regcvx.errors import SolverError, UnsupportedError
from regcvx.geometry.points import jacobian_at, signs_at, slopes_at
from regcvx.geometry.table import Table
from regcvx.inputs.arguments import also_as_posterior
from regcvx.inputs.arrays import Array, Matrix, dense
from regcvx.inputs.matrices import column_norms, scale_rows, unit_rows
from regcvx.inputs.resources import one_thread
from regcvx.objective import objective_of, require_matrix
from regcvx.solvers.auxiliary.completion import complete
from regcvx.solvers.starts.conic.expressions import group_norm_expression
from regcvx.solvers.starts.conic.quiet import QuietProblem, solve_quietly

_SVD_WORK = 2e10
_ACCURACY, _MET = 1e-10, 1e-7  # asked of Clarabel; and, of the subgradient, safely above its error
_CANCELLED = 1e-6  # of a Tikhonov offset: with `_MET`, the rounding of a misfit that is 0


@also_as_posterior
def in_support(model: Any, x: Any) -> bool:
    """Whether some data make x the minimizer: whether ∂f(x) meets the range of Aᵀ.

    With a Gaussian prior, A includes its rows. This is a linear program (a cone program where a
    curved group vanishes), met to 1e-7 of the subgradient's size. The face of x is read as
    `face_of` reads it, and an x that breaks a constraint is outside the support.

    Examples
    --------
    >>> import regcvx as rc
    >>> lasso = rc.Posterior([[1, 2]], [0], noise_precision=1, regularizer=rc.L1())
    >>> rc.in_support(lasso, [0, 5]), rc.in_support(lasso, [5, 0])
    (True, False)
    """
    objective = objective_of(model)
    require_matrix(objective, "in_support")
    if objective.function.opaque:
        raise UnsupportedError(
            f"in_support needs the subdifferential, but {objective.function.obstacles}"
        )
    z, objective = complete(objective, objective.grid.flatten("x", x)), objective.extended
    table, count = objective.table, objective.targets.random_rows
    if table.forbidden(signs := signs_at(table, z)).any():
        return False
    random, fixed = objective.design.lifted[:count], objective.design.lifted[count:]
    misfit = fixed @ z - objective.targets.y[count:]
    jacobian = jacobian_at(table, z)
    slopes = slopes_at(table, z, signs)
    gradient = slopes @ jacobian + table.cost + fixed.T @ misfit
    summands = abs(jacobian).T @ np.abs(slopes) + np.abs(table.cost)
    summands += abs(fixed).T @ (np.abs(misfit) + _CANCELLED * np.abs(objective.targets.y[count:]))
    unit = summands.max()
    if unit == 0:
        return True
    subgradient, limits = gradient / unit, list[Any]()
    if (active := signs == 0).any():
        u, limits = _multipliers(table, active, unit)
        subgradient = subgradient + jacobian[active].T @ u
    with one_thread():
        return _distance(subgradient, limits, random) <= _MET


def _multipliers(table: Table, active: Array, unit: float) -> tuple[Any, list[Any]]:
    """The active rows' multipliers over `unit` in CVXPY, and the constraints that admit them."""
    u, groups, limits = cp.Variable(int(active.sum())), table.groups, []
    for way, ends in ((-1, table.lower[active]), (1, table.upper[active])):
        if (finite := np.isfinite(ends)).any():
            limits.append(way * u[finite] <= way * ends[finite] / unit)
    full = sp.eye_array(len(active), format="csr")[:, active]
    vanished = active[groups.rows][groups.starts]
    for p in np.unique(groups.p[vanished]):
        chosen = vanished & (groups.p == p)
        members = groups.rows.start + np.flatnonzero(groups.spread(chosen))
        sizes = groups.sizes[chosen]
        values = scale_rows(1 / table.unit[members], full[members]) @ u
        norms = group_norm_expression(values, np.cumsum(sizes) - sizes, p / (p - 1))
        limits.append(norms <= groups.weights[chosen] / unit)
    return u, limits


def _distance(subgradient: Any, limits: list[Any], random: Matrix) -> float:
    """From the subdifferential to the range of the random rows' transpose."""
    rows, size = random.shape
    # A basis of the null space is dense, so it pays only where that space is small.
    if max(rows, size) * size**2 <= _SVD_WORK and size - rows <= 100:
        null = _null_space(dense(random))
        if not null.shape[1]:
            return 0.0
        gap = null.T @ subgradient
    else:
        gap = subgradient - unit_rows(sp.csr_array(random)).T @ cp.Variable(rows)
    problem = QuietProblem(cp.Minimize(cp.norm_inf(gap)), limits)
    solve_quietly(problem, tol_gap_abs=_ACCURACY, tol_feas=_ACCURACY, direct_solve_method="faer")
    if problem.value is None or not np.isfinite(problem.value):
        raise SolverError("the solver failed on in_support's linear program")
    return float(problem.value)


def _null_space(matrix: Array) -> Array:
    """Orthonormal. Only singular values at rounding level count as 0, so a blur has full rank."""
    matrix = unit_rows(matrix)
    sizes = column_norms(matrix)
    sizes[sizes == 0] = 1.0
    _, values, right = la.svd(matrix / sizes, full_matrices=len(matrix) < len(sizes))
    rank = np.sum(values > 2 * max(matrix.shape) ** 0.5 * np.finfo(float).eps * values[0])
    return np.linalg.qr((right[rank:] / sizes).T)[0]
