"""What every start offers, and facts about a problem that several of them use."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.solvers.crossover import Guess, Proposal


class Start:
    batch = 1  # how many problems it prefers at once
    takes_slopes = False  # whether it heeds a linear term

    @classmethod
    def suits(cls, objective: Objective) -> bool:
        raise NotImplementedError

    def __init__(self, objective: Objective) -> None:
        self.base = objective

    def __call__(
        self, objective: Objective, data: Array, near: Array | None
    ) -> Sequence[Guess | Proposal | None]:
        return [self.one(objective, row, near) for row in data]

    def one(self, objective: Objective, data: Array, near: Array | None) -> Guess | Proposal | None:
        """None where it gives up."""
        raise NotImplementedError


def is_diagonal(objective: Objective) -> bool:
    """Whether MᵀM is diagonal because each datum sees one entry, as in denoising."""
    matrix = objective.matrix
    counts = np.diff(matrix.indptr) if sp.issparse(matrix) else np.count_nonzero(matrix, axis=1)
    return bool(counts.max() <= 1)


def separable_slopes(
    objective: Objective, rows: Array, z: Array, demand: Array
) -> tuple[Array, Array]:
    """For these unary rows at z: signs, and multipliers that try to meet each entry's `demand`."""
    table = objective.table
    head, tail = table.edges.head[rows], table.edges.tail[rows]
    entry, way = np.minimum(head, tail), np.where(head < tail, 1.0, -1.0)
    signs = np.sign(way * z[entry] - table.offset[rows])
    lower = objective.lower[rows]
    upper = objective.upper[rows]
    u = np.where(signs == 0, 0.0, np.where(signs > 0, upper, lower))
    left, waiting = demand - np.bincount(entry, way * u, len(z)), np.flatnonzero(signs == 0)
    while len(waiting):  # an entry's rows are filled one after the other
        first = np.unique(entry[waiting], return_index=True)[1]
        own, waiting = waiting[first], np.delete(waiting, first)
        u[own] = np.clip(way[own] * left[entry[own]], lower[own], upper[own])
        left[entry[own]] -= way[own] * u[own]
    return signs.astype(np.int8), u
