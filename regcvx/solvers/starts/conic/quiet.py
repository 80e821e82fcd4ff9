"""Solving with CVXPY from any thread, without its warnings and without a trace on the process."""

import copy
import threading
from concurrent.futures import Future, wait
from contextlib import nullcontext
from functools import partial
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

from regcvx.errors import quietly

# CVXPY's counter of ids, and in some versions its scopes, are shared.
_COMPILING = threading.RLock()
_SIGNALS = threading.Lock()  # OSQP and SCS each save and restore the one handler of Ctrl-C


_LONG_SOLVE = 20_000  # nonzeros, from which Clarabel may run for long enough to need interrupting


class QuietProblem(cp.Problem):  # type: ignore[misc]
    """A CVXPY problem that is compiled under a lock, and whose long solves obey Ctrl-C."""

    def get_problem_data(self, *arguments: Any, **options: Any) -> Any:
        """Compile under the lock, and arrange that Ctrl-C can stop a long solve by Clarabel."""
        with _COMPILING:
            data, chain, inverse = super().get_problem_data(*arguments, **options)
        if chain.solver.name() == cp.CLARABEL and data["A"].nnz > _LONG_SOLVE:
            chain = copy.copy(chain)
            chain.solve_via_data = partial(_interruptible_clarabel, chain.solver)
        return data, chain, inverse


def _interruptible_clarabel(
    interface: Any, _: QuietProblem, data: Any, warm_start: bool, verbose: bool, options: Any
) -> Any:
    """Run Clarabel in a thread of its own, since it doesn't look at signals.

    This thread waits, and so can raise `KeyboardInterrupt`. Clarabel then stops at its next step.
    """
    size = len(data["c"])
    hessian = sp.triu(data.get("P", sp.csc_array((size, size)))).tocsc()
    problem = hessian, data["c"], data["A"], data["b"], dims_to_solver_cones(data["dims"])
    solver = clarabel.DefaultSolver(*problem, interface.parse_solver_opts(verbose, options))
    result, abandoned = Future[Any](), threading.Event()
    solver.set_termination_callback(lambda _: abandoned.is_set())

    def run() -> None:
        try:
            result.set_result(solver.solve())
        except BaseException as error:  # a panic in Rust isn't an Exception
            result.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    try:
        while not wait([result], timeout=0.2).done:  # Windows can't interrupt an endless wait
            pass
        return result.result()
    finally:
        abandoned.set()


def solve_quietly(problem: QuietProblem, solver: str = cp.CLARABEL, **options: Any) -> str:
    """Solve with no output and no warnings.

    Return the status, or "failed" if the solver gave up. A problem that is compiled with no
    parameters gets CVXPY's SciPy backend; pass `canon_backend=None` to let CVXPY choose.
    """
    is_clarabel = solver == cp.CLARABEL
    if options.get("ignore_dpp") or not problem.parameters():
        # CVXPY 1.10's own choice here takes quadratic memory for some atoms, such as dotsort.
        options.setdefault("canon_backend", cp.SCIPY_CANON_BACKEND)
    with quietly(), np.errstate(all="ignore"), nullcontext() if is_clarabel else _SIGNALS:
        try:
            problem.solve(solver=solver, **({"max_threads": 1} if is_clarabel else {}) | options)
        except (cp.SolverError, ArithmeticError):
            # OSQP catches Ctrl-C itself, and CVXPY reports that as one more failure.
            last = getattr(problem, "_solver_cache", {}).pop(cp.OSQP, None)
            if last and getattr(last[-1].info, "status", "") == "interrupted":
                raise KeyboardInterrupt from None
            return "failed"
    return str(problem.status)
