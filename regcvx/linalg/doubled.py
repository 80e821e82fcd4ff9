"""`normal`'s matrices in double-double arithmetic, within their envelope. Compiled.

Multiplying rows out squares their condition number. With 32 digits that does no harm, and on a
narrow band it costs little more than 16 do. Long rows would fill the band, so each has an unknown
of its own in a *border*, and an unknown that many rows share goes there too. A column holds its
part of the band, and then its part of the border.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from regcvx.inputs.arrays import Array, Matrix
from regcvx.inputs.jit import fma, jit
from regcvx.inputs.matrices import as_sparse, row_spans
from regcvx.linalg.cholesky import SPARE_ROUNDINGS
from regcvx.linalg.normal import Inertia, Solve

DOUBLED_EPS = 2.0**-100  # of its operands: several times what one operation below can lose
_LARGEST_WEIGHT = 1e26  # a weight that leaves five digits
_FEW = 300  # rows of a border, whose cost grows as their square
_LONG, _SHORT = 0.1, 100  # a row is long past this share of the unknowns, and past this many
_CROWDED = 10  # times as many rows as most unknowns have, and more than `_SHORT`


@jit(inline="always")
def _add(a: float, a_low: float, b: float, b_low: float) -> tuple[float, float]:
    """Return the sum of two double-doubles."""
    total = a + b
    share = total - a
    low = ((a - (total - share)) + (b - share)) + (a_low + b_low)
    high = total + low
    return high, low - (high - total)


@jit(inline="always")
def _times(a: float, a_low: float, b: float, b_low: float) -> tuple[float, float]:
    """Return the product of two double-doubles."""
    product = a * b
    return product, fma(a, b_low, fma(a_low, b, fma(a, b, -product)))


class _OrderedRows(NamedTuple):
    """A CSR matrix, with its columns in the order of elimination."""

    ends: Array
    place: Array
    data: Array


@jit(inline="always")
def _place(offsets: Array, border: int, row: int, column: int) -> int:
    """Return where an entry of the lower triangle is among the values."""
    left = len(offsets) - 1 - row
    return int(offsets[column + 1] - left if left <= border else offsets[column] + row - column)


@jit()
def _places(offsets: Array, border: int, rows: Array, columns: Array) -> Array:
    return np.array([_place(offsets, border, rows[k], columns[k]) for k in range(len(rows))])


@jit()
def _add_rows(
    values: Array, offsets: Array, border: int, rows: _OrderedRows, weights: Array
) -> None:
    """Add Rᵀ diag(weights) R to the values."""
    high, low = values[0], values[1]
    for r in range(len(weights)):
        for a in range(rows.ends[r], rows.ends[r + 1] if weights[r] != 0 else 0):
            left, left_low = _times(weights[r], 0.0, rows.data[a], 0.0)
            for b in range(rows.ends[r], rows.ends[r + 1]):
                if rows.place[b] >= rows.place[a]:
                    p = _place(offsets, border, rows.place[b], rows.place[a])
                    term, term_low = _times(left, left_low, rows.data[b], 0.0)
                    high[p], low[p] = _add(high[p], low[p], term, term_low)


@jit(inline="always")
def _subtract(values: Array, source: int, target: int, count: int, a: float, a_low: float) -> None:
    """Subtract a times `count` values from `source` on, from those from `target` on."""
    high, low, start, end = values[0], values[1], np.uint64(source), np.uint64(target)
    for k in range(np.uint64(count)):
        term, term_low = _times(-a, -a_low, high[start + k], low[start + k])
        high[end + k], low[end + k] = _add(high[end + k], low[end + k], term, term_low)


@jit(inline="always")
def _row(offsets: Array, border: int, column: int, place: int) -> int:
    """Return the row of the entry that is at this place among the values."""
    left = offsets[column + 1] - place
    return int(len(offsets) - 1 - left if left <= border else column + place - offsets[column])


@jit()
def _factorize(values: Array, offsets: Array, border: int, shift: Array, definite: bool) -> None:
    """Overwrite the values with L D Lᵀ, after adding the shift to the first pivots.

    Each column becomes 1 / D, and then L below it. With `definite`, those pivots are kept positive.
    """
    high, low = values[0], values[1]
    for j in range(len(offsets) - 1):
        first, stop = offsets[j], offsets[j + 1]
        pivot, pivot_low = high[first], low[first]
        if j < len(shift):
            pivot, pivot_low = _add(pivot, pivot_low, shift[j], 0.0)
            if definite and not pivot > shift[j]:
                pivot, pivot_low = max(shift[j], -pivot), 0.0
        inverse = 1 / pivot
        inverse_low = inverse * fma(-inverse, pivot_low, fma(-inverse, pivot, 1.0))
        high[first], low[first] = inverse, inverse_low
        for p in range(first + 1, stop):
            ratio, ratio_low = _times(high[p], low[p], inverse, inverse_low)
            if ratio != 0:
                i, last = _row(offsets, border, j, p), min(border, stop - p)
                _subtract(values, p, offsets[i], stop - p - last, ratio, ratio_low)
                _subtract(values, stop - last, offsets[i + 1] - last, last, ratio, ratio_low)
            high[p], low[p] = ratio, ratio_low


@jit()
def _solve(
    values: Array,
    offsets: Array,
    border: int,
    rows: _OrderedRows,
    weights: Array,
    x: Array,
    residual: Array,
) -> Array:
    """Overwrite x, the gradient, with the step, and return the rows' multipliers."""
    high, low, x_low, multipliers = values[0], values[1], np.zeros(len(x)), np.zeros(len(weights))
    for r in range(len(weights)):
        multiplier, multiplier_low = _times(weights[r], 0.0, residual[r], 0.0)
        for a in range(rows.ends[r], rows.ends[r + 1] if multiplier != 0 else 0):
            j = rows.place[a]
            term, term_low = _times(multiplier, multiplier_low, rows.data[a], 0.0)
            x[j], x_low[j] = _add(x[j], x_low[j], term, term_low)
    for j in range(len(x)):
        value, value_low = -x[j], -x_low[j]
        for p in range(offsets[j] + 1, offsets[j + 1]):
            i = _row(offsets, border, j, p)
            term, term_low = _times(high[p], low[p], value, value_low)
            x[i], x_low[i] = _add(x[i], x_low[i], term, term_low)
        x[j], x_low[j] = _times(value, value_low, high[offsets[j]], low[offsets[j]])
    for j in range(len(x) - 1, -1, -1):
        value, value_low = x[j], x_low[j]
        for p in range(offsets[j + 1] - 1, offsets[j], -1):
            i = _row(offsets, border, j, p)
            term, term_low = _times(high[p], low[p], x[i], x_low[i])
            value, value_low = _add(value, value_low, -term, -term_low)
        x[j], x_low[j] = value, value_low
    for r in range(len(weights)):
        value, value_low = residual[r], 0.0
        for a in range(rows.ends[r], rows.ends[r + 1] if weights[r] != 0 else 0):
            term, term_low = _times(x[rows.place[a]], x_low[rows.place[a]], rows.data[a], 0.0)
            value, value_low = _add(value, value_low, term, term_low)
        multipliers[r] = weights[r] * value
    return multipliers


def products(matrix: Matrix) -> float:
    """Return how many multiplications it takes to form the rows' Gram matrix."""
    lengths = np.diff(matrix.indptr) if sp.issparse(matrix) else np.count_nonzero(matrix, axis=1)
    return float(np.sum(lengths.astype(float) ** 2) / 2)


def _offsets(pattern: Matrix, order: Array) -> Array:
    """Return where each column of the envelope begins."""
    place, size = np.argsort(order)[pattern.indices], len(order)
    starts, stop = pattern.indptr[:-1][np.diff(pattern.indptr) > 0], np.arange(1, size + 1)
    if len(starts):
        np.maximum.at(
            stop, np.minimum.reduceat(place, starts), np.maximum.reduceat(place, starts) + 1
        )
    return np.append(0, np.cumsum(np.maximum.accumulate(stop) - np.arange(size)))


def _crowded(rows: Matrix) -> Array:
    """Return the unknowns that far more short rows share than most, such as a maximum's level."""
    lengths, size = np.diff(rows.indptr), rows.shape[1]
    short = np.repeat(lengths <= max(_LONG * size, _SHORT), lengths)
    counts = np.bincount(rows.indices[short], minlength=size)
    crowded = counts > max(_CROWDED * np.median(counts), _SHORT)
    return np.asarray(crowded & (crowded.sum() <= _FEW))


def _long_rows(rows: Matrix) -> Array:
    """Return the rows that reach far, if they are few; or else those with many nonzeros."""
    far = max(_LONG * rows.shape[1], _SHORT)
    long = row_spans(rows) > far
    if long.sum() > _FEW:
        long = np.diff(rows.indptr) > far
    return np.asarray(long & (2 * long.sum() < rows.shape[1]))


def _band(rows: Matrix) -> tuple[Array, Array]:
    """Return an order with a small envelope, and the length of each column in it."""
    size = rows.shape[1]
    offsets = _offsets(rows, order := np.arange(size))
    if offsets[-1] > 2 * size * np.diff(rows.indptr).max(initial=1):
        marks = sp.csr_array((np.ones(rows.nnz), rows.indices, rows.indptr), rows.shape)
        graph = sp.block_array([[None, marks.T], [marks, None]], format="csr")
        other = reverse_cuthill_mckee(graph, symmetric_mode=True)
        if (own := _offsets(rows, other := other[other < size]))[-1] < offsets[-1]:
            order, offsets = other, own
    return order, np.diff(offsets)


class DoubledNormal:
    """A `Normal` in double-doubles.

    A long row r of weight w has its multiplier v as an unknown, with r d + residual = v / w.

    Nothing is summed before the first factorization, whose `cost` is in multiplications. Summing
    the steady rows takes `products`, once.
    """

    def __init__(self, steady: Matrix, rows: Matrix | None = None, bordered: bool = False) -> None:
        self.size = steady.shape[1]
        self.reweight(steady)
        both = self.steady if rows is None else sp.vstack([self.steady, rows], format="csr")
        crowded = _crowded(both)
        rest = both[:, ~crowded] if crowded.any() else both
        long = _long_rows(rest) if bordered else np.zeros(both.shape[0], dtype=bool)
        self.long_steady, self.long = np.split(long, [steady.shape[0]])
        self.border = int(crowded.sum() + long.sum())
        self.largest_weights = np.full(len(self.long), _LARGEST_WEIGHT)
        order, lengths = _band(rest[~long] if long.any() else rest)
        self.order = np.append(np.flatnonzero(~crowded)[order], np.flatnonzero(crowded))
        lengths = np.append(lengths + self.border, np.arange(self.border, 0, -1))
        self.offsets, self.place = np.append(0, np.cumsum(lengths)), np.argsort(self.order)
        squares = np.diff(both.indptr).astype(float) ** 2 * ~long / 2
        self.products, own = (float(each.sum()) for each in np.split(squares, [steady.shape[0]]))
        self.cost = max(float(np.sum(lengths.astype(float) ** 2) / 2), own / 2)

    def reweight(self, steady: Matrix) -> None:
        self.steady = as_sparse(steady)
        self._gram: Array | None = None

    def _put(
        self, values: Array, rows: Matrix, long: Array, weights: Array, first: int
    ) -> _OrderedRows:
        """Multiply the short rows out, and give the long ones their unknowns from `first` on."""
        placed = _OrderedRows(rows.indptr.astype(np.int64), self.place[rows.indices], rows.data)
        _add_rows(values, self.offsets, self.border, placed, weights * ~long)
        if long.any():
            own, weights = rows[long].tocoo(), weights[long]
            places = _places(
                self.offsets,
                self.border,
                self.size + first + own.row.astype(np.int64),
                self.place[own.col],
            )
            values[0, places] = own.data * (weights != 0)[own.row]
            nodes = self.offsets[self.size + first + np.arange(len(weights))]
            values[0, nodes] = -1 / np.where(weights != 0, weights, 1.0)
        return placed

    def _summed(self) -> Array:
        if self._gram is None:
            self._gram = np.zeros((2, self.offsets[-1]))
            self._put(self._gram, self.steady, self.long_steady, np.ones(self.steady.shape[0]), 0)
        return self._gram.copy()

    def solver(self, weights: Array, shift: Array, rows: Matrix) -> Solve:
        values, first = self._summed(), int(self.long_steady.sum())
        placed = self._put(values, rows, self.long, weights, first)
        shift = shift[self.order] + DOUBLED_EPS * np.abs(values[0, self.offsets[: self.size]])
        _factorize(values, self.offsets, self.border, shift, True)
        short, used = weights * ~self.long, weights[self.long] != 0

        def solve(gradient: Array, residual: Array) -> tuple[Array, Array]:
            x = np.concatenate([gradient[self.order], np.zeros(first), used * residual[self.long]])
            multipliers = _solve(values, self.offsets, self.border, placed, short, x, residual)
            multipliers[self.long] = x[self.size + first :]
            return x[self.place], multipliers

        return solve

    def inverse(self, shift: float) -> Callable[[Array], Array]:
        none = np.zeros(0)
        solve = self.solver(none, np.full(self.size, shift), sp.csr_array((0, self.size)))
        return lambda right: solve(-right, none)[0]

    def inertia(self, shift: float, definite: bool) -> Inertia:
        return self._inertia(self._summed(), shift)

    def own_inertia(self, shift: float) -> Inertia:
        """Count the eigenvalues above `shift` of the steady rows, as a symmetric matrix.

        It must store its whole diagonal.
        """
        found, values = self.steady.tocoo(), np.zeros((2, self.offsets[-1]))
        row, column = self.place[found.row], self.place[found.col]
        values[0, _places(self.offsets, self.border, row, column)[row >= column]] = found.data[
            row >= column
        ]
        return self._inertia(values, shift)

    def _inertia(self, values: Array, shift: float) -> Inertia:
        """Factorize with the shift, and count the positive pivots.

        The backward error is a multiple of |L| |D| |L|ᵀ, as in `cholesky`.

        An error e in the border's corner, −I, scales the long rows' share by 1 / (1 − e).
        """
        _factorize(values, self.offsets, self.border, np.full(self.size, -shift), False)
        starts, lengths = self.offsets[:-1], np.diff(self.offsets)
        pivots = 1 / values[0, starts]
        sizes = np.abs(values[0])
        places = np.arange(self.offsets[-1])
        sizes[starts], left = 1.0, np.repeat(self.offsets[1:], lengths) - places
        row = places - np.repeat(starts - np.arange(len(starts)), lengths)
        row = np.where(left <= self.border, len(starts) - left, row)
        columns = np.abs(pivots) * np.add.reduceat(sizes, starts)
        terms = (len(starts) if self.border else lengths.max()) + SPARE_ROUNDINGS
        errors = terms * DOUBLED_EPS * np.bincount(row, sizes * np.repeat(columns, lengths))
        own, corner = errors[: self.size].max(), errors[self.size :].max(initial=0.0)
        bound = (shift - own) * (1 - corner) if own < np.inf and corner < 1 else -np.inf
        return Inertia(int(np.sum(pivots > 0)), bound)
