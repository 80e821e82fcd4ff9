"""The linear algebra of least squares on a face, from a matrix or from products.

The unknowns d are the changes in the face's regions, and C is the least-squares matrix as it acts
on them, with columns of about unit length. Each step of a fit solves

    (CᵀC + diag(springs)) d + Rᵀ v = pull,    R d = gap,

for the rows R that are held. A solution may be rough, since the caller refines it.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgetrf, dgetrs, dpotrf, dpotrs
from scipy.sparse.linalg import LinearOperator, cg, splu

from regcvx.inputs.arrays import Array, Matrix, dense
from regcvx.inputs.matrices import gram_of, probe, stack, symmetric_lu

# Shifts of the unit diagonal, which let a singular matrix be factorized. The first is a little
# above the rounding of CᵀC. The second is for the equations that don't form it.
_SHIFT, _FINE_SHIFT = 1e-13, 1e-23
_BALANCE = 1e-8  # weighs the residual in those: best near C's least singular value (Björck, 1967)
# Subtracted from the zero block of unit rows, so that dependent rows can be factorized. The first
# value keeps rows that are nearly dependent, as long runs of differences are. The second serves
# where rounding cancels the first.
_CORNER, _SAFE_CORNER = 1e-18, 1e-12
# Holding each row by a stiff spring leaves a far smaller matrix, with eight digits for CᵀC. That
# serves if a trial shows a condition number under 1e5, and refinement that gains three digits a
# step.
_STIFF, _LARGEST_TRIAL, _THIRD_STEP = 1e8, 1e5, 1e-6
_MANY_ROWS, _FEW_UNKNOWNS = 50, 600  # for which that trial is worth its cost, even if C is sparse
_DENSE_UP_TO = 250  # equations, for which a sparse factorization costs more than it saves
_FULL = 0.2  # the share of a matrix's entries from which its factors are all but dense
_CG_TOLERANCE = 1e-10  # of the first gradient: far below the noise that a refit adds
_CG_STEPS = 3000  # which are enough for a C whose condition number is a few hundred

Inverse = Callable[[Array], Array]
SolveStep = Callable[[Array, Array], tuple[Array, Array]]  # from the pull and the gap to d and v


class FaceAlgebra(Protocol):
    """These are the equations of one face."""

    columns: Matrix  # C
    shift: float  # what a solver adds to the springs

    def solver(self, springs: Array, rows: Matrix) -> SolveStep:
        """Return a function that solves the equations with these springs and these rows R."""


class Factorized:
    """This solves the equations by a dense or a sparse LU factorization. `gram` is CᵀC."""

    shift = _SHIFT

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
        inverse = _saddle(self.gram, springs + self.shift, rows, np.full(size - count, _CORNER))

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


class Augmented:
    """This solves the equations without forming CᵀC, for columns that are nearly dependent.

    The residual joins the unknowns, which costs several times as much. In return the rounding is
    that of C and not of its square, as raw data with a large offset need.
    """

    shift = _FINE_SHIFT

    def __init__(self, columns: Matrix) -> None:
        self.columns = columns
        self.root: Matrix = columns if sp.issparse(columns) else np.linalg.qr(columns, mode="r")

    def solver(self, springs: Array, rows: Matrix) -> SolveStep:
        (data, count), empty = self.root.shape, sp.csr_array((len(springs),) * 2)
        corners = _BALANCE * np.repeat([1.0, _CORNER], [data, rows.shape[0]])
        inverse = _saddle(
            empty, (springs + self.shift) / _BALANCE, stack([self.root, rows]), corners
        )

        def solve(pull: Array, gap: Array) -> tuple[Array, Array]:
            found = inverse(np.concatenate([pull / _BALANCE, np.zeros(data), gap]))
            return found[:count], _BALANCE * found[count + data :]

        return solve


def _saddle(gram: Matrix, diagonal: Array, rows: Matrix, corners: Array) -> Inverse:
    """Return a function that solves with [[gram + diag(diagonal), rowsᵀ], [rows, −diag(corners)]].

    If rounding makes that matrix singular, the corners are raised.
    """
    size = len(diagonal) + len(corners)
    small = size <= _DENSE_UP_TO or gram.size + 2 * rows.size > _FULL * size**2
    factorize = _dense_saddle if small else _sparse_saddle
    try:
        return factorize(gram, diagonal, rows, corners)
    except (RuntimeError, np.linalg.LinAlgError):
        return factorize(gram, diagonal, rows, np.maximum(corners, _SAFE_CORNER))


def _dense_saddle(gram: Matrix, diagonal: Array, rows: Matrix, corners: Array) -> Inverse:
    """Return a function that solves with the matrix of `_saddle`, by LAPACK's LU."""
    count, size = len(diagonal), len(diagonal) + len(corners)
    matrix = np.zeros((size, size))
    matrix[:count, :count] = dense(gram)
    if size > count:
        matrix[count:, :count] = dense(rows)
        matrix[:count, count:] = matrix[count:, :count].T
        diagonal = np.concatenate([diagonal, -corners])
    matrix.flat[:: size + 1] += diagonal
    factors, pivots, zero_pivot = dgetrf(matrix.T, overwrite_a=True)
    if zero_pivot:
        raise np.linalg.LinAlgError("the equations on a face are singular")
    return lambda right: dgetrs(factors, pivots, right)[0]


def _sparse_saddle(gram: Matrix, diagonal: Array, rows: Matrix, corners: Array) -> Inverse:
    """Return a function that solves with the matrix of `_saddle`, by a sparse LU."""
    hessian, rows = sp.csr_array(gram) + sp.diags_array(diagonal), sp.csr_array(rows)
    if not len(corners):
        return symmetric_lu(hessian).solve  # type: ignore[no-any-return]
    blocks = [[hessian, rows.T], [rows, sp.diags_array(-corners)]]
    return splu(sp.block_array(blocks, format="csc")).solve  # type: ignore[no-any-return]


class Iterated:
    """This solves equations that hold no rows by conjugate gradients, from products with C alone.

    `residual` is the right side of the least squares, which sets the scale of the tolerance.
    """

    shift = 0.0  # the iteration never moves in a direction that C doesn't see

    def __init__(self, columns: LinearOperator, residual: Array) -> None:
        self.columns = columns
        self.tolerance = _CG_TOLERANCE * np.linalg.norm(columns.T @ residual)

    def solver(self, springs: Array, rows: Matrix) -> SolveStep:
        C, shape = self.columns, (len(springs),) * 2
        hessian = LinearOperator(shape, lambda d: C.rmatvec(C.matvec(d)) + springs * d, dtype=float)
        settings = {"atol": self.tolerance, "rtol": 0.0, "maxiter": _CG_STEPS}
        jacobi = sp.diags_array(1 / (1 + springs))
        return lambda pull, gap: (cg(hessian, pull, M=jacobi, **settings)[0], gap)
