"""Witnesses of a least eigenvalue: a shift s, and a factor R with RᵀR near S − s I."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import gmpy2
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from regcvx.certificates.encoding import (
    Arrays,
    from_rows,
    matrix_arrays,
    matrix_of,
    numbers,
    to_rows,
)
from regcvx.checker import EPS, Matrix, Refused, product
from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import scale_rows, symmetric_lu

_FULL = 0.05  # the share of nonzeros from which a factor is about dense, and LAPACK is faster
_ROOM = 20  # times the checker's bound on its rounding: a shift that doubles can show
# Past doubles, the shift is no estimate. It is so low that any face which is proved is above it,
# and a witness of 90 digits can afford that.
_BITS, _LOW_SHIFT = 200, gmpy2.mpq(1, 2**110)
_MOST_PRODUCTS = 6e6  # of a factorization in so many bits: a few seconds, here and in the checker


def eigenvalue_witness(name: str, factors: list[Matrix], middle: Matrix | None = None) -> Arrays:
    """Return the arrays for S = XᵀM X, whose diagonal is about 1. X is the factors' product."""
    X = reduce(product, (each.rounded() for each in factors))
    gram = product(X.T, X if middle is None else product(middle.rounded(), X))
    terms = sum(np.diff(each.indptr).max(initial=0) for each in (sp.csr_array(X.T), gram)) + 10
    sizes = abs(X.T) @ (abs(X) @ np.ones(X.shape[1])) + abs(gram).sum(axis=1)
    if found := _in_doubles(gram, _ROOM * terms * EPS * sizes.max(initial=0.0)):
        return matrix_arrays(f"{name}_factor", found[0]) | {f"{name}_shift": numbers(found[1])}
    exact_X = reduce(Matrix.times, factors)
    order = _cheap_order(gram)
    root = _in_many_bits(
        exact_X.T.times(exact_X if middle is None else middle.times(exact_X)), order
    )
    shift = numbers(np.array([_LOW_SHIFT]))
    return matrix_arrays(f"{name}_factor", root, as_text=True) | {f"{name}_shift": shift}


def _cholesky(matrix: Any) -> tuple[Any, Callable[[Array], Array]] | None:
    """Return R with RᵀR near the matrix, and a solve with it; None if it isn't definite."""
    try:
        if matrix.nnz > _FULL * matrix.shape[0] ** 2:
            upper = la.cholesky(matrix.toarray(), check_finite=False)
            return upper, lambda right: la.cho_solve((upper, False), right, check_finite=False)
        lu = symmetric_lu(matrix)
    except (la.LinAlgError, RuntimeError):
        return None
    if (pivots := lu.U.diagonal()).min() <= 0 or not np.array_equal(lu.perm_r, lu.perm_c):
        return None
    return scale_rows(pivots**-0.5, sp.csr_array(lu.U))[:, lu.perm_c], lu.solve


def _in_doubles(gram: Any, least_shift: float) -> tuple[Matrix, float] | None:
    """Return R and s, with s about half of the least eigenvalue; None if that is too small."""
    size = gram.shape[0]
    if not size:
        return matrix_of(gram), 1.0
    if (whole := _cholesky(gram)) is None:
        return None
    probe = np.cos(np.arange(size) ** 2.0)
    for _ in range(4):  # inverse iteration
        probe = whole[1](probe / np.linalg.norm(probe))
    shift = 0.5 / float(np.linalg.norm(probe))
    while shift > least_shift:
        if found := _cholesky(sp.csr_array(gram - shift * sp.eye_array(size))):
            return matrix_of(found[0]), shift
        shift /= 8
    return None


def _cheap_order(gram: Any) -> Array:
    """Return each unknown's place in an order of elimination whose work is within the cap."""
    if gram.nnz < _MOST_PRODUCTS:
        pattern = sp.csr_array((np.ones(gram.nnz), gram.indices, gram.indptr), gram.shape)
        lu = symmetric_lu(pattern + gram.shape[0] * sp.eye_array(gram.shape[0]))
        if np.sum(np.diff(lu.L.indptr).astype(float) ** 2) <= _MOST_PRODUCTS:
            return np.asarray(lu.perm_c)
    raise Refused("a matrix is singular in doubles, and too large to factorize with more digits")


def _in_many_bits(gram: Matrix, place: Array) -> Matrix:
    """Return R for the low shift, by sparse elimination in that order."""
    upper = place[gram.row] <= place[gram.column]
    kept = Matrix(gram.row[upper], gram.column[upper], gram.value[upper], gram.shape)
    rank, root = place.tolist(), []
    with gmpy2.context(precision=_BITS):
        rows = [{k: gmpy2.mpfr(value) for k, value in row.items()} for row in to_rows(kept)]
        for lead in np.argsort(place).tolist():
            if not (pivot := rows[lead].pop(lead, 0) - _LOW_SHIFT) > 0:
                raise Refused("a matrix is singular, even with more digits")
            diagonal = gmpy2.sqrt(pivot)
            entries = [
                (k, rows[lead][k] / diagonal) for k in sorted(rows[lead], key=rank.__getitem__)
            ]
            for first, (i, left) in enumerate(entries):
                row = rows[i]
                for j, right in entries[first:]:
                    row[j] = row.get(j, 0) - left * right
            scaled = (
                (k, gmpy2.mpz(gmpy2.mul_2exp(v, _BITS))) for k, v in [(lead, diagonal), *entries]
            )
            root.append({k: gmpy2.mpq(whole, 2**_BITS) for k, whole in scaled})
    return from_rows(root, gram.shape[1])
