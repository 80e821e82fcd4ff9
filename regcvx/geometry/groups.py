"""The rows of the table that form curved groups."""

from dataclasses import dataclass

import numpy as np

from regcvx.geometry.pieces import Norms, group_norms
from regcvx.inputs.arrays import Array


@dataclass(frozen=True, eq=False)
class Groups:
    """Group g costs weights[g] × the p[g]-norm of its rows, each multiplied back by its `unit`."""

    rows: slice
    unit: Array
    sizes: Array
    starts: Array
    weights: Array
    p: Array

    @classmethod
    def of(cls, pieces: list[Norms], rows: slice, unit: Array) -> "Groups":
        counts = [len(piece.starts) for piece in pieces]
        sizes = np.concatenate([np.zeros(0, int), *(piece.sizes for piece in pieces)])
        weights = np.concatenate([np.zeros(0), *(piece.weights for piece in pieces)])
        p = np.repeat([piece.p for piece in pieces], counts)
        return cls(rows, unit[rows], sizes, np.cumsum(sizes) - sizes, weights, p)

    def __len__(self) -> int:
        return len(self.sizes)

    def spread(self, values: Array) -> Array:
        """Return a value for each row, by repeating each group's value."""
        return np.repeat(values, self.sizes, axis=-1)

    def join(self, signs: Array) -> Array:
        """Set all of a group's signs to 1 if any of them is nonzero, in place, and return them."""
        if self:
            moving = np.logical_or.reduceat(signs[..., self.rows] != 0, self.starts, -1)
            signs[..., self.rows] = self.spread(moving)
        return signs

    def directions(self, t: Array) -> tuple[Array, Array]:
        """Return each group's norm, and its rows divided by that norm (0 where it vanishes)."""
        v = t[..., self.rows] * self.unit
        norms = group_norms(v, self.starts, self.p)
        return norms, v / self.spread(np.where(norms > 0, norms, 1.0))
