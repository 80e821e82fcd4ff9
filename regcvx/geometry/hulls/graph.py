"""The hull of simple rows, which merge entries into regions and pin some regions to a value.

That is exact, and needs only connected components.
"""

from typing import Self

import numpy as np
import scipy.sparse as sp

from regcvx.geometry.table import Table
from regcvx.inputs.arrays import Array, Matrix
from regcvx.inputs.jit import jit

_ZERO = np.zeros(1)  # the change in a pinned entry
_DENSE_WORK = 500_000  # multiplications that cost less than building a sparse matrix


@jit()
def components(nodes: int, head: Array, tail: Array, on: Array) -> tuple[int, Array]:
    """Return the number of components that the edges in the mask `on` leave, and each node's.

    Components are numbered in the order of their first nodes.
    """
    parent = np.arange(nodes)
    for r in range(len(head)):
        if on[r]:
            a, b = head[r], tail[r]
            while parent[a] != a:
                parent[a] = parent[parent[a]]
                a = parent[a]
            while parent[b] != b:
                parent[b] = parent[parent[b]]
                b = parent[b]
            parent[max(a, b)] = min(a, b)
    count = 0
    for node in range(nodes):  # a parent comes before its child, so it has its label already
        root = parent[node] == node
        parent[node] = count if root else parent[parent[node]]
        count += root
    return count, parent


class Hull:
    """The points z at which the active rows vanish. Its subclasses add general rows.

    Attributes
    ----------
    labels
        Each entry's free region, or `count` if it is pinned.
    base
        The pinned values, and 0 elsewhere.
    general, target
        The remaining conditions on the regions' values w: general @ w = target.
    """

    def __init__(self, labels: Array, count: int, base: Array) -> None:
        self.labels, self.count, self.base = labels, count, base
        self.general: Matrix = np.zeros((0, count))
        self.target = np.zeros(0)

    @classmethod
    def of_simple_rows(cls, table: Table, on: Array) -> Self:
        """Return the hull of the simple rows in the mask `on`."""
        edges = table.edges
        joins = on & edges.simple & ~edges.unary
        count, labels = components(table.size, edges.head, edges.tail, joins)
        pins = np.flatnonzero(on & edges.unary)
        head, tail, offset = edges.head[pins], edges.tail[pins], table.offset[pins]
        values = np.full(count, np.nan)
        values[labels[np.minimum(head, tail)]] = np.where(head < tail, offset, -offset)
        hull = cls(labels, count, np.zeros(table.size))
        return hull.pinned(values) if len(pins) else hull

    def pinned(self, values: Array) -> Self:
        """Return the hull with each region pinned whose value isn't NaN, and the rest numbered."""
        free = np.isnan(values)
        count = int(free.sum())
        number = np.append(np.where(free, np.cumsum(free) - 1, count), count)
        base = self.base + self.expand(np.where(free, 0.0, values))
        return type(self)(number[self.labels], count, base)

    @property
    def regions(self) -> Array:
        """Return each entry's free region, or −1 if it is pinned, as the proof numbers them."""
        return np.where(self.labels < self.count, self.labels, -1)

    @property
    def dimension(self) -> int:
        """Return the hull's dimension, or −1 if the rank is too costly to find."""
        return self.count

    @property
    def basis(self) -> Array | None:
        """Return an orthonormal basis of w's directions; None if all are free, or if `sparse`."""
        return None

    @property
    def sparse(self) -> bool:
        return bool(sp.issparse(self.general))

    def columns(self, matrix: Matrix) -> Matrix:
        """Return the matrix as it acts on the free regions' values."""
        if self.count == len(self.labels):
            return matrix
        if not sp.issparse(matrix) and matrix.size * self.count < _DENSE_WORK:
            return matrix @ (self.labels[:, None] == np.arange(self.count))
        free = self.labels < self.count
        if not sp.issparse(matrix) and free.sum() == self.count:
            return matrix[:, free]
        members = sp.csr_array(
            (np.ones(free.sum()), self.labels[free], np.append(0, np.cumsum(free))),
            shape=(len(free), self.count),
        )
        return matrix @ members

    def reduce(self, vector: Array) -> Array:
        """Return the vector's sum over each free region."""
        return np.bincount(self.labels, vector, self.count + 1)[:-1]

    def expand(self, values: Array) -> Array:
        """Return the direction in z that a change in the regions' values gives."""
        return np.concatenate([values, _ZERO])[self.labels]

    def tangent_part(self, gradient: Array) -> Array:
        """Return a gradient in w, without the part that the general rows can balance."""
        reduced = self.reduce(gradient)
        return reduced - self.least_change(self.general @ reduced)

    def least_change(self, gap: Array) -> Array:
        """Return the shortest change in w that changes the general rows by `gap`."""
        return np.zeros(self.count)

    def onto_general_rows(self, values: Array) -> Array:
        return values

    def means(self, z: Array) -> Array:
        """Return the mean of z over each free region, which is exact if z is constant there."""
        member = np.zeros(self.count + 1)
        member[self.labels] = z
        sizes = np.bincount(self.labels, minlength=self.count + 1)[:-1]
        return member[:-1] + self.reduce(z - member[self.labels]) / sizes

    def project(self, z: Array) -> Array:
        """Return a point of the hull near z. A point that is on it moves by rounding at most."""
        return self.base + self.expand(self.onto_general_rows(self.means(z)))
