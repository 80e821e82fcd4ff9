"""Mehrotra's method for one draw, from a point near the central path. Compiled.

Each multiplier is held in its set by constraints c(u) ≥ 0: one for each finite end of a scalar
row's interval, and (w² − ‖u‖²) / 2w for a group. Each has a *slack* s and a *primal* variable a,
with t = −Σ a ∇c(u), and the method drives the products a s to 0. A group's slack follows its c(u)
only to first order, so the sphere's curvature doesn't shorten the steps.

Draws that this leaves go to `starts.interior`, which is slower and takes far more care over digits.
"""

from typing import NamedTuple

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.inputs.jit import jit
from regcvx.solvers.batch.algebra import (
    evaluate_rows,
    factorize,
    gradient_at,
    move,
    multiply,
    newton_step,
)
from regcvx.solvers.batch.layout import Layout, Newton, Sets

_TO_BOUNDARY = 0.99  # of the way, as is usual
# After a step that is shorter than the first, Mehrotra's correction is dropped, and the target is
# the second share of the gap. Otherwise the method can jam against the boundary.
_SHORT, _CENTRING = 0.1, 0.3
_NEARLY_WHOLE = 0.9  # a step that leaves little of the residuals
_DECIDED = 0.5  # a row is decided when its a and its slack shrink at rates this far apart
_UNDECIDED = 1e-4  # of the gap that is due: there the method stops even if some rows are open
_CONSTRAINT_FACTOR = 1e3  # times the other multipliers: a constraint's falls fast, and grows slowly


class Limits(NamedTuple):
    """The scalar rows' constraints, and the regularization of Newton's matrix.

    Constraint i is on the row at `place[i]`. Its `way` is 1 at an upper end, and −1 at a lower one.
    No row has a weight over 1 / `delta`, and `shift` is added to the diagonal.
    """

    place: Array
    way: Array
    delta: Array
    shift: Array

    @classmethod
    def of(cls, sets: Sets, largest_weights: Array, shift: Array) -> "Limits":
        side, row = np.nonzero(np.isfinite([sets.upper[sets.scalars], sets.lower[sets.scalars]]))
        return cls(sets.scalars[row], 1.0 - 2 * side, sets.lengths**2 / largest_weights, shift)


class PathPoint(NamedTuple):
    """An iterate. The last three arrays have the scalar rows' constraints, and then the groups'.

    `leads` is about 1 where a stays as the gap falls, and about −1 where the slack stays.
    """

    z: Array
    t: Array
    u: Array
    primal: Array
    slack: Array
    leads: Array

    @classmethod
    def first(cls, layout: Layout, limits: Limits, z: Array) -> "PathPoint":
        """Return a point at z, with each multiplier well inside its set and even products."""
        sets, (place, way) = layout.sets, limits[:2]
        z, t, u = np.array([z, 0 * z]), np.zeros(len(sets.lengths)), np.zeros(len(sets.lengths))
        evaluate_rows(sets, z, t)
        squares = np.append((t[: len(sets.stretch)] * sets.stretch) ** 2, 0.0)
        norms = np.sqrt(np.add.reduceat(squares, sets.firsts)[: sets.groups])
        lengths = sets.lengths[np.append(place, len(sets.offset) + np.arange(sets.groups))]
        values = np.append(way * t[place], norms)
        slack = np.append((sets.upper - sets.lower)[place], sets.radii[: sets.groups]) / 2
        spread = max(np.sqrt(np.sum((values / lengths) ** 2) / max(len(values), 1)), 1.0)
        pulls = np.append(slack * lengths, np.abs(layout.smooth.cost) / layout.smooth.scale)
        pulls = pulls[np.isfinite(pulls) & (pulls > 0)]
        pull = pulls.mean() if len(pulls) else spread
        pull = pull if np.isfinite(slack).all() else _CONSTRAINT_FACTOR * max(pull, spread)
        slack = np.where(np.isfinite(slack), slack, pull / lengths)
        ends = np.where(way > 0, sets.upper[place], sets.lower[place])
        u[place] = ends - way * slack[: len(place)]
        return cls(z, t, u, np.maximum(values, 0.0) + spread * pull / slack, slack, 0 * slack)

    def signs(self, layout: Layout, limits: Limits) -> Array:
        """Return the signs that the last prediction points to. A row that is open is active."""
        sets, count = layout.sets, len(limits.place)
        stays = limits.way * self.primal[:count] * (self.leads[:count] > _DECIDED / 2)
        signs = np.sign(np.nan_to_num(np.bincount(limits.place, stays, len(self.u))))
        sizes = np.diff(sets.firsts[: sets.groups + 1])
        signs[sets.firsts[0] : sets.firsts[sets.groups]] = np.repeat(self.leads[count:] > 0, sizes)
        return signs[layout.places].astype(np.int8)


@jit()
def _weigh(sets: Sets, newton: Newton, limits: Limits, at: PathPoint) -> None:
    """Set W = Θ⁻¹, where Θ du is the change in t that keeps the products as they are.

    A scalar row's Θ sums a / s. A group's is (a / w) I + (a / s) u uᵀ / w².
    """
    weights, pairs = newton.weights, len(limits.place)
    for r in sets.scalars:
        weights[r] = limits.delta[r]
    for i in range(pairs):
        weights[limits.place[i]] += at.primal[i] / at.slack[i]
    for r in sets.scalars:
        weights[r] = 1 / weights[r]
    for g in range(sets.groups):
        own, radius, squares = len(sets.offset) + g, sets.radii[g], 0.0
        across = at.primal[pairs + g] / radius + limits.delta[own]
        for r in range(sets.firsts[g], sets.firsts[g + 1]):
            weights[r] = sets.stretch[r] ** 2 / across
            newton.direction[r - sets.firsts[0]] = at.u[r] / radius
            squares += (at.u[r] / (sets.stretch[r] * radius)) ** 2
        ratio = at.primal[pairs + g] / at.slack[pairs + g]
        weights[own] = -ratio / (across * (across + ratio * squares))


@jit()
def _direction(
    layout: Layout,
    limits: Limits,
    at: PathPoint,
    gradient: Array,
    target: float,
    steps: Array,
    last: Array,
) -> tuple[Array, Array, float]:
    """Return dz and du towards products of `target`, and how far along them a and s stay positive.

    `steps` has the changes in a and in s, and `last` has that in u, from which the terms of second
    order are taken. `steps` is overwritten with the new ones.
    """
    sets, pairs, primal, slack = layout.sets, len(limits.place), at.primal, at.slack
    missed, aims, outside = np.zeros(len(at.t)), np.empty(len(primal)), np.empty(sets.groups)
    for i in range(len(primal)):
        aims[i] = (target - steps[0, i] * steps[1, i]) / slack[i]
    for r in sets.scalars:
        missed[r] = at.t[r]
    for i in range(pairs):
        missed[limits.place[i]] -= limits.way[i] * aims[i]
    for g in range(sets.groups):
        i, radius, squares = pairs + g, sets.radii[g], 0.0
        for r in range(sets.firsts[g], sets.firsts[g + 1]):
            squares += (at.u[r] ** 2 + last[r] ** 2) / sets.stretch[r] ** 2
        outside[g] = slack[i] - (radius - squares / radius) / 2
        length = aims[i] + primal[i] / slack[i] * outside[g]
        for r in range(sets.firsts[g], sets.firsts[g + 1]):
            aim = length * at.u[r] + steps[0, i] * last[r]
            missed[r] = at.t[r] - aim / (radius * sets.stretch[r] ** 2)
    dz, du = newton_step(sets, layout.newton, gradient, missed)
    for i in range(pairs):
        steps[1, i] = -limits.way[i] * du[limits.place[i]]
    rates = np.empty(len(at.t))
    if sets.groups:
        multiply(sets.rows, dz, rates)
    for g in range(sets.groups):  # du's part along u comes from t, since in du it has cancelled
        i, radius, along, squares = pairs + g, sets.radii[g], 0.0, 0.0
        for r in range(sets.firsts[g], sets.firsts[g + 1]):
            along += at.u[r] / radius * (missed[r] + rates[r])
            squares += (at.u[r] / (sets.stretch[r] * radius)) ** 2
        theta = primal[i] * (1 / radius + squares / slack[i]) + limits.delta[len(sets.offset) + g]
        steps[1, i] = -outside[g] - along / theta
    fastest = 0.0
    for i in range(len(primal)):
        steps[0, i] = aims[i] - primal[i] * (1 + steps[1, i] / slack[i])
        fastest = max(fastest, -steps[0, i] / primal[i], -steps[1, i] / slack[i])
    return dz, du, 1 / fastest


@jit()
def _look_ahead(at: PathPoint, steps: Array, length: float) -> tuple[float, float, bool]:
    """Set the leads. Return the mean product, now and so far along, and whether all is decided."""
    count, gap, ahead, decided = len(at.primal), 0.0, 0.0, True
    for i in range(count):
        primal, slack = at.primal[i], at.slack[i]
        gap += primal * slack / count
        ahead += (primal + length * steps[0, i]) * (slack + length * steps[1, i]) / count
        at.leads[i] = steps[0, i] / primal - steps[1, i] / slack
        decided &= abs(at.leads[i]) > _DECIDED
    return gap, ahead, decided


@jit()
def _take(at: PathPoint, length: float, dz: Array, du: Array, steps: Array) -> None:
    """Move this length along a step."""
    move(at.z, length, dz)
    for r in range(len(du)):
        at.u[r] += length * du[r]
    for i in range(len(at.primal)):
        at.primal[i] += length * steps[0, i]
        at.slack[i] += length * steps[1, i]


def follow_path(
    layout: Layout, limits: Limits, y: Array, at: PathPoint, floor: float, due: float, most: int
) -> tuple[int, float]:
    """Move `at` along the path for at most so many steps, and return their number and the gap.

    It stops near the central point whose gap is `floor`, if that is positive; or else once the gap
    is under `due` and the steps have decided every row.
    """
    sets, newton, gap, length = layout.sets, layout.newton, np.inf, 0.0
    still = np.zeros(len(at.u))
    for taken in range(1, most + 1):
        evaluate_rows(sets, at.z, at.t)
        gradient = gradient_at(sets, layout.smooth, y, at.z[0], at.t, at.u)
        _weigh(sets, newton, limits, at)
        factorize(sets, newton, at.t, at.u, limits.shift)
        towards, steps = (layout, limits, at, gradient), np.zeros((2, len(at.primal)))
        dz, du, reach = _direction(*towards, floor, steps, still)
        gap, ahead, decided = _look_ahead(at, steps, min(reach, 1.0))
        if not gap < np.inf or (floor > 0 and gap <= 2 * floor and length > _NEARLY_WHOLE):
            return taken, gap
        target = max(gap * min(ahead / gap, 1.0) ** 3, floor) if gap > 0 else 0.0
        dz, du, reach = _direction(*towards, target, steps, du)
        if reach < _SHORT:
            steps = np.zeros_like(steps)
            dz, du, reach = _direction(*towards, max(target, _CENTRING * gap), steps, still)
        _take(at, length := min(_TO_BOUNDARY * reach, 1.0), dz, du, steps)
        if gap < due * (1.0 if decided else _UNDECIDED):
            return taken, gap
    return most, gap
