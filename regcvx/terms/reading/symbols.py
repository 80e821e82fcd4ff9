"""This module defines *symbols*: entries of z that stand for a convex function of earlier entries.

The reader replaces each nonlinear atom with new symbols, so that the whole expression is affine in
z. For example, ‖D x‖₁ becomes Σ sᵢ, with the symbols sᵢ = |(D x)ᵢ|.

By CVXPY's rules of convexity, making a symbol larger than its function can never lower the cost or
help to meet a constraint. So a symbol that appears only in the cost can be replaced by a penalty on
its argument. One that another atom or a constraint uses can become a variable that is at least its
function. If that is a maximum of affine *branches*, those are linear inequalities.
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
    """This error says why a term can't be turned into pieces, and must be left to CVXPY.

    Its message completes the sentence "the term …".
    """


@dataclass(frozen=True, eq=False)
class Symbols:
    """This is a block of symbols that apply one function to consecutive groups of rows.

    Symbol k is that function of the k-th `size` rows of the `argument`. Its value is `unit` times
    entry `first` + k of z, which keeps that entry on the scale of x. `atom` is the name of CVXPY's
    atom, for messages.
    """

    atom: str
    first: int
    argument: Affine
    size: int
    unit: float

    @property
    def count(self) -> int:
        """Return the number of symbols in the block."""
        return len(self.argument) // self.size

    @property
    def columns(self) -> slice:
        """Return the entries of z that hold the symbols."""
        return slice(self.first, self.first + self.count)

    def rows(self, entries: Array) -> Affine:
        """Return the rows of the argument for the symbols with these numbers, group after group."""
        return self.argument[(entries[:, None] * self.size + np.arange(self.size)).ravel()]

    def value(self, rows: Array) -> Array:
        """Return each symbol's value, given the argument's values in the shape (count, size)."""
        raise NotImplementedError

    def branches(self, entries: Array) -> tuple[Affine, Array]:
        """Return affine functions of z whose maxima are the symbols with these numbers.

        The array says, for each function, which place in `entries` it belongs to. A symbol that
        isn't polyhedral has no such functions, and raises `Unreadable`.
        """
        raise Unreadable(
            f"has {self.atom} inside another atom or a constraint, which is not piecewise "
            "linear-quadratic"
        )

    def penalties(self, entries: Array, weights: Array, width: int) -> list[Piece]:
        """Return pieces whose sum is Σ weights[k] × symbol entries[k], for a z of this width."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Kink(Symbols):
    """Each of these symbols is |t| for one row t; or max(t, 0), if not `two_sided`."""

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
    """Each of these symbols is the largest of its group of rows."""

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
    """Each of these symbols equals its one row, which is a weighted sum of other entries of z.

    The sum of the k largest is such a row. Multiplying it out by a weight would round its
    coefficients separately, and the minimum over its auxiliary variables depends on their exact
    ratios. So the symbol keeps the weight apart.
    """


@dataclass(frozen=True, eq=False)
class Norm(Symbols):
    """Each of these symbols is the p-norm of its group of rows, for 1 < p ≤ ∞."""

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
    """Each of these symbols is t², for one row t."""

    def value(self, rows: Array) -> Array:
        return rows[:, 0] ** 2

    def penalties(self, entries: Array, weights: Array, width: int) -> list[Piece]:
        rows = self.rows(entries)
        return [Quadratic(rows.wide(width), -rows.constant, 2 * weights)]


@dataclass(frozen=True, eq=False)
class Form(Symbols):
    """This single symbol is tᵀP t, for the rows t and a semidefinite P with a positive diagonal."""

    P: Any

    def value(self, rows: Array) -> Array:
        return np.atleast_1d(rows[0] @ (self.P @ rows[0]))

    def penalties(self, entries: Array, weights: Array, width: int) -> list[Piece]:
        rows, precision = self.argument, sp.csr_array(self.P)
        return [Quadratic(rows.wide(width), -rows.constant, precision, 2 * float(weights[0]))]
