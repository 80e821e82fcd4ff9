"""Is the problem feasible and bounded? Neither depends on the perturbation.

A solver's verdict only starts the search for a witness, and `proof` checks that. Without one, the
problem is solved as if it were well posed.
"""

from collections.abc import Callable, Iterable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from regcvx.errors import InfeasibleError, UnboundedError
from regcvx.geometry.entries import bounds_of
from regcvx.geometry.pieces import Lifted, Maxima, Opaque, Piece, Slope, Sphere
from regcvx.geometry.points import lift, signs_at, values_at
from regcvx.geometry.table import Table
from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import unit_rows
from regcvx.objective import Objective
from regcvx.proof.illposed import falls_forever, is_feasible, refutes, refutes_with_balls
from regcvx.solvers.starts.conic.expressions import expression, piece_expression
from regcvx.solvers.starts.conic.quiet import QuietProblem, solve_quietly

LP_ACCURACY = 1e-9  # about the tightest that HiGHS meets
_GAP_ROUNDING = 1e-5  # of z: in a smaller unit, rounding in the gaps would pass that accuracy
_FALLS = 1e-6  # a slope, or a rate, past what Clarabel leaves by its own inaccuracy
_UNCHECKED = " (so the solver says; with a Custom term, regcvx couldn't decide that itself)"
_FAR = 1e100  # a distance along a ray at which every offset is lost in rounding


class Checks:
    """Runs the checks of feasibility and boundedness, each at most once and only when asked.

    A proved minimizer makes both needless.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective, self.passed = objective, set[Callable[[Objective], Any]]()

    def require_feasible(self) -> None:
        self._run(check_feasible)

    def require_well_posed(self) -> None:
        self._run(check_feasible)
        self._run(check_bounded)

    def _run(self, check: Callable[[Objective], Any]) -> None:
        if check not in self.passed:
            check(self.objective)
            self.passed.add(check)


def check_well_posed(objective: Objective) -> float:
    """Raise if there is no minimizer. Return the size of x that the constraints demand."""
    demanded = check_feasible(objective)
    check_bounded(objective)
    return demanded


def check_feasible(objective: Objective) -> float:
    """Raise `InfeasibleError` if the constraints conflict; else return a feasible point's size."""
    table = objective.table
    point = lift(table, np.clip(0.0, *bounds_of(table)))
    if table.function.opaque or table.forbidden(signs_at(table, point)).any():
        found = nearest_feasible(table, point)
        if found is None:
            _refute_linear(table, point)
        if table.balls or table.function.opaque:
            found = _feasible_point(table, _constraints(table))
            if found is None:
                _refute_curved(table)
        point = point if found is None else found
    return float(np.abs(point[: table.n]).max())


def unbounded(objective: Objective) -> UnboundedError:
    """Return the error for an objective that falls without limit."""
    names = " + ".join(objective.function.terms_with(Maxima, Slope, Opaque))
    return UnboundedError(
        f"the problem is unbounded: {names} falls without limit along a direction that neither A "
        f"nor the prior sees{_UNCHECKED * objective.function.opaque}. Add a GaussianPrior or a "
        "constraint"
    )


def _infeasible(names: Iterable[str], note: str = "") -> InfeasibleError:
    terms = " together with ".join(dict.fromkeys(names))
    return InfeasibleError(f"the constraints are infeasible: no x satisfies {terms}{note}")


def _names(table: Table, used: Array) -> list[str]:
    """Return the terms that these entries of a sign vector come from, in the user's order."""
    pieces = enumerate(table.function.pieces)
    counts = {k: 1 if isinstance(piece, Sphere) else len(piece.offset) for k, piece in pieces}
    owners = table.patterns.from_pieces({k: np.full(count, k) for k, count in counts.items()})
    return [table.function.names[int(k)] for k in np.unique(owners[used])]


def _refute_linear(table: Table, z: Array) -> None:
    """Find a small combination of constraints that conflict, and raise if the proof confirms it."""
    rows = np.flatnonzero(table.hard[: table.rows])
    rows, ways = (
        np.append(rows, rows[table.equality[rows]]),
        np.repeat([1.0, -1.0], [len(rows), table.equality.sum()]),
    )
    gaps = -ways * values_at(table, z)[rows]
    matrix = sp.vstack(
        [sp.csr_array(table.matrix)[rows].T * ways, sp.csr_array(gaps[None] / gaps.max())]
    )
    best = linprog(
        np.ones(len(rows)),
        A_eq=matrix,
        b_eq=np.eye(1, table.size + 1, table.size)[0],
        method="highs-ds",
    )
    if best.status == 0 and refutes(table, weights := np.bincount(rows, ways * best.x, table.rows)):
        raise _infeasible(_names(table, np.flatnonzero(weights)))


def _refute_curved(table: Table) -> None:
    """Do the same where a ball or an unread term is among the constraints."""
    if table.function.opaque:
        raise _infeasible((name for name, _ in _conflict(table)), _UNCHECKED)
    rows = table.hard[: table.rows] & (abs(table.matrix[:, table.entries :]).sum(axis=1) == 0)
    unit = max(ball.radius + np.abs(ball.offset).max() for ball in table.balls)
    normals, weights = cp.Variable((len(table.balls), table.entries)), cp.Variable(table.rows + 1)
    centres = np.array([ball.offset for ball in table.balls])
    radii = np.array([ball.radius for ball in table.balls])
    lengths, own = cp.norm(normals, 2, axis=1), np.flatnonzero(rows)
    gap, balance = cp.sum(cp.multiply(normals, centres)) - radii @ lengths, cp.sum(normals, axis=0)
    if len(own):
        gap = gap + table.offset[own] @ weights[own]
        balance = balance + table.matrix[own][:, : table.entries].T @ weights[own]
    signed = np.flatnonzero(np.append(~table.equality[: table.rows], True))
    solve_quietly(
        QuietProblem(
            cp.Maximize(gap / unit), [balance == 0, cp.sum(lengths) <= 1, weights[signed] >= 0]
        )
    )
    if normals.value is not None:
        padded = np.pad(normals.value, ((0, 0), (0, table.size - table.entries)))
        if refutes_with_balls(table, weights.value[:-1] * rows, padded):
            raise _infeasible(name for name, _ in _conflict(table))


def nearest_feasible(table: Table, z: Array) -> Array | None:
    """Return the point within the linear constraints that is nearest to z in the 1-norm.

    The result is None if HiGHS finds that there is none.
    """
    hard = table.hard[: table.rows]
    rows, gap = sp.csr_array(table.explicit)[hard], values_at(table, z)[: table.rows][hard]
    equal = table.equality[: table.rows][hard]
    unit = np.max(np.where(equal, np.abs(gap), -gap), initial=0.0)
    if unit == 0:
        return z
    unit = max(unit, _GAP_ROUNDING * np.abs(z).max())
    both = sp.hstack([rows, -rows], format="csr")
    result = linprog(
        np.ones(2 * len(z)),
        A_ub=-both[~equal],
        b_ub=gap[~equal] / unit,
        A_eq=both[equal],
        b_eq=-gap[equal] / unit,
        options={"primal_feasibility_tolerance": LP_ACCURACY},
    )
    if result.status == 2:
        return None
    return z if result.x is None else z + unit * (result.x[: len(z)] - result.x[len(z) :])


def _constraints(table: Table) -> list[tuple[str, Piece]]:
    named = zip(table.function.names, table.function.pieces, strict=True)
    return [
        (name, piece) for name, piece in named if piece.hard or isinstance(piece, Opaque | Lifted)
    ]


def _feasible_point(table: Table, named: list[tuple[str, Piece]]) -> Array | None:
    """Return a point that meets these constraints, or None if the solver says that none does."""
    pieces = [piece for _, piece in named]
    sizes = [np.abs(table.offset[table.hard[: table.rows]]).max(initial=0.0)]
    sizes += [ball.radius + np.abs(ball.offset).max() for ball in table.balls]
    x, unit = cp.Variable(table.n), max(sizes) or 1.0
    penalty, limits = expression(pieces, x, unit)
    domain = penalty.domain if isinstance(penalty, cp.Expression) else []
    domain = [limit for limit in domain if limit.is_dcp()]  # CVXPY's rules imply the others
    if "infeasible" in solve_quietly(QuietProblem(cp.Minimize(cp.sum_squares(x)), limits + domain)):
        return None
    return np.zeros(table.n) if x.value is None else unit * x.value


def _conflict(table: Table) -> list[tuple[str, Piece]]:
    """Return a minimal set of terms that seem not to hold together."""
    named = _constraints(table)
    for name in dict.fromkeys(name for name, _ in named):
        others = [pair for pair in named if pair[0] != name]
        if others and _feasible_point(table, others) is None:
            named = others
    return named


def check_bounded(objective: Objective) -> None:
    """Raise `UnboundedError` if f falls along a feasible direction that M maps to 0."""
    table = objective.table
    if table.function.opaque or objective.design.matrix_free:
        return
    if table.balls or (not table.function.tilted and all(map(_symmetric, table.function.maxima))):
        return
    matrix = sp.csr_array(objective.design.matrix)
    d = cp.Variable(table.n)
    slope, limits = (0.0, [cp.abs(d) <= 1, unit_rows(matrix) @ d == 0])
    for piece in table.function.pieces:
        cost, cone = piece_expression(piece, piece.matrix @ d, 1.0)
        slope, limits = slope + cost, limits + cone
    problem = QuietProblem(cp.Minimize(slope / (np.abs(table.cost).max() or 1.0)), limits)
    if solve_quietly(problem) == cp.OPTIMAL and problem.value < -_FALLS:
        direction = lift(table, _FAR * d.value) / _FAR
        direction[table.n :] += _FALLS / 100  # above each maximum, so that none need stay attained
        on_x = abs(table.matrix[:, table.n :]).sum(axis=1) == 0
        if falls_forever(objective, direction, on_x & (np.abs(table.matrix @ direction) < _FALLS)):
            _raise_if_feasible(objective)


def _raise_if_feasible(objective: Objective) -> None:
    """Raise `UnboundedError` only from a point that is proved to meet the constraints.

    Constraints that miss each other by less than HiGHS's tolerance show it at the point where they
    nearly meet, and then get their own error.
    """
    table = objective.table
    z = nearest_feasible(table, lift(table, np.clip(0.0, *bounds_of(table))))
    if z is not None and is_feasible(table, z):
        raise unbounded(objective)
    if z is not None and table.forbidden(np.sign(values_at(table, z))).any():
        _refute_linear(table, z)


def _symmetric(piece: Maxima) -> bool:
    """Return whether each group's slopes sum to zero, as an ∞-norm's do.

    It is then bounded below.
    """
    groups = np.arange(len(piece.starts))
    total = sp.eye_array(len(groups), format="csc")[:, piece.spread(groups)] @ piece.matrix
    return bool(abs(total).max() == 0)
