"""Witnesses that no minimizer exists, checked in exact rationals.

A solver's vector only says which rows take part. It is made to satisfy its equations exactly, and
then its inequalities are tested.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from regcvx.geometry.pieces import group_norms
from regcvx.geometry.table import Table
from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import stack
from regcvx.objective import Objective
from regcvx.proof.accumulate import INFLATION
from regcvx.proof.enclosure import Enclosure, Linear, norm, quotient, total
from regcvx.proof.statement import Statement


def refutes(table: Table, weights: Array) -> bool:
    """Return whether multiples of the linear constraints, near these, sum to 0 ≥ c with c > 0.

    By Farkas's lemma, such multiples exist exactly if the constraints are infeasible.
    """
    from regcvx.proof.rational import exact, null_vector

    rows = np.flatnonzero((weights != 0) & table.hard[: table.rows])
    found = null_vector(sp.csr_array(table.matrix)[rows].T, weights[rows])
    if found is None or any(
        w < 0 for w, equal in zip(found, table.equality[rows], strict=True) if not equal
    ):
        return False
    offsets = (exact(table.given.offset[r]) / exact(table.unit[r]) for r in rows)
    return bool(sum(w * offset for w, offset in zip(found, offsets, strict=True)) > 0)


def is_feasible(table: Table, z: Array) -> bool:
    """Return whether a point near z meets the linear constraints exactly.

    The equations, and then each inequality that the point breaks, are made to hold exactly.
    """
    from regcvx.proof.rational import exact, rows_of, solution

    hard = np.flatnonzero(table.hard[: table.rows])
    rows, tight = rows_of(sp.csr_array(table.matrix)[hard]), table.equality[hard]
    for row, r in zip(rows, hard, strict=True):
        if table.given.offset[r]:
            row[table.size] = -exact(table.given.offset[r]) / exact(table.unit[r])
    while True:
        point = solution([rows[k] for k in np.flatnonzero(tight)], [*map(exact, z), exact(1)])
        if point is None or point[-1] != 1:
            return False
        values = (sum((v * point[k] for k, v in row.items()), exact(0)) for row in rows)
        if not (broken := np.array([value < 0 for value in values], dtype=bool)).any():
            return True
        tight = tight | broken


def falls_forever(objective: Objective, direction: Array, constant: Array) -> bool:
    """Return whether the objective falls without limit along an exact ray near this direction.

    The `constant` rows are to stay as they are along it.
    """
    from regcvx.proof.rational import exact, null_vector, rows_of

    table, statement = objective.table, Statement.of(objective)
    ray = null_vector(stack([statement.seen, statement.rows[constant]]), direction)
    if ray is None or table.balls:
        return False
    rates = [sum((v * ray[k] for k, v in row.items()), exact(0)) for row in rows_of(statement.rows)]
    given = table.given
    costs = zip(*given.cost_factors, rows_of(given.costs), strict=True)
    slope: Any = sum(
        exact(a) * exact(b) * v * ray[k] for a, b, row in costs for k, v in row.items()
    )
    for r in range(table.groups.rows.start):
        side = given.upper[r] if rates[r] > 0 else given.lower[r]
        if rates[r] != 0 and np.isinf(side):
            return False
        if rates[r] != 0:
            slope += exact(side) * exact(given.weights[r]) * exact(table.unit[r]) * rates[r]
    if table.groups:
        groups = table.groups
        moves = np.array([float(rate) for rate in rates[groups.rows]]) * groups.unit
        slope += exact(groups.weights @ group_norms(moves, groups.starts, groups.p) * INFLATION)
    return bool(slope < 0)


def refutes_with_balls(table: Table, weights: Array, normals: Array) -> bool:
    """Return whether the constraints conflict once each ball is widened to a half-space.

    `normals` has those half-spaces' normals. The first is replaced by the one that balances the
    rest.
    """
    weights = np.where(
        table.equality[: table.rows], weights, np.maximum(weights, 0) * table.hard[: table.rows]
    )
    first = total(
        2, (Linear(-table.matrix.T), weights), *((-1.0, normal) for normal in normals[1:])
    )
    if first[table.entries :].magnitude.any():
        return False
    terms: list[Any] = [(Linear(weights[None]), quotient(2, table.given.offset, table.unit))]
    for ball, normal in zip(table.balls, [first, *map(Enclosure.of, normals[1:])], strict=True):
        terms += [
            (Linear(ball.offset[None]), normal[: table.entries]),
            (-ball.radius, norm(normal.magnitude)),
        ]
    return bool(total(2, *terms).least()[0, 0] > 0)
