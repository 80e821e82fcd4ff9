"""ADMM on many draws at once, with one factorization and a penalty ρ for each row.

With t = K z − k and v = ρ t + u, one step is

    u = the projection of v onto the set of the multipliers,    w = v − u,

    (H + Kᵀ diag(ρ) K) z = Mᵀy − c + Kᵀ(ρ k + w − u),           v += 1.7 (ρ (K z − k) − w),

and the signs of w are the face. Each draw is a column. A ball is taken as the rows x − c.
"""

from typing import NamedTuple

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.inputs.jit import jit
from regcvx.linalg.normal import SparseNormal
from regcvx.objective import Objective
from regcvx.solvers.batch.layout import Layout, Sets
from regcvx.solvers.system import System

_RELAXATION = 1.7  # about the largest that is reliably stable
_PROXIMAL = 1e-6  # in `Units`: a pull towards the last z, which keeps the matrix definite
# A step costs less than a tenth of a round of the finish. More steps than these save few rounds.
_STEPS = 30


class _Columns(NamedTuple):
    """ADMM's variables, with a column for each draw."""

    z: Array
    v: Array
    u: Array


@jit()
def _advance(sets: Sets, rho: Array, state: _Columns, relaxation: float, right: Array) -> None:
    """Update v and u from z, and add Kᵀ(ρ k + w − u) to `right`."""
    (ends, columns, data), (z, v, u), many = sets.rows, state, np.uint64(state.z.shape[1])
    sums = np.empty(state.z.shape[1])
    for r in range(np.uint64(len(rho))):
        own, lower, upper, offset = rho[r], sets.lower[r], sets.upper[r], sets.offset[r]
        for k in range(many):
            sums[k] = -offset
        for p in range(ends[r], ends[r + 1]):
            j, entry = np.uint64(columns[p]), data[p]
            for k in range(many):
                sums[k] += entry * z[j, k]
        for k in range(many):
            v[r, k] += relaxation * (own * sums[k] - v[r, k] + u[r, k])
            u[r, k] = min(max(v[r, k], lower), upper)
    for cone in range(len(sets.radii)):
        first, stop = np.uint64(sets.firsts[cone]), np.uint64(sets.firsts[cone + 1])
        reach = sets.radii[cone] * (1.0 if cone < sets.groups else rho[first])
        for k in range(many):
            sums[k] = 0.0
        for r in range(first, stop):
            own = sets.stretch[r] ** -2
            for k in range(many):
                sums[k] += own * v[r, k] ** 2
        for k in range(many):  # a group's u is in a ball, and a ball's u is what sticks out of one
            inside = min(reach / np.sqrt(sums[k]), 1.0)
            sums[k] = inside if cone < sets.groups else 1 - inside
        for r in range(first, stop):
            for k in range(many):
                u[r, k] = sums[k] * v[r, k]
    for r in range(np.uint64(len(rho))):
        own = rho[r] * sets.offset[r]
        for k in range(many):
            sums[k] = own + v[r, k] - 2 * u[r, k]
        for p in range(ends[r], ends[r + 1]):
            j, entry = np.uint64(columns[p]), data[p]
            for k in range(many):
                right[j, k] += entry * sums[k]


class BatchStart:
    """ADMM with the penalties `rho`, from the point z at which the rows have this t and this u."""

    def __init__(
        self,
        objective: Objective,
        system: System,
        normal: SparseNormal,
        layout: Layout,
        rho: Array,
        point: tuple[Array, Array, Array],
    ) -> None:
        self.objective, self.sets, count = objective, layout.sets, len(system.offset)
        self.rho, self.pull = rho[:count], _PROXIMAL * layout.smooth.scale**2
        weights = np.append(self.rho, np.zeros(len(rho) - count))
        self.solve = normal.weighted_inverse(weights, self.pull, system.all_rows[0])
        z, t, u = point
        self.first = z, (rho * t + u)[:count], u[:count]

    def __call__(self, y: Array) -> tuple[Array, Array, Array]:
        """Return z, the table's multipliers and its signs, with a row for each row of y."""
        objective, table = self.objective, self.objective.table
        linear = np.ascontiguousarray((y @ objective.design.lifted - objective.slopes.cost).T)
        state = _Columns(*(np.repeat(each[:, None], len(y), axis=1) for each in self.first))
        for step in range(_STEPS + 1):
            right = linear + self.pull[:, None] * state.z
            _advance(self.sets, self.rho, state, _RELAXATION if step else 0.0, right)
            state = state._replace(z=self.solve(right)) if step < _STEPS else state
        u, on_balls = np.split(state.u, [table.rows])
        pressures = np.linalg.norm(on_balls.reshape(-1, table.entries, len(y)), axis=1)
        signs = np.vstack([np.sign(np.nan_to_num(state.v[: table.rows] - u)), pressures == 0])
        return state.z.T, np.vstack([u, -pressures]).T, table.groups.join(signs.T.astype(np.int8))
