"""A regularizer on a given grid: its pieces, value and CVXPY expression."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from regcvx.arrays import Array, Grid
from regcvx.operators import apply
from regcvx.regularizers.base import Regularizer, Sum
from regcvx.regularizers.pieces import Expression, Grouped, Piece, Quadratic


@dataclass(frozen=True, eq=False)
class Function:
    """f as a list of pieces, each with the name of the term that it came from."""

    names: tuple[str, ...]
    pieces: tuple[Piece, ...]
    description: str

    @classmethod
    def of(cls, regularizer: Any, grid: Grid) -> "Function":
        regularizer = Sum() if regularizer is None else regularizer
        if not isinstance(regularizer, Regularizer):
            raise TypeError(
                f"regularizer must be a term or a sum of terms, such as 20 * rc.TV(), "
                f"got {regularizer!r:.60}"
            )
        names, pieces, kinds = [], [], []
        for weight, term in regularizer._terms():
            kind = type(term).__name__
            kinds.append(kind)
            for piece in term._pieces(grid):
                vanishes = weight == 0 and isinstance(piece, Grouped | Quadratic)
                if len(piece.offset) and not vanishes:
                    names.append(kind if kinds.count(kind) == 1 else f"{kind}_{kinds.count(kind)}")
                    pieces.append(piece.scaled(weight))
        return cls(tuple(names), tuple(pieces), repr(regularizer))

    def terms_with(self, *kinds: type) -> list[str]:
        """The names of the terms that have a piece of one of these kinds."""
        found = zip(self.names, self.pieces, strict=True)
        return list(dict.fromkeys(name for name, piece in found if isinstance(piece, kinds)))

    def penalty(self, x: Array) -> Array:
        """f(x) without its constraints, for a vector or for each row of a batch."""
        values = (piece.penalty(apply(piece.matrix, x) - piece.offset) for piece in self.pieces)
        return sum(values, np.zeros(x.shape[:-1]))

    def violation(self, x: Array) -> Array:
        """The largest violation of any constraint, for a vector or for each row of a batch."""
        values = [piece.violation(apply(piece.matrix, x) - piece.offset) for piece in self.pieces]
        return np.max([np.zeros(x.shape[:-1]), *values], axis=0)


def expression(pieces: list[Piece], x: Any, unit: float = 1.0) -> Expression:
    """The sum of the pieces at `unit` × x, for a CVXPY variable x."""
    penalty = 0.0
    constraints: list[Any] = []
    for piece in pieces:
        cost, limits = piece.expression(piece.matrix @ x - piece.offset / unit, unit)
        penalty, constraints = penalty + cost, constraints + limits
    return penalty, constraints
