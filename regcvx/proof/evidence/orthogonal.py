"""Rows that are nearly orthogonal, as a wavelet transform's are, need no factorization.

By Gershgorin's theorem their Gram matrix has no eigenvalue below its least diagonal entry less the
rest of that row. That bound holds for any choice among the rows, so it is found once for a model.
"""

import numpy as np
import scipy.sparse as sp

from regcvx.inputs.arrays import EPS, Array, Matrix
from regcvx.inputs.jit import jit
from regcvx.inputs.matrices import unit_rows
from regcvx.linalg.cholesky import SPARE_ROUNDINGS
from regcvx.proof.accumulate import INFLATION

_ORTHOGONAL = 1e-8  # how far a product may be off: tabulated filters leave 1e-11


def seem_orthogonal(rows: Matrix) -> bool:
    """Return whether one product finds the rows orthogonal. That is a guess, and no proof."""
    if not 0 < rows.shape[0] <= rows.shape[1]:
        return False
    rows, probe = unit_rows(rows), 2 + np.cos(np.arange(rows.shape[0]) ** 2.0)
    return bool(np.abs(rows @ (probe @ rows) - probe).max() <= _ORTHOGONAL)


def least_singular_value(rows: Matrix) -> float:
    """Return at most the least singular value of rows that have about unit length.

    The bound allows for one rounding of each entry.
    """
    rows.sum_duplicates()
    columns, sizes = sp.csc_array(rows), abs(rows)
    columns.sort_indices()
    arrays = [(each.indptr, each.indices, each.data) for each in (rows, columns)]
    diagonal, others = _gram_sums(*arrays[0], *arrays[1])
    terms = np.diff(rows.indptr).max() + SPARE_ROUNDINGS
    rounding = terms * EPS * (sizes @ sizes.sum(axis=0))
    return float(max(np.min(diagonal - (others + rounding) * INFLATION), 0.0) ** 0.5 / INFLATION)


@jit()
def _gram_sums(
    ends: Array, index: Array, data: Array, firsts: Array, owner: Array, values: Array
) -> tuple[Array, Array]:
    """Return the diagonal of K Kᵀ, and the absolute row sums of the rest, from K's CSR and CSC."""
    count = len(ends) - 1
    diagonal, others, line = np.zeros(count), np.zeros(count), np.zeros(count)
    begins = firsts[:-1].copy()  # each column's first entry that is in this row or a later one
    for i in range(count):
        last = i
        for p in range(ends[i], ends[i + 1]):
            column, factor = index[p], data[p]
            for q in range(np.uint64(begins[column]), np.uint64(firsts[column + 1])):
                line[np.uint64(owner[q])] += factor * values[q]
            begins[column] += 1
            last = max(last, owner[firsts[column + 1] - 1])
        diagonal[i], line[i] = line[i], 0.0
        for j in range(i + 1, last + 1):
            others[i] += abs(line[j])
            others[j] += abs(line[j])
            line[j] = 0.0
    return diagonal, others
