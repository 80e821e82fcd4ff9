"""Feasible points that lie exactly on a face: the crossover's iterates."""

from dataclasses import dataclass

import numpy as np

from regcvx.arrays import Array
from regcvx.regularizers.hull import Hull
from regcvx.regularizers.structure import Structure
from regcvx.solvers.wellposed import nearest_feasible


@dataclass(frozen=True, eq=False)
class Point:
    z: Array
    signs: Array
    hull: Hull


def settle(structure: Structure, z: Array, signs: Array) -> Point | None:
    """Move z onto the rows of sign 0, and activate each row that this pushes across its kink.

    None if those rows can't all vanish together.
    """
    signs = np.where(structure.forbidden(signs), 0, signs).astype(np.int8)
    while True:
        active = signs == 0
        hull = Hull(structure, active, z)
        z = hull.project(z)
        if active[structure.rows :].any():
            z, hull = _onto_spheres(structure, active, z)
        t = structure.values(z)
        allowed = 0.0 if structure.graph else structure.rounding(z) * ~structure.exact
        if not np.all(np.abs(t * active) <= allowed):
            return None
        crossed = ~active & structure.scalar & (signs * t <= 0)
        if structure.norms:
            rows = structure.grouped
            crossed[rows] = ~active[rows] & structure.spread(structure.group_directions(t)[0] == 0)
        if not crossed.any():
            return Point(z, signs, hull)
        signs = np.where(crossed, 0, signs).astype(np.int8)


def _onto_spheres(structure: Structure, active: Array, z: Array) -> tuple[Array, Hull]:
    """Newton's method for the boundaries of the active balls."""
    balls = slice(structure.rows, None)
    for _ in range(50):
        hull = Hull(structure, active, z)
        gaps = np.abs(structure.values(z)[balls]) * active[balls]
        if np.all(gaps <= 4e-3 * structure.rounding(z)[balls]):
            break
        z = hull.project(z)
    return z, hull


def first_point(
    structure: Structure, x: Array, threshold: float, signs: Array | None
) -> Point | None:
    """A feasible point near x, on the face that `signs` or else `threshold` proposes."""
    z = structure.lift(x)
    if signs is not None and (point := settle(structure, z, signs)):
        return point
    for margin in (threshold, 1e-3 * threshold):
        if point := settle(structure, z, structure.read(z, margin)):
            return point
    inside = nearest_feasible(structure, z)
    if inside is None:
        return None
    for share in (1e-11, 1e-14, 0.0):
        margin = share * max(np.abs(inside).max(), np.abs(z).max())
        proposal = np.where(structure.hard, structure.read(inside, margin), structure.read(inside))
        if point := settle(structure, inside, proposal):
            return point
    return None
