"""A bound on the error of ADMM's x, where the least squares alone are strongly convex.

ADMM gives each piece φ an exact subgradient u at its split variable y. At t = K x − offset, that is
a subgradient to within the gap φ(t) − φ(y) − uᵀ(t − y). Let G be the sum of those gaps at a
feasible x, ρ the norm of the Lagrangian's gradient, and μ the least eigenvalue of MᵀM. Comparing
with the subgradients at the minimizer gives μ e² ≤ ρ e + G for the error e.
"""

import numpy as np

from regcvx.geometry.pieces import Grouped, Kinks, Piece, Slope
from regcvx.geometry.transform import Coefficients
from regcvx.inputs.arrays import EPS, Array, Matrix
from regcvx.linalg.cholesky import SPARE_ROUNDINGS
from regcvx.matrix_free.calibration import Calibration
from regcvx.matrix_free.splitting import State, rows_of
from regcvx.objective import Objective
from regcvx.proof.statement import UP


def error_bound(
    objective: Objective,
    calibration: Calibration,
    data: Array,
    state: State,
    convexity: float,
    to_feasible: float,
) -> float:
    """Return at least max |x − x*|, where x is within `to_feasible` of a feasible point.

    That distance is in the 2-norm, and `convexity` is μ in the calibration's scale.
    """
    x, scale = state.x, calibration.scale
    gradient, error = calibration.gradient(objective, data, x)
    gap, highest = 0.0, max(objective.design.weights) * calibration.highest
    if to_feasible:
        error += highest * scale.max() * to_feasible if calibration.highest_is_shown else np.inf
    for k, piece in state.pieces.items():
        y, u, rho, rows = state.y[k], state.u[k], state.rho[k], rows_of(piece)
        t, size = rows @ x - piece.offset, _norm_above(piece)
        # No sum here or in the proximal map has more terms than this, so none is further off.
        rounding = 4 * (sum(rows.shape) + SPARE_ROUNDINGS) * EPS
        lengths = np.linalg.norm([t, y, u / rho, piece.offset], axis=1).sum()
        moved = rounding * (
            lengths + size * np.linalg.norm(x)
        )  # the most that t, y or u / ρ is off
        slope = objective.strength * _lipschitz(piece) + np.linalg.norm(u) + rho * moved
        gap += objective.strength * float(piece.penalty(t) - piece.penalty(y)) - u @ (t - y)
        gap += slope * (3 * moved + size * to_feasible) + rho * moved * np.linalg.norm(t - y)
        gradient = gradient + rows.T @ u
        error += size * (rho * moved + rounding * np.linalg.norm(u)) / scale.min()
    residual = np.linalg.norm(gradient / scale) + error
    radius = residual / convexity + np.sqrt(max(gap, 0.0) / convexity)
    return float(np.nan_to_num(radius / scale.min() + to_feasible, nan=np.inf, posinf=np.inf) * UP)


def _norm_above(piece: Piece) -> float:
    """Return at least the 2-norm of the absolute values of the piece's rows."""
    if isinstance(piece, Coefficients):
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
    assert isinstance(piece, Grouped)
    return float(piece.weight * np.sqrt(len(piece.starts)))
