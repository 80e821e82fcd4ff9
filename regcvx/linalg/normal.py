"""This module factorizes SᵀS + Rᵀ diag(weights) R + diag(shift), as a dense or a sparse matrix.

The *steady* rows S stay as they are from one factorization to the next. The weights of the other
rows R change, and so may their values, but not their pattern. A weight may be negative, so long as
the sum is semidefinite.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from regcvx.inputs.arrays import EPS, Array, Matrix, dense
from regcvx.inputs.jit import jit
from regcvx.inputs.matrices import as_sparse, column_norms, gram_of, row_spans, with_values
from regcvx.inputs.resources import require_memory
from regcvx.linalg import supernodes
from regcvx.linalg.cholesky import ADVICE, DenseFactor, SupernodalFactor
from regcvx.linalg.ordering import Analysis, analyse, dense_cost
from regcvx.linalg.weighted import (
    CANCELLATION,
    Plan,
    Scatter,
    add_to_sparse,
    factor_room,
    factorize_weighted,
    index_arrays,
    solve_weighted,
)

_DENSE_UP_TO = 150  # unknowns for which ordering a sparse matrix costs more than it saves
_ANALYSIS = 8e7  # the least that it costs, in the units of `dense_cost`: a few milliseconds
_SHORT = 16  # nonzeros: a row that is always multiplied out
_STENCIL, _FAR = 4, 0.1  # the most nonzeros of a difference, and the share of x that a grid's spans
_SAVING = 2  # times: what rows as unknowns must save, since their weights have two digits fewer
_FILL = 12  # times their own nonzeros: the most that longer rows may add when multiplied out
_SAMPLED = 8  # columns, from which that is estimated
_FULL = 0.25  # the share of a matrix's entries from which no order saves much
_LONG_ROUNDING = 50 * EPS  # of their Gram matrix: the least pivot that may come before long rows
# Weights that leave five digits. A long row's pivot grows by its weight over the least before it.
_LARGEST_WEIGHT, _LARGEST_WEIGHT_LONG = 1e11, 1e9
_SCATTER_SLOWDOWN = 30  # of a scattered multiplication, beside one in a dense product

# From a gradient and each row's residual, to the step d and the multipliers v, which satisfy
# (SᵀS + shift) d + Rᵀv = −gradient and v = weights × (R d + residual).
Solve = Callable[[Array, Array], tuple[Array, Array]]


class Inertia(NamedTuple):
    """At least `count` eigenvalues of SᵀS, as it was summed, are at least `bound`."""

    count: int  # type: ignore[assignment]
    bound: float


class Normal(Protocol):
    """This is SᵀS + Rᵀ diag(weights) R + diag(shift), with an analysis for its factorizations."""

    cost: float  # the operations of one factorization
    # For each row at unit length, the largest weight beside which a unit SᵀS keeps five digits.
    largest_weights: Array

    def solver(self, weights: Array, shift: Array, rows: Matrix) -> Solve:
        """Factorize with these weights, this shift and these values of R, and return a `Solve`."""

    def reweight(self, steady: Matrix) -> None:
        """Replace the values of the steady rows S, whose pattern stays the same."""

    def inverse(self, shift: float) -> Callable[[Array], Array]:
        """Return a function that solves with SᵀS + shift I, whose pivots are kept positive."""

    def inertia(self, shift: float, definite: bool) -> Inertia:
        """Count the eigenvalues above `shift`, from the signs of the pivots of SᵀS − shift I.

        With `definite`, the count is either all of them or 0, which can be quicker to find.
        """


def normal_equations(
    steady: Matrix, rows: Matrix | None = None, uses: int = 2
) -> "DenseNormal | SparseNormal":
    """Return the matrix in dense or sparse form, whichever costs less over so many uses."""
    size = steady.shape[1]
    rows = sp.csr_array((0, size)) if rows is None else rows
    small = size <= _DENSE_UP_TO or uses * dense_cost(size) < _ANALYSIS
    return (None if small else _sparse_form(steady, rows, uses)) or DenseNormal(steady, rows)


def supernodal_equations(steady: Matrix, rows: Matrix, uses: int) -> "SparseNormal":
    """Return the matrix in the form that kernels can factorize, even if it is small or dense."""
    if found := _sparse_form(steady, rows, uses):
        return found
    size, long = steady.shape[1], _long_rows(rows)
    long &= long.sum() < 2 * _FULL * size
    pattern = as_sparse(np.ones((size + long.sum(),) * 2))
    analysis = Analysis.in_order(pattern, np.arange(pattern.shape[0]))
    found = SparseNormal(analysis, sp.csr_array((0, size)), rows, np.zeros(0, bool), long)
    whole = np.pad(dense(gram_of(steady)), (0, long.sum()))
    found.values += whole.ravel()[analysis.lower.data - 1]
    return found


def _sparse_form(steady: Matrix, rows: Matrix, uses: int) -> "SparseNormal | None":
    """Return the matrix in sparse form, or None if a dense factorization would cost less."""
    size = steady.shape[1]
    full = not sp.issparse(steady) and np.count_nonzero(steady) >= _FULL * steady.size
    if full and len(steady) >= 2 * _FULL * size:
        return None
    sparse = as_sparse(steady)
    long = _long_rows(sparse), _long_rows(rows)
    if sum(int(each.sum()) for each in long) >= 2 * _FULL * size:
        return None
    pattern = _pattern(sparse, rows, *long)
    if pattern[:size, :size].nnz >= _FULL * size**2:
        return None
    analysis = analyse(pattern, uses, _stages(size, *long))
    more = long[0], long[1] | _scattered(sparse, rows)
    least = dense_cost(more[1].sum()) + _ANALYSIS / uses
    if (more[1] != long[1]).any() and _SAVING * least < analysis.cost:
        other = analyse(_pattern(sparse, rows, *more), uses, _stages(size, *more))
        if _SAVING * other.cost < analysis.cost:
            analysis, long = other, more
    cheaper = analysis.cost < dense_cost(size) + long[1].sum() * size**2
    return SparseNormal(analysis, sparse, rows, *long) if cheaper else None


def _stages(size: int, long_steady: Array, long_rows: Array) -> Array:
    """Return the stage in which each unknown of a `_pattern` is eliminated."""
    return np.repeat([0, 1, 2], [size, long_steady.sum(), long_rows.sum()])


def _scattered(steady: Matrix, rows: Matrix) -> Array:
    """Return a mask of the rows that join far entries, and may cost less as unknowns of their own.

    Each adds only 1 to the rank, but multiplied out they fill in a block that has all their
    entries. A row stays out if an entry has no data, since a tiny pivot would then come before it.
    """
    blind = np.bincount(steady.indices, minlength=steady.shape[1]) == 0
    far = (np.diff(rows.indptr) > _STENCIL) & (row_spans(rows) > _FAR * rows.shape[1])
    return np.asarray(far & (_ones(rows) @ blind == 0))


def factor_size(rows: Matrix) -> tuple[float, float]:
    """Return the entries and the operations of a factor in which each long row is an unknown."""
    count, size = rows.shape
    if not sp.issparse(rows):
        core = float(min(count, size))
        return count * float(size) + core**2 / 2, core**2 * (max(count, size) + core / 3)
    long, none = np.diff(rows.indptr) > _SHORT, sp.csr_array((0, size))
    pattern = _pattern(rows, none, long, np.zeros(0, dtype=bool))
    analysis = analyse(pattern, uses=25, stages=np.repeat([0, 1], [size, long.sum()]))
    return analysis.entries, analysis.cost


def symmetric(matrix: Matrix) -> "DenseNormal | SparseNormal":
    """Return a `Normal` with this symmetric matrix, which stores its whole diagonal, as its SᵀS."""
    size = matrix.shape[0]
    none, no_long = sp.csr_array((0, size)), np.zeros(0, dtype=bool)
    if sp.issparse(matrix) and size > _DENSE_UP_TO and matrix.nnz < _FULL * size**2:
        analysis = analyse(matrix := sp.csr_array(matrix), uses=2)
        sparse = SparseNormal(analysis, none, none, no_long, no_long)
        sparse.values = matrix.data[analysis.lower.data - 1]
        return sparse
    found = DenseNormal(none, none)
    found.gram = dense(matrix)
    return found


def _ones(matrix: Matrix) -> Matrix:
    """Return a sparse matrix with the same pattern, and a 1 in place of each entry."""
    return sp.csr_array(
        (np.ones(matrix.nnz, np.float32), matrix.indices, matrix.indptr), matrix.shape
    )


def _long_rows(matrix: Matrix) -> Array:
    """Return a mask of the rows that would fill the matrix in if they were multiplied out.

    Rows of about the same length are judged together.
    """
    lengths, size = np.diff(matrix.indptr), matrix.shape[1]
    long, kinds = np.zeros(len(lengths), dtype=bool), np.log2(lengths + 1).astype(int)
    kept: list[Matrix] = []  # longer rows that are multiplied out, whose entries cost nothing more
    for kind in np.unique(kinds[lengths > _SHORT])[::-1]:
        own = _ones(matrix[chosen := (kinds == kind) & (lengths > _SHORT)])
        touched = np.flatnonzero(np.bincount(own.indices, minlength=size))
        picks, places = np.zeros((size, _SAMPLED), np.float32), np.arange(_SAMPLED) * 0.618 % 1
        picks[touched[(places * len(touched)).astype(int)], range(_SAMPLED)] = 1
        new, *old = (each.T @ (each @ picks) > 0 for each in (own, *kept))
        filled = np.count_nonzero(new & ~np.any(old, axis=0)) / _SAMPLED * len(touched)
        reached = len(touched) if max(2 * own.shape[0], _FULL * size) < len(touched) else size
        if filled > min(_FILL * own.nnz, _FULL * reached**2):
            long[chosen] = True
        else:
            kept.append(own)
    return long


def _pattern(steady: Matrix, rows: Matrix, long_steady: Array, long_rows: Array) -> Matrix:
    """Return the matrix's pattern. Short rows are multiplied out, and a long one is an unknown."""
    both, long = _ones(sp.vstack([steady, rows], format="csr")), np.append(long_steady, long_rows)
    short = both[~long] if long.any() else both
    gram = sp.csr_array(short.T) @ short + sp.eye_array(both.shape[1], dtype=np.float32)
    if not long.any():
        return sp.csr_array(gram)
    own, (row, column) = gram.tocoo(), both[long].tocoo().coords
    nodes = both.shape[1] + np.arange(long.sum())
    places = (
        np.concatenate([own.row, nodes[row], column, nodes]),
        np.concatenate([own.col, column, nodes[row], nodes]),
    )
    return sp.csr_array((np.ones(len(places[0]), np.float32), places))


@jit()
def _add_to_dense(matrix: Array, ends: Array, index: Array, data: Array, weights: Array) -> None:
    """Add Rᵀ diag(weights) R to the upper triangle of a dense matrix, for R in CSR form."""
    for r in range(len(weights)):
        first, stop = np.uint64(ends[r]), np.uint64(ends[r + 1] if weights[r] != 0 else 0)
        for a in range(first, stop):
            factor = weights[r] * data[a]
            for b in range(a, stop):
                i, j = min(index[a], index[b]), max(index[a], index[b])
                matrix[np.uint64(i), np.uint64(j)] += factor * data[b]


class DenseNormal:
    """A `Normal` that LAPACK factorizes. Only the upper triangle of its matrix is read."""

    def __init__(self, steady: Matrix, rows: Matrix) -> None:
        require_memory(24.0 * steady.shape[1] ** 2, "a dense factorization", ADVICE)
        self.cost = dense_cost(steady.shape[1])
        self.largest_weights, self.adjoint = np.full(rows.shape[0], _LARGEST_WEIGHT), rows.T
        self.long = np.diff(rows.indptr) * _SCATTER_SLOWDOWN**0.5 > max(rows.shape[1], _DENSE_UP_TO)
        self.reweight(steady)

    def reweight(self, steady: Matrix) -> None:
        rows, size = steady.shape
        if sp.issparse(steady):
            steady = as_sparse(steady)
            if np.sum(np.diff(steady.indptr) ** 2.0) * _SCATTER_SLOWDOWN < rows * size**2:
                self.gram = np.zeros((size, size))
                _add_to_dense(self.gram, *index_arrays(steady), steady.data, np.ones(rows))
                return
        self.gram = dense(gram_of(steady))

    def _shifted(self, matrix: Array, shift: Array | float) -> Array:
        matrix = matrix.copy()
        matrix.flat[:: len(matrix) + 1] += shift
        return matrix

    def _factor(self, matrix: Array, shift: Array) -> DenseFactor:
        """Return the Cholesky factor of the shifted matrix.

        Rounding can make a semidefinite matrix fail. So a share of its own diagonal is added too,
        which grows a hundredfold after each failure.
        """
        extra = CANCELLATION
        while (
            factor := DenseFactor(self._shifted(matrix, shift + extra * matrix.diagonal()))
        ).failed and extra < 1:
            extra *= 100
        return factor

    def inverse(self, shift: float) -> Callable[[Array], Array]:
        """Return a function that solves with SᵀS + shift I, for a vector or each column."""
        return self._factor(self.gram, np.asarray(shift)).solve

    def solver(self, weights: Array, shift: Array, rows: Matrix) -> Solve:
        """Factorize SᵀS + Rᵀ diag(weights) R + diag(shift) densely, and return a `Solve`."""
        matrix, adjoint = self.gram.copy(), with_values(self.adjoint, rows.data)
        _add_to_dense(matrix, *index_arrays(rows), rows.data, weights * ~self.long)
        if (long := self.long & (weights != 0)).any():
            own = rows[long].toarray()
            matrix += own.T @ (weights[long, None] * own)
        factor = self._factor(matrix, shift)

        def solve(gradient: Array, residual: Array) -> tuple[Array, Array]:
            step = -factor.solve(gradient + adjoint @ (weights * residual))
            return step, weights * (rows @ step + residual)

        return solve

    def inertia(self, shift: float, definite: bool) -> Inertia:
        matrix = self._shifted(self.gram, -shift)
        factor = DenseFactor(matrix) if definite else SupernodalFactor.dense(matrix.T)
        return Inertia(factor.positives, shift - factor.errors.max())


class SparseNormal:
    """A `Normal` that is factorized by supernodes.

    A long row r of weight w has an unknown ν, and the equation √|w| (r d + residual) = sign(w) ν.
    """

    def __init__(
        self, analysis: Analysis, steady: Matrix, rows: Matrix, long_steady: Array, long: Array
    ) -> None:
        self.cost = analysis.cost
        self.analysis, self.size, self.long = analysis, steady.shape[1], long
        self.first, self.long_steady = self.size + int(long_steady.sum()), long_steady
        self.steady = Scatter.of(analysis, steady, long_steady, self.size)
        self.rows = Scatter.of(analysis, rows, long, self.first) if len(long) else self.steady
        self.pattern = index_arrays(analysis.lower)
        self.diagonal = analysis.lower.indptr[np.argsort(analysis.order)]  # each column's first
        self.largest_weights = np.where(long, _LARGEST_WEIGHT_LONG, _LARGEST_WEIGHT)
        self.reweight(steady)

    def reweight(self, steady: Matrix) -> None:
        steady, self.values = as_sparse(steady), np.zeros(self.analysis.lower.nnz)
        add_to_sparse(
            self.values, *self.pattern, self.steady, steady.data, np.ones(steady.shape[0])
        )
        self.values[self.diagonal[self.size :]] = -1.0
        self.least = np.zeros(self.size)
        if not self.long_steady.any():
            return
        # The long rows are divided by the pivots before them, and must keep some digits even so.
        sizes = abs(steady[self.long_steady])
        norms = np.maximum(column_norms(sizes), np.finfo(float).tiny ** 0.5)
        self.least = _LONG_ROUNDING * norms * ((sizes @ (1 / norms)) @ sizes)

    def plan(self, rows: Matrix) -> Plan:
        """Return all that the kernels of `weighted` need, for rows R with this pattern."""
        analysis = self.analysis
        require_memory(8.0 * analysis.entries, "a sparse factorization", ADVICE)
        own = analysis.nodes, np.argsort(analysis.order), analysis.places, *self.pattern
        diagonal = self.diagonal.astype(np.int64)
        return Plan(*own, diagonal, self.values, self.rows, *index_arrays(rows), self.long)

    def inverse(self, shift: float) -> Callable[[Array], Array]:
        """Return a function that solves with SᵀS + shift I, for a vector or each column."""
        return self.weighted_inverse(
            np.zeros(0), np.full(self.size, shift), sp.csr_array((0, self.size))
        )

    def weighted_inverse(
        self, weights: Array, shift: Array, rows: Matrix
    ) -> Callable[[Array], Array]:
        """Return a function that solves with the whole matrix, for a vector or each column."""
        factor = factor_room(plan := self.plan(rows))
        factorize_weighted(plan, factor, rows.data, weights, shift)

        def solve(right: Array) -> Array:
            x = np.zeros((len(plan.place), *right.shape[1:]))
            x[plan.place[: self.size]] = right
            method = supernodes.solve if x.ndim == 1 else supernodes.solve_many
            method(plan.nodes, factor.panels, factor.signs, x)
            return x[plan.place[: self.size]]

        return solve

    def solver(self, weights: Array, shift: Array, rows: Matrix) -> Solve:
        """Factorize SᵀS + Rᵀ diag(weights) R + diag(shift) sparsely, and return a `Solve`."""
        factor = factor_room(plan := self.plan(rows))
        factorize_weighted(plan, factor, rows.data, weights, np.maximum(shift, self.least))
        return partial(solve_weighted, plan, factor, rows.data, weights)

    def inertia(self, shift: float, definite: bool) -> Inertia:
        """Count the eigenvalues above `shift`, from the signs of the pivots.

        The long rows' own unknowns have the block −I in the matrix. A rounding error e in that
        block scales those rows' share of SᵀS by at most 1 / (1 − e), so the bound is multiplied by
        1 − e.
        """
        values = self.values.copy()
        values[self.diagonal[: self.size]] -= shift
        factor = SupernodalFactor.sparse(self.analysis, values)
        own, corner = factor.errors[: self.size].max(), factor.errors[self.size :].max(initial=0.0)
        return Inertia(factor.positives, (shift - own) * (1 - corner) if corner < 1 else -np.inf)
