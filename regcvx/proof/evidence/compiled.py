"""The rank, τ and μ of each face of a batch, where one pass in doubles can prove them. Compiled.

The arguments are those of `rank` and `spectrum`, on matrices that are small enough for `envelope`.
What is left undecided here, those two take up face by face, with more digits and with the rules.

The general rows act on the regions as B = diag(1 / lengths) K N, where N has a column for each
region, of unit length in the scale D. D N has orthonormal columns with no negative entry, so even
the absolute values of the factors multiply to a matrix of norm at most `Statement.rows_norm`. A
sum of k terms is off by k ε of their sizes, which bounds the error in either Gram matrix of B.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from regcvx.geometry.hulls.graph import components
from regcvx.inputs.arrays import EPS, Array, Matrix
from regcvx.inputs.jit import jit
from regcvx.inputs.matrices import as_sparse, gram_entries, gram_of, scale_rows
from regcvx.linalg.cholesky import SPARE_ROUNDINGS
from regcvx.linalg.doubled import DoubledNormal
from regcvx.linalg.envelope import (
    MOST_WORK,
    Rows,
    add_gram,
    bound_below,
    laid_out,
    transposed,
    widen,
)
from regcvx.linalg.weighted import index_arrays
from regcvx.objective import Objective
from regcvx.proof.evidence.integers import _eliminate, as_integers
from regcvx.proof.statement import UP, Statement

_GRAM_ENTRIES = 4e6  # of the data's Gram matrix: summing more for each face costs more than it saves
_UNORDERED = 150  # entries of z, up to which finding an order costs more than a full envelope does
_ALWAYS_SHORT = 150  # entries of a row whose square is always added to the Hessian


class _General(NamedTuple):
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


def _arrays(matrix: Matrix) -> Rows:
    return *index_arrays(matrix), matrix.data


def _general(statement: Statement) -> _General:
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
    return _General(
        places, _arrays(units), _arrays(integers), whole, classes, order, statement.scale**2
    )


def _hessian(statement: Statement) -> tuple[Rows, float] | None:
    """Return matrixᵀ diag(least) matrix and its error on any regions; None if it is too large."""
    if gram_entries(statement.matrix) > _GRAM_ENTRIES:
        return None
    gram = as_sparse(gram_of(scale_rows(np.sqrt(statement.least), statement.matrix)))
    terms = statement.matrix.shape[0] + 4 * statement.table.size + SPARE_ROUNDINGS
    return _arrays(gram), terms * EPS * statement.least_norm


def _kept(objective: Objective, build: Any) -> Any:
    """Return what `build` makes of the statement, which depends on neither data nor slopes."""
    return objective.setup(build, lambda: build(Statement.of(objective)))


def ranks_of(
    objective: Objective, active: Array, labels: Array, normals: Array | None
) -> tuple[Array, Array]:
    """Return the rank and τ of each face's general rows and active balls; −1 and 0 if undecided.

    `normals` has the axes (face, ball, entry), and unit length. The active bounds must not
    conflict. With None for `normals`, the balls and the rows' constant terms are left out.
    """
    statement, table, general = Statement.of(objective), objective.table, _kept(objective, _general)
    largest = (statement.rows_norm**2 + len(table.balls)) * UP
    ranks, bounds = np.full(len(labels), -1), np.zeros(len(labels))
    for k, (on, own) in enumerate(zip(active, labels, strict=True)):
        more, constants = np.zeros((0, table.size)), np.zeros(table.size + 1, np.int64)
        if normals is not None:
            more = normals[k, on[table.rows :]]
            _number_constants(general.classes, table.edges.head, table.edges.tail, on, constants)
        ranks[k], bounds[k] = _rank(general, on, own, constants, more, largest)
    return ranks, np.sqrt(bounds) / UP


def curvatures_of(objective: Objective, active: Array, labels: Array, pressures: Array) -> Array:
    """Return μ on each face's hull, or 0 if it is undecided.

    The Hessian has the data's part, the squares of the active general rows, and each face's
    pressure from the balls, up to the data's own diagonal.
    """
    statement, found = Statement.of(objective), np.zeros(len(labels))
    if (hessian := _kept(objective, _hessian)) is None:
        return found
    general, entries = _kept(objective, _general), objective.table.entries
    largest = (statement.rows_norm**2 + 1) * UP if len(general.places) else UP
    for k, (on, own) in enumerate(zip(active, labels, strict=True)):
        found[k] = _curvature(general, *hessian, on, own, pressures[k], entries, largest)
    return found / UP


@jit()
def _number_constants(classes: Array, head: Array, tail: Array, on: Array, found: Array) -> None:
    """Give each entry that a nonzero bound fixes that bound's class, and the offsets a new one."""
    size, joins = len(found) - 1, np.zeros(len(head), np.bool_)
    for r in range(len(head)):
        joins[r] = on[r] and 0 <= head[r] < size and tail[r] < size
        found[size] = max(found[size], classes[r])
    found[size] += 1
    labels, own = components(size, head, tail, joins)[1], np.zeros(size, np.int64)
    for r in range(len(head)):
        if on[r] and classes[r]:
            own[labels[min(head[r], tail[r])]] = classes[r]
    for j in range(size):
        found[j] = own[labels[j]]


@jit()
def _columns(general: _General, labels: Array) -> tuple[Array, Array]:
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


@jit()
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
        filled = kept = own_ends[count]
        for p in range(first, stop):
            a = columns[p if dense else index[p]]
            if a >= 0:
                if seen[a] != r:
                    seen[a], sums[a], own_columns[filled], filled = r, 0, a, filled + 1
                sums[a] += more[r - len(chosen), p] if dense else data[p]
        for p in range(kept, filled):
            if sums[own_columns[p]] != 0:
                own_columns[kept], values[kept] = own_columns[p], sums[own_columns[p]]
                kept += 1
        count, longest = count + (kept > own_ends[count]), max(longest, stop - first)
        own_ends[count] = kept
    return (own_ends[: count + 1], own_columns, values), longest


@jit()
def _highest_rank(general: _General, chosen: Array, columns: Array, constants: Array) -> int:
    """Return at least the rank of the chosen rows, with a column for each class of constants.

    It is the exact rank of the rows of integers, plus the number of the others that have an entry;
    or, if that is less, the number of columns that have one, with all the constants in one.
    """
    free, wide, kinds = 0, columns.copy(), np.zeros((2, len(chosen)), np.bool_)
    for a in columns:
        free = max(free, a + 1)
    for j in range(len(columns)):
        wide[j] = free + constants[j] - 1 if constants[j] and columns[j] < 0 else columns[j]
    for r in range(len(chosen)):
        kinds[int(general.whole[r]), r] = chosen[r]
    width, none = free + constants[-1], np.zeros((0, 0), np.int64)
    others = _summed(general.integers, kinds[0], wide, width, none)[0]  # their entries are all ones
    exact = _summed(general.integers, kinds[1], wide, width, none)[0]
    used, touched, count = np.zeros(free + 1, np.bool_), 0, len(exact[0]) - 1
    for ends, own, _ in (others, exact):
        for p in range(ends[-1]):
            touched += not used[min(own[p], free)]
            used[min(own[p], free)] = True
    ends, own, values = transposed(transposed(exact, width), count)
    rank, skipped = _eliminate(np.arange(count), ends, own, values, width)
    return int(min(rank + skipped + len(others[0]) - 1, touched))


@jit()
def _on_regions(general: _General, on: Array, labels: Array, more: Array) -> Any:
    """Return B, the mask of its rows among the general ones, `_columns`, and its sums' length."""
    columns, factors = _columns(general, labels)
    chosen = np.empty(len(general.places), np.bool_)
    for r in range(len(chosen)):
        chosen[r] = on[general.places[r]]
    (ends, own, values), longest = _summed(general.units, chosen, columns, len(factors), more)
    for p in range(ends[-1]):
        values[p] *= factors[own[p]]
    return (ends, own, values), chosen, columns, factors, longest


@jit()
def _rank(
    general: _General, on: Array, labels: Array, constants: Array, more: Array, largest: float
) -> tuple[int, float]:
    """Return one face's rank, and a bound below the squares of that many singular values."""
    rows, chosen, columns, factors, longest = _on_regions(general, on, labels, more)
    rank = _highest_rank(general, chosen, columns, constants) + len(more)
    if rank == 0:
        return 0, np.inf
    count, size = len(rows[0]) - 1, len(factors)
    terms = 2 * longest + (longest if count <= size else count) + SPARE_ROUNDINGS
    if count <= size:  # the smaller of the two Gram matrices will do
        rows, size = transposed(rows, size), count
    first = np.arange(size)
    widen(first, rows, size)
    origins, entries, work = laid_out(first)
    if work > MOST_WORK:
        return -1, 0.0
    matrix = np.zeros(entries)
    add_gram(matrix, origins, rows, size)
    bound = bound_below(matrix, first, origins, work, rank, terms * EPS * largest)
    return (rank if bound > 0 else -1), bound


@jit()
def _curvature(
    general: _General,
    hessian: Rows,
    error: float,
    on: Array,
    labels: Array,
    pressure: float,
    entries: int,
    largest: float,
) -> float:
    """Return one face's μ. A row is left out if it would more than double the envelope."""
    rows, _, columns, factors, longest = _on_regions(general, on, labels, np.zeros((0, 0)))
    (ends, index, data), first = hessian, np.arange(len(factors))
    for j in range(len(labels)):
        for p in range(ends[j], ends[j + 1] if columns[j] >= 0 else 0):
            if columns[index[p]] >= 0:
                first[columns[j]] = min(first[columns[j]], columns[index[p]])
    short = max(int(np.sqrt(2 * laid_out(first)[1])), _ALWAYS_SHORT)
    widen(first, rows, short)
    origins, size, work = laid_out(first)
    if work > MOST_WORK:
        return 0.0
    matrix, sums = np.zeros(size), np.zeros(len(factors) + 1)
    for j in range(len(labels)):
        a = columns[j]
        if a >= 0:  # each row is summed by itself first, so that no sum has over 2 n terms
            for p in range(ends[j], ends[j + 1]):
                sums[np.uint64(columns[index[p]] + 1)] += data[p]
            sums[a + 1] += min(pressure, general.metric[j]) * (j < entries)
            for p in range(ends[j], ends[j + 1] + 1):
                b = columns[index[p]] if p < ends[j + 1] else a
                if 0 <= b <= a:
                    matrix[origins[a] + b] += sums[b + 1] * factors[a] * factors[b]
                sums[b + 1] = 0.0
    add_gram(matrix, origins, rows, short)
    terms = 2 * longest + len(rows[0]) + len(labels) + SPARE_ROUNDINGS
    return bound_below(matrix, first, origins, work, len(first), 2 * error + terms * EPS * largest)
