"""The dimension of a face that is read from a point or given by an inexact solver."""

import numpy as np

from regcvx.errors import TooLargeError
from regcvx.geometry.hulls import hull_of
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.proof import projection


def dimension_of(objective: Objective, active: Array, z: Array) -> int:
    """Return the dimension, in x alone, of the hull of these rows of an extended table."""
    table = objective.table
    if table.unformed:  # orthogonal rows are independent, so their matrix isn't needed
        transform, rows, _ = table.unformed[0]
        if transform.is_orthogonal and active.sum() == active[rows].sum():
            return table.size - int(active.sum())
    try:
        whole = hull_of(table, active, z).dimension
    except TooLargeError:
        return -1
    return (
        int(projection.dimensions(objective, active[None], np.array([whole]))[0])
        if objective.function.auxiliaries and whole >= 0
        else whole
    )
