"""Which entries of x differ between the minimizers of one draw's problem.

All minimizers have the same M x and the same value of f. So they lie in the directions d with
M d = 0 along which f doesn't rise, and where f is polyhedral those directions form a polyhedral
cone. Linear programs with random objectives explore that cone until they move no further entry.
What they find is numerical, and is no claim of the judge's.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from regcvx.geometry.points import signs_at, slopes_at, values_at
from regcvx.inputs.arrays import Array, Matrix
from regcvx.inputs.matrices import as_sparse, scale_columns, scale_rows, unit_rows
from regcvx.objective import Objective
from regcvx.solvers.auxiliary.completion import complete
from regcvx.solvers.sensitivity import group_curvature

# Of a direction whose largest entry is 1: far more than a linear program's tolerance lets it move.
_MOVES = 1e-4
_ALMOST = 0.999  # of the way to a constraint, so that rounding leaves the other minimizer feasible
_ON_KINK = 1e-7  # of max |x|: how near its kinks a good solver leaves a draw that has no face
# So many draws are examined, if they are small. An entry that is open in a tenth of all draws is
# then missed about once in 70 runs. Of large ones it is fewer, as the budget of nonzeros allows.
_MOST_DRAWS, _FEWEST_DRAWS, _NONZEROS = 40, 2, 400_000


def rival_minimizers(objective: Objective, x: Array, certified: Array) -> Array:
    """Return pairs of minimizers, of shape (pairs, 2, n), for these draws that aren't unique.

    Each pair has a draw and another minimizer of its problem. Between them the pairs differ in all
    entries that were found to be open. Only some evenly spaced draws are examined.
    """
    objective = objective.tabulated()
    extended, rng = objective.extended, np.random.default_rng(0)
    rows = as_sparse(extended.design.lifted)
    alone = np.diff(rows.indptr) == 1  # a datum that sees one entry fixes it
    movable = np.ones(extended.table.size, dtype=bool)
    movable[rows[alone].indices] = False
    nonzeros = rows[:, movable].nnz + 3 * as_sparse(extended.table.matrix)[:, movable].nnz
    count = min(len(x), np.clip(_NONZEROS // max(nonzeros, 1), _FEWEST_DRAWS, _MOST_DRAWS))
    unmoved, pairs = movable & (np.arange(len(movable)) < objective.n), []
    for k in np.linspace(0, len(x) - 1, count).astype(int):
        if not unmoved.any():
            break
        z = complete(objective, x[k])
        signs = signs_at(extended.table, z, 0.0 if certified[k] else _ON_KINK * np.abs(x[k]).max())
        signs[extended.table.forbidden(signs)] = 0
        for d in _Cone(extended, z, signs, movable).directions(unmoved, rng):
            pairs.append([x[k], (z + _safe_step(extended, z, signs, d) * d)[: objective.n]])
    return np.reshape(pairs, (-1, 2, objective.n))


class _Cone:
    """These are the directions from z in which M z stays as it is and f doesn't rise.

    The program's unknowns are the `movable` entries of d, each in a unit that the data give it, and
    then the rise of each penalized row that is on its kink. A group that vanishes stays so, another
    group may only grow or shrink along itself, and nothing moves on the surface of a ball.
    """

    def __init__(self, objective: Objective, z: Array, signs: Array, movable: Array) -> None:
        """Build the linear program's constraints at z, whose face has these signs."""
        table, seen = objective.table, objective.table.sensitivity
        unit = np.full(table.size, 1 / np.median(seen[seen > 0]) if seen.any() else 1.0)
        unit[: table.n][seen > 0] = 1 / seen[seen > 0]
        self.movable, self.unit = movable, unit[movable]
        self.is_a_point = bool(np.any(signs[table.rows :] == 0))
        K, on = self._scaled(table.matrix), signs[: table.rows] == 0
        on &= np.diff(K.indptr) > 0
        scalar, hard, equality = (
            own[: table.rows] for own in (table.scalar, table.hard, table.equality)
        )
        kinks = np.flatnonzero(on & scalar & ~hard)
        slope = slopes_at(table, z, signs)[: table.rows] @ K + table.cost[movable] * self.unit
        sides = [scale_rows(ends[kinks], K[kinks]) for ends in (table.lower, table.upper)]
        steepest = (
            max(np.abs(slope).max(), *(np.abs(s.data).max(initial=0.0) for s in sides)) or 1.0
        )
        rises, ones = sp.eye_array(len(kinks)), np.ones((1, len(kinks)))
        self.at_most_zero = sp.block_array(
            [
                *([side / steepest, -rises] for side in sides),
                [-unit_rows(K[on & hard & ~equality]), None],
                [sp.csr_array(slope[None] / steepest), sp.csr_array(ones)],
            ]
        )
        steady = map(self._scaled, [objective.design.lifted, *group_curvature(objective, z, signs)])
        held = unit_rows(sp.vstack([*steady, K[on & (equality | ~scalar)]], format="csr"))
        held = held[np.diff(held.indptr) > 0]
        self.zero = sp.hstack([held, sp.csr_array((held.shape[0], len(kinks)))])
        self.bounds = np.repeat([[-1.0, 1.0], [0.0, np.inf]], [len(self.unit), len(kinks)], axis=0)

    def _scaled(self, rows: Matrix) -> Matrix:
        """Return the rows as they act on the movable entries, in those entries' units."""
        return scale_columns(as_sparse(rows)[:, self.movable], self.unit)

    def directions(self, unmoved: Array, rng: np.random.Generator) -> Iterator[Array]:
        """Yield directions that move entries in the mask `unmoved`, and clear those in the mask.

        If a random sum of those entries can neither rise nor fall, then none of them can move.
        """
        while unmoved.any() and not self.is_a_point:
            before, size = unmoved.sum(), len(unmoved)
            goal = rng.choice([-1.0, 1.0], size) * rng.uniform(1, 2, size)
            sought = unmoved.copy()
            for way in (1, -1):
                d = self._furthest(way * goal * sought)
                if (moved := sought & (np.abs(d) > _MOVES)).any():
                    unmoved &= ~moved
                    d[self.movable] *= self.unit * (np.abs(d[self.movable]) > _MOVES**2)
                    yield d
            if unmoved.sum() == before:
                return

    def _furthest(self, goal: Array) -> Array:
        """Return the direction within the unit box that goes furthest along `goal`, or 0."""
        found, (count, size) = np.zeros(len(goal)), self.at_most_zero.shape
        best = linprog(
            np.pad(-goal[self.movable], (0, size - len(self.unit))),
            A_ub=self.at_most_zero,
            b_ub=np.zeros(count),
            A_eq=self.zero,
            b_eq=np.zeros(self.zero.shape[0]),
            bounds=self.bounds,
        )
        if best.status == 0:
            found[self.movable] = best.x[: len(self.unit)]
        return found


def _safe_step(objective: Objective, z: Array, signs: Array, d: Array) -> float:
    """Return a step along d that stops just short of the first kink or constraint that it meets."""
    table = objective.table
    values = values_at(table, z)
    rates = np.append(
        -np.sign(values[: table.rows]) * table.times(d),
        np.full(len(table.balls), np.linalg.norm(d)),
    )
    closing = (signs != 0) & (rates > 0)
    longest = (np.abs(z).max() / np.abs(d).max()) or 1.0
    return float(np.min(_ALMOST * np.abs(values[closing]) / rates[closing], initial=longest))
