"""Lower bounds on smallest eigenvalues.

If a floating-point Cholesky factorization of S − s I runs to its end, then no eigenvalue of S is
below s by more than the rounding errors (Rump, 2006). The shift s is a guess; a bad one fails.
"""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from regcvx.inputs.arrays import EPS, Array, Matrix, compact, dense
from regcvx.inputs.jit import jit
from regcvx.inputs.matrices import (
    gram_entries,
    gram_of,
    scale_columns,
    scale_rows,
    symmetric_lu,
    thin,
)
from regcvx.inputs.resources import memory_limit

SPARE_ROUNDINGS = 16  # for square roots, scalings and the shift, beside those of the sums
_UNDERFLOW = 1e-200  # more than underflow can cost a Gram matrix
_RETREAT = 8  # a shift that fails is divided by this


def floor(left: Matrix, right: Matrix, weights: Array, metric: Array, precise: bool) -> float:
    """A μ ≥ 0 with ‖√weights · left right w‖² ≥ μ ‖√metric · w‖² for every w.

    `precise` allows multiprecision, where double precision gives 0.
    """
    right = right.tocsr() if sp.issparse(right) else right
    if not len(metric):
        return np.inf
    if left.shape[0] < len(metric):
        return 0.0
    used = np.flatnonzero(np.diff(right.indptr) if sp.issparse(right) else right.any(axis=1))
    if len(used) < right.shape[0]:
        left, right = left[:, used], compact(right[used])
    value = _in_doubles(left, right, weights, metric)
    if value == 0 and precise:
        from regcvx.proof import precise as multiprecision

        return multiprecision.floor(left, right, weights, metric)
    return value


def _most(matrix: Matrix, axis: int) -> int:
    """The most nonzeros in a column (axis 0) or a row (axis 1): the terms of a dot product."""
    if not sp.issparse(matrix):
        return int(matrix.shape[axis])
    return int((matrix != 0).sum(axis=axis).max(initial=0))


def _in_doubles(left: Matrix, right: Matrix, weights: Array, metric: Array) -> float:
    scale, sizes = metric**-0.5, (abs(left), abs(right))
    rows = scale_columns(scale_rows(np.sqrt(weights), left @ right), scale)
    # With B the product of the absolute values, rounding changes the Gram matrix by a multiple of
    # BᵀB in every entry, and the 2-norm of that is at most its largest row sum.
    largest = np.max(scale * ((weights * (sizes[0] @ (sizes[1] @ scale))) @ sizes[0] @ sizes[1]))
    terms = 2 * min(_most(left, 1), _most(right, 0)) + _most(rows, 0) + SPARE_ROUNDINGS
    error = terms * EPS * largest + _UNDERFLOW
    if not np.isfinite(error) or 32.0 * gram_entries(rows) > memory_limit():
        return 0.0
    return definite_floor(gram_of(rows), error)


def definite_floor(gram: Matrix, error: float) -> float:
    """For any symmetric matrix within `error` of this one, in the 2-norm."""
    diagonal = gram.diagonal()
    dominant = np.min(2 * diagonal - abs(gram).sum(axis=1) * (1 + _most(gram, 1) * EPS)) - error
    if dominant > diagonal.min() / _RETREAT:  # Gershgorin's bound is good enough
        return float(dominant / 2)
    cholesky = _SparseCholesky if thin(gram) else _DenseCholesky
    gram = sp.csc_array(gram) if thin(gram) else dense(gram)
    factor, probe = cholesky(gram, 0.0), np.cos(np.arange(len(diagonal)) ** 2.0)
    if factor.error == np.inf:
        return 0.0
    for _ in range(3):
        last = probe / np.linalg.norm(probe)
        probe = factor.solve(last)
    shift = 0.5 / np.linalg.norm(probe)
    while shift > 2 * (error + factor.error):
        if shift > 2 * (error + cholesky(gram, shift).error):
            return float(shift / 2)
        shift /= _RETREAT
    return 0.0


class _DenseCholesky:
    """gram − shift I is within `error` of a semidefinite matrix, in the 2-norm."""

    def __init__(self, gram: Array, shift: float) -> None:
        shifted = gram.copy(order="F")
        shifted[np.diag_indices(len(gram))] -= shift
        self.lower, failed = la.lapack.dpotrf(shifted, lower=True, overwrite_a=True, clean=True)
        self.error = np.inf
        if not failed:  # the backward error is a multiple of |L| |L|ᵀ
            sizes = np.abs(self.lower)
            self.error = (len(gram) + SPARE_ROUNDINGS) * EPS * np.max(sizes @ sizes.sum(axis=0))

    def solve(self, right: Array) -> Array:
        return np.asarray(la.lapack.dpotrs(self.lower, right, lower=True)[0])


class _SparseCholesky:
    """The same from L U, which is L D Lᵀ + L (U − D Lᵀ) for the diagonal D of U."""

    def __init__(self, gram: Matrix, shift: float) -> None:
        self.error = np.inf
        try:
            factor = symmetric_lu(gram - shift * sp.eye_array(gram.shape[0]))
        except RuntimeError:
            return
        self.solve, lower, upper = factor.solve, factor.L, sp.csr_array(factor.U)
        if upper.diagonal().min() > 0 and np.array_equal(factor.perm_r, factor.perm_c):
            rounding = (_most(lower, 1) + SPARE_ROUNDINGS) * EPS * abs(upper)
            gap, sizes = abs(upper - scale_rows(upper.diagonal(), lower.T)) + rounding, abs(lower)
            sums = np.max(sizes @ gap.sum(axis=1)), np.max(sizes.sum(axis=0) @ gap)
            self.error = 2 * float(np.max(sums))


@jit(fastmath={"reassoc"})  # the bounds hold for any order of summation
def region_floors(gram: Array, metric: Array, error: float, labels: Array, wanted: Array) -> Array:
    """`floor` for a batch of small faces, from one dense Gram matrix with this `error`.

    A row of `labels` numbers each entry's region, with −1 for none.
    """
    floors = np.zeros(len(labels))
    for problem in np.flatnonzero(wanted):
        own, count = labels[problem], labels[problem].max() + 1
        sums, mass = np.zeros((count, len(own))), np.zeros(count)
        for i in range(len(own)):
            if own[i] >= 0:
                mass[own[i]] += metric[i]
                source, target = gram[i], sums[own[i]]
                for j in range(len(own)):
                    target[j] += source[j]
        reduced, lower = np.zeros((count, count)), np.zeros((count, count))
        for j in range(len(own)):
            if own[j] >= 0:
                for a in range(count):
                    reduced[own[j], a] += sums[a, j]
        for a in range(count):
            for b in range(count):
                reduced[a, b] /= np.sqrt(mass[a] * mass[b])
        lost, shift = error + (count + SPARE_ROUNDINGS) * EPS * np.trace(reduced), 1 / _RETREAT
        while floors[problem] == 0 and shift > 2 * lost:
            value = 1.0
            for a in range(count):
                for b in range(a + 1):
                    value = reduced[a, b] - (shift if a == b else 0.0)
                    for k in range(b):
                        value -= lower[a, k] * lower[b, k]
                    lower[a, b] = value / lower[b, b] if b < a else np.sqrt(value)
                if not value > 0:
                    break
            floors[problem], shift = (shift / 2 if value > 0 else 0.0), shift / _RETREAT
    return floors
