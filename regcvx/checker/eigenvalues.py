"""A lower bound on a least eigenvalue, from a Cholesky factor that is not trusted."""

from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
from gmpy2 import mpq

from .arithmetic import EPS, MOST_STEPS, TINY, Matrix, beside, exact, require


def product(left: Any, right: Any) -> Any:
    """Return the product of two sparse matrices of doubles, by BLAS if it is nearly full."""
    (rows, inner), columns = left.shape, right.shape[1]
    work = np.bincount(left.tocsr().indices, minlength=inner) @ np.diff(right.tocsr().indptr)
    full = 100.0 * work > rows * inner * columns
    size = rows * inner + inner * columns + rows * columns if full else min(work, rows * columns)
    require(size <= 4 * MOST_STEPS and (full or work <= 100 * MOST_STEPS), "a product is too large")
    return sp.csr_array(left.toarray() @ right.toarray() if full else left @ right)


def most_terms(left: Any, right: Any) -> int:
    """Return at least the number of nonzero terms in any one entry of the product."""
    return int(min(np.diff(each.indptr).max(initial=0) for each in (left.tocsr(), right.tocsc())))


def least_eigenvalue(factors: list[Matrix], M: Matrix, witness: tuple[Matrix, Any]) -> Any:
    """Return at most the least eigenvalue of S = XᵀM X, where X is the product of the factors.

    For any witness R and s, that is at least s less the largest absolute row sum of S − s I − RᵀR.
    The sums are exact if R holds rationals. Otherwise they are taken in doubles, and each rounding
    on the way to an entry adds EPS of the same products in absolute values.
    """
    (R, shift), size = witness, factors[-1].shape[1]
    require(R.shape[1] == size, "a Cholesky factor has the wrong size")
    if R.value.dtype == object:
        X = reduce(Matrix.times, factors).above(R).above(Matrix.diagonal(np.ones(size)))
        negative = Matrix.diagonal(np.r_[exact(-np.ones(R.shape[0])), np.full(size, -shift)])
        rest = X.T.times(beside(M, negative).times(X))
        return shift - rest.sums(abs(rest.value)).max(initial=mpq(0))  # E2
    *parts, middle, root = (each.rounded() for each in (*factors, M, R))
    X, in_X, s = parts[0], len(parts), float(shift)
    for part in parts[1:]:  # terms are counted on the product so far, whose rows may be far wider
        X, in_X = product(X, part), in_X + most_terms(X, part)
    MX = product(middle, X)
    in_S = 2 * in_X + 1 + most_terms(middle, X) + most_terms(X.T, MX)  # the 1 is M's own rounding
    roundings = in_S + most_terms(root.T, root) + 2  # with the two subtractions
    rest = product(X.T, MX) - product(root.T, root) - s * sp.eye_array(size)
    chain = [*(each.T for each in parts[::-1]), middle, *parts]
    sizes = reduce(lambda total, each: abs(each) @ total, chain[::-1], np.ones(size))
    sizes += abs(root.T) @ (abs(root) @ np.ones(size)) + abs(s)
    row_sums = abs(rest).sum(axis=1) + roundings * EPS * sizes  # E3
    require(np.isfinite(row_sums), "a product overflows")
    # Doubling allows for the terms of second order, and for the rounding of the bound itself.
    return mpq(s) - 2 * mpq(row_sums.max(initial=0.0) + TINY)  # E2
