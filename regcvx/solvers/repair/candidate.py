"""A face and a witness for one problem, and the double-precision x that shows them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from regcvx.geometry.hulls.graph import components
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.proof.conditions import Witness
from regcvx.proof.enclosure import Enclosure, total
from regcvx.proof.statement import Statement
from regcvx.proof.stiffness import PRECISE_FROM
from regcvx.proof.verdict import Verdict, prove, smallest_scales

USABLE = 1e-6  # of max |x|: a bound past this is worth multiprecision
_NUDGES = 16  # the longest run of jumps, each below the spacing of doubles, that x is made to show
_VANISHED = 1e-20  # of the problem's smallest length: an x that may be 0 has no size of its own


@dataclass(frozen=True, eq=False)
class Candidate:
    objective: Objective
    data: Array
    signs: Array
    witness: Witness
    verdict: Verdict

    @classmethod
    def judged(
        cls,
        objective: Objective,
        data: Array,
        signs: Array,
        z: Any,
        u: Any,
        anchors: Array | None = None,
    ) -> "Candidate":
        """z is first put exactly on the active simple rows."""
        z = _on_simple_rows(objective, signs, Enclosure.of(z))
        witness = Witness(z, Enclosure.of(u), None if anchors is None else anchors[None])
        return cls.as_it_is(objective, data, signs, witness)

    @classmethod
    def as_it_is(
        cls, objective: Objective, data: Array, signs: Array, witness: Witness
    ) -> "Candidate":
        x = witness.z.middle[:, : objective.table.entries]
        verdict = prove(objective, data[None], signs[None], x, witness)
        return cls(objective, data, signs, witness, verdict)

    @property
    def proved(self) -> bool:
        return bool(self.verdict.proved[0])

    @property
    def z(self) -> Array:
        return np.asarray(self.witness.z.middle[0])

    @property
    def anchors(self) -> Array | None:
        return None if self.witness.anchors is None else self.witness.anchors[0]

    def within(self, share: float) -> bool:
        """Whether it is proved, to this share of its largest entry. A tie with 0 is as good."""
        distance = self.verdict.distance[0, : self.verdict.x.shape[1]]
        if self.proved and distance.max() <= share * np.abs(self.verdict.x).max():
            return True
        vanishes = self.witness.depth >= PRECISE_FROM and np.all(np.abs(self.verdict.x) <= distance)
        if not (self.proved and vanishes):
            return False
        return bool(distance.max() <= _VANISHED * smallest_scales(self.objective, self.data)[1])

    def shown(self) -> Array:
        """x, with exact zeros, and with each jump of the face at least one spacing of doubles."""
        table, distance = self.objective.table, self.verdict.distance[0]
        z = np.where(np.abs(self.z) <= distance * self.within(USABLE), 0.0, self.z)
        if table.size > table.entries:
            z[: table.entries] = self._rounded_alike(z[: table.entries])
        edges, signs = table.edges, self.signs[: table.rows]
        count, labels = components(
            table.size + 1, edges.head, edges.tail, edges.simple & (signs == 0)
        )
        z, rows = np.append(z, 0.0), np.flatnonzero(edges.exact[: table.rows] & (signs != 0))
        high = np.where(signs[rows] > 0, edges.head[rows], edges.tail[rows])
        low, offset = edges.head[rows] + edges.tail[rows] - high, signs[rows] * table.offset[rows]
        pinned = labels == labels[-1]
        for _ in range(_NUDGES):
            if not (hidden := z[high] - z[low] <= offset).any():
                break
            way, up = np.zeros(count), hidden & ~pinned[high]
            way[labels[high[up]]], way[labels[low[hidden & ~up]]] = 1.0, -1.0
            z = np.where(
                pinned | (way[labels] == 0), z, np.nextafter(z, np.copysign(np.inf, way[labels]))
            )
        return z[: table.n] + 0.0

    def _rounded_alike(self, x: Array) -> Array:
        """Entries of one size can round apart, if that size is halfway between two doubles."""
        sizes, first, place = np.unique(np.abs(x), return_index=True, return_inverse=True)
        pairs = np.flatnonzero(sizes[1:] == np.nextafter(sizes[:-1], np.inf))
        if len(pairs):
            z, low, high = self.witness.z, first[pairs], first[pairs + 1]
            gap = total(z.limbs + 1, (np.sign(x[high]), z[high]), (-np.sign(x[low]), z[low]))
            same = pairs[np.abs(gap.middle[0]) <= self.verdict.distance[0, [low, high]].sum(axis=0)]
            sizes[same + 1] = sizes[same]
        return np.sign(x) * sizes[place]


def _meets(objective: Objective, z: Array, on: Array) -> bool:
    return not np.any((Statement.of(objective).rows @ z != objective.table.offset) & on)


def _on_simple_rows(objective: Objective, signs: Array, z: Enclosure) -> Enclosure:
    table, edges = objective.table, objective.table.edges
    on = edges.simple & (signs[: table.rows] == 0)
    if not on.any() or (z.parts.shape[1] == 1 and _meets(objective, z.parts[0, 0], on)):
        return z.centre()
    count, labels = components(table.size, edges.head, edges.tail, on & ~edges.unary)
    member, pins = np.zeros(count, dtype=int), np.flatnonzero(on & edges.unary)
    member[labels] = np.arange(table.size)
    values = z.centre().parts[..., member]
    if len(pins):
        head, tail = edges.head[pins], edges.tail[pins]
        offsets = Statement.of(objective).offset(max(z.limbs, 2))[pins]
        pinned = total(z.limbs, (np.where(head < tail, 1.0, -1.0), offsets))
        values[..., labels[np.minimum(head, tail)]] = pinned.centre().parts
    return Enclosure(np.ascontiguousarray(values[..., labels]), z.limbs)
