"""The parts of the objective at each draw, with the range that an error in the draw allows them.

Each function takes a draw in each row of x, and an error that is accepted in each entry. A range is
an array with the rows (value, lowest, highest).
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from regcvx.geometry.pieces import Diamond, Grouped, Kinks, Slope, Sphere
from regcvx.inputs.arrays import Array, Matrix
from regcvx.inputs.matrices import apply
from regcvx.objective import Objective

WAYS = np.array([[0.0], [-1.0], [1.0]])  # times a slack, it turns a value into its range
_PROBES, _MARGIN = 8, 4.0  # random errors for an operator, and the multiple of them that is allowed


def width_of(objective: Objective) -> int:
    """Return about how many values the functions here hold for each draw."""
    return objective.n + len(objective.targets.y) + objective.table.rows


def sparse_rows(matrix: Matrix) -> Matrix:
    return matrix if isinstance(matrix, LinearOperator) else sp.csr_array(matrix)


def largest_change(matrix: Matrix, tolerance: Array) -> Array:
    """Return how far each row's product can move when each entry moves by its tolerance.

    An operator's entries aren't known. It gets several times the change that errors of random sign
    make, plus the change that errors of one sign make.
    """
    if not isinstance(matrix, LinearOperator):
        return np.asarray(abs(matrix) @ tolerance)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(tolerance)))
    typical = np.sqrt(np.mean(apply(matrix, signs * tolerance) ** 2, axis=0))
    return np.asarray(_MARGIN * typical + np.abs(matrix @ tolerance))


def least_squares(objective: Objective, x: Array, tolerance: Array) -> Array:
    """Return the range of the misfit, with the prior's, and the range of the quadratic terms."""
    found = np.zeros((2, 3, len(x)))
    for _, block in objective.design.blocks:
        residual = apply(block.matrix, x) - block.target
        value = np.sum(residual**2, axis=1) / 2
        linear = np.abs(apply(block.matrix.T, residual)) @ tolerance
        quadratic = np.sum(largest_change(block.matrix, tolerance) ** 2) / 2
        found[int(block in objective.fixed)] += value, value - linear, value + linear + quadratic
    return found


def penalties(objective: Objective, x: Array, tolerance: Array) -> Array:
    """Return the range of the penalties that are neither quadratic nor left to CVXPY."""
    found = np.zeros((3, len(x)))
    for piece in objective.function.pieces:
        if isinstance(piece, Kinks | Grouped | Slope) and not piece.hard:
            slack = largest_change(piece.operator, tolerance)
            if isinstance(piece, Kinks):
                most = np.maximum(piece.upper, -piece.lower) @ slack
            else:
                most = (
                    np.abs(piece.weights) @ slack
                    if isinstance(piece, Slope)
                    else piece.penalty(slack)
                )
            found += piece.penalty(apply(piece.operator, x) - piece.offset) + WAYS * most
    return found


def violations(objective: Objective, x: Array, tolerance: Array) -> dict[str, Array]:
    """Return, for each term with constraints on x alone, by how much each draw breaks them.

    A violation that the tolerance explains counts as 0.
    """
    found, function, n = dict[str, Array](), objective.function, objective.n
    named = [*zip(function.names, function.pieces, strict=True)]
    if function.lifted:
        named += zip(function.flat.names, function.flat.pieces, strict=True)
    for name, piece in named:
        if not piece.hard:
            continue
        matrix = piece.matrix[:, :n]
        t, slack = apply(matrix, x) - piece.offset, largest_change(matrix, tolerance)
        if isinstance(piece, Sphere | Diamond):
            excess = piece.violation(np.maximum(np.abs(t) - slack, 0.0))
        else:
            on_x = abs(piece.matrix[:, n:]).sum(axis=1) == 0
            excess = piece.violation(t * (on_x & (np.abs(t) > slack)))
        found[name] = np.maximum(found.get(name, 0.0), excess)
    return found
