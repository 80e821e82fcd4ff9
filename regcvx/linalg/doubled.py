"""`normal`'s matrices in double-double arithmetic, within their envelope. Compiled.

Multiplying rows out squares their condition number. With 32 digits that does no harm, and on a
narrow band it costs little more than 16 do.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from regcvx.inputs.arrays import Array, Matrix
from regcvx.inputs.jit import fma, jit
from regcvx.inputs.matrices import as_sparse
from regcvx.linalg.cholesky import SPARE_ROUNDINGS
from regcvx.linalg.normal import Inertia, Solve

DOUBLED_EPS = 2.0**-100  # of its operands: several times what one operation below can lose


@jit(inline="always")
def _add(a: float, a_low: float, b: float, b_low: float) -> tuple[float, float]:
    total = a + b
    share = total - a
    low = ((a - (total - share)) + (b - share)) + (a_low + b_low)
    high = total + low
    return high, low - (high - total)


@jit(inline="always")
def _times(a: float, a_low: float, b: float, b_low: float) -> tuple[float, float]:
    product = a * b
    return product, fma(a, b_low, fma(a_low, b, fma(a, b, -product)))


class _Rows(NamedTuple):
    """A CSR matrix, with its columns in the order of elimination."""

    ends: Array
    place: Array
    data: Array


@jit()
def _add_rows(values: Array, offsets: Array, rows: _Rows, weights: Array) -> None:
    high, low = values[0], values[1]
    for r in range(len(weights)):
        for a in range(rows.ends[r], rows.ends[r + 1] if weights[r] != 0 else 0):
            left, left_low = _times(weights[r], 0.0, rows.data[a], 0.0)
            for b in range(rows.ends[r], rows.ends[r + 1]):
                if rows.place[b] >= rows.place[a]:
                    p = offsets[rows.place[a]] + rows.place[b] - rows.place[a]
                    term, term_low = _times(left, left_low, rows.data[b], 0.0)
                    high[p], low[p] = _add(high[p], low[p], term, term_low)


@jit()
def _factorize(values: Array, offsets: Array, shift: Array, definite: bool) -> None:
    """L D Lᵀ, with the shift added. Each column becomes 1 / D, and then L below it."""
    high, low = values[0], values[1]
    for j in range(len(shift)):
        first, stop = offsets[j], offsets[j + 1]
        pivot, pivot_low = _add(high[first], low[first], shift[j], 0.0)
        if definite and not pivot > shift[j]:
            pivot, pivot_low = max(shift[j], -pivot), 0.0
        inverse = 1 / pivot
        inverse_low = inverse * fma(-inverse, pivot_low, fma(-inverse, pivot, 1.0))
        high[first], low[first] = inverse, inverse_low
        for p in range(first + 1, stop):
            ratio, ratio_low = _times(high[p], low[p], inverse, inverse_low)
            if ratio != 0:
                source, target = np.uint64(p), np.uint64(offsets[j + p - first])
                for k in range(np.uint64(stop - p)):
                    term, term_low = _times(-ratio, -ratio_low, high[source + k], low[source + k])
                    high[target + k], low[target + k] = _add(
                        high[target + k], low[target + k], term, term_low
                    )
            high[p], low[p] = ratio, ratio_low


@jit()
def _solve(
    values: Array, offsets: Array, rows: _Rows, weights: Array, x: Array, miss: Array
) -> Array:
    """Turn x from the force into the step; give the rows' pushes."""
    high, low, x_low, pushes = values[0], values[1], np.zeros(len(x)), np.zeros(len(weights))
    for r in range(len(weights)):
        push, push_low = _times(weights[r], 0.0, miss[r], 0.0)
        for a in range(rows.ends[r], rows.ends[r + 1] if push != 0 else 0):
            j = rows.place[a]
            term, term_low = _times(push, push_low, rows.data[a], 0.0)
            x[j], x_low[j] = _add(x[j], x_low[j], term, term_low)
    for j in range(len(x)):
        value, value_low = -x[j], -x_low[j]
        for k in range(1, offsets[j + 1] - offsets[j]):
            term, term_low = _times(high[offsets[j] + k], low[offsets[j] + k], value, value_low)
            x[j + k], x_low[j + k] = _add(x[j + k], x_low[j + k], term, term_low)
        x[j], x_low[j] = _times(value, value_low, high[offsets[j]], low[offsets[j]])
    for j in range(len(x) - 1, -1, -1):
        value, value_low = x[j], x_low[j]
        for k in range(offsets[j + 1] - offsets[j] - 1, 0, -1):
            term, term_low = _times(
                high[offsets[j] + k], low[offsets[j] + k], x[j + k], x_low[j + k]
            )
            value, value_low = _add(value, value_low, -term, -term_low)
        x[j], x_low[j] = value, value_low
    for r in range(len(weights)):
        value, value_low = miss[r], 0.0
        for a in range(rows.ends[r], rows.ends[r + 1] if weights[r] != 0 else 0):
            term, term_low = _times(x[rows.place[a]], x_low[rows.place[a]], rows.data[a], 0.0)
            value, value_low = _add(value, value_low, term, term_low)
        pushes[r] = weights[r] * value
    return pushes


def products(matrix: Matrix) -> float:
    """How many multiplications it takes to multiply the rows out."""
    lengths = np.diff(matrix.indptr) if sp.issparse(matrix) else np.count_nonzero(matrix, axis=1)
    return float(np.sum(lengths.astype(float) ** 2) / 2)


def _offsets(pattern: Matrix, order: Array) -> Array:
    """Where each column of the envelope begins."""
    place, size = np.argsort(order)[pattern.indices], len(order)
    starts, stop = pattern.indptr[:-1][np.diff(pattern.indptr) > 0], np.arange(1, size + 1)
    if len(starts):
        np.maximum.at(
            stop, np.minimum.reduceat(place, starts), np.maximum.reduceat(place, starts) + 1
        )
    return np.append(0, np.cumsum(np.maximum.accumulate(stop) - np.arange(size)))


class DoubledNormal:
    """Nothing is summed before the first factorization, whose `cost` is in multiplications."""

    stiffest = 1e26

    def __init__(self, steady: Matrix, rows: Matrix | None = None) -> None:
        self.size = size = steady.shape[1]
        self.reweight(steady)
        both = self.steady if rows is None else sp.vstack([self.steady, rows], format="csr")
        self.order = np.arange(size)
        self.offsets = _offsets(both, self.order)
        if self.offsets[-1] > 2 * size * np.diff(both.indptr).max(initial=1):
            marks = sp.csr_array((np.ones(both.nnz), both.indices, both.indptr), both.shape)
            graph = sp.block_array([[None, marks.T], [marks, None]], format="csr")
            order = reverse_cuthill_mckee(graph, symmetric_mode=True)
            offsets = _offsets(both, order := order[order < size])
            if offsets[-1] < self.offsets[-1]:
                self.order, self.offsets = order, offsets
        self.place = np.argsort(self.order)
        self.cost = float(np.sum(np.diff(self.offsets).astype(float) ** 2) / 2)

    def _placed(self, rows: Matrix) -> _Rows:
        return _Rows(rows.indptr.astype(np.int64), self.place[rows.indices], rows.data)

    def reweight(self, steady: Matrix) -> None:
        self.steady, self._gram = as_sparse(steady), None

    def _summed(self) -> Array:
        if self._gram is None:
            self._gram = np.zeros((2, self.offsets[-1]))
            _add_rows(
                self._gram, self.offsets, self._placed(self.steady), np.ones(self.steady.shape[0])
            )
        return self._gram.copy()

    def solver(self, weights: Array, shift: Array, rows: Matrix) -> Solve:
        values, placed = self._summed(), self._placed(rows)
        _add_rows(values, self.offsets, placed, weights)
        shift = shift[self.order] + DOUBLED_EPS * np.abs(values[0, self.offsets[:-1]])
        _factorize(values, self.offsets, shift, True)

        def solve(force: Array, miss: Array) -> tuple[Array, Array]:
            x = force[self.order]
            pushes = _solve(values, self.offsets, placed, weights, x, miss)
            return x[self.place], pushes

        return solve

    def inverse(self, shift: float) -> Callable[[Array], Array]:
        none = np.zeros(0)
        solve = self.solver(none, np.full(self.size, shift), sp.csr_array((0, self.size)))
        return lambda right: solve(-right, none)[0]

    def inertia(self, shift: float, definite: bool) -> Inertia:
        return self._inertia(self._summed(), shift)

    def own_inertia(self, shift: float) -> Inertia:
        """Of the steady rows themselves, as a symmetric matrix with its whole diagonal."""
        found, values = self.steady.tocoo(), np.zeros((2, self.offsets[-1]))
        row, column = self.place[found.row], self.place[found.col]
        values[0, (self.offsets[column] + row - column)[row >= column]] = found.data[row >= column]
        return self._inertia(values, shift)

    def _inertia(self, values: Array, shift: float) -> Inertia:
        """The backward error is a multiple of |L| |D| |L|ᵀ, as in `cholesky`."""
        _factorize(values, self.offsets, np.full(self.size, -shift), False)
        pivots, lengths = 1 / values[0, self.offsets[:-1]], np.diff(self.offsets)
        sizes = np.abs(values[0])
        sizes[self.offsets[:-1]] = 1.0
        row = np.arange(len(sizes)) - np.repeat(self.offsets[:-1] - np.arange(self.size), lengths)
        columns = np.abs(pivots) * np.add.reduceat(sizes, self.offsets[:-1])
        sums = np.bincount(row, sizes * np.repeat(columns, lengths))
        error = (lengths.max() + SPARE_ROUNDINGS) * DOUBLED_EPS * sums.max()
        return Inertia(int(np.sum(pivots > 0)), shift - error if error < np.inf else -np.inf)
