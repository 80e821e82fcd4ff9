"""Is the problem feasible and bounded? Neither depends on the perturbation."""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from regcvx.errors import InfeasibleError, UnboundedError
from regcvx.geometry.pieces import Kinks, Maxima, Opaque, Piece, Sphere
from regcvx.geometry.table import Table
from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import unit_rows
from regcvx.objective import Objective
from regcvx.solvers.conic.expressions import expression, piece_expression


def check_well_posed(objective: Objective) -> float:
    """Raise if there is no minimizer. Return the size of x that the constraints demand."""
    table = objective.table
    lower, upper = table.bounds()
    point = table.lift(np.clip(0.0, lower, upper))
    if table.function.opaque or table.forbidden(table.read(point)).any():
        found = None if np.any(lower > upper) else nearest_feasible(table, point)
        if found is not None and (table.balls or table.function.opaque):
            found = _feasible_point(table, _constraints(table))
        if found is None:
            raise InfeasibleError(f"the constraints are infeasible: {_conflict(table)}")
        point = found
    if table.function.maxima and not (table.function.opaque or objective.matrix_free):
        _check_bounded(objective)
    return float(np.abs(point[: table.n]).max())


def unbounded(objective: Objective) -> UnboundedError:
    names = " + ".join(objective.function.terms_with(Maxima, Opaque))
    return UnboundedError(
        f"the problem is unbounded: {names} falls without limit along a direction that neither A "
        "nor the prior sees. Add a GaussianPrior or a constraint"
    )


def nearest_feasible(table: Table, z: Array) -> Array | None:
    """The point within the linear constraints nearest to z in the 1-norm, if there is any."""
    hard = table.hard[: table.rows]
    rows, gap = sp.csr_array(table.matrix)[hard], table.values(z)[: table.rows][hard]
    equal = table.equality[: table.rows][hard]
    unit = np.max(np.where(equal, np.abs(gap), -gap), initial=0.0)
    if unit == 0:
        return z
    unit = max(unit, 1e-5 * np.abs(z).max())  # or rounding in the gaps could look infeasible
    both = sp.hstack([rows, -rows], format="csr")
    result = linprog(
        np.ones(2 * len(z)),
        A_ub=-both[~equal],
        b_ub=gap[~equal] / unit,
        A_eq=both[equal],
        b_eq=-gap[equal] / unit,
        options={"primal_feasibility_tolerance": 1e-9},
    )
    if result.status == 2:
        return None
    return z if result.x is None else z + unit * (result.x[: len(z)] - result.x[len(z) :])


def _constraints(table: Table) -> list[tuple[str, Piece]]:
    named = zip(table.function.names, table.function.pieces, strict=True)
    return [
        (name, piece)
        for name, piece in named
        if isinstance(piece, Sphere | Opaque) or (isinstance(piece, Kinks) and piece.hard)
    ]


def solve_quietly(problem: Any, **options: Any) -> str:
    """Solve a side problem with Clarabel and return its status."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve(solver=cp.CLARABEL, max_threads=1, **options)
        except cp.SolverError:
            return "failed"
    return str(problem.status)


def _feasible_point(table: Table, named: list[tuple[str, Piece]]) -> Array | None:
    """None only if the solver proves that there is none."""
    pieces = [piece for _, piece in named]
    sizes = [np.abs(table.offset[table.hard[: table.rows]]).max(initial=0.0)]
    sizes += [ball.radius + np.abs(ball.offset).max() for ball in table.balls]
    x, unit = cp.Variable(table.n), max(sizes) or 1.0
    penalty, limits = expression(pieces, x, unit)
    domain = penalty.domain if isinstance(penalty, cp.Expression) else []
    if "infeasible" in solve_quietly(cp.Problem(cp.Minimize(cp.sum_squares(x)), limits + domain)):
        return None
    return np.zeros(table.n) if x.value is None else unit * x.value


def _conflict(table: Table) -> str:
    """Name a smallest set of terms that can't hold together."""
    named = _constraints(table)
    for name in dict.fromkeys(name for name, _ in named):
        others = [pair for pair in named if pair[0] != name]
        if others and _feasible_point(table, others) is None:
            named = others
    return "no x satisfies " + " together with ".join(dict.fromkeys(name for name, _ in named))


def _check_bounded(objective: Objective) -> None:
    """Look for a direction that M misses, the constraints allow, and along which f falls."""
    table = objective.table
    if table.balls or all(_symmetric(piece) for piece in table.function.maxima):
        return
    matrix = sp.csr_array(objective.matrix)
    d = cp.Variable(table.n)
    slope, limits = (0.0, [cp.abs(d) <= 1, unit_rows(matrix) @ d == 0])
    for piece in table.function.pieces:
        cost, cone = piece_expression(piece, piece.matrix @ d, 1.0)
        slope, limits = slope + cost, limits + cone
    problem = cp.Problem(cp.Minimize(slope / table.cost.max()), limits)
    if solve_quietly(problem) == cp.OPTIMAL and problem.value < -1e-6:
        # The solver's zero is about 1e-8, which an ill-conditioned M can meet without being blind.
        direction = d.value - sp.linalg.lsqr(matrix, matrix @ d.value, atol=1e-15, btol=1e-15)[0]
        if np.abs(direction).max() > 0.5:
            raise unbounded(objective)


def _symmetric(piece: Maxima) -> bool:
    """Whether each group's slopes sum to zero, as an ∞-norm's do; it is then bounded below."""
    groups = np.arange(len(piece.starts))
    total = sp.eye_array(len(groups), format="csc")[:, piece.spread(groups)] @ piece.matrix
    return bool(abs(total).max() == 0)
