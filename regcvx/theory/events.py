"""The event that a draw lies on a face, as inequalities in the standard normal noise ε.

The minimizer over the face's affine hull is affine in ε, and so is the gradient there. The draw is
on the face when that point has the face's signs, and the gradient is balanced by a subgradient.
"""

import itertools
import math

import numpy as np
import scipy.linalg as la
from scipy.optimize import linprog

from regcvx.geometry.hulls import hull_of
from regcvx.geometry.points import slopes_at
from regcvx.inputs.arrays import Array, dense
from regcvx.objective import Objective
from regcvx.theory.polyhedra import Slabs

_FACET_WORK = 3e6  # subsets of the active rows, times the square of their rank
_CANCELLED = 1e-11  # a value this small beside its summands is zero
_UNSEEN = 1e-12  # of the longest: a column so short is rounding, and isn't scaled up
_SINGULAR = 1e-14  # a singular value, among unit columns, at the level of rounding
_PARALLEL = 1e-10  # a cosine or a singular value, among unit vectors that came out of an SVD


class Reduced:
    """The objective, with its random rows compressed to no more than x has entries."""

    def __init__(self, objective: Objective) -> None:
        self.objective, count = objective, objective.targets.random_rows
        matrix, y = dense(objective.design.lifted), objective.targets.y
        self.rotation, upper = la.qr(matrix[:count, : objective.n], mode="economic")
        upper = np.pad(upper, ((0, 0), (0, matrix.shape[1] - objective.n)))
        self.matrix = np.vstack([upper, matrix[count:]])
        self.size = len(upper)
        # Affine maps of ε are matrices whose first column is the constant.
        constant = np.append(self.rotation.T @ y[:count], y[count:])
        self.y = np.column_stack([constant, np.eye(len(constant), self.size)])
        self.rows = dense(objective.table.matrix)


class Event:
    """`possible` is False where the face is seen to have probability zero."""

    def __init__(self, model: Reduced, signs: Array) -> None:
        table, M = model.objective.table, model.matrix
        self.model, self.signs, self.active = model, signs, signs == 0
        hull = hull_of(table, self.active)
        self.dimension, base = hull.dimension, hull.project(np.zeros(table.size))
        basis = (hull.labels[:, None] == np.arange(hull.count)).astype(float)
        if len(hull.target):
            basis = basis @ (la.null_space(dense(hull.general)) if hull.sparse else hull.basis)
        sizes = np.linalg.norm(np.abs(M) @ np.abs(basis), axis=0)
        basis = basis / np.maximum(sizes, _UNSEEN * sizes.max(initial=0.0) or 1.0)
        left, values, right = np.linalg.svd(M @ basis, full_matrices=False)
        # Where M misses a direction of the face, a minimizer on it can't be the only one.
        self.possible = bool(np.sum(values > _SINGULAR) == basis.shape[1])
        if not self.possible:
            return
        slopes = slopes_at(table, base, signs)
        slope, inverse = model.rows.T @ slopes + table.cost, basis @ right.T / values
        misfit = model.y.copy()
        misfit[:, 0] -= M @ base
        fitted = left.T @ misfit
        fitted[:, 0] -= inverse.T @ slope
        self.z = inverse @ fitted
        self.z[:, 0] += base
        self.pull = M.T @ (misfit - left @ fitted)
        self.pull[:, 0] -= slope
        self._pull_size = np.abs(M.T) @ (np.abs(misfit) + np.abs(left) @ np.abs(fitted))
        self._pull_size[:, 0] += np.abs(model.rows.T) @ np.abs(slopes) + np.abs(table.cost)

    def position(self) -> Slabs:
        """The inactive rows have their signs."""
        off = ~self.active
        rows = self.signs[off, None] * self.model.rows[off]
        edge = self.signs[off] * self.model.objective.table.offset[off]
        size = np.abs(rows) @ np.abs(self.z)
        return self._slabs(rows @ self.z, size, edge, np.full(len(edge), np.inf), strict=True)

    def subgradient(self) -> Slabs | None:
        """The active rows can balance the gradient. None if that takes too many inequalities."""
        table = self.model.objective.table
        rows, rank = self.model.rows[self.active], table.size - self.dimension
        lower, upper = table.lower[self.active], table.upper[self.active]
        if rank == len(rows):
            normals = np.linalg.pinv(rows).T
        else:
            found = _facet_normals(rows, rank)
            if found is None:
                return None
            normals, rates = found, found @ rows.T
            rates[np.abs(rates) < _PARALLEL] = 0.0
            lower, upper = _extreme(rates, lower, upper), _extreme(rates, upper, lower)
        size = np.abs(normals) @ self._pull_size
        return self._slabs(normals @ self.pull, size, lower, upper, strict=False)

    def balanced(self, noise: Array) -> bool:
        """The same question for one value of ε, as a feasibility problem."""
        table, pull = self.model.objective.table, self.pull @ np.append(1.0, noise)
        unit = np.max(self._pull_size @ np.abs(np.append(1.0, noise))) or 1.0
        rows = self.model.rows[self.active]
        ends = np.column_stack([table.lower, table.upper])[self.active]
        return bool(
            linprog(np.zeros(len(rows)), A_eq=rows.T, b_eq=pull / unit, bounds=ends / unit).status
            == 0
        )

    def _slabs(self, values: Array, size: Array, lower: Array, upper: Array, strict: bool) -> Slabs:
        """lower ≤ values ≤ upper. One that the noise doesn't move holds always, or never."""
        spread, mean = np.linalg.norm(values[:, 1:], axis=1), values[:, 0]
        reach = np.linalg.norm(size[:, 1:], axis=1)
        fixed = spread <= _CANCELLED * reach
        margin = _CANCELLED * (size[:, 0] + reach)
        room = np.minimum(mean - lower, upper - mean)
        if np.any(fixed & (room <= margin if strict else room < -margin)):
            self.possible = False
        spread[fixed] = 1.0
        rows = values[:, 1:] / spread[:, None]
        return Slabs(rows, (lower - mean) / spread, (upper - mean) / spread)[~fixed]


def _extreme(rates: Array, rising: Array, falling: Array) -> Array:
    """Σ rate × u, with u at one end of its interval or the other by the rate's sign."""
    return np.sum(rates * np.where(rates > 0, rising, np.where(rates < 0, falling, 0.0)), axis=1)


def _facet_normals(rows: Array, rank: int) -> Array | None:
    """A sum of intervals along the rows has facets spanned by `rank` − 1 of them."""
    if rank == 0:
        return rows[:0]
    span = np.linalg.svd(rows, full_matrices=False)[2][:rank]
    lines = _distinct(rows @ span.T)
    if math.comb(len(lines), rank - 1) * rank**2 > _FACET_WORK:
        return None
    if rank == 1:
        return span
    subsets = np.array(list(itertools.combinations(range(len(lines)), rank - 1)))
    _, values, right = np.linalg.svd(lines[subsets])
    return _distinct(right[values[:, -1] > _PARALLEL, -1]) @ span


def _distinct(vectors: Array) -> Array:
    """One unit vector for each line through the origin."""
    lengths = np.linalg.norm(vectors, axis=1)
    units = vectors[lengths > _UNSEEN] / lengths[lengths > _UNSEEN, None]
    units *= np.where(units @ np.cos(np.arange(1, units.shape[1] + 1) ** 2.0) < 0, -1, 1)[:, None]
    return units[np.unique(units.round(10) + 0.0, axis=0, return_index=True)[1]]
