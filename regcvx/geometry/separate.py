"""Groups that lie apart: each is a 2-norm of entries of z on which no other row acts.

Such a group costs w ‖r‖, where r is its entries less their offsets. Its proximal map shrinks r. If
r isn't 0, its Hessian is w (I − p pᵀ) / ‖r‖ for the direction p = r / ‖r‖. Both take only a pass
over z, which is why a solver can treat these groups without a matrix.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from regcvx.geometry.edges import Edges
from regcvx.geometry.groups import Groups
from regcvx.inputs.arrays import Array
from regcvx.inputs.jit import jit


@jit()
def _across(places: Array, sizes: Array, directions: Array, factors: Array, v: Array) -> Array:
    """Return `SeparateGroups.across`, in one pass."""
    found, start = np.zeros(len(v)), 0
    for group in range(len(sizes)):
        stop, along = start + sizes[group], 0.0
        if places[start] < len(v):
            for k in range(start, stop):
                along += directions[k] * v[places[k]]
            for k in range(start, stop):
                found[places[k]] = factors[group] * (v[places[k]] - along * directions[k])
        start = stop
    return found


@dataclass(frozen=True, eq=False)
class SeparateGroups:
    """The groups' rows are `ways` × z[`entries`] − offset, with ways of ±1.

    Directions, and the methods' `values`, have a value for each of those rows, in the direction in
    which z grows.
    """

    groups: Groups
    entries: Array
    ways: Array

    @classmethod
    def of(cls, groups: Groups, edges: Edges, size: int) -> "SeparateGroups | None":
        """Return the groups, if there are any, they lie apart, and all other rows are simple."""
        rows = groups.rows
        if not (groups and edges.exact.all() and edges.unary[rows].all() and np.all(groups.p == 2)):
            return None
        entries = np.minimum(edges.head[rows], edges.tail[rows])
        uses = np.bincount(np.append(edges.head, edges.tail), minlength=size + 1)
        is_round = np.array_equal(groups.unit, groups.spread(groups.unit[groups.starts]))
        ways = np.where(edges.head[rows] < edges.tail[rows], 1.0, -1.0)
        return cls(groups, entries, ways) if is_round and np.all(uses[entries] == 1) else None

    def weights(self, strength: float) -> Array:
        """Return each group's w."""
        return strength * self.groups.weights * self.groups.unit[self.groups.starts]

    def sums(self, values: Array) -> Array:
        """Return the sum over each group."""
        return np.bincount(self._owners, values)

    @cached_property
    def _owners(self) -> Array:
        return self.groups.spread(np.arange(len(self.groups)))

    def spread(self, values: Array) -> Array:
        """Return a value for each row, by repeating each group's value."""
        return np.asarray(values[self._owners])

    def polar(self, values: Array) -> tuple[Array, Array]:
        """Return each group's norm, and its direction, which is 0 where the norm is."""
        norms = np.sqrt(self.sums(values * values))
        return norms, values / self.spread(np.where(norms > 0, norms, 1.0))

    def of_rows(self, values: Array) -> Array:
        """Return the groups' part of a vector that has a t or a u for each row of the table."""
        return self.ways * values[self.groups.rows]

    def across(self, directions: Array, factors: Array, v: Array, places: Array) -> Array:
        """Return each group's factor times (I − p pᵀ) v, for its direction p; and 0 elsewhere.

        The groups' entries lie at `places` in v. A group whose places are past the end is left out.
        """
        return np.asarray(_across(places, self.groups.sizes, directions, factors, v))

    def evened(self, values: Array, extreme: np.ufunc) -> Array:
        """Return a copy of a vector like z, in which each group has its `extreme` throughout."""
        found = values.copy()
        own = extreme.reduceat(values[self.entries], self.groups.starts)
        found[self.entries] = self.groups.spread(own)
        return found
