"""The faces of anyone's draws, read from x to within the tolerance."""

from typing import NamedTuple

import numpy as np

from regcvx.geometry.points import values_at
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.solvers.auxiliary.completion import locate


class ReadFaces(NamedTuple):
    """What is read from each draw.

    `dimension` has the columns (value, lowest, highest). `doubt` is the part of f(x) that comes
    from rows which were read as zero, and which may therefore be error.
    """

    dimension: Array
    doubt: Array


def read_faces(objective: Objective, x: Array, tolerance: Array) -> ReadFaces:
    """Return the faces of the rows of x. A row of f counts as zero within twice its slack.

    An error of the tolerance could carry a row that is near that threshold across it, and each such
    row changes the dimension by 1 at most.
    """
    table = objective.extended.table
    spread = np.pad(tolerance, (0, table.size - len(tolerance)), constant_values=tolerance.min())
    slack = np.append(table.times(spread, absolute=True), np.zeros(len(table.balls)))
    slopes = np.where(table.hard, 0.0, np.maximum(table.upper, -table.lower))
    slopes[table.groups.rows] = table.groups.spread(table.groups.weights) * table.groups.unit
    found, doubt = np.zeros((len(x), 3)), np.zeros(len(x))
    for k, row in enumerate(x):
        place = locate(objective, row, 2 * slack)
        sizes = np.abs(values_at(table, place.z))
        sure, active, maybe = (np.count_nonzero(sizes <= times * slack) for times in (1, 2, 3))
        found[k] = max(place.dimension, 0) + np.array([0, active - maybe, active - sure])
        doubt[k] = slopes @ (sizes * (sizes <= 2 * slack))
    return ReadFaces(found, doubt)
