"""A bound on the error that needs no face, from the duality gap.

For admissible multipliers u, let gᵢ(t) = φᵢ(t) − uᵢᵀt ≥ 0, and let ρ be the residual at z. Then

    F(z + e) = constant + ρᵀe + ½ eᵀH e + Σ gᵢ(tᵢ + Kᵢ e).

Within a trial radius, each gᵢ whose multiplier has slack is at least kᵢ ‖tᵢ + Kᵢ e‖². With
Q = H + Σ kᵢ KᵢᵀKᵢ ≥ μ, and a feasible point whose gap is at most G, a minimizer has
½ μ ‖e‖² ≤ ‖ρ‖ ‖e‖ + 2 G. By convexity that holds beyond the trial radius, if it is well inside.
"""

from dataclasses import dataclass

import numpy as np

from regcvx.inputs.arrays import EPS, Array
from regcvx.inputs.matrices import scale_rows
from regcvx.objective import Objective
from regcvx.proof.conditions import Conditions, conditions
from regcvx.proof.curved import Runs
from regcvx.proof.enclosure import norm, total
from regcvx.proof.evidence.face import (
    PRECISE_FROM,
    Curvature,
    Part,
    ball_part,
    curvature_of,
    hull_of,
)
from regcvx.proof.evidence.spectrum import AMPLE
from regcvx.proof.magnitudes import UNDERFLOW, within_range
from regcvx.proof.proposal import Proposal
from regcvx.proof.statement import UP, Statement

_LARGEST_MODULUS = 1e3  # times the data's curvature: a larger kᵢ only adds to the rounding
_TRIAL = 1e3  # times the radius that μ = 1 would give
_SLOPE_ROUNDING = 4 * EPS  # of a slope in doubles, which is a product of three given numbers
_SUFFICIENT = 0.1  # a least eigenvalue of H from which the kᵢ could gain little


@dataclass(frozen=True)
class Radius:
    """A minimizer is within `value` of the proposal. If it is `unique`, all of them are."""

    value: float = np.inf
    unique: bool = False


def radius(objective: Objective, data: Array, proposal: Proposal, signs: Array) -> Radius:
    """Return a distance from the proposal within which one problem has a minimizer.

    A row with a nonzero entry in `signs` has its slope as its multiplier. The constraints that are
    active on the proposal's own face are those that the nearby feasible point holds tight.
    """
    face = proposal.signs[0]
    statement, table, weights = Statement.of(objective), objective.table, objective.design.weights
    well_formed = ~table.forbidden(signs) & (signs == table.groups.join(np.sign(signs)))
    well_formed &= ~table.hard | (face == 0) | (signs != 0)
    in_range = within_range(objective, data[None])[0]
    if not (well_formed.all() and statement.convex(weights) and in_range):
        return Radius()
    found = conditions(objective, data[None], proposal.on(signs))
    precise = proposal.depth >= PRECISE_FROM
    residual = float(norm(found.residual.magnitude, statement.scale)[0]) + found.operator_error
    unit = min(weights)
    move, held = _to_feasible(objective, face, found, precise)
    gap = _gap(objective, signs, found, move, held, proposal.depth)
    gap += move * (residual + _highest(objective, found) * move / 2) + UNDERFLOW
    trial = _TRIAL * (residual / unit + np.sqrt(gap / unit) + move)
    for _ in range(2):
        if not np.isfinite(trial):
            break
        curvature, omitted = _curvature(objective, signs, found, trial, precise)
        mu = statement.convexity(curvature.bound, weights)
        if not mu > 0:
            break
        value = (
            residual / mu + np.sqrt((residual / mu) ** 2 + 4 * (gap + omitted) / mu) + move
        ) * UP
        if curvature.flats:  # the rows that may reach their kinks limit a move along those
            if not _clear_of_balls(objective, signs, found, trial):
                break
            t = found.values[: table.rows]
            near = (signs[: table.rows] != 0) & ~(
                t.least(signs[: table.rows])[0] > statement.lengths * trial * UP
            )
            violations = (t.magnitude[0] + statement.lengths * value)[near] * UP
            value += curvature.flats.radius(statement.rows[near], violations, statement.scale)
        if value < trial:
            return Radius(float(value), curvature.many is False)
        trial = 100 * value
    return Radius()


def _clear_of_balls(objective: Objective, signs: Array, found: Conditions, trial: float) -> bool:
    """Return whether every inactive ball holds all points within the trial radius.

    The bound on a move along flat directions is for linear rows. A sphere that is near could turn
    that move aside by the square root of its distance.
    """
    table, scale = objective.table, Statement.of(objective).scale
    if not found.curved:
        return True
    normals = np.array([norm(each.magnitude, scale)[0] for each in found.curved.normals])
    changes = (normals + found.curved.kappa * trial / scale.min() ** 2) * trial * UP
    inside = found.values[table.rows :].least()[0] > changes
    return bool(np.all(inside | (signs[table.rows :] == 0)))


def _highest(objective: Objective, found: Conditions) -> float:
    """Return L, at least the norm of the Lagrangian's Hessian: the data's part and the balls'."""
    statement = Statement.of(objective)
    balls = (
        found.curved.kappa @ found.u[objective.table.rows :].magnitude[0] if found.curved else 0.0
    )
    return float(
        max(objective.design.weights) * statement.highest + balls / statement.scale.min() ** 2
    )


def _to_feasible(
    objective: Objective, face: Array, found: Conditions, precise: bool
) -> tuple[float, Array]:
    """Return the distance from the proposal to a feasible point, and the constraints tight there.

    That point is on their hull. It misses each active ball's tangent by κ a² / 2, to the inside,
    for a move of length a.
    """
    statement, table, t = Statement.of(objective), objective.table, found.values
    held = table.hard & (face == 0)
    met = np.where(table.equality, t.magnitude[0] == 0, t.middle[0] >= t.radius[0])
    if np.all(met | ~table.hard):
        return 0.0, np.zeros_like(held)
    hull = hull_of(objective, held, found, precise, "constraints")
    if hull is None or np.any((held & ~hull.general)[table.rows :]):
        return np.inf, held
    simple = statement.scale_norm * np.sum(t.magnitude[0], where=held & table.simple)
    general = (
        norm(t.magnitude * hull.general, hull.lengths)[0] + np.sqrt(hull.general.sum()) * simple
    )
    move, changes = (simple + 2 * general / hull.rank.least) * UP, statement.lengths
    if found.curved and table.balls:
        bending = found.curved.kappa / statement.scale.min() ** 2
        if (
            np.sum((bending / hull.lengths[table.rows :])[held[table.rows :]]) * move**2 * UP
            > general
        ):
            return np.inf, held
        normals = [norm(each.magnitude, statement.scale)[0] for each in found.curved.normals]
        changes = np.append(changes, normals + bending * move)
    return (
        float(move) if np.all(held | ~table.hard | (t.least()[0] > changes * move * UP)) else np.inf
    ), held


def _gap(
    objective: Objective, signs: Array, found: Conditions, move: float, held: Array, depth: int
) -> float:
    """Return at least Σ gᵢ at the feasible point.

    A scalar row's gᵢ is |t| times the distance from its multiplier to the slope on the side of t.
    """
    statement, table, t = Statement.of(objective), objective.table, found.values
    changes = np.append(statement.lengths, np.zeros(len(table.balls))) * move * UP
    kinks = table.scalar & ~table.hard
    unsure = kinks & ~(t.least(signs)[0] > changes)
    u = found.u.middle[0, unsure]
    value = t.middle[0, unsure]
    extent = (t.radius[0] + changes)[unsure]
    ends = np.array([objective.slopes.upper[unsure], objective.slopes.lower[unsure]])
    slacks = np.abs(ends - u) + found.u.radius[0, unsure] + _SLOPE_ROUNDING * np.abs(ends)
    gap = np.sum(np.max(slacks * np.maximum([extent + value, extent - value], 0.0), axis=0))
    multipliers = found.u.magnitude[0] * (table.hard & ~table.equality)
    gap += np.sum(multipliers * t.magnitude[0], where=~held)  # the held ones are 0 after the move
    if curved := found.curved:
        gap += multipliers[table.rows :] @ curved.kappa * (move / statement.scale.min()) ** 2
        gap += 2 * curved.factors[table.groups.rows].magnitude[0] @ changes[table.groups.rows]
        if len(curved.vanished.rows):
            gap += _groups_gap(curved.vanished, found, depth)
    return float(gap * UP) if gap >= 0 else np.inf


def _groups_gap(runs: Runs, found: Conditions, depth: int) -> float:
    """Return at least the sum of w ‖t‖ − uᵀt over groups that keep their own multipliers.

    Each is at most 2 w ‖t‖₁. For p = 2 and uᵀt > 0, it is at most (w² ‖t‖² − (uᵀt)²) / 2 uᵀt.
    """
    assert found.curved is not None
    t, depth = found.values[runs.rows], depth + 1
    scaled = total(depth, (t, found.curved.factors[runs.rows]))
    rough = 2 * (runs.members @ scaled.magnitude[0])
    squares = total(depth, (runs.sum, total(depth, (scaled, scaled))))
    along = total(depth, (runs.sum, total(depth, (t, found.u[runs.rows]))))
    excess = total(depth, (1.0, squares), (total(depth, (-1.0, along)), along)).magnitude[0]
    sharp = (runs.p == 2) & (along.least()[0] > 0)
    return float(np.sum(np.where(sharp, np.fmin(excess / (2 * along.least()[0]), rough), rough)))


def _curvature(
    objective: Objective, signs: Array, found: Conditions, trial: float, precise: bool
) -> tuple[Curvature, float]:
    """Return μ for Q, over the least weight of a block; and Σ kᵢ tᵢ² over the constraints.

    The gap G leaves that sum out. A multiplier with slack s gives g(t) ≥ s |t| ≥ (s / T) t² while
    |t| ≤ T, so kᵢ = s / T.
    """
    statement, table, unit = Statement.of(objective), objective.table, min(objective.design.weights)
    if statement.eigenvalue_bound >= (_SUFFICIENT if table.groups else AMPLE):
        return Curvature(statement.eigenvalue_bound), 0.0
    t, active = found.values.magnitude[0, : table.rows], signs[: table.rows] == 0
    extent = (t + statement.lengths * trial) * UP
    moduli = np.where(active, found.slack[0, : table.rows], 0.0) / (extent * unit)
    moduli = np.minimum(moduli, _LARGEST_MODULUS / statement.lengths**2)
    parts = [(statement.matrix, statement.least), *ball_part(statement, found, unit * UP)]
    parts.append((statement.rows[moduli > 0], moduli[moduli > 0]))
    perturbation = 0.0
    if len((runs := Runs(objective, table.groups.p == 2)).rows):
        across, perturbation = _across(statement, runs, found, extent, unit)
        parts.append(across)
    constant = (signs == 0) | ~table.scalar
    curvature = curvature_of(
        objective, signs, np.arange(table.size), constant, parts, perturbation, precise
    )
    return curvature, float(unit * np.sum((moduli * t**2)[table.hard[: table.rows]]) * UP)


def _across(
    statement: Statement, runs: Runs, found: Conditions, extent: Array, weight: float
) -> tuple[Part, float]:
    """Return the part of Q that acts across each 2-norm group's multiplier, and its rounding.

    With P the projection across u, g(t) ≥ ‖u‖ ‖P t‖² / 2 T while ‖t‖ ≤ T.
    """
    unit, u = statement.table.unit[runs.rows], found.u[runs.rows]

    def norms(values: Array) -> Array:
        return np.sqrt(runs.members @ values**2)

    sizes, lengths = norms(u.middle[0] / unit), norms(statement.lengths[runs.rows] * unit)
    angles = 2 * norms(u.radius[0] / unit) / sizes + 8 * EPS * (runs.sizes + 4)
    sound = angles < EPS**0.5
    moduli = np.minimum(
        sizes / (2 * norms(extent[runs.rows] * unit) * weight * UP), _LARGEST_MODULUS / lengths**2
    )
    moduli = np.where(sound, moduli, 0.0)
    n = np.where(sound[runs.owner], u.middle[0] / unit / sizes[runs.owner], 0.0)
    rows = scale_rows(unit, statement.rows[runs.rows])
    rows = rows - scale_rows(n, runs.members.T @ (runs.members @ scale_rows(n, rows)))
    perturbation = 3 * np.sqrt(np.sum((moduli * (lengths * angles) ** 2)[sound])) * UP
    return (rows, moduli[runs.owner]), float(perturbation)
