"""The proof itself. docs/certification.md derives each line.

Let z° minimize the objective over the face's hull. The proposal's residuals bound its distance from
z° and from the multipliers there. If every inactive row keeps its sign over that distance, and
every active one's multiplier stays in its interval, then z° is a minimizer and lies on the face.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import apply
from regcvx.objective import Objective
from regcvx.objective.products import OnProducts
from regcvx.proof.conditions import Conditions, conditions
from regcvx.proof.enclosure import Enclosure, norm, total
from regcvx.proof.evidence.face import PRECISE_FROM, Faces, faces_of
from regcvx.proof.evidence.operators import faces_from_products
from regcvx.proof.gap import radius
from regcvx.proof.magnitudes import within_range
from regcvx.proof.proposal import Proposal
from regcvx.proof.reasons import Assumption, Reason
from regcvx.proof.regions import regions
from regcvx.proof.statement import UP, Statement

# No precision shows that a multiplier is exactly on its bound. One that is enclosed within this
# share of the smallest slope or gradient in the problem is a tie, and counts as meeting it.
TIE = 1e-50
USABLE = 1e-6  # of max |x|: a point within such a bound is the minimizer to working precision
_ROUNDED = 1e-13  # of ‖z‖: the most that a row may miss, where rows are dependent to rounding
_VANISHED = 1e-40  # of the problem's smallest length: an x that may be 0 has no size of its own


@dataclass(frozen=True, eq=False)
class Grounds:
    """What the proof found out about a proposal, on which a `Claim` rests.

    A solver may read it to decide what to try next. Each array has a row for each problem.

    Attributes
    ----------
    conditions
        The residuals, as the proof evaluated them; None if the solver asked for no proof.
    reason, assumes
        The first condition that failed, as a `Reason`; and the rules that were used.
    to_face, distance
        From the proposal's z to z°, and to a minimizer, entry by entry. They differ only where a
        rule is used or the face is open, and are infinite if nothing is proved.
    strict
        Whether the multipliers have slack, so that the active rows vanish at every minimizer.
    unique, many
        Whether x is proved to be the only minimizer; or proved not to be.
    regular
        Whether the face has positive μ and τ and an exact rank, so that a better proposal helps.
    singular, seems_flat
        Whether its rows have a rank, and yet no positive μ was found; and whether the evidence
        suggests, without proof, that x can move along the face at no cost.
    gap_tried
        Whether `distance` has been sought from the duality gap, where the face is open.
    """

    objective: Objective
    data: Array
    proposal: Proposal
    conditions: Conditions | None
    reason: Array
    assumes: Array
    to_face: Array
    distance: Array
    dimension: Array
    strict: Array
    unique: Array
    many: Array
    regular: Array
    singular: Array
    seems_flat: Array
    gap_tried: bool = False

    @classmethod
    def untried(
        cls, objective: Objective, data: Array, proposal: Proposal, reason: Reason
    ) -> "Grounds":
        """Return the grounds for no claim at all, where no proof is tried for this reason."""
        count = len(data)
        never, endless = np.zeros(count, bool), np.full((count, objective.table.size), np.inf)
        return cls(
            objective,
            data,
            proposal,
            conditions=None,
            reason=np.full(count, reason, np.int8),
            assumes=np.zeros(count, np.int8),
            to_face=endless,
            distance=endless,
            dimension=np.full(count, -1),
            strict=never,
            unique=never,
            many=never,
            regular=never,
            singular=never,
            seems_flat=never,
        )

    @property
    def proved(self) -> Array:
        """Return whether a minimizer lies on the proposed face, within `distance` of z."""
        return np.asarray(self.reason == 0)

    def problem(self, k: int) -> "Grounds":
        """Return the grounds for the k-th proposal of a batch."""
        if len(self.data) == 1:
            return self
        own = vars(self).items()
        arrays: Any = {name: v[k : k + 1] for name, v in own if isinstance(v, np.ndarray)}
        conditions = self.conditions and self.conditions.problem(k)
        return replace(self, proposal=self.proposal[k], conditions=conditions, **arrays)

    def within(self, share: float) -> Array:
        """Return whether it is proved, with a distance under this share of x's largest entry.

        An x that can't be told from 0 has no size, so there a distance far below the problem's
        scale will do.
        """
        entries = self.objective.table.entries
        x, distance = np.abs(self.proposal.z.middle[:, :entries]), self.distance[:, :entries]
        near = distance.max(axis=1) <= share * x.max(axis=1)
        if self.proposal.depth >= PRECISE_FROM:
            for k in np.flatnonzero(self.proved & ~near & np.all(x <= distance, axis=1)).tolist():
                length = smallest_scales(self.objective, self.data[k])[1]
                near[k] = distance[k].max() <= _VANISHED * length
        return np.asarray(self.proved & near)


def error_bound(x: Array, z: Enclosure, distance: Array) -> Array:
    """Return, for each row, the largest entry of |x − z| + distance, rounded upwards."""
    n = x.shape[1]
    same = z.limbs == 1 and np.array_equal(x, z.parts[:, 0, :n])
    gap = 0.0 if same else total(z.limbs + 1, (1.0, x), (-1.0, z[:n])).magnitude
    return np.asarray(np.max(gap + distance[:, :n], axis=1) * UP)


@dataclass(frozen=True, eq=False)
class _Radii:
    """How far z° and its multipliers can be from the proposal, with an entry for each problem."""

    fixed: Array  # the move that it takes to meet the simple rows
    point: Array  # the whole distance
    simple: Array  # the change in a simple row's multiplier
    general: Array  # the change in a general row's multiplier, times its length
    valid: Array


def prove(objective: Objective, data: Array, proposal: Proposal) -> Grounds:
    """Decide whether a minimizer lies on the proposed face, and bound its distance from z.

    `data` has a row for each problem. With products, there is only one problem.
    Overflow gives ∞ or NaN, and those pass no test.
    """
    found = conditions(objective, data, proposal)
    if isinstance(objective, OnProducts):
        face = faces_from_products(objective, data[0], proposal.signs[0], found.values)
    else:
        face = faces_of(objective, proposal.signs, found, proposal.depth >= PRECISE_FROM)
    return _decide(objective, data, proposal, found, face)


def _decide(
    objective: Objective, data: Array, proposal: Proposal, found: Conditions, face: Faces
) -> Grounds:
    """Hold the radii that follow from the residuals and the evidence against their margins."""
    statement, table, signs = Statement.of(objective), objective.table, proposal.signs
    reason, assumes = np.zeros((2, len(signs)), np.int8)

    def require(holds: Any, otherwise: Reason | Array) -> None:
        if not (holds is True or np.asarray(holds).all()):
            reason[:] = np.where((reason == 0) & np.logical_not(holds), otherwise, reason)

    def lacking_margin(rows: Array) -> Array:
        in_groups = rows[:, table.groups.rows].any(axis=1)
        return np.where(in_groups, Reason.SMALL_GROUPS, Reason.SMALL_MARGIN)

    well_formed = ~table.forbidden(signs) & (signs == table.groups.join(np.sign(signs)))
    require(within_range(objective, data), Reason.OUT_OF_RANGE)
    require(statement.convex(objective.design.weights), Reason.CONVEXITY_UNPROVED)
    require(well_formed.all(axis=1), Reason.NOT_CONVERGED)
    require(np.isfinite(proposal.z.middle).all(axis=1), Reason.NOT_CONVERGED)
    require(face.accurate, Reason.INACCURATE_OPERATOR)
    radii, nearby = _radii(objective, proposal, found, face), face.truncated > 0
    if not radii.valid.all():
        require(radii.valid, _obstacle(objective, face))
    to_face = _entrywise(statement, face, radii.fixed, radii.point)
    changes = _row_changes(objective, found, to_face)
    if (crossing := _may_change_sign(objective, signs, found, changes)).any():
        require(~crossing.any(axis=1), lacking_margin(crossing))
    dimension = face.free_regions - face.rank
    if (loose := ((signs == 0) & ~face.general)[:, table.rows :]).any():
        # This ball's normal isn't proved to be independent of the other rows, so the proposal must
        # be the minimizer itself. A line meets a sphere in isolated points, whether it crosses or
        # touches it. In a wider hull, the dimension would depend on which it does.
        exact = (found.values.magnitude + changes)[:, table.rows :] == 0
        isolated = np.all(exact | ~loose, axis=1) & (dimension <= (table.size == table.entries))
        require(isolated | ~loose.any(axis=1), Reason.DEPENDENT_ROWS)
        dimension = dimension * ~loose.any(axis=1)
    degenerate, overrun = _degenerate(objective, signs, found, face, radii)
    strict, distance = ~np.asarray(degenerate.any(axis=1)), to_face.copy()
    convexity = statement.convexity(statement.eigenvalue_bound, objective.design.weights)
    unique = (strict & (face.many == 0)) | (convexity > 0)
    for k in np.flatnonzero((reason == 0) & (~strict | nearby)).tolist():
        others, margin = np.arange(len(signs)) != k, lacking_margin(degenerate[k : k + 1])
        if not strict[k]:  # no operator's product is accurate enough to show a tie
            require(others | (not isinstance(objective, OnProducts)), margin)
        if not strict[k] and reason[k] == 0:
            require(others | (overrun[k] <= TIE * smallest_scales(objective, data[k])[0]), margin)
        assumes[k] = Assumption.TIE_RULE * (overrun[k] > 0)
        assumes[k] |= Assumption.DEPENDENT_ROWS_RULE * nearby[k]
        if reason[k] == 0 and (assumes[k] or not unique[k]):
            sides = np.where(found.u.middle[k] > objective.slopes.halfway, 1, -1)
            relaxed = np.where(degenerate[k] & table.scalar, sides, signs[k]).astype(np.int8)
            true = radius(objective, data[k], proposal[k], relaxed)
            unique[k] |= true.unique
            if assumes[k]:  # a rule concerns the face alone, so the bound must do without it
                distance[k] = true.value / statement.scale * UP
                require(
                    others | (true.value < np.inf), Reason.DEPENDENT_ROWS if nearby[k] else margin
                )
    proved = reason == 0
    return Grounds(
        objective,
        data,
        proposal,
        conditions=found,
        reason=reason,
        assumes=assumes * proved,
        to_face=np.where(proved[:, None], to_face, np.inf),
        distance=np.where(proved[:, None], distance, np.inf),
        dimension=np.where(proved, dimension, -1),
        strict=proved & strict,
        unique=proved & unique,
        many=proved & (face.many > 0),
        regular=(face.curvature > 0) & (face.independence > 0) & ~nearby,
        singular=(face.independence > 0) & ~(face.curvature > 0),
        seems_flat=(face.many < 0) & ~(face.curvature > 0),
    )


def _obstacle(objective: Objective, face: Faces) -> Array:
    """Return, for each face, the reason why its radii don't hold, if they don't."""
    table = objective.table
    bent = Reason.SMALL_MARGIN if table.balls else Reason.NOT_CONVERGED
    return np.select(
        [~(face.independence > 0), ~(face.curvature > 0), face.truncated > 0],
        [Reason.DEPENDENT_ROWS, Reason.SINGULAR_FACE, Reason.DEPENDENT_ROWS],
        Reason.SMALL_GROUPS if table.groups else bent,
    )


def _may_change_sign(
    objective: Objective, signs: Array, found: Conditions, changes: Array
) -> Array:
    """Return the inactive rows that may reach their kinks, and the nonzero groups that may vanish.

    `changes` says how far each row can move.
    """
    groups, t = objective.table.groups, found.values
    keeps = t.least(signs) > changes
    if groups:
        nonzero = (t.least(np.sign(t.middle)) > changes)[:, groups.rows]
        keeps[:, groups.rows] = groups.spread(np.logical_or.reduceat(nonzero, groups.starts, 1))
    return np.asarray(~keeps & (signs != 0))


def _times(factor: Array | float, size: Array) -> Array:
    """Return the product, in which an exact 0 stays 0 even beside ∞."""
    return np.where(size == 0, 0.0, factor * size)


def _radii(objective: Objective, proposal: Proposal, found: Conditions, face: Faces) -> _Radii:
    """Return how far z° and its multipliers can be from the proposal.

    Let the Hessian lie between μ and L on the hull, and let τ be the least singular value of the
    active general rows K. Let ρ be the proposal's residual, `fixed` the move that meets the simple
    rows, and e what the general rows miss. V(r) bounds the change in the groups' gradient within r.

    - a move of a = fixed + (e + ‖K‖ fixed) / τ puts z on the hull;
    - the residual there is at most g = ρ + L a + V(a);
    - so z° is within R = a + g / μ, and its residual is at most c = g + g √(L / μ) + V(R);
    - the general rows take their part of c with a change of c / τ, and simple rows take the rest.

    Where the groups lie apart, no active row acts on a nonzero group's entries, so V(R) drops out.
    """
    statement, table, curved = Statement.of(objective), objective.table, found.curved
    weights, signs = objective.design.weights, proposal.signs
    # The curvature of groups and balls doesn't grow with the blocks' weights.
    mu = statement.convexity(face.curvature, (*weights, 1.0) if curved else weights)
    highest, tau, width = max(weights) * statement.highest, face.independence, statement.scale_norm
    missed, size = found.values.magnitude, np.zeros(len(signs))
    simple = (signs[:, : table.rows] == 0) & table.edges.simple
    fixed = width * np.sum(missed[:, : table.rows], axis=1, where=simple) * UP
    residual = norm(found.residual.magnitude, statement.scale) + found.operator_error
    constraint_residual, allowance = 0 * fixed, 0 * fixed
    valid = (mu > 0) & (tau > 0)
    if face.general.any():
        size = np.minimum(
            np.sqrt(face.general.sum(axis=1)), statement.rows_norm + len(table.balls) + 1
        )
        constraint_residual = norm(missed * face.general, face.lengths)
    if face.truncated.any():
        # The nearby model's rows of penalties vanish where the proposal meets the constraints.
        nearby, hard = face.truncated > 0, face.general & table.hard
        length = norm(proposal.z.magnitude * statement.scale)
        to_hard = norm(missed * hard, face.lengths)
        to_hard += size * (to_hard + size * fixed) / face.constraints
        valid &= ~nearby | (constraint_residual + to_hard <= _ROUNDED * length)
        constraint_residual = np.where(nearby, to_hard, constraint_residual)
        residual += face.truncated * norm(found.u.magnitude * face.lengths * (face.general & ~hard))
    balls = face.general[:, table.rows :]
    if curved and table.balls:  # their second-order terms are allowed for now, and checked below
        bending = curved.kappa / statement.scale.min() ** 2
        highest += np.sum(bending * found.u[table.rows :].magnitude, axis=1)
        allowance = (residual + constraint_residual + fixed) * balls.any(axis=1)
    hull = (fixed + (constraint_residual + allowance + size * fixed) / tau) * UP

    def variation(extent: Array) -> Array | float:
        if not (curved and table.groups):
            return 0.0
        distance = _entrywise(statement, face, fixed, extent)
        return curved.variation(_row_changes(objective, found, distance))

    on_hull = (residual + allowance + _times(highest, hull) + variation(hull)) * UP
    point = (hull + on_hull / mu) * UP
    turning = 0.0 if table.separate else variation(point)
    change = (on_hull + on_hull * np.sqrt(highest / mu) + turning) * UP
    general = change / tau * UP
    valid &= np.isfinite(point + change) & (point <= face.radius)
    if curved and balls.any():
        second = np.sum(bending / face.lengths[:, table.rows :], axis=1, where=balls) * UP
        valid &= ~balls.any(axis=1) | (second * point * np.maximum(general, point) <= allowance)
    if curved and len(bent := np.flatnonzero(face.bend < np.inf)):
        changes = _row_changes(objective, found, _entrywise(statement, face, fixed, point))
        for k in bent.tolist():
            valid[k] &= curved.problem(k).largest_rotation(changes[k]) <= face.bend[k]
    return _Radii(fixed, point, width * (change + size * general) * UP, general, valid)


def _entrywise(statement: Statement, face: Faces, fixed: Array, extent: Array) -> Array:
    """Return a bound on each entry's move, from the bound `extent` on the norm of the move.

    An entry that an active bound fixes moves only by `fixed`, to meet that bound.
    """
    return np.where(face.labels >= 0, extent[:, None], fixed[:, None]) / statement.scale


def _row_changes(objective: Objective, found: Conditions, distance: Array) -> Array:
    """Return how far each row's t can move when each entry of z moves by `distance`."""
    changes = [apply(Statement.of(objective).absolute, distance)]
    if found.curved:
        for normal, kappa in zip(found.curved.normals, found.curved.kappa, strict=True):
            changes.append(
                np.sum((normal.magnitude + kappa * distance) * distance, 1, keepdims=True)
            )
    return (np.hstack(changes) if len(changes) > 1 else changes[0]) * UP


def _degenerate(
    objective: Objective, signs: Array, found: Conditions, face: Faces, radii: _Radii
) -> tuple[Array, Array]:
    """Return the rows whose multipliers may reach or pass their bounds, and the most they pass by.

    The residual is carried by the general rows, and by any simple rows that connect each region.
    Other multipliers stay as they are.
    """
    table, edges = objective.table, objective.table.edges
    simple = (signs == 0) & table.simple
    degenerate = simple & ~(found.slack > radii.simple[:, None] * face.reach)
    if len(unsure := np.flatnonzero(degenerate.any(axis=1))):
        interior = np.ascontiguousarray((simple & ~degenerate)[unsure, : table.rows])
        counts = regions(table.size, edges.head, edges.tail, interior)[0]
        degenerate[unsure[counts == face.free_regions[unsure]]] = False
    overrun = np.where(degenerate.any(axis=1), radii.simple, 0.0)
    if face.general.any():
        changes = radii.general[:, None] / face.lengths * UP
        own = face.general & ~(found.slack > changes)
        degenerate = degenerate | own
        overrun = np.maximum(overrun, np.max(changes, 1, where=own, initial=0.0))
    return degenerate, overrun


def smallest_scales(objective: Objective, data: Array) -> tuple[float, float]:
    """Return the smallest nonzero gradient or slope in the problem, and its smallest length."""
    table, scale = objective.table, Statement.of(objective).scale
    gradients = np.abs(objective.targets.whiten(data)) @ abs(objective.design.lifted)
    slopes = np.abs(np.concatenate([table.lower, table.upper, table.cost, table.groups.weights]))
    pulls = np.append(gradients, objective.strength * slopes)
    heaviest = max(objective.design.weights) * scale.max() ** 2
    lengths = np.concatenate(
        [pulls / heaviest, np.abs(table.offset), [b.radius for b in table.balls]]
    )
    usable = [values[np.isfinite(values) & (values > 0)] for values in (pulls, lengths)]
    pull, length = (float(values.min()) if len(values) else 0.0 for values in usable)
    return pull, length
