"""A point and its multipliers on a face, with the exact residuals that they leave."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from regcvx.geometry.hulls.graph import components
from regcvx.geometry.points import values_at
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.proof.accumulate import INFLATION
from regcvx.proof.conditions import Conditions, conditions
from regcvx.proof.enclosure import Enclosure, total
from regcvx.proof.proposal import Proposal
from regcvx.proof.reasons import Reason
from regcvx.proof.statement import Statement
from regcvx.solvers.units import Units

# Of the largest multiplier, and times the residual: far more than one correction leaves to do,
# and yet little enough that its own rounding doesn't hold the refinement up.
_INSET, _INSET_RESIDUALS = 1e-8, 1e5
_CONVERGED = 1e-13  # of its summands: a residual that is worth offering to the proof
# Of a group's weight: for p < 2, a smaller turn is lost in the rounding of its powers.
_LEAST_MISALIGNMENT = 1e-11


def face_of(objective: Objective, units: Units, start: Proposal) -> Array:
    """Return the signs of the face that a start points to.

    A row is active if u + h t is in its interval of slopes, which needs no threshold.

    h is the data's curvature, or less where the interval is narrow beside the size of z.
    """
    table, groups, slopes = objective.table, objective.table.groups, objective.slopes
    if start.signs is not None:
        return np.where(table.forbidden(start.signs[0]), 0, start.signs[0]).astype(np.int8)
    z, u = start.point, start.u.middle[0]
    size = np.abs(z * units.scale).max()
    widths = slopes.upper - slopes.lower
    widths[groups.rows] = 2 * groups.spread(slopes.group_weights) * groups.unit
    moved = values_at(table, z) * np.fmin(units.lengths**-2.0, widths / (units.lengths * size))
    signs = (u + moved > slopes.upper).astype(np.int8) - (u + moved < slopes.lower)
    if groups:
        shares = slopes.dual_norms(u) + slopes.dual_norms(moved)
        signs[groups.rows] = groups.spread(shares > 1)
    return signs


class Move(NamedTuple):
    """The changes in z and in u, and the next face."""

    dz: Array
    du: Array
    signs: Array


@dataclass(frozen=True, eq=False)
class Iterate:
    """A proposal on a face, with the optimality `conditions` evaluated exactly.

    A nonzero group's multiplier should be the norm's gradient, and the proof takes it for that. But
    a small group's gradient changes greatly with a small error in z, and for p < 2 so does a small
    entry's. So Newton's method keeps each group's own multiplier, and `misalignment` is that
    multiplier less the gradient.

    `summands` is the size, in `Units`, of the terms that the residuals sum.
    """

    objective: Objective
    data: Array
    units: Units
    summands: float
    proposal: Proposal
    conditions: Conditions
    misalignment: Array

    @classmethod
    def first(cls, objective: Objective, data: Array, start: Proposal) -> "Iterate":
        """Return the iterate of a start, on the face that it points to."""
        units, z, u = Units.of(objective), start.z, start.u
        multipliers = np.abs(u.middle[0, : objective.table.rows])
        sizes = Statement.of(objective).absolute_adjoint @ multipliers
        summands = np.max(np.abs(z.middle * units.scale) + sizes / units.scale)
        summands += np.abs(objective.targets.whiten(data)).max()
        signs = face_of(objective, units, start)
        return cls(objective, data, units, summands, *_evaluated(objective, data, signs, z, u))

    def after(self, move: Move, depth: int) -> "Iterate":
        """Return the iterate after a move, with z and u held in `depth` doubles."""
        z, u = self.moved(depth, move.dz, move.du)
        if not (self.objective.table.edges.only or np.array_equal(move.signs, self.signs)):
            u = self._inside(move.signs, u)
        proposal, found, misalignment = _evaluated(self.objective, self.data, move.signs, z, u)
        return replace(self, proposal=proposal, conditions=found, misalignment=misalignment)

    def last_offer(self) -> Proposal:
        """Return the proposal to end on if no face is proved, with what the finish knows of it.

        Each group keeps its own multiplier, which gives a better bound from the duality gap.
        """
        u = self.moved(self.proposal.depth, 0 * self.z, 0 * self.u)[1]
        gave_up = Reason.NONE if self.is_converged else Reason.NOT_CONVERGED
        return replace(self.proposal, u=u, gave_up=gave_up, gap=self.gap)

    @property
    def signs(self) -> Array:
        return self.proposal.signs[0]  # type: ignore[no-any-return]

    @property
    def z(self) -> Array:
        return self.proposal.point

    @property
    def t(self) -> Array:
        return np.asarray(self.conditions.values.middle[0])

    @cached_property
    def u(self) -> Array:
        return np.asarray(self.conditions.u.middle[0] + self.misalignment)

    @cached_property
    def residual(self) -> Array:
        """Return the gradient of the Lagrangian at `u`."""
        found, rows = self.conditions.residual.middle[0], self.objective.table.rows
        return np.asarray(
            found + Statement.of(self.objective).adjoint @ self.misalignment[:rows]
            if self.misalignment.any()
            else found
        )

    @cached_property
    def largest_residual(self) -> float:
        """Return the largest residual in the conditions as the proof reads them, in `Units`."""
        missed = np.abs(self.t) * (self.signs == 0) / self.units.lengths
        return float(
            np.maximum(
                missed.max(initial=0.0),
                np.abs(self.conditions.residual.middle[0] / self.units.scale).max(),
            )
        )

    @property
    def rounding(self) -> float:
        """Return the size of the residual that rounding to one double may leave."""
        return _CONVERGED * self.summands

    @property
    def is_converged(self) -> bool:
        """Return whether the residuals are down to rounding, and no row has crossed its kink."""
        crossed = np.any(self.objective.table.scalar & (self.signs * self.t < 0))
        return bool(self.largest_residual <= self.rounding and not crossed)

    @cached_property
    def gap(self) -> float:
        """Return an estimate of the duality gap, by which to choose among unproved iterates."""
        objective, table, groups = self.objective, self.objective.table, self.objective.table.groups
        wrong = np.abs(self.t) * ((self.signs * self.t <= 0) & (table.scalar | (self.signs == 0)))
        sizes = np.where(
            table.scalar & ~table.hard,
            objective.slopes.upper - objective.slopes.lower,
            np.abs(self.u) + 1 / self.units.lengths,
        )
        gap = wrong @ sizes + np.sum((self.residual / self.units.scale) ** 2)
        if self.misalignment.any():
            norms = groups.directions(self.t)[0] * objective.slopes.group_weights
            gap += norms @ objective.slopes.dual_norms(self.misalignment) ** 2 / 2
        return float(gap) if np.isfinite(gap) else np.inf

    @cached_property
    def inset(self) -> Array:
        """Return how far inside its interval to put each multiplier, so that it ends with slack."""
        lengths = self.units.lengths
        widths = self.objective.slopes.upper - self.objective.slopes.lower
        largest = np.abs(self.u * lengths).max(initial=0.0)
        return np.asarray(
            np.minimum(
                min(_INSET * largest, _INSET_RESIDUALS * self.largest_residual) / lengths,
                widths / 4,
            )
        )

    def slacks(self) -> tuple[Array, Array]:
        """Return how far each scalar multiplier may fall, as a negative number, and may rise.

        Near an end of its interval, that is the proof's exact slack.
        """
        slopes, slack = self.objective.slopes, self.conditions.slack[0] * INFLATION
        near, rising = slack < (slopes.upper - slopes.lower) / 8, self.u > slopes.halfway
        down = np.where(near & ~rising, -slack, slopes.lower - self.u)
        return down, np.where(near & rising, slack, slopes.upper - self.u)

    def moved(self, depth: int, step: Array, change: Array) -> tuple[Enclosure, Enclosure]:
        """Return z + step and u + change, in `depth` doubles."""
        z = total(max(depth, 2), (1.0, self.proposal.z), (1.0, step))
        u = total(
            max(depth, 2),
            (1.0, self.conditions.u.centre()),
            (1.0, self.misalignment),
            (1.0, change),
        )
        if depth > 1:
            return z.centre(), u.centre()
        return Enclosure.of(z.middle), Enclosure.of(u.middle)

    def _inside(self, signs: Array, u: Enclosure) -> Enclosure:
        """Return u with the multipliers that are at their bounds moved a little inside.

        After a pivot, that gives them slack wherever other rows can take up the difference.
        """
        slopes, groups, own = self.objective.slopes, self.objective.table.groups, u.middle[0]
        change = np.clip(own, slopes.lower + self.inset, slopes.upper - self.inset) - own
        if groups:
            slack = np.minimum.reduceat(self.inset[groups.rows] / groups.unit, groups.starts)
            shrink = (1 - slack / slopes.group_weights) / slopes.dual_norms(own) - 1
            change[groups.rows] = own[groups.rows] * groups.spread(np.fmin(shrink, 0.0))
        return total(u.limbs, (1.0, u), (signs == 0, change)).centre()


def _evaluated(
    objective: Objective, data: Array, signs: Array, z: Enclosure, u: Enclosure
) -> tuple[Proposal, Conditions, Array]:
    """Return the proposal with z exactly on its simple rows, its conditions and misalignment."""
    table, groups = objective.table, objective.table.groups
    proposal = Proposal(on_simple_rows(objective, signs, z), u, signs[None])
    found, misalignment = conditions(objective, data[None], proposal), np.zeros(len(signs))
    if np.any(signs[groups.rows]):
        # A group that was just released is still 0, and has no gradient.
        shown = signs * groups.join((table.scalar | np.isfinite(found.u.radius[0])).astype(np.int8))
        if not np.array_equal(shown, signs):
            found = conditions(objective, data[None], proposal.on(shown))
        aimed = shown[groups.rows][groups.starts] != 0
        misalignment[groups.rows] = _misalignment(objective, proposal, found, aimed)
        misalignment[signs == 0] = 0.0
    return proposal, found, misalignment


def _misalignment(
    objective: Objective, proposal: Proposal, found: Conditions, aimed: Array
) -> Array:
    """Return each group's own multiplier less its gradient, where it is `aimed` and so has one."""
    groups, slopes, u = objective.table.groups, objective.slopes, proposal.u
    gradient, norms = found.u.middle[0, groups.rows], slopes.dual_norms(u.middle[0])
    difference = (1.0, u[groups.rows]), (-1.0, found.u.centre()[groups.rows])
    apart = total(proposal.depth + 1, *difference).middle[0]
    # Put it on its sphere, by a difference of norms that cancellation doesn't spoil.
    excess = np.add.reduceat((2 * gradient + apart) * apart / groups.unit**2, groups.starts)
    excess /= slopes.group_weights**2 * (norms + 1)
    excess = np.where(aimed & (groups.p == 2), excess, norms - 1)
    steep = (groups.p < 2) & (
        slopes.dual_norms(u.middle[0] - found.u.middle[0]) > _LEAST_MISALIGNMENT
    )
    kept = groups.spread(((groups.p == 2) | steep) & (norms > 0.5))
    held = found.values.middle[0, groups.rows] == 0  # by other rows, whose multipliers balance it
    kept &= ~(held & groups.spread(steep & aimed))
    return np.where(kept, apart - groups.spread(excess / norms) * (gradient + apart), 0.0)


def on_simple_rows(objective: Objective, signs: Array, z: Enclosure) -> Enclosure:
    """Return z with the active simple rows met exactly: a region is flat, or is at its bound."""
    table, edges = objective.table, objective.table.edges
    on = edges.simple & (signs[: table.rows] == 0)
    if not on.any() or (
        z.parts.shape[1] == 1
        and not np.any((Statement.of(objective).rows @ z.parts[0, 0] != table.offset) & on)
    ):
        return z.centre()
    count, labels = components(table.size, edges.head, edges.tail, on & ~edges.unary)
    member, bounds = np.zeros(count, dtype=int), np.flatnonzero(on & edges.unary)
    member[labels] = np.arange(table.size)
    values = z.centre().parts[..., member]
    if len(bounds):
        head, tail = edges.head[bounds], edges.tail[bounds]
        offsets = Statement.of(objective).offset(max(z.limbs, 2))[bounds]
        fixed = total(z.limbs, (np.where(head < tail, 1.0, -1.0), offsets))
        values[..., labels[np.minimum(head, tail)]] = fixed.centre().parts
    return Enclosure(np.ascontiguousarray(values[..., labels]), z.limbs)


@dataclass(frozen=True, eq=False)
class Step:
    """Newton's step on one face.

    Attributes
    ----------
    share
        Of itself, what the solve may have left wrong.
    ray
        Where the face is flat and yet slopes, the way down; else None.
    """

    dz: Array
    du: Array
    share: float
    ray: Array | None
