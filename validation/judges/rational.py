"""Whether a claim about a polyhedral problem is true, in exact rationals.

A minimizer lies on a face, and within a box, exactly when a system of linear equations and
inequalities in the point and its multipliers has a solution. Elimination and the simplex method
decide that.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

Vector = list[Fraction]


def exact(values: Any) -> Any:
    """An array of doubles, as an array of the same numbers in rationals."""
    return np.vectorize(Fraction, otypes=[object])(np.asarray(values, dtype=float))


@dataclass(frozen=True)
class Row:
    """t = slopes · x + level − offset, with these slopes of f below and above t = 0 (None is ∞).

    A row of a maximum has the index of that maximum's level.
    """

    slopes: Any
    offset: Fraction
    lower: Fraction | None
    upper: Fraction | None
    level: int | None = None


@dataclass
class Problem:
    """½ xᵀ hessian x − pullᵀ x, the rows, and each maximum's weight times its level."""

    hessian: Any
    pull: Any
    rows: list[Row] = field(default_factory=list)
    weights: list[Fraction] = field(default_factory=list)


def reduced(matrix: list[Vector]) -> tuple[list[Vector], list[int]]:
    """The nonzero rows of the reduced echelon form, and their pivots."""
    rows, pivots = [list(row) for row in matrix], list[int]()
    for column in range(len(rows[0]) if rows else 0):
        found = next((r for r in range(len(pivots), len(rows)) if rows[r][column]), None)
        if found is not None:
            rows[len(pivots)], rows[found] = rows[found], rows[len(pivots)]
            _pivot(rows, len(pivots), column)
            pivots.append(column)
    return rows[: len(pivots)], pivots


def inverse(matrix: Any) -> Any:
    both = np.hstack([matrix, exact(np.eye(len(matrix)))]).tolist()
    return np.array(reduced(both)[0], dtype=object)[:, len(matrix) :]


def _pivot(rows: list[Vector], at: int, column: int) -> None:
    own = rows[at] = [value / rows[at][column] for value in rows[at]]
    for r, row in enumerate(rows):
        if r != at and (factor := row[column]):
            rows[r] = [a - factor * b if b else a for a, b in zip(row, own, strict=True)]


def _solvable(weak: list[Vector], strict: list[Vector]) -> bool:
    """Whether some w has a·(w, 1) ≥ 0 for all weak a, and > 0 for all strict a.

    By Motzkin's theorem it has none exactly when nonnegative multiples of the rows, and of the
    strict row 1 > 0, sum to zero, with the strict ones' summing to 1. Phase one looks for those.
    """
    if any(a[-1] < 0 and not any(a[:-1]) for a in weak):
        return False
    if any(a[-1] <= 0 and not any(a[:-1]) for a in strict):
        return False
    weak, strict = ([a for a in rows if any(a[:-1])] for rows in (weak, strict))
    if not (weak or strict):
        return True
    width = len((weak or strict)[0])
    strict = [*strict, [Fraction(k == width - 1) for k in range(width)]]
    tableau = [[*(a[k] for a in weak + strict), Fraction(0)] for k in range(width)]
    tableau.append([Fraction(k >= len(weak)) for k in range(len(weak) + len(strict) + 1)])
    basis = [-1 - r for r in range(len(tableau))]  # artificial variables, which never come back
    tableau.append([sum(column, Fraction(0)) for column in zip(*tableau, strict=True)])
    while (column := next((k for k, v in enumerate(tableau[-1][:-1]) if v > 0), None)) is not None:
        ratios = [
            (row[-1] / row[column], basis[r], r)
            for r, row in enumerate(tableau[:-1])
            if row[column] > 0
        ]
        leaving = min(ratios)[2]  # Bland's rule
        _pivot(tableau, leaving, column)
        basis[leaving] = column
    return tableau[-1][-1] > 0


def _lifted(problem: Problem, row: Row) -> Vector:
    return [*row.slopes, *(Fraction(k == row.level) for k in range(len(problem.weights)))]


def dimension(problem: Problem, signs: Sequence[int]) -> int:
    active = [_lifted(problem, row) for row, s in zip(problem.rows, signs, strict=True) if s == 0]
    return len(problem.pull) + len(problem.weights) - len(reduced(active)[1])


def holds(problem: Problem, signs: Sequence[int], x: Any = None, bound: float = math.inf) -> bool:
    """Whether a minimizer has these signs, and is within `bound` of x in every entry."""
    n, zero = len(problem.pull), Fraction(0)
    size, signed = n + len(problem.weights), list(zip(problem.rows, signs, strict=True))
    active = [row for row, sign in signed if sign == 0]
    count = size + len(active)  # the unknowns: x, the levels, the multipliers; and then a 1

    def unit(k: int, sign: int, constant: Fraction) -> Vector:
        return [*(Fraction(sign * (j == k)) for j in range(count)), constant]

    gradient = np.full((size, count + 1), zero, dtype=object)
    gradient[:n, :n], gradient[:, -1] = problem.hessian, [*-problem.pull, *problem.weights]
    equations, weak, strict = [], [], []
    for k, row in enumerate(active, size):
        gradient[:, k] = _lifted(problem, row)
        weak += [unit(k, 1, -row.lower)] if row.lower is not None else []
        weak += [unit(k, -1, row.upper)] if row.upper is not None else []
    for row, sign in signed:
        value = [*_lifted(problem, row), *[zero] * len(active), -row.offset]
        if sign == 0:
            equations.append(value)
        elif abs(sign) == 1:
            if (slope := row.upper if sign > 0 else row.lower) is None:
                return False
            gradient[:, -1] += slope * np.array(value[:size])
            strict.append([int(sign) * entry for entry in value])
        elif not row.lower == row.upper == 0:  # only a row of weight zero has no sign
            return False
    if math.isfinite(bound):
        for k, value in enumerate(exact(x)):
            weak += [unit(k, 1, Fraction(bound) - value), unit(k, -1, Fraction(bound) + value)]
    rows, pivots = reduced(equations + gradient.tolist())
    if count in pivots:
        return False
    free = [k for k in range(count + 1) if k not in pivots]

    def substituted(a: Vector) -> Vector:
        used = [(a[p], row) for p, row in zip(pivots, rows, strict=True) if a[p]]
        return [a[k] - sum(factor * row[k] for factor, row in used) for k in free]

    return _solvable([*map(substituted, weak)], [*map(substituted, strict)])
