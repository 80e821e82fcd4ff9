"""The face of x, from a face of x and the auxiliary variables t.

The optimal t for one x form a polyhedron, and the face of x has the rows that vanish on all of it.
Whether a row does depends on the signs alone, and not on the data, so rationals decide it. Along
any change of t that keeps the quadratic rows as they are, f is piecewise linear. Hence:

- rows stay active if multipliers strictly inside their intervals balance the slopes on t;
- the others open at no cost, if some change of t opens them and keeps the first ones active.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from regcvx.inputs.arrays import Array, Matrix
from regcvx.inputs.matrices import stack
from regcvx.objective import Objective
from regcvx.proof.enclosure import Enclosure
from regcvx.proof.evidence.batched.ranks import ranks_of
from regcvx.proof.evidence.flats import linear_part
from regcvx.proof.evidence.rank import GeneralRows, exact_rank
from regcvx.proof.regions import regions
from regcvx.proof.statement import Statement


@dataclass(frozen=True, eq=False)
class Fibre:
    """The table's rows and the quadratic rows, restricted to the auxiliary variables t."""

    rows: Matrix
    quadratic: Matrix

    @classmethod
    def of(cls, objective: Objective) -> "Fibre":
        return objective.shared(_fibre)

    def tied(self, signs: Array) -> Array:
        """Return the indices of the active rows that involve t."""
        return np.flatnonzero((signs[: self.rows.shape[0]] == 0) & (np.diff(self.rows.indptr) > 0))


def _fibre(objective: Objective) -> Fibre:
    statement, first = Statement.of(objective), objective.table.entries
    quadratic = sp.csr_array(statement.seen[objective.targets.random_rows :])[:, first:]
    return Fibre(statement.rows[:, first:], quadratic[np.diff(quadratic.indptr) > 0])


def slope_on_auxiliaries(objective: Objective, signs: Array) -> Enclosure:
    """Return the gradient by t of the linear term and of the inactive rows."""
    return linear_part(objective, signs)[objective.table.entries :]


def stay_active(objective: Objective, signs: Array, guess: Array) -> bool:
    """Return whether the active rows are proved to vanish for every optimal t.

    They do if multipliers strictly inside their intervals balance the slope on t. `guess` is near
    those: it has one for each `tied` row, and then one for each quadratic row.
    """
    from regcvx.proof import rational
    from regcvx.proof.rational import exact

    table, given, fibre = objective.table, objective.table.given, Fibre.of(objective)
    tied, (*limbs, lost) = fibre.tied(signs), slope_on_auxiliaries(objective, signs).parts[0]
    known = all(each.seen[1] for each in Statement.of(objective).misfits)
    if lost.any() or not (known and np.isfinite(guess).all()):
        return False
    equations = rational.rows_of(stack([fibre.rows[tied], fibre.quadratic]).T)
    for equation, parts in zip(equations, np.transpose(limbs), strict=True):
        if (constant := sum(map(exact, parts[parts != 0]))) != 0:
            equation[len(guess)] = constant
    found = rational.solution(equations, [*map(exact, guess), exact(1)])
    if found is None or found[-1] != 1:
        return False

    def end(side: Array, row: int) -> Any:
        return exact(side[row]) * exact(given.weights[row]) * exact(table.unit[row])

    return all(
        (np.isinf(given.lower[row]) or end(given.lower, row) < u)
        and (np.isinf(given.upper[row]) or u < end(given.upper, row))
        for row, u in zip(tied, found, strict=False)
    )


def open_together(objective: Objective, before: Array, after: Array, guess: Array) -> bool:
    """Return whether an exact change of t, near `guess`, turns the signs `before` into `after`."""
    from regcvx.proof import rational
    from regcvx.proof.rational import exact

    fibre, opened = Fibre.of(objective), np.flatnonzero(before != after)
    if not len(opened):
        return True
    if before[opened].any() or objective.table.forbidden(after).any():
        return False
    change = rational.null_vector(stack([fibre.rows[fibre.tied(after)], fibre.quadratic]), guess)
    return change is not None and all(
        int(sign) * sum((value * change[k] for k, value in row.items()), exact(0)) > 0
        for sign, row in zip(after[opened], rational.rows_of(fibre.rows[opened]), strict=True)
    )


def dimensions(objective: Objective, active: Array, whole: Array) -> Array:
    """Return the dimension in x of each hull of dimension `whole` in (x, t); −1 if undecided.

    The difference is the dimension of what the hull leaves of t, with x held fixed.
    """
    statement, table = Statement.of(objective), objective.table
    on = np.ascontiguousarray(active[:, : table.rows] & table.edges.simple)
    labels = regions(table.size, table.edges.head, table.edges.tail, on)[1]
    seen = labels[:, : table.entries].max(axis=1) + 1  # the regions that x is in are numbered first
    labels = np.maximum(labels - seen[:, None], -1)
    ranks = ranks_of(objective, active, labels, None)[0]
    for k in np.flatnonzero(ranks < 0).tolist():
        general = np.flatnonzero(active[k, : table.rows] & ~on[k])
        rank = exact_rank(GeneralRows(statement, general, labels[k]))
        ranks[k] = -1 if rank is None else rank
    return np.where(ranks < 0, -1, whole - (labels.max(axis=1) + 1 - ranks))
