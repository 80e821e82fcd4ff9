"""The table at a point: the values of its rows, their derivatives, and the face that they show."""

import numpy as np

from regcvx.geometry.pieces import Maxima
from regcvx.geometry.table import Table, level_unit
from regcvx.inputs.arrays import Array, Matrix
from regcvx.inputs.matrices import apply, stack

ROUNDING = 1e-13  # a general row vanishes if it is this small beside its own summands
_INHERITED = 0.01  # so that an entry may carry a few roundings of the largest one


def lift(table: Table, x: Array) -> Array:
    """Return z, which is x followed by the value of each maximum, for a vector or a batch."""
    levels = [
        _levels(piece, apply(piece.matrix, x) - piece.offset) for piece in table.function.maxima
    ]
    return np.concatenate([x, *levels], axis=-1)


def _levels(piece: Maxima, t: Array) -> Array:
    return np.asarray(np.maximum.reduceat(t, piece.starts, axis=-1) / level_unit(piece))


def values_at(table: Table, z: Array) -> Array:
    """Return t for each row, and then each ball's distance from z to its boundary."""
    t = table.times(z) - table.offset
    gaps = [
        ball.radius - np.linalg.norm(z[..., : table.entries] - ball.offset, axis=-1, keepdims=True)
        for ball in table.balls
    ]
    return np.concatenate([t, *gaps], axis=-1) if gaps else t


def jacobian_at(table: Table, z: Array) -> Matrix:
    """Return the derivative of `values_at` at one point."""
    if not table.balls:
        return table.matrix
    normals = np.zeros((len(table.balls), table.size))
    for normal, ball in zip(normals, table.balls, strict=True):
        normal[: table.entries] = ball.offset - z[: table.entries]
        normal /= np.linalg.norm(normal) or 1.0
    return stack([table.matrix, normals])


def _rounding(table: Table, z: Array) -> Array:
    """Return how far from 0 rounding alone can leave each of the values."""
    x = np.abs(z[..., : table.n])
    # An entry can inherit rounding from the largest, unless it is small by its unit alone.
    seen = (x * table.sensitivity).max(axis=-1, keepdims=True)
    largest = x.max(axis=-1, keepdims=True)
    blind = table.sensitivity == 0
    inherited = np.where(blind, largest, seen / np.where(blind, 1.0, table.sensitivity))
    x = x + _INHERITED * np.minimum(largest, inherited)
    levels = [_levels(piece, apply(abs(piece.matrix), x)) for piece in table.function.maxima]
    lifted = np.concatenate([x, *levels], axis=-1)
    lifted[..., table.n :] += np.abs(z[..., table.n :])
    size = table.times(lifted, absolute=True) + np.abs(table.offset)
    reach = [ball.radius + np.linalg.norm(ball.offset) for ball in table.balls]
    reach_each = np.broadcast_to(reach, (*size.shape[:-1], len(reach)))
    return ROUNDING * np.concatenate([size, reach_each], axis=-1)


def signs_at(table: Table, z: Array, threshold: Array | float = 0.0) -> Array:
    """Return the sign vector of z. Simple rows are read exactly, and others to within rounding."""
    t = values_at(table, z)
    margin = np.asarray(threshold)
    if not table.edges.only:
        margin = np.maximum(margin, _rounding(table, z) * ~table.edges.exact)
    return table.groups.join((np.sign(t) * (np.abs(t) > margin)).astype(np.int8))


def slopes_at(table: Table, z: Array, signs: Array) -> Array:
    """Return the derivative of f by each row that is off its kink, and 0 for the others."""
    slopes = np.where(table.hard | (signs == 0), 0.0, np.where(signs > 0, table.upper, table.lower))
    if table.groups:
        unit = table.groups.directions(values_at(table, z))[1]
        gradient = np.sign(unit) * np.abs(unit) ** table.groups.spread(table.groups.p - 1)
        scale = table.groups.spread(table.groups.weights) * table.unit[table.groups.rows]
        slopes[..., table.groups.rows] = gradient * scale * (signs[..., table.groups.rows] != 0)
    return slopes
