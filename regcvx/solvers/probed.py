"""Holding a matrix that was found by probing against its operator, at each answer."""

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.solvers.solution import Answers, Solver


class ProbedSolver:
    """An exact solver for the tabulated objective, whose claims must hold for the operator too."""

    def __init__(self, objective: Objective, inner: Solver) -> None:
        self.base, self.inner, self.batch = objective, inner, inner.batch

    def solve(
        self, objective: Objective, data: Array, count: int, start: Array | None = None
    ) -> Answers:
        tabulated = self.base.tabulated().reweighted_as(objective)
        return checked_against_operator(self.base, self.inner.solve(tabulated, data, count, start))


def checked_against_operator(objective: Objective, answers: Answers) -> Answers:
    """Withdraw every claim about an x at which the matrix doesn't repeat the operator's product."""
    probed = objective.probed()
    for k in np.flatnonzero(np.isfinite(answers.error_bound)).tolist() if probed else ():
        if not all(each.repeats(answers.x[k]) for each in probed.values()):
            withdrawn = Answers.unproved(objective, answers.x[k])
            withdrawn.inaccurate[0] = True
            answers.put(k, withdrawn)
    return answers
