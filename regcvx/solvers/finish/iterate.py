"""A point and its multipliers on a face, with the exact residuals that they leave."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from regcvx.geometry.hulls.graph import components
from regcvx.geometry.points import values_at
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.proof.accumulate import INFLATION
from regcvx.proof.conditions import Conditions, Witness, conditions
from regcvx.proof.enclosure import Enclosure, total
from regcvx.proof.statement import Statement
from regcvx.solvers.proposal import Proposal, Units

# Of the largest multiplier, and times the residual: far more than one correction leaves to do,
# and yet little enough that its own rounding doesn't hold the refinement up.
_INSET, _INSET_RESIDUALS = 1e-8, 1e5
_TURNED = 1e-11  # of its weight: for p < 2, a smaller turn is lost in the rounding of its powers
_GROUPS = 1e3  # times h: tiny groups that aren't 0 are far commoner than tiny rooms


def face_of(objective: Objective, units: Units, start: Proposal) -> Array:
    """A row is active if u + h t is in its interval. That needs no threshold.

    h is the data's curvature, or less where the interval is narrow beside the size of z.
    """
    if start.signs is not None:
        return np.where(objective.table.forbidden(start.signs), 0, start.signs).astype(np.int8)
    table, groups = objective.table, objective.table.groups
    z = Enclosure.of(start.z).middle[0]
    size = np.abs(z * units.scale).max()
    widths = objective.slopes.upper - objective.slopes.lower
    widths[groups.rows] = 2 * groups.spread(objective.slopes.group_weights) * groups.unit
    pushed = values_at(table, z) * np.fmin(units.lengths**-2.0, widths / (units.lengths * size))
    signs = (start.u + pushed > objective.slopes.upper).astype(np.int8) - (
        start.u + pushed < objective.slopes.lower
    )
    if groups:
        signs[groups.rows] = groups.spread(
            objective.slopes.dual_norms(start.u) + _GROUPS * objective.slopes.dual_norms(pushed) > 1
        )
    return signs


@dataclass(frozen=True, eq=False)
class Iterate:
    """A nonzero group's multiplier should be its gradient, which is what the proof takes it for.

    But a small group turns a long way for a small error in z, and for p < 2 so does a small entry.
    So Newton's method keeps such a group's own multiplier, and `turn` is how far that is from the
    gradient.
    """

    objective: Objective
    units: Units
    signs: Array
    witness: Witness
    found: Conditions
    turn: Array

    @classmethod
    def at(
        cls,
        objective: Objective,
        units: Units,
        data: Array,
        signs: Array,
        z: Enclosure,
        u: Enclosure,
    ) -> "Iterate":
        """z is first put exactly on the active simple rows."""
        table = objective.table
        groups = objective.table.groups
        witness = Witness(on_simple_rows(objective, signs, z), u)
        found, turn = conditions(objective, data[None], signs[None], witness), np.zeros(len(signs))
        if not np.any(signs[groups.rows]):
            return cls(objective, units, signs, witness, found, turn)
        # A group that was just released is still 0, and has no gradient.
        shown = signs * groups.join((table.scalar | np.isfinite(found.u.radius[0])).astype(np.int8))
        if not np.array_equal(shown, signs):
            found = conditions(objective, data[None], shown[None], witness)
        gradient, weight = found.u.middle[0, groups.rows], objective.slopes.group_weights
        apart = total(
            witness.depth + 1, (1.0, u[groups.rows]), (-1.0, found.u.centre()[groups.rows])
        ).middle[0]
        # Put it on its sphere, by a difference of norms that cancellation doesn't spoil.
        norms = objective.slopes.dual_norms(u.middle[0])
        excess = (
            np.add.reduceat((2 * gradient + apart) * apart / groups.unit**2, groups.starts)
            / weight**2
        )
        excess = np.where(shown[groups.rows][groups.starts] != 0, excess / (norms + 1), norms - 1)
        excess = np.where(groups.p == 2, excess, norms - 1)
        steep = (groups.p < 2) & (
            objective.slopes.dual_norms(u.middle[0] - found.u.middle[0]) > _TURNED
        )
        kept = (signs[groups.rows] != 0) & groups.spread(((groups.p == 2) | steep) & (norms > 0.5))
        held = found.values.middle[0, groups.rows] == 0  # by other rows, which take its force
        kept &= ~(held & groups.spread(steep & (shown[groups.rows][groups.starts] != 0)))
        turn[groups.rows] = np.where(
            kept, apart - groups.spread(excess / norms) * (gradient + apart), 0.0
        )
        return cls(objective, units, signs, witness, found, turn)

    @property
    def z(self) -> Array:
        return np.asarray(self.witness.z.middle[0])

    @property
    def t(self) -> Array:
        return np.asarray(self.found.values.middle[0])

    @cached_property
    def u(self) -> Array:
        return np.asarray(self.found.u.middle[0] + self.turn)

    @cached_property
    def residual(self) -> Array:
        """The gradient of the Lagrangian at `u`."""
        found, rows = self.found.residual.middle[0], self.objective.table.rows
        return np.asarray(
            found + self.turn[:rows] @ Statement.of(self.objective).rows
            if self.turn.any()
            else found
        )

    @cached_property
    def size(self) -> float:
        """The largest residual in the conditions as the proof reads them, in the units."""
        missed = np.abs(self.t) * (self.signs == 0) / self.units.lengths
        return float(
            np.maximum(
                missed.max(initial=0.0),
                np.abs(self.found.residual.middle[0] / self.units.scale).max(),
            )
        )

    @cached_property
    def gap(self) -> float:
        """About the duality gap, by which to choose among iterates that aren't proved."""
        objective, table, groups = self.objective, self.objective.table, self.objective.table.groups
        wrong = np.abs(self.t) * ((self.signs * self.t <= 0) & (table.scalar | (self.signs == 0)))
        forces = np.where(
            table.scalar & ~table.hard,
            objective.slopes.upper - objective.slopes.lower,
            np.abs(self.u) + 1 / self.units.lengths,
        )
        gap = wrong @ forces + np.sum((self.residual / self.units.scale) ** 2)
        if self.turn.any():
            norms = groups.directions(self.t)[0] * objective.slopes.group_weights
            gap += norms @ objective.slopes.dual_norms(self.turn) ** 2 / 2
        return float(gap) if np.isfinite(gap) else np.inf

    @cached_property
    def inset(self) -> Array:
        """How far inside its bound to put a multiplier, so that it has room at the end."""
        lengths = self.units.lengths
        widths = self.objective.slopes.upper - self.objective.slopes.lower
        force = np.abs(self.u * lengths).max(initial=0.0)
        return np.asarray(
            np.minimum(min(_INSET * force, _INSET_RESIDUALS * self.size) / lengths, widths / 4)
        )

    def rooms(self) -> tuple[Array, Array]:
        """How far each scalar multiplier may fall and rise; near a bound, by the proof's slack."""
        objective, slack = self.objective, self.found.slack[0] * INFLATION
        near = slack < (objective.slopes.upper - objective.slopes.lower) / 8
        rising = self.u > objective.slopes.halfway
        return np.where(near & ~rising, -slack, objective.slopes.lower - self.u), np.where(
            near & rising, slack, objective.slopes.upper - self.u
        )

    def moved(self, depth: int, step: Array, change: Array) -> tuple[Enclosure, Enclosure]:
        """z and u, in so many doubles."""
        z = total(max(depth, 2), (1.0, self.witness.z), (1.0, step))
        u = total(max(depth, 2), (1.0, self.found.u.centre()), (1.0, self.turn), (1.0, change))
        return (
            (z.centre(), u.centre())
            if depth > 1
            else (Enclosure.of(z.middle), Enclosure.of(u.middle))
        )


def on_simple_rows(objective: Objective, signs: Array, z: Enclosure) -> Enclosure:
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
    """A correction on one face.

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
