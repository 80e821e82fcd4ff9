"""Finite differences, and matrix helpers that treat dense and sparse alike."""

import copy
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

from regcvx.inputs.arrays import Array, Grid, Matrix, dense
from regcvx.inputs.resources import require_memory

_BLAS_SPEEDUP = 100  # of a dense product over a sparse one, for each multiplication


def identity(size: int) -> Matrix:
    return sp.eye_array(size, format="csr")


def probe(size: int) -> Array:
    """Return a fixed vector with entries between −1 and 1, which follow no pattern."""
    return np.cos(np.arange(1, size + 1) ** 2.0)


def neighbours(grid: Grid, axes: Sequence[int] | None = None) -> tuple[Array, Array]:
    """The flat indices (entry, next entry) of every pair of neighbours, axis by axis."""
    index = grid.unflatten(np.arange(grid.size))
    axes = range(index.ndim) if axes is None else axes
    first, second = (
        np.concatenate([np.delete(index, end, axis).ravel(grid.order) for axis in axes])
        for end in (-1, 0)
    )
    return first, second


def differences(grid: Grid, axes: Sequence[int] | None = None) -> Matrix:
    """Forward differences, a row for each pair of `neighbours`."""
    first, second = neighbours(grid, axes)
    eye = identity(grid.size)
    return eye[second] - eye[first]


def second_differences(grid: Grid, axis: int) -> Matrix:
    index = np.moveaxis(grid.unflatten(np.arange(grid.size)), axis, 0)
    eye = identity(grid.size)
    return eye[index[:-2].ravel()] - 2 * eye[index[1:-1].ravel()] + eye[index[2:].ravel()]


def apply(matrix: Matrix, x: Array) -> Array:
    """Return the product with a vector, or with each row of a batch.

    A row's product rounds the same whatever the other rows are, and however many.
    """
    if x.ndim == 2 and isinstance(matrix, np.ndarray):
        return np.matmul(matrix, np.ascontiguousarray(x)[..., None])[..., 0]
    if x.ndim == 2 and len(x) == 1:  # SciPy is far quicker with a vector
        return np.asarray(matrix @ x[0])[None]
    return np.ascontiguousarray((matrix @ x.T).T)


def as_sparse(matrix: Matrix) -> Matrix:
    """SciPy searches a dense matrix for its nonzeros first, which takes ten times as long."""
    if sp.issparse(matrix) or matrix.size > np.iinfo(np.int32).max:
        matrix = sp.csr_array(matrix)  # sorted now, so that its entries keep their places
        return matrix if matrix.has_sorted_indices else matrix.sorted_indices()
    rows, columns = matrix.shape
    indices = np.tile(np.arange(columns, dtype=np.int32), rows)
    ends = columns * np.arange(rows + 1, dtype=np.int32)
    found = sp.csr_array((matrix.flatten(), indices, ends), matrix.shape)
    found.eliminate_zeros()
    return found


def stack(matrices: Sequence[Matrix]) -> Matrix:
    """Rows on top of rows; sparse if any block is."""
    if any(sp.issparse(matrix) for matrix in matrices):
        return sp.vstack([as_sparse(matrix) for matrix in matrices], format="csr")
    return np.vstack(matrices)


def paired_matrix(matrix: Matrix) -> Matrix:
    """Return the real matrix that does to `paired` vectors what this one does to complex ones."""
    turn = np.array([[0.0, -1.0], [1.0, 0.0]])
    if not sp.issparse(matrix):
        return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, turn) + 0.0
    parts = sp.kron(matrix.real, np.eye(2), "csr"), sp.kron(matrix.imag, turn, "csr")
    found = sp.csr_array(parts[0] + parts[1])
    found.eliminate_zeros()
    return found


def same_entries(one: Matrix, other: Matrix) -> bool:
    """Return whether two arrays, both dense or both sparse, are equal."""
    alike = sp.issparse(one) == sp.issparse(other) and one.shape == other.shape
    return bool(alike and not (one != other).sum())


def with_values(matrix: Matrix, values: Array) -> Matrix:
    """A compressed matrix that shares this one's pattern. SciPy's checks take ten times as long."""
    found = copy.copy(matrix)
    found.data = values
    return found


def scale_rows(factors: Array, matrix: Matrix) -> Matrix:
    if sp.issparse(matrix):
        scaled = sp.csr_array(matrix, copy=True)
        scaled.data *= np.repeat(factors, np.diff(scaled.indptr))
        return scaled
    return factors[:, None] * matrix


def scale_columns(matrix: Matrix, factors: Array) -> Matrix:
    if sp.issparse(matrix):
        scaled = sp.csr_array(matrix, copy=True)
        scaled.data *= factors[scaled.indices]
        return scaled
    return matrix * factors


def add_columns(matrix: Matrix, count: int) -> Matrix:
    """The matrix with `count` zero columns at its right."""
    if count == 0:
        return matrix
    rows, columns = matrix.shape
    if isinstance(matrix, LinearOperator):
        return matrix @ aslinearoperator(sp.eye_array(columns, columns + count))
    if sp.issparse(matrix):
        own = sp.csr_array(matrix, copy=True)
        return sp.csr_array((own.data, own.indices, own.indptr), (rows, columns + count))
    return np.hstack([matrix, np.zeros((rows, count))])


def columns_of(matrix: Matrix) -> Matrix:
    """Return a matrix as it is, and an operator as the dense matrix of its columns."""
    if not isinstance(matrix, LinearOperator):
        return matrix
    rows, columns = matrix.shape
    require_memory(16.0 * rows * columns, f"{columns:,} columns of an operator", "pass a matrix")
    return np.transpose([matrix.matvec(np.eye(1, columns, k)[0]) for k in range(columns)])


def column_norms(matrix: Matrix) -> Array:
    return np.sqrt((matrix * matrix).sum(axis=0))


def unit_rows(matrix: Matrix) -> Matrix:
    """Each row scaled to length 1; rows of zeros stay."""
    lengths = column_norms(matrix.T)
    return scale_rows(1 / np.where(lengths > 0, lengths, 1.0), matrix)


def single_entries(matrix: Matrix) -> bool:
    """Whether no row has two nonzeros, so that MᵀM is diagonal, as in denoising."""
    if isinstance(matrix, LinearOperator):
        return False
    counts = np.diff(matrix.indptr) if sp.issparse(matrix) else np.count_nonzero(matrix, axis=1)
    return bool(counts.max() <= 1)


def row_spans(matrix: Matrix) -> Array:
    """For each row of a sparse matrix, the distance from its first nonzero to its last."""
    matrix = sp.csr_array(matrix)
    filled, spans = np.diff(matrix.indptr) > 0, np.zeros(matrix.shape[0], dtype=int)
    starts, index = matrix.indptr[:-1][filled], matrix.indices
    spans[filled] = np.maximum.reduceat(index, starts) - np.minimum.reduceat(index, starts)
    return spans


def gram_entries(matrix: Matrix) -> float:
    """An upper bound on the number of nonzeros in MᵀM."""
    full = float(matrix.shape[1]) ** 2
    if not sp.issparse(matrix):
        return full
    return min(full, float(np.sum(np.diff(sp.csr_array(matrix).indptr).astype(float) ** 2)))


def gram_of(matrix: Matrix) -> Matrix:
    """MᵀM; by a dense product if that is faster."""
    if sp.issparse(matrix):
        work = np.sum(np.diff(sp.csr_array(matrix).indptr).astype(float) ** 2)
        if work * _BLAS_SPEEDUP > matrix.shape[0] * float(matrix.shape[1]) ** 2:
            matrix = dense(matrix)
    return matrix.T @ matrix


def symmetric_lu(matrix: Matrix) -> Matrix:
    """Sparse LU of a definite matrix that pivots on the diagonal alone, so U = D Lᵀ."""
    return splu(
        sp.csc_array(matrix),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
