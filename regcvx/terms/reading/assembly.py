"""This module turns the reader's symbols into pieces, from the outermost atom inwards.

A symbol is an entry of z that stands for a nonlinear atom, as `symbols` explains. One that appears
only in the cost becomes a penalty, the same as a built-in term's. One that another piece uses
becomes an auxiliary variable, with constraints that it is at least each of the affine functions
whose maximum it is. Going inwards, all uses of a symbol are known by the time that it is reached.
"""

from collections import defaultdict
from dataclasses import fields, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from regcvx.geometry.pieces import (
    Diamond,
    Grouped,
    Kinks,
    Lifted,
    Norms,
    Piece,
    Reading,
    Slope,
    Sphere,
)
from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import scale_rows, stack
from regcvx.terms.constraints import ball
from regcvx.terms.reading.affine import Affine
from regcvx.terms.reading.atoms import Reader
from regcvx.terms.reading.symbols import Kink, Norm, Square, Symbols, Total, Unreadable
from regcvx.terms.reading.trees import Trees


class Assembly:
    """Making this object turns a reader's cost and constraints into pieces.

    Attributes
    ----------
    pieces
        They act on all of the reader's z.
    balls
        The constraints that are balls about a point. They act on x alone.
    cost
        The coefficient of each entry of z in the part of the cost that isn't yet a piece.
    used
        Which entries of z some piece so far acts on.
    """

    def __init__(self, reader: Reader) -> None:
        self.n, self.width, self.symbols = reader.n, reader.width, reader.symbols
        self.owner = np.full(self.width, -1)  # each column's place in `symbols`
        for k, symbols in enumerate(self.symbols):
            self.owner[symbols.columns] = k
        self.used = np.zeros(self.width, dtype=bool)
        self.cost = reader.cost.wide(self.width).toarray()[0]
        self.balls: list[Piece] = []
        limits = [piece for rows, equal in reader.limits for piece in self._limit(rows, equal)]
        self._mark(limits)
        each = [self._mark(self._resolve(symbols)) for symbols in reversed(self.symbols)]
        pieces = [piece for own in reversed(each) for piece in own]
        if self.cost.any() or reader.cost.constant.any():
            rest = Slope(sp.csr_array(self.cost[None]), -reader.cost.constant, np.ones(1))
            pieces += self._mark([rest])
        self.pieces = _merged(pieces + limits)
        if not all(np.isfinite(np.append(p.matrix.data, p.offset)).all() for p in self.pieces):
            raise Unreadable("has a constant that isn't finite")

    def _mark(self, pieces: list[Piece]) -> list[Piece]:
        """Record the entries of z that these pieces act on as `used`, and return the pieces."""
        for piece in pieces:
            self.used[piece.matrix.indices[piece.matrix.data != 0]] = True
        return pieces

    def _resolve(self, symbols: Symbols) -> list[Piece]:
        """Return the pieces that take the place of one block of symbols.

        Those that no piece uses leave the cost, and become penalties on their arguments. The others
        stay in z as auxiliary variables, and get the constraints that bound them from below.
        """
        used, weights = self.used[symbols.columns], self.cost[symbols.columns] / symbols.unit
        if np.any(weights < 0):
            raise Unreadable(f"has {symbols.atom} with a negative weight")
        on_x = symbols.argument.matrix.indices.max(initial=0) < self.n
        # As in `L1`, a kink of weight zero keeps its place in a face.
        paid = ~used & ((weights > 0) | (isinstance(symbols, Kink) and on_x and weights.any()))
        entries, pieces = np.flatnonzero(paid), list[Piece]()
        self.cost[symbols.first + entries] = 0.0
        if len(entries) and isinstance(symbols, Total):
            rows, inner = symbols.rows(entries).wide(self.width), self.owner >= 0
            self.cost += weights[entries] @ rows * inner
            rest = sp.csr_array(rows @ sp.diags_array(1.0 * ~inner))
            pieces = [Slope(rest, np.zeros(len(entries)), weights[entries])]
        elif len(entries):
            pieces = symbols.penalties(entries, weights[entries], self.width)
            if not on_x and isinstance(pieces[0], Norms):
                raise Unreadable(
                    f"has {symbols.atom} of another atom or variable, which is not piecewise "
                    "linear-quadratic"
                )
        if len(entries := np.flatnonzero(used)):
            branches, place = symbols.branches(entries)
            level = Affine.of_columns(symbols.columns, symbols.unit)[entries]
            # That an absolute value is at least 0 adds no face, but lets it be pinned there.
            floor = (
                [-level]
                if isinstance(symbols, Norm) or getattr(symbols, "two_sided", False)
                else []
            )
            pieces.append(self._at_most_zero(Affine.stacked([branches - level[place], *floor])))
        return pieces

    def _at_most_zero(self, rows: Affine) -> Piece:
        """Return the piece that requires rows ≤ 0. A row whose constant is −∞ always holds."""
        off = rows.constant == -np.inf  # they become −1 ≤ 0
        matrix = scale_rows(-1.0 * ~off, rows.wide(self.width))
        matrix.eliminate_zeros()
        return Kinks.at_least(matrix, np.where(off, -1.0, rows.constant))

    def _limit(self, rows: Affine, equal: bool) -> list[Piece]:
        """Return the pieces for the constraints rows ≤ 0, or rows = 0 if `equal`.

        A ball is recognized and put in `balls`. A row such as |t| − 1 ≤ 0, with a single symbol, is
        replaced by a row for each branch, here t − 1 ≤ 0 and −t − 1 ≤ 0, and so needs no auxiliary
        variable.
        """
        if equal:
            return [Kinks.equal(rows.wide(self.width), -rows.constant)]
        if len(rows) == 1 and (found := self._ball(rows)):
            self.balls.append(found)
            return []
        # A row with one polyhedral symbol holds if it holds for each branch.
        matrix = rows.wide(self.width) @ sp.diags_array(1.0 * (self.owner >= 0))
        matrix.eliminate_zeros()
        single = np.flatnonzero(np.diff(matrix.indptr) == 1)
        column, factor = (part[matrix.indptr[single]] for part in (matrix.indices, matrix.data))
        pieces, kept = [], np.ones(len(rows), dtype=bool)
        for k in np.unique(self.owner[column[factor > 0]]):
            symbols, own = self.symbols[k], (self.owner[column] == k) & (factor > 0)
            if isinstance(symbols, Total):
                continue
            branches, place = symbols.branches(column[own] - symbols.first)
            rest = rows[single[own]] - Affine(matrix[single[own]], np.zeros(own.sum()))
            pieces += self._limit(
                rest[place] + branches * (factor[own] / symbols.unit)[place], False
            )
            kept[single[own]] = False
        return [self._at_most_zero(rows[np.flatnonzero(kept)])] * bool(kept.any()) + pieces

    def _ball(self, row: Affine) -> Piece | None:
        """Return the constraint row ≤ 0 as a ball, or None if it isn't one.

        It is one if it bounds the 1-norm, the 2-norm or the sum of squares of x − c. The entries
        may come in any order and with any signs, but must all have a factor of the same size.
        """
        columns, factors = row.matrix.indices, row.matrix.data
        owners = np.unique(self.owner[columns])
        if len(owners) != 1 or owners[0] < 0 or np.ptp(factors) > 0 or not factors[0] > 0:
            return None
        symbols = self.symbols[owners[0]]
        diamond = isinstance(symbols, Kink) and symbols.two_sided
        squares = isinstance(symbols, Square)
        if not (
            diamond
            or squares
            or (isinstance(symbols, Norm) and symbols.p == 2 and len(columns) == 1)
        ):
            return None
        rows = symbols.rows(columns - symbols.first)
        picks, sizes = rows.matrix.indices, np.abs(rows.matrix.data)
        whole = len(rows) == self.n and np.array_equal(np.sort(picks), np.arange(self.n))
        if not (whole and np.all(np.diff(rows.matrix.indptr) == 1) and np.ptp(sizes) == 0):
            return None
        bound, center = -row.constant[0] * symbols.unit / factors[0], np.zeros(self.n)
        center[picks] = -rows.constant / rows.matrix.data
        if not 0 <= bound < np.inf:  # nothing is inside, or everything is
            return Kinks.at_least(sp.csr_array((1, self.n)), -np.sign(bound))
        radius = float((bound**0.5 if squares else bound) / sizes[0])
        found = ball(Diamond if diamond else Sphere, center + 0.0, radius)
        if squares and isinstance(found, Sphere):
            return replace(found, squared=float(bound / sizes[0] / sizes[0]))
        return found

    def finished(self, trees: Trees) -> list[Piece]:
        """Return the pieces as functions of x alone, dropping the entries of z that none uses.

        If auxiliary variables remain, one `Reading` holds all the pieces but the balls, and stands
        for their minimum over those variables.
        """
        kept = np.flatnonzero(self.used | (np.arange(self.width) < self.n))
        pieces = [replace(piece, matrix=piece.matrix[:, kept]) for piece in self.pieces]
        if len(kept) > self.n:
            whole: Lifted = Reading(trees.matrix, trees.offset, tuple(pieces), trees)
            pieces = [whole]
        return pieces + self.balls


def _kind(piece: Piece) -> Any:
    """Return a key that is the same for pieces whose rows can be stacked into one piece."""
    if isinstance(piece, Kinks):
        return Kinks, piece.hard, bool(np.isinf(piece.upper).any())
    if isinstance(piece, Grouped):
        return type(piece), piece.weight, getattr(piece, "p", None)
    return id(piece) if np.ndim(getattr(piece, "precision", 0)) == 2 else type(piece)


def _merged(pieces: list[Piece]) -> list[Piece]:
    """Return the pieces with all those of one kind joined.

    A loop in the user's code gives a piece for each pass, and every solver spends time on each
    piece.
    """
    kinds = defaultdict(list)
    for piece in pieces:
        kinds[_kind(piece)].append(piece)
    return [alike[0] if len(alike) == 1 else _joined(alike) for alike in kinds.values()]


def _joined(pieces: list[Any]) -> Any:
    """Return one piece that has the rows of all these pieces, which are of one kind."""
    joined: dict[str, Array] = {"matrix": stack([piece.matrix for piece in pieces])}
    firsts = np.cumsum([0, *(len(piece.offset) for piece in pieces)])
    for name in (field.name for field in fields(pieces[0])):
        if isinstance(getattr(pieces[0], name), np.ndarray):
            shifts = firsts * (name == "starts")
            each = zip(pieces, shifts, strict=False)
            joined[name] = np.concatenate([getattr(piece, name) + shift for piece, shift in each])
    return replace(pieces[0], **joined)
