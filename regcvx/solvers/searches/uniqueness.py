"""Is a proved minimizer the only one?

The proof itself says whether, unless it met a tie on a flat face. Then another minimizer exists
exactly when some direction leaves M x unchanged and keeps the same multipliers valid: rows whose
multipliers are strictly inside their interval stay active, and the others leave only to the side
that their multiplier has reached. This search proposes such a point, and the judge decides.
"""

import cvxpy as cp
import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.optimize import linprog

from regcvx.geometry.hulls import Hull
from regcvx.geometry.pieces import Quadratic
from regcvx.geometry.points import jacobian_at
from regcvx.inputs.arrays import EPS, Array, Matrix, dense
from regcvx.inputs.matrices import column_norms, identity, probe, stack, unit_rows
from regcvx.objective import Objective
from regcvx.proof.conditions import Conditions
from regcvx.proof.enclosure import total
from regcvx.proof.proposal import Proposal
from regcvx.proof.statement import Statement
from regcvx.proof.verdict import Grounds
from regcvx.solvers.starts.conic.expressions import expression
from regcvx.solvers.starts.conic.quiet import QuietProblem, solve_quietly

_ON_BOUND = 1e-30  # of the largest multiplier: a slack this small is a tie's, at its precision
_STRIDE = 1e-3  # of the way to the nearest kink, since other entries may move further
_MOVES = 1e-6  # a rate that an LP with rates up to 1 doesn't leave by its own inaccuracy
_OPENS = 1e-4  # of such a rate, in all: more than a nearly singular M lets an LP gain
_SVD_WORK = 1e9  # multiplications: a few seconds
_LEVEL, _FAR = 1e-9, 1e-2  # Clarabel's error in f, and a move that it can't explain even if squared


def rival_start(found: Grounds) -> Proposal | None:
    """Return a start at what seems to be a second minimizer, or None if there seems to be none."""
    objective, table, own = found.objective, found.objective.table, found.proposal
    conditions = found.conditions
    assert conditions is not None
    if objective.outer is not None and Statement.of(objective.outer).eigenvalue_bound > 0:
        return None  # auxiliary variables are often not unique, and only x matters
    direction, signs = _along_ties(objective, own, conditions)
    if not direction.any():
        return None
    rates = abs(jacobian_at(table, own.point)).sum(axis=1) + EPS
    margins = (np.abs(conditions.values.middle[0]) / rates)[table.scalar & (own.signs[0] != 0)]
    length = _STRIDE * np.min(margins, initial=np.abs(own.point).max() or 1.0)
    z = total(max(own.depth, 3), (1.0, own.z), (length, direction / np.abs(direction).max()))
    return Proposal.of(z.centre(), conditions.u.centre(), signs)


def _along_ties(objective: Objective, own: Proposal, conditions: Conditions) -> tuple[Array, Array]:
    """Return a direction that opens some tied rows at no cost, or 0; and the signs along it."""
    table, signs = objective.table, own.signs[0]
    u, still = conditions.u.middle[0], (np.zeros(table.size), signs)
    weak = (
        (signs == 0)
        & table.scalar
        & (conditions.slack[0] <= _ON_BOUND * (np.abs(u).max(initial=0.0) or 1.0))
    )
    weak[table.rows :] = False
    if not (weak.any() or objective.outer):
        return still
    strong, curved = (signs == 0) & ~weak, (signs != 0)[: table.rows] & ~table.scalar[: table.rows]
    on_sphere = identity(table.size)[: table.entries * np.any(u[table.rows :])]
    rows = stack([objective.design.lifted, Statement.of(objective).rows[curved], on_sphere])
    regions = Hull.of_simple_rows(table, strong[: table.rows])
    jacobian = jacobian_at(table, own.point)

    def reduced(matrix: Matrix) -> Matrix:
        return sp.csr_array(regions.columns(matrix))

    sides = np.where(u > objective.slopes.halfway, 1, -1)
    opening = sp.diags_array(1.0 * sides[weak]) @ reduced(jacobian[weak])
    held = unit_rows(
        sp.vstack([reduced(rows), reduced(jacobian[strong & ~table.simple])], format="csr")
    )
    # Any direction that opens rows can be scaled to open one by 1, or to move x by about 1.
    goals, bounds = [-opening.sum(axis=0)], (-np.inf, np.inf)
    if objective.outer is not None:
        on_x = probe(table.size) * (np.arange(table.size) < table.entries)
        goals, bounds = [regions.reduce(on_x), -regions.reduce(on_x)], (-1.0, 1.0)
    limits = {"A_ub": sp.vstack([-opening, opening]), "b_ub": np.repeat([0.0, 1.0], weak.sum())}
    limits |= {"A_eq": held, "b_eq": np.zeros(held.shape[0]), "bounds": bounds}
    ends = (linprog(goal, **limits) for goal in goals)
    if (best := next((end for end in ends if end.status == 0 and end.fun < -_OPENS), None)) is None:
        return still
    signs = signs.copy()
    signs[weak] = sides[weak] * (opening @ best.x > _MOVES)
    return regions.expand(best.x), signs


def blind_directions(objective: Objective) -> Array | None:
    """Return a basis of the null space of M, as columns; None if M is too large to tell."""
    rows, n = objective.design.matrix.shape
    if max(rows, n) * n**2 > _SVD_WORK:
        return None
    matrix, sizes = dense(objective.design.matrix), column_norms(objective.design.matrix)
    sizes = np.where(sizes > 0, sizes, 1.0)
    _, values, right = la.svd(matrix / sizes, full_matrices=rows < n)
    return (right[np.sum(values > 64 * EPS * values[0]) :] / sizes).T


def has_rival_in_cvxpy(objective: Objective, blind: Array | None, x: Array, unit: float) -> bool:
    """Return whether CVXPY finds that x can move far in M's null space without raising f."""
    if blind is None or not blind.shape[1]:
        return False
    basis, w = la.orth(blind), cp.Variable(blind.shape[1])
    pieces = [piece for piece in objective.function.pieces if not isinstance(piece, Quadratic)]
    penalty, limits = expression(pieces, x / unit + basis @ w, unit)
    here = QuietProblem(cp.Minimize(penalty), limits)
    if solve_quietly(here) != cp.OPTIMAL:
        return False
    limits += [penalty <= here.value + _LEVEL * abs(here.value), cp.abs(w) <= 1]
    goal = probe(w.size)
    ends = [QuietProblem(cp.Minimize(sign * goal @ w), limits) for sign in (1, -1)]
    solved = all(solve_quietly(end) == cp.OPTIMAL for end in ends)
    return solved and -(ends[0].value + ends[1].value) > _FAR * np.linalg.norm(goal)
