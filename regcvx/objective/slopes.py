"""The table's slopes at one strength: the sets in which the multipliers must lie."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from regcvx.geometry.pieces import group_norms
from regcvx.geometry.table import Table
from regcvx.inputs.arrays import Array


@dataclass(frozen=True, eq=False)
class Slopes:
    """Each row's multiplier must lie in [lower, upper], and each group's in its dual ball."""

    table: Table
    strength: float

    @cached_property
    def lower(self) -> Array:
        return self.table.lower * np.where(self.table.hard, 1.0, self.strength)

    @cached_property
    def upper(self) -> Array:
        return self.table.upper * np.where(self.table.hard, 1.0, self.strength)

    @cached_property
    def halfway(self) -> Array:
        """Return the middle of each row's interval of slopes, or −∞ if it has no lower end."""
        return np.where(np.isinf(self.lower), 0.0, self.upper) / 2 + self.lower / 2

    @cached_property
    def cost(self) -> Array:
        """Return the linear term of f."""
        return self.strength * self.table.cost

    @cached_property
    def group_weights(self) -> Array:
        return self.strength * self.table.groups.weights

    def dual_norms(self, u: Array) -> Array:
        """Return each group's dual norm of u over its weight. It is at most 1 for a valid u."""
        groups = self.table.groups
        own = u[..., groups.rows] / groups.unit
        norms = group_norms(own, groups.starts, groups.p / (groups.p - 1))
        return np.asarray(norms / self.group_weights)
