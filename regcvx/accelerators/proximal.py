"""Denoising under terms with a closed-form proximal map: on single entries, or on one piece."""

import numpy as np
import scipy.sparse as sp

from regcvx.accelerators.base import Start, back_projection, separable_slopes
from regcvx.geometry.entries import bounds_of
from regcvx.geometry.pieces import Norms, Quadratic, Sphere
from regcvx.geometry.table import Table
from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import single_entries
from regcvx.objective import Objective
from regcvx.proof.proposal import Proposal


def has_entrywise_prox(table: Table) -> bool:
    """Return whether no entry has two penalties of its own."""
    own = table.edges.unary & ~table.hard[: table.rows]
    entries = np.minimum(table.edges.head, table.edges.tail)[own]
    return bool(np.bincount(entries).max(initial=0) <= 1)


def entrywise_prox(objective: Objective, v: Array, mass: Array) -> Array:
    """Return the minimizer of ½ Σ mass (x − v)² plus the rows on single entries.

    It is exact if the table `has_entrywise_prox`, and otherwise a guess. Groups that lie apart are
    included, and each must have one mass for all its entries.
    """
    table, edges = objective.table, objective.table.edges
    rows = np.flatnonzero(edges.unary & table.scalar[: table.rows] & ~table.hard[: table.rows])
    entry = np.minimum(edges.head[rows], edges.tail[rows])
    way, kink = np.where(edges.head[rows] < edges.tail[rows], 1.0, -1.0), table.offset[rows]
    x, gap = v.copy(), way * v[entry] - kink
    shift = np.clip(
        gap, objective.slopes.lower[rows] / mass[entry], objective.slopes.upper[rows] / mass[entry]
    )
    x[entry] = way * (kink + (gap - shift))
    if apart := table.separate:
        offset = apart.of_rows(table.offset)
        norms, directions = apart.polar(v[apart.entries] - offset)
        cut = apart.weights(objective.strength) / mass[apart.entries[table.groups.starts]]
        x[apart.entries] = offset + directions * apart.spread(np.maximum(norms - cut, 0.0))
    return np.clip(x, *objective.shared(_bounds))


def _bounds(objective: Objective) -> tuple[Array, Array]:
    return bounds_of(objective.table)


class ProximalStart(Start):
    small_up_to = 1500

    @classmethod
    def suits(cls, objective: Objective) -> bool:
        table = objective.table
        if not (
            single_entries(objective.design.matrix)
            and objective.design.diagonal.all()
            and table.size == table.n
        ):
            return False
        if table.edges.only and table.edges.unary.all():
            return True
        piece, *others = (p for p in objective.function.pieces if not isinstance(p, Quadratic))
        round_ = isinstance(piece, Sphere) or (isinstance(piece, Norms) and piece.p == 2)
        if others or not round_ or np.ptp(objective.design.diagonal) > 0:
            return False
        picks = sp.csr_array(piece.matrix)  # it must pick distinct entries
        return bool(
            np.all(np.diff(picks.indptr) == 1)
            and np.all(picks.data == 1)
            and picks.sum(axis=0).max() == 1
        )

    def one(self, objective: Objective, data: Array, near: Array | None) -> Proposal:
        table, mass = objective.table, objective.design.diagonal
        v = back_projection(objective, data) / mass
        if table.edges.only:
            x = entrywise_prox(objective, v, mass)
            signs, u = separable_slopes(objective, np.arange(table.rows), x, mass * (v - x))
            return Proposal.of(x, u, signs, final=True)
        (piece,) = (p for p in objective.function.pieces if not isinstance(p, Quadratic))
        picked, x = sp.csr_array(piece.matrix).indices, v.copy()
        moved = piece.prox((v[picked] - piece.offset)[:, None], objective.strength / mass[0])[:, 0]
        x[picked] = moved + piece.offset
        pull = mass[0] * (v - x)[picked]
        u = np.array([-np.linalg.norm(pull)]) if table.balls else pull
        return Proposal.of(x, u, piece.signs(moved).astype(np.int8), final=True)
