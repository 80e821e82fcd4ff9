"""From the `solver` argument to a prepared solver."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp

from regcvx.objective import Objective
from regcvx.solvers.active_set import ActiveSetSolver
from regcvx.solvers.admm.settings import ADMM
from regcvx.solvers.admm.solver import AdmmSolver
from regcvx.solvers.auxiliary.solver import ExtendedSolver
from regcvx.solvers.conic.solver import ConicSolver
from regcvx.solvers.solution import Solver

EXACT: dict[str, Callable[[Objective], Solver]] = {
    "clarabel": ConicSolver,
    "osqp": partial(ConicSolver, name=cp.OSQP),
    "active-set": ActiveSetSolver,
}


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
    if objective.function.lifted:
        objective.require_matrix("an exact solver")
        return ExtendedSolver(objective, EXACT[solver])
    return EXACT[solver](objective)
