"""From the `solver` argument to a prepared solver."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any, cast

import cvxpy as cp

from regcvx.accelerators import shortcuts_for
from regcvx.choice.automatic import AutoSolver, is_better, may_improve
from regcvx.choice.outlook import (
    Outlook,
    may_need_products,
    require_room_for_dense,
    require_room_for_wavelets,
    without_advice,
)
from regcvx.errors import (
    MatrixFreeWarning,
    SolverError,
    TooLargeError,
    UnsupportedError,
    quietly,
    warn,
)
from regcvx.inputs.arrays import Array
from regcvx.inputs.resources import require_memory, within_memory
from regcvx.matrix_free.solver import MatrixFreeSolver
from regcvx.objective import Objective, extended_data, require_matrix
from regcvx.proof.claim import Claim
from regcvx.solvers.admm.settings import ADMM
from regcvx.solvers.admm.solver import AdmmSolver
from regcvx.solvers.auxiliary.completion import complete
from regcvx.solvers.base import RestatedSolver, Solver
from regcvx.solvers.certify import certify
from regcvx.solvers.opaque import OpaqueSolver
from regcvx.solvers.solve import ExactSolver
from regcvx.solvers.starts.conic.cost import conic_cost

EXACT = {"clarabel": cp.CLARABEL, "osqp": cp.OSQP, "active-set": None, "matrix-free": None}
NAMES = ("auto", *EXACT)


def checked_name(solver: Any, argument: str = "solver", otherwise: str = "") -> str:
    """Return a solver's name in lower case. `otherwise` says what else the argument may be."""
    if isinstance(solver, str) and solver.lower() in NAMES:
        return solver.lower()
    *others, last = [*map(repr, NAMES), *filter(None, [otherwise])]
    kind = ValueError if isinstance(solver, str | ADMM) else TypeError
    raise kind(f"{argument} must be {', '.join(others)} or {last}, got {solver!r:.80}")


def checked_solver(solver: Any) -> str | ADMM:
    """Return the `solver` argument of a function that takes ADMM as well as the names."""
    return solver if isinstance(solver, ADMM) else checked_name(solver, otherwise="an rc.ADMM(...)")


def prepare(objective: Objective, solver: str | ADMM) -> Solver:
    """Return the solver for this objective and its reweightings, with its set-up done."""
    if isinstance(solver, ADMM):
        return AdmmSolver(objective, solver, partial(prepare, solver="active-set"))
    if solver == "auto":
        return AutoSolver(objective, _named)
    if solver == "active-set" and may_need_products(objective):
        return _MatrixIfItFits(objective)
    return _named(objective, solver)


def _named(objective: Objective, solver: str) -> Solver:
    """Return just this solver, which never turns to another."""
    if solver == "matrix-free":
        return matrix_free_solver(objective)
    return _on_matrices(objective, solver)


def _on_matrices(objective: Objective, solver: str) -> Solver:
    if solver == "active-set" and objective.design.matrix_free:
        return RestatedSolver(objective, _on_matrices(objective.tabulated(), solver))
    _require_room(objective, solver)
    if objective.function.opaque:
        return OpaqueSolver(objective, EXACT[solver] or cp.CLARABEL)
    if objective.function.lifted:
        return RestatedSolver(objective, exact_solver(objective.extended, solver))
    return exact_solver(objective, solver)


def matrix_free_solver(objective: Objective) -> MatrixFreeSolver:
    return MatrixFreeSolver(objective, partial(prepare, solver="active-set"))


def uses_products(solver: Solver) -> bool:
    """Return whether a prepared solver is the matrix-free one, or turns to it first."""
    inner = solver.inner if isinstance(solver, _MatrixIfItFits | AutoSolver) else solver
    return isinstance(inner, MatrixFreeSolver)


def turn_to_products(objective: Objective, cause: TooLargeError) -> MatrixFreeSolver:
    """Return the matrix-free solver and say so; or raise the cause, if it can't take the terms."""
    try:
        solver = matrix_free_solver(objective)
    except UnsupportedError as refusal:
        raise TooLargeError(f"{cause}. The matrix-free solver can't be used: {refusal}") from None
    warn(
        f"{without_advice(cause)}, so solver='matrix-free' is used. Its certificates rest on "
        "tests of the operator and on random probes; pass that solver, or 'auto', to silence this",
        MatrixFreeWarning,
    )
    return solver


class _MatrixIfItFits:
    """The active set on matrices, until one doesn't fit in memory; and then products alone."""

    def __init__(self, objective: Objective) -> None:
        self.base = objective
        try:
            with within_memory():
                self.inner = _on_matrices(objective, "active-set")
        except TooLargeError as cause:
            self.inner = turn_to_products(objective, cause)
        self.batch = self.inner.batch

    def solve(
        self, objective: Objective, data: Array, count: int, start: Array | None = None
    ) -> Claim:
        try:
            with within_memory():
                return self.inner.solve(objective, data, count, start)
        except TooLargeError as cause:
            if uses_products(self):
                raise
            self.inner = turn_to_products(self.base, cause)
        return self.inner.solve(objective, data, count, start)


def certify_point(
    objective: Objective, data: Array, x: Array, solver: str, prepared: Callable[[str], Solver]
) -> Claim:
    """Return the claim about a given x. `prepared` gives the model's own solver of some name."""

    def claim_of(name: str) -> Claim:
        if name == "matrix-free":
            return cast(MatrixFreeSolver, prepared(name)).certify(data, x)
        with within_memory():
            if name == "active-set" or objective.function.opaque:  # of which nothing is solved
                require_room_for_wavelets(objective)
                name = "active-set"
            else:
                _require_room(objective, name)
            extended = objective.tabulated().extended
            own, z = exact_solver(extended, name), complete(objective, x)
            return certify(own, extended, extended_data(objective, data), z)

    outlook = Outlook(objective)
    first = outlook.verdict[0] if solver == "auto" else solver
    try:
        found = claim_of(first)
    except TooLargeError as cause:
        if first != "active-set" or not may_need_products(objective):
            raise
        with quietly(MatrixFreeWarning) if solver == "auto" else nullcontext():
            return turn_to_products(objective, cause).certify(data, x)
    if solver == "auto" and may_improve(found) and outlook.second:
        with suppress(TooLargeError, SolverError):
            return other if is_better(other := claim_of(outlook.second), found) else found
    return found


def exact_solver(objective: Objective, name: str) -> ExactSolver:
    """Return the solver of this name for a problem of plain rows, with its accelerators."""
    return ExactSolver(objective, EXACT[name], shortcuts_for(objective, EXACT[name] is None))


def _require_room(objective: Objective, solver: str) -> None:
    """Raise `TooLargeError` if a solver on matrices can't fit in memory."""
    require_matrix(objective, "an exact solver")
    require_room_for_wavelets(objective)
    if solver == "active-set" and not objective.function.opaque:
        require_room_for_dense(objective.extended)
        return
    advice = "use a smaller problem" if objective.function.opaque else "use solver='auto'"
    what = f"solver={solver!r}, with its factorization,"
    require_memory(conic_cost(objective.extended).memory, what, advice)
