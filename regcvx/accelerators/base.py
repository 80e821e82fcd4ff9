"""What every start offers, and facts about a problem that several of them use."""

from collections.abc import Callable, Sequence

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.proof.proposal import Proposal


class Start:
    """A start for one structure of problem.

    `estimate` returns the MAP estimate, if it is needed.
    """

    batch = 1  # how many problems it prefers at once
    # This start's draws cost milliseconds each in Python. So on a problem of up to so many entries
    # its `batch` is 0, and the general batch takes its place unless the factorizations are costly.
    small_up_to = 0

    @classmethod
    def suits(cls, objective: Objective) -> bool:
        """Return whether the problem has that structure."""
        raise NotImplementedError

    def __init__(self, objective: Objective, estimate: Callable[[], Array]) -> None:
        self.base, self.estimate = objective, estimate
        self.batch = self.batch if objective.n > self.small_up_to else 0
        self.prepare(objective)

    def prepare(self, objective: Objective) -> None:
        """Do the work that serves every draw."""

    def __call__(
        self, objective: Objective, data: Array, count: int, near: Array | None
    ) -> Sequence[Proposal | None] | Proposal:
        """Return a proposal for each of the first `count` rows of data, or one finished batch.

        A single proposal that is `final` counts as finished, and goes straight to the judge.
        """
        found = [self.one(objective, row, near) for row in data[:count]]
        return found[0] if count == 1 and found[0] and found[0].final else found

    def one(self, objective: Objective, data: Array, near: Array | None) -> Proposal | None:
        """Return a proposal for one problem, or None.

        `near` is a nearby minimizer, if one is known.
        """
        raise NotImplementedError


def back_projection(objective: Objective, data: Array) -> Array:
    """Return Mᵀy for these data."""
    return np.asarray(objective.design.adjoint @ objective.targets.whiten(data))


def separable_slopes(
    objective: Objective, rows: Array, z: Array, demand: Array
) -> tuple[Array, Array]:
    """Return the signs of these rows on single entries, and multipliers for them.

    The multipliers on an entry sum to its `demand`, as nearly as their intervals allow.
    """
    table = objective.table
    head, tail = table.edges.head[rows], table.edges.tail[rows]
    entry, way = np.minimum(head, tail), np.where(head < tail, 1.0, -1.0)
    signs = np.sign(way * z[entry] - table.offset[rows])
    lower = objective.slopes.lower[rows]
    upper = objective.slopes.upper[rows]
    u = np.where(signs == 0, 0.0, np.where(signs > 0, upper, lower))
    left, waiting = demand - np.bincount(entry, way * u, len(z)), np.flatnonzero(signs == 0)
    while len(waiting):  # an entry's rows are filled one after the other
        first = np.unique(entry[waiting], return_index=True)[1]
        own, waiting = waiting[first], np.delete(waiting, first)
        u[own] = np.clip(way[own] * left[entry[own]], lower[own], upper[own])
        left[entry[own]] -= way[own] * u[own]
    return signs.astype(np.int8), u
