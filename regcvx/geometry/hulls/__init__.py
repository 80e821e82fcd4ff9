"""The affine hull of a face: where its active rows vanish. Each kind has a file."""

import numpy as np

from regcvx.geometry.hulls.general import GeneralHull
from regcvx.geometry.hulls.graph import Hull
from regcvx.geometry.points import jacobian_at, values_at
from regcvx.geometry.table import Table
from regcvx.inputs.arrays import EPS, Array, Matrix, dense
from regcvx.inputs.matrices import scale_rows, stack

__all__ = ["Hull", "hull_of"]


def hull_of(table: Table, active: Array, at: Array | None = None) -> Hull:
    """Return the hull of the `active` rows, and of the active balls' tangents at the point `at`."""
    on = active[: table.rows]
    regions, rest = Hull.of_simple_rows(table, on), on & ~table.edges.simple
    tangent = table.rows + np.flatnonzero(active[table.rows :])
    if not (rest.any() or len(tangent)):
        return regions
    rows, target = table.matrix[rest], table.offset[rest]
    if len(tangent) and at is not None:
        normals = dense(jacobian_at(table, at)[tangent])
        rows = stack([rows, normals])
        target = np.append(target, normals @ at - values_at(table, at)[tangent])
    general, level = _restricted(regions, rows, target)
    if (single := (general != 0).sum(axis=1) == 1).any():  # such a row fixes its region exactly
        values = np.full(regions.count, np.nan)
        values[general[single].nonzero()[1]] = level[single] / general[single].sum(axis=1)
        regions = regions.pinned(values)
        general, level = _restricted(regions, rows, target)
    return GeneralHull(regions, general, level) if len(level) else regions


def _restricted(regions: Hull, rows: Matrix, target: Array) -> tuple[Matrix, Array]:
    """Return the rows on the free regions at unit length, and their targets.

    Rows that cancel there are left out.
    """
    general = regions.columns(rows)
    general = general * (abs(general) > 8 * EPS * regions.columns(abs(rows)))
    length = np.sqrt((general * general).sum(axis=1))
    kept = length > 0
    level = (target - rows @ regions.base)[kept] / length[kept]
    return scale_rows(1 / length[kept], general[kept]), level
