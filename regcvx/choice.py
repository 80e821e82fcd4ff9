"""From the `solver` argument to a prepared solver."""

from functools import partial
from typing import Any

import cvxpy as cp
import scipy.sparse as sp

from regcvx.accelerators import shortcuts_for, suitable_start
from regcvx.errors import MatrixFreeWarning, SlowWarning, TooLargeError, UnsupportedError, warn
from regcvx.geometry.transform import Coefficients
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
from regcvx.solvers.starts.conic.cost import SLOW_SECONDS, conic_cost

EXACT = {"clarabel": cp.CLARABEL, "osqp": cp.OSQP, "active-set": None, "matrix-free": None}
_DENSE_COPIES = 8  # of a dense A, the user's among them, that the start and the proof keep alive
_WAVELET_BYTES = 190  # for each nonzero of its matrix, as measured in denoising at 128²


def checked_solver(solver: Any) -> str | ADMM:
    if isinstance(solver, ADMM):
        return solver
    if isinstance(solver, str) and solver.lower() in EXACT:
        return solver.lower()
    kind = ValueError if isinstance(solver, str) else TypeError
    raise kind(f"solver must be {', '.join(map(repr, EXACT))} or an rc.ADMM(...), got {solver!r}")


def prepare(objective: Objective, solver: str | ADMM) -> Solver:
    """Return the solver for this objective and its reweightings, with its set-up done."""
    if isinstance(solver, ADMM):
        return AdmmSolver(objective, solver, partial(prepare, solver="active-set"))
    if solver == "matrix-free":
        return matrix_free_solver(objective)
    if solver == "active-set" and may_need_products(objective):
        return _MatrixIfItFits(objective)
    return _on_matrices(objective, solver)


def _on_matrices(objective: Objective, solver: str) -> Solver:
    if solver == "active-set" and objective.design.matrix_free:
        return RestatedSolver(objective, _on_matrices(objective.tabulated(), solver))
    require_matrix(objective, "an exact solver")
    _require_room_for_wavelets(objective)
    _check_cost(objective.extended, solver)
    if objective.function.opaque:
        return OpaqueSolver(objective, EXACT[solver] or cp.CLARABEL)
    if objective.function.lifted:
        return RestatedSolver(objective, exact_solver(objective.extended, solver))
    return exact_solver(objective, solver)


def matrix_free_solver(objective: Objective) -> MatrixFreeSolver:
    return MatrixFreeSolver(objective, partial(prepare, solver="active-set"))


def may_need_products(objective: Objective) -> bool:
    """Return whether A is an operator or f has a wavelet, whose matrices may not fit in memory."""
    wavelet = bool(objective.function.terms_with(Coefficients))
    return wavelet or any(block.rows.probed for block in objective.likelihoods)


def uses_products(solver: Solver) -> bool:
    """Return whether a prepared solver is the matrix-free one, or has turned to it."""
    inner = solver.inner if isinstance(solver, _MatrixIfItFits) else solver
    return isinstance(inner, MatrixFreeSolver)


def turn_to_products(objective: Objective, cause: TooLargeError) -> MatrixFreeSolver:
    """Return the matrix-free solver and say so; or raise the cause, if it can't take the terms."""
    try:
        solver = matrix_free_solver(objective)
    except UnsupportedError as refusal:
        raise TooLargeError(f"{cause}. The matrix-free solver can't be used: {refusal}") from None
    warn(
        f"{str(cause).split(';')[0]}, so solver='matrix-free' is used. Its certificates rest on "
        "tests of the operator and on random probes; pass that solver to silence this",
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


def certify_point(objective: Objective, data: Array, x: Array) -> Claim:
    """Return the claim about a given x: from matrices if they fit, and else from products."""
    try:
        with within_memory():
            _require_room_for_wavelets(objective)
            extended = objective.tabulated().extended
            solver, z = exact_solver(extended, "active-set"), complete(objective, x)
            return certify(solver, extended, extended_data(objective, data), z)
    except TooLargeError as cause:
        if not may_need_products(objective):
            raise
        return turn_to_products(objective, cause).certify(data, x)


def exact_solver(objective: Objective, name: str) -> ExactSolver:
    """Return the solver of this name for a problem of plain rows, with its accelerators."""
    return ExactSolver(objective, EXACT[name], shortcuts_for(objective, EXACT[name] is None))


def _require_room_for_wavelets(objective: Objective) -> None:
    size = _WAVELET_BYTES * sum(each.transform.nonzeros for each in objective.table.unformed)
    require_memory(size, "solving with the wavelet's matrix", "solver='matrix-free' forms none")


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
