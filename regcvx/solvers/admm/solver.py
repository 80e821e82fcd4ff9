"""ADMM behind the common solver interface."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from regcvx.geometry.points import signs_at
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective, adjoint_mismatch, projection_problem
from regcvx.proof.claim import Claim, unjudged
from regcvx.proof.reasons import Reason
from regcvx.solvers.admm.iteration import Splitting
from regcvx.solvers.admm.settings import ADMM
from regcvx.solvers.auxiliary.completion import complete
from regcvx.solvers.auxiliary.faces import dimension_of
from regcvx.solvers.base import Solver
from regcvx.solvers.searches.wellposed import check_well_posed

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
    ) -> Claim:
        """Return the last iterates. `start` is ignored, so that draws stay independent."""
        extended = objective.extended
        run = self.splitting.run(objective, objective.targets.whiten(data))
        x, signs = run.x[:count].astype(float), run.signs[:count]
        dimensions = [
            dimension_of(extended, own == 0, complete(objective, row))
            for row, own in zip(x, signs, strict=True)
        ]
        if self.splitting.settings.feasible:
            self._project(x)
        reason = Reason.INEXACT_SOLVER if run.converged else Reason.ITERATION_LIMIT
        return unjudged(objective, x, reason, (signs, dimensions)).doubting(run.singular)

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
