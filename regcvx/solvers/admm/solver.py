"""ADMM behind the common solver interface."""

from regcvx.geometry.hulls import hull_of
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.solvers.admm.iteration import Splitting
from regcvx.solvers.admm.settings import ADMM
from regcvx.solvers.solution import Answers
from regcvx.solvers.wellposed import check_well_posed


class AdmmSolver:
    def __init__(self, objective: Objective, settings: ADMM) -> None:
        self.splitting = Splitting(objective, settings)
        check_well_posed(objective)
        alone = settings.tolerance is not None or settings.adaptive or settings.direct_tv
        iterative = objective.matrix_free or settings.linear_solver == "cg"
        self.batch = 1 if alone or iterative else 16 if objective.n <= 20_000 else 8

    def solve(
        self, objective: Objective, targets: Array, count: int, start: Array | None = None
    ) -> Answers:
        """`start` is ignored, so that draws stay independent."""
        table, run = objective.table, self.splitting.run(objective, targets)
        answers = Answers.blank(objective, count)
        answers.x[:], answers.stalled[:] = run.x[:count], not run.converged
        answers.non_unique[:] = run.singular
        answers.pattern[:] = table.patterns.of(run.signs[:count])
        for k in range(count):
            hull = hull_of(table, run.signs[k] == 0, table.lift(run.x[k]))
            answers.dimension[k] = hull.dimension
        return answers
