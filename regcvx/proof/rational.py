"""Rank and null vectors, in exact rationals. Import it only when it is needed."""

import heapq
from collections import defaultdict
from typing import Any

import numpy as np
import scipy.sparse as sp
from flint import fmpq, fmpq_mat

from regcvx.inputs.arrays import Array, Matrix, dense

Row = dict[int, Any]

_WORK = 1e7  # word operations of an elimination: about ten seconds
_SHORT_ROW = 16  # nonzeros; longer rows fill in, and flint's dense method is far faster
_DENSE_ENTRIES = 100_000  # up to which that takes seconds


def exact(value: float) -> Any:
    """Return a double as a rational."""
    return fmpq(*float(value).as_integer_ratio())


def rows_of(matrix: Matrix, labels: Array | None = None, factors: Any = None) -> list[Row]:
    """Return the matrix's rows in rationals, each as a mapping from column to value.

    With `labels`, the columns of one label are summed, and those labelled −1 are left out.

    `factors` maps a column to a rational that multiplies it first.
    """
    matrix, factors = sp.csr_array(matrix), factors or {}
    own = matrix.indices.tolist()
    columns = own if labels is None else labels[matrix.indices].tolist()
    values = matrix.data.tolist()
    rows = []
    for start, stop in zip(matrix.indptr[:-1].tolist(), matrix.indptr[1:].tolist(), strict=True):
        row: Row = {}
        for k in range(start, stop):
            if columns[k] >= 0:
                row[columns[k]] = row.get(columns[k], 0) + exact(values[k]) * factors.get(own[k], 1)
        rows.append({column: value for column, value in row.items() if value != 0})
    return rows


def _dense_echelon(rows: list[Row], width: int) -> dict[int, Row]:
    """Return the reduced echelon form, by leading column, from flint's dense method."""
    reduced, rank = _dense(rows, width).rref()
    found = ({k: value for k, value in enumerate(row) if value != 0} for row in reduced.tolist())
    return {min(row): row for row, _ in zip(found, range(rank), strict=False)}


def _dense(rows: list[Row], width: int) -> Any:
    return fmpq_mat(len(rows), width, [row.get(k, 0) for row in rows for k in range(width)])


def _is_dense(rows: list[Row], width: int) -> bool:
    return sum(map(len, rows)) > _SHORT_ROW * len(rows) and len(rows) * width <= _DENSE_ENTRIES


def _eliminate(rows: list[Row], cap: float = _WORK) -> tuple[dict[int, Row], list[int]] | None:
    """Return an echelon form by leading column, and the rows that entered it; None past the cap."""
    pivots: dict[int, Row] = {}
    kept, work = [], 0.0
    for index, row in enumerate(map(dict, rows)):
        waiting = sorted(row)
        while waiting and ((lead := waiting[0]) in pivots or lead not in row):
            if heapq.heappop(waiting) not in row:
                continue
            factor = row[lead] / pivots[lead][lead]
            for column, entry in pivots[lead].items():
                if column not in row:
                    heapq.heappush(waiting, column)
                if (value := row.pop(column, 0) - factor * entry) != 0:
                    row[column] = value
            work += len(pivots[lead]) * (1 + factor.height_bits() / 64)
            if work > cap:
                return None
        if row:
            pivots[lead] = row
            kept.append(index)
    return pivots, kept


def echelon(rows: list[Row], width: int, cap: float = _WORK) -> dict[int, Row] | None:
    """Return rows with the same span, by their leading columns; None if that costs too much."""
    if _is_dense(rows, width):
        return _dense_echelon(rows, width)
    found = _eliminate(sorted(rows, key=len), cap)
    return None if found is None else found[0]


def rank_beyond(pivots: list[Array], rows: list[Array]) -> int | None:
    """Return how much some rows add to the rank of others in echelon form; None past the cap.

    Each row is an array of (column, integer), by rising column, and the pivots' leads rise too.

    Subtracting a multiple of a pivot keeps the span. In this order, that clears each lead from all
    the rows at once, and no later pivot touches it again. What is left is then 0 in every lead,
    as no combination of pivots but 0 is. So its rank adds to theirs.
    """
    if (count := len(rows)) * sum(map(len, rows)) > _WORK:
        return None
    columns: dict[int, Any] = defaultdict(lambda: fmpq_mat(1, count))
    for k, row in enumerate(rows):
        for column, value in row.tolist():
            columns[column][0, k] = value
    work = 0.0
    for pivot in pivots:
        (lead, first), *others = pivot.tolist()
        if own := columns.pop(lead, None):
            for column, value in others:
                columns[column] -= own * fmpq(value, first)
            work += len(others) * sum(1 + each.height_bits() / 64 for each in own.entries())
            if work > _WORK:
                return None
    left = [own.entries() for own in columns.values() if own]
    if len(left) * count > _DENSE_ENTRIES:
        return None
    return int(fmpq_mat(left).rank()) if left else 0


def solution(rows: list[Row], guess: list[Any]) -> list[Any] | None:
    """Return a vector that the rows map to 0, or None if that costs too much.

    It keeps the entries of the guess wherever there is a choice, preferring the later ones.
    """
    if (pivots := echelon(rows, len(guess))) is None:
        return None
    vector = list(guess)
    for lead, row in sorted(pivots.items(), reverse=True):
        rest = sum((value * vector[k] for k, value in row.items() if k != lead), fmpq())
        vector[lead] = -rest / row[lead]
    return vector


def independent(rows: list[Row], width: int) -> list[int] | None:
    """Return the rows that aren't combinations of earlier ones; None if that costs too much."""
    if _is_dense(rows, width):
        columns = [{k: row[j] for k, row in enumerate(rows) if j in row} for j in range(width)]
        return sorted(_dense_echelon(columns, len(rows)))
    found = _eliminate(rows, _WORK / 10)  # it follows other ways, which seldom fail where it works
    return None if found is None else found[1]


def null_vector(matrix: Matrix, guess: Array) -> list[Any] | None:
    """Return a vector that the matrix maps to exactly 0, equal to `guess` where it can be."""
    order = np.argsort(np.abs(guess), kind="stable")  # the largest are the last to become pivots
    rows = rows_of(
        sp.csr_array(matrix)[:, order] if sp.issparse(matrix) else dense(matrix)[:, order]
    )
    vector = solution(rows, [exact(value) for value in guess[order]])
    return None if vector is None else [vector[k] for k in np.argsort(order)]


def null_basis(pivots: dict[int, Row], width: int) -> list[Row]:
    """Return, for each column, its entries in a basis of the null space of an `echelon` form."""
    found: list[Row] = [{column: fmpq(1)} for column in range(width)]
    for lead, row in sorted(pivots.items(), reverse=True):
        found[lead] = combination({k: -v / row[lead] for k, v in row.items() if k != lead}, found)
    return found


def combination(factors: Row, rows: list[Row]) -> Row:
    """Return Σ factors[i] × rows[i]."""
    found: Row = {}
    for index, factor in factors.items():
        for column, value in rows[index].items():
            found[column] = found.get(column, 0) + factor * value
    return {column: value for column, value in found.items() if value != 0}


def semidefinite(matrix: Matrix) -> bool:
    """Return whether exact elimination shows a symmetric matrix to be semidefinite.

    No pivot may be negative, and a pivot of 0 needs a row of zeros. Past the cap on work, it is
    False.
    """
    rows, work = rows_of(sp.triu(sp.csr_array(matrix))), 0.0
    for lead, row in enumerate(rows):
        pivot = row.pop(lead, 0)
        row = {column: value for column, value in row.items() if value != 0}
        if pivot < 0 or (pivot == 0 and row) or work > _WORK:
            return False
        for other, value in row.items():
            factor = value / pivot
            for column in (column for column in row if column >= other):
                rows[other][column] = rows[other].get(column, 0) - factor * row[column]
            work += len(row) * (1 + factor.height_bits() / 64)
    return True
