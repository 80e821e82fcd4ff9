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
    (ends, index, data), first = hessian, np.arange(len(factors))
    for j in range(len(labels)):
        for p in range(ends[j], ends[j + 1] if columns[j] >= 0 else 0):
            if columns[index[p]] >= 0:
                first[columns[j]] = min(first[columns[j]], columns[index[p]])
    short = max(int(np.sqrt(2 * laid_out(first)[1])), _ALWAYS_SHORT)
    widen(first, rows, short)
    work = laid_out(first)[2] if flats else filled_if_faster(first)
    origins, size, _ = laid_out(first)
    if work > MOST_WORK and not goes_to_lapack(first, len(first) - flats):
        return 0.0  # the face's own evidence orders its sparse factorization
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
    for p in range(rows[0][-1]):
        rows[2][p] *= _STIFF
    add_gram(matrix, origins, rows, short)
    terms = 2 * longest + len(rows[0]) + len(labels) + SPARE_ROUNDINGS
    error = 2 * error + terms * EPS * (largest * _STIFF**2 * (len(rows[0]) > 1) + UP)
    return bound_below(matrix, first, origins, work, len(first) - flats, error)
