"""The range of magnitudes within which the proof holds. Nothing outside it is certified.

Residuals are summed with a bound on what underflow loses. The radii are then evaluated in plain
doubles, whose rounding is relative only while no product underflows. Each radius is a sum of
products of the sizes below and of residuals, so those sizes are held within `RANGE`. What underflow
can then take from a product with a small residual is less than `UNDERFLOW`, which the duality gap
adds. Overflow needs no care, since it gives ∞ or NaN, and those pass no test.
"""

from typing import Any

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.proof.statement import Statement

RANGE = (1e-60, 1e60)  # a product of four such sizes is still a normal double
UNDERFLOW = 1e-240  # the least normal double, times the largest size, for each of 1e7 rows


def within_range(objective: Objective, data: Array) -> Array:
    """Return, for each row of data, whether every size that the radii are made of is in range.

    They are the norms of the whitened A's columns, the square roots of the precisions, the largest
    whitened datum, the lengths of the table's rows, their slopes and the balls' radii. A size that
    is exactly 0 is in range.
    """
    roots = (weight**0.5 for weight in (*objective.design.weights, objective.strength))
    with np.errstate(all="ignore"):
        model = objective.shared(_model_within_range) and all(map(_inside, roots))
        largest = np.abs(objective.targets.whiten(data)).max(axis=1)
    return np.asarray(model & _inside(largest) & ((largest > 0) | ~data.any(axis=1)))


def _inside(sizes: Any) -> Any:
    return (sizes == 0) | ((RANGE[0] <= sizes) & (sizes <= RANGE[1]))


def _model_within_range(objective: Objective) -> bool:
    statement, table = Statement.of(objective), objective.table
    kinks = (table.scalar & ~table.hard)[: table.rows]
    slopes = (table.upper - table.lower)[: table.rows][kinks] * statement.lengths[kinks]
    groups = table.groups.spread(table.groups.weights) * table.groups.unit
    sizes = [
        statement.scale,
        np.sqrt(statement.least),
        statement.lengths,
        slopes,
        groups * statement.lengths[table.groups.rows],
        np.abs(table.cost / statement.scale).max(keepdims=True),
        np.array([ball.radius for ball in table.balls]),
    ]
    seen = abs(statement.matrix).sum(axis=0) > 0  # a column's squares may have underflowed to 0
    lost = seen & (statement.least @ (statement.matrix * statement.matrix) == 0)
    return bool(_inside(np.concatenate(sizes)).all() and not lost.any())
