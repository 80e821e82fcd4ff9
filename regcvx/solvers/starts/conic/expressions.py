"""The pieces as CVXPY expressions."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from regcvx.geometry.pieces import (
    Diamond,
    Kinks,
    Maxima,
    Norms,
    Opaque,
    Piece,
    Reading,
    Slope,
    Sphere,
)
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective, require_matrix

Expression = tuple[Any, list[Any]]  # a CVXPY penalty and CVXPY constraints


def group_norm_expression(t: Any, starts: Array, p: float) -> Any:
    """Return `group_norms` as a CVXPY expression. For p = 2, groups of one size share an atom."""
    sizes = np.diff(starts, append=t.size)
    if p != 2:
        return cp.hstack([cp.pnorm(t[a : a + k], p) for a, k in zip(starts, sizes, strict=True)])
    blocks = []
    for size in np.unique(sizes):
        index = starts[sizes == size][:, None] + np.arange(size)
        blocks.append(cp.norm(cp.reshape(t[index.ravel()], index.shape, order="C"), 2, axis=1))
    return cp.hstack(blocks)[np.argsort(np.argsort(sizes, kind="stable"))]


def piece_expression(piece: Piece, t: Any, unit: float) -> Expression:
    """Return the piece at `unit` × t as a penalty and constraints, for a CVXPY expression t."""
    match piece:
        case Kinks() if piece.hard:
            return 0.0, [t == 0 if np.isinf(piece.upper).any() else t >= 0]
        case Kinks() if piece.symmetric:
            return (unit * piece.upper) @ cp.abs(t), []
        case Kinks():
            return (unit * (piece.upper - piece.lower)) @ cp.pos(t) + (unit * piece.lower) @ t, []
        case Slope():
            return (unit * piece.weights) @ t, []
        case Diamond():
            return 0.0, [cp.norm1(t) <= piece.radius / unit]
        case Reading():
            return piece.source.expression(t, unit)
        case Maxima():
            total = 0.0
            for size in np.unique(piece.sizes):
                index = piece.starts[piece.sizes == size][:, None] + np.arange(size)
                rows = cp.reshape(t[index.ravel()], index.shape, order="C")
                total += cp.sum(cp.max(rows, axis=1))
            return unit * piece.weight * total, []
        case Norms():
            norms = group_norm_expression(t, piece.starts, piece.p)
            total = cp.sum(norms) if piece.shares is None else piece.shares @ norms
            return unit * piece.weight * total, []
        case Sphere():
            return 0.0, [cp.norm(t, 2) <= piece.radius / unit]
        case Opaque():
            return piece.expression(t, unit)
    return 0.5 * unit**2 * cp.sum_squares(t), []


def expression(pieces: Sequence[Piece], x: Any, unit: float = 1.0) -> Expression:
    """Return the sum of the pieces at `unit` × x, for a CVXPY variable x."""
    penalty = 0.0
    constraints: list[Any] = []
    for piece in pieces:
        cost, limits = piece_expression(piece, piece.matrix @ x - piece.offset / unit, unit)
        penalty, constraints = penalty + cost, constraints + limits
    return penalty, constraints


def plain_problem(objective: Objective, y: Array) -> cp.Problem:
    """Return the problem as a user would write it, with no scaling."""
    require_matrix(objective, "CVXPY")
    x, rows = cp.Variable(objective.n, name="x"), objective.targets.random_rows
    penalty, constraints = expression(objective.function.pieces, x)
    misfit = 0.5 * cp.sum_squares(objective.design.matrix[:rows] @ x - y[:rows])
    return cp.Problem(cp.Minimize(misfit + penalty), constraints)
