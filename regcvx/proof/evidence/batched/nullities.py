"""Flat directions that lie among the regions which no datum sees, counted exactly.

They arise where data are missing, and where auxiliary variables have room to move. On those regions
they are the null vectors of the active rows and of the slope. If the Hessian has as many positive
eigenvalues as that leaves, there are no others. `flats` has the general argument.
"""

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.inputs.jit import jit
from regcvx.objective import Objective
from regcvx.proof.enclosure import Enclosure, Linear, total
from regcvx.proof.evidence.batched.rows import General, columns_of, general_rows, highest_rank, kept
from regcvx.proof.evidence.flats import linear_part
from regcvx.proof.regions import indicators
from regcvx.proof.statement import Statement

_DEPTH = 4  # doubles, which hold a sum of products of three exactly, or else nothing is proved
_PARTS = 12  # slopes are tried as multiples of the least one over this, which covers thirds too
_LARGEST = 2**20  # of such a multiple, so that sums of them are far from overflow


def nullities_of(objective: Objective, signs: Array, labels: Array) -> tuple[Array, Array]:
    """Return at most the number of each face's flat directions, and whether some of them move x.

    The second answer holds if the first is exact. Where it would be open, the number is 0.
    """
    table, unseen = objective.table, kept(objective, _unseen)
    flats, many = np.zeros(len(signs), int), np.zeros(len(signs), bool)
    if not unseen.any():
        return flats, many
    seen, on_x = np.tile(~unseen, (len(signs), 1)), np.arange(table.size) < table.entries
    seen |= on_x & (signs[:, table.rows :] == 0).any(axis=1, keepdims=True)  # a sphere is curved
    general, free = kept(objective, general_rows), _regions_without(labels, seen)
    none = np.zeros((0, table.size), np.int64)
    hopeful = [k for k, on in enumerate(signs == 0) if _nullity(general, on, free[k], none)]
    if not hopeful:
        return flats, many
    slopes, whole = _integer_slopes(objective, signs[hopeful], free[hopeful])
    beside_x = _regions_without(labels, seen | on_x)
    for k, slope in zip(np.array(hopeful)[whole].tolist(), slopes[whole, None], strict=True):
        count = _nullity(general, signs[k] == 0, free[k], slope)
        many[k] = count > beside_x[k].max() + 1
        if many[k] or count == _nullity(general, signs[k] == 0, beside_x[k], slope):
            flats[k] = count
    return flats, many


def _unseen(statement: Statement) -> Array:
    """Return a mask of the entries of z on which neither the data nor any group's row acts."""
    grouped = statement.absolute[statement.table.groups.rows]
    return np.asarray(abs(statement.seen).sum(axis=0) + grouped.sum(axis=0) == 0)


def _regions_without(labels: Array, seen: Array) -> Array:
    """Return the labels of the regions that have no `seen` entry, numbered anew; −1 elsewhere."""
    faces, left = (
        np.arange(len(labels))[:, None],
        np.zeros((len(labels), labels.shape[1] + 1), bool),
    )
    left[faces, labels] = True
    left[faces, np.where(seen, labels, -1)] = left[:, -1] = False
    return np.where(left, np.cumsum(left, axis=1) - 1, -1)[faces, labels]


def _integer_slopes(objective: Objective, signs: Array, labels: Array) -> tuple[Array, Array]:
    """Return a multiple of each face's slope on its regions, in integers; and where that is exact.

    A region's slope is put at one of its entries. The faces' regions are summed end to end.
    """
    counts, (faces, entries) = labels.max(axis=1) + 1, np.nonzero(labels >= 0)
    firsts, slopes = np.cumsum(counts) - counts, linear_part(objective, signs, _DEPTH)
    owner, regions = (
        np.repeat(np.arange(len(counts)), counts),
        firsts[faces] + labels[faces, entries],
    )
    each = Enclosure(np.ascontiguousarray(slopes.parts[faces, :, entries].T)[None], slopes.limbs)
    sums = total(_DEPTH, (Linear(indicators(regions).T), each))
    sizes = np.where(sums.middle[0] != 0, np.abs(sums.middle[0]), np.inf)
    least = sums[np.lexsort([sizes, owner])[firsts][owner]]
    units = np.where(least.middle[0] != 0, least.middle[0], 1.0)
    multiples = np.nan_to_num(np.round(_PARTS * sums.middle[0] / units))
    multiples = np.clip(multiples, -_LARGEST, _LARGEST)
    missed = total(_DEPTH + 1, (multiples, least), (-float(_PARTS), sums)).magnitude[0] != 0
    found, member = np.zeros(labels.shape, np.int64), np.zeros(len(owner), int)
    member[regions] = entries
    found[owner, member] = multiples
    return found, np.bincount(owner, missed, len(counts)) == 0


@jit()
def _nullity(general: General, on: Array, labels: Array, more: Array) -> int:
    """Return at most the nullity, on these regions, of the active general rows and of `more`."""
    columns, factors = columns_of(general, labels)
    return len(factors) - highest_rank(general, on, columns, np.zeros_like(columns), more)  # type: ignore[no-any-return]
