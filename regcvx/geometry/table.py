"""All the kinks of f as one table of rows, from which faces are read.

The rows act on z = (x, s), where s has an entry for each maximum in f: the maximum becomes a cost
on s and constraints s ≥ each affine function, so that its faces are those of the epigraph.

A *sign vector* has an entry for each row and then one for each ball. 0 marks an active one. The
rows of a curved group are 0 together or 1 together.

`tabulation` builds a table, `points` evaluates it, and `entries` reads its simple rows.
"""

from dataclasses import dataclass

import numpy as np

from regcvx.geometry.edges import Edges
from regcvx.geometry.function import Function
from regcvx.geometry.groups import Groups
from regcvx.geometry.patterns import Patterns
from regcvx.geometry.pieces import Maxima, Sphere
from regcvx.inputs.arrays import Array, Matrix
from regcvx.inputs.matrices import same_entries


@dataclass(frozen=True, eq=False)
class Given:
    """The table's numbers before any rounding, for the proof.

    A row's offset is `offset` / unit, and its slopes are `lower` and `upper` × `weights` × unit.
    The linear term sums the rows of `costs`, each times its entry in both `cost_factors`.
    """

    offset: Array
    lower: Array
    upper: Array
    weights: Array
    costs: Matrix
    cost_factors: tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class Table:
    """Each row is divided by its `unit`, so that its largest entry is about 1.

    Attributes
    ----------
    n, entries, size
        The length of x with any auxiliary variables; without them, as a ball holds it; and of z.
    matrix, offset
        t = matrix @ z − offset. Scalar rows come first, and the rest form `groups`.
    lower, upper
        The slopes on either side of t = 0, for each entry of a sign vector.
    cost
        The linear term in z.
    scalar, hard, equality, simple
        Which entries of a sign vector are in no group; are constraints; are equations; are `edges`.
    sensitivity
        The column norms of the least-squares matrix.
    """

    function: Function
    n: int
    entries: int
    size: int
    rows: int
    matrix: Matrix
    offset: Array
    unit: Array
    lower: Array
    upper: Array
    cost: Array
    scalar: Array
    hard: Array
    equality: Array
    simple: Array
    edges: Edges
    groups: Groups
    balls: list[Sphere]
    given: Given
    patterns: Patterns
    sensitivity: Array

    def has_rows_of(self, other: "Table") -> bool:
        """Return whether the two tables differ at most in their slopes."""
        if self is other:
            return True
        opaque = self.function.opaque or other.function.opaque
        if opaque or (self.n, self.entries) != (other.n, other.entries):
            return False
        own, theirs = (
            [
                *(t.matrix, t.given.offset, t.unit, t.hard, t.equality, t.groups.sizes, t.groups.p),
                *(np.append(ball.offset, ball.radius) for ball in t.balls),
            ]
            for t in (self, other)
        )
        return len(own) == len(theirs) and all(map(same_entries, own, theirs))

    def forbidden(self, signs: Array) -> Array:
        """Which of the signs break a constraint."""
        return (self.hard & (signs < 0)) | (self.equality & (signs > 0))


def level_unit(piece: Maxima) -> float:
    """Its maxima are this times their entries of z."""
    return float(abs(piece.matrix).max()) or 1.0
