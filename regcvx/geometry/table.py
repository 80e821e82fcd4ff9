"""All the kinks of f as one table of rows, from which faces are read.

The rows act on z = (x, s), where s has an entry for each maximum in f: the maximum becomes a cost
on s and constraints s ≥ each affine function, so that its faces are those of the epigraph.

A *sign vector* has an entry for each row and then one for each ball. 0 marks an active one. The
rows of a curved group are 0 together or 1 together.

`tabulation` builds a table, `points` evaluates it, and `entries` reads its simple rows.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from regcvx.geometry.edges import Edges
from regcvx.geometry.function import Function
from regcvx.geometry.groups import Groups
from regcvx.geometry.patterns import Patterns
from regcvx.geometry.pieces import Maxima, Sphere
from regcvx.geometry.separate import SeparateGroups
from regcvx.geometry.transform import Transform
from regcvx.inputs.arrays import Array, Matrix, compact
from regcvx.inputs.matrices import add_columns, apply, same_entries, scale_rows, stack


@dataclass(frozen=True, eq=False)
class Given:
    """The table's numbers before any rounding, for the proof.

    A row's offset is `offset` / unit, and its slopes are `lower` and `upper` × `weights` × unit.
    A group's weight is its rows' `weights` × `shares`. The shares are 1 for all other rows.
    The linear term sums the rows of `costs`, each times its entry in both `cost_factors`.
    """

    offset: Array
    lower: Array
    upper: Array
    weights: Array
    shares: Array
    costs: Matrix
    cost_factors: tuple[Array, Array]


class Unformed(NamedTuple):
    """The table's `rows` are those of the transform that are `live`, each over its unit."""

    transform: Transform
    rows: slice
    live: Array


@dataclass(frozen=True, eq=False)
class Table:
    """The rows of f. Each is divided by its `unit`, so that its largest entry is about 1.

    Attributes
    ----------
    n, entries, size
        The length of x with any auxiliary variables; without them, as a ball holds it; and of z.
    matrix, offset
        t = matrix @ z − offset. Scalar rows come first, and the rest form `groups`.
    explicit, unformed
        The matrix with zeros in the rows of large wavelet transforms, and those transforms. The
        methods below take products without forming their rows.
    lower, upper
        The slopes on either side of t = 0, for each entry of a sign vector.
    cost
        The linear term in z.
    scalar, hard, equality
        Which entries of a sign vector are in no group; are constraints; are equations.
    sensitivity
        The column norms of the least-squares matrix.
    """

    function: Function
    n: int
    entries: int
    size: int
    rows: int
    explicit: Matrix
    unformed: tuple[Unformed, ...]
    offset: Array
    unit: Array
    lower: Array
    upper: Array
    cost: Array
    scalar: Array
    hard: Array
    equality: Array
    edges: Edges
    groups: Groups
    balls: list[Sphere]
    given: Given
    patterns: Patterns
    sensitivity: Array

    @cached_property
    def matrix(self) -> Matrix:
        """Return all the rows. That raises `TooLargeError` if a transform's don't fit in memory."""
        parts, start = [], 0
        for transform, rows, live in self.unformed:
            own = add_columns(transform.matrix[live], self.size - self.n)
            parts += [self.explicit[start : rows.start], scale_rows(1 / self.unit[rows], own)]
            start = rows.stop
        return compact(stack([*parts, self.explicit[start:]])) if parts else self.explicit

    @cached_property
    def simple(self) -> Array:
        """Return which entries of a sign vector are simple rows. A ball is not one."""
        return np.append(self.edges.simple, np.zeros(len(self.balls), dtype=bool))

    @cached_property
    def separate(self) -> SeparateGroups | None:
        """Return the groups if they lie apart, and f has nothing else but simple rows."""
        return SeparateGroups.of(self.groups, self.edges, self.size)

    def times(self, z: Array, absolute: bool = False) -> Array:
        """Return the product of the matrix, or of its absolute values, with z or a batch."""
        found = apply(abs(self.explicit) if absolute else self.explicit, z)
        for transform, rows, live in self.unformed:
            product = transform.absolute if absolute else transform.operator.matvec
            own = np.apply_along_axis(product, -1, z[..., : self.n])
            found[..., rows] = own[..., live] / self.unit[rows]
        return found

    def column_sums(self, weights: Array) -> Array:
        """Return Σᵢ weights[i] |matrix[i]|."""
        found = weights @ abs(self.explicit)
        for transform, rows, live in self.unformed:
            own = np.zeros(len(live))
            own[live] = weights[rows] / self.unit[rows]
            found[: self.n] += transform.absolute_adjoint(own) if own.any() else 0.0
        return np.asarray(found)

    def has_rows_of(self, other: "Table") -> bool:
        """Return whether the two tables differ at most in their slopes."""
        if self is other:
            return True
        opaque = self.function.opaque or other.function.opaque
        kinds = [(t.n, t.entries, [each[:2] for each in t.unformed]) for t in (self, other)]
        if opaque or kinds[0] != kinds[1]:
            return False
        own, theirs = (
            [
                *(
                    t.explicit,
                    t.given.offset,
                    t.unit,
                    t.hard,
                    t.equality,
                    t.groups.sizes,
                    t.groups.p,
                ),
                *(np.append(ball.offset, ball.radius) for ball in t.balls),
            ]
            for t in (self, other)
        )
        return len(own) == len(theirs) and all(map(same_entries, own, theirs))

    def forbidden(self, signs: Array) -> Array:
        """Return a mask of the signs that break a constraint."""
        return (self.hard & (signs < 0)) | (self.equality & (signs > 0))


def level_unit(piece: Maxima) -> float:
    """Return the factor that turns this piece's entries of z into its maxima."""
    return float(abs(piece.matrix).max()) or 1.0
