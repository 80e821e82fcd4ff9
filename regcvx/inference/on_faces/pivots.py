"""Least squares under constraints, with the solution nearest a given point if there are many.

The unknowns d are changes from that point. The problem is to minimize ½ ‖C d − r‖² subject to
equations, inequalities, bounds and balls. Each round of block pivoting holds the constraints that
it takes to be binding, solves, and then adds all that are broken and drops all whose multipliers
have the wrong sign. When nothing changes, the optimality conditions hold.

That usually takes a few rounds, but it can cycle, and then each round changes only one constraint.
That can still fail if C is ill-conditioned or if many constraints meet in a point. Clarabel then
solves the problem, and pivoting resumes from the constraints that bind at its solution.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from regcvx.inference.on_faces.algebra import Augmented, FaceAlgebra, SolveStep
from regcvx.inputs.arrays import Array, Matrix
from regcvx.inputs.matrices import columns_of, identity, probe, stack
from regcvx.solvers.starts.conic.quiet import QuietProblem, solve_quietly

_PINNED = 1e30  # a spring on the unit diagonal that holds an unknown at its bound
_SOLVED = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
_ROUNDS = 40  # of pivots: most problems take under five, and a ball about six
_REFINEMENTS = 8  # steps of one solve, of which the second is usually negligible
_NEGLIGIBLE = 1e-9  # of the largest change: after a step this small, the next is rounding
_ROUGH = 1e-4  # of the largest change: a last step over this shows that the solve has failed
_BROKEN = 1e-12  # of the largest change: a constraint that is missed by less holds but for rounding
_WRONG_SIGN = 1e-14  # of the largest change: a multiplier that is below 0 by more than rounding
_ON_BALL = 1e-9  # of its radius: how far inside a ball that binds the solution may lie

# The spring that picks the nearest of many solutions. It moves the fit by about this share of the
# change, and rounding moves the choice by about 1e-16 over it.
_TIE_BREAK = 1e-9
_FAINTEST = 1e-13  # the least such spring that CᵀC's rounding leaves any effect
# A probe's entry that is still this large after two solves lies in a direction of C whose singular
# value is under about 30 √shift: 1e-5 with the normal equations, and 1e-10 without them.
_UNSEEN = 1e-6
_SEEN_BY_CLARABEL = 1e3  # times that spring, so that it is above Clarabel's tolerance


class Ellipsoid(NamedTuple):
    """This is the constraint Σ weights (d − centre)² + rest ≤ 1: a ball, as it meets the face."""

    weights: Array
    centre: Array
    rest: float


@dataclass(frozen=True, eq=False)
class FaceProblem:
    """This is the least-squares problem on one face.

    Attributes
    ----------
    residual
        r, for the matrix C that `algebra` has.
    rows, needed, equations
        The constraints rows @ d ≥ needed, with rows of unit length. The first `equations` of them
        hold with equality.
    lower, upper
        Bounds on d, which may be infinite.
    distance
        The weights in Σ distance d², which the nearest solution minimizes.
    """

    algebra: FaceAlgebra
    residual: Array
    rows: Matrix
    needed: Array
    equations: int
    lower: Array
    upper: Array
    balls: list[Ellipsoid]
    distance: Array


class Binding(NamedTuple):
    """This is a change d, with the constraints that bind there.

    `sides` is −1 at a lower bound, 1 at an upper one, and else 0. `held` is a mask of the rows, and
    `pressures` has each ball's multiplier.
    """

    change: Array
    sides: Array
    held: Array
    pressures: Array


def least_squares(problem: FaceProblem) -> Binding | None:
    """Return the solution, or None if it can't be found."""
    still, held = np.zeros(len(problem.lower)), np.arange(len(problem.needed)) < problem.equations
    solve, unseen = _probed(problem, held)
    if unseen.any() and _may_be_faint(problem, unseen):
        # The normal equations can't tell a direction that is seen faintly from one that isn't seen.
        finer = replace(problem, algebra=Augmented(problem.algebra.columns))
        again, still_unseen = _probed(finer, held)
        if still_unseen.sum() < unseen.sum():
            problem, solve, unseen = finer, again, still_unseen
    springs = _tie_breaks(problem.distance, unseen) if unseen.any() else still
    start = Binding(still, still, held, np.zeros(len(problem.balls)))
    if found := _pivots(problem, springs, start, None if springs.any() else solve):
        return found
    rough = _by_clarabel(problem, _SEEN_BY_CLARABEL * springs)
    return rough and (_pivots(problem, springs, rough) or rough)


def _by_clarabel(problem: FaceProblem, springs: Array) -> Binding | None:
    """Return Clarabel's solution. A constraint binds there if its multiplier exceeds its slack."""
    d, C = cp.Variable(len(springs)), columns_of(problem.algebra.columns)
    low, high = np.flatnonzero(problem.lower > -np.inf), np.flatnonzero(problem.upper < np.inf)
    rows, needed, first = problem.rows, problem.needed, problem.equations
    eye = identity(d.size)
    limits = stack([eye[low], -eye[high], rows[first:]])
    ends = [problem.lower[low], -problem.upper[high], needed[first:]]
    slack = limits @ d - np.concatenate(ends) if limits.shape[0] else cp.Constant(1.0)
    norms = [
        cp.norm(cp.hstack([cp.multiply(ball.weights**0.5, d - ball.centre), ball.rest**0.5]))
        for ball in problem.balls
    ]
    within, balls = slack >= 0, [norm <= 1 - _ON_BALL / 2 for norm in norms]
    equations = [rows[:first] @ d == needed[:first]] if first else []
    cost = (cp.sum_squares(C @ d - problem.residual) + springs @ cp.square(d)) / 2
    if solve_quietly(QuietProblem(cp.Minimize(cost), [within, *balls, *equations])) not in _SOLVED:
        return None
    binds = np.ravel(within.dual_value > slack.value)[: limits.shape[0]]
    at_low, at_high, held = np.split(binds, np.cumsum([len(low), len(high)]))
    sides = np.zeros(d.size)
    sides[low[at_low]], sides[high[at_high]] = -1, 1
    pressures = np.array([float(ball.dual_value) for ball in balls])
    pressures *= pressures > [1 - norm.value for norm in norms]
    return Binding(d.value, sides, np.append(np.ones(first, dtype=bool), held), pressures)


def _held_rows(problem: FaceProblem, held: Array) -> Matrix:
    """Return the rows in the mask `held`, without a copy if that is all of them."""
    return problem.rows if held.all() else problem.rows[held]


def _probed(problem: FaceProblem, held: Array) -> tuple[SolveStep, Array]:
    """Return a solver that holds the equations, and which unknowns it lets move unseen by C.

    A probe is multiplied twice by shift × (CᵀC + shift)⁻¹, which keeps only its part in the null
    space.
    """
    count, gap, shift = len(problem.lower), np.zeros(problem.equations), problem.algebra.shift
    solve = problem.algebra.solver(np.zeros(count), _held_rows(problem, held))
    left = shift**2 * solve(solve(probe(count), gap)[0], gap)[0] if shift else np.zeros(count)
    return solve, np.abs(left) > _UNSEEN


def _may_be_faint(problem: FaceProblem, unseen: Array) -> bool:
    """Return whether data or equations act on an unseen unknown, and could fix all they act on."""
    C, equations = problem.algebra.columns, problem.rows[: problem.equations]
    touched = abs(C).sum(axis=0) + abs(equations).sum(axis=0) > 0
    return bool(touched[unseen].any() and C.shape[0] + problem.equations >= touched.sum())


def _tie_breaks(distance: Array, unseen: Array) -> Array:
    """Return faint springs on the unseen unknowns, in proportion to `distance`."""
    springs = _TIE_BREAK * distance / distance[unseen].max()
    return np.where(unseen, np.maximum(springs, _FAINTEST), 0.0)


def _pivots(
    problem: FaceProblem, springs: Array, start: Binding, solve: SolveStep | None = None
) -> Binding | None:
    """Return the solution with these springs, or None if pivoting doesn't reach it.

    `solve` is the factorization for the first round, if there is one already.
    """
    (d, sides, held, pressures), seen, singly = start, set[bytes](), False
    for _ in range(_ROUNDS):
        stiffness, drawn = springs, 0.0
        for pressure, ball in zip(pressures, problem.balls, strict=True):
            stiffness = stiffness + pressure * ball.weights
            drawn = drawn + pressure * ball.weights * ball.centre
        rows, free = _held_rows(problem, held), sides == 0
        solve = solve or problem.algebra.solver(np.where(free, stiffness, _PINNED), rows)
        d = np.where(free, d, np.where(sides < 0, problem.lower, problem.upper))
        if not (found := _refined(problem, solve, d, free, rows, held, stiffness, drawn)):
            return None
        d, forces, pull = found
        at = Binding(d, sides, held, pressures)
        wrong = _wrong_constraints(problem, at, forces, pull)
        corrected = _next_pressures(problem.balls, pressures, d, free, solve, len(forces))
        if not len(wrong) and corrected is pressures:
            return at
        state = sides.tobytes() + held.tobytes() + pressures.tobytes()
        if state in seen:
            if singly:
                return None
            seen, singly = set(), True
        seen.add(state)
        flips = np.zeros(len(d) + len(held), dtype=bool)
        flips[wrong[-1:] if singly else wrong] = True
        sides = np.where(flips[: len(d)], free * np.where(d < problem.lower, -1.0, 1.0), sides)
        held, pressures, solve = held ^ flips[len(d) :], corrected, None
    return None


def _wrong_constraints(problem: FaceProblem, at: Binding, forces: Array, pull: Array) -> Array:
    """Return the constraints that are broken, or that are held though they pull the wrong way.

    Each unknown's bounds count as one, and the rows are numbered after those. `forces` are the held
    rows' multipliers, and `pull` is minus the gradient.
    """
    d, size = at.change, np.abs(at.change).max()
    outside = np.maximum(problem.lower - d, d - problem.upper) > _BROKEN * size
    wrong = outside | (at.sides * pull < -_WRONG_SIGN * size)
    if len(at.held) > problem.equations:
        rows = problem.rows @ d < problem.needed - _BROKEN * size
        rows[at.held] = forces > _WRONG_SIGN * size
        rows[: problem.equations] = False
        wrong = np.concatenate([wrong, rows])
    return np.flatnonzero(wrong)


def _refined(
    problem: FaceProblem,
    solve: SolveStep,
    d: Array,
    free: Array,
    rows: Matrix,
    held: Array,
    stiffness: Array,
    drawn: Array | float,
) -> tuple[Array, Array, Array] | None:
    """Return the minimizer with these rows held, their multipliers, and minus the gradient.

    The objective has ½ Σ stiffness d² − drawnᵀ d beside the least squares, and only the `free`
    unknowns move. The residuals come from C itself, and not from CᵀC, which restores the digits
    that the normal equations lose. It returns None if the steps don't shrink.
    """
    C, needed = problem.algebra.columns, problem.needed[held]
    forces, gap = np.zeros(len(needed)), needed
    for _ in range(_REFINEMENTS):
        pull = (problem.residual - C @ d) @ C + drawn - stiffness * d
        if len(needed):
            pull, gap = pull - forces @ rows, needed - rows @ d
        step, more = solve(pull * free, gap)
        d, forces = d + step * free, forces + more
        last, size = np.abs(step).max(), np.abs(d).max()
        if last <= _NEGLIGIBLE * size:
            break
    return (d, forces, pull) if last <= _ROUGH * size else None


def _next_pressures(
    balls: list[Ellipsoid], pressures: Array, d: Array, free: Array, solve: SolveStep, rows: int
) -> Array:
    """Return the balls' multipliers after a Newton step, or as they are if the balls are met.

    The step is taken on 1 / norm, which is nearly linear in a multiplier (Moré and Sorensen, 1983).
    `solve` is the factorization at these multipliers, which holds so many `rows`.
    """
    if not balls:
        return pressures
    normals = np.array([ball.weights * (d - ball.centre) for ball in balls])
    norms = np.sqrt([ball.weights @ (d - ball.centre) ** 2 + ball.rest for ball in balls])
    binding, excess = (pressures > 0) | (norms > 1), norms / (1 - _ON_BALL / 2) - 1
    if np.all(np.abs(excess[binding]) <= _ON_BALL / 2):
        return pressures
    normals = normals[binding] * free
    response = normals @ np.transpose([solve(normal, np.zeros(rows))[0] for normal in normals])
    found = pressures.copy()
    found[binding] += np.linalg.lstsq(response, (excess * norms**2)[binding])[0]
    return np.maximum(found, 0.0)
