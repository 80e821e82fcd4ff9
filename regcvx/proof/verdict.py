"""The proof itself. docs/certification.md derives each line.

Let z° minimize the objective over the face's hull. The witness's residuals bound its distance from
z° and from the multipliers there. If every inactive row keeps its sign over that distance, and
every active one's multiplier stays in its interval, then z° is a minimizer and lies on the face.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import apply
from regcvx.objective import Objective
from regcvx.proof.accumulate import INFLATION
from regcvx.proof.conditions import Conditions, Witness, conditions
from regcvx.proof.enclosure import Enclosure, norm, total
from regcvx.proof.statement import Statement
from regcvx.proof.stiffness import Stiffness, regions, stiffness

# No precision shows that a margin is exactly 0. One that is enclosed within this share of the
# smallest force, or the smallest length, in the problem is a tie, and counts as met.
TIE = 1e-50
_UP = INFLATION**4  # for the roundings in evaluating one bound


@dataclass(frozen=True, eq=False)
class Verdict:
    """A row for each problem.

    Attributes
    ----------
    proved
        Whether a minimizer lies on the face, within `error_bound` of x in every entry.
    distance
        From the witness's `z` to that minimizer, entry by entry; infinite if nothing is proved.
    unique
        Whether no other minimizer exists. False leaves that open.
    stiff
        Whether the face has positive floors, without which no witness can prove it.
    """

    proved: Array
    distance: Array
    dimension: Array
    unique: Array
    stiff: Array
    conditions: Conditions
    x: Array
    z: Enclosure

    def bound(self, x: Array) -> Array:
        """How far any point is from that minimizer, in its worst entry."""
        n = x.shape[1]
        same = self.z.limbs == 1 and np.array_equal(x, self.z.parts[:, 0, :n])
        gap = 0.0 if same else total(self.z.limbs + 1, (1.0, x), (-1.0, self.z[:n])).reach
        return np.asarray(np.max(gap + self.distance[:, :n], axis=1) * _UP)

    @cached_property
    def error_bound(self) -> Array:
        return self.bound(self.x)


@dataclass(frozen=True, eq=False)
class _Bounds:
    """How far z° is from the witness, as columns over the problems."""

    pins: Array  # the part that it takes to meet the simple rows
    hull: Array  # the part that it takes to meet all active rows
    point: Array  # all of it
    simple: Array  # the change in a simple row's multiplier
    general: Array  # the change in a basis row's multiplier, times its length
    valid: Array


def prove(objective: Objective, data: Array, signs: Array, x: Array, witness: Witness) -> Verdict:
    """Each argument has a row for each problem. With curved terms, there is one problem."""
    with np.errstate(all="ignore"):  # overflow gives ∞ or NaN, and those pass no test below
        statement, table = Statement.of(objective), objective.table
        found = conditions(objective, data, signs, witness)
        face = stiffness(objective, signs, witness, found)
        bounds = _bounds(objective, signs, found, face)
        distance = _entrywise(statement, face, bounds.pins, bounds.point)
        well_formed = ~table.forbidden(signs) & (signs == table.groups.join(np.sign(signs)))
        # A group that might vanish has no bound on its gradient, which `valid` has seen.
        keeps_sign = found.values.least(signs) > _row_changes(objective, found, distance)
        proved = bounds.valid & (well_formed & (keeps_sign | (signs == 0) | ~table.scalar)).all(
            axis=1
        )
        drift = _drift(objective, signs, found, face, bounds)
        wobble = _wobble(objective, signs, witness, found, face, bounds)
        tied = np.flatnonzero(proved & ((drift != 0) | ~np.isnan(wobble)))
        for k in tied:
            force, length = smallest_scales(objective, data[k])
            proved[k] = drift[k] <= TIE * length and not wobble[k] > TIE * force
        proved &= np.isfinite(x).all(axis=1)
    return Verdict(
        proved=proved,
        distance=np.where(proved[:, None], distance, np.inf),
        dimension=np.where(proved, face.free_regions - face.basis.sum(axis=1), -1),
        unique=proved & (np.isnan(wobble) | (statement.floor > 0)),
        stiff=(face.curvature > 0) & (face.independence > 0),
        conditions=found,
        x=x,
        z=witness.z.centre(),
    )


def _times(factor: Array | float, size: Array) -> Array:
    """A product in which an exact 0 stays 0, even beside ∞."""
    return np.where(size == 0, 0.0, factor * size)


def _bounds(objective: Objective, signs: Array, found: Conditions, face: Stiffness) -> _Bounds:
    statement, table, curved = Statement.of(objective), objective.table, found.curved
    weights = objective.block_weights
    # The curvature of groups and balls doesn't grow with the blocks' weights.
    mu = face.curvature * min(*weights, 1.0 if curved else np.inf) / _UP
    highest, tau, width = max(weights) * statement.highest, face.independence, statement.scale_norm
    missed, rank = found.values.reach, np.sqrt(face.basis.sum(axis=1))
    simple = (signs[:, : table.rows] == 0) & table.edges.simple
    pins = width * np.sum(missed[:, : table.rows], axis=1, where=simple) * _UP
    gap = norm(missed * face.basis, face.lengths) if rank.any() else 0 * pins
    force, allowance = norm(found.imbalance.reach, statement.scale), 0 * pins
    balls = np.flatnonzero(face.basis[0, table.rows :])
    if curved and table.balls:  # their second-order terms are allowed for now, and checked below
        bending = curved.kappa / statement.scale.min() ** 2
        highest += bending @ found.u[table.rows :].reach[0]
        allowance = (force + gap + pins) * bool(len(balls))
    hull = (pins + (gap + allowance + rank * pins) / tau) * _UP

    def variation(reach: Array) -> float:
        if not curved:
            return 0.0
        distance = _entrywise(statement, face, pins, reach)
        return curved.variation(_row_changes(objective, found, distance)[0])

    pull = (force + allowance + _times(highest, hull) + variation(hull)) * _UP
    point = (hull + pull / mu) * _UP
    change = (pull + pull * np.sqrt(highest / mu) + variation(point)) * _UP
    general = change / tau * _UP
    valid = (mu > 0) & (tau > 0) & np.isfinite(point + change)
    bounds = _Bounds(pins, hull, point, width * (change + rank * general) * _UP, general, valid)
    if curved and len(balls):
        second = np.sum(bending[balls] / face.lengths[table.rows + balls]) * _UP
        valid &= second * point * np.maximum(general, point) <= allowance
    if curved and face.bend < np.inf:
        distance = _entrywise(statement, face, bounds.pins, point)
        valid &= curved.turn(_row_changes(objective, found, distance)[0]) <= face.bend
    return bounds


def _entrywise(statement: Statement, face: Stiffness, pins: Array, reach: Array) -> Array:
    """From a norm to each entry. A pinned one moves only to meet its pin."""
    return np.where(face.labels >= 0, reach[:, None], pins[:, None]) / statement.scale


def _row_changes(objective: Objective, found: Conditions, distance: Array) -> Array:
    """How far each t can move when each entry of z moves by `distance`."""
    changes = [apply(Statement.of(objective).absolute, distance)]
    if found.curved:
        for normal, kappa in zip(found.curved.normals, found.curved.kappa, strict=True):
            changes.append(np.sum((normal.reach + kappa * distance) * distance, 1, keepdims=True))
    return np.hstack(changes) * _UP


def _drift(
    objective: Objective, signs: Array, found: Conditions, face: Stiffness, bounds: _Bounds
) -> Array:
    """How far from 0 an active row that depends on others can be at z°."""
    statement, table = Statement.of(objective), objective.table
    rest = (signs == 0) & ~face.basis
    simple = rest[:, : table.rows] & table.edges.simple
    rest[:, : table.rows] &= ~table.edges.simple
    cycles = simple.sum(axis=1) > table.size - face.free_regions
    drift = np.where(cycles, 3 * bounds.pins / statement.scale.min(), 0.0)
    if rest.any():  # a move within the hull leaves such a row as it is, unless it is a ball
        reach = bounds.point if rest[:, table.rows :].any() else bounds.hull
        changes = _row_changes(objective, found, _entrywise(statement, face, bounds.pins, reach))
        drift += np.max(found.values.reach + changes, axis=1, where=rest, initial=0.0)
    return drift


def _wobble(
    objective: Objective,
    signs: Array,
    witness: Witness,
    found: Conditions,
    face: Stiffness,
    bounds: _Bounds,
) -> Array:
    """How far a multiplier can end up outside its interval; NaN if all are strictly inside.

    The imbalance is carried by the basis, and by any simple rows that connect each region. Other
    multipliers stay as they are. An anchor is a row whose interval is the point 0.
    """
    table, edges = objective.table, objective.table.edges
    simple = (signs[:, : table.rows] == 0) & edges.simple
    roomy = simple & (found.slack[:, : table.rows] > bounds.simple[:, None])
    connected = np.ones(len(signs), dtype=bool)
    if len(unsure := np.flatnonzero((roomy != simple).any(axis=1))):
        counts = regions(table.size, edges.head, edges.tail, np.ascontiguousarray(roomy[unsure]))[0]
        connected[unsure] = counts == face.free_regions[unsure]
    if witness.anchors is not None:
        connected &= ~witness.anchors.any(axis=1)
    wobble = np.where(connected, np.nan, bounds.simple)
    if face.basis.any():
        changes = bounds.general[:, None] / face.lengths * _UP
        cramped = face.basis & ~(found.slack > changes)
        worst = np.max(changes, axis=1, where=cramped, initial=0.0)
        wobble = np.where(cramped.any(axis=1), np.fmax(wobble, worst), wobble)
    return wobble


def smallest_scales(objective: Objective, data: Array) -> tuple[float, float]:
    """The smallest force and the smallest length that the problem holds, of those that aren't 0."""
    table, scale = objective.table, Statement.of(objective).scale
    pulls = np.abs(objective.whiten(data)) @ objective.absolute
    slopes = np.abs(np.concatenate([table.lower, table.upper, table.cost, table.groups.weights]))
    forces = np.append(pulls, objective.strength * slopes)
    heaviest = max(objective.block_weights) * scale.max() ** 2
    lengths = np.concatenate(
        [forces / heaviest, np.abs(table.offset), [b.radius for b in table.balls]]
    )
    usable = [values[np.isfinite(values) & (values > 0)] for values in (forces, lengths)]
    force, length = (float(values.min()) if len(values) else 0.0 for values in usable)
    return force, length
