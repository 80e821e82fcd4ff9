"""Symmetric matrices in multiprecision floating point. Import it only when it is needed.

Numbers are gmpy2's `mpfr`, in NumPy arrays of objects, and each operation rounds once. Their
precision belongs to the thread. python-flint's belongs to the process, so only its integers are
used.
"""

from fractions import Fraction
from typing import Any

import gmpy2
import numpy as np
import scipy.sparse as sp
from flint import fmpz_mat
from gmpy2 import mpfr
from scipy.sparse.csgraph import reverse_cuthill_mckee

from regcvx.inputs.arrays import Array, Matrix, dense
from regcvx.proof.accumulate import INFLATION
from regcvx.proof.enclosure import Enclosure

BITS = 1280  # 385 digits: room for a condition number of 1e160, and an answer to 200 digits
_EIGENVALUE_WORK = 2e6  # multiplications for one bound on an eigenvalue: about a second
_MATRIX_SPEEDUP = 8  # how much faster flint multiplies within a dense product than from Python
# Rounding changes a Gram matrix and its factorization by at most n³ 2^(1 − BITS) of its largest
# entry. That is far below half of this share of it, for any matrix that fits in memory.
_LEAST_BOUND = 1e-120
_POWER_BITS = 24  # that a power loses: its exponent is rounded, and |e log x| is under 2²²
_ALL_DOUBLES = 2200  # bits that hold any sum of doubles exactly

numbers = np.frompyfunc(mpfr, 1, 1)


class OverBudget(Exception):
    """The work would pass its `Budget`."""


class Budget:
    """Counts multiplications before they are made, and raises `OverBudget` past so many."""

    def __init__(self, multiplications: float) -> None:
        self.left = multiplications

    def spend(self, multiplications: float) -> None:
        self.left -= multiplications
        if self.left < 0:
            raise OverBudget


def precision(bits: int = BITS) -> Any:
    """Return a context with this many bits, whatever the user's thread has set."""
    return gmpy2.context(precision=bits)


def from_limbs(enclosure: Enclosure) -> Array:
    """Return the centre of an enclosure's first problem, as multiprecision numbers."""
    return np.asarray(numbers(enclosure.parts[0, : enclosure.limbs]).sum(axis=0))


def to_limbs(values: Array, depth: int) -> Enclosure:
    """Return the values rounded to `depth` doubles, as an enclosure of radius 0."""
    parts = np.zeros((1, depth, len(values)))
    for k in range(depth):
        parts[0, k] = values.astype(float)
        values = values - numbers(parts[0, k])
    return Enclosure(parts, depth)


def power(x: Enclosure, exponents: list[Fraction], depth: int) -> Enclosure:
    """Enclose sign(x) |x|^e for one problem. It is monotone, so its values at x's ends do that."""
    with precision(_ALL_DOUBLES):
        radius = numbers(x.padded(x.limbs)[0, -1] * INFLATION)
        ends = from_limbs(x) - radius, from_limbs(x) + radius
    with precision(bits := 64 * (depth + 1)):
        low, high = (_powers(end, np.array(exponents, dtype=object)) for end in ends)
        if not all(map(gmpy2.is_finite, [*low, *high])):
            return x.widened(np.full(len(low), np.inf))
        middle = to_limbs((low + high) / 2, depth)
    with precision(_ALL_DOUBLES):
        centre = from_limbs(middle)
        gaps = np.maximum(abs(low - centre), abs(high - centre))
        gaps += np.maximum(abs(low), abs(high)) * mpfr(2) ** (_POWER_BITS - bits)
    return middle.widened(np.where(gaps == 0, 0.0, np.nextafter(gaps.astype(float), np.inf)))


def _power(value: Any, exponent: Fraction) -> Any:
    size = abs(value) ** (mpfr(exponent.numerator) / exponent.denominator)
    return size if value >= 0 else -size


_powers = np.frompyfunc(_power, 2, 1)


def _as_integers(matrix: Array) -> tuple[Any, int]:
    """Return the matrix exactly, as integers and the power of two that multiplies them."""
    parts = [
        (int(m), int(e)) for m, e in (mpfr(value, 1).as_mantissa_exp() for value in matrix.flat)
    ]
    least = min((exponent for mantissa, exponent in parts if mantissa), default=0)
    return fmpz_mat(*matrix.shape, [m and m << (e - least) for m, e in parts]), least


def multiply(left: Array, right: Array, budget: Budget) -> Array:
    """Return the product of two dense matrices, which is found exactly and then rounded."""
    budget.spend(left.size * right.shape[1] / _MATRIX_SPEEDUP + 5 * (left.size + right.size))
    (one, first), (other, second) = _as_integers(left), _as_integers(right)
    values = [mpfr(int(value)) for value in (one * other).entries()]
    return np.array(values, dtype=object).reshape(len(left), -1) * mpfr(2) ** (first + second)


def inverse(matrix: Array, budget: Budget) -> Array:
    """Return the inverse of a definite matrix of doubles, by Gauss–Jordan elimination."""
    budget.spend(float(len(matrix)) ** 3)
    found = numbers(matrix)
    for k in range(len(found)):
        pivot, found[k, k] = found[k, k], mpfr(1)
        found[k] /= pivot
        for i in np.flatnonzero(found[:, k] != 0):
            if i != k:
                factor, found[i, k] = found[i, k], mpfr(0)
                found[i] -= found[k] * factor
    return np.asarray(found)


class Entries:
    """A sparse matrix of multiprecision numbers, stored row by row."""

    def __init__(self, row: Array, column: Array, values: Array, shape: tuple[int, int]) -> None:
        """Entries in the same place are summed."""
        place = row.astype(np.int64) * shape[1] + column
        order = np.argsort(place, kind="stable")
        place, first = np.unique(place[order], return_index=True)
        self.row, self.column = np.divmod(place, shape[1])
        self.values = np.add.reduceat(values[order], first) if len(first) else values
        self.shape, self.ends = shape, np.searchsorted(self.row, np.arange(shape[0] + 1))

    @classmethod
    def of(cls, matrix: Matrix) -> "Entries":
        if matrix.dtype == object:
            row, column = np.nonzero(matrix)
            return cls(row, column, matrix[row, column], matrix.shape)
        found = sp.coo_array(matrix)
        return cls(found.row, found.col, numbers(found.data), found.shape)

    @property
    def T(self) -> "Entries":
        return Entries(self.column, self.row, self.values, self.shape[::-1])

    def __add__(self, other: "Entries") -> "Entries":
        both = (np.append(getattr(self, k), getattr(other, k)) for k in ("row", "column", "values"))
        row, column, values = both
        return Entries(row, column, values, self.shape)

    def scaled(self, factors: Array) -> "Entries":
        """Return the matrix with each row multiplied by its factor."""
        return Entries(self.row, self.column, self.values * factors[self.row], self.shape)

    def apply(self, x: Array) -> Array:
        """Return the product with a vector."""
        result, filled = numbers(np.zeros(self.shape[0])), np.diff(self.ends) > 0
        if filled.any():
            result[filled] = np.add.reduceat(self.values * x[self.column], self.ends[:-1][filled])
        return np.asarray(result)

    def array(self) -> Array:
        full = np.full(self.shape, mpfr(0), dtype=object)
        full[self.row, self.column] = self.values
        return full

    def times(self, other: "Entries", budget: Budget) -> "Entries":
        """Return the product with another matrix, by the dense method if it is nearly full."""
        counts = np.diff(other.ends)[self.column]
        if counts.sum() * _MATRIX_SPEEDUP > np.prod(self.shape, dtype=float) * other.shape[1]:
            return Entries.of(multiply(self.array(), other.array(), budget))
        budget.spend(4.0 * counts.sum())
        own = np.repeat(np.arange(len(counts)), counts)
        theirs = np.arange(len(own)) + (other.ends[self.column] - np.cumsum(counts) + counts)[own]
        products = self.values[own] * other.values[theirs]
        return Entries(
            self.row[own], other.column[theirs], products, (self.shape[0], other.shape[1])
        )


def entries(matrix: Matrix, budget: Budget) -> Entries:
    """Return a matrix of doubles in multiprecision, and charge the budget for it."""
    budget.spend(5.0 * (matrix.nnz if sp.issparse(matrix) else matrix.size))
    return Entries.of(matrix if sp.issparse(matrix) else dense(matrix))


class Factor:
    """The factors L D Lᵀ of a symmetric matrix plus a diagonal, within a narrow envelope.

    `definite` is False if a pivot was not positive. `future` has entries wherever `update` will.
    """

    def __init__(
        self, matrix: Entries, shift: Array, budget: Budget, future: Matrix = None
    ) -> None:
        size, self.budget = matrix.shape[0], budget
        filled = sp.csr_array((np.ones(len(matrix.row)), (matrix.row, matrix.column)), matrix.shape)
        filled = sp.csr_array(filled if future is None else filled + future)
        self.order = reverse_cuthill_mckee(filled, symmetric_mode=True)
        self.place = np.argsort(self.order)
        stop, found = np.arange(1, size + 1), filled.tocoo()
        np.maximum.at(stop, self.place[found.col], self.place[found.row] + 1)
        self.stop = np.maximum.accumulate(stop)
        lengths = self.stop - np.arange(size)
        budget.spend(np.sum(lengths.astype(float) ** 2 / 2 + 6 * lengths))
        first = np.cumsum(lengths) - lengths
        row, column = self.place[matrix.row], self.place[matrix.column]
        below, flat = row >= column, np.full(lengths.sum(), mpfr(0), dtype=object)
        flat[(first[column] + row - column)[below]] = matrix.values[below]
        flat[first] += shift[self.order]
        self.columns = np.split(flat, first[1:])  # each is a pivot, and then L below it
        self.definite = False
        for j, own in enumerate(self.columns):
            if not own[0] > 0:
                return
            ratios = own[1:] / own[0]
            for i, ratio in enumerate(ratios, 1):
                if ratio:
                    self.columns[j + i][: len(own) - i] -= own[i:] * ratio
            own[1:] = ratios
        self.definite = True

    def _sweep(self, passes: int) -> None:
        self.budget.spend(passes * np.sum(self.stop - np.arange(len(self.stop)) + 6.0))

    def solve(self, right: Array) -> Array:
        self._sweep(2)
        x, spans = right[self.order], list(enumerate(zip(self.columns, self.stop, strict=True)))
        for j, (own, stop) in spans:
            x[j + 1 : stop] -= own[1:] * x[j]
        for j, (own, stop) in reversed(spans):
            x[j] = x[j] / own[0] - (own[1:] @ x[j + 1 : stop] if stop > j + 1 else 0)
        return np.asarray(x[self.place])

    def update(self, vector: Array, weight: Any) -> None:
        """Add weight × vector vectorᵀ (Gill, Golub, Murray and Saunders, 1974, method C1)."""
        self._sweep(2)
        w = vector[self.order]
        for j, (own, stop) in enumerate(zip(self.columns, self.stop, strict=True)):
            if w[j]:
                pivot = own[0] + weight * w[j] * w[j]
                w[j + 1 : stop] -= own[1:] * w[j]
                own[1:] += w[j + 1 : stop] * (w[j] * weight / pivot)
                weight, own[0] = weight * own[0] / pivot, pivot


def least_eigenvalue(left: Matrix, right: Matrix, weights: Array, metric: Array) -> float:
    """Return `Spectrum.least` for a matrix that is singular in double precision."""
    budget, size = Budget(_EIGENVALUE_WORK), len(metric)
    with precision():
        try:
            rows = entries(left, budget).times(entries(right, budget), budget)
            gram, mass = rows.T.times(rows.scaled(numbers(weights)), budget), numbers(metric)
            bounds = (abs(left) @ (abs(right) @ metric**-0.5)) ** 2 @ weights  # no entry is larger
            least = _LEAST_BOUND * max(float(bounds), 1.0)
            factor = Factor(gram, mass * least, budget)
            probe = numbers(np.cos(np.arange(size) ** 2.0) / np.sqrt(metric))
            for _ in range(3):  # inverse iteration only guesses the shift
                last, probe = probe, factor.solve(mass * probe)
            shift = float((probe @ (mass * last)) / (probe @ (mass * probe))) / 2
            while shift > least:
                if Factor(gram, mass * -shift, budget).definite:
                    return shift / 2
                shift /= 1000
        except OverBudget:
            pass
    return 0.0
