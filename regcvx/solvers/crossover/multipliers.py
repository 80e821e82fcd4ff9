"""Is the negative gradient in the subdifferential? Find multipliers, or a way down.

Independent active rows have unique multipliers, found by least squares. Dependent ones make it a
feasibility problem: a flow on a graph, an LP for other polyhedra, and a cone program otherwise.
"""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.optimize import linprog

from regcvx.geometry.hulls import hull_of
from regcvx.inputs.arrays import Array, Matrix, dense
from regcvx.inputs.matrices import scale_rows, symmetric_lu
from regcvx.solvers.conic.expressions import group_norm_expression
from regcvx.solvers.conic.quiet import Problem, solve_quietly
from regcvx.solvers.crossover.balance import Balance
from regcvx.solvers.crossover.flow import adjacency, route
from regcvx.solvers.wellposed import LP_ACCURACY

_DENSE_ENTRIES = 100_000  # up to this size, a pseudo-inverse is faster than an LP

_LP_INFINITY = 1e12  # a bound this far off only harms HiGHS's scaling
_LP_REACH = 1e6  # of the residual: the largest correction, so that it costs 6 digits of 16
_LP_LEFT = 1e-6  # of the residual: what remains past this is not the LP's inaccuracy
_CLEARLY = 1e3  # times the slack: no better estimate of the slack would cover such a residual
_SPREAD = 1e-14  # of the largest: the smallest slack or multiplier that least squares resolves
_WORST = 0.7  # rows whose excess is this share of the largest are released together
_CONE_ACCURACY = 1e-12  # asked of Clarabel, which gets within a hundred times that
_CONE_NOISE = (1e-4, 0.1)  # the range of the error in a direction that is so small a residual
_LEAST_ROOM = 1e-7  # a multiplier on its bound still takes what no other can
_SHIFT = 1e-13  # on a unit diagonal, for directions that no row sees


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The best multipliers found, and a descent direction if they leave a residual.

    The direction moves an active row only where that row is to be released; `noise` is the rate
    below which a row counts as unmoved.
    """

    u: Array
    direction: Array | None = None
    noise: float = LP_ACCURACY


def find_multipliers(balance: Balance, hint: Array | None = None) -> Multipliers:
    """`hint` is a set of multipliers from a nearby point."""
    table = balance.objective.table
    zero = np.zeros(len(balance.signs))
    if not balance.active.any():
        return Multipliers(zero)
    if table.edges.only and table.edges.unary.all():
        return _separable(balance)
    if table.edges.only:
        return _by_flow(balance, balance.admissible(zero if hint is None else hint))
    rows = balance.jacobian[balance.active]
    found = _by_least_squares(balance, rows)
    if found is not None:
        return found
    if np.any(balance.active[table.groups.rows]):
        return _by_cone_program(balance, rows)
    return _by_linear_program(balance, rows)


def _balanced(balance: Balance, u: Array) -> bool:
    return bool(np.all(np.abs(balance.residual(u)) <= balance.slack(u)))


def _separable(balance: Balance) -> Multipliers:
    """Rows on one entry each: fill the rows of an entry one after the other."""
    table = balance.objective.table
    entry = np.minimum(table.edges.head, table.edges.tail)
    way = np.where(table.edges.head < table.edges.tail, 1.0, -1.0)
    u, residual = np.zeros(table.rows), balance.gradient.copy()
    waiting = np.flatnonzero(balance.active)
    while len(waiting):
        first = np.unique(entry[waiting], return_index=True)[1]
        rows, waiting = waiting[first], np.delete(waiting, first)
        wanted = -way[rows] * residual[entry[rows]]
        u[rows] = np.clip(wanted, balance.lower[rows], balance.upper[rows])
        residual[entry[rows]] += way[rows] * u[rows]
    stuck = np.zeros(table.size, dtype=bool)
    stuck[entry[balance.active]] = True
    stuck &= np.abs(residual) > balance.slack(u)
    return Multipliers(u, -np.sign(residual) * stuck if stuck.any() else None)


def _by_flow(balance: Balance, u: Array) -> Multipliers:
    table, active = balance.objective.table, balance.active
    graph = adjacency(table.size, table.edges.head[active], table.edges.tail[active])
    hull, direction = hull_of(table, active), np.zeros(table.size)
    lower, upper = balance.lower[active], balance.upper[active]
    for _ in range(2):  # the slack depends on the multipliers, which are unknown at first
        residual, slack = balance.residual(u), balance.slack(u)
        # No flow changes a free region's total. It is rounding, so share it out.
        share = hull.reduce(residual) / np.maximum(hull.reduce(slack), np.finfo(float).tiny)
        residual = np.append(residual - slack * hull.expand(share), 0.0)
        flows = u[active]
        done = route(graph, lower, upper, flows, residual, slack, direction)
        u[active] = flows
        if done:
            return Multipliers(u)
        if np.max(np.abs(residual[:-1]) - _CLEARLY * balance.slack(u)) > 0:
            break
    return Multipliers(u, direction)


def _by_least_squares(balance: Balance, rows: Matrix) -> Multipliers | None:
    """None if the rows are dependent and the smallest multipliers aren't admissible."""
    if np.prod(rows.shape) > _DENSE_ENTRIES and sp.issparse(rows):
        return None
    table, active = balance.objective.table, balance.active
    inverse, rank = la.pinv(dense(rows), return_rank=True, check_finite=False)
    u = np.zeros(len(active))
    for _ in range(2):
        u[active] -= balance.residual(u) @ inverse
    allowed = balance.admissible(u)
    if np.array_equal(u, allowed):
        if _balanced(balance, u):
            return Multipliers(allowed)
        # Rounding in a large entry of the gradient has leaked into small ones: weigh them.
        slack = balance.slack(u)
        slack = np.maximum(slack / (slack.max() or 1.0), _SPREAD)
        u[active] -= la.lstsq((dense(rows) / slack).T, balance.residual(u) / slack)[0]
        allowed = balance.admissible(u)
    for witness in (allowed, allowed * (np.abs(allowed) > _SPREAD * np.abs(allowed).max())):
        if _balanced(balance, witness):  # the second is for a true 0 that alone acts on an entry
            return Multipliers(witness)
    if rank < rows.shape[0]:
        return None
    excess = u - allowed
    size = np.abs(excess)
    if table.groups:
        part, unit = table.groups.rows, table.unit[table.groups.rows]
        size[part] = table.groups.spread(np.maximum.reduceat(size[part], table.groups.starts))
        # A group leaves 0 in the direction whose gradient is parallel to its multipliers.
        v = np.abs(u[part] / unit)
        v /= table.groups.spread(
            np.maximum(np.maximum.reduceat(v, table.groups.starts), np.finfo(float).tiny)
        )
        power = table.groups.spread(1 / (table.groups.p - 1))
        excess[part] = size[part] * np.sign(u[part]) * v**power / unit
    if size.max() == 0:
        return Multipliers(allowed)
    return Multipliers(allowed, inverse @ (excess * (size >= _WORST * size.max()))[active])


def _by_linear_program(balance: Balance, rows: Matrix) -> Multipliers:
    """Minimize the residual's 1-norm. The LP's dual is the steepest descent direction.

    The LP solver is accurate to about 1e-9, so each round solves again for what the last one left.
    """
    active, size = balance.active, len(balance.z)
    eye = sp.eye_array(size)
    equations = sp.hstack([sp.csr_array(rows).T, eye, eye, -eye], format="csc")
    cost = np.concatenate([np.zeros(rows.shape[0] + size), np.ones(2 * size)])
    u = np.zeros(len(active))
    for _ in range(4):
        if _balanced(balance, u):
            break
        residual = balance.residual(u)
        unit, slack = np.abs(residual).max(), 0.5 * balance.slack(u)
        lower = np.concatenate([(balance.lower - u)[active], -slack, np.zeros(2 * size)])
        upper = np.concatenate([(balance.upper - u)[active], slack, np.full(2 * size, np.inf)])
        bounds = np.column_stack([lower, upper]) / unit
        if u.any():  # a correction must stay small, or a far vertex brings new rounding errors
            bounds = np.clip(bounds, -_LP_REACH, _LP_REACH)
        bounds = np.where(np.abs(bounds) > _LP_INFINITY, np.copysign(np.inf, bounds), bounds)
        result = linprog(
            cost,
            A_eq=equations,
            b_eq=-residual / unit,
            bounds=bounds,
            method="highs-ds",
            options={
                "primal_feasibility_tolerance": LP_ACCURACY,
                "dual_feasibility_tolerance": LP_ACCURACY,
            },
        )
        if result.status != 0:
            break
        u[active] += unit * result.x[: rows.shape[0]]
        u = balance.admissible(u)
        if result.fun > _LP_LEFT:
            return Multipliers(u, result.eqlin.marginals)
    return Multipliers(u)


def multiplier_variable(balance: Balance, unit: float) -> tuple[Any, list[Any]]:
    """The active rows' multipliers over `unit` in CVXPY, and the constraints that admit them."""
    table, active = balance.objective.table, balance.active
    full = sp.eye_array(len(active), format="csc")[:, active]
    variable = cp.Variable(int(active.sum()))
    lower, upper = balance.lower[active] / unit, balance.upper[active] / unit
    limits = (
        [variable[lower > -np.inf] >= lower[lower > -np.inf]] if np.any(lower > -np.inf) else []
    )
    limits += [variable[upper < np.inf] <= upper[upper < np.inf]] if np.any(upper < np.inf) else []
    vanished = active[table.groups.rows.start + table.groups.starts]
    for p in np.unique(table.groups.p[vanished]):
        chosen = vanished & (table.groups.p == p)
        members = table.groups.rows.start + np.flatnonzero(table.groups.spread(chosen))
        sizes = table.groups.sizes[chosen]
        pick = scale_rows(1 / table.unit[members], sp.csr_array(full)[members])
        norms = group_norm_expression(pick @ variable, np.cumsum(sizes) - sizes, p / (p - 1))
        limits.append(norms <= balance.objective.strength * table.groups.weights[chosen] / unit)
    return variable, limits


def _by_cone_program(balance: Balance, rows: Matrix) -> Multipliers:
    """Minimize the residual's 2-norm. Its negative is the steepest descent direction."""
    unit, found = np.abs(balance.gradient).max(), np.zeros(len(balance.active))
    variable, limits = multiplier_variable(balance, unit)
    misfit = cp.norm(balance.gradient / unit + rows.T @ variable, 2)
    problem = Problem(cp.Minimize(misfit), limits)
    solve_quietly(
        problem,
        cp.CLARABEL,
        **dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), _CONE_ACCURACY),
    )
    if variable.value is None:
        return Multipliers(found)
    found[balance.active] = unit * variable.value
    found = balance.admissible(found)
    u = _polish(balance, rows, found)
    residual = balance.residual(found)
    if min(float(balance.kkt_residual(u)), np.abs(residual).max() / unit) <= 100 * _CONE_ACCURACY:
        return Multipliers(u)
    noise = np.clip(1000 * _CONE_ACCURACY * unit / np.abs(residual).max(), *_CONE_NOISE)
    return Multipliers(u, -residual, noise)


def _polish(balance: Balance, rows: Matrix, u: Array) -> Array:
    """Remove what an interior-point solver left, moving each multiplier by the room that it has."""
    table, active = balance.objective.table, balance.active
    unit = np.abs(balance.gradient).max()
    best = u
    for _ in range(3):
        room = np.minimum(np.minimum(u - balance.lower, balance.upper - u) / unit, 1.0)
        room[table.groups.rows] = table.groups.spread(1 - balance.dual_norms(u))
        weighted = scale_rows(np.maximum(room[active], _LEAST_ROOM), sp.csr_array(rows))
        normal = sp.csr_array(rows).T @ weighted + _SHIFT * sp.eye_array(len(balance.z))
        factor, u = symmetric_lu(normal), u.copy()
        for _ in range(2):
            u[active] -= weighted @ factor.solve(balance.residual(u))
        u = balance.admissible(u)
        best = min(best, u, key=lambda v: float(balance.kkt_residual(v)))
        if _balanced(balance, best):
            break
    return best
