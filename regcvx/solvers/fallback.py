"""An unproved result is at least as good as plain CVXPY's.

The finish forces a point onto a face. On the wrong face that can carry it far outside the
constraints, where the objective is lower than the minimum. So where the judge can't bound the
error, all the points that were met on the way compete with CVXPY's own solution.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from regcvx.geometry.points import ROUNDING, lift, values_at
from regcvx.inputs.arrays import Array
from regcvx.inputs.resources import memory_limit
from regcvx.objective import Objective
from regcvx.proof.claim import Claim
from regcvx.proof.proposal import Proposal
from regcvx.proof.residual import STATIONARY
from regcvx.proof.verdict import USABLE
from regcvx.solvers.starts.conic.cost import conic_cost
from regcvx.solvers.starts.conic.expressions import plain_problem
from regcvx.solvers.starts.conic.quiet import QuietProblem, solve_quietly

_AS_GOOD = 1e-8  # of the objective: Clarabel's default tolerance, below which it decides nothing
# Of max |x|: the most that a point may break a constraint by, because CVXPY's does. Clarabel can
# report success on a badly scaled problem and be further out than this.
_TOLERATED = 1e-6
_FAR = 1e3  # times CVXPY's x: at that size, rounding is still within what CVXPY itself leaves


def plain_solutions(
    objective: Objective, data: Array, options: Sequence[dict[str, Any]] = ({},)
) -> Iterator[Proposal]:
    """Yield Clarabel's solution of the problem as a user would write it, for each set of options.

    It is `final` if Clarabel reports full accuracy. There is none if it doesn't fit in memory.
    """
    if conic_cost(objective).memory > memory_limit():
        return
    plain = plain_problem(objective, objective.targets.whiten(data))
    problem = QuietProblem(plain.objective, plain.constraints)
    for own in options:
        status = solve_quietly(problem, warm_start=False, **own)
        x = next(each for each in problem.variables() if each.name() == "x").value
        if status != "failed" and x is not None and np.isfinite(x).all():
            yield Proposal.of(x, [], final=status == cp.OPTIMAL)


def no_worse_than_cvxpy(objective: Objective, found: Claim, points: list[Array]) -> Claim:
    """Return the claim about the best of these points and CVXPY's solution.

    The first point is that of `found`, which is unproved. CVXPY is spared if it has a tight bound,
    or is stationary and none of the others is better. The judge's bound, if there is one, carries
    over to whichever point is kept.
    """
    data = found.grounds.data[0]
    if found.error_bound[0] <= USABLE * np.abs(found.x).max():
        return found
    if found.kkt_residual[0] <= STATIONARY and _best(objective, data, np.array(points)) == 0:
        return found
    plain = next(plain_solutions(objective, data), None)
    points = [*points, plain.point] if plain else points
    best = _best(objective, data, np.array(points), trust_last=bool(plain and plain.final))
    return found.about(points[best]) if best else found


def _best(objective: Objective, data: Array, points: Array, trust_last: bool = False) -> int:
    """Return the place of the most accurate point, or 0 if the first is as good as any.

    A point competes if it breaks the constraints no more than the most feasible one does, to
    rounding. With `trust_last`, it may break them as much as the last one.
    """
    table = objective.table
    t = values_at(table, lift(table, points))
    violations = np.max(np.abs(t), axis=1, where=table.forbidden(np.sign(t)), initial=0.0)
    if objective.function.lifted or objective.function.opaque:  # the table lacks their rows
        violations = np.maximum(violations, objective.function.violation(points))
    sizes = np.abs(points).max(axis=1)
    violations[~np.isfinite(sizes)] = np.inf
    if trust_last:  # a point that has run far off must not pass for feasible by its size alone
        sizes = np.fmin(sizes, _FAR * sizes[-1])
    violations[violations <= ROUNDING * np.nan_to_num(sizes, posinf=0.0)] = 0.0
    allowed = max(violations.min(), min(violations[-1], _TOLERATED * sizes[-1]) * trust_last)
    values = objective.value(points, objective.targets.whiten(data))
    return most_accurate(values, violations, allowed, _AS_GOOD, first=True)


def most_accurate(
    values: Array, violations: Array, allowed: float, tolerance: float, first: bool = False
) -> int:
    """Return the place of the lowest objective among points whose violation is `allowed`.

    Breaking a constraint lowers the objective too. So among those whose objectives are within
    `tolerance` of it, the one that breaks the constraints least is taken. With `first`,
    the first point is preferred to any that is only as good.
    """
    values = np.where((violations <= allowed) & ~np.isnan(values), values, np.inf)
    near = values <= values.min() + tolerance * (1 + abs(values.min()))
    if near[0] and first and violations[0] <= violations[near].min():
        return 0
    return int(np.lexsort([values, violations, ~near])[0])
