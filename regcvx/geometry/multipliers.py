"""From the table's multipliers to those that users see, term by term."""

import numpy as np

from regcvx.geometry.table import Table
from regcvx.inputs.arrays import Array


def by_term(table: Table, u: Array) -> dict[str, Array]:
    """Return the multipliers in the order of a face's signs, for the rows as the user gave them.

    `u` is for those rows too, in the table's order. The table writes an inequality as t ≥ 0, with
    u ≤ 0. Users get the usual sign, so that an inequality's multiplier is at least 0.
    """
    values = np.where(table.hard & ~table.equality, -u, u) + 0.0
    places, groups = table.patterns.places(), table.groups
    places[groups.rows] = groups.spread(places[groups.rows.start + groups.starts])
    # A row that is constant, or of weight zero, is not in the table. It gets 0.
    absent = np.setdiff1d(np.arange(sum(size for _, size in table.patterns.layout)), places)
    places, values = np.append(places, absent), np.append(values, np.zeros(len(absent)))
    order = np.argsort(places, kind="stable")
    ends = np.cumsum([size for _, size in table.patterns.layout], dtype=int)
    parts = np.split(values[order], np.searchsorted(places[order], ends))
    return {name: part for (name, _), part in zip(table.patterns.layout, parts, strict=False)}
