"""Solving with CVXPY from any thread, without its warnings and without a trace on the process."""

import threading
from contextlib import nullcontext
from typing import Any

import cvxpy as cp
import numpy as np

from regcvx.errors import quietly

# CVXPY's counter of ids, and in some versions its scopes, are shared.
_COMPILING = threading.RLock()
_SIGNALS = threading.Lock()  # OSQP and SCS each save and restore the one handler of Ctrl-C


class Problem(cp.Problem):  # type: ignore[misc]
    def get_problem_data(self, *arguments: Any, **options: Any) -> Any:
        with _COMPILING:
            return super().get_problem_data(*arguments, **options)


def solve_quietly(problem: Problem, solver: str = cp.CLARABEL, **options: Any) -> str:
    """The status, which is "failed" if the solver gave up."""
    clarabel = solver == cp.CLARABEL
    with quietly(), np.errstate(all="ignore"), nullcontext() if clarabel else _SIGNALS:
        try:
            problem.solve(solver=solver, **({"max_threads": 1} if clarabel else {}) | options)
        except (cp.SolverError, ArithmeticError):
            # OSQP catches Ctrl-C itself, and CVXPY reports that as one more failure.
            last = getattr(problem, "_solver_cache", {}).pop(cp.OSQP, None)
            if last and getattr(last[-1].info, "status", "") == "interrupted":
                raise KeyboardInterrupt from None
            return "failed"
    return str(problem.status)
