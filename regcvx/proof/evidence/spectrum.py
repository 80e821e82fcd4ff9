"""Bounds on eigenvalues and singular values.

If a floating-point factorization L S Lᵀ of G − s I has k positive signs, then k eigenvalues of G
are above s, less the rounding errors (Rump, 2006). The shift s is a guess, and a bad one fails.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from regcvx.errors import TooLargeError
from regcvx.inputs.arrays import EPS, Array, Matrix, compact
from regcvx.inputs.matrices import row_spans, scale_columns, scale_rows
from regcvx.linalg.cholesky import SPARE_ROUNDINGS
from regcvx.linalg.doubled import DOUBLED_EPS, DoubledNormal
from regcvx.linalg.normal import Inertia, Normal, normal_equations
from regcvx.proof.accumulate import INFLATION

AMPLE = 1e-3  # on a unit diagonal: a bound so high that a better one isn't worth finding
DOUBLED_WORK = 3e9  # multiplications in double-doubles: several seconds
_QUICK = 30  # times less is not worth saving
_NARROW = 8  # on such a band, double-doubles cost less than finding an order for doubles
_UNDERFLOW = 1e-200  # more than underflow can cost a Gram matrix
_RETREAT = 8  # a shift that fails is divided by this
# Shifts for counting eigenvalues, down to what double precision and double-doubles can prove.
_SHIFTS, _DOUBLED_SHIFTS = (1e-4, 1e-8, 1e-11), (1e-15, 1e-20, 1e-25)
_BETWEEN = 100  # times a shift that finds more eigenvalues, and no bound for them
_SWEEPS, _GAIN = 4, 1e-5  # towards a null vector, and what each leaves of its error


def least_eigenvalue(matrix: Normal, size: int, error: float) -> float:
    """Return at most the least eigenvalue of any symmetric matrix within `error` of this one.

    The distance is in the 2-norm. The result is 0 if no positive bound is found.
    """
    solve, probe = matrix.inverse(error / 100), np.cos(np.arange(size) ** 2.0)
    with np.errstate(all="ignore"):  # a singular matrix may give ∞, and then no shift is tried
        for _ in range(3):
            probe = solve(probe / np.linalg.norm(probe))
        shift = 0.5 / np.linalg.norm(probe)
    while 2 * error < shift < np.inf:
        count, bound = matrix.inertia(shift, definite=True)
        if count == size:
            return float(max(bound - error, 0.0)) / INFLATION
        shift /= _RETREAT
    return 0.0


def _most(matrix: Matrix, axis: int) -> int:
    """Return the most nonzeros in a column (axis 0) or a row (axis 1): a dot product's terms."""
    if not sp.issparse(matrix):
        return int(matrix.shape[axis])
    matrix = sp.csr_array(matrix)
    return int((np.diff(matrix.indptr) if axis else np.bincount(matrix.indices)).max(initial=0))


class Spectrum:
    """Bounds on the eigenvalues of BᵀB, for B = diag(√weights) left right diag(1 / √metric).

    They are also those of any B that is within `perturbation` of that, in the 2-norm.

    Attributes
    ----------
    rows, error
        B as it is computed, and at least its distance from the true one.
    largest
        At least the largest eigenvalue.
    """

    def __init__(
        self, left: Matrix, right: Matrix, weights: Array, metric: Array, perturbation: float = 0.0
    ) -> None:
        right = right.tocsr() if sp.issparse(right) else right
        used = np.flatnonzero(np.diff(right.indptr) if sp.issparse(right) else right.any(axis=1))
        if len(used) < right.shape[0]:
            left, right = left[:, used], compact(right[used])
        self._given, self._perturbation, self.size = (
            (left, right, weights, metric),
            perturbation,
            len(metric),
        )
        scale, sizes = metric**-0.5, (abs(left), abs(right))
        self.rows = scale_columns(scale_rows(np.sqrt(weights), left @ right), scale)
        # Rounding changes each entry by a multiple of the product of the absolute values, whose
        # Gram matrix has a 2-norm of at most its largest row sum.
        sums = scale * ((weights * (sizes[0] @ (sizes[1] @ scale))) @ sizes[0] @ sizes[1])
        self.largest = float(np.max(sums, initial=0.0)) * INFLATION
        terms = min(_most(left, 1), _most(right, 0)) + SPARE_ROUNDINGS
        self.error = terms * EPS * self.largest**0.5 + perturbation
        self._summing = (_most(self.rows, 0) + SPARE_ROUNDINGS) * self.largest
        self._counted: dict[float, Inertia] = {}

    @cached_property
    def _in_doubles(self) -> Normal | None:
        try:
            return normal_equations(self.rows) if np.isfinite(self.largest) else None
        except TooLargeError:
            return None

    @cached_property
    def _doubled(self) -> Normal | None:
        if not np.isfinite(self.largest):
            return None
        for bordered in (False, True):  # a border's errors are larger
            found = DoubledNormal(self.rows, bordered=bordered)
            if max(found.cost, found.products) <= DOUBLED_WORK / (1 if bordered else _QUICK):
                return found
        return None

    def _arithmetic(self, doubled: bool) -> tuple[Normal | None, float]:
        """Return the Gram matrix in doubles or double-doubles, and a bound on its summing error."""
        matrix, unit = (self._doubled, DOUBLED_EPS) if doubled else (self._in_doubles, EPS)
        return matrix, self._summing * unit + _UNDERFLOW

    def _true(self, bound: float) -> float:
        """Turn a bound for the computed B into one for the true B.

        By Weyl's inequality, a singular value moves by no more than the matrix does.
        """
        return (
            float(max(max(bound, 0.0) ** 0.5 - self.error, 0.0) ** 2 / INFLATION)
            if bound > 0
            else 0.0
        )

    def least(self, doubled: bool = False) -> float:
        """Return at most the least eigenvalue, or 0 if no positive bound is found."""
        if not self.size or self.rows.shape[0] < self.size:
            return 0.0 if self.size else np.inf
        value = self._true(diagonal_part(self.rows) / INFLATION)
        if value >= AMPLE:
            return value
        matrix, error = self._arithmetic(doubled or is_narrow(self.rows))
        return (
            max(value, self._true(least_eigenvalue(matrix, self.size, error))) if matrix else value
        )

    def least_in_multiprecision(self) -> float:
        """Return at most the least eigenvalue, for a matrix that double-doubles find singular."""
        from regcvx.proof import precise

        if self.rows.shape[0] < self.size:
            return 0.0
        return (
            max(precise.least_eigenvalue(*self._given) ** 0.5 / INFLATION - self._perturbation, 0.0)
            ** 2
        )

    def counts(self, doubled: bool = False) -> Iterator[Inertia]:
        """Yield lower bounds on the rank, each with a bound below that many eigenvalues."""
        matrix, error = self._arithmetic(doubled)
        for shift in _DOUBLED_SHIFTS if doubled else _SHIFTS:
            if matrix and shift > error and shift not in self._counted:
                count, bound = matrix.inertia(shift, definite=False)
                known = max((k for k, own in self._counted.values() if own > 0), default=0)
                if bound <= error and count > known:  # a small shift lets the factors grow
                    count, bound = matrix.inertia(_BETWEEN * shift, definite=False)
                self._counted[shift] = Inertia(count, self._true(bound - error))
            if shift in self._counted and self._counted[shift].bound > 0:
                yield self._counted[shift]

    def null_vectors(self, count: int, gap: float) -> Array:
        """Return `count` nearly orthonormal approximate null vectors, which prove nothing.

        The other eigenvalues should be above `gap`.
        """
        assert self._in_doubles is not None
        solve = self._in_doubles.inverse(max(_GAIN * gap, self._summing * EPS / 10))
        vectors = np.random.default_rng(0).standard_normal((self.size, count))
        for sweep in range(_SWEEPS):
            vectors -= solve(self.rows.T @ (self.rows @ vectors))
            if sweep == 1:
                vectors = np.linalg.qr(vectors)[0]
        return vectors


def is_narrow(rows: Matrix) -> bool:
    """Return whether the rows are sparse, and each spans only a few neighbouring entries."""
    return bool(sp.issparse(rows) and rows.nnz and row_spans(rows).max() <= _NARROW)


def diagonal_part(rows: Matrix) -> float:
    """Return the least eigenvalue of the Gram matrix of those rows that have one entry."""
    if not sp.issparse(rows):
        return float(np.min(np.sum(rows[np.count_nonzero(rows, axis=1) == 1] ** 2, axis=0)))
    rows = sp.csr_array(rows)
    own = rows.indptr[:-1][np.diff(rows.indptr) == 1]
    return float(np.bincount(rows.indices[own], rows.data[own] ** 2, rows.shape[1]).min())
