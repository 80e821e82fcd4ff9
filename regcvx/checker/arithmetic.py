"""Exact arithmetic on vectors and sparse matrices of rationals, and the checker's two errors."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from gmpy2 import context, isqrt, mpq

# A sum of k products of doubles is off by less than k EPS of the sum of their sizes. While entries
# are below LARGEST, underflow adds less than TINY to any result here.
EPS, LARGEST, TINY = 2.0**-52, 2.0**256, 2.0**-400
# No file may ask for more operations than this in one step. A limit can refuse, but never accept.
MOST_STEPS = 2**25
exact: Any = np.frompyfunc(mpq, 1, 1)  # turns an array of doubles into one of rationals


class Damaged(ValueError):
    """The file doesn't hold a certificate."""


class Refused(Exception):
    """A condition of the argument doesn't hold."""


def require(holds: Any, otherwise: str, error: type[Exception] = Refused) -> None:
    """Raise the error, with this message, unless every entry of `holds` is true."""
    if not np.all(holds):
        raise error(otherwise)


@contextmanager
def own_arithmetic() -> Iterator[None]:
    """Set aside the caller's gmpy2 context and NumPy error state. Overflows pass no condition."""
    with context(), np.errstate(all="ignore"):
        yield


def root_above(value: Any) -> Any:
    """Return √value if it is rational, and else a rational that is above it by under 1 in 2⁵⁰⁰."""
    square = mpq(value).numerator * mpq(value).denominator << 1000
    return mpq(isqrt(square) + (isqrt(square) ** 2 < square), mpq(value).denominator << 500)


roots_above: Any = np.frompyfunc(root_above, 1, 1)


def length(vector: Any) -> Any:
    """Return at least the 2-norm of a vector of rationals."""
    return root_above(sum(vector * vector))


def step_cost(values: Any) -> float:
    """Return about the work of one operation on these numbers, where that on doubles is 1."""
    sizes = (max(v.numerator.bit_length(), v.denominator.bit_length()) for v in map(mpq, values))
    return float((1 + max(sizes, default=0) / 1000) ** 1.5) if values.dtype == object else 1.0


@dataclass(frozen=True, eq=False)
class Matrix:
    """A sparse matrix of exact numbers, doubles or rationals, with no place listed twice."""

    row: Any
    column: Any
    value: Any
    shape: tuple[int, int]

    @classmethod
    def diagonal(cls, values: Any) -> "Matrix":
        return cls(np.arange(len(values)), np.arange(len(values)), values, (len(values),) * 2)

    @property
    def T(self) -> "Matrix":
        return Matrix(self.column, self.row, self.value, self.shape[::-1])

    def only(self, rows: Any) -> "Matrix":
        """Return the matrix with zeros in all but the rows of this mask."""
        kept = rows[self.row]
        return Matrix(self.row[kept], self.column[kept], self.value[kept], self.shape)

    def above(self, other: "Matrix") -> "Matrix":
        """Return the matrix that has these rows and then the other's."""
        rows, columns = np.r_[self.row, self.shape[0] + other.row], np.r_[self.column, other.column]
        shape = self.shape[0] + other.shape[0], self.shape[1]
        return Matrix(rows, columns, np.concatenate([self.value, other.value]), shape)

    def count(self, chosen: Any = slice(None)) -> Any:
        """Return the number of entries in each row, among all or among those of a mask."""
        return np.bincount(self.row[chosen], minlength=self.shape[0])

    def sums(self, values: Any) -> Any:
        """Return the sum over each row of these values, which stand in the places of its own."""
        np.add.at(total := exact(np.zeros(self.shape[0])), self.row, values)
        return total

    def __matmul__(self, vector: Any) -> Any:
        total, used = exact(np.zeros(self.shape[0])), np.flatnonzero((vector != 0)[self.column])
        for at in np.array_split(used, 1 + len(used) // 2**16):  # a few at a time, to save memory
            np.add.at(total, self.row[at], exact(self.value[at]) * vector[self.column[at]])
        return total

    def times(self, other: "Matrix") -> "Matrix":
        """Return the exact product, with only its nonzero entries."""
        order, counts = np.argsort(other.row), other.count()
        each = counts[self.column]  # how many of the other's entries each of these multiplies
        work = each.sum() * (step_cost(self.value) + step_cost(other.value))
        require(work <= MOST_STEPS, "an exact product would take too long")
        own = np.repeat(np.arange(len(each)), each)
        firsts = (np.cumsum(counts) - counts)[self.column] - (np.cumsum(each) - each)
        theirs = order[firsts[own] + np.arange(len(own))]
        places = self.row[own] * other.shape[1] + other.column[theirs]
        places, where = np.unique(places, return_inverse=True)
        sums = exact(np.zeros(len(places)))
        np.add.at(sums, where, exact(self.value[own]) * exact(other.value[theirs]))
        row, column = np.divmod(places[sums != 0], max(other.shape[1], 1))
        return Matrix(row, column, sums[sums != 0], (self.shape[0], other.shape[1]))

    def rounded(self) -> Any:
        """Return the matrix in doubles, each within EPS of its size, but for underflow."""
        require(abs(self.value) < LARGEST, "a matrix has an entry that is too large for doubles")
        return sp.csr_array((self.value.astype(float), (self.row, self.column)), self.shape)

    def norm(self) -> Any:
        """Return at least the 2-norm, whose square is at most the 1-norm times the ∞-norm."""
        one, infinity = (mpq(abs(self.rounded()).sum(k).max(initial=0.0) + TINY) for k in (0, 1))
        return root_above(one * infinity) * mpq(1 + 2 * (sum(self.shape) + 2) * EPS)  # E1

    def has_independent_columns(self) -> bool:
        """Return whether each column has a row in which no other column has an entry."""
        return len(np.unique(self.column[self.count()[self.row] == 1])) == self.shape[1]


def beside(first: Matrix, second: Matrix) -> Matrix:
    """Return the block diagonal matrix of the two."""
    width = first.shape[1] + second.shape[1]
    moved = Matrix(second.row, first.shape[1] + second.column, second.value, second.shape)
    return Matrix(first.row, first.column, first.value, (first.shape[0], width)).above(moved)
