"""The table as CVXPY constraints, whose dual values are the multipliers."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from regcvx.geometry.table import Table
from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import as_sparse
from regcvx.solvers.starts.conic.expressions import group_norm_expression


class Rows:
    """f at `unit` × z, over `force` × `unit`: its `penalty`, and its `limits`."""

    def __init__(self, table: Table, z: Any, unit: float, force: float) -> None:
        self.table, self.z, self.unit, self.matrix = table, z, unit, as_sparse(table.matrix)
        self.limits: list[Any] = []
        self._duals: list[tuple[Any, Callable[[float], Any]]] = []
        self.penalty: Any = table.cost / force @ z if table.cost.any() else 0.0
        own = np.arange(table.rows)
        hard, equality, kinks = (
            each[own] for each in (table.hard, table.equality, table.scalar & ~table.hard)
        )
        if len(rows := own[hard & ~equality]):
            self._limit(rows, self._values(rows) >= 0, -1.0)
        if len(rows := own[equality]):
            self._limit(rows, self._values(rows) == 0, 1.0)
        if len(rows := own[kinks]):
            self._kinks(rows, table.lower[rows] / force, table.upper[rows] / force)
        groups = table.groups
        for p in np.unique(groups.p):
            chosen = groups.p == p
            rows, sizes = own[groups.rows][groups.spread(chosen)], groups.sizes[chosen]
            peak = np.maximum.reduceat(table.unit[rows], starts := np.cumsum(sizes) - sizes)
            values = cp.multiply(table.unit[rows] / np.repeat(peak, sizes), self._tied(rows))
            self.penalty += (groups.weights[chosen] * peak / force) @ group_norm_expression(
                values, starts, p
            )
        for k, ball in enumerate(table.balls):
            inside = cp.norm(z[: table.entries] - ball.offset / unit) <= ball.radius / unit
            self._limit([table.rows + k], inside, -1.0)

    def _values(self, rows: Array) -> Any:
        return self.matrix[rows] @ self.z - self.table.offset[rows] / self.unit

    def _limit(self, rows: Any, constraint: Any, sign: float) -> None:
        self.limits.append(constraint)
        self._duals.append((rows, lambda _: sign * constraint.dual_value))

    def _tied(self, rows: Array) -> Any:
        """A variable for the rows' values."""
        t = cp.Variable(len(rows))
        self._limit(rows, self._values(rows) == t, 1.0)
        return t

    def _kinks(self, rows: Array, lower: Array, upper: Array) -> None:
        """The middle slope times t, and half the width times |t|."""
        t, middle, size = self._values(rows), (upper + lower) / 2, cp.Variable(len(rows))
        self.penalty += (upper - middle) @ size + (middle @ t if middle.any() else 0.0)
        self._limit(rows, t <= size, 1.0)
        self._limit(rows, -t <= size, -1.0)
        self._duals.append((rows, lambda strength: strength * middle))

    def multipliers(self, strength: float) -> Array:
        """In the same units, for a solution with the penalty at this strength."""
        u = np.zeros(len(self.table.lower))
        for rows, dual in self._duals:
            u[rows] += dual(strength)
        return u
