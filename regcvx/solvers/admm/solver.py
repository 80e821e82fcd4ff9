"""ADMM behind the common solver interface."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from regcvx.geometry.points import signs_at
from regcvx.inputs.arrays import Array
from regcvx.inputs.likelihood import DataRows
from regcvx.inputs.matrices import identity
from regcvx.inputs.noise import whitener
from regcvx.objective import Objective, adjoint_mismatch
from regcvx.solvers.admm.iteration import Splitting
from regcvx.solvers.admm.settings import ADMM
from regcvx.solvers.auxiliary.completion import complete
from regcvx.solvers.auxiliary.faces import dimension_of
from regcvx.solvers.claims.wellposed import check_well_posed
from regcvx.solvers.solution import Answers, Solver

_BATCH = 16  # problems: past this, a dense solve runs no faster for each
_BATCH_ENTRIES = 1_000_000  # numbers in a batch, of which a dozen copies are alive at once


class AdmmSolver:
    """Runs ADMM for each problem. `prepare_exact` makes a solver for projections, if needed."""

    def __init__(
        self, objective: Objective, settings: ADMM, prepare_exact: Callable[[Objective], Solver]
    ) -> None:
        self.prepare_exact = prepare_exact
        adjoint_mismatch(objective)
        self.base, self.splitting = objective, Splitting(objective, settings)
        check_well_posed(objective.extended)
        alone = settings.tolerance is not None or settings.adaptive or settings.direct_tv
        iterative = objective.design.matrix_free or settings.linear_solver == "cg"
        fitting = _BATCH_ENTRIES // max(objective.n, len(objective.targets.centre))
        self.batch = 1 if alone or iterative else int(np.clip(fitting, 1, _BATCH))

    def solve(
        self, objective: Objective, data: Array, count: int, start: Array | None = None
    ) -> Answers:
        """Return the last iterates. `start` is ignored, so that draws stay independent."""
        extended = objective.extended
        run = self.splitting.run(objective, objective.targets.whiten(data))
        answers = Answers.blank(objective, count)
        answers.x[:], answers.stalled[:] = run.x[:count], not run.converged
        answers.undecided[:] = run.singular
        answers.pattern[:] = extended.table.patterns.of(run.signs[:count])
        for k in range(count):
            z = complete(objective, run.x[k])
            answers.dimension[k] = dimension_of(extended, run.signs[k] == 0, z)
        if self.splitting.settings.feasible:
            self._project(answers.x)
        return answers

    def _project(self, x: Array) -> None:
        """Replace each row that still breaks a constraint by its projection onto all of them."""
        table = self.base.extended.table
        for row in x:
            if table.forbidden(signs_at(table, complete(self.base, row))).any():
                objective, solver = self._nearest
                row[:] = solver.solve(objective, row[None], 1).x[0]

    @cached_property
    def _nearest(self) -> tuple[Objective, Solver]:
        objective = projection_problem(self.base)
        return objective, self.prepare_exact(objective)


def projection_problem(objective: Objective) -> Objective:
    """Return the objective whose minimizer is the feasible point that is nearest to its data."""
    hard, n = np.flatnonzero([piece.hard for piece in objective.function.given]), objective.n
    rows = DataRows(identity(n), np.zeros(n), whitener("a precision", 1.0, n))
    return Objective.build([rows], None, objective.function.only(hard), objective.grid)
