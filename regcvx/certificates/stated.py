"""The problem in the user's own numbers, as a certificate holds it."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from gmpy2 import mpq

from regcvx.certificates.encoding import (
    Arrays,
    from_rows,
    integers,
    matrix_arrays,
    matrix_of,
    numbers,
    power_of_two,
    to_rows,
)
from regcvx.certificates.factors import eigenvalue_witness
from regcvx.checker import Matrix, beside, exact
from regcvx.errors import UnsupportedError
from regcvx.geometry.function import Function
from regcvx.geometry.pieces import Kinks, Slope
from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import scale_rows
from regcvx.objective import Objective
from regcvx.proof.misfit import Misfit
from regcvx.proof.statement import Statement


@dataclass(frozen=True, eq=False)
class Data:
    """Least-squares rows A z − b, with the matrix M that is their precision or their covariance."""

    A: Matrix
    b: Array
    M: Matrix

    def __add__(self, other: "Data") -> "Data":
        return Data(
            self.A.above(other.A), np.concatenate([self.b, other.b]), beside(self.M, other.M)
        )

    @property
    def scale(self) -> Array:
        """The powers of two that bring the diagonal of M near 1."""
        return power_of_two(self.M.rounded().diagonal() ** -0.5)


class Stated:
    """The unknowns are the table's z, and then one for each gap in a full precision matrix.

    The rows of K are the table's, as the user gave them, and then x itself for each ball.

    Attributes
    ----------
    data
        The least-squares rows that have a "precision", and those that have a "covariance".
    lower, upper
        The slopes of the scalar rows, as rationals or infinite.
    constants
        Each 2-norm's weight, and then each ball's squared radius.
    """

    def __init__(self, objective: Objective, data: Array) -> None:
        self.objective, self.table, given = objective, objective.table, objective.table.given
        table, misfits = self.table, Statement.of(objective).misfits
        self.gaps = sum(
            each.given.shape[0] - len(each.least) for each in misfits if _has_gaps(each)
        )
        self.n, self.scalar = table.size + self.gaps, table.groups.rows.start
        none = Data(_widened(matrix_of(np.zeros((0, 1))), self.n), np.zeros(0), from_rows([], 0))
        self.data, first_gap = {"precision": none, "covariance": none}, table.size
        for misfit, b in zip(misfits, objective.targets.split(data), strict=True):
            own = _data_of(misfit, b, first_gap, self.n)
            first_gap += (len(own.b) - len(b)) * _has_gaps(misfit)
            self.data["covariance" if misfit.noise.covariance else "precision"] += own
        rows = [matrix_of(scale_rows(table.unit, table.matrix))]
        rows += [Matrix.diagonal(np.ones(table.entries))] * len(table.balls)
        self.K = _widened(reduce(Matrix.above, rows), self.n)
        self.k = exact(np.concatenate([given.offset, *(ball.offset for ball in table.balls)]))
        self.strength = np.where(table.hard[: self.scalar], 1.0, given.weights[: self.scalar])
        self.lower, self.upper = (
            np.where(np.isinf(end), end, exact(self.strength) * exact(np.nan_to_num(end)))
            for end in (given.lower[: self.scalar], given.upper[: self.scalar])
        )
        factors = exact(given.cost_factors[0]) * exact(given.cost_factors[1])
        self.cost = _widened(matrix_of(given.costs), self.n).T @ factors
        self.sizes = np.append(table.groups.sizes, [table.entries] * len(table.balls)).astype(int)
        radii = [mpq(b.radius) ** 2 if b.squared is None else mpq(b.squared) for b in table.balls]
        first = self.scalar + table.groups.starts
        weights = exact(given.weights[first]) * exact(given.shares[first])
        self.constants = np.array([*weights, *radii], dtype=object)
        precise, covariant = self.data.values()
        self.A = precise.A.above(covariant.A)
        self.whitening = np.append(1 / precise.scale, covariant.scale)
        self.rows = self.K.above(Matrix.diagonal(np.ones(self.n)))

    def arrays(self) -> Arrays:
        """Return the problem's arrays, and the witnesses that its noise is positive definite."""
        given, scalar, groups = self.table.given, slice(self.scalar), len(self.table.groups)
        found = matrix_arrays("K", self.K) | {"k": numbers(self.k), "cost": numbers(self.cost)}
        found |= {"lower": given.lower[scalar].copy(), "upper": given.upper[scalar].copy()}
        found |= {"strength": self.strength, "gaps": integers(self.gaps)}
        found |= {"group_sizes": integers(self.sizes), "group_constant": numbers(self.constants)}
        found["constant"] = numbers(np.array([_constant_of(self.table.function)]))
        found["is_ball"] = integers(np.arange(len(self.sizes)) >= groups)
        for kind, own in self.data.items():
            found[f"{kind}_b"] = numbers(own.b)
            if len(own.b):
                found |= matrix_arrays(f"{kind}_A", own.A) | matrix_arrays(kind, own.M)
                found[f"{kind}_scale"] = own.scale
                found |= eigenvalue_witness(kind, [Matrix.diagonal(own.scale)], own.M)
        return found


def _constant_of(function: Function) -> Any:
    """Return the part of f that doesn't depend on z, and that the table therefore leaves out.

    It comes from the offsets of linear terms, and from penalties on rows that are all zeros.
    """
    total = mpq(0)
    for piece, weight in zip(function.given, function.weights, strict=True):
        if isinstance(piece, Slope):
            total -= mpq(weight) * sum(exact(piece.weights) * exact(piece.offset))
        elif isinstance(piece, Kinks) and not piece.hard and piece.offset.any():
            slope = np.where(piece.offset < 0, piece.upper, piece.lower)
            empty = matrix_of(piece.matrix).count() == 0
            total -= mpq(weight) * sum(exact(slope[empty]) * exact(piece.offset[empty]))
    return total


def _has_gaps(misfit: Misfit) -> bool:
    return misfit.noise.whole is not None


def _widened(matrix: Matrix, width: int) -> Matrix:
    return Matrix(matrix.row, matrix.column, matrix.value, (matrix.shape[0], width))


def _data_of(misfit: Misfit, b: Array, first_gap: int, width: int) -> Data:
    """Return one block. Minimizing over a missing datum's residual gives the marginal precision."""
    A, given = _widened(matrix_of(misfit.matrix), width), misfit.given
    M = Matrix.diagonal(given * np.ones(len(b))) if given.ndim == 1 else matrix_of(given)
    if misfit.noise.factor != 1:
        M = Matrix(M.row, M.column, exact(M.value) * mpq(misfit.noise.factor), M.shape)
    if misfit.singular:
        rows, pivots = _sum_of_squares(M)
        return Data(rows.times(A), rows @ exact(b), Matrix.diagonal(pivots))
    gaps = np.arange(M.shape[0] - len(b))
    missing = Matrix(gaps, first_gap + gaps, np.ones(len(gaps)), (len(gaps), width))
    return Data(A.above(missing), np.append(b, np.zeros(len(gaps))), M)


def _sum_of_squares(M: Matrix) -> tuple[Matrix, Array]:
    """Return rows L and weights d > 0 with M = Lᵀ diag(d) L exactly, for a semidefinite M."""
    rows, found, pivots = to_rows(M), list[dict[int, Any]](), []
    for lead, row in enumerate(rows):
        row = {k: value for k, value in row.items() if k >= lead and value}
        if row and not row.get(lead, 0) > 0:
            raise UnsupportedError(
                "the checker needs each quadratic form to be semidefinite, and this model has one "
                "that is so only to rounding; write it as a sum of squares"
            )
        if row:
            pivots.append(row[lead])
            found.append({k: value / row[lead] for k, value in row.items()})
            for i in (i for i in row if i > lead):
                for k in row:
                    rows[i][k] = rows[i].get(k, 0) - row[i] * found[-1][k]
    return from_rows(found, M.shape[0]), np.array(pivots, dtype=object)
