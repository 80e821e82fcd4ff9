"""A regularizer on a given grid: its pieces and its value."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from regcvx.geometry.pieces import (
    Grouped,
    Lifted,
    Maxima,
    Norms,
    Opaque,
    Piece,
    Quadratic,
    Slope,
    Sphere,
)
from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import apply, stack


class Written(NamedTuple):
    """A piece as the user wrote it. `probed` says that its matrix came from an operator."""

    name: str
    piece: Piece
    weight: float
    probed: bool


def matters(piece: Piece, weight: float) -> bool:
    """Return whether the piece has rows, and counts in a face or in f at this weight."""
    return len(piece.offset) > 0 and not (weight == 0 and isinstance(piece, Grouped | Quadratic))


@dataclass(frozen=True, eq=False)
class Function:
    """f as a list of pieces, each with the name of the term that it came from.

    `given` has the pieces before their `weights` are rounded into them. The last `auxiliaries`
    entries of the vector that they act on are not the user's. `notes` holds each term's
    `Term._notes`.
    """

    names: tuple[str, ...]
    given: tuple[Piece, ...]
    weights: tuple[float, ...]
    description: str
    written: tuple[Written, ...]
    notes: dict[str, dict[str, Any]]
    auxiliaries: int = 0

    @cached_property
    def pieces(self) -> tuple[Piece, ...]:
        return tuple(piece.scaled(w) for piece, w in zip(self.given, self.weights, strict=True))

    @cached_property
    def opaque(self) -> bool:
        """Return whether some term could not be read into rows, so that only CVXPY can solve it."""
        return bool(self.terms_with(Opaque))

    @cached_property
    def lifted(self) -> bool:
        """Return whether it has auxiliary variables, and so is solved in its `flat` form."""
        return bool(self.terms_with(Lifted)) and not self.opaque

    @cached_property
    def curved(self) -> bool:
        """Return whether it has a group norm or a ball, and so is not polyhedral."""
        return bool(self.terms_with(Norms, Sphere))

    @cached_property
    def tilted(self) -> bool:
        """Return whether it has a linear term."""
        slopes = (piece for piece in self.given if isinstance(piece, Slope))
        return any(sp.csr_array(piece.matrix).count_nonzero() for piece in slopes)

    @cached_property
    def maxima(self) -> list[Maxima]:
        return [piece for piece in self.pieces if isinstance(piece, Maxima)]

    @property
    def obstacles(self) -> str:
        """Return, in words, what makes it opaque."""
        named = zip(self.names, self.given, strict=True)
        return ", and ".join(f"{name} {p.reason}" for name, p in named if isinstance(p, Opaque))

    @cached_property
    def flat(self) -> "Function":
        """Return a function of x and all auxiliary variables, whose least value over those is f."""
        if not self.lifted:
            return self
        lifted = [piece for piece in self.given if isinstance(piece, Lifted)]
        n, extra = len(lifted[0].offset), sum(piece.auxiliaries for piece in lifted)
        eye, first, found = sp.eye_array(n + extra, format="csr"), n, []
        for name, piece, weight in zip(self.names, self.given, self.weights, strict=True):
            parts, count = (
                (piece.inner, piece.auxiliaries) if isinstance(piece, Lifted) else ((piece,), 0)
            )
            place, first = eye[np.r_[:n, first : first + count]], first + count
            for part in parts:
                if matters(part, weight):
                    found.append((name, replace(part.formed(), matrix=part.matrix @ place), weight))
        names, given, weights = zip(*found, strict=True) if found else ((), (), ())
        return replace(self, names=names, given=given, weights=weights, auxiliaries=extra)

    @cached_property
    def penalizing(self) -> list[Array]:
        """Return, for each piece, a mask of the rows that shape a penalty.

        They are a penalty's own rows, and those of constraints that auxiliary variables tie to one.
        """
        soft = [np.full(len(piece.offset), not piece.hard) for piece in self.pieces]
        if not (self.auxiliaries and soft):
            return soft
        ties = stack([sp.csr_array(p.matrix)[:, -self.auxiliaries :] for p in self.pieces]) != 0
        labels = connected_components(sp.block_array([[None, ties], [ties.T, None]]))[1]
        labels = labels[: ties.shape[0]]
        tied = np.isin(labels, labels[np.concatenate(soft)])
        return np.split(tied, np.cumsum([len(rows) for rows in soft])[:-1])

    def at_strengths(self, strengths: Sequence[float], description: str) -> "Function":
        """Return the same terms with these strengths, of which the same ones must be 0."""
        each = dict(zip(self.notes, strengths, strict=True))
        return replace(
            self,
            weights=tuple(each[name] for name in self.names),
            description=description,
            written=tuple(own._replace(weight=each[own.name]) for own in self.written),
        )

    def only(self, kept: Sequence[int] | Array) -> "Function":
        """Return the function that has only the pieces in these places."""
        names, given = tuple(self.names[k] for k in kept), tuple(self.given[k] for k in kept)
        return replace(self, names=names, given=given, weights=tuple(self.weights[k] for k in kept))

    def terms_with(self, *kinds: type) -> list[str]:
        """Return the names of the terms that have a piece of one of these kinds."""
        found = zip(self.names, self.pieces, strict=True)
        return list(dict.fromkeys(name for name, piece in found if isinstance(piece, kinds)))

    def penalty(self, x: Array) -> Array:
        """Return f(x) without its constraints, for a vector or for each row of a batch."""
        values = (piece.penalty(apply(piece.operator, x) - piece.offset) for piece in self.pieces)
        return sum(values, np.zeros(x.shape[:-1]))

    def violation(self, x: Array) -> Array:
        """Return the largest violation of any constraint, for a vector or each row of a batch."""
        values = [
            piece.violation(apply(piece.operator, x) - piece.offset)
            for piece in self.pieces
            if piece.hard or isinstance(piece, Opaque | Lifted)
        ]
        return np.max([np.zeros(x.shape[:-1]), *values], axis=0)
