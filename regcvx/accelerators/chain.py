"""Denoising a signal under TV or a monotone constraint, directly and in linear time."""

import numpy as np
from scipy.optimize import isotonic_regression

from regcvx.accelerators.base import Start, back_projection
from regcvx.accelerators.proximal import entrywise_prox
from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import single_entries
from regcvx.objective import Objective
from regcvx.proof.proposal import Proposal, as_it_shows
from regcvx.solvers.admm.tv_kernel import denoise, level_runs


class ChainStart(Start):
    """Solves the 1-D problem exactly, and applies any bounds or L1 term afterwards.

    That is exact if they are the same for every entry, and otherwise it is a guess. An entry with
    no data takes its neighbour's value.
    """

    small_up_to = 400

    @classmethod
    def suits(cls, objective: Objective) -> bool:
        table = objective.table
        edges, links = table.edges, ~table.edges.unary
        if not (
            edges.only
            and links.sum() == table.n - 1 > 0
            and single_entries(objective.design.matrix)
        ):
            return False
        head, tail, hard = edges.head[links], edges.tail[links], table.hard[links]
        in_order = np.array_equal(np.minimum(head, tail), np.arange(table.n - 1))
        even = np.array_equal(table.lower[links], -table.upper[links]) and not hard.any()
        one_kind = hard.all() and np.ptp(head - tail) == 0 and not table.equality.any()
        return bool(
            in_order
            and np.all(np.abs(head - tail) == 1)
            and (one_kind or even)
            and objective.design.diagonal.any()
        )

    def prepare(self, objective: Objective) -> None:
        table = objective.table
        self.alone = not table.edges.unary.any()
        self.links = slice(None) if self.alone else np.flatnonzero(~table.edges.unary)
        self.ways = (table.edges.head - table.edges.tail)[self.links].astype(float)
        self.monotone = bool(table.hard[self.links][0])
        self.seen = np.flatnonzero(objective.design.diagonal)

    def one(self, objective: Objective, data: Array, near: Array | None) -> Proposal:
        mass = objective.design.diagonal
        linear = back_projection(objective, data)
        weights = objective.slopes.upper[self.links]
        whole = len(self.seen) == objective.n
        if not whole:
            mass, linear = mass[self.seen], linear[self.seen]
            weights = np.minimum.reduceat(np.append(weights, np.inf), self.seen)[:-1]
        if self.monotone:
            data, u, flat = linear / mass, np.empty(len(mass)), np.zeros(len(mass))
            x = np.ascontiguousarray(
                isotonic_regression(data, weights=mass, increasing=self.ways[0] > 0).x
            )
            level_runs(data, mass, flat, flat, x, u)
        else:
            x, u = denoise(linear / mass, mass, weights)
        if not whole:
            x = x[np.maximum(np.searchsorted(self.seen, np.arange(objective.n), "right") - 1, 0)]
        if not (whole and self.alone):
            return as_it_shows(
                objective, entrywise_prox(objective, x, np.full(len(x), mass.mean()))
            )
        signs = np.sign(self.ways * np.diff(x)).astype(np.int8)
        return Proposal.of(x, self.ways * u[: len(x) - 1], signs, final=True)
