"""The linear algebra of least squares on a face, from a matrix or from products.

The unknowns d are the changes in the face's regions, and C is the least-squares matrix as it acts
on them, with columns of about unit length. Each step of a fit solves

    (CᵀC + diag(springs)) d + Rᵀ v = pull,    R d = gap,

for the rows R that are held. A solution may be rough, since the caller refines it.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgetrf, dgetrs, dpotrf, dpotrs
from scipy.sparse.linalg import LinearOperator, cg, splu

from regcvx.inputs.arrays import Array, Matrix, dense
from regcvx.inputs.matrices import gram_of, symmetric_lu

# Added to the unit diagonal. It is a little above the rounding of CᵀC, so that a singular matrix
# can be factorized.
SHIFT = 1e-13
# Subtracted from the zero block of unit rows, so that dependent rows can be factorized. The first
# value keeps rows that are nearly dependent, as long runs of differences are. The second serves
# where rounding cancels the first.
_CORNERS = (1e-18, 1e-12)
# Holding each row by a stiff spring leaves a far smaller matrix, with eight digits for CᵀC. That
# serves if a trial shows a condition number under 1e5, and refinement that gains three digits a
# step.
_STIFF, _LARGEST_TRIAL, _THIRD_STEP = 1e8, 1e5, 1e-6
_MANY_ROWS, _FEW_UNKNOWNS = 50, 600  # for which that trial is worth its cost, even if C is sparse
_DENSE_UP_TO = 250  # equations, for which a sparse factorization costs more than it saves
_FULL = 0.2  # the share of a matrix's entries from which its factors are all but dense
_CG_TOLERANCE = 1e-10  # of the first gradient: far below the noise that a refit adds
_CG_STEPS = 3000  # which are enough for a C whose condition number is a few hundred

SolveStep = Callable[[Array, Array], tuple[Array, Array]]  # from the pull and the gap to d and v


@lru_cache(256)
def probe(size: int) -> Array:
    """Return a fixed vector with entries of about 1, which has no structure. It is shared."""
    return np.cos(np.arange(1, size + 1) ** 2.0)


class FaceAlgebra(Protocol):
    """These are the equations of one face."""

    columns: Matrix  # C

    def solver(self, springs: Array, rows: Matrix) -> SolveStep:
        """Return a function that solves the equations with these springs and these rows R."""


class Factorized:
    """This solves the equations by a dense or a sparse LU factorization. `gram` is CᵀC."""

    def __init__(self, columns: Matrix, gram: Matrix) -> None:
        self.columns, self.gram = columns, gram

    def solver(self, springs: Array, rows: Matrix) -> SolveStep:
        count, size = len(springs), len(springs) + rows.shape[0]
        affordable = count <= _FEW_UNKNOWNS or not sp.issparse(self.gram)
        if (
            size - count > _MANY_ROWS
            and affordable
            and (found := self._with_stiff_rows(springs, rows))
        ):
            return found
        small = size <= _DENSE_UP_TO or self.gram.size + 2 * rows.size > _FULL * size**2
        factorize = self._dense if small else self._sparse
        try:
            inverse = factorize(springs + SHIFT, rows, _CORNERS[0])
        except (RuntimeError, np.linalg.LinAlgError):
            inverse = factorize(springs + SHIFT, rows, _CORNERS[1])

        def solve(pull: Array, gap: Array) -> tuple[Array, Array]:
            found = inverse(np.concatenate([pull, gap]) if size > count else pull)
            return found[:count], found[count:]

        return solve

    def _with_stiff_rows(self, springs: Array, rows: Matrix) -> SolveStep | None:
        """Return a solver that holds the rows by springs, or None if it fails a trial."""
        matrix = dense(self.gram) + _STIFF * dense(gram_of(rows))
        matrix.flat[:: len(springs) + 1] += springs
        factor, indefinite = dpotrf(matrix.T, overwrite_a=True, clean=False)
        if indefinite:
            return None
        transposed = rows.T

        def solve(pull: Array, gap: Array) -> tuple[Array, Array]:
            d = dpotrs(factor, pull + _STIFF * (transposed @ gap))[0]
            return d, _STIFF * (rows @ d - gap)

        first = solve(probe(len(springs)), np.zeros(rows.shape[0]))[0]
        second = solve(0 * first, -(rows @ first))[0]
        third = solve(0 * first, -(rows @ (first + second)))[0]
        size = np.abs(first).max()
        return solve if size < _LARGEST_TRIAL and np.abs(third).max() < _THIRD_STEP * size else None

    def _dense(self, diagonal: Array, rows: Matrix, corner: float) -> Callable[[Array], Array]:
        count, size = len(diagonal), len(diagonal) + rows.shape[0]
        matrix = np.zeros((size, size))
        matrix[:count, :count] = dense(self.gram)
        if size > count:
            matrix[count:, :count] = dense(rows)
            matrix[:count, count:] = matrix[count:, :count].T
            diagonal = np.append(diagonal, np.full(size - count, -corner))
        matrix.flat[:: size + 1] += diagonal
        factors, pivots, zero_pivot = dgetrf(matrix.T, overwrite_a=True)
        if zero_pivot:
            raise np.linalg.LinAlgError("the equations on a face are singular")
        return lambda right: dgetrs(factors, pivots, right)[0]

    def _sparse(self, diagonal: Array, rows: Matrix, corner: float) -> Callable[[Array], Array]:
        hessian = sp.csr_array(self.gram) + sp.diags_array(diagonal)
        if not rows.shape[0]:
            return symmetric_lu(hessian).solve  # type: ignore[no-any-return]
        rows = sp.csr_array(rows)
        blocks = [[hessian, rows.T], [rows, -corner * sp.eye_array(rows.shape[0])]]
        return splu(sp.block_array(blocks, format="csc")).solve  # type: ignore[no-any-return]


class Iterated:
    """This solves equations that hold no rows by conjugate gradients, from products with C alone.

    `residual` is the right side of the least squares, which sets the scale of the tolerance.
    """

    def __init__(self, columns: LinearOperator, residual: Array) -> None:
        self.columns = columns
        self.tolerance = _CG_TOLERANCE * np.linalg.norm(columns.T @ residual)

    def solver(self, springs: Array, rows: Matrix) -> SolveStep:
        C, shape = self.columns, (len(springs),) * 2
        hessian = LinearOperator(shape, lambda d: C.rmatvec(C.matvec(d)) + springs * d, dtype=float)
        settings = {"atol": self.tolerance, "rtol": 0.0, "maxiter": _CG_STEPS}
        jacobi = sp.diags_array(1 / (1 + springs))
        return lambda pull, gap: (cg(hessian, pull, M=jacobi, **settings)[0], gap)
