"""The table as CVXPY constraints, whose dual values are the multipliers."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from regcvx.geometry.table import Table
from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import as_sparse
from regcvx.solvers.starts.conic.expressions import group_norm_expression


def relative_slopes(table: Table) -> tuple[Array, float]:
    """Return the penalties' slopes over the largest of them, and that largest one.

    They are the lower and the upper slopes of the kinks, the groups' weights and the linear term.
    Their last twelve bits are cleared, so that multiples of one f nearly always give the same ones.
    """
    kinks = table.scalar & ~table.hard
    slopes = np.concatenate([table.lower[kinks], table.upper[kinks], table.groups.weights])
    slopes = np.append(slopes, table.cost)
    largest = float(np.abs(slopes).max()) or 1.0
    mantissas, exponents = np.frexp(slopes / largest)
    return np.ldexp(np.round(mantissas * 2.0**41), exponents - 41), largest


class ConicRows:
    """The `penalty` and the constraints `limits` of f at `unit` × z, with its `relative_slopes`."""

    def __init__(self, table: Table, z: Any, unit: float) -> None:
        self.table, self.z, self.unit, self.matrix = table, z, unit, as_sparse(table.matrix)
        self.limits: list[Any] = []
        self._duals: list[tuple[Any, Callable[[float], Any]]] = []
        own = np.arange(table.rows)
        hard, equality, kinks = (
            each[own] for each in (table.hard, table.equality, table.scalar & ~table.hard)
        )
        ends = np.cumsum([kinks.sum(), kinks.sum(), len(table.groups)])
        lower, upper, weights, cost = np.split(relative_slopes(table)[0], ends)
        self.penalty: Any = cost @ z if cost.any() else 0.0
        if len(rows := own[hard & ~equality]):
            self._limit(rows, self._values(rows) >= 0, -1.0)
        if len(rows := own[equality]):
            self._limit(rows, self._values(rows) == 0, 1.0)
        if len(rows := own[kinks]):
            self._kinks(rows, lower, upper)
        groups = table.groups
        for p in np.unique(groups.p):
            chosen = groups.p == p
            rows, sizes = own[groups.rows][groups.spread(chosen)], groups.sizes[chosen]
            peak = np.maximum.reduceat(table.unit[rows], starts := np.cumsum(sizes) - sizes)
            values = cp.multiply(table.unit[rows] / np.repeat(peak, sizes), self._tied(rows))
            self.penalty += (weights[chosen] * peak) @ group_norm_expression(values, starts, p)
        for k, ball in enumerate(table.balls):
            inside = cp.norm(z[: table.entries] - ball.offset / unit) <= ball.radius / unit
            self._limit([table.rows + k], inside, -1.0)

    def _values(self, rows: Array) -> Any:
        return self.matrix[rows] @ self.z - self.table.offset[rows] / self.unit

    def _limit(self, rows: Any, constraint: Any, sign: float) -> None:
        self.limits.append(constraint)
        self._duals.append((rows, lambda _: sign * constraint.dual_value))

    def _tied(self, rows: Array) -> Any:
        """Return a new variable that is constrained to equal the rows' values."""
        t = cp.Variable(len(rows))
        self._limit(rows, self._values(rows) == t, 1.0)
        return t

    def _kinks(self, rows: Array, lower: Array, upper: Array) -> None:
        """Add each row's penalty, as its middle slope times t plus half its width times |t|."""
        t, middle, size = self._values(rows), (upper + lower) / 2, cp.Variable(len(rows))
        self.penalty += (upper - middle) @ size + (middle @ t if middle.any() else 0.0)
        self._limit(rows, t <= size, 1.0)
        self._limit(rows, -t <= size, -1.0)
        self._duals.append((rows, lambda strength: strength * middle))

    def multipliers(self, strength: float) -> Array:
        """Return the table's multipliers in the program's units, after a solve at this strength."""
        u = np.zeros(len(self.table.lower))
        for rows, dual in self._duals:
            u[rows] += dual(strength)
        return u
