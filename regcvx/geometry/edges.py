"""The rows that form a graph: bounds on one entry, and differences of two."""

from dataclasses import dataclass

import numpy as np

from regcvx.inputs.arrays import Array, Matrix


@dataclass(frozen=True, eq=False)
class Edges:
    """A *simple* row is t = z[head] − z[tail] − offset, where the node after z is a ground at 0.

    It is a bound (`unary`), or an edge of offset 0. Both ends are −1 for a general row.

    Attributes
    ----------
    exact
        For each entry of a sign vector, whether it is simple and on x alone, so read exactly.
    only
        Whether f has nothing but such rows.
    """

    head: Array
    tail: Array
    simple: Array
    unary: Array
    exact: Array
    only: bool

    @classmethod
    def of(cls, matrix: Matrix, simple: Array, n: int, balls: int, curved: bool) -> "Edges":
        """Read the two ends of each simple row from the table's CSR matrix."""
        size, counts = matrix.shape[1], np.diff(matrix.indptr)
        owner = np.repeat(np.arange(len(counts)), counts)
        head, tail = np.where(simple, size, -1), np.where(simple, size, -1)
        for end, side in ((head, matrix.data > 0), (tail, matrix.data < 0)):
            end[owner[side & simple[owner]]] = matrix.indices[side & simple[owner]]
        on_x = np.bincount(owner, matrix.indices >= n, len(counts)) == 0
        exact = np.append(simple & on_x, np.zeros(balls, dtype=bool))
        return cls(head, tail, simple, counts == 1, exact, bool(exact.all() and not curved))
