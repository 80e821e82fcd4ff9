"""Exact numbers and sparse matrices, as the plain arrays of a certificate."""

from typing import Any

import gmpy2
import numpy as np
import scipy.sparse as sp

from regcvx.checker import Matrix, exact
from regcvx.inputs.arrays import Array

Arrays = dict[str, Array]


def matrix_of(matrix: Any) -> Matrix:
    """Return a dense or sparse matrix of doubles as the checker's `Matrix`."""
    own = sp.csr_array(matrix, copy=True)
    own.sum_duplicates()
    own.eliminate_zeros()
    row = np.repeat(np.arange(own.shape[0]), np.diff(own.indptr))
    return Matrix(row, own.indices.astype(np.int64), own.data, own.shape)


def from_rows(rows: list[dict[int, Any]], width: int) -> Matrix:
    """Return the matrix whose rows map columns to rationals."""
    row = np.repeat(np.arange(len(rows)), [len(each) for each in rows]).astype(np.int64)
    column = np.array([k for each in rows for k in each], dtype=np.int64)
    values = np.array([value for each in rows for value in each.values()], dtype=object)
    return Matrix(row, column, values, (len(rows), width))


def to_rows(matrix: Matrix) -> list[dict[int, Any]]:
    """Return each row as a mapping from columns to rationals."""
    rows: list[dict[int, Any]] = [{} for _ in range(matrix.shape[0])]
    entries = zip(matrix.row.tolist(), matrix.column.tolist(), exact(matrix.value), strict=True)
    for row, column, value in entries:
        rows[row][column] = value
    return rows


def columns_of(matrix: Matrix, chosen: Array) -> Matrix:
    """Return the matrix of these columns alone, in this order."""
    place = np.full(matrix.shape[1], -1)
    place[chosen] = np.arange(len(chosen))
    kept = place[matrix.column] >= 0
    shape = matrix.shape[0], len(chosen)
    return Matrix(matrix.row[kept], place[matrix.column[kept]], matrix.value[kept], shape)


def power_of_two(values: Array) -> Array:
    """Return the nearest powers of two, by which scaling is exact; 1 in place of 0 or ∞."""
    usable = np.isfinite(values) & (values > 0)
    return np.exp2(np.round(np.log2(np.where(usable, values, 1.0))))


def numbers(values: Any, as_text: bool = False) -> Array:
    """Return doubles if they hold the values exactly, and else text over one denominator."""
    values = np.atleast_1d(values)
    if values.dtype != object:
        return values.astype(np.float64)
    if not as_text and np.all((doubles := values.astype(float)) == values):
        return np.asarray(doubles)
    values = exact(values)
    below = gmpy2.lcm(1, 1, *{value.denominator for value in values})
    words = [below, *(value.numerator * (below // value.denominator) for value in values)]
    return np.frombuffer(" ".join(word.digits(16) for word in words).encode(), dtype=np.uint8)


def matrix_arrays(name: str, matrix: Matrix, as_text: bool = False) -> Arrays:
    """Return the three arrays that list a matrix's nonzeros, row by row."""
    kept = np.flatnonzero(matrix.value != 0)
    kept = kept[np.argsort((matrix.row * matrix.shape[1] + matrix.column)[kept], kind="stable")]
    return {
        f"{name}_row": matrix.row[kept].astype(np.int32),
        f"{name}_column": matrix.column[kept].astype(np.int32),
        f"{name}_value": numbers(matrix.value[kept], as_text),
    }


def integers(values: Any) -> Array:
    return np.atleast_1d(values).astype(np.int64)
