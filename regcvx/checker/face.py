"""The face's argument: a minimizer has the claimed signs, and is near the witness."""

from typing import Any

import numpy as np
from gmpy2 import mpq

from .arithmetic import Matrix, length, require, root_above
from .eigenvalues import least_eigenvalue
from .lagrangian import Lagrangian


def check_face(at: Lagrangian) -> tuple[Any, int]:
    """Return each entry's distance to a minimizer with the claimed signs, and its face's dimension.

    The active rows vanish at z and on N, exactly, but for some general rows G. The witness's basis
    C has rows that span the first kind, the rows G, and rows that hold some entries of z. A short
    step meets G, and strong convexity bounds the way from there to the minimizer on that hull. That
    point minimizes F if no inactive row has changed its sign, and the multipliers of C can absorb
    its gradient. One that has too little slack needn't move, if there is a flat direction for it.
    """
    problem, file, n, m = at.problem, at.file, at.problem.n, at.problem.scalar
    require(not len(problem.size), "a face can't be checked beside a 2-norm or a ball")
    signs, basis = file.integers("signs", -1, 2, m), file.integers("basis", 0, m + n)
    spanning = int(file.integers("spanning", 0, len(basis) + 1, 1)[0])
    in_basis, general = (np.isin(np.arange(m), rows) for rows in (basis, basis[spanning:]))
    vanishing, N = (signs == 0) & ~general, file.matrix("null", n, None)
    require(basis[:spanning] < m, "the basis isn't active: it holds an entry too early")
    require(signs[in_basis] == 0, "the basis isn't active")
    require(at.t[vanishing] == 0, "an active row is not 0 at the witness")
    require(not len(problem.K.only(vanishing).times(N).value), "an active row is not 0 on N")
    require(N.has_independent_columns(), "N isn't all of the face: its columns may be dependent")
    require(spanning + N.shape[1] == n, "N isn't all of the face")  # F1
    dimension = N.shape[1] - int(general.sum())

    over_tau = _inverse_singular_value(at, basis)
    radius = step = length(at.t[general]) * over_tau  # F3
    gradient = at.residual + at.highest * step  # F4
    if dimension and gradient:
        Y = file.matrix("stiffness", None, m + n)
        require(np.isin(Y.column, basis), "the stiffness has a row that may not stay 0")
        radius = step + gradient / at.curvature(Y, N)  # F5
    inactive, reason = signs != 0, "an inactive row may not keep its sign and its slope"
    require((signs * at.t)[inactive] > 0, reason)
    require(at.keeps_sign(radius)[inactive], reason)  # F6
    if change := (at.residual + at.highest * radius) * over_tau:  # F7
        movable = in_basis & (at.slack > change)  # F8
        at.require_flat(movable, len(basis) - int(movable.sum()))
    return np.where(N.count() > 0, radius, mpq(0)), dimension


def _inverse_singular_value(at: Lagrangian, basis: Any) -> Any:
    """Return at least 1 / τ, where τ is the least singular value of the rows in the basis."""
    (rows, n), count = at.rows.shape, len(basis)
    scale, witness = at.file.vector("basis_scale", count), at.file.factor("basis", count)
    picks = Matrix(basis, np.arange(count), scale, (rows, count))
    low = least_eigenvalue([at.rows.T, picks], Matrix.diagonal(np.ones(n)), witness)
    require(low > 0, "the rows of the basis are not shown to be independent")
    return root_above(max(scale * scale, default=0) / low)  # F2
