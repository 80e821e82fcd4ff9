"""Is the minimizer that was found the only one?

Another exists exactly when some direction leaves M x unchanged and keeps the same multipliers
valid: rows whose multipliers are strictly inside their interval stay active, and the others leave
only to the side that their multiplier has reached.
"""

import cvxpy as cp
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components

from regcvx.geometry.hulls import hull_of
from regcvx.geometry.pieces import Quadratic
from regcvx.inputs.arrays import Array, dense
from regcvx.inputs.matrices import column_norms
from regcvx.objective import Objective
from regcvx.solvers.conic.expressions import expression
from regcvx.solvers.crossover.balance import Balance
from regcvx.solvers.crossover.descent import Outcome
from regcvx.solvers.crossover.newton import FaceSystem
from regcvx.solvers.wellposed import solve_quietly


def has_rival(balance: Balance, outcome: Outcome) -> bool:
    """True only if another minimizer is known to exist, to working precision."""
    if outcome.system.singular:
        return True
    table, u = balance.objective.table, balance.admissible(outcome.witness)
    loose = balance.active & table.scalar
    margin = abs(balance.jacobian) @ balance.slack(u) * 1e2
    rise, fall = loose & (balance.upper - u <= margin), loose & (u - balance.lower <= margin)
    if table.edges.only and not table.edges.unary.all():
        rise, fall = _across_cuts(balance, rise, fall)
    weak = rise | fall
    if table.function.curved or not weak.any():
        return False
    system = FaceSystem(balance.objective.lifted, hull_of(table, balance.active & ~weak))
    if not system.singular or system.null is None:
        return system.singular
    rates = table.matrix[weak] @ (system.null / np.abs(system.null).max(axis=0))
    rates[np.abs(rates) < 1e-9] = 0.0
    one_way = (rise != fall)[weak]
    signed = rates[one_way] * np.where(rise, 1.0, -1.0)[weak][one_way, None]
    if not len(signed) or np.linalg.matrix_rank(signed) < signed.shape[1]:
        return True
    best = linprog(-signed.sum(axis=0), A_ub=-signed, b_ub=np.zeros(len(signed)), bounds=(-1, 1))
    return bool(best.status == 0 and best.fun < -1e-6)


def _across_cuts(balance: Balance, rise: Array, fall: Array) -> tuple[Array, Array]:
    """Keep the saturated rows that no other flow could relieve: those on no residual cycle."""
    table = balance.objective.table
    up, down = balance.active & ~rise, balance.active & ~fall
    sources = np.append(table.edges.tail[up], table.edges.head[down])
    targets = np.append(table.edges.head[up], table.edges.tail[down])
    graph = sp.coo_array((np.ones(len(sources)), (sources, targets)), (table.size + 1,) * 2)
    labels = connected_components(graph, connection="strong")[1]
    cut = labels[table.edges.head] != labels[table.edges.tail]
    return rise & cut, fall & cut


def blind_directions(objective: Objective) -> Array | None:
    """A basis of the null space of M, as columns; None if M is too large to tell."""
    rows, n = objective.matrix.shape
    if max(rows, n) * n**2 > 1e9:
        return None
    matrix, sizes = dense(objective.matrix), column_norms(objective.matrix)
    sizes = np.where(sizes > 0, sizes, 1.0)
    _, values, right = la.svd(matrix / sizes, full_matrices=rows < n)
    return (right[np.sum(values > 1e-14 * values[0]) :] / sizes).T


def has_rival_in_cvxpy(objective: Objective, blind: Array | None, x: Array, unit: float) -> bool:
    """For a Custom term: can x move far in the null space of M without raising f?"""
    if blind is None or not blind.shape[1]:
        return False
    basis, w = la.orth(blind), cp.Variable(blind.shape[1])
    pieces = [piece for piece in objective.function.pieces if not isinstance(piece, Quadratic)]
    penalty, limits = expression(pieces, x / unit + basis @ w, unit)
    here = cp.Problem(cp.Minimize(penalty), limits)
    if solve_quietly(here) != cp.OPTIMAL:
        return False
    limits += [penalty <= here.value + 1e-9 * abs(here.value), cp.abs(w) <= 1]
    probe = np.cos(np.arange(1, w.size + 1) ** 2.0)
    ends = [cp.Problem(cp.Minimize(sign * probe @ w), limits) for sign in (1, -1)]
    solved = all(solve_quietly(end) == cp.OPTIMAL for end in ends)
    return solved and -(ends[0].value + ends[1].value) > 1e-2 * np.linalg.norm(probe)
