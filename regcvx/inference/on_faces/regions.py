"""A matrix as it acts on a face's regions. For a small result, kernels avoid SciPy's overhead."""

import numpy as np
import scipy.sparse as sp

from regcvx.geometry.hulls import Hull
from regcvx.inputs.arrays import Array, Matrix
from regcvx.inputs.jit import jit

DENSE_ENTRIES = 100_000  # of a result, up to which dense products beat a sparse matrix's overhead


def on_regions(matrix: Matrix, regions: Hull, rows: Array | None = None) -> Matrix:
    """Return all or some rows of a dense or CSR matrix, with each region's columns summed."""
    picked = np.arange(matrix.shape[0]) if rows is None else rows
    if len(picked) * regions.count > DENSE_ENTRIES:
        return regions.columns(matrix if rows is None else matrix[rows])
    found = np.zeros((len(picked), regions.count))
    if sp.issparse(matrix):
        _sum_sparse(matrix.indptr, matrix.indices, matrix.data, picked, regions.labels, found)
    else:
        _sum_dense(matrix, picked, regions.labels, found)
    return found


@jit()
def _sum_sparse(
    starts: Array, columns: Array, values: Array, rows: Array, labels: Array, found: Array
) -> None:
    """Add each entry in these rows of a CSR matrix to its free region's column of `found`."""
    for k in range(len(rows)):
        for place in range(starts[rows[k]], starts[rows[k] + 1]):
            if labels[columns[place]] < found.shape[1]:
                found[k, labels[columns[place]]] += values[place]


@jit()
def _sum_dense(matrix: Array, rows: Array, labels: Array, found: Array) -> None:
    """Add each entry in these rows of a dense matrix to its free region's column of `found`."""
    for column in range(len(labels)):
        if labels[column] < found.shape[1]:
            for k in range(len(rows)):
                found[k, labels[column]] += matrix[rows[k], column]
