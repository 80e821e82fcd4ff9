"""Where a Gibbs chain starts: a fit that assumes nothing about the scale of the data.

A chain that starts with too much regularization stays on the constant or zero face. So follow the
MAP estimate from strong regularization to weak, and keep the fit that generalized cross-validation
prefers.
"""

import numpy as np

from regcvx.choice import prepare, uses_products
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.sampling.conditionals import Gamma
from regcvx.sampling.hierarchy import Hierarchy, at
from regcvx.solvers.admm.settings import ADMM
from regcvx.solvers.auxiliary.completion import locate
from regcvx.solvers.base import Solver
from regcvx.solvers.sensitivity import CAUTION, freedom

# Stop near interpolation, or once GCV has clearly turned.
_LEAST_SPARE, _TURNED, _PAST = 0.1, 1.5, 4
_SEEN = 0.7  # of the data: the most freedom that an estimate may claim, which GCV can still count
_EXACT_UP_TO = 3000  # entries of x; past this, ADMM's fits are good enough for a start


def fit(objective: Objective, hierarchy: Hierarchy, own: Solver) -> tuple[Array, int]:
    """Return a point and the dimension of its face. `own` is the solver that the chain uses."""
    exact = objective.function.lifted or (
        objective.n <= _EXACT_UP_TO and not objective.design.matrix_free
    )
    solver = own if uses_products(own) else prepare(objective, "active-set" if exact else ADMM())
    values = hierarchy.fixed_values(objective)
    count, x = sum(block.evidence for block in objective.likelihoods), np.zeros(objective.n)
    best, choice, worse = np.inf, None, 0
    for step in range(30 if hierarchy.scales_prior else 1):
        if hierarchy.scales_prior:
            values = _on_path(objective, hierarchy, values, x, 10 ** (-step / 2))
        current = at(objective, values)
        # A homogeneous f admits x = 0, which is near the path's first point.
        claim = solver.solve(
            current, current.targets.centre[None], 1, x if hierarchy.scales_prior else None
        )
        x, dimension = claim.x[0], int(claim.dimension[0])
        if dimension < 0 and claim.from_products[0]:
            dimension = locate(objective, x).dimension
        dimension = max(dimension, 0)
        spare = count - CAUTION * _freedom(current, x, dimension)
        score = _misfits(objective, x).sum() / spare**2 if spare > 0 else np.inf
        if choice is None or score < best:
            best, choice, worse = score, (x, dimension), 0
        worse += dimension > choice[1]  # the path's first fits are all the same
        if spare <= _LEAST_SPARE * count or score > _TURNED * best or worse == _PAST:
            break
    assert choice is not None
    return choice


def _misfits(objective: Objective, x: Array) -> Array:
    return np.array([np.sum((b.matrix @ x - b.target) ** 2) for b in objective.likelihoods])


def _on_path(
    objective: Objective, hierarchy: Hierarchy, values: Array, x: Array, share: float
) -> Array:
    """Hyperparameters that regularize by `share` of what about flattens the fit."""
    values, blocks, table = values.copy(), objective.likelihoods, objective.extended.table
    for k, (block, misfit) in enumerate(zip(blocks, _misfits(objective, x), strict=True)):
        # With √δ on f, the fit depends on λ itself, and not only on a ratio.
        if isinstance(hierarchy.noise_precision[k], Gamma) and objective.prior and misfit > 0:
            values[k] = block.evidence / (misfit / block.level)
    weights = values[:-2] / [block.level for block in blocks]
    slopes = np.append(table.upper[~table.hard], np.abs(table.cost))
    pull = (
        np.linalg.norm(
            sum(w * (b.matrix.T @ b.target) for w, b in zip(weights, blocks, strict=True))
        )
        or 1.0
    )
    values[-1] = share * pull / slopes.max() if slopes.max() > 0 else np.inf
    if objective.prior:
        spread = (objective.prior.matrix**2).sum() / objective.prior.level / objective.n or 1.0
        curvature = objective.reweighted(weights, 0.0, 1.0).design.curvature
        values[-2] = min(values[-1] ** 2, 10 * share * curvature / spread)
        values[-1] = values[-2] ** 0.5
    return values


def _freedom(objective: Objective, x: Array, dimension: int) -> float:
    """The fit's degrees of freedom: its face's dimension, less what the Gaussian prior takes."""
    if objective.prior is None or dimension == 0:
        return dimension
    if objective.design.matrix_free or objective.n > _EXACT_UP_TO:
        seen = (
            objective.reweighted(objective.weights[:-1], 0.0, 1.0).design.curvature
            / objective.design.curvature
        )
        return seen * min(dimension, _SEEN * sum(block.evidence for block in objective.likelihoods))
    return float(freedom(objective, x).sum())
