"""Where a given x lies: optimal auxiliary values for it, and its face."""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import scipy.sparse as sp

from regcvx.errors import SolverError
from regcvx.geometry.function import Function
from regcvx.geometry.pieces import Diamond, Kinks, Lifted
from regcvx.geometry.points import lift, signs_at
from regcvx.inputs.arrays import Array
from regcvx.inputs.likelihood import Rows
from regcvx.inputs.noise import whitener
from regcvx.objective import Objective
from regcvx.solvers.auxiliary.faces import dimension_of, signs_of_x
from regcvx.solvers.finish.iterate import Iterate
from regcvx.solvers.finish.refinement import iterates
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


def locate(objective: Objective, x: Array, threshold: float = 0.0) -> Place:
    """Rows up to `threshold` count as zero. The dimension is −1 if the face isn't known."""
    extended, z = objective.extended, complete(objective, x)
    signs = signs_at(extended.table, z, threshold)
    broken = extended.table.forbidden(signs)
    found = signs_of_x(extended, np.where(broken, 0, signs).astype(np.int8))
    if found is None:
        return Place(z, signs, not broken.any(), -1)
    signs = np.where(broken, signs, found)
    return Place(z, signs, not broken.any(), dimension_of(extended, found == 0, z))


def complete(objective: Objective, x: Array) -> Array:
    """z. The finish puts its rows on their kinks to within rounding, as in a draw."""
    extended = objective.extended
    lifted = [piece for piece in objective.function.pieces if isinstance(piece, Lifted)]
    diamonds = [piece for piece in lifted if isinstance(piece, Diamond)]
    if not objective.function.lifted:
        return lift(objective.table, x)
    if len(diamonds) == len(lifted):
        return lift(
            extended.table, np.concatenate([x, *(d.levels(x - d.offset) for d in diamonds)])
        )
    function, unit = extended.function, np.abs(x).max() or objective.design.curvature**-0.5
    held = replace(
        function,
        names=(*function.names, "x"),
        given=(*function.given, Kinks.equal(sp.eye_array(len(x), extended.n, format="csr"), x)),
        weights=(*function.weights, 1.0),
    )
    for each, stiffness in ((held, 1.0), (function, _STIFF)):
        problem = _pulled(extended, each, x, stiffness / unit)
        z = _minimizer(problem)
        if z is not None and (each is function or np.array_equal(z[: len(x)], x)):
            same = np.array_equal(z[: len(x)], x)
            return z if same else lift(extended.table, np.append(x, z[len(x) : problem.n]))
    raise SolverError("the solver failed to find the auxiliary variables of a Custom term at x")


def _minimizer(problem: Objective) -> Array | None:
    """In double precision, and with no proof. None if no start leads to one."""
    data = problem.targets.centre
    with np.errstate(all="ignore"):
        for start, system in ExactSolver(problem).starts(problem, data, None):
            steps = iterates(Iterate.first(problem, data, start), system)
            deep = (at for at in steps if at.close and at.witness.z.limbs > 1)
            if found := list(islice(deep, _POLISHES)):
                return min(found, key=lambda at: at.size).z
    return None


def _pulled(extended: Objective, function: Function, x: Array, stiffness: float) -> Objective:
    """The function, with a spring to x whose pull over 1 / `stiffness` is that of f."""
    table = extended.table
    slopes = np.abs(np.append(table.upper[table.scalar & ~table.hard], table.cost))
    noise = whitener("a precision", stiffness * (slopes.max() or 1.0), len(x))
    rows = Rows(sp.eye_array(len(x), extended.n, format="csr"), x, noise)
    return Objective.build([rows], None, function, extended.grid)
