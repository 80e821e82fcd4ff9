"""μ on each face's hull, from the data's Gram matrix summed over its regions. Compiled."""

import numpy as np

from regcvx.inputs.arrays import EPS, Array
from regcvx.inputs.jit import jit
from regcvx.inputs.matrices import as_sparse, gram_entries, gram_of, scale_rows
from regcvx.linalg.cholesky import SPARE_ROUNDINGS
from regcvx.linalg.envelope import (
    MOST_WORK,
    Rows,
    add_gram,
    bound_below,
    filled_if_faster,
    goes_to_lapack,
    laid_out,
    widen,
)
from regcvx.objective import Objective
from regcvx.proof.evidence.batched.nullities import nullities_of
from regcvx.proof.evidence.batched.rows import General, csr_arrays, general_rows, kept, on_regions
from regcvx.proof.statement import UP, Statement

# Entries of the data's Gram matrix: summing more for each face costs more than it saves.
_GRAM_ENTRIES = 4e6
# The active rows vanish on the hull, so their squares may be added to the Hessian with any weight.
# Times this they hide little of the data's curvature, and their rounding costs three digits.
_STIFF = 32.0
_ALWAYS_SHORT = 150  # entries of a row whose square is always added to the Hessian


def curvatures_of(
    objective: Objective, signs: Array, labels: Array, pressures: Array
) -> tuple[Array, Array]:
    """Return μ on each face's hull, or 0 if it is undecided; and whether x has a flat direction.

    The Hessian has the data's part, the squares of the active general rows, and each face's
    pressure from the balls, up to the data's own diagonal.
    """
    statement, found = Statement.of(objective), np.zeros(len(labels))
    if (hessian := kept(objective, _hessian)) is None:
        return found, np.zeros(len(labels), bool)
    general, entries, active = kept(objective, general_rows), objective.table.entries, signs == 0
    largest = statement.rows_norm**2 * UP if len(general.places) else 0.0
    flats, many = nullities_of(objective, signs, labels)
    for k, (on, own) in enumerate(zip(active, labels, strict=True)):
        found[k] = _curvature(general, *hessian, on, own, pressures[k], entries, largest, flats[k])
    return found / UP, many & (found > 0)


def _hessian(statement: Statement) -> tuple[Rows, float] | None:
    """Return matrixᵀ diag(least) matrix and its error on any regions; None if it is too large."""
    if gram_entries(statement.matrix) > _GRAM_ENTRIES:
        return None
    gram = as_sparse(gram_of(scale_rows(np.sqrt(statement.least), statement.matrix)))
    terms = statement.matrix.shape[0] + 4 * statement.table.size + SPARE_ROUNDINGS
    return csr_arrays(gram), terms * EPS * statement.least_norm


@jit(inner=True)
def _lower_on_regions(hessian: Rows, diagonal: Array, columns: Array, factors: Array) -> Rows:
    """Return the lower triangle of Bᵀ (Hessian + diagonal) B, where B has a column a region.

    `columns` gives each entry's region, or −1, and `factors` scales B's columns to unit length.
    Only the rows of a region are summed here. Its columns remain as repeated entries, so that no
    sum has more than n + 1 terms here and n terms later.
    """
    (ends, index, data), size = hessian, len(diagonal)
    member, next_member = np.full(len(factors) + 1, -1), np.empty(size, np.int64)
    for j in range(size):
        next_member[j], member[columns[j]] = member[columns[j]], j
    own_ends, room = np.zeros(len(factors) + 1, np.int64), ends[-1] + size
    own_columns, values = np.empty(room, np.int64), np.empty(room)
    sums, seen, touched = np.zeros(size), np.full(size, -1), np.empty(size, np.int64)
    for a in range(len(factors)):
        j, count, filled = member[a], 0, own_ends[a]
        while j >= 0:
            if seen[j] != a:
                seen[j], touched[count], count = a, j, count + 1
            sums[j] += diagonal[j]
            for p in range(np.uint64(ends[j]), np.uint64(ends[j + 1])):
                i = np.uint64(index[p])
                sums[i] += data[p]
                if seen[i] != a:
                    seen[i], touched[count], count = a, i, count + 1
            j = next_member[j]
        for k in touched[:count]:
            b = columns[k]
            if b >= 0 and b <= a:
                own_columns[filled], values[filled] = b, sums[k] * factors[a] * factors[b]
                filled += 1
            sums[k] = 0.0
        own_ends[a + 1] = filled
    return own_ends, own_columns, values


@jit()
def _curvature(
    general: General,
    hessian: Rows,
    error: float,
    on: Array,
    labels: Array,
    pressure: float,
    entries: int,
    largest: float,
    flats: int,
) -> float:
    """Return one face's μ across so many flat directions.

    A row is left out if it would more than double the envelope.
    """
    rows, columns, factors, longest = on_regions(general, on, labels, np.zeros((0, 0)))
    diagonal, first = np.zeros(len(labels)), np.arange(len(factors))
    for j in range(entries):
        diagonal[j] = min(pressure, general.metric[j])
    ends, index, data = _lower_on_regions(hessian, diagonal, columns, factors)
    for a in range(len(first)):
        for p in range(ends[a], ends[a + 1]):
            first[a] = min(first[a], index[p])
    short = max(int(np.sqrt(2 * laid_out(first)[1])), _ALWAYS_SHORT)
    widen(first, rows, short)
    work = laid_out(first)[2] if flats else filled_if_faster(first)
    origins, size, _ = laid_out(first)
    if work > MOST_WORK and not goes_to_lapack(first, len(first) - flats):
        return 0.0  # the face's own evidence orders its sparse factorization
    matrix = np.zeros(size)
    for a in range(len(first)):
        for p in range(ends[a], ends[a + 1]):
            matrix[origins[a] + index[p]] += data[p]
    for p in range(rows[0][-1]):
        rows[2][p] *= _STIFF
    add_gram(matrix, origins, rows, short)
    terms = 2 * longest + len(rows[0]) + len(labels) + SPARE_ROUNDINGS
    error = 2 * error + terms * EPS * (largest * _STIFF**2 * (len(rows[0]) > 1) + UP)
    return bound_below(matrix, first, origins, work, len(first) - flats, error)
