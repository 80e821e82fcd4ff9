"""Terms that only CVXPY can work with. No finish follows the solver."""

from functools import cached_property

import cvxpy as cp
import numpy as np

from regcvx.errors import SolverError
from regcvx.geometry.entries import bounds_of
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.solvers.claims.uniqueness import blind_directions, has_rival_in_cvxpy
from regcvx.solvers.claims.wellposed import check_well_posed
from regcvx.solvers.solution import Answers
from regcvx.solvers.starts.conic.program import Attempt
from regcvx.solvers.starts.conic.start import ConicStart

# About the tightest tolerance that each solver meets, and then looser ones.
_OSQP = Attempt(cp.OSQP, 1e-10)
_LADDER = (
    *(Attempt(cp.CLARABEL, each, refined=each < 1e-8) for each in (1e-13, 1e-11, 1e-8)),
    Attempt(cp.SCS, 1e-9),
)


class OpaqueSolver:
    batch = 1

    def __init__(self, objective: Objective, name: str) -> None:
        self.base, self.conic = objective, ConicStart(objective, name, check_well_posed(objective))
        self.attempts = [_OSQP] * (name == cp.OSQP) + list(_LADDER)

    @cached_property
    def _blind(self) -> Array | None:
        return blind_directions(self.base)

    def _answer(self, objective: Objective, data: Array) -> Answers:
        if (found := next(self.conic.proposals(objective, data, self.attempts), None)) is None:
            raise SolverError(
                "every solver failed on this problem; check the scale of the data and of the "
                "Custom term"
            )
        answers = Answers.unproved(objective, np.clip(found.z, *bounds_of(objective.table)))
        answers.undecided[0] = has_rival_in_cvxpy(objective, self._blind, found.z, self.conic.unit)
        return answers

    def solve(
        self, objective: Objective, data: Array, count: int, start: Array | None = None
    ) -> Answers:
        objective = self.base.reweighted_as(objective)
        return Answers.joined([self._answer(objective, row) for row in data[:count]])
