"""What the simple rows of a table say of single entries of x."""

import numpy as np

from regcvx.geometry.face import BOUND, FLAT, ZERO
from regcvx.geometry.hulls.graph import components
from regcvx.geometry.table import Table
from regcvx.inputs.arrays import Array


def links_of(table: Table) -> Array:
    """Return what each 0 in a pattern says of x, as rows (place, entry, other entry, kind).

    The kinds are `ZERO`, `BOUND` and `FLAT`; only the last has another entry.
    """
    place = table.patterns.places()
    place[table.groups.rows] = table.groups.spread(
        place[table.groups.rows.start + table.groups.starts]
    )
    on_x = abs(table.explicit[:, table.entries :]).sum(axis=1) == 0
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


def links_of_pairs(links: Array) -> Array:
    """Return the links of a complex x's entries: those that hold for both parts in one place.

    An entry is at a bound if either part is.
    """
    whole = links.copy()
    whole[:, 1:3] //= 2
    one_part = (links[:, 2] < 0) | (links[:, 1] % 2 == links[:, 2] % 2)
    parts = np.unique(np.column_stack([whole, links[:, 1] % 2])[one_part], axis=0)
    found, counts = np.unique(parts[:, :4], axis=0, return_counts=True)
    return np.asarray(found[(counts == 2) | (found[:, 3] == BOUND)])


def neighbours_of(links: Array) -> Array:
    """Return the pairs of entries of x whose difference is a row, a pair in each row."""
    return np.asarray(links[links[:, 3] == FLAT, 1:3])


def bounds_of(table: Table) -> tuple[Array, Array]:
    """Return the tightest lower and upper bound that a constraint on one entry puts on each xᵢ."""
    lower, upper = np.full(table.size + 1, -np.inf), np.full(table.size + 1, np.inf)
    rows = np.flatnonzero(table.hard[: table.rows] & table.edges.unary)
    rising = table.edges.head[rows] < table.size
    index = np.minimum(table.edges.head[rows], table.edges.tail[rows])
    value = np.where(rising, table.offset[rows], -table.offset[rows]) + 0.0
    below, above = rising | table.equality[rows], ~rising | table.equality[rows]
    np.maximum.at(lower, index[below], value[below])
    np.minimum.at(upper, index[above], value[above])
    return lower[: table.n], upper[: table.n]


def tied_entries(table: Table) -> Array:
    """Return which entries of x a general row acts on, directly or through differences."""
    edges = table.edges
    general = ~edges.exact[: table.rows]
    touched = table.column_sums(1.0 * general) > 0
    labels = components(table.size, edges.head, edges.tail, edges.simple & ~edges.unary)[1]
    return np.isin(labels, labels[touched])[: table.entries]


def units_of(table: Table) -> Array:
    """Return a length for each entry of x that changes with that entry's unit, and no other's.

    It is the standard deviation that the data leave the entry if all others are known, or the room
    that the constraints leave it if that is less. Where neither is finite, it is the distance at
    which the penalties charge 1; and where nothing acts on the entry, it is 1.
    """
    n, (lower, upper) = table.entries, bounds_of(table)
    totals = table.equality[: table.rows] & (table.offset != 0) & ~table.edges.unary
    slopes = np.where(table.scalar & ~table.hard, table.upper - table.lower, 0.0)[: table.rows]
    slopes[table.groups.rows] = table.groups.spread(table.groups.weights) * table.groups.unit
    with np.errstate(divide="ignore"):
        shares = table.column_sums(np.where(totals, 1 / np.abs(table.offset), 0.0))
        room = np.minimum(np.where(upper > lower, upper - lower, np.inf)[:n], 1 / shares[:n])
        room = np.minimum(room, min((ball.radius for ball in table.balls), default=np.inf))
        units = np.minimum(1 / table.sensitivity[:n], room)
        if not np.isfinite(units).all():
            units = np.where(np.isfinite(units), units, 1 / table.column_sums(slopes)[:n])
    return np.where(np.isfinite(units) & (units > 0), units, 1.0)
