"""Terms that only CVXPY can work with. No finish follows the solver."""

from collections.abc import Iterator
from functools import cached_property

import cvxpy as cp
import numpy as np

from regcvx.errors import SolverError
from regcvx.geometry.entries import bounds_of
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.proof.claim import Claim, judge
from regcvx.proof.proposal import Proposal
from regcvx.proof.reasons import Reason
from regcvx.solvers.fallback import most_accurate, no_worse_than_cvxpy, plain_solutions
from regcvx.solvers.searches.uniqueness import blind_directions, has_rival_in_cvxpy
from regcvx.solvers.searches.wellposed import check_well_posed
from regcvx.solvers.starts.conic.program import Attempt
from regcvx.solvers.starts.conic.start import ConicStart

# About the tightest tolerance that each solver meets, and then looser ones.
_OSQP = Attempt(cp.OSQP, 1e-10)
_LADDER = (
    *(Attempt(cp.CLARABEL, each, refined=each < 1e-8) for each in (1e-13, 1e-11, 1e-8)),
    Attempt(cp.SCS, 1e-9),
)
_MODERATE = 1e3  # the factor by which a solver's own scaling can make up for a term's unit
_AS_GOOD = 1e-7  # of the objective, or of x: ten times Clarabel's default tolerance
_FEASIBLE = 1e-10  # of x: plain CVXPY seldom meets the constraints better than this
_OUTSIDE = 1e-6  # of x: a hundred times what a solver that has really converged leaves


class OpaqueSolver:
    """Solves with CVXPY alone, at falling tolerances. Its results are never certified."""

    batch = 1

    def __init__(self, objective: Objective, name: str) -> None:
        self.base, self.conic = objective, ConicStart(objective, name, check_well_posed(objective))
        self.attempts = [_OSQP] * (name == cp.OSQP) + list(_LADDER)

    @cached_property
    def _blind(self) -> Array | None:
        return blind_directions(self.base)

    def _proposals(self, objective: Objective, data: Array) -> Iterator[Proposal]:
        """Yield solutions until a solver reports full accuracy, which makes a proposal `final`.

        The program is scaled so that x and the Hessian are about 1. If that leaves the unread term
        in extreme units, a solver can report success far from the minimizer. So the problem is
        then solved as the user would write it, too.
        """
        solved = False
        for found in self.conic.proposals(objective, data, self.attempts):
            yield found
            if solved := found.final:
                break
        scale = objective.design.curvature * self.conic.unit**2
        if solved and 1 / _MODERATE < scale < _MODERATE:
            return
        yield from plain_solutions(objective, data, ({}, _LADDER[1].options(supernodal=False)))

    def _solve_one(self, objective: Objective, data: Array) -> Claim:
        if not (tried := list(self._proposals(objective, data))):
            raise SolverError(
                "every solver failed on this problem; check the scale of the data and of the "
                "Custom term"
            )
        found = [each for each in tried if each.final] or tried
        points = np.clip([each.point for each in found], *bounds_of(objective.table))
        best = _best(objective, data, points) if len(found) > 1 else 0
        # A solver can report full accuracy in its own units, and be well outside the constraints.
        x, size = points[best], max(np.abs(points[best]).max(), objective.design.curvature**-0.5)
        outside = objective.function.violation(x) / size
        accurate = found[best].final and outside <= _OUTSIDE
        proposal = Proposal.of(x, [], gave_up=Reason.NONE if accurate else Reason.STOPPED_EARLY)
        claim = judge(objective, data[None], proposal)
        if outside > _FEASIBLE:
            claim = no_worse_than_cvxpy(objective, claim, [x, *(each.point for each in tried)])
        return claim.doubting(
            has_rival_in_cvxpy(objective, self._blind, found[best].point, self.conic.unit)
        )

    def solve(
        self, objective: Objective, data: Array, count: int, start: Array | None = None
    ) -> Claim:
        objective = self.base.reweighted_as(objective)
        return Claim.joined([self._solve_one(objective, row) for row in data[:count]])


def _best(objective: Objective, data: Array, points: Array) -> int:
    """Return the place of the most accurate point, among those that are about the most feasible."""
    with np.errstate(all="ignore"):
        values = objective.value(points, objective.targets.whiten(data))
        violations = objective.function.violation(points)
    allowed = violations.min() + _AS_GOOD * np.abs(points).max()
    return most_accurate(values, violations, allowed, _AS_GOOD)
