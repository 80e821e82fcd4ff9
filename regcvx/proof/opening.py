"""The face of x: open every active row that some optimal choice of auxiliary values opens.

One linear program pushes each multiplier off the ends of its interval, if any solution does. Its
dual is a change of the auxiliary values that opens the rows of the others. Both are only guesses,
which `projection` checks in rationals.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components

from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import stack
from regcvx.objective import Objective
from regcvx.proof import projection
from regcvx.proof.evidence.face import hull_of
from regcvx.proof.projection import Fibre, open_together, slope_on_auxiliaries, stay_active
from regcvx.proof.statement import Statement
from regcvx.proof.verdict import Grounds


def faces_of_x(grounds: Grounds) -> tuple[Array, Array]:
    """Return the signs and the dimension of each x's face, from a proved face with auxiliaries.

    It can have fewer active rows than that one. The dimension is −1 where it isn't proved.
    """
    objective, signs, whole = grounds.objective, grounds.proposal.signs.copy(), grounds.dimension
    dimensions = np.full(len(signs), -1)
    if (strict := grounds.strict).any():
        dimensions[strict] = projection.dimensions(objective, signs[strict] == 0, whole[strict])
    for k in np.flatnonzero(grounds.proved & ~strict).tolist():
        own = partial(_opened_face, grounds.problem(k))
        if not objective.table.balls:  # their normals depend on the point, and not only on signs
            key = signs[k].tobytes(), whole[k]
            own = partial(Statement.of(objective).remembered, "face of x", key, own)
        signs[k], dimensions[k] = own()
    return signs, dimensions


def _opened_face(grounds: Grounds) -> tuple[Array, int]:
    """Return what `faces_of_x` does for one problem, whose multipliers may have no slack."""
    objective, signs, whole = grounds.objective, grounds.proposal.signs[0], grounds.dimension
    if (opened := signs_of_x(objective, signs)) is None:
        return signs, -1
    if not np.array_equal(opened, signs):
        assert grounds.conditions is not None
        if (hull := hull_of(objective, opened == 0, grounds.conditions, precise=True)) is None:
            return signs, -1
        whole = np.array([hull.labels.max() + 1 - hull.rank.value])
    return opened, int(projection.dimensions(objective, (opened == 0)[None], whole)[0])


def signs_of_x(objective: Objective, signs: Array) -> Array | None:
    """Return the signs of x's face, from those at any optimal auxiliaries; None if unproved."""
    if not objective.function.auxiliaries:
        return signs
    table, fibre = objective.table, Fibre.of(objective)
    tied = fibre.tied(signs)
    slope = slope_on_auxiliaries(objective, signs).middle[0]
    rows = stack([fibre.rows[tied], fibre.quadratic])
    if not rows.shape[0]:
        return signs if stay_active(objective, signs, np.zeros(0)) else None
    ends = np.full((2, rows.shape[0]), [[-np.inf], [np.inf]])
    ends[:, : len(tied)] = table.lower[tied], table.upper[tied]
    row_units, column_units = _units(rows, ends, slope)
    if (found := _spread(rows, ends / row_units, slope / column_units)) is None:
        return None
    u, sides, change = found
    opened = signs.copy()
    opened[tied] = sides[: len(tied)]
    proved = stay_active(objective, opened, (u * row_units)[sides == 0])
    return opened if proved and open_together(objective, signs, opened, change) else None


def _units(rows: sp.csr_array, ends: Array, slope: Array) -> list[Array]:
    """Return the size of the slopes in each connected part, since strengths may differ widely."""
    labels = connected_components(sp.block_array([[None, rows], [rows.T, None]]) != 0)[1]
    sizes = np.zeros(labels.max() + 1)
    finite = np.where(np.isfinite(ends), np.abs(ends), 0.0).max(axis=0)
    np.maximum.at(sizes, labels, np.append(finite, np.abs(slope)))
    return np.split(np.where(sizes > 0, sizes, 1.0)[labels], [rows.shape[0]])


def _spread(rows: sp.csr_array, ends: Array, slope: Array) -> tuple[Array, Array, Array] | None:
    """Return multipliers, the end that each is held to or 0, and the change that opens those rows.

    The program maximizes the sum of the slacks, each counted up to 1. The slopes are scaled by a
    free θ ≥ 1, so a slack ends at 1 if it can be positive at all, and else at 0.
    """
    count, (side, row) = rows.shape[0], np.nonzero(np.isfinite(ends))
    way, slacks = 2.0 * side - 1, len(row)
    picks = sp.csr_array((way, (np.arange(slacks), row)), (slacks, count))
    best = linprog(
        np.append(np.zeros(count + 1), -np.ones(slacks)),
        A_ub=sp.hstack(
            [picks, sp.csr_array(-(way * ends[side, row])[:, None]), sp.eye_array(slacks)]
        ),
        b_ub=np.zeros(slacks),
        A_eq=sp.hstack([rows.T, sp.csr_array(slope[:, None]), sp.csr_array((len(slope), slacks))]),
        b_eq=np.zeros(len(slope)),
        bounds=np.repeat([[-np.inf, np.inf], [1, np.inf], [0, 1]], [count, 1, slacks], axis=0),
    )
    if best.status != 0:
        return None
    sides = np.bincount(row, way * (best.x[count + 1 :] < 0.5), count).astype(np.int8)
    return best.x[:count] / best.x[count], sides, best.eqlin.marginals
