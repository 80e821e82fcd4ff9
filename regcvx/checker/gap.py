"""The gap's argument: a minimizer is near the witness, with no claim about its face."""

from typing import Any

import numpy as np

from .arithmetic import Matrix, exact, require, root_above, roots_above
from .lagrangian import Lagrangian


def check_bound(at: Lagrangian) -> Any:
    """Return at least the distance from z to a minimizer, by the duality gap.

    Each term's excess φⱼ(t) − uⱼᵀt, less its least value, is at least 0, and their sum at z is the
    gap. Within a trial radius the excesses grow at least as the witness's rows Y say. So
    F(z + e) − F(z) ≥ μ ‖e‖² / 2 − ρ ‖e‖ − 2 gap, for the residual ρ, and a convex F has a minimizer
    where that is not yet positive. Y may hold entries of z, if there is a flat direction for each.
    """
    problem, file, rows = at.problem, at.file, len(at.t)
    gap, trial = _duality_gap(at), file.vector("trial", 1)[0]
    Y = file.matrix("stiffness", None, rows + problem.n)
    _require_stiffness(at, Y, trial)
    mu = at.curvature(Y, Matrix.diagonal(file.vector("column_scale", problem.n)))
    radius = 2 * at.residual / mu + 2 * root_above(gap / mu)  # G8
    require(radius < trial, "the radius is not within the trial radius")  # G9
    fixed = np.ones(rows, bool)
    fixed[: problem.scalar] = ~at.keeps_sign(trial)
    at.require_flat(fixed, len(np.unique(Y.column[Y.column >= rows])))
    return radius


def _duality_gap(at: Lagrangian) -> Any:
    """Return at least the sum of the terms' excesses at z, and require it to be finite."""
    m, ball, size, t, u = at.problem.scalar, at.problem.ball, at.problem.size, at.t, at.u
    squared_t, squared_u, along = (at.problem.members.sums(v)[m:] for v in (t * t, u * u, t * u))
    off = np.flatnonzero(t[:m] != 0)
    require(abs(at.slope[off]) < np.inf, "the witness breaks a constraint")  # G1
    require((squared_t <= size)[ball], "the witness is outside a ball")  # G1
    require((squared_u <= size**2)[~ball], "a group's multiplier is longer than its weight")  # G2
    of_rows = (at.slope[off] - u[off]) * t[off]
    of_groups = roots_above(np.where(ball, size * squared_u, size**2 * squared_t)) - along
    return sum(of_rows) + sum(of_groups)  # G3


def _require_stiffness(at: Lagrangian, Y: Matrix, trial: Any) -> None:
    """Require that no term's rows of Y are stiffer than its excess, within the trial radius."""
    problem, m, ball, size = at.problem, at.problem.scalar, at.problem.ball, at.problem.size
    reason, by_term = "the stiffness is more than a term has", problem.members.sums
    owner = np.r_[problem.term, np.full(problem.n, -1)][Y.column]  # −1 for a held entry
    require(np.diff(owner)[np.diff(Y.row) == 0] == 0, "a row of the stiffness joins two terms")
    asked = by_term(Y.T.sums(exact(Y.value) ** 2)[: len(at.t)])  # at least ‖Yⱼ‖²
    reach = by_term(abs(at.t) + at.row_lengths * trial)  # at least ‖tⱼ‖, within the trial radius
    require(asked[:m] * reach[:m] <= at.slack, reason)  # G4
    asked, reach, squared_u = asked[m:], reach[m:], by_term(at.u * at.u)[m:]
    within_slack = asked * reach <= size - roots_above(squared_u)  # G5
    within_turning = 2 * asked * reach <= size  # G6
    across_u = ~np.isin(m + np.arange(len(ball)), owner[(Y @ np.r_[at.u, at.z])[Y.row] != 0])
    require((within_slack | (across_u & within_turning))[~ball], reason)
    require((4 * asked**2 * size <= squared_u)[ball], reason)  # G7
