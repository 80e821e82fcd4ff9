"""Where a Gibbs chain starts: a fit that assumes nothing about the scale of the data.

A chain that starts with too much regularization stays on the constant or zero face. So follow the
MAP estimate from strong regularization to weak, and keep the fit that generalized cross-validation
prefers.
"""

import numpy as np
import scipy.linalg as la

from regcvx.inputs.arrays import Array, dense
from regcvx.objective import Objective
from regcvx.sampling.conditionals import Gamma
from regcvx.sampling.hierarchy import Hierarchy, at, hull_at
from regcvx.solvers.admm.settings import ADMM
from regcvx.solvers.choice import prepare

_EXACT_UP_TO = 3000  # entries of x; past this, ADMM's fits are good enough for a start


def fit(objective: Objective, hierarchy: Hierarchy) -> tuple[Array, int]:
    """A point and the dimension of its face."""
    exact = objective.n <= _EXACT_UP_TO and not objective.matrix_free
    solver = prepare(objective, "active-set" if exact else ADMM())
    data, values = objective.data, hierarchy.fixed_values(objective)
    count, x = len(data.target), np.zeros(objective.n)
    best, choice, worse = np.inf, None, 0
    for step in range(30 if hierarchy.scales_prior else 1):
        if hierarchy.scales_prior:
            values = _on_path(objective, hierarchy, values, x, 10 ** (-step / 2))
        current = at(objective, values)
        # A homogeneous f admits x = 0, which is near the path's first point.
        answers = solver.solve(
            current, current.centre[None], 1, x if hierarchy.scales_prior else None
        )
        x, dimension = answers.x[0], max(int(answers.dimension[0]), 0)
        spare = count - 1.4 * _freedom(current, x, dimension)  # above 1, against overfitting
        score = np.sum((data.matrix @ x - data.target) ** 2) / spare**2 if spare > 0 else np.inf
        if choice is None or score < best:
            best, choice, worse = score, (x, dimension), 0
        worse += dimension > choice[1]  # the path's first fits are all the same
        if spare <= 0.1 * count or score > 1.5 * best or worse == 4:
            break
    assert choice is not None
    return choice


def _on_path(
    objective: Objective, hierarchy: Hierarchy, values: Array, x: Array, share: float
) -> Array:
    """Hyperparameters that regularize by `share` of what about flattens the fit."""
    values, data, table = values.copy(), objective.data, objective.table
    if isinstance(hierarchy.noise_precision, Gamma) and objective.prior:
        # With √δ on f, the fit depends on λ itself, and not only on a ratio.
        misfit = np.sum((data.matrix @ x - data.target) ** 2) / data.level
        values[0] = len(data.target) / misfit if misfit > 0 else values[0]
    weight = values[0] / data.level
    slopes = np.append(table.upper[~table.hard], table.cost)
    pull = weight * np.linalg.norm(data.matrix.T @ data.target) or 1.0
    values[2] = share * pull / slopes.max() if slopes.max() > 0 else np.inf
    if objective.prior:
        spread = (objective.prior.matrix**2).sum() / objective.prior.level / objective.n or 1.0
        curvature = weight * objective.reweighted(1.0, 0.0, 1.0).curvature
        values[1] = min(values[2] ** 2, 10 * share * curvature / spread)
        values[2] = values[1] ** 0.5
    return values


def _freedom(objective: Objective, x: Array, dimension: int) -> float:
    """The fit's degrees of freedom: its face's dimension, less what the Gaussian prior takes."""
    if objective.prior is None or dimension == 0:
        return dimension
    if objective.matrix_free or objective.n > _EXACT_UP_TO:
        seen = objective.reweighted(objective.weights[0], 0.0, 1.0).curvature / objective.curvature
        return seen * min(dimension, 0.7 * len(objective.data.target))
    hull = hull_at(objective, x)
    columns = dense(hull.columns(objective.lifted))
    columns = columns if hull.basis is None else columns @ hull.basis
    return float(np.sum(la.orth(columns)[: len(objective.data.target)] ** 2))
