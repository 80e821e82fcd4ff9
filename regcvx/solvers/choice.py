"""From the `solver` argument to a prepared solver."""

from typing import Any

import cvxpy as cp

from regcvx.objective import Objective, require_matrix
from regcvx.solvers.admm.settings import ADMM
from regcvx.solvers.admm.solver import AdmmSolver
from regcvx.solvers.auxiliary.solver import ExtendedSolver
from regcvx.solvers.opaque import OpaqueSolver
from regcvx.solvers.solution import Solver
from regcvx.solvers.solve import ExactSolver

EXACT = {"clarabel": cp.CLARABEL, "osqp": cp.OSQP, "active-set": None}


def checked_solver(solver: Any) -> str | ADMM:
    if isinstance(solver, ADMM):
        return solver
    if isinstance(solver, str) and solver.lower() in EXACT:
        return solver.lower()
    kind = ValueError if isinstance(solver, str) else TypeError
    raise kind(f"solver must be {', '.join(map(repr, EXACT))} or an rc.ADMM(...), got {solver!r}")


def prepare(objective: Objective, solver: str | ADMM) -> Solver:
    if isinstance(solver, ADMM):
        return AdmmSolver(objective, solver)
    objective = objective.tabulated() if solver == "active-set" else objective
    require_matrix(objective, "an exact solver")
    if objective.function.opaque:
        return OpaqueSolver(objective, EXACT[solver] or cp.CLARABEL)
    if objective.function.lifted:
        return ExtendedSolver(objective, ExactSolver(objective.extended, EXACT[solver]))
    return ExactSolver(objective, EXACT[solver])
