"""The linear system that the interior-point start and the finish share.

Its matrix is H + ε D² + Kᵀ W K. W is diagonal, but for one term of rank one in each *cone*: a group
or a ball, whose rows are x itself. A row that is to vanish has the weight 1 / δ. With ε and δ the
matrix is definite whatever the rank, and one analysis of its pattern serves every draw.
"""

import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from regcvx.inputs.arrays import Array, Matrix
from regcvx.inputs.matrices import identity, with_values
from regcvx.linalg.doubled import DoubledNormal, products
from regcvx.linalg.normal import Normal, normal_equations
from regcvx.objective import Objective
from regcvx.proof.evidence.spectrum import DOUBLED_WORK
from regcvx.proof.statement import Statement
from regcvx.solvers.units import Units

EPSILON = 1e-13  # on a unit diagonal: a smaller one would magnify a residual's rounding past itself
_USES = 40  # factorizations, over which to spread the cost of an analysis: a few draws' worth
# Double-doubles cost no more than the rest of a step up to this many multiplications for each
# unknown, or in all.
_CHEAP_EACH, _CHEAP = 40, 3e5

# From the gradient and the residuals of the rows and of the cones' terms of rank one, to the step
# and the changes in the multipliers of those two.
Solve = Callable[[Array, Array, Array], tuple[Array, Array, Array]]


class System:
    """The matrix's rows and its analysis, which serve every draw of a model.

    With `doubled`, it is factorized in double-doubles wherever the cap on work allows.

    Attributes
    ----------
    rows, offset
        The table's, and then the balls'. Those of the cones are the last, `conic`.
    stretch
        What multiplies a cone's row to give the entries whose norm is meant.
    """

    def __init__(self, objective: Objective, doubled: bool = False) -> None:
        table, self.base, self.doubled = objective.table, objective, doubled
        self.rows, self.adjoint = Statement.of(objective).rows, Statement.of(objective).adjoint
        if table.balls:
            on_x = identity(table.size)[: table.entries]
            self.rows = sp.vstack([self.rows, *[on_x] * len(table.balls)], format="csr")
            self.adjoint = sp.csr_array(self.rows.T)
        self.offset = np.concatenate([table.offset, *(ball.offset for ball in table.balls)])
        self.sizes = np.append(table.groups.sizes, [table.entries] * len(table.balls)).astype(int)
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.conic = slice(table.groups.rows.start, None)
        self.owner = np.repeat(np.arange(len(self.sizes)), self.sizes)
        self.stretch = np.append(table.groups.unit, np.ones(table.entries * len(table.balls)))

    def sums(self, values: Array) -> Array:
        """Return the sum of these values over each cone's rows."""
        return np.bincount(self.owner, values, len(self.sizes))

    @cached_property
    def all_rows(self) -> tuple[Matrix, Matrix]:
        """Return the rows with one more for each cone's term of rank one.

        The second matrix maps the cones' directions to the values of those new rows.
        """
        if not len(self.sizes):
            return self.rows, None
        own, size = self.rows[self.conic].tocoo(), self.rows.shape[1]
        places, entry = np.unique(
            self.owner[own.row].astype(np.int64) * size + own.col, return_inverse=True
        )
        ends = np.searchsorted(places, size * np.arange(len(self.sizes) + 1))
        combined = sp.csr_array(
            (np.ones(len(places)), places % size, ends), (len(self.sizes), size)
        )
        spread = sp.csr_array((own.data, (entry, own.row)), (len(places), len(self.owner)))
        return sp.vstack([self.rows, combined], format="csr"), spread

    @cached_property
    def _prepared(self) -> list[Any]:
        """Return the analysed matrix, and the weights of the blocks that it now holds."""
        key = (System, self.doubled, threading.get_ident())
        return self.base.setup(key, lambda: [self._analysed(), self.base.design.weights])

    @property
    def normal(self) -> Normal:
        return self._prepared[0]  # type: ignore[no-any-return]

    def _analysed(self) -> Normal:
        """Return the matrix in double-doubles if that is cheap or asked for, else in doubles."""
        steady, rows = self.base.design.lifted, self.all_rows[0]
        most = DOUBLED_WORK / _USES if self.doubled else _CHEAP + _CHEAP_EACH * rows.shape[1]
        if self.doubled or products(rows) + 4 * products(steady) / _USES <= 4 * most:
            found = DoubledNormal(steady, rows, bordered=self.doubled)
            if max(found.cost, 2 * found.products / _USES) <= most:
                return found
        return normal_equations(steady, rows, _USES)

    @cached_property
    def largest_weights(self) -> Array:
        """Return, for each entry of a sign vector, the largest weight its unit row may have."""
        table, own = self.base.table, self.normal.largest_weights
        cones = own[self.rows.shape[0] :]
        if len(cones):
            cones = np.minimum(
                cones, np.minimum.reduceat(own[self.conic][: len(self.owner)], self.starts)
            )
        groups, balls = np.split(cones, [len(table.groups)])
        return np.concatenate([own[: self.conic.start], table.groups.spread(groups), balls])

    @cached_property
    def on_entries(self) -> Array:
        """Return which entries of a sign vector are entries of z, or lie in a group of those.

        Such a row adds to the diagonal alone, and keeps its digits however small it gets. So its δ
        may shrink with it: beside a nonzero group, those that overlap it fall geometrically.
        """
        table, groups = self.base.table, self.base.table.groups
        found = table.edges.unary & (table.offset == 0) & ~table.equality[: table.rows]
        if groups:
            whole = np.logical_and.reduceat(found[groups.rows], groups.starts)
            found[groups.rows] = groups.spread(whole)
        return np.append(found, np.zeros(len(table.balls), dtype=bool))

    @cached_property
    def largest_pressure(self) -> float:
        """Return the largest multiplier, in `Units`, if every constraint among entries is active.

        A long convex stretch needs about the square of its length times the gradient at one entry.
        """
        base, table, units = self.base, self.base.table, Units.of(self.base)
        on_x = Statement.of(base).absolute @ (np.arange(table.size) >= table.entries) == 0
        held = np.flatnonzero(table.hard[: table.rows] & ~table.edges.unary & on_x)
        if not len(held):
            return 0.0
        weights, cones = np.zeros(self.rows.shape[0]), np.zeros(len(self.sizes))
        weights[held] = self.largest_weights[held] / units.lengths[held] ** 2
        solve = self.solver(base, units, weights, 0 * self.stretch, cones)
        multipliers = solve(-(base.targets.y @ base.design.lifted), 0 * weights, cones)[1]
        return float(
            np.nan_to_num(np.abs(multipliers[held] * units.lengths[held]).max(), posinf=0.0)
        )

    def solver(
        self, objective: Objective, units: Units, weights: Array, direction: Array, radial: Array
    ) -> Solve:
        """Factorize for W = diag(weights) + Σ radial × direction directionᵀ, summed over cones."""
        normal, (rows, spread), count = self.normal, self.all_rows, len(weights)
        if objective.design.weights != self._prepared[1]:
            normal.reweight(objective.design.lifted)
            self._prepared[1] = objective.design.weights
        if len(direction):
            rows = with_values(rows, np.append(rows.data[: self.rows.nnz], spread @ direction))
        inner = normal.solver(np.append(weights, radial), EPSILON * units.scale**2, rows)

        def solve(
            gradient: Array, residual: Array, radial_residual: Array
        ) -> tuple[Array, Array, Array]:
            step, multipliers = inner(gradient, np.append(residual, radial_residual))
            return step, multipliers[:count], multipliers[count:]

        return solve
