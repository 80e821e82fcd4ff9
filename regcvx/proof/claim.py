"""The judge, which makes every claim about a result.

`judge` is given the problem, its data and a batch of proposals. It takes nothing else from a
solver: it evaluates the residuals and finds the evidence itself. So a wrong proposal can cost a
certificate, and can't gain one.

A `Claim` keeps the grounds that the judge found, and three further questions can be put to those:
`with_gap_bound`, `about` and `with_rival`. Each has a cost, so a solver asks only when it must.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from regcvx.geometry.points import lift, signs_at, values_at
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective, extended_data, projection_problem
from regcvx.objective.products import OnProducts
from regcvx.proof.enclosure import Enclosure, total
from regcvx.proof.evidence import duality
from regcvx.proof.evidence.calibration import Calibration
from regcvx.proof.evidence.operators import distance_in_x, distance_off_face
from regcvx.proof.gap import Radius, radius
from regcvx.proof.magnitudes import within_range
from regcvx.proof.opening import faces_of_x, signs_of_x
from regcvx.proof.proposal import Proposal, Splits
from regcvx.proof.reasons import Assumption, Reason
from regcvx.proof.residual import STATIONARY, kkt_residual, relative_residual
from regcvx.proof.rounding import rounded_points
from regcvx.proof.statement import UP, Statement, is_strictly_convex
from regcvx.proof.verdict import USABLE, Grounds, error_bound, prove

# The fields of a `Claim` that have a row for each problem, and that a checkpoint stores.
STORED = (
    *("x", "pattern", "dimension", "reason", "assumes", "error_bound", "kkt_residual"),
    *("unique", "seems_non_unique", "from_products"),
)


@dataclass(frozen=True, eq=False)
class Claim:
    """All that a user is told of a batch of results, a row each. Only `proof/` builds one.

    Attributes
    ----------
    pattern, dimension
        The face, with its signs in the order that a `Face` lists. An unknown one has dimension −1.
    reason, assumes
        A `Reason`, which is `NONE` exactly where the result is certified; and an `Assumption`.
    error_bound
        No entry of x is further than this from a minimizer.
    unique
        1 if it is proved that there is no other minimizer, 0 if another is proved, and else −1.
    seems_non_unique
        Whether there are signs of another minimizer that fall short of a proof.
    from_products
        Whether A was known through its products alone.
    penalty, multipliers, grounds
        f(x), where auxiliary variables were found; u, for the rows as the user gave them; and what
        the proof found. These are not stored, and joining or slicing drops them.
    """

    x: Array
    pattern: Array
    dimension: Array
    reason: Array
    assumes: Array
    error_bound: Array
    kkt_residual: Array
    unique: Array
    seems_non_unique: Array
    from_products: Array
    penalty: Array | None = None
    multipliers: Array | None = None
    _grounds: Grounds | None = None

    @property
    def certified(self) -> Array:
        """Return whether a minimizer is proved to lie on the face, within `error_bound` of x."""
        return np.asarray(self.reason == 0)

    @property
    def grounds(self) -> Grounds:
        """Return what the proof found, for a claim that has come straight from `judge`."""
        assert self._grounds is not None
        return self._grounds

    def with_gap_bound(self) -> "Claim":
        """Return this claim about one problem, with a bound from the duality gap if it has none."""
        grounds = self.grounds
        if grounds.proved[0] or grounds.gap_tried:
            return self
        with np.errstate(all="ignore"):
            return _claim(_bounded_by_gap(grounds))

    def about(self, point: Array) -> "Claim":
        """Return the claim about any other point of one problem, as that point stands.

        `point` is x followed by any auxiliary variables. It is certified if it shows the proved
        face and is the minimizer to working precision. Its bound holds either way.
        """
        with np.errstate(all="ignore"):
            return _claim_about(self, point)

    def with_rival(self, rival: "Claim") -> "Claim":
        """Return this claim about one problem, given another that may show a second minimizer.

        It does if the two points are further apart than their distances from minimizers allow.
        """
        own, other = self.grounds, rival.grounds
        same_problem = own.objective is other.objective and np.array_equal(own.data, other.data)
        depth = max(own.proposal.depth, other.proposal.depth) + 1
        apart = total(depth, (1.0, other.proposal.z), (-1.0, own.proposal.z))
        reach = apart.radius + other.distance + own.distance
        differs = (np.abs(apart.middle) > 2 * reach)[:, : own.objective.table.entries].any()
        if same_problem & differs & np.isfinite(self.error_bound + rival.error_bound)[0]:
            return replace(self, unique=np.zeros(1, np.int8))
        return self.doubting(True)

    def doubting(self, uniqueness: Any) -> "Claim":
        """Return the claim with a solver's remark that there seem to be other minimizers."""
        return replace(self, seems_non_unique=self.seems_non_unique | uniqueness)

    # The rest moves whole rows between claims, and changes none.

    @classmethod
    def joined(cls, parts: Sequence["Claim"]) -> "Claim":
        """Return the rows of all the parts, end to end."""
        if len(parts) == 1:
            return parts[0]
        arrays: Any = {name: np.concatenate([getattr(p, name) for p in parts]) for name in STORED}
        return cls(**arrays)

    def arrays(self) -> dict[str, Array]:
        """Return the fields that have a row for each problem, by name."""
        return {name: getattr(self, name) for name in STORED}

    def rows(self, part: slice) -> "Claim":
        """Return a view of some rows."""
        arrays: Any = {name: array[part] for name, array in self.arrays().items()}
        return Claim(**arrays)

    def fill(self, start: int, other: "Claim") -> int:
        """Overwrite rows from `start` with as many of `other`'s as fit; return the next index."""
        stop = min(start + len(other.x), len(self.x))
        for name in STORED:
            getattr(self, name)[start:stop] = getattr(other, name)[: max(stop - start, 0)]
        return stop

    def place(self, rows: Array, other: "Claim") -> None:
        """Overwrite these rows with those of `other`."""
        for name in STORED:
            getattr(self, name)[rows] = getattr(other, name)


def judge(objective: Objective, data: Array, proposal: Proposal) -> Claim:
    """Return what can be claimed of each proposal, as an answer for the same row of `data`.

    A result is certified if the proposed face is proved. Otherwise its `reason` is the first
    condition that failed, and it has no bound until `Claim.with_gap_bound` is asked for one.
    """
    if len(data) > 1 and _by_products(objective):
        each = (judge(objective, row[None], proposal[k]) for k, row in enumerate(data))
        return Claim.joined(list(each))
    with np.errstate(all="ignore"):  # overflow gives ∞ or NaN, and those pass no test
        proposal = _own_copy(objective, proposal)
        if reason := _why_no_proof(objective, data, proposal):
            return _claim(Grounds.untried(objective, data, proposal, reason))
        shapes = proposal.z.middle.shape, proposal.u.middle.shape, proposal.signs.shape
        sizes = objective.table.size, len(objective.table.lower), len(objective.table.lower)
        assert shapes == tuple((len(data), size) for size in sizes), "a proposal has another shape"
        return _claim(prove(objective, data, proposal))


def unjudged(
    objective: Objective,
    x: Array,
    reason: Reason = Reason.INEXACT_SOLVER,
    face: tuple[Array, Any] | None = None,
) -> Claim:
    """Return a claim of nothing about each row of x, which is never certified.

    `face` has the sign vectors and the dimensions that an inexact solver states for its points.
    """
    count, width = len(x), sum(size for _, size in objective.layout)
    pattern = np.zeros((count, width), np.int8)
    if face is not None:
        pattern[:] = objective.extended.table.patterns.of(face[0])
    return Claim(
        x=x,
        pattern=pattern,
        dimension=np.full(count, -1 if face is None else face[1]),
        reason=np.full(count, reason or Reason.INEXACT_SOLVER, np.int8),
        assumes=np.zeros(count, np.int8),
        error_bound=np.full(count, np.inf),
        kkt_residual=np.full(count, np.nan),
        unique=np.full(count, -1, np.int8),
        seems_non_unique=np.zeros(count, bool),
        from_products=np.zeros(count, bool),
    )


def room_for(objective: Objective, count: int) -> Claim:
    """Return so many rows that claim nothing, for `Claim.fill` to overwrite."""
    return unjudged(objective, np.zeros((count, objective.n)), Reason.NOT_RECORDED)


def _by_products(objective: Objective) -> bool:
    return isinstance(objective, OnProducts)


def _own_copy(objective: Objective, proposal: Proposal) -> Proposal:
    """Return the proposal's numbers alone, without a radius or a value that a solver has cached.

    An operator takes one double for each entry, so there z is rounded first.
    """
    z, u = (Enclosure(v.parts[:, : v.limbs].copy(), v.limbs) for v in (proposal.z, proposal.u))
    z = Enclosure.of(z.middle) if _by_products(objective) else z
    signs = None if proposal.signs is None else proposal.signs.astype(np.int8)
    return replace(proposal, z=z, u=u, signs=signs)


def _why_no_proof(objective: Objective, data: Array, proposal: Proposal) -> Reason:
    """Return why no proof of a face is tried, or `NONE` if one is."""
    if objective.function.opaque:
        return proposal.gave_up or Reason.UNREAD_TERM
    if isinstance(objective, OnProducts) and not objective.has_faces:
        return proposal.gave_up or Reason.APPROXIMATE_METHOD
    reason = proposal.gave_up or (Reason.NOT_CONVERGED if proposal.signs is None else Reason.NONE)
    if reason == Reason.NOT_CONVERGED and not within_range(objective, data).any():
        return Reason.OUT_OF_RANGE
    return reason


def _claim(grounds: Grounds, given: Array | None = None) -> Claim:
    """Return what the grounds show of the proposals' own points, or of the `given` ones."""
    objective, table, proposal = grounds.objective, grounds.objective.table, grounds.proposal
    points, bound = _points_and_bounds(grounds, given)
    x, reason = np.ascontiguousarray(points[:, : table.entries]), grounds.reason.copy()
    signs, dimension = proposal.signs, grounds.dimension
    if objective.function.auxiliaries and grounds.proved.any():
        signs, dimension = faces_of_x(grounds)
        reason[grounds.proved & (dimension < 0)] = Reason.AUXILIARY_VARIABLES
    unique = np.where(grounds.unique, 1, np.where(grounds.many, 0, -1)).astype(np.int8)
    if not grounds.unique.all() and _is_strictly_convex(objective):
        unique[:] = 1
    for k in np.flatnonzero(np.isfinite(bound)).tolist() if objective.operators else ():
        if not all(each.repeats(x[k]) for each in objective.operators):
            reason[k], bound[k], unique[k] = Reason.INACCURATE_OPERATOR, np.inf, -1
    tests = Assumption.PROBED_MATRIX.value * bool(objective.operators)
    tests += Assumption.OPERATOR_TESTS.value * _by_products(objective)
    certified, claims_something = reason == 0, np.isfinite(bound) | (unique >= 0)
    pattern = np.zeros((len(x), sum(size for _, size in objective.layout)), np.int8)
    if certified.any():
        pattern[certified] = table.patterns.of(signs[certified])
    u = _multipliers(grounds)
    return Claim(
        x=x,
        pattern=pattern,
        dimension=np.where(certified, dimension, -1),
        reason=reason,
        assumes=(grounds.assumes * certified + tests * claims_something).astype(np.int8),
        error_bound=bound,
        kkt_residual=_residuals(grounds, points) if given is None else np.full(len(x), np.nan),
        unique=unique,
        seems_non_unique=grounds.seems_flat.copy(),
        from_products=np.full(len(x), _by_products(objective)),
        penalty=objective.function.penalty(points) if objective.outer else None,
        multipliers=None if u is None else u / np.append(table.unit, np.ones(len(table.balls))),
        _grounds=grounds,
    )


def _points_and_bounds(grounds: Grounds, given: Array | None) -> tuple[Array, Array]:
    """Return each x in doubles, followed by any auxiliary variables; and the bound on its error."""
    objective, z = grounds.objective, grounds.proposal.z
    if isinstance(objective, OnProducts):
        own, missed = objective.products.to_x(z.middle[0] + 0.0)[None], np.zeros(0)
        if grounds.conditions is not None:
            missed = grounds.conditions.values.magnitude[grounds.proposal.signs == 0]
        points = own if given is None else given
        distance = distance_in_x(objective, z.middle[0], grounds.distance[0], missed)
        bound = (np.abs(points - own).max(axis=1) + distance) * UP
    else:
        points = rounded_points(grounds) if given is None else given
        bound = error_bound(points[:, : objective.table.entries], z, grounds.distance)
    return points, np.where(np.isnan(bound), np.inf, bound)


def _is_strictly_convex(objective: Objective) -> bool:
    """Return whether the least squares alone are proved to have at most one minimizer."""
    if not isinstance(objective, OnProducts):
        return is_strictly_convex(objective)
    calibration = Calibration.of(objective)
    least = calibration.lowest if objective.has_faces else calibration.convexity
    return bool((least > 0) & calibration.convex)


def _multipliers(grounds: Grounds) -> Array | None:
    """Return the table's multipliers: those that the proof has made admissible, if it was tried."""
    if grounds.conditions is not None:
        return grounds.conditions.u.middle
    u, objective = grounds.proposal.u.middle, grounds.objective
    return None if objective.function.opaque or u.shape[1] != len(objective.table.lower) else u


def _residuals(grounds: Grounds, points: Array) -> Array:
    """Return `kkt_residual` for each result, or NaN where there are no multipliers."""
    objective, table, proposal = grounds.objective, grounds.objective.table, grounds.proposal
    residuals, left = np.full(len(points), np.nan), np.ones(len(points), bool)
    if (u := _multipliers(grounds)) is None:
        return residuals
    y, z = objective.targets.whiten(grounds.data), proposal.z.middle
    if grounds.conditions is not None and proposal.z.limbs == 1:  # they are evaluated already
        residuals = relative_residual(objective, y, z, u, grounds.conditions.residual.middle)
        left = ~grounds.proved
    if left.any() and not _by_products(objective):
        own = np.where(grounds.proved[left, None], z[left], lift(table, points[left]))
        signs = proposal.signs[left] if grounds.proved[left].all() else signs_at(table, own)
        if (proved := grounds.proved[left]).any():
            signs[proved] = proposal.signs[left][proved]
        residuals[left] = kkt_residual(objective, y[left], own, signs, u[left])
    return residuals


def _claim_about(claim: Claim, point: Array) -> Claim:
    """Return the claim about a given point, as `Claim.about` describes it."""
    grounds, objective = claim.grounds, claim.grounds.objective
    table = objective.in_x if isinstance(objective, OnProducts) else objective.table
    found, z = _claim(grounds, point[None, : table.n].copy()), lift(table, point[: table.n])
    signs, x, residual = signs_at(table, z), found.x[0], np.nan
    if (u := _multipliers(grounds)) is not None:
        own = objective.products.to_z(x) if isinstance(objective, OnProducts) else z
        y = objective.targets.whiten(grounds.data)
        residual = kkt_residual(objective, y, own[None], signs[None], u)[0]
    feasible = objective.function.opaque or not table.forbidden(signs).any()
    found = replace(found, kkt_residual=np.array([residual if feasible else np.inf]))
    if not found.certified[0]:
        return found
    both_zero = grounds.within(0.0)[0] and not (x.any() or claim.x.any())
    close = both_zero or found.error_bound[0] <= USABLE * np.abs(x).max()
    if not feasible:
        reason = Reason.INFEASIBLE_POINT
    elif not close & (residual <= STATIONARY):
        reason = Reason.NOT_A_MINIMIZER
    elif (shown := signs_of_x(objective, signs)) is None:
        reason = Reason.AUXILIARY_VARIABLES
    elif np.array_equal(table.patterns.of(shown), found.pattern[0]):
        return found
    else:
        reason = Reason.ANOTHER_FACE
    return replace(
        found,
        reason=np.full(1, reason, np.int8),
        assumes=found.assumes & ~(Assumption.TIE_RULE | Assumption.DEPENDENT_ROWS_RULE).value,
        pattern=0 * found.pattern,
        dimension=np.full(1, -1),
    )


def _bounded_by_gap(grounds: Grounds) -> Grounds:
    """Return the grounds of one unproved problem, with the distance that its duality gap shows."""
    objective, table, proposal = grounds.objective, grounds.objective.table, grounds.proposal
    data, distance, reason, found = grounds.data[0], grounds.distance, grounds.reason, Radius()
    if isinstance(objective, OnProducts):
        if proposal.splits and not objective.has_faces and _is_strictly_convex(objective):
            to_feasible = _to_feasible(objective, proposal.point, proposal.splits)
            bound = duality.error_bound(
                objective, data, proposal.point, proposal.splits, to_feasible
            )
            distance = np.full_like(distance, bound)
        elif grounds.conditions and reason[0] in (Reason.SMALL_MARGIN, Reason.SMALL_GROUPS):
            bound = distance_off_face(objective, data, grounds.conditions, proposal.signs[0])
            distance = (bound / Statement.of(objective).scale * UP)[None]
    elif proposal.signs is not None and _multipliers(grounds) is not None:
        signs = proposal.signs[0].copy()
        signs[table.groups.rows] *= table.groups.spread(table.groups.p != 2)  # each keeps its own u
        found = radius(objective, data, proposal, signs)
        distance = (found.value / Statement.of(objective).scale * UP)[None]
        if reason[0] == Reason.NOT_CONVERGED and _has_open_group(objective, proposal, distance[0]):
            reason = np.full(1, Reason.SMALL_GROUPS, np.int8)
    unique = np.array([found.unique])
    return replace(grounds, distance=distance, reason=reason, unique=unique, gap_tried=True)


def _has_open_group(objective: Objective, proposal: Proposal, distance: Array) -> bool:
    """Return whether some group is nonzero at the proposal, but could vanish within its bound."""
    table, groups = objective.table, objective.table.groups
    if not (groups and np.isfinite(distance).all()):
        return False
    sizes = groups.directions(values_at(table, proposal.point))[0]
    changes = groups.directions(Statement.of(objective).absolute @ distance)[0]
    return bool(np.any((sizes > 0) & (sizes <= changes)))


def _to_feasible(objective: OnProducts, x: Array, splits: Splits) -> float:
    """Return at least the distance in the 2-norm from x to a point that meets the constraints.

    Bounds and differences are read from x exactly. For other constraints, the projection that x
    came from is judged as a problem of its own, whose minimizer is such a point.
    """
    if duality.is_plainly_feasible(objective, x):
        return 0.0
    if splits.projection is None:
        return np.inf
    problem, (point, proposal) = objective.shared(projection_problem), splits.projection
    found = judge(problem.extended, extended_data(problem, point[None]), proposal).with_gap_bound()
    bound = error_bound(x[None], found.grounds.proposal.z, found.grounds.distance)[0]
    return float(bound * np.sqrt(len(x)) * UP)
