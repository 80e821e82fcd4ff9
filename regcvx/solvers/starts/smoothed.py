"""Overlapping 2-norm groups, as in isotropic TV: Newton's method on a smoothing that vanishes.

Each norm ‖t‖ becomes φ = √(‖t‖² + η²), and the steps are on both x and the directions p = t/φ
(Chan, Golub and Mulet, 1999). A group can be nonzero and yet far below the rounding of x, so x is
kept in two doubles. A scalar row is a group of one, and a constraint is a steep one-sided kink.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from regcvx.inputs.arrays import Array, Matrix
from regcvx.inputs.matrices import column_norms, gram_entries, scale_rows, symmetric_lu
from regcvx.objective import Objective
from regcvx.proof.enclosure import Enclosure, total
from regcvx.proof.statement import Statement
from regcvx.solvers.crossover import Proposal
from regcvx.solvers.starts.base import Start

_FILL = 100  # nonzeros in a row of MᵀM or KᵀK, up to which a sparse factorization stays cheap
_FEW_ROWS = 100  # below this, the crossover's cone programs take milliseconds
_STEPS = 200  # it takes about 60
_LAST_STEPS, _DAMPED_STEPS = 10, 6  # at the last η: to align every group, and then to balance
_FIRST, _WARM, _LAST = 1.0, 1e-3, 1e-19  # η, as a share of the distance that a slope moves x
_FALL, _CENTRED = 0.1, 0.005  # η falls by the first once the directions change by under the second
_STIFFEST = 3e13  # times the data's curvature: past this, a factorization would lose that
_ZERO = 100  # times the least size that the steps resolve: a smaller group is taken for 0
_ALIGNED = 1e-9  # a p this near to its group's direction is final
_BALANCED = 1e-10  # of a slope: an imbalance that adds nothing to the bound
_STEEP = 100  # times all other forces on an entry: no constraint's multiplier is larger


class SmoothedStart(Start):
    takes_slopes = True

    @classmethod
    def suits(cls, objective: Objective) -> bool:
        table = objective.table
        if (
            table.rows < _FEW_ROWS
            or table.balls
            or table.size > table.entries
            or table.equality.any()
        ):
            return False
        if not (table.groups and np.all(table.groups.p == 2)) or objective.function.opaque:
            return False
        return all(
            gram_entries(m) <= _FILL * table.size
            for m in map(sp.csr_array, (objective.matrix, table.matrix))
        )

    def one(self, objective: Objective, data: Array, near: Array | None) -> Proposal | None:
        matrix, table = sp.csr_array(objective.matrix), objective.table
        hessian, pull = matrix.T @ matrix, objective.pull(data) - objective.strength * table.cost
        norms = _Norms.of(objective, pull)
        reach = np.median(norms.half * norms.lengths) / objective.curvature
        width = min(reach, np.std(pull) / objective.curvature or reach) * norms.lengths
        floor = norms.half * norms.lengths**2 / (_STIFFEST * objective.curvature)
        masses = abs(hessian).sum(axis=1)
        z = total(2, (1.0, pull / np.where(masses > 0, masses, 1.0) if near is None else near))
        share, t, last_steps = _FIRST if near is None else _WARM, norms.values(z), 0
        p = t / np.hypot(norms.sizes(t), share * width)
        for _ in range(_STEPS):
            phi = np.hypot(norms.sizes(t), share * width)
            bend = scale_rows(1 / (phi + floor), norms.tangential(p, t / phi))
            miss = (t - phi * p) / (phi + floor)
            gradient = hessian @ z.middle[0] - pull + norms.slopes(p + miss) @ norms.rows
            try:
                system = hessian + norms.rows.T @ scale_rows(norms.half, bend) @ norms.rows
                step = -symmetric_lu(system).solve(gradient)
            except RuntimeError:
                return None
            z, change = total(2, (1.0, z), (1.0, step)).centre(), miss + bend @ (norms.rows @ step)
            t, p = norms.values(z), (p + change) / np.maximum(norms.sizes(p + change), 1.0)
            apart = norms.sizes(t) > _ZERO * (floor + share * width)
            astray = apart & ~(norms.sizes(p - t / norms.sizes(t)) <= _ALIGNED)
            last_steps += share == _LAST
            imbalance = hessian @ z.middle[0] - pull + norms.slopes(p) @ norms.rows
            balanced = np.abs(imbalance).max() <= _BALANCED * reach * objective.curvature
            settled = last_steps >= _LAST_STEPS or not (astray & ~table.hard).any()
            if (last_steps and balanced and settled) or last_steps == _LAST_STEPS + _DAMPED_STEPS:
                break
            if last_steps >= _LAST_STEPS:  # groups too small to resolve still turn, so hold them
                floor = floor / _FALL
            if np.sqrt(np.mean(change**2)) < _CENTRED:
                share = max(share * _FALL, _LAST)
        signs = np.where(table.scalar, np.sign(t), 1) * (apart & ~(astray & ~table.scalar))
        finite = np.isfinite(z.middle).all() and np.isfinite(p).all()
        return Proposal(z, signs.astype(np.int8), norms.slopes(p) * norms.unit) if finite else None


@dataclass(frozen=True, eq=False)
class _Norms:
    """f as Σ `half` × ‖t‖ + `middle` · t, with every array along the `rows`."""

    statement: Statement
    rows: Matrix
    unit: Array
    members: Matrix  # a column for each group
    middle: Array
    half: Array

    @classmethod
    def of(cls, objective: Objective, pull: Array) -> "_Norms":
        statement, groups = Statement.of(objective), objective.table.groups
        count, weights = groups.rows.start, objective.strength * groups.spread(groups.weights)
        owner = np.append(np.arange(count), count + groups.spread(np.arange(len(groups))))
        members = sp.csr_array((np.ones(len(owner)), (np.arange(len(owner)), owner)))
        rows = scale_rows(unit := np.append(np.ones(count), groups.unit), statement.rows)
        lower = np.append(objective.lower[:count], -weights)
        upper = np.append(objective.upper[:count], weights)
        lower[np.isinf(lower)] = -_STEEP * np.max(np.abs(pull) + upper @ abs(rows))
        return cls(statement, rows, unit, members, (upper + lower) / 2, (upper - lower) / 2)

    @cached_property
    def lengths(self) -> Array:
        return self.sizes(column_norms(self.rows.T))

    def values(self, z: Enclosure) -> Array:
        t = total(2, (self.statement.forward, z), (-1.0, self.statement.offset(2)))
        return np.asarray(t.middle[0] * self.unit)

    def sizes(self, t: Array) -> Array:
        """The norm of each row's group."""
        return np.asarray(self.members @ np.sqrt(t**2 @ self.members))

    def slopes(self, p: Array) -> Array:
        return self.middle + self.half * p

    def tangential(self, p: Array, direction: Array) -> Matrix:
        """I − p nᵀ for each group, made symmetric."""
        outer = scale_rows(p, self.members) @ scale_rows(direction, self.members).T
        return sp.eye_array(len(p)) - (outer + outer.T) / 2
