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

from regcvx.arrays import Array, Matrix, dense
from regcvx.operators import scale_rows, symmetric_lu
from regcvx.regularizers.hull import Hull
from regcvx.regularizers.pieces import group_norm_expression
from regcvx.solvers.certificate import Balance
from regcvx.solvers.wellposed import solve_quietly

_DENSE_ENTRIES = 100_000


@dataclass(frozen=True, eq=False)
class Verdict:
    """The best multipliers found, and a descent direction if they leave a residual.

    The direction moves an active row only where that row is to be released; `noise` is the rate
    below which a row counts as unmoved.
    """

    u: Array
    direction: Array | None = None
    noise: float = 1e-9


def find_multipliers(balance: Balance, hint: Array | None = None) -> Verdict:
    """`hint` is a set of multipliers from a nearby point."""
    structure = balance.objective.structure
    zero = np.zeros(len(balance.signs))
    if not balance.active.any():
        return Verdict(zero)
    if structure.graph and structure.unary.all():
        return _separable(balance)
    if structure.graph:
        return _by_flow(balance, balance.admissible(zero if hint is None else hint))
    rows = balance.jacobian[balance.active]
    verdict = _by_least_squares(balance, rows)
    if verdict is not None:
        return verdict
    if np.any(balance.active[structure.grouped]):
        return _by_cone_program(balance, rows)
    return _by_linear_program(balance, rows)


def _balanced(balance: Balance, u: Array) -> bool:
    return bool(np.all(np.abs(balance.residual(u)) <= balance.slack(u)))


def _separable(balance: Balance) -> Verdict:
    """Rows on one entry each: fill the rows of an entry one after the other."""
    structure = balance.objective.structure
    entry = np.minimum(structure.head, structure.tail)
    way = np.where(structure.head < structure.tail, 1.0, -1.0)
    u, residual = np.zeros(structure.rows), balance.gradient.copy()
    waiting = np.flatnonzero(balance.active)
    while len(waiting):
        first = np.unique(entry[waiting], return_index=True)[1]
        rows, waiting = waiting[first], np.delete(waiting, first)
        wanted = -way[rows] * residual[entry[rows]]
        u[rows] = np.clip(wanted, balance.lower[rows], balance.upper[rows])
        residual[entry[rows]] += way[rows] * u[rows]
    stuck = np.zeros(structure.size, dtype=bool)
    stuck[entry[balance.active]] = True
    stuck &= np.abs(residual) > balance.slack(u)
    return Verdict(u, -np.sign(residual) * stuck if stuck.any() else None)


def _by_flow(balance: Balance, u: Array) -> Verdict:
    from regcvx.solvers.flow import adjacency, route

    structure, active = balance.objective.structure, balance.active
    graph = adjacency(structure.size, structure.head[active], structure.tail[active])
    hull, direction = Hull(structure, active), np.zeros(structure.size)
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
            return Verdict(u)
        if np.max(np.abs(residual[:-1]) - 1e3 * balance.slack(u)) > 0:
            break
    return Verdict(u, direction)


def _by_least_squares(balance: Balance, rows: Matrix) -> Verdict | None:
    """None if the rows are dependent and the smallest multipliers aren't admissible."""
    if np.prod(rows.shape) > _DENSE_ENTRIES and sp.issparse(rows):
        return None
    structure, active = balance.objective.structure, balance.active
    inverse, rank = la.pinv(dense(rows), return_rank=True, check_finite=False)
    u = np.zeros(len(active))
    for _ in range(2):
        u[active] -= balance.residual(u) @ inverse
    allowed = balance.admissible(u)
    if np.array_equal(u, allowed):
        if _balanced(balance, u):
            return Verdict(allowed)
        # Rounding in a large entry of the gradient has leaked into small ones: weigh them.
        slack = balance.slack(u)
        slack = np.maximum(slack, 1e-14 * slack.max())
        u[active] -= la.lstsq((dense(rows) / slack).T, balance.residual(u) / slack)[0]
        allowed = balance.admissible(u)
    for witness in (allowed, allowed * (np.abs(allowed) > 1e-14 * np.abs(allowed).max())):
        if _balanced(balance, witness):  # the second is for a true 0 that alone acts on an entry
            return Verdict(witness)
    if rank < rows.shape[0]:
        return None
    excess = u - allowed
    size = np.abs(excess)
    if structure.norms:
        part, unit = structure.grouped, structure.unit[structure.grouped]
        size[part] = structure.spread(np.maximum.reduceat(size[part], structure.group_starts))
        # A group leaves 0 in the direction whose gradient is parallel to its multipliers.
        v = np.abs(u[part] / unit)
        v /= structure.spread(np.maximum(np.maximum.reduceat(v, structure.group_starts), 1e-300))
        power = structure.spread(1 / (structure.group_p - 1))
        excess[part] = size[part] * np.sign(u[part]) * v**power / unit
    if size.max() == 0:
        return Verdict(allowed)
    return Verdict(allowed, inverse @ (excess * (size >= 0.7 * size.max()))[active])


def _by_linear_program(balance: Balance, rows: Matrix) -> Verdict:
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
            bounds = np.clip(bounds, -1e6, 1e6)
        bounds = np.where(np.abs(bounds) > 1e12, np.copysign(np.inf, bounds), bounds)
        result = linprog(
            cost,
            A_eq=equations,
            b_eq=-residual / unit,
            bounds=bounds,
            method="highs-ds",
            options={"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
        )
        if result.status != 0:
            break
        u[active] += unit * result.x[: rows.shape[0]]
        u = balance.admissible(u)
        if result.fun > 1e-6:
            return Verdict(u, result.eqlin.marginals)
    return Verdict(u)


def multiplier_variable(balance: Balance, unit: float) -> tuple[Any, list[Any]]:
    """The active rows' multipliers over `unit` in CVXPY, and the constraints that admit them."""
    structure, active = balance.objective.structure, balance.active
    full = sp.eye_array(len(active), format="csc")[:, active]
    variable = cp.Variable(int(active.sum()))
    lower, upper = balance.lower[active] / unit, balance.upper[active] / unit
    limits = (
        [variable[lower > -np.inf] >= lower[lower > -np.inf]] if np.any(lower > -np.inf) else []
    )
    limits += [variable[upper < np.inf] <= upper[upper < np.inf]] if np.any(upper < np.inf) else []
    vanished = active[structure.kinks + structure.group_starts]
    for p in np.unique(structure.group_p[vanished]):
        chosen = vanished & (structure.group_p == p)
        members = structure.kinks + np.flatnonzero(structure.spread(chosen))
        sizes = structure.group_sizes[chosen]
        pick = scale_rows(1 / structure.unit[members], sp.csr_array(full)[members])
        norms = group_norm_expression(pick @ variable, np.cumsum(sizes) - sizes, p / (p - 1))
        limits.append(norms <= balance.objective.strength * structure.group_weights[chosen] / unit)
    return variable, limits


def _by_cone_program(balance: Balance, rows: Matrix) -> Verdict:
    """Minimize the residual's 2-norm. Its negative is the steepest descent direction."""
    unit, found = np.abs(balance.gradient).max(), np.zeros(len(balance.active))
    variable, limits = multiplier_variable(balance, unit)
    misfit = cp.norm(balance.gradient / unit + rows.T @ variable, 2)
    problem = cp.Problem(cp.Minimize(misfit), limits)
    solve_quietly(problem, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    if variable.value is None:
        return Verdict(found)
    found[balance.active] = unit * variable.value
    found = balance.admissible(found)
    u = _polish(balance, rows, found)
    residual = balance.residual(found)
    if balance.kkt_residual(u) <= 1e-10 or np.abs(residual).max() < 1e-10 * unit:
        return Verdict(u)
    noise = np.clip(1e-9 * unit / np.abs(residual).max(), 1e-4, 0.1)
    return Verdict(u, -residual, noise)


def _polish(balance: Balance, rows: Matrix, u: Array) -> Array:
    """Remove what an interior-point solver left, moving each multiplier by the room that it has."""
    structure, active = balance.objective.structure, balance.active
    unit = np.abs(balance.gradient).max()
    best = u
    for _ in range(3):
        room = np.minimum(np.minimum(u - balance.lower, balance.upper - u) / unit, 1.0)
        room[structure.grouped] = structure.spread(1 - balance.dual_norms(u))
        weighted = scale_rows(np.maximum(room[active], 1e-7), sp.csr_array(rows))
        normal = sp.csr_array(rows).T @ weighted + 1e-13 * sp.eye_array(len(balance.z))
        factor, u = symmetric_lu(normal), u.copy()
        for _ in range(2):
            u[active] -= weighted @ factor.solve(balance.residual(u))
        u = balance.admissible(u)
        best = min(best, u, key=lambda v: float(balance.kkt_residual(v)))
        if _balanced(balance, best):
            break
    return best
