"""A regularizer on a given grid: its pieces and its value."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from regcvx.geometry.pieces import Maxima, Norms, Opaque, Piece, Sphere
from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import apply


class Written(NamedTuple):
    """A piece as the user wrote it. `probed` says that its matrix came from an operator."""

    name: str
    piece: Piece
    weight: float
    probed: bool


@dataclass(frozen=True, eq=False)
class Function:
    """f as a list of pieces, each with the name of the term that it came from.

    `given` has the pieces before their `weights` are rounded into them.
    """

    names: tuple[str, ...]
    given: tuple[Piece, ...]
    weights: tuple[float, ...]
    description: str
    written: tuple[Written, ...]

    @cached_property
    def pieces(self) -> tuple[Piece, ...]:
        return tuple(piece.scaled(w) for piece, w in zip(self.given, self.weights, strict=True))

    @cached_property
    def opaque(self) -> bool:
        return bool(self.terms_with(Opaque))

    @cached_property
    def curved(self) -> bool:
        return bool(self.terms_with(Norms, Sphere))

    @cached_property
    def maxima(self) -> list[Maxima]:
        return [piece for piece in self.pieces if isinstance(piece, Maxima)]

    def constraints(self) -> "Function":
        """Without its penalties."""
        kept = [k for k, piece in enumerate(self.given) if piece.hard]
        names, given = (tuple(values[k] for k in kept) for values in (self.names, self.given))
        return replace(self, names=names, given=given, weights=(1.0,) * len(kept))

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
