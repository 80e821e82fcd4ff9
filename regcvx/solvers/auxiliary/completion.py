"""Where a given x lies: optimal auxiliary values for it, and its face."""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import scipy.sparse as sp

from regcvx.errors import SolverError
from regcvx.geometry.function import Function
from regcvx.geometry.pieces import Diamond, Kinks, Lifted, Piece
from regcvx.geometry.points import lift, signs_at
from regcvx.geometry.tabulation import table_of
from regcvx.inputs.arrays import Array, Grid
from regcvx.inputs.likelihood import DataRows
from regcvx.inputs.noise import whitener
from regcvx.objective import Objective
from regcvx.proof.opening import signs_of_x
from regcvx.solvers.auxiliary.faces import dimension_of
from regcvx.solvers.finish.iterate import Iterate
from regcvx.solvers.solve import ExactSolver

_POLISHES = 3  # rounds on a settled face, which bring its rows to within their own rounding
_STIFF = 1e4  # times f's own slopes: a spring that stands in for holding an infeasible x


@dataclass(frozen=True, eq=False)
class Place:
    """A point z of the extended table, and its signs. A broken constraint counts as active."""

    z: Array
    signs: Array
    feasible: bool
    dimension: int


def locate(objective: Objective, x: Array, threshold: Array | float = 0.0) -> Place:
    """Return where x lies. Rows up to `threshold` count as zero, and −1 is an unknown dimension."""
    extended, z = objective.extended, complete(objective, x)
    signs = signs_at(extended.table, z, threshold)
    broken = extended.table.forbidden(signs)
    found = signs_of_x(extended, np.where(broken, 0, signs).astype(np.int8))
    if found is None:
        return Place(z, signs, not broken.any(), -1)
    signs = np.where(broken, signs, found)
    return Place(z, signs, not broken.any(), dimension_of(extended, found == 0, z))


def complete(objective: Objective, x: Array) -> Array:
    """Return z: x, followed by optimal values of the auxiliary variables and of the maxima.

    The finish puts its rows on their kinks to within rounding, as in a draw.
    """
    if not objective.function.lifted:
        return lift(objective.table, x)
    lifted = [k for k, piece in enumerate(objective.function.given) if isinstance(piece, Lifted)]
    unit = np.abs(x).max() or objective.design.curvature**-0.5
    values = [_auxiliaries(objective.function.only([k]), x, unit) for k in lifted]
    return lift(objective.extended.table, np.concatenate([x, *values]))


def _auxiliaries(term: Function, x: Array, unit: float) -> Array:
    """Return the optimal auxiliary values of one lifted piece at x.

    Rows that don't act on them are left out, since they may be far stronger.
    """
    if isinstance(diamond := term.given[0], Diamond):
        return diamond.levels(x - diamond.offset)
    function = term.flat
    function = replace(function, given=tuple(_beyond(piece, len(x)) for piece in function.given))
    sizes = [abs(piece.matrix[:, len(x) :]).sum() for piece in function.given]
    function = function.only(np.flatnonzero(sizes))
    grid = Grid((len(x) + function.auxiliaries,), "C")
    held = replace(
        function,
        names=(*function.names, "x"),
        given=(*function.given, Kinks.equal(sp.eye_array(len(x), grid.size, format="csr"), x)),
        weights=(*function.weights, 1.0),
    )
    z = _minimizer(_with_spring(grid, held, x, 1 / unit))
    if z is None or not np.array_equal(z[: len(x)], x):
        z = _minimizer(_with_spring(grid, function, x, _STIFF / unit))
    if z is None:
        raise SolverError("the solver failed to find the auxiliary variables of a Custom term at x")
    return z[len(x) : grid.size]


def _beyond(piece: Piece, n: int) -> Piece:
    """Return the piece without the kinks that act on the first n entries alone."""
    if not isinstance(piece, Kinks):
        return piece
    kept = abs(piece.matrix[:, n:]).sum(axis=1) > 0
    return Kinks(piece.matrix[kept], piece.offset[kept], piece.lower[kept], piece.upper[kept])


def _minimizer(problem: Objective) -> Array | None:
    """Return the minimizer in doubles, with no proof; None if no start leads to one."""
    data = problem.targets.centre
    with np.errstate(all="ignore"):
        for start, system in (solver := ExactSolver(problem)).starts(problem, data, None):
            steps = solver.refinements(Iterate.first(problem, data, start), system)
            deep = (at for at in steps if at.is_converged and at.proposal.z.limbs > 1)
            if found := list(islice(deep, _POLISHES)):
                return min(found, key=lambda at: at.largest_residual).z
    return None


def _with_spring(grid: Grid, function: Function, x: Array, stiffness: float) -> Objective:
    """Return the function plus a quadratic that pulls the first entries towards x.

    At the distance 1 / `stiffness`, its gradient equals the function's largest slope.
    """
    table = table_of(function, np.ones(grid.size))
    slopes = np.abs(np.append(table.upper[table.scalar & ~table.hard], table.cost))
    noise = whitener("a precision", stiffness * (slopes.max() or 1.0), len(x))
    rows = DataRows(sp.eye_array(len(x), grid.size, format="csr"), x, noise)
    return Objective.build([rows], None, function, grid)
