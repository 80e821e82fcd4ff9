"""The table's slopes at one strength: the sets in which the multipliers must lie."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from regcvx.geometry.pieces import group_norms
from regcvx.geometry.table import Table
from regcvx.inputs.arrays import Array


@dataclass(frozen=True, eq=False)
class Slopes:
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
        """The middle of each row's interval of slopes; −∞ if it has no lower end."""
        return np.where(np.isinf(self.lower), 0.0, self.upper) / 2 + self.lower / 2

    @cached_property
    def cost(self) -> Array:
        """The linear term."""
        return self.strength * self.table.cost

    @cached_property
    def group_weights(self) -> Array:
        return self.strength * self.table.groups.weights

    def dual_norms(self, u: Array) -> Array:
        """For each group, the dual norm of its multipliers over its weight."""
        groups = self.table.groups
        norms = group_norms(u[groups.rows] / groups.unit, groups.starts, groups.p / (groups.p - 1))
        return np.asarray(norms / self.group_weights)
