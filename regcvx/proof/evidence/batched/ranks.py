"""The rank and τ of each face's general rows: a count of eigenvalues meets `highest_rank`."""

import numpy as np

from regcvx.geometry.hulls.graph import components
from regcvx.inputs.arrays import EPS, Array
from regcvx.inputs.jit import jit
from regcvx.linalg.cholesky import SPARE_ROUNDINGS
from regcvx.linalg.envelope import (
    MOST_WORK,
    add_gram,
    bound_below,
    filled_if_faster,
    laid_out,
    transposed,
    widen,
)
from regcvx.objective import Objective
from regcvx.proof.evidence.batched.rows import General, general_rows, highest_rank, kept, on_regions
from regcvx.proof.statement import UP, Statement


def ranks_of(
    objective: Objective, active: Array, labels: Array, normals: Array | None
) -> tuple[Array, Array]:
    """Return the rank and τ of each face's general rows and active balls; −1 and 0 if undecided.

    `normals` has the axes (face, ball, entry), and unit length. The active bounds must not
    conflict. With None for `normals`, the balls and the rows' constant terms are left out.
    """
    statement, table, general = (
        Statement.of(objective),
        objective.table,
        kept(objective, general_rows),
    )
    largest = (statement.rows_norm**2 + len(table.balls)) * UP
    ranks, bounds = np.full(len(labels), -1), np.zeros(len(labels))
    for k, (on, own) in enumerate(zip(active, labels, strict=True)):
        more, constants = np.zeros((0, table.size)), np.zeros(table.size + 1, np.int64)
        if normals is not None:
            more = normals[k, on[table.rows :]]
            _number_constants(general.classes, table.edges.head, table.edges.tail, on, constants)
        ranks[k], bounds[k] = _rank(general, on, own, constants, more, largest)
    return ranks, np.sqrt(bounds) / UP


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
def _rank(
    general: General, on: Array, labels: Array, constants: Array, more: Array, largest: float
) -> tuple[int, float]:
    """Return one face's rank, and a bound below the squares of that many singular values."""
    rows, columns, factors, longest = on_regions(general, on, labels, more)
    rank = highest_rank(general, on, columns, constants, np.zeros((0, 0), np.int64)) + len(more)
    if rank == 0:
        return 0, np.inf
    count, size = len(rows[0]) - 1, len(factors)
    terms = 2 * longest + (longest if count <= size else count) + SPARE_ROUNDINGS
    if count <= size:  # the smaller of the two Gram matrices will do
        rows, size = transposed(rows, size), count
    first = np.arange(size)
    widen(first, rows, size)
    work = filled_if_faster(first) if rank == size else laid_out(first)[2]
    origins, entries, _ = laid_out(first)
    if work > MOST_WORK:
        return -1, 0.0
    matrix = np.zeros(entries)
    add_gram(matrix, origins, rows, size)
    bound = bound_below(matrix, first, origins, work, rank, terms * EPS * largest)
    return (rank if bound > 0 else -1), bound
