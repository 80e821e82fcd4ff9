"""The batch's finish, for one draw: solve on the face, and pivot. Compiled.

It does in doubles, and in a few rounds, what `solvers.finish` does with exact residuals. The active
rows get large weights σ in one regularized factorization, and iterative refinement takes those out
again. Then the rows that have crossed their kinks become active, and those whose multipliers have
left their sets are released.

A row can vanish only because the active ones do. It is then *held*: it counts as active, but has no
weight, and its multiplier stays just inside its set, where the proof needs it.
"""

from typing import NamedTuple

import numpy as np

from regcvx.geometry.hulls.graph import components
from regcvx.inputs.arrays import Array
from regcvx.inputs.jit import jit
from regcvx.solvers.batch.algebra import evaluate_rows, factorize, gradient_at, move, newton_step
from regcvx.solvers.batch.layout import Layout, Newton, Sets

HELD = 2  # in place of a sign

_ROUNDS, _NEAR_ROUNDS = 5, 3  # after a start, and after the path
_REFINEMENTS = 20  # most faces take two or three; an ill-conditioned or a curved one takes more
_SOLVED = 1e-12  # of z and u: after a step this small, the next would be rounding
_ROUNDED = 1e-8  # of z and u: steps this small that no longer shrink are rounding, magnified
_GAIN, _PATIENCE = 0.5, 2  # refinement ends after so many steps that shrink by less than the first
_NEW = 1e-8  # of a move: a smaller change in the step is rounding, and shows no direction
# A row vanishes if it is under the first share of z, or under the second of u. That is far more
# than refinement leaves of an active row.
_VANISHING, _VANISHING_PULL = 1e-13, 1e-18
_INSET = 1e-8  # of the largest multiplier: the slack that a held row gets
_HOLDINGS = 3  # times that rows are moved inside, on one factorization


class FacePoint(NamedTuple):
    """A point z, as the sum of two rows; and by place, the rows' t, u and signs."""

    z: Array
    t: Array
    u: Array
    signs: Array


def settle(layout: Layout, y: Array, at: FacePoint, sigma: Array, shift: Array, near: bool) -> bool:
    """Pivot one draw's point `at`, in place, and return whether it seems to be the minimizer.

    It gives up at the second round that doesn't lower the number of rows on the wrong side.
    `near` says that `at` comes from far along the central path. A multiplier that keeps returning
    to its edge from there is taken for a tie, and left to the judge.
    """
    sets, fewest, failures = layout.sets, np.inf, 0
    extent = np.abs(at.z[0] * layout.smooth.scale).max()
    pull = np.abs(at.u * sets.lengths).max(initial=0.0)
    tiny = _VANISHING * extent + _VANISHING_PULL * pull
    for _ in range(_NEAR_ROUNDS if near else _ROUNDS):
        _weigh_face(sets, layout.newton, at, sigma)
        factorize(sets, layout.newton, at.t, at.u, shift)
        for _ in range(_HOLDINGS):
            converged = _refine(layout, y, at, sigma, extent + pull)
            wrong, held = _pivot(sets, at, tiny, _INSET * pull)
            if wrong or not converged:
                break
            if not held:
                return True
        failures, fewest = failures + (wrong >= fewest), min(wrong, fewest)
        if failures > 1:
            break
    return near and converged and not wrong


def correction(
    layout: Layout, at: FacePoint, sigma: Array, shift: Array, gradient: Array, t: Array
) -> tuple[Array, Array]:
    """Return Newton's changes in z and in u on a settled face, from an exact gradient and t."""
    _weigh_face(layout.sets, layout.newton, at, sigma)
    factorize(layout.sets, layout.newton, at.t, at.u, shift)
    return newton_step(layout.sets, layout.newton, gradient, t * (at.signs == 0))  # type: ignore[no-any-return]


@jit(inner=True, fastmath={"reassoc", "contract"})
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@jit(inner=True)
def _add(target: Array, factor: float, source: Array) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@jit(inner=True)
def _aim(sets: Sets, at: FacePoint, sigma: Array, shares: Array) -> bool:
    """Evaluate the rows, give the inactive ones their slopes, and return whether a group turned.

    A nonzero group's multiplier is u + σ t, brought back onto its sphere by its entry of `shares`.
    That is the norm's gradient in the limit, and it has a direction even where t is still 0.
    """
    evaluate_rows(sets, at.z, at.t)
    u, t, turned = at.u, at.t, False
    for r in sets.scalars:
        if abs(at.signs[r]) == 1:
            u[r] = sets.upper[r] if at.signs[r] > 0 else sets.lower[r]
    for g in range(sets.groups):
        first, stop, squares, along = sets.firsts[g], sets.firsts[g + 1], 0.0, 0.0
        if at.signs[first] == 1:
            for r in range(first, stop):
                v = (u[r] + sigma[r] * t[r]) / sets.stretch[r]
                squares, along = squares + v**2, along + v * u[r] / sets.stretch[r]
            shares[g], turned = sets.radii[g] / np.sqrt(squares), turned or along < 0
            for r in range(first, stop if along >= 0 else first):
                u[r] = shares[g] * (u[r] + sigma[r] * t[r])
    return turned


@jit()
def _weigh_face(sets: Sets, newton: Newton, at: FacePoint, sigma: Array) -> None:
    """Write the weights of Newton's matrix: σ for active rows, and nonzero groups' curvature."""
    shares = np.ones(sets.groups)
    _aim(sets, at, sigma, shares)
    for r in sets.scalars:
        newton.weights[r] = sigma[r] * (at.signs[r] == 0)
    for g in range(sets.groups):
        first, stop, squares = sets.firsts[g], sets.firsts[g + 1], 0.0
        share, moving = min(shares[g], 1.0) * (at.signs[first] != HELD), at.signs[first] == 1
        for r in range(first, stop):
            squares += (at.u[r] / sets.stretch[r]) ** 2
        for r in range(first, stop):
            newton.weights[r] = share * sigma[r]
            newton.direction[r - sets.firsts[0]] = at.u[r] / np.sqrt(squares) if moving else 0.0
        across = newton.weights[first] / sets.stretch[first] ** 2
        newton.weights[len(sets.offset) + g] = -across * moving


@jit(inner=True)
def _accelerate(step: Array, history: Array, kept: int) -> tuple[Array, int]:
    """Return Anderson's combination of this step with the earlier ones, and how many are kept.

    `history` has the moves that were made, and the orthonormal changes in the step that they gave.
    Its entries at `kept` come in as the last move and the last step.
    """
    moves, changes, found = history[0], history[1], step.copy()
    _add(changes[kept], -1.0, step)
    for i in range(kept):
        share = _dot(changes[i], changes[kept])
        _add(changes[kept], -share, changes[i])
        _add(moves[kept], -share, moves[i])
    size = np.sqrt(_dot(changes[kept], changes[kept]))
    if size > _NEW * np.sqrt(_dot(moves[kept], moves[kept])):
        for j in range(len(step)):
            moves[kept, j], changes[kept, j] = moves[kept, j] / size, changes[kept, j] / size
        kept += 1
    for i in range(kept):
        share = _dot(changes[i], step)
        _add(found, share, moves[i])
        _add(found, -share, changes[i])
    return found, kept


@jit()
def _refine(layout: Layout, y: Array, at: FacePoint, sigma: Array, size: float) -> bool:
    """Solve on the face with its factorization, and return whether the steps fell to rounding.

    Anderson's acceleration removes the few directions that the regularization hides. It works on
    the changes in z and in the active rows' u, end to end and in `Units`.
    """
    sets, scale, n, count = layout.sets, layout.smooth.scale, at.z.shape[1], len(at.u)
    history, shares = np.empty((2, _REFINEMENTS, n + count)), np.ones(sets.groups)
    kept, shortest, idle = 0, np.inf, 0
    for taken in range(_REFINEMENTS):
        if _aim(sets, at, sigma, shares):
            return False
        missed, step = np.empty(count), np.empty(n + count)
        for r in range(count):
            missed[r] = at.t[r] * (at.signs[r] == 0)
        gradient = gradient_at(sets, layout.smooth, y, at.z[0], at.t, at.u)
        dz, du = newton_step(sets, layout.newton, gradient, missed)
        for j in range(n):
            step[j] = dz[j] * scale[j]
        for r in range(count):
            step[n + r] = du[r] * sets.lengths[r] * (at.signs[r] == 0)
        length = np.sqrt(_dot(step, step))
        idle, shortest = (0 if length < _GAIN * shortest else idle + 1), min(shortest, length)
        done = length <= (_ROUNDED if idle else _SOLVED) * size
        if not done and (idle > _PATIENCE or not length < np.inf):
            return False
        made, kept = _accelerate(step, history, kept) if taken and not done else (step, kept)
        for j in range(n + count):
            history[0, kept, j], history[1, kept, j] = made[j], step[j]
        for j in range(n):
            dz[j] = made[j] / scale[j]
        move(at.z, 1.0, dz)
        for r in range(count):
            at.u[r] += made[n + r] / sets.lengths[r] if at.signs[r] == 0 else du[r]
        if done:
            return True
    return False


@jit()
def _pivot(sets: Sets, at: FacePoint, tiny: float, inset: float) -> tuple[int, int]:
    """Change the sides of the rows that are wrong, and move vanished rows' multipliers inside.

    Return how many there are of either kind. `tiny` and `inset` are in `Units`.
    """
    u, t, signs, lengths = at.u, at.t, at.signs, sets.lengths
    wrong = held = 0
    evaluate_rows(sets, at.z, t)
    for r in sets.scalars:
        lower, upper = sets.lower[r], sets.upper[r]
        own, side = min(inset / lengths[r], (upper - lower) / 4), signs[r]
        nearer = 1 if upper - u[r] < u[r] - lower else -1
        if side == 0 and not lower - own <= u[r] <= upper + own:
            signs[r], wrong = nearer, wrong + 1
        elif side == 0 or abs(t[r]) <= tiny * lengths[r]:
            if not lower + own / 8 <= u[r] <= upper - own / 8:
                u[r] = min(max(u[r], lower + own), upper - own)
                signs[r], held = (HELD if side else 0), held + 1
        elif side == HELD or side * t[r] < 0:
            signs[r], wrong = (nearer if nearer * t[r] > 0 else 0), wrong + 1
    for g in range(sets.groups):
        first, stop, radius = sets.firsts[g], sets.firsts[g + 1], sets.radii[g]
        squares = extent = along = 0.0
        for r in range(first, stop):
            squares += (u[r] / sets.stretch[r]) ** 2
            extent, along = max(extent, abs(t[r]) / lengths[r]), along + t[r] * u[r]
        side, norm, share = signs[first], np.sqrt(squares), 1.0
        own = min(inset / lengths[len(sets.offset) + g], radius / 2)
        if side == 0 and norm > radius + own:
            side, share, wrong = 1, radius / norm, wrong + 1
        elif side == 0 or extent <= tiny:
            if norm > radius - own / 8:
                side, share, held = (HELD if side else 0), (radius - own) / norm, held + 1
        elif side == HELD or along < 0:
            side, wrong = int(along >= 0), wrong + 1
        for r in range(first, stop):
            signs[r], u[r] = side, share * u[r]
    return wrong, held


@jit()
def meet_simple_rows(z: Array, head: Array, tail: Array, offset: Array, on: Array) -> None:
    """Make each z flat on its regions, or put it at their bounds, for the simple rows in `on`."""
    size = z.shape[2]
    joins, member = np.empty(len(head), np.bool_), np.empty(size, np.int64)
    for k in range(len(z)):
        for r in range(len(head)):
            joins[r] = on[k, r] and max(head[r], tail[r]) < size
        labels = components(size, head, tail, joins)[1]
        for j in range(size):
            member[labels[j]] = j
        for r in range(len(head)):
            if on[k, r] and not joins[r]:
                j = member[labels[min(head[r], tail[r])]]
                z[k, 0, j], z[k, 1, j] = (offset[r] if head[r] < size else 0.0 - offset[r]), 0.0
        for j in range(size):
            z[k, 0, j], z[k, 1, j] = z[k, 0, member[labels[j]]], z[k, 1, member[labels[j]]]
