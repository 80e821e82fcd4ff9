"""Active simple rows merge entries into regions and fix some of those, with no arithmetic."""

import numpy as np
import scipy.sparse as sp

from regcvx.geometry.hulls.graph import components
from regcvx.geometry.table import Table
from regcvx.inputs.arrays import Array, Matrix
from regcvx.inputs.jit import jit
from regcvx.proof.enclosure import total


@jit()
def regions(nodes: int, head: Array, tail: Array, on: Array) -> tuple[Array, Array]:
    """Return, for each row of `on`, the number of free regions and each entry's region.

    An entry that a bound fixes has the region −1.
    """
    counts, labels = np.zeros(len(on), np.int64), np.zeros((len(on), nodes), np.int64)
    for problem in range(len(on)):
        count, own = components(nodes + 1, head, tail, on[problem])
        counts[problem], ground, row = count - 1, own[nodes], labels[problem]
        for node in range(nodes):
            row[node] = -1 if own[node] == ground else own[node] - (own[node] > ground)
    return counts, labels


def indicators(labels: Array, dtype: type = float) -> Matrix:
    """Return the matrix that has a column for each region, with ones on its entries."""
    free = labels >= 0
    parts = np.ones(free.sum(), dtype), labels[free], np.append(0, np.cumsum(free))
    return sp.csr_array(parts, (len(labels), labels.max() + 1))


def masses(labels: Array, scale: Array) -> Array:
    """Return the squared norm of each region's indicator."""
    return np.bincount(labels + 1, scale**2)[1:]


def fixed_values(table: Table, on: Array) -> tuple[Array, Array] | None:
    """Return each fixed entry's value as a numerator and a denominator, and 0 for a free one.

    The result is None if two active bounds give one region different values.
    """
    edges, top, bottom = table.edges, np.zeros(table.size), np.ones(table.size)
    bounds = np.flatnonzero(on & edges.unary)
    if not table.given.offset[bounds].any():
        return top, bottom
    labels = components(table.size, edges.head, edges.tail, on & ~edges.unary)[1]
    head, tail = edges.head[bounds], edges.tail[bounds]
    own = labels[np.minimum(head, tail)]
    values = np.where(head < tail, 1, -1) * table.given.offset[bounds]
    top[own], bottom[own] = values, table.unit[bounds]
    apart = total(2, (values, bottom[own]), (-top[own], table.unit[bounds]))
    return None if apart.magnitude.any() else (top[labels], bottom[labels])
