"""Summing and factorizing SᵀS + Rᵀ diag(weights) R + diag(shift) on an analysed pattern. Compiled.

`normal` analyses the matrix and makes a `Plan`. `solve_weighted` can be called from other kernels.
A long row r of weight w has an unknown ν, and the equation √|w| (r d + residual) = sign(w) ν.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from regcvx.inputs.arrays import EPS, Array, Matrix
from regcvx.inputs.jit import jit
from regcvx.linalg.ordering import Analysis
from regcvx.linalg.supernodes import Supernodes, factorize, solve

CANCELLATION = 8 * EPS  # of a diagonal entry: what rounding can take from its pivot


def index_arrays(matrix: Matrix) -> tuple[Array, Array]:
    """Return a compressed matrix's pointers and indices as the 64-bit integers of the kernels."""
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)


class Scatter(NamedTuple):
    """Where some rows go in the lower triangle of an analysis.

    The short rows are listed with their columns in its order, and `source` is each entry's place
    among the rows' data. `entries` lists them again column by column, from `firsts`.
    """

    ends: Array
    place: Array
    owner: Array
    source: Array
    firsts: Array
    entries: Array
    long_owner: Array
    long_source: Array
    long_places: Array

    @classmethod
    def of(cls, analysis: Analysis, rows: Matrix, long: Array, first_node: int) -> "Scatter":
        place, lower = np.argsort(analysis.order), analysis.lower
        owner, index = np.repeat(np.arange(len(long)), np.diff(rows.indptr)), place[rows.indices]
        short = sp.csr_array(
            (np.arange(1, rows.nnz + 1) * ~long[owner], index, rows.indptr.copy()),
            (len(long), len(place)),
            copy=True,
        )
        short.eliminate_zeros()
        short.sort_indices()
        by_column = sp.csc_array(
            sp.csr_array((np.arange(short.nnz), short.indices, short.indptr), short.shape)
        )
        source = np.flatnonzero(long[owner])
        ends = np.sort(
            [index[source], place[first_node + np.cumsum(long)[owner[source]] - 1]], axis=0
        )
        keys = (
            np.repeat(np.arange(len(place)), np.diff(lower.indptr)) * len(place) + lower.indices
            if len(source)
            else source
        )
        return cls(
            *index_arrays(short),
            owner[short.data - 1],
            short.data - 1,
            by_column.indptr.astype(np.int64),
            by_column.data,
            owner[source],
            source,
            np.searchsorted(keys, ends[0] * len(place) + ends[1]),
        )


@jit()
def add_to_sparse(
    values: Array, ends: Array, index: Array, rows: Scatter, data: Array, weights: Array
) -> None:
    """Add the short rows' products, and the long rows' entries, to a lower triangle's values."""
    column, own = np.zeros(len(ends) - 1), data[rows.source]
    for j in range(len(column)):
        for p in range(rows.firsts[j], rows.firsts[j + 1]):
            a = rows.entries[p]
            factor = weights[rows.owner[a]] * own[a]
            if factor != 0:
                for b in range(np.uint64(a), np.uint64(rows.ends[rows.owner[a] + 1])):
                    column[np.uint64(rows.place[b])] += factor * own[b]
        for p in range(ends[j], ends[j + 1]):
            values[p] += column[index[p]]
            column[index[p]] = 0.0
    for k in range(len(rows.long_places)):
        root = np.sqrt(abs(weights[rows.long_owner[k]]))
        values[rows.long_places[k]] = root * data[rows.long_source[k]]


class Plan(NamedTuple):
    """An analysed matrix. The long rows of R have the last of its unknowns, in their own order."""

    nodes: Supernodes
    place: Array  # of each unknown, in the order of elimination
    places: Array  # of the lower triangle's entries, among the panels' values
    lower_ends: Array
    lower_index: Array
    diagonal: Array  # each unknown's diagonal entry in the lower triangle
    steady: Array  # the lower triangle's values where every weight is 0
    scatter: Scatter
    ends: Array  # with `index`, the pattern of R
    index: Array  # type: ignore[assignment]
    long: Array


class WeightedFactor(NamedTuple):
    """The L and S of a factorization L S Lᵀ, and room for the matrix's lower triangle."""

    panels: Array
    signs: Array
    lower: Array


def factor_room(plan: Plan) -> WeightedFactor:
    """Return the arrays that `factorize_weighted` fills in."""
    sizes = plan.nodes.offsets[-1], len(plan.place), len(plan.steady)
    return WeightedFactor(*(np.empty(size) for size in sizes))


def factorize_weighted(
    plan: Plan, factor: WeightedFactor, data: Array, weights: Array, shift: Array
) -> None:
    """Overwrite `factor` with that of the matrix in which R has the values `data`.

    The pivots are kept at least as large as the shift, so that rounding can't change their signs.
    """
    factor.lower[:] = plan.steady
    if len(weights):
        add_to_sparse(factor.lower, plan.lower_ends, plan.lower_index, plan.scatter, data, weights)
    least = _fill_panels(plan, factor, weights, shift)
    factor.signs[:] = factorize(plan.nodes, factor.panels, least)


@jit()
def _fill_panels(plan: Plan, factor: WeightedFactor, weights: Array, shift: Array) -> Array:
    """Shift the lower triangle and copy it into the panels. Return the least pivots, with signs."""
    lower, panels, node = factor.lower, factor.panels, len(plan.place)
    least = np.empty(node)
    least[:] = -1.0
    for r in range(len(weights) - 1, -1, -1):
        node -= plan.long[r]
        if plan.long[r] and weights[r] < 0:
            lower[plan.diagonal[node]], least[plan.place[node]] = 1.0, CANCELLATION
    for j in range(len(shift)):
        least[plan.place[j]] = shift[j] + CANCELLATION * abs(lower[plan.diagonal[j]])
        lower[plan.diagonal[j]] += least[plan.place[j]]
    panels[:] = 0.0
    for p in range(len(lower)):
        panels[np.uint64(plan.places[p])] = lower[p]
    return least


@jit()
def solve_weighted(
    plan: Plan,
    factor: WeightedFactor,
    data: Array,
    weights: Array,
    gradient: Array,
    residual: Array,
) -> tuple[Array, Array]:
    """Return the step d and the multipliers v, as `normal.Solve` defines them."""
    ends, index, place = plan.ends, plan.index, plan.place
    step, x, multipliers = gradient.copy(), np.zeros(len(place)), np.zeros(len(weights))
    node = len(place)
    for r in range(len(weights) - 1, -1, -1):
        if plan.long[r]:
            node -= 1
            x[place[node]] = -np.sqrt(abs(weights[r])) * residual[r]
        elif weights[r] != 0 and residual[r] != 0:
            pull = weights[r] * residual[r]
            for p in range(np.uint64(ends[r]), np.uint64(ends[r + 1])):
                step[np.uint64(index[p])] += pull * data[p]
    for j in range(len(step)):
        x[place[j]] = -step[j]
    solve(plan.nodes, factor.panels, factor.signs, x)
    for j in range(len(step)):
        step[j] = x[place[j]]
    for r in range(len(weights)):
        if plan.long[r]:
            multipliers[r], node = np.sqrt(abs(weights[r])) * x[place[node]], node + 1
        elif weights[r] != 0:
            rate = 0.0
            for p in range(np.uint64(ends[r]), np.uint64(ends[r + 1])):
                rate += data[p] * step[np.uint64(index[p])]
            multipliers[r] = weights[r] * (rate + residual[r])
    return step, multipliers
