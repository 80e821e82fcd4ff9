"""The value of a file's objective at a given x, in exact arithmetic. No verdict rests on it."""

import math
from typing import Any

import numpy as np
from gmpy2 import mpq

from .arithmetic import Matrix, exact, require, roots_above, step_cost
from .problem import FileProblem

_MOST_WORK = 2**23  # of an exact elimination: a full matrix of about 240 rows, in minutes
_NEEDS_SOLVER = (
    "the file's problem is a reformulation whose auxiliary variables are tied to each other, so "
    "its value at x is the minimum of another problem, which the checker doesn't solve"
)


def objective_at(problem: FileProblem, x: Any, constraints: bool) -> Any:
    """Return the least value of F over the z that start with x, as `Checked.objective` says."""
    z, m = np.r_[x, exact(np.zeros(problem.n - len(x)))], problem.scalar
    if (left := _set_epigraph_variables(problem, z)).any():
        _set_separate_variables(problem, z, left)
    t = problem.K @ z - problem.k
    squares = problem.members.sums(t * t)[m:]
    slope = np.where(t[:m] > 0, problem.upper, problem.lower)
    finite = abs(slope) < math.inf
    broken = np.r_[(t[:m] != 0) & ~finite, (squares > problem.size) & problem.ball]
    if constraints and broken.any():
        return math.inf
    value = problem.constant + sum(problem.cost * z) + sum(slope[finite] * t[:m][finite])
    value += sum((problem.size * roots_above(squares))[~problem.ball])
    for kind, (A, b, M) in problem.data.items():
        misfit = A @ z - b
        if kind == "covariance":
            value += _inverse_form(M, misfit, np.arange(len(b))) / 2
        else:  # the best residuals for the missing data leave a Schur complement of M
            weighted, missing = M @ misfit, A.row[A.column >= problem.n - problem.gaps]
            value += (sum(misfit * weighted) - _inverse_form(M, weighted, missing)) / 2
    return value


def _set_epigraph_variables(problem: FileProblem, z: Any) -> Any:
    """Set z's maxima and the like, and return a mask of the auxiliary variables that are left.

    A variable is best at its largest lower bound, once those are known, if nothing else in F gains
    by raising it. That settles maxima, maxima of those, and the variables of a 1-norm ball.
    """
    K, value, place = problem.K, exact(problem.K.value), np.arange(problem.n)
    bounds_below = problem.at_least[K.row] & (value > 0)
    groups = np.full(len(problem.k) - problem.scalar, math.inf)  # these may gain either way
    lower, upper = np.r_[problem.lower, -groups][K.row], np.r_[problem.upper, groups][K.row]
    may_gain = ~bounds_below & np.where(value > 0, lower < 0, upper > 0)
    monotone = (K.T.count(may_gain) + problem.A.T.count() == 0) & (problem.cost >= 0)
    unknown = (place >= problem.entries) & (place < problem.n - problem.gaps)
    while True:
        waits = K.T.count(bounds_below & (K.count(unknown[K.column]) > 1)[K.row]) > 0
        if not (ready := unknown & monotone & ~waits & (K.T.count(bounds_below) > 0)).any():
            return unknown
        own = bounds_below & ready[K.column]
        bounds = (problem.k - K @ z)[K.row[own]] / value[own]
        z[K.column[own]] = bounds  # any one of each variable's bounds, and then the largest
        np.maximum.at(z, K.column[own], bounds)
        unknown &= ~ready


def _set_separate_variables(problem: FileProblem, z: Any, unknown: Any) -> None:
    """Minimize F over each of these variables, which must share no term, as in a Huber loss.

    Along one of them F is a parabola plus k kinks. Its minimizer is the median of the kinks and of
    the vertices of the k + 1 parabolas that make it up, moved into the feasible interval.
    """
    K, A, cost = problem.K, problem.A, problem.cost
    weight, misfit = exact(np.zeros((2, A.shape[0])))  # of the data that share no precision
    for own, b, M in (data for kind, data in problem.data.items() if kind == "precision"):
        weight[: len(b)] = M.sums(exact(M.value * (M.row == M.column))) * (M.count() == 1)
        misfit[: len(b)] = own @ z - b
    for M, fit in ((K, np.arange(K.shape[0]) < problem.scalar), (A, weight > 0)):
        shared = M.count(unknown[M.column])
        require((shared == 0) | ((shared == 1) & fit), _NEEDS_SOLVER, ValueError)
    curvature = A.T.sums(weight[A.row] * exact(A.value) ** 2)
    linear, t = cost + A.T @ (weight * misfit), K @ z - problem.k
    for j in np.flatnonzero(unknown):
        rows, rate = K.row[K.column == j], exact(K.value[K.column == j])
        kinks, ends = -t[rows] / rate, [problem.lower[rows] * rate, problem.upper[rows] * rate]
        left, right = np.minimum(*ends), np.maximum(*ends)
        low, high = kinks[left == -math.inf], kinks[right == math.inf]
        left = np.where(left == -math.inf, np.minimum(right, 0), left)  # any convex stand-in
        right = np.where(right == math.inf, np.maximum(left, 0), right)
        slopes = linear[j] + sum(left) + np.cumsum([0, *(right - left)[np.argsort(kinks)]])
        vertices = [-s / curvature[j] if curvature[j] else s and -s * math.inf for s in slopes]
        z[j] = min([max([sorted([*kinks, *vertices])[len(kinks)], *low]), *high])
        require(abs(z[j]) < math.inf, "the file's objective is not bounded below", ValueError)


def _inverse_form(M: Matrix, v: Any, kept: Any) -> Any:
    """Return vᵀM⁻¹v for the `kept` rows and columns of a symmetric M, by exact elimination."""
    rows: dict[int, dict[int, Any]] = {i: {} for i in sorted(kept.tolist())}
    upper = np.isin(M.row, kept) & np.isin(M.column, kept) & (M.row <= M.column)
    for i, j, entry in zip(M.row[upper], M.column[upper], exact(M.value[upper]), strict=True):
        rows[i][int(j)] = entry
    v, total = v.copy(), mpq(0)
    for lead in list(rows):
        pivot = (row := rows.pop(lead)).pop(lead, 0)
        require(pivot > 0, "the noise's matrix is not positive definite", ValueError)
        work = len(row) ** 3 / 6 * step_cost(np.array([pivot]))  # on the block that this row fills
        require(work <= _MOST_WORK, "the noise's matrix is too large to invert exactly", ValueError)
        total += v[lead] ** 2 / pivot
        for i, left in row.items():
            v[i] -= (factor := left / pivot) * v[lead]
            rows[i].update({j: rows[i].get(j, 0) - factor * row[j] for j in row if j >= i})
    return total
