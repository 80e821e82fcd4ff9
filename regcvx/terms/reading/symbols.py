"""Symbols: entries of z that stand for a convex function of earlier ones.

By CVXPY's rules, nothing gains from a symbol that is above that function. So one that is only paid
for can be a penalty, and a polyhedral one that is used again can be a variable above its branches.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from regcvx.geometry.pieces import Kinks, Maxima, Piece, Quadratic, group_norms
from regcvx.inputs.arrays import Array
from regcvx.terms.penalties import norm_pieces
from regcvx.terms.reading.affine import Affine


class Unreadable(Exception):
    """Its message completes "the term …"."""


@dataclass(frozen=True, eq=False)
class Symbols:
    """Entry k is a function of `size` rows of the `argument`, and is `unit` × its column."""

    atom: str
    first: int
    argument: Affine
    size: int
    unit: float

    @property
    def count(self) -> int:
        return len(self.argument) // self.size

    @property
    def columns(self) -> slice:
        return slice(self.first, self.first + self.count)

    def rows(self, entries: Array) -> Affine:
        return self.argument[(entries[:, None] * self.size + np.arange(self.size)).ravel()]

    def value(self, rows: Array) -> Array:
        """From the argument's values, with a run in each row."""
        raise NotImplementedError

    def branches(self, entries: Array) -> tuple[Affine, Array]:
        """Affine functions whose maxima are these entries, and the place of each one's entry."""
        raise Unreadable(
            f"has {self.atom} inside another atom or a constraint, which is not piecewise "
            "linear-quadratic"
        )

    def penalties(self, entries: Array, weights: Array, width: int) -> list[Piece]:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Kink(Symbols):
    """|t|; or max(t, 0), if not `two_sided`."""

    two_sided: bool

    def value(self, rows: Array) -> Array:
        return np.maximum(rows, -rows * self.two_sided)[:, 0]

    def branches(self, entries: Array) -> tuple[Affine, Array]:
        rows = self.rows(entries)
        both = Affine.stacked([rows, rows * -float(self.two_sided)])
        return both, np.tile(np.arange(len(entries)), 2)

    def penalties(self, entries: Array, weights: Array, width: int) -> list[Piece]:
        rows = self.rows(entries)
        return [Kinks(rows.wide(width), -rows.constant, -weights * self.two_sided, weights)]


@dataclass(frozen=True, eq=False)
class Largest(Symbols):
    """The largest of a run."""

    def value(self, rows: Array) -> Array:
        return np.asarray(rows.max(axis=1))

    def branches(self, entries: Array) -> tuple[Affine, Array]:
        return self.rows(entries), np.repeat(np.arange(len(entries)), self.size)

    def penalties(self, entries: Array, weights: Array, width: int) -> list[Piece]:
        each = ((self.rows(entries[weights == w]), w) for w in np.unique(weights))
        return [
            Maxima(rows.wide(width), -rows.constant, np.arange(0, len(rows), self.size), float(w))
            for rows, w in each
        ]


@dataclass(frozen=True, eq=False)
class Total(Largest):
    """Its argument, which has symbols whose coefficients must keep their ratios exactly."""


@dataclass(frozen=True, eq=False)
class Norm(Symbols):
    """The p-norm of a run, for p > 1."""

    p: float

    def value(self, rows: Array) -> Array:
        if np.isinf(self.p):
            return np.asarray(np.abs(rows).max(axis=1))
        return group_norms(rows.ravel(), np.arange(0, rows.size, self.size), self.p)

    def branches(self, entries: Array) -> tuple[Affine, Array]:
        if np.isfinite(self.p):
            return super().branches(entries)
        rows, owner = self.rows(entries), np.repeat(np.arange(len(entries)), self.size)
        return Affine.stacked([rows, -rows]), np.tile(owner, 2)

    def penalties(self, entries: Array, weights: Array, width: int) -> list[Piece]:
        pieces = []
        for weight in np.unique(weights):
            rows = self.rows(entries[weights == weight])
            sizes = np.full(len(rows) // self.size, self.size)
            piece: Any = norm_pieces(rows.wide(width), -rows.constant, sizes, self.p)[-1]
            pieces.append(piece if np.isinf(self.p) else replace(piece, slots=None))
            pieces[-1] = pieces[-1].scaled(float(weight))
        return pieces


@dataclass(frozen=True, eq=False)
class Square(Symbols):
    """t²."""

    def value(self, rows: Array) -> Array:
        return rows[:, 0] ** 2

    def penalties(self, entries: Array, weights: Array, width: int) -> list[Piece]:
        rows = self.rows(entries)
        return [Quadratic(rows.wide(width), -rows.constant, 2 * weights)]


@dataclass(frozen=True, eq=False)
class Form(Symbols):
    """tᵀP t, for one run and a semidefinite P with a positive diagonal."""

    P: Any

    def value(self, rows: Array) -> Array:
        return np.atleast_1d(rows[0] @ (self.P @ rows[0]))

    def penalties(self, entries: Array, weights: Array, width: int) -> list[Piece]:
        rows, precision = self.argument, sp.csr_array(self.P)
        return [Quadratic(rows.wide(width), -rows.constant, precision, 2 * float(weights[0]))]
