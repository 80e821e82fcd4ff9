"""Gaussian elimination in rationals, on sparse rows that map columns to values."""

import heapq
from typing import Any

import numpy as np
from gmpy2 import mpq

from regcvx.certificates.encoding import from_rows
from regcvx.checker import Matrix, Refused
from regcvx.inputs.arrays import Array

Row = dict[int, Any]
_MOST_STEPS = 2e7  # operations on short numbers: about twenty seconds


class Elimination:
    """Rows in echelon form. A row may have a constant term, in the column `width`.

    Each row pivots on its largest entry. For second differences that is the middle one, which
    leaves the knots free and makes the null vectors hat functions, which are short and well apart.
    """

    def __init__(self, width: int) -> None:
        self.width, self.steps = width, 0.0
        self.leads: list[int] = []
        self.rows: list[Row] = []  # each without its lead, and scaled so that the lead is −1
        self._turn: dict[int, int] = {}  # the place of each lead among them

    def add(self, given: Row) -> bool:
        """Add a row, and return whether it is independent of the earlier ones."""
        row, turn = dict(given), self._turn
        waiting = sorted(turn[k] for k in row if k in turn)
        while waiting:
            if factor := row.pop(self.leads[place := heapq.heappop(waiting)], 0):
                for k in self.rows[place]:
                    if k in turn and k not in row:
                        heapq.heappush(waiting, turn[k])
                self._add_multiple(row, factor, self.rows[place])
        if not (unknowns := [k for k in row if k < self.width]):
            if row:
                raise Refused("the equations of the witness contradict each other")
            return False
        pivot = row.pop(lead := max(unknowns, key=lambda k: abs(row[k])))
        turn[lead] = len(self.leads)
        self.leads.append(lead)
        self.rows.append({k: -value / pivot for k, value in row.items()})
        return True

    def _add_multiple(self, row: Row, factor: Any, other: Row) -> None:
        bits = factor.numerator.bit_length() + factor.denominator.bit_length()
        self.steps += len(other) * (1 + bits / 200) ** 1.3
        if self.steps > _MOST_STEPS:
            raise Refused("an exact elimination would take too long")
        for k, value in other.items():
            if total := row.get(k, 0) + factor * value:
                row[k] = total
            else:
                del row[k]

    def solution(self, guess: Array) -> Array:
        """Return the solution that has the guess's value in each free column."""
        values = [*guess, mpq(1)]
        for lead, row in zip(self.leads[::-1], self.rows[::-1], strict=True):
            values[lead] = sum((value * values[k] for k, value in row.items()), mpq(0))
        return np.array(values[:-1], dtype=object)

    def null_basis(self) -> Matrix:
        """Return a null vector for each free column, in which it alone of those is 1."""
        free = [k for k in range(self.width) if k not in self._turn]
        found: list[Row] = [{} for _ in range(self.width + 1)]
        for place, k in enumerate(free):
            found[k][place] = mpq(1)
        for lead, row in zip(self.leads[::-1], self.rows[::-1], strict=True):
            for k, value in row.items():
                self._add_multiple(found[lead], value, found[k])
        return from_rows(found[:-1], len(free))
