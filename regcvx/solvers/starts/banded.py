"""Trends and other banded problems: an interior-point method whose steps take linear time.

Each row's t is split as t = p − q, where p ≥ 0 is complementary to upper − u, and q ≥ 0 to
u − lower. Mehrotra's steps solve with [[MᵀM, Kᵀ], [K, −Θ]], which is never reduced to normal
equations: for third differences, those are singular in double precision.
"""

import numpy as np
import scipy.sparse as sp

from regcvx.geometry.hulls.banded import PIVOT_ON_ROWS, Band
from regcvx.inputs.arrays import Array
from regcvx.inputs.jit import jit
from regcvx.inputs.matrices import gram_entries
from regcvx.objective import Objective
from regcvx.proof.conditions import Witness, conditions
from regcvx.proof.enclosure import Enclosure, total
from regcvx.solvers.crossover import Proposal
from regcvx.solvers.starts.base import Start

_FILL = 50  # nonzeros in a row of MᵀM or KᵀK, past which no band can be narrow
_STEPS = 100  # it takes 15 to 40
_TO_BOUNDARY = 0.99  # of the way, as is usual
_DECIDED = 0.3  # a row is decided when its t and its slack shrink at rates this far apart
_SMALL = 1e-9  # of the first duality gap: before this, every t shrinks, whatever its end
_FLOOR = 1e-20  # of the first duality gap: past this, rounding decides
_DEPTH = 3  # doubles in a refined point: two that are right, and one for its residuals
_SHIFT = 1e-14  # on the unit diagonal of MᵀM, for entries that no datum sees


@jit()
def _targets(
    state: Array, step: Array, goal: float, gap: Array, wanted: Array, right: Array
) -> None:
    """Each product's wanted change, and the rows' right side. `state` is p, q and their slacks."""
    for r in range(len(gap)):
        for k in range(2):
            live = state[k + 2, r] < np.inf
            product = state[k, r] * state[k + 2, r] + step[k, r] * step[k + 2, r]
            wanted[k, r] = (goal - product) / state[k + 2, r] if live else 0.0
        right[r] = state[0, r] - state[1, r] - gap[r] + wanted[0, r] - wanted[1, r]


@jit()
def _lengths(state: Array, step: Array, wanted: Array, du: Array) -> tuple[float, float]:
    """Fill in the step; give the longest length up to 1 that stays positive, and the gap there."""
    fastest = 1.0
    for r in range(len(du)):
        for k in range(2):
            step[k, r] = step[k + 2, r] = 0.0
            if state[k + 2, r] < np.inf:
                step[k + 2, r] = du[r] if k else -du[r]
                shrink = -step[k + 2, r] / state[k + 2, r]
                step[k, r] = wanted[k, r] + state[k, r] * shrink
                fastest = max(fastest, shrink, -step[k, r] / state[k, r])
    length, gap = 1 / fastest, 0.0
    for r in range(len(du)):
        for k in range(2):
            if state[k + 2, r] < np.inf:
                gap += (state[k, r] + length * step[k, r]) * (
                    state[k + 2, r] + length * step[k + 2, r]
                )
    return length, gap


@jit()
def _sides(state: Array, step: Array, signs: Array) -> bool:
    """The face that the affine step points to, and whether every row is decided."""
    decided = True
    for r in range(len(signs)):
        signs[r] = 0
        for k in range(2):
            if state[k + 2, r] < np.inf:
                lead = step[k, r] / state[k, r] - step[k + 2, r] / state[k + 2, r]
                decided = decided and abs(lead) > _DECIDED
                if lead > 0 and state[k, r] > state[1 - k, r]:
                    signs[r] = -1 if k else 1
    return decided


def _system(objective: Objective) -> sp.csr_array:
    """In units in which MᵀM is about 1, and then shrunk as `PIVOT_ON_ROWS` says."""
    table, matrix = objective.table, sp.csr_array(objective.lifted)
    hessian = matrix.T @ matrix / objective.curvature + _SHIFT * sp.eye_array(table.size)
    rows, corner = sp.csr_array(table.matrix), -np.finfo(float).tiny * sp.eye_array(table.rows)
    return sp.block_array([[PIVOT_ON_ROWS * hessian, rows.T], [rows, corner]], format="csr")


class BandedStart(Start):
    takes_slopes = True

    @classmethod
    def suits(cls, objective: Objective) -> bool:
        table = objective.table
        if (
            objective.function.curved
            or objective.function.opaque
            or not table.rows
            or table.equality.all()
        ):
            return False
        if any(
            gram_entries(sp.csr_array(m)) > _FILL**2 * table.size
            for m in (objective.matrix, table.matrix)
        ):
            return False
        return Band(_system(objective)).narrow

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self._kept: tuple[tuple[float, ...], sp.csr_array, Band] | None = None

    def one(self, objective: Objective, data: Array, near: Array | None) -> Proposal | None:
        y = objective.whiten(data)
        if self._kept is None or self._kept[0] != objective.block_weights:
            self._kept = objective.block_weights, (system := _system(objective)), Band(system)
        _, system, band = self._kept
        table = objective.table
        size = objective.table.size
        unit = objective.curvature / PIVOT_ON_ROWS
        lower, upper = objective.lower / unit, objective.upper / unit
        right = np.append(
            (y @ objective.lifted - objective.strength * table.cost) / unit, table.offset
        )
        both, state = _first_iterate(objective, y, lower, upper)
        count, signs = np.isfinite(state[2:]).sum(), np.zeros(table.rows, dtype=np.int8)
        step = np.zeros_like(state)
        wanted = np.zeros((2, table.rows))
        diagonal = np.zeros(len(both))
        first = None
        for _ in range(_STEPS):
            diagonal[size:] = (
                -(state[0] / state[2] + state[1] / state[3])
                - _SHIFT**2 * table.equality / PIVOT_ON_ROWS
            )
            solve, residual = band.solver(diagonal), right - system @ both
            values, step[:] = -residual[size:], 0.0
            gap = _lengths(state, step, 0 * wanted, np.zeros(table.rows))[1]
            _targets(state, step, 0.0, values, wanted, residual[size:])
            change = solve(residual)
            length, after = _lengths(state, step, wanted, change[size:])
            first = first or gap
            if not np.isfinite(after):
                return None
            if (_sides(state, step, signs) and gap < _SMALL * first) or gap < _FLOOR * first:
                break
            _targets(
                state,
                step,
                np.divide(after, gap) ** 3 * gap / count,
                values,
                wanted,
                residual[size:],
            )
            change = solve(residual)
            length = _TO_BOUNDARY * _lengths(state, step, wanted, change[size:])[0]
            both += length * change
            state += length * step
        # One more solve, on that face itself: a row off its kink just keeps its multiplier.
        both[size:] = np.where(signs == 0, both[size:], np.where(signs > 0, upper, lower))
        solve = band.solver(
            np.append(
                np.zeros(size),
                np.where(signs == 0, -(_SHIFT**2) * (not table.banded), -1 / _SHIFT**4),
            )
        )
        if not (table.banded and objective.diagonal.all()):  # that face may be singular
            return Proposal(both[:size], signs, unit * both[size:])
        both += solve(right - system @ both)
        # Such rows magnify rounding too much for a proof, so refine while the factors are at hand.
        z, u = total(2, (1.0, both[:size])), Enclosure.of(unit * both[size:])
        found = conditions(objective, data[None], signs[None], Witness(z, u))
        change = -solve(np.append(found.imbalance.middle / unit, found.values.middle))
        z = total(_DEPTH, (1.0, z), (1.0, change[:size]))
        return Proposal(z, signs, total(_DEPTH, (1.0, found.u), (unit, change[size:])))


def _first_iterate(
    objective: Objective, y: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """(z, u) and the state. With u in the middle of its interval, all products are about equal."""
    table, seen = objective.table, objective.diagonal > 0
    guess = (y @ objective.matrix)[seen] / objective.diagonal[seen]
    spread = float(np.std(guess)) + objective.curvature**-0.5 if seen.any() else 1.0
    z = table.lift(np.full(objective.n, guess.mean() if seen.any() else 0.0))
    pull = spread * PIVOT_ON_ROWS * table.rows  # a multiplier sums forces along the whole signal
    u = np.where(table.hard & ~table.equality, -pull, 0.0)
    t, slacks = table.values(z), np.array([upper - u, u - lower])
    parts = np.array([np.maximum(t, 0), np.maximum(-t, 0)]) + spread
    return np.append(z, u), np.vstack(
        [parts * np.isfinite(slacks), np.maximum(slacks, np.finfo(float).tiny)]
    )
