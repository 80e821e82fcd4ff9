"""`solver="active-set"`: the crossover from a start that suits the problem, or else Clarabel."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.solvers.conic.solver import ConicSolver
from regcvx.solvers.crossover import Guess, Proposal, compiled_batch, suits_kernel
from regcvx.solvers.finish import finish, finish_batch
from regcvx.solvers.solution import Answers
from regcvx.solvers.starts import start_for
from regcvx.solvers.starts.image import ImageStart
from regcvx.solvers.starts.working_set import WorkingSetStart

_KERNEL_BATCH, _KERNEL_ENTRIES = 512, 8192  # problems, and entries of x in all: within the cache
_BATCH_DATA = 500_000  # numbers in one batch of data, of which several copies are alive at once
_PIVOTS_UP_TO = 200  # entries of x for which pivoting from the MAP estimate beats any start
_CURVED_UP_TO = 20  # the same where a pivot may cost a cone program or a rank
_SHARED_UP_TO = 5000  # entries of x for which asking Clarabel again takes under a second
# A face with more directions than the data can see costs an SVD, and loses about one direction for
# it. A good start meets a few such faces and a poor one thousands; Clarabel costs about this many.
_PATIENCE = 50


class ActiveSetSolver:
    def __init__(self, objective: Objective) -> None:
        self.base = objective
        self.fallback, function = ConicSolver(objective), objective.function
        self.kernel = suits_kernel(objective) and not function.auxiliaries
        if self.kernel and objective.n > _PIVOTS_UP_TO:
            self.kernel = not (WorkingSetStart.suits(objective) or ImageStart.suits(objective))
        few_rows = objective.table.size <= _CURVED_UP_TO and not function.curved
        self.start = None if self.kernel or function.opaque or few_rows else start_for(objective)
        batch = min(_KERNEL_BATCH, _KERNEL_ENTRIES // objective.n) if self.kernel else 1
        batch = self.start.batch if self.start else batch
        self.batch = max(1, min(batch, _BATCH_DATA // len(objective.centre)))

    @cached_property
    def _map(self) -> Array:
        return self.fallback.solve_one(self.base, self.base.centre).x[0]

    def _firsts(
        self, objective: Objective, data: Array, near: Array | None
    ) -> Sequence[Guess | Proposal | None]:
        if self.start:
            with np.errstate(all="ignore"):  # in extreme units a start is wrong, and no more
                return self.start(objective, data, near)
        function = objective.function
        if (function.curved or function.auxiliaries) and objective.n > _CURVED_UP_TO:
            return [None] * len(data)
        return [Guess(self._map if near is None else near)] * len(data)

    def solve(
        self, objective: Objective, data: Array, count: int, start: Array | None = None
    ) -> Answers:
        if objective.matrix_free:
            objective = self.base.reweighted_as(objective)
        if objective.function.opaque:
            return self.fallback.solve(objective, data, count)
        answers = Answers.blank(objective, count)
        firsts = list(self._firsts(objective, data, start))
        if self.kernel:
            batch, solved = compiled_batch(
                objective, objective.whiten(data), count, self._map if start is None else start
            )
            answers = finish_batch(objective, data, count, batch)
            for k in np.flatnonzero(solved & ~answers.certified).tolist():
                firsts[k] = Proposal(batch.z[k], batch.signs[k], batch.u[k])
        for k in np.flatnonzero(~answers.certified).tolist():
            first = firsts[k]
            if isinstance(first, Guess) and not objective.function.curved:
                first = replace(first, patience=_PATIENCE)
            starts = chain(filter(None, [first]), self.fallback.guesses(objective, data[k]))
            found = finish(objective, data[k], starts)
            # Where there are many minimizers, give the one that the default solver gives.
            if found.non_unique[0] and objective.n <= _SHARED_UP_TO:
                found = self.fallback.solve_one(objective, data[k])
            answers.put(k, found)
        return answers
