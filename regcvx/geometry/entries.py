"""What the simple rows of a table say of single entries of x."""

import numpy as np

from regcvx.geometry.face import BOUND, FLAT, ZERO
from regcvx.geometry.table import Table
from regcvx.inputs.arrays import Array


def links_of(table: Table) -> Array:
    """What a 0 in a pattern says of x: rows (place in the pattern, entry, other entry, kind).

    The kinds are `ZERO`, `BOUND` and `FLAT`; only the last has another entry.
    """
    place = table.patterns.places()
    place[table.groups.rows] = table.groups.spread(
        place[table.groups.rows.start + table.groups.starts]
    )
    on_x = abs(table.matrix[:, table.entries :]).sum(axis=1) == 0
    rows = np.flatnonzero(table.edges.exact[: table.rows] & on_x)
    ends = np.sort([table.edges.head[rows], table.edges.tail[rows]], axis=0)
    unary = table.edges.unary[rows]
    kinds = {
        ZERO: unary & (table.offset[rows] == 0),
        BOUND: unary & table.hard[rows],
        FLAT: ~unary,
    }
    links = np.column_stack([place[rows], ends[0], np.where(unary, -1, ends[1])])
    return np.vstack([np.insert(links[on], 3, kind, axis=1) for kind, on in kinds.items()])


def bounds_of(table: Table) -> tuple[Array, Array]:
    """The tightest lower and upper bound that a single-entry constraint puts on each xᵢ."""
    lower, upper = np.full(table.size + 1, -np.inf), np.full(table.size + 1, np.inf)
    rows = np.flatnonzero(table.hard[: table.rows] & table.edges.unary)
    rising = table.edges.head[rows] < table.size
    index = np.minimum(table.edges.head[rows], table.edges.tail[rows])
    value = np.where(rising, table.offset[rows], -table.offset[rows]) + 0.0
    below, above = rising | table.equality[rows], ~rising | table.equality[rows]
    np.maximum.at(lower, index[below], value[below])
    np.minimum.at(upper, index[above], value[above])
    return lower[: table.n], upper[: table.n]
