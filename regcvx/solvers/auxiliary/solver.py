"""An exact solver, run on the extended objective."""

from dataclasses import replace

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.solvers.solution import Answers, Solver


class ExtendedSolver:
    """Solves over x and the auxiliary variables, and returns x alone."""

    batch = 1

    def __init__(self, objective: Objective, inner: Solver) -> None:
        self.base, self.inner = objective, inner

    def solve(
        self, objective: Objective, data: Array, count: int, start: Array | None = None
    ) -> Answers:
        """Return the answers. `start` is ignored, since it has no auxiliary values."""
        objective = self.base.reweighted_as(objective)
        answers = self.inner.solve(objective.extended, extended_data(objective, data), count)
        return shortened(objective, answers)


def extended_data(objective: Objective, data: Array) -> Array:
    """Return the data for the extended objective, whose unperturbed rows differ."""
    if not objective.function.lifted:
        return data
    found = np.tile(objective.extended.targets.centre, (*data.shape[:-1], 1))
    rows = objective.targets.random_rows
    found[..., :rows] = data[..., :rows]
    return found


def shortened(objective: Objective, answers: Answers) -> Answers:
    """Return answers to the extended objective without their auxiliary values."""
    if not objective.function.lifted:
        return answers
    penalty = objective.extended.function.penalty(answers.x)
    return replace(answers, x=answers.x[:, : objective.n].copy(), penalty=penalty)
