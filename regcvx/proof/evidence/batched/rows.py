"""The general rows as they act on a face's regions, in doubles and in integers. Compiled."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from regcvx.inputs.arrays import Array, Matrix
from regcvx.inputs.jit import jit
from regcvx.inputs.matrices import gram_entries, scale_rows
from regcvx.linalg.doubled import DoubledNormal
from regcvx.linalg.envelope import (
    Rows,
    transposed,
)
from regcvx.linalg.weighted import index_arrays
from regcvx.objective import Objective
from regcvx.proof.evidence.integers import as_integers, eliminate
from regcvx.proof.statement import Statement

_UNORDERED = 150  # entries of z, up to which finding an order costs more than a full envelope does


class General(NamedTuple):
    """The table's general rows, in an order that keeps their Gram matrix narrow.

    Attributes
    ----------
    places, units
        Each one's place in the table; and the rows at unit length.
    integers, whole
        The rows as small integers, with their offsets in a last column; and where that is exact.
    classes
        For each of the table's rows, a number from 1 if it is a nonzero bound, and else 0. Bounds
        with the same number have the same value.
    order, metric
        The entries of z in an order that keeps the Hessian narrow; and the squares of D.
    """

    places: Array
    units: Rows
    integers: Rows
    whole: Array
    classes: Array
    order: Array
    metric: Array


def csr_arrays(matrix: Matrix) -> Rows:
    """Return a CSR matrix as the kernels take it."""
    return *index_arrays(matrix), matrix.data


def general_rows(statement: Statement) -> General:
    """Return the general rows, and what else the kernels need to know of the model."""
    table, edges, rows = statement.table, statement.table.edges, statement.rows
    order, places = np.arange(table.size), np.flatnonzero(~edges.simple)
    if table.size > _UNORDERED:
        narrow = gram_entries(statement.matrix) < table.size**2 and sp.issparse(statement.matrix)
        order = DoubledNormal(statement.matrix if narrow else rows[:0], rows, bordered=True).order
    last, own = np.zeros(len(places), int), rows[places].tocoo()
    np.maximum.at(last, own.row, np.argsort(order)[own.col])
    places = places[np.argsort(last, kind="stable")]
    given = scale_rows(table.unit[places], rows[places])  # the units are powers of two
    offsets = sp.csr_array(-table.given.offset[places, None])
    integers, whole = as_integers(sp.hstack([given, offsets], format="csr"))
    values = np.where(edges.head < edges.tail, 1, -1) * table.given.offset * edges.unary
    classes = (1 + np.unique(values + 1j * table.unit, return_inverse=True)[1]) * (values != 0)
    units = scale_rows(1 / statement.lengths[places], rows[places])
    return General(
        places, csr_arrays(units), csr_arrays(integers), whole, classes, order, statement.scale**2
    )


def kept(objective: Objective, build: Any) -> Any:
    """Return what `build` makes of the statement, which depends on neither data nor slopes."""
    return objective.setup(build, lambda: build(Statement.of(objective)))


@jit(inner=True)
def columns_of(general: General, labels: Array) -> tuple[Array, Array]:
    """Return each entry's column, or −1 if it is fixed; and one over each column's norm.

    A region's place among the columns is that of its last entry, so that large ones come late.
    """
    count = 0
    for label in labels:
        count = max(count, label + 1)
    numbers, columns, factors = np.full(count, -1), np.full(len(labels) + 1, -1), np.zeros(count)
    for j in general.order[::-1]:
        if labels[j] >= 0:
            if numbers[labels[j]] < 0:
                count = numbers[labels[j]] = count - 1
            columns[j] = numbers[labels[j]]
            factors[columns[j]] += general.metric[j]
    for a in range(len(factors)):
        factors[a] = 1 / np.sqrt(factors[a])
    return columns, factors


@jit(inner=True)
def _summed(rows: Rows, chosen: Array, columns: Array, width: int, more: Array) -> Any:
    """Return the chosen rows and `more` with each entry added into its column, without the zeros.

    A row that is all zeros is left out. The number is the most terms that any row has.
    """
    ends, index, data = rows
    room = ends[-1] + more.size
    own_ends = np.zeros(len(ends) + len(more), np.int64)
    own_columns, values = np.empty(room, np.int64), np.empty(room, data.dtype)
    sums, seen = np.zeros(width, data.dtype), np.full(width, -1)
    count = longest = 0
    for r in range(len(chosen) + len(more)):
        dense = r >= len(chosen)
        first, stop = (0, more.shape[1]) if dense else (ends[r], ends[r + chosen[r]])
        filled = left = own_ends[count]
        for p in range(first, stop):
            a = columns[p if dense else index[p]]
            if a >= 0:
                if seen[a] != r:
                    seen[a], sums[a], own_columns[filled], filled = r, 0, a, filled + 1
                sums[a] += more[r - len(chosen), p] if dense else data[p]
        for p in range(left, filled):
            if sums[own_columns[p]] != 0:
                own_columns[left], values[left] = own_columns[p], sums[own_columns[p]]
                left += 1
        count, longest = count + (left > own_ends[count]), max(longest, stop - first)
        own_ends[count] = left
    return (own_ends[: count + 1], own_columns, values), longest


@jit(inner=True)
def highest_rank(general: General, on: Array, columns: Array, constants: Array, more: Array) -> int:
    """Return an upper bound on the rank of the active general rows and `more` rows of integers.

    Each class of constants has a column of its own. The bound is the smaller of two numbers. One
    is the exact rank of the rows of integers, plus the number of other rows that have an entry.
    The other is the number of columns that have an entry, with all the constants counted as one.
    """
    free, wide, kinds = 0, columns.copy(), np.zeros((2, len(general.places)), np.bool_)
    for a in columns:
        free = max(free, a + 1)
    for j in range(len(columns)):
        wide[j] = free + constants[j] - 1 if constants[j] and columns[j] < 0 else columns[j]
    for r in range(len(general.places)):
        kinds[int(general.whole[r]), r] = on[general.places[r]]
    width, none = free + constants[-1], np.zeros((0, 0), np.int64)
    others = _summed(general.integers, kinds[0], wide, width, none)[0]  # their entries are all ones
    exact = _summed(general.integers, kinds[1], wide, width, more)[0]
    used, touched, count = np.zeros(free + 1, np.bool_), 0, len(exact[0]) - 1
    for ends, own, _ in (others, exact):
        for p in range(ends[-1]):
            touched += not used[min(own[p], free)]
            used[min(own[p], free)] = True
    ends, own, values = transposed(transposed(exact, width), count)
    rank = len(others[0]) - 1
    for length in eliminate(np.arange(count), ends, own, values, width, False, width)[2]:
        rank += length > 0  # a pivot, or a row that was set aside
    return min(rank, touched)


@jit(inner=True)
def on_regions(general: General, on: Array, labels: Array, more: Array) -> Any:
    """Return B, the two arrays of `columns_of`, and the most terms that a row of B sums."""
    columns, factors = columns_of(general, labels)
    chosen = np.empty(len(general.places), np.bool_)
    for r in range(len(chosen)):
        chosen[r] = on[general.places[r]]
    (ends, own, values), longest = _summed(general.units, chosen, columns, len(factors), more)
    for p in range(ends[-1]):
        values[p] *= factors[own[p]]
    return (ends, own, values), columns, factors, longest
