"""A bound on the error of ADMM's x, where the least squares alone are strongly convex.

Each piece φ has an exact subgradient u at the value y of its proximal map. At t = K x − offset,
that is a subgradient to within the gap φ(t) − φ(y) − uᵀ(t − y). Let G be the sum of those gaps at a
feasible x, ρ the norm of the Lagrangian's gradient, and μ the least eigenvalue of MᵀM. Comparing
with the subgradients at the minimizer gives μ e² ≤ ρ e + G for the error e.
"""

import numpy as np

from regcvx.geometry.pieces import Grouped, Kinks, Norms, Piece, Quadratic, Slope
from regcvx.geometry.transform import OnTransform
from regcvx.inputs.arrays import EPS, Array, Matrix
from regcvx.linalg.cholesky import SPARE_ROUNDINGS
from regcvx.objective.products import OnProducts
from regcvx.proof.evidence.calibration import Calibration
from regcvx.proof.proposal import Splits
from regcvx.proof.statement import UP


def error_bound(
    objective: OnProducts, data: Array, x: Array, splits: Splits, to_feasible: float
) -> float:
    """Return at least max |x − x*|, where x is within `to_feasible` of a feasible point.

    That distance is in the 2-norm. Each y and u is found afresh from the proximal map, so any
    `splits` give a true bound, and only good ones a small one.
    """
    calibration = Calibration.of(objective)
    convexity, scale = calibration.convexity * min(objective.design.weights), calibration.scale
    if not (convexity > 0 and all(rho > 0 for rho in splits.rho.values())):
        return np.inf
    gradient, error = calibration.gradient(objective, data, x)
    gap, highest = 0.0, max(objective.design.weights) * calibration.highest
    if to_feasible:
        error += highest * scale.max() * to_feasible if calibration.highest_is_shown else np.inf
    for k, piece in enumerate(objective.function.pieces):
        if isinstance(piece, Quadratic):  # it is among the least squares
            continue
        v, rho, rows = splits.arguments[k], splits.rho[k], piece.operator
        y = piece.prox(v[:, None], objective.strength / rho)[:, 0]
        u, t, size = rho * (v - y), rows @ x - piece.offset, _norm_above(piece)
        # No sum here or in the proximal map has more terms than this, so none is further off.
        rounding = 4 * (sum(rows.shape) + SPARE_ROUNDINGS) * EPS
        lengths = np.linalg.norm([t, y, u / rho, piece.offset], axis=1).sum()
        moved = rounding * (lengths + size * np.linalg.norm(x))  # the error in t, y or u / ρ
        slope = objective.strength * _lipschitz(piece) + np.linalg.norm(u) + rho * moved
        gap += objective.strength * float(piece.penalty(t) - piece.penalty(y)) - u @ (t - y)
        gap += slope * (3 * moved + size * to_feasible) + rho * moved * np.linalg.norm(t - y)
        gradient = gradient + rows.T @ u
        error += size * (rho * moved + rounding * np.linalg.norm(u)) / scale.min()
    residual = np.linalg.norm(gradient / scale) + error
    radius = residual / convexity + np.sqrt(max(gap, 0.0) / convexity)
    return float(np.nan_to_num(radius / scale.min() + to_feasible, nan=np.inf, posinf=np.inf) * UP)


def is_plainly_feasible(objective: OnProducts, x: Array) -> bool:
    """Return whether every constraint is a bound or a difference, and x meets them all exactly."""
    table, hard = objective.table, objective.table.hard[: objective.table.rows]
    read_exactly = np.all(table.edges.simple[hard] & (table.unit[hard] == 1))
    read_exactly &= not (table.balls or objective.function.lifted)
    return bool(read_exactly & (objective.function.violation(x) == 0))


def _norm_above(piece: Piece) -> float:
    """Return at least the 2-norm of the absolute values of the piece's rows."""
    if isinstance(piece, OnTransform):
        steps = [each for step in piece.transform.steps for each in step.values()]
        return float(np.prod([max(_absolute_norm(each), 1.0) for each in steps]))
    return _absolute_norm(piece.matrix)


def _absolute_norm(matrix: Matrix) -> float:
    return float(np.sqrt(abs(matrix).sum(axis=0).max() * abs(matrix).sum(axis=1).max()))


def _lipschitz(piece: Piece) -> float:
    """Return the most that the piece's penalty changes for a change of length 1 in t."""
    if piece.hard:
        return 0.0
    if isinstance(piece, Kinks):
        return float(np.linalg.norm(np.maximum(piece.upper, -piece.lower)))
    if isinstance(piece, Slope):
        return float(np.linalg.norm(piece.weights))
    if isinstance(piece, Norms):
        return float(np.linalg.norm(piece.weights))
    assert isinstance(piece, Grouped)
    return float(piece.weight * np.sqrt(len(piece.starts)))
