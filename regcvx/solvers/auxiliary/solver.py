"""An exact solver, run on the extended objective."""

from dataclasses import replace

from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.solvers.solution import Answers, Solver


class ExtendedSolver:
    batch = 1

    def __init__(self, objective: Objective, inner: Solver) -> None:
        self.base, self.inner = objective, inner

    def solve(
        self, objective: Objective, data: Array, count: int, start: Array | None = None
    ) -> Answers:
        """`start` has no auxiliary values, so it is of no use."""
        objective = self.base.reweighted_as(objective)
        return shortened(
            objective, self.inner.solve(objective.extended, objective.extend(data), count)
        )


def shortened(objective: Objective, answers: Answers) -> Answers:
    """Answers to the extended objective, without their auxiliary values."""
    if not objective.function.lifted:
        return answers
    penalty = objective.extended.function.penalty(answers.x)
    return replace(answers, x=answers.x[:, : objective.n].copy(), penalty=penalty)
