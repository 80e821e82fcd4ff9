"""A face and a witness for one problem, and the double-precision x that shows them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from regcvx.geometry.hulls.graph import components
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.proof.conditions import Witness
from regcvx.proof.enclosure import total
from regcvx.proof.face import PRECISE_FROM
from regcvx.proof.gap import Radius, radius
from regcvx.proof.statement import UP, Statement, is_strictly_convex
from regcvx.proof.verdict import Verdict, error_bound, prove, smallest_scales
from regcvx.solvers.finish.iterate import Iterate

USABLE = 1e-6  # of max |x|: a bound past this is worth multiprecision
_NUDGES = 16  # the longest run of jumps, each below the spacing of doubles, that x is made to show
_VANISHED = 1e-40  # of the problem's smallest length: an x that may be 0 has no size of its own


@dataclass(frozen=True, eq=False)
class Candidate:
    """A witness on a face, with the proof's `verdict`, or None if no proof was worth trying.

    If nothing is proved, `gap` is about the duality gap, which predicts the bound at no cost.

    If nothing is proved, `gap` is about the duality gap: a guess at the bound, at no cost.
    """

    objective: Objective
    data: Array
    signs: Array
    witness: Witness
    u: Array
    verdict: Verdict | None
    gap: float = 0.0

    @classmethod
    def of(cls, at: Iterate) -> "Candidate":
        """Return the candidate of an iterate, after asking for the proof if it has converged.

        If it isn't proved, each group keeps its own multiplier, which gives a better bound.
        """
        objective, verdict = at.objective, _verdict(at) if at.is_converged else None
        if verdict and verdict.proved[0]:
            return cls(objective, at.data, at.signs, at.witness, at.u, verdict)
        witness = Witness(at.witness.z, at.moved(at.witness.depth, 0 * at.z, 0 * at.u)[1])
        return cls(objective, at.data, at.signs, witness, at.u, verdict, at.gap)

    @property
    def proved(self) -> bool:
        return self.verdict is not None and bool(self.verdict.proved[0])

    @property
    def regular(self) -> bool:
        """Return whether a better witness could prove this face."""
        return self.verdict is None or bool(self.verdict.regular[0])

    @property
    def singular(self) -> bool:
        """Return whether no positive bound was found for the Hessian on this face."""
        return self.verdict is not None and bool(self.verdict.singular[0])

    @property
    def used_dependent_rows_rule(self) -> bool:
        """Return whether the proof used the rule for dependent rows, which limits its bound."""
        return self.verdict is not None and bool(
            self.proved and self.verdict.used_dependent_rows_rule[0]
        )

    @property
    def underdetermined(self) -> bool:
        """Return whether the face has more dimensions than there are data, and no curvature bound.

        Flat directions are told from the others in doubles alone, so more digits wouldn't help.
        """
        free = self.objective.table.size - np.count_nonzero(self.signs == 0)
        bounded = self.verdict is not None and self.regular
        return bool(free > len(self.data) and not bounded)

    @property
    def z(self) -> Array:
        return np.asarray(self.witness.z.middle[0])

    @cached_property
    def _radius(self) -> Radius:
        """Return the bound from the duality gap, which needs no face."""
        table, signs = self.objective.table, self.signs.copy()
        signs[table.groups.rows] *= table.groups.spread(table.groups.p != 2)  # each keeps its own u
        with np.errstate(all="ignore"):
            return radius(self.objective, self.data, self.signs, signs, self.witness)

    @cached_property
    def distance(self) -> Array:
        """Return each entry's distance from the witness to a minimizer, by the face or the gap."""
        if self.verdict and self.proved:
            return np.asarray(self.verdict.distance[0])
        return np.asarray(self._radius.value / Statement.of(self.objective).scale * UP)

    @property
    def unique(self) -> bool:
        """Return whether it is proved that no other x is a minimizer."""
        own = self.verdict.unique[0] if self.verdict and self.proved else self._radius.unique
        return bool(own) or is_strictly_convex(self.objective)

    def bound(self, x: Array) -> float:
        """Return at least max |x − x*| for any point x, where x* is that minimizer."""
        return float(error_bound(x[None], self.witness.z.centre(), self.distance[None])[0])

    def within(self, share: float) -> bool:
        """Return whether it is proved, with a bound under this share of its largest entry.

        An x that can't be told from 0 has no size, so there a bound far below the problem's scale
        will do.
        """
        if not self.proved:
            return False
        x = np.abs(self.z[: self.objective.table.entries])
        distance = self.distance[: self.objective.table.entries]
        if distance.max() <= share * x.max():
            return True
        if not (self.witness.depth >= PRECISE_FROM and np.all(x <= distance)):
            return False
        return bool(distance.max() <= _VANISHED * smallest_scales(self.objective, self.data)[1])

    def rounded_x(self) -> Array:
        """Return x in doubles that show its face: zeros are exact, and no jump rounds away.

        A jump below the spacing of doubles is widened to one spacing.
        """
        assert self.verdict is not None
        table, distance = self.objective.table, self.verdict.to_face[0]
        z = np.where(np.abs(self.z) <= distance * self.within(USABLE), 0.0, self.z)
        if table.size > table.entries:
            z[: table.entries] = self._rounded_alike(z[: table.entries], distance)
        edges, signs = table.edges, self.signs[: table.rows]
        count, labels = components(
            table.size + 1, edges.head, edges.tail, edges.simple & (signs == 0)
        )
        z, rows = np.append(z, 0.0), np.flatnonzero(edges.exact[: table.rows] & (signs != 0))
        high = np.where(signs[rows] > 0, edges.head[rows], edges.tail[rows])
        low, offset = edges.head[rows] + edges.tail[rows] - high, signs[rows] * table.offset[rows]
        fixed = labels == labels[-1]
        for _ in range(_NUDGES):
            if not (hidden := z[high] - z[low] <= offset).any():
                break
            way, up = np.zeros(count), hidden & ~fixed[high]
            way[labels[high[up]]], way[labels[low[hidden & ~up]]] = 1.0, -1.0
            z = np.where(
                fixed | (way[labels] == 0), z, np.nextafter(z, np.copysign(np.inf, way[labels]))
            )
        return z[: table.n] + 0.0

    def _rounded_alike(self, x: Array, distance: Array) -> Array:
        """Return x with one rounding for entries whose sizes the witness can't tell apart.

        They could round differently if their size is halfway between two doubles.
        """
        sizes, first, place = np.unique(np.abs(x), return_index=True, return_inverse=True)
        pairs = np.flatnonzero(sizes[1:] == np.nextafter(sizes[:-1], np.inf))
        if len(pairs):
            z, low, high = self.witness.z, first[pairs], first[pairs + 1]
            gap = total(z.limbs + 1, (np.sign(x[high]), z[high]), (-np.sign(x[low]), z[low]))
            same = pairs[np.abs(gap.middle[0]) <= distance[low] + distance[high]]
            sizes[same + 1] = sizes[same]
        return np.sign(x) * sizes[place]


def _verdict(at: Iterate) -> Verdict:
    """Return the proof's verdict on an iterate.

    The iterate's residuals serve the proof too, unless a group that should be nonzero is still 0.
    """
    table, curved = at.objective.table, at.conditions.curved
    same = not curved or len(curved.moving.rows) == np.count_nonzero(at.signs[table.groups.rows])
    x, found = at.witness.z.middle[:, : table.entries], at.conditions if same else None
    return prove(at.objective, at.data[None], at.signs[None], x, at.witness, found)
