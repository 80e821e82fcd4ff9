"""The x in doubles that shows a proved face. Its error bound is found afterwards, for this x."""

import numpy as np

from regcvx.geometry.hulls.graph import components
from regcvx.inputs.arrays import Array
from regcvx.proof.enclosure import Enclosure, total
from regcvx.proof.verdict import USABLE, Grounds

_NUDGES = 16  # the longest run of jumps, each below the spacing of doubles, that x is made to show


def rounded_points(grounds: Grounds) -> Array:
    """Return each z in doubles, without the levels of its maxima.

    A proved one that is held in several doubles is rounded so that it still shows its face, and its
    zeros are exact.
    """
    z, table = grounds.proposal.z, grounds.objective.table
    if z.limbs == 1 or not grounds.proved.any():
        return np.asarray(z.middle[:, : table.n] + 0.0)
    vanished = np.abs(z.middle) <= grounds.to_face * grounds.within(USABLE)[:, None]
    points = np.where(vanished & grounds.proved[:, None], 0.0, z.middle) + 0.0
    edges, signs = table.edges, grounds.proposal.signs[:, : table.rows]
    ends = np.pad(points, ((0, 0), (0, 1)))
    shown = signs * (ends[:, edges.head] - ends[:, edges.tail] - table.offset) > 0
    delicate = np.any(edges.exact[: table.rows] & (signs != 0) & ~shown, axis=1)
    if table.size > table.entries:
        sizes = np.sort(np.abs(points[:, : table.entries]), axis=1)
        delicate |= np.any(sizes[:, 1:] == np.nextafter(sizes[:, :-1], np.inf), axis=1)
    for k in np.flatnonzero(grounds.proved & delicate).tolist():
        points[k, : table.n] = _on_its_face(grounds, k, points[k])
    return np.asarray(points[:, : table.n])


def _on_its_face(grounds: Grounds, k: int, z: Array) -> Array:
    """Return the k-th point z with equal entries rounded alike, and with no jump rounded away.

    A jump below the spacing of doubles is widened to one spacing.
    """
    table, distance, own = grounds.objective.table, grounds.to_face[k], grounds.proposal[k]
    if table.size > table.entries:
        z[: table.entries] = _rounded_alike(own.z, z[: table.entries], distance)
    edges, signs = table.edges, own.signs[0, : table.rows]
    count, labels = components(table.size + 1, edges.head, edges.tail, edges.simple & (signs == 0))
    z, rows = np.append(z, 0.0), np.flatnonzero(edges.exact[: table.rows] & (signs != 0))
    high = np.where(signs[rows] > 0, edges.head[rows], edges.tail[rows])
    low, offset = edges.head[rows] + edges.tail[rows] - high, signs[rows] * table.offset[rows]
    fixed = labels == labels[-1]
    for _ in range(_NUDGES):
        if not (hidden := z[high] - z[low] <= offset).any():
            break
        way, up = np.zeros(count), hidden & ~fixed[high]
        way[labels[high[up]]], way[labels[low[hidden & ~up]]] = 1.0, -1.0
        moved = np.nextafter(z, np.copysign(np.inf, way[labels]))
        z = np.where(fixed | (way[labels] == 0), z, moved)
    return z[: table.n] + 0.0


def _rounded_alike(z: Enclosure, x: Array, distance: Array) -> Array:
    """Return x with one rounding for entries whose sizes in z are within `distance` of each other.

    They could round differently if their size is halfway between two doubles.
    """
    sizes, first, place = np.unique(np.abs(x), return_index=True, return_inverse=True)
    pairs = np.flatnonzero(sizes[1:] == np.nextafter(sizes[:-1], np.inf))
    if len(pairs):
        low, high = first[pairs], first[pairs + 1]
        gap = total(z.limbs + 1, (np.sign(x[high]), z[high]), (-np.sign(x[low]), z[low]))
        same = pairs[np.abs(gap.middle[0]) <= distance[low] + distance[high]]
        sizes[same + 1] = sizes[same]
    return np.sign(x) * sizes[place]
