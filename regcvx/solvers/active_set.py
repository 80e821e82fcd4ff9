"""`solver="active-set"`: the crossover from a cheap start, with Clarabel behind it."""

from functools import cached_property

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.solvers.admm.iteration import Splitting
from regcvx.solvers.admm.settings import ADMM
from regcvx.solvers.conic.solver import ConicSolver
from regcvx.solvers.finish import finish, finish_batch, suits_kernel
from regcvx.solvers.solution import Answers


class ActiveSetSolver:
    def __init__(self, objective: Objective) -> None:
        self.base, self.fallback = objective, ConicSolver(objective)
        table = objective.table
        self.kernel = suits_kernel(objective)
        self.direct = table.function.opaque or (table.function.curved and objective.n > 20)
        # A few ADMM iterations get nearer than the MAP face. They pay where that face is far from
        # a draw's, as on an image, and where each pivot needs a rank, as general rows do.
        image = sum(side > 1 for side in objective.grid.shape) > 1 and objective.n > 200
        if table.edges.only:
            self.warmed = image and not (self.kernel or table.edges.unary.all())
        else:
            self.warmed = table.rows >= 20 and not table.function.curved
        self.batch = max(1, min(512, 4096 // objective.n)) if self.kernel else 1
        if self.warmed and not self.direct:
            self.batch = 10

    @cached_property
    def _map(self) -> Array:
        return self.fallback.solve_one(self.base, self.base.target).x[0]

    @cached_property
    def _splitting(self) -> Splitting:
        dtype = np.float32 if self.base.table.edges.only else np.float64
        return Splitting(self.base, ADMM(iterations=300), dtype, relaxation=1.8)

    def solve(
        self, objective: Objective, targets: Array, count: int, start: Array | None = None
    ) -> Answers:
        if self.direct:
            return self.fallback.solve(objective, targets, count)
        answers = Answers.blank(objective, count)
        if self.kernel:
            answers = finish_batch(objective, targets, count, self._map if start is None else start)
        run = None
        if self.warmed and start is None:
            with np.errstate(all="ignore"):  # single precision can overflow, in extreme units
                run = self._splitting.run(objective, targets)
        for k in np.flatnonzero(~answers.certified).tolist():
            if run and np.isfinite(run.x[k]).all() and np.isfinite(run.multipliers[k]).all():
                found = finish(objective, targets[k], run.x[k], 0, run.signs[k], run.multipliers[k])
            else:
                found = finish(objective, targets[k], self._map if start is None else start)
            # Where there are many minimizers, give the one that the default solver gives.
            if found is None or not found.certified[0] or found.non_unique[0]:
                found = self.fallback.solve_one(objective, targets[k])
            answers.put(k, found)
        return answers
