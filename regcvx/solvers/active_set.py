"""`solver="active-set"`: the crossover from a cheap start, with Clarabel behind it."""

from functools import cached_property

import numpy as np

from regcvx.arrays import Array
from regcvx.objective import Objective
from regcvx.solvers.admm.iteration import Splitting
from regcvx.solvers.admm.settings import ADMM
from regcvx.solvers.exact import ConicSolver
from regcvx.solvers.finish import finish, finish_batch, suits_kernel
from regcvx.solvers.solution import Answers


class ActiveSetSolver:
    def __init__(self, objective: Objective) -> None:
        self.base, self.fallback = objective, ConicSolver(objective)
        structure = objective.structure
        self.kernel = suits_kernel(objective)
        # On an image, the MAP face is far from a draw's, and a few ADMM iterations are nearer.
        image = sum(side > 1 for side in objective.grid.shape) > 1 and objective.n > 500
        self.warmed = image and structure.graph and not (structure.opaque or structure.unary.all())
        self.direct = structure.opaque or (structure.curved and objective.n > 20)
        self.batch = max(1, min(512, 4096 // objective.n)) if self.kernel else 1
        if self.warmed and not self.kernel:
            self.batch = 10

    @cached_property
    def _map(self) -> Array:
        return self.fallback.solve_one(self.base, self.base.target).x[0]

    @cached_property
    def _splitting(self) -> Splitting:
        return Splitting(self.base, ADMM(iterations=300), np.float32, relaxation=1.8)

    def solve(
        self, objective: Objective, targets: Array, count: int, start: Array | None = None
    ) -> Answers:
        if self.direct:
            return self.fallback.solve(objective, targets, count)
        answers = Answers.blank(objective, count)
        if self.kernel:
            answers = finish_batch(objective, targets, count, self._map if start is None else start)
        if self.warmed and not self.kernel and start is None:
            run = self._splitting.run(objective, targets)
            guesses = [(run.x[k], run.signs[k], run.multipliers[k]) for k in range(count)]
        else:
            guesses = [(self._map if start is None else start, None, None)] * count
        for k in np.flatnonzero(~answers.certified).tolist():
            x, signs, hint = guesses[k]
            found = finish(objective, targets[k], x, signs=signs, hint=hint)
            # Where there are many minimizers, give the one that the default solver gives.
            if found is None or not found.certified[0] or found.non_unique[0]:
                found = self.fallback.solve_one(objective, targets[k])
            answers.put(k, found)
        return answers
