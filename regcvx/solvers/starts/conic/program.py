"""The problem as a scaled CVXPY expression, compiled once, and the ways to solve it."""

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from regcvx.errors import UnsupportedError
from regcvx.geometry.pieces import Kinks, Maxima, Norms, Opaque, Piece, Quadratic, Sphere
from regcvx.inputs.arrays import Array, Matrix, compact, dense
from regcvx.inputs.matrices import as_sparse
from regcvx.linalg.ordering import analyse
from regcvx.objective import Objective
from regcvx.proof.proposal import Proposal
from regcvx.solvers.searches.wellposed import unbounded
from regcvx.solvers.starts.conic.expressions import expression
from regcvx.solvers.starts.conic.quiet import QuietProblem, solve_quietly
from regcvx.solvers.starts.conic.rows import ConicRows, relative_slopes

_ITERATIONS = 20_000  # for OSQP and SCS, which only propose a start
_STEPS = (60, 200)  # of Clarabel: where another start would do better than more, and its default
_GRAM_ENTRIES = 2000  # of x: past this, CVXPY takes longer to compile MᵀM than to solve with it
_NEGLIGIBLE = 1e-13  # of its diagonal: an entry of MᵀM that can't move a first guess
_TABLE_ENTRIES = 3e7  # of CVXPY's table of variables against parameters: past this, compile anew
_TALL = 10  # data for each entry of x, from which their QR factors cost less than they do
# faer beats QDLDL from so many entries of x, if a factor has this mean height or this much work.
_SUPERNODAL_FROM, _HEIGHT, _LARGE = 400, 230, 5e8
_SHORT = 4  # nonzeros: a row that adds little to the factor when it is eliminated first


@dataclass(frozen=True)
class Attempt:
    """One way to solve: a solver, its tolerance, and whether MᵀM may be formed."""

    solver: str
    tolerance: float
    gram: bool = False
    refined: bool = False  # whether Clarabel refines its steps, which a finish makes needless

    def options(self, supernodal: bool) -> dict[str, Any]:
        """Return the solver's settings. With `supernodal`, Clarabel factorizes with faer."""
        if self.solver == cp.OSQP:
            return {
                "eps_abs": self.tolerance,
                "eps_rel": self.tolerance,
                "max_iter": _ITERATIONS,
                "polishing": False,
                "adaptive_rho_interval": 50,  # some builds choose it by the clock
            }
        if self.solver == cp.SCS:
            return {"eps": self.tolerance, "max_iters": _ITERATIONS}
        return {
            "tol_gap_abs": self.tolerance,
            "tol_gap_rel": self.tolerance,
            "tol_feas": self.tolerance,
            "direct_solve_method": "faer" if supernodal else "qdldl",
            "max_iter": _STEPS[self.refined],
            "iterative_refinement_enable": self.refined,
        } | ({} if self.refined else {"accept_unknown": True})  # a stalled point may still serve


def suits_gram(objective: Objective) -> bool:
    """Return whether MᵀM is no larger than M, and small enough for CVXPY to compile quickly."""
    rows, n = objective.design.matrix.shape
    return not sp.issparse(objective.design.matrix) and n <= min(_GRAM_ENTRIES, 2 * rows)


def require_quadratic(objective: Objective) -> None:
    """Raise `UnsupportedError` unless the problem is a quadratic program, as OSQP needs."""
    function, x = objective.function, cp.Variable(objective.n)
    curved = function.terms_with(Norms, Sphere)
    for name, piece in zip(function.names, function.pieces, strict=True):
        if isinstance(piece, Opaque):
            cost, limits = piece.expression(x, 1.0)
            if not QuietProblem(cp.Minimize(cost), limits).is_qp():
                curved.append(name)
    if curved:
        raise UnsupportedError(
            f"solver='osqp' needs a quadratic program (QP), and {' + '.join(curved)} makes this "
            "problem another kind; use solver='clarabel'"
        )


class Program:
    """The objective as a CVXPY problem, in units in which x and the Hessian are about 1.

    Only vectors and scalars are parameters, so CVXPY compiles it once for all perturbations and
    all reweightings.
    """

    def __init__(self, objective: Objective, unit: float, gram: bool) -> None:
        """Build the problem for x / unit. With `gram`, the misfit is stated through MᵀM."""
        table, opaque = objective.table, objective.function.opaque
        self.supernodal = _is_wide(objective)
        self.unit, self.gram, self.curvature = unit, gram, objective.design.curvature
        self.z = cp.Variable(objective.n if opaque else table.size)
        self.x = self.z[: objective.n] if self.z.size > objective.n else self.z
        self.strength = cp.Parameter(nonneg=True)
        self.weights = [cp.Parameter(nonneg=True) for _ in objective.design.blocks[1:]]
        weighted = zip([1.0, *self.weights], objective.design.blocks, strict=True)
        if gram:
            self.data = cp.Parameter(objective.n)
            misfit = -self.data @ self.x
            for weight, (_, block) in weighted:
                # Leaving out negligible entries keeps a blur banded.
                hessian = block.gram / self.curvature
                size = np.sqrt(np.diag(hessian))
                hessian = sp.csc_array(
                    hessian * (np.abs(hessian) > _NEGLIGIBLE * np.outer(size, size))
                )
                misfit += weight * (0.5 * cp.quad_form(self.x, hessian, assume_PSD=True))
        else:
            self.rotations, matrices = zip(
                *(_shortened(b.matrix) for _, b in objective.design.blocks), strict=True
            )
            self.data = cp.Parameter(sum(matrix.shape[0] for matrix in matrices))
            fits = [
                w * ((m / self.curvature**0.5) @ self.x)
                for (w, _), m in zip(weighted, matrices, strict=True)
            ]
            misfit = 0.5 * cp.sum_squares(cp.hstack(fits) - self.data)
        # To compile once, CVXPY makes dense tables of variables against parameter entries.
        self.recompile = self.data.size * (objective.n + table.rows) > _TABLE_ENTRIES
        self.rows = None if opaque else ConicRows(table, self.z, unit)
        if self.rows:
            penalty, limits = self.rows.penalty, self.rows.limits
        else:
            pieces = (p for p in objective.function.pieces if not isinstance(p, Quadratic))
            scale = 1 / (self.curvature * unit**2)
            penalty, limits = expression(
                [_balanced(p.formed()).scaled(scale) for p in pieces], self.x, unit
            )
        self.problem = QuietProblem(cp.Minimize(misfit + self.strength * penalty), limits)

    def solve(self, objective: Objective, y: Array, attempt: Attempt) -> Proposal | None:
        """Return a point near the minimizer, or None.

        The solver's status is no evidence of either.
        """
        first = objective.weights[0]
        for parameter, (weight, _) in zip(self.weights, objective.design.blocks[1:], strict=True):
            parameter.value = weight / first if self.gram else (weight / first) ** 0.5
        gradient_unit = first * self.curvature * self.unit
        self.strength.value = (
            objective.strength * relative_slopes(objective.table)[1] / gradient_unit
            if self.rows
            else objective.strength / first
        )
        if self.gram:
            self.data.value = objective.design.matrix.T @ y / gradient_unit
        else:
            parts = zip(objective.targets.split(y), self.rotations, strict=True)
            y = np.concatenate([part if q is None else part @ q for part, q in parts])
            self.data.value = y / ((first * self.curvature) ** 0.5 * self.unit)
        options = attempt.options(self.supernodal) | {"ignore_dpp": self.recompile}
        if self.rows:  # these hold none of the user's atoms, so CVXPY's quicker backend is safe
            options["canon_backend"] = None
        # No warm start: a draw must not depend on the one before it.
        status = solve_quietly(self.problem, attempt.solver, warm_start=False, **options)
        if status == "failed":
            return None
        if status == cp.UNBOUNDED and objective.function.opaque:
            raise unbounded(objective)
        z, duals = self.z.value, (each.dual_value for each in self.problem.constraints)
        if (
            z is None
            or not np.isfinite(z).all()
            or (self.rows and any(each is None for each in duals))
        ):
            return None
        if self.rows is None:
            return Proposal.of(self.unit * z, np.zeros(0), final=status == cp.OPTIMAL)
        return Proposal.of(
            self.unit * z, gradient_unit * self.rows.multipliers(self.strength.value)
        )


def _is_wide(objective: Objective) -> bool:
    """Return whether Clarabel's factor will have tall dense blocks, on which faer beats QDLDL.

    On many thin columns faer can take several times as long. Clarabel has an unknown for each row,
    and eliminates those of the short rows first.
    """
    matrix = objective.design.lifted
    if objective.n <= _SUPERNODAL_FROM:
        return False
    if not sp.issparse(matrix) and len(matrix) > _HEIGHT:
        return True
    rows = sp.vstack([as_sparse(matrix), as_sparse(objective.table.matrix)], format="csr") != 0
    long, eye = np.diff(rows.indptr) > _SHORT, sp.eye_array(rows.shape[1], dtype=bool)
    short, own = rows[~long], sp.eye_array(long.sum(), dtype=bool)
    pattern = sp.block_array([[short.T @ short + eye, rows[long].T], [rows[long], own]])
    found = analyse(sp.csr_array(pattern), _STEPS[0] // 2)
    work = np.diff(found.nodes.offsets) @ np.diff(found.nodes.starts).astype(float)
    return bool(work > min(_HEIGHT * found.entries, _LARGE))


def _shortened(matrix: Matrix) -> tuple[Array | None, Matrix]:
    """Return Q and R for tall data, and else None and the matrix.

    ‖R x − Qᵀy‖² differs from the misfit by a constant.
    """
    rows, n = matrix.shape
    if (
        rows < _TALL * n
        or n > _GRAM_ENTRIES
        or (sp.issparse(matrix) and rows * n > _TALL * matrix.nnz)
    ):
        return None, matrix
    return la.qr(dense(matrix), mode="economic")  # type: ignore[no-any-return]


def _balanced(piece: Piece) -> Piece:
    """Return the same piece, with the size of its rows moved into its weights."""
    if isinstance(piece, Kinks):
        size = np.ravel(abs(sp.csr_array(piece.matrix)).max(axis=1).toarray())
        size[size == 0] = 1.0
        matrix = compact(sp.diags_array(1 / size) @ piece.matrix)
        return Kinks(matrix, piece.offset / size, piece.lower * size, piece.upper * size)
    if isinstance(piece, Maxima | Norms):
        piece = piece.formed()
        peak = float(abs(piece.matrix).max()) or 1.0
        return replace(piece, matrix=piece.matrix / peak, offset=piece.offset / peak).scaled(peak)
    return piece
