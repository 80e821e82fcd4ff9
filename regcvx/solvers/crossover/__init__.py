"""From a point near the minimizer to the minimizer. It only proposes: `proof` decides."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from regcvx.errors import RegcvxError
from regcvx.inputs.arrays import Array, dense
from regcvx.inputs.matrices import apply
from regcvx.objective import Objective
from regcvx.proof.enclosure import Enclosure
from regcvx.proof.statement import Statement
from regcvx.solvers.crossover import kernel
from regcvx.solvers.crossover.balance import Balance
from regcvx.solvers.crossover.centring import centred
from regcvx.solvers.crossover.curved import CurvedCrossover
from regcvx.solvers.crossover.descent import Crossover, OutOfPatience
from regcvx.solvers.crossover.kernel_algebra import workspace
from regcvx.solvers.crossover.point import first_point

# The compiled crossover keeps MᵀM dense. These are the entries of x up to which that is no burden,
# for a sparse and for a dense M, and the entries of M that it may hold densely.
_KERNEL_SPARSE, _KERNEL_DENSE, _KERNEL_ENTRIES = 200, 2000, 2e7


@dataclass(frozen=True, eq=False)
class Guess:
    """A point near the minimizer. `signs`, or else `threshold`, proposes its face.

    The crossover drops it after `patience` rank-deficient faces, so that another start is tried.
    """

    x: Array
    threshold: float = 0.0
    signs: Array | None = None
    multipliers: Array | None = None
    patience: float = np.inf


@dataclass(frozen=True, eq=False)
class Proposal:
    """What is believed to be the minimizer, with its face and multipliers; or a batch of them.

    z and u are arrays, or `Enclosure`s if they are known to more than one double.
    """

    z: Any
    signs: Array
    u: Any


def suits_kernel(objective: Objective) -> bool:
    table = objective.table
    if objective.matrix_free or objective.function.opaque or table.tilted or not table.edges.only:
        return False
    limit = _KERNEL_SPARSE if sp.issparse(objective.matrix) else _KERNEL_DENSE
    return bool(objective.n <= limit and np.prod(objective.matrix.shape) <= _KERNEL_ENTRIES)


def compiled_batch(
    objective: Objective, y: Array, count: int, start: Array
) -> tuple[Proposal, Array]:
    """The compiled crossover on the first rows of y, from a feasible start; and which it solved."""
    table = objective.table
    rows = (table.edges.head, table.edges.tail, table.offset, objective.lower, objective.upper)
    z, u = np.zeros((len(y), objective.n)), np.zeros((len(y), table.rows))
    z[:count], u[:count], dimension = kernel.cross_over(
        dense(objective.matrix),
        objective.gram,
        rows,
        y[:count],
        np.ascontiguousarray(start),
        workspace(objective.n),
    )
    z[:count][dimension < 0] = u[:count][dimension < 0] = 0.0
    signs = np.sign(apply(Statement.of(objective).rows, z) - table.offset).astype(np.int8)
    return Proposal(z, np.ascontiguousarray(signs), u), dimension >= 0


def cross_over(objective: Objective, y: Array, guess: Guess | Proposal) -> Iterator[Proposal]:
    """Proposals from one start, the cheapest first."""
    table = objective.table
    if isinstance(guess, Proposal):
        yield guess
        z, u = (Enclosure.of(part).middle[0] for part in (guess.z, guess.u))
        guess = Guess(z[: table.n], 0.0, guess.signs, u)
    if not np.isfinite(guess.x).all():
        return
    with np.errstate(all="ignore"):  # on a hopeless scale a proposal is wrong, and no more
        point = first_point(table, guess.x, guess.threshold, guess.signs)
    if point is None:  # no feasible point was found, in double precision
        z = table.lift(guess.x)
        signs = table.read(z, guess.threshold)
        yield Proposal(
            z, np.where(table.forbidden(signs), 0, signs).astype(np.int8), np.zeros(len(signs))
        )
        return
    if suits_kernel(objective):
        batch, solved = compiled_batch(objective, y[None], 1, point.z)
        if solved[0]:
            yield Proposal(batch.z[0], batch.signs[0], batch.u[0])
    method = CurvedCrossover if table.function.curved else Crossover
    with np.errstate(all="ignore"):
        try:
            point, u = method(objective, y, guess.patience).run(point, guess.multipliers)
            if not table.edges.only:
                u = centred(Balance(objective, y, point.z, point.signs), u)
        except OutOfPatience:
            return
        except RegcvxError:
            raise
        except ValueError:  # LAPACK failed, or was refused a value that overflowed
            u = np.zeros(len(point.signs))
    yield Proposal(point.z, point.signs, u)
