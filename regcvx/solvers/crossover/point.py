"""Feasible points that lie exactly on a face: the crossover's iterates."""

from dataclasses import dataclass

import numpy as np

from regcvx.geometry.hulls import Hull, hull_of
from regcvx.geometry.table import Table
from regcvx.inputs.arrays import Array
from regcvx.solvers.wellposed import nearest_feasible

_ON_SPHERE = 4e-3  # of `Table.rounding`: two roundings of the radius
_RETRY = 1e-3  # a threshold that proposes conflicting rows is tried again this much smaller
_LP_ERRORS = (1e-11, 1e-14, 0.0)  # of z: how far off its constraints an LP's vertex may be


@dataclass(frozen=True, eq=False)
class Point:
    z: Array
    signs: Array
    hull: Hull


def settle(table: Table, z: Array, signs: Array) -> Point | None:
    """Move z onto the rows of sign 0, and activate each row that this pushes across its kink.

    None if those rows can't all vanish together.
    """
    signs = np.where(table.forbidden(signs), 0, signs).astype(np.int8)
    while True:
        active = signs == 0
        hull = hull_of(table, active, z)
        z = hull.project(z)
        if active[table.rows :].any():
            z, hull = _onto_spheres(table, active, z)
        t = table.values(z)
        allowed = 0.0 if table.edges.only else table.rounding(z) * ~table.edges.exact
        if not np.all(np.abs(t * active) <= allowed):
            return None
        crossed = ~active & table.scalar & (signs * t <= 0)
        if table.groups:
            rows = table.groups.rows
            crossed[rows] = ~active[rows] & table.groups.spread(table.groups.directions(t)[0] == 0)
        if not crossed.any():
            return Point(z, signs, hull)
        signs = np.where(crossed, 0, signs).astype(np.int8)


def _onto_spheres(table: Table, active: Array, z: Array) -> tuple[Array, Hull]:
    """Newton's method for the boundaries of the active balls."""
    balls = slice(table.rows, None)
    for _ in range(50):
        hull = hull_of(table, active, z)
        gaps = np.abs(table.values(z)[balls]) * active[balls]
        if np.all(gaps <= _ON_SPHERE * table.rounding(z)[balls]):
            break
        z = hull.project(z)
    return z, hull


def first_point(table: Table, x: Array, threshold: float, signs: Array | None) -> Point | None:
    """A feasible point near x, on the face that `signs` or else `threshold` proposes."""
    z = table.lift(x)
    if signs is not None and (point := settle(table, z, signs)):
        return point
    for margin in (threshold, _RETRY * threshold):
        if point := settle(table, z, table.read(z, margin)):
            return point
    inside = nearest_feasible(table, z)
    if inside is None:
        return None
    for share in _LP_ERRORS:
        margin = share * max(np.abs(inside).max(), np.abs(z).max())
        proposal = np.where(table.hard, table.read(inside, margin), table.read(inside))
        if point := settle(table, inside, proposal):
            return point
    return None
