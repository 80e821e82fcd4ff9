"""From the `solver` argument to a prepared solver."""

from functools import partial
from typing import Any

import cvxpy as cp
import scipy.sparse as sp

from regcvx.accelerators import shortcuts_for, suitable_start
from regcvx.errors import SlowWarning, warn
from regcvx.inputs.resources import require_memory
from regcvx.objective import Objective, require_matrix
from regcvx.solvers.admm.settings import ADMM
from regcvx.solvers.admm.solver import AdmmSolver
from regcvx.solvers.auxiliary.solver import ExtendedSolver
from regcvx.solvers.opaque import OpaqueSolver
from regcvx.solvers.probed import ProbedSolver
from regcvx.solvers.solution import Solver
from regcvx.solvers.solve import ExactSolver
from regcvx.solvers.starts.conic.cost import SLOW_SECONDS, conic_cost

EXACT = {"clarabel": cp.CLARABEL, "osqp": cp.OSQP, "active-set": None}
_DENSE_COPIES = 8  # of a dense A, the user's among them, that the start and the proof keep alive


def checked_solver(solver: Any) -> str | ADMM:
    if isinstance(solver, ADMM):
        return solver
    if isinstance(solver, str) and solver.lower() in EXACT:
        return solver.lower()
    kind = ValueError if isinstance(solver, str) else TypeError
    raise kind(f"solver must be {', '.join(map(repr, EXACT))} or an rc.ADMM(...), got {solver!r}")


def prepare(objective: Objective, solver: str | ADMM) -> Solver:
    if isinstance(solver, ADMM):
        return AdmmSolver(objective, solver, partial(prepare, solver="active-set"))
    if solver == "active-set" and objective.design.matrix_free:
        return ProbedSolver(objective, prepare(objective.tabulated(), solver))
    require_matrix(objective, "an exact solver")
    _check_cost(objective.extended, solver)
    if objective.function.opaque:
        return OpaqueSolver(objective, EXACT[solver] or cp.CLARABEL)
    if objective.function.lifted:
        return ExtendedSolver(objective, exact_solver(objective.extended, solver))
    return exact_solver(objective, solver)


def exact_solver(objective: Objective, name: str) -> ExactSolver:
    """Return the solver of this name for a problem of plain rows, with its accelerators."""
    return ExactSolver(objective, EXACT[name], shortcuts_for(objective, EXACT[name] is None))


def _check_cost(objective: Objective, solver: str) -> None:
    """Refuse a solver that can't fit in memory, and warn of one that will take minutes."""
    advice = "use solver='active-set'"
    if solver == "active-set" and not objective.function.opaque:
        if not sp.issparse(matrix := objective.design.matrix):
            what, advice = "solving with a dense A", "pass it as a sparse matrix or as an operator"
            require_memory(_DENSE_COPIES * float(matrix.nbytes), what, advice)
        return
    cost = conic_cost(objective)
    advice = "use a smaller problem" if objective.function.opaque else advice
    require_memory(cost.memory, f"solver={solver!r}, with its factorization,", advice)
    if cost.seconds > SLOW_SECONDS and suitable_start(objective) and not objective.function.opaque:
        warn(
            f"each draw will take roughly {cost.seconds / 60:.0f} minutes with solver={solver!r}; "
            f"{advice}, which gives the same draws and is far faster on this problem",
            SlowWarning,
        )
