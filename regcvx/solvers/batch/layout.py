"""The problem as plain arrays, which the batch's kernels take.

Vectors such as t and u have an entry for each row of the `System`, and then one for each cone. A
ball is the scalar constraint t = (r² − ‖x − c‖²) / 2r ≥ 0, and has its t and u in its cone's entry.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from regcvx.inputs.arrays import Array, Matrix
from regcvx.linalg.normal import SparseNormal
from regcvx.linalg.weighted import Plan, WeightedFactor, factor_room, index_arrays
from regcvx.objective import Objective
from regcvx.solvers.system import System
from regcvx.solvers.units import Units


class Compressed(NamedTuple):
    """A matrix in CSR form."""

    ends: Array
    columns: Array
    data: Array

    @classmethod
    def of(cls, matrix: Matrix | None) -> "Compressed":
        """Return the matrix's arrays. None stands for a matrix with no rows."""
        matrix = sp.csr_array((0, 1) if matrix is None else matrix)
        return cls(*index_arrays(matrix), matrix.data.astype(float))


class Sets(NamedTuple):
    """The system's rows, and the set in which each multiplier must lie.

    Attributes
    ----------
    scalars, lower, upper
        The places of the scalar rows and of the balls; and, by place, their intervals of slopes.
    firsts, radii
        Each cone's first row, and one past the last; a group's weight, or a ball's radius.
    groups
        The number of cones that are groups. They come before the balls.
    stretch
        What multiplies each row to give the entry whose norm is meant; 1 outside the groups.
    lengths
        By place, the length in `Units`. Those of one cone are alike, once they are stretched.
    """

    rows: Compressed
    offset: Array
    scalars: Array
    lower: Array
    upper: Array
    firsts: Array
    radii: Array
    groups: int
    stretch: Array
    lengths: Array


class Smooth(NamedTuple):
    """The smooth part of the objective: M, either `dense` or `sparse`, and the linear term."""

    dense: Array
    sparse: Compressed
    cost: Array
    scale: Array  # of z, in `Units`


class Newton(NamedTuple):
    """Newton's matrix, as `System.solver` describes it, with room for one factorization.

    `data` has the values of the rows, followed by those that `spread` makes of `direction`.
    """

    plan: Plan
    factor: WeightedFactor
    spread: Compressed
    data: Array
    weights: Array
    direction: Array


class Layout(NamedTuple):
    """All that the kernels know of a problem. `places` has the place of each sign."""

    sets: Sets
    smooth: Smooth
    newton: Newton
    places: Array

    @classmethod
    def of(cls, objective: Objective, system: System, normal: SparseNormal) -> "Layout":
        table, matrix, (rows, spread) = objective.table, objective.design.lifted, system.all_rows
        count, full = rows.shape[0], not sp.issparse(matrix)
        places = np.append(np.arange(table.rows), np.arange(count - len(table.balls), count))
        smooth = Smooth(
            np.array(matrix, order="C") if full else np.zeros((0, 0)),
            Compressed.of(None if full else matrix),
            objective.slopes.cost,
            Units.of(objective).scale,
        )
        plan, room = normal.plan(rows), (np.zeros(count), np.zeros(len(system.owner)))
        newton = Newton(plan, factor_room(plan), Compressed.of(spread), rows.data.copy(), *room)
        return cls(_sets(objective, system, places), smooth, newton, places)


def _sets(objective: Objective, system: System, places: Array) -> Sets:
    table, slopes, units = objective.table, objective.slopes, Units.of(objective)
    firsts = system.conic.start + np.append(system.starts, len(system.owner)).astype(np.int64)
    on_x = np.tile(1 / units.scale[: table.entries], len(table.balls))
    lengths = np.append(units.lengths[: table.rows], on_x)
    cones = np.sqrt(system.sums((lengths[system.conic] * system.stretch) ** 2) / system.sizes)
    lengths[system.conic] = cones[system.owner] / system.stretch
    ends = np.zeros((2, len(lengths) + len(cones)))
    ends[:, places] = slopes.lower, slopes.upper
    return Sets(
        Compressed.of(system.rows),
        system.offset,
        places[table.scalar],
        ends[0].copy(),
        ends[1].copy(),
        firsts,
        np.append(slopes.group_weights, [ball.radius for ball in table.balls]),
        len(table.groups),
        np.append(np.ones(firsts[0]), system.stretch),
        np.append(lengths, cones),
    )
