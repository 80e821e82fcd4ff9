"""Cross over and certify: the last two steps of every exact solver."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls

from regcvx.geometry.hulls import Hull, hull_of
from regcvx.inputs.arrays import Array, dense
from regcvx.objective import Objective
from regcvx.solvers.crossover.balance import TOLERANCE, Balance
from regcvx.solvers.crossover.curved import CurvedCrossover
from regcvx.solvers.crossover.descent import Crossover
from regcvx.solvers.crossover.kernel import cross_over
from regcvx.solvers.crossover.kernel_algebra import workspace
from regcvx.solvers.crossover.multipliers import find_multipliers
from regcvx.solvers.crossover.point import first_point
from regcvx.solvers.crossover.uniqueness import has_rival
from regcvx.solvers.solution import Answers


def suits_kernel(objective: Objective) -> bool:
    """Whether the compiled crossover applies, and a dense MᵀM is no burden."""
    limit = 200 if sp.issparse(objective.matrix) else 2000
    fits = objective.n <= limit and np.prod(objective.matrix.shape) <= 2e7
    return bool(objective.table.edges.only and fits and not objective.table.function.opaque)


def finish_batch(objective: Objective, targets: Array, count: int, start: Array) -> Answers:
    """The compiled crossover, from one feasible start. Rows that it gave up on are uncertified."""
    table, strength = objective.table, objective.strength
    slopes = (strength * table.lower, strength * table.upper)
    rows = (table.edges.head, table.edges.tail, table.offset, *slopes)
    x, u = np.zeros((len(targets), objective.n)), np.zeros((len(targets), table.rows))
    x[:count], u[:count], dimension = cross_over(
        dense(objective.matrix),
        objective.gram,
        rows,
        targets[:count],
        np.ascontiguousarray(start),
        workspace(objective.n),
    )
    x[:count][dimension < 0] = u[:count][dimension < 0] = 0.0
    balance = Balance.at(objective, targets, x + 0.0)
    residual = balance.kkt_residual(u)[:count]
    return Answers(
        x=balance.z[:count],
        pattern=table.patterns.of(balance.signs[:count]),
        dimension=dimension,
        certified=(dimension >= 0) & (residual <= TOLERANCE),
        kkt_residual=residual,
        non_unique=np.zeros(count, dtype=bool),
        stalled=np.zeros(count, dtype=bool),
    )


def finish(
    objective: Objective,
    y: Array,
    x: Array,
    threshold: float = 0.0,
    signs: Array | None = None,
    hint: Array | None = None,
) -> Answers | None:
    """Cross over from x, on the face that `signs` or `threshold` proposes, and certify.

    None if no feasible point could be found.
    """
    table = objective.table
    point = first_point(table, x, threshold, signs)
    if point is None:
        return None
    if suits_kernel(objective):
        answers = finish_batch(objective, y[None], 1, point.z)
        if answers.certified[0]:
            return answers
    outcome = (CurvedCrossover if table.function.curved else Crossover)(objective, y).run(
        point, hint
    )
    balance = Balance.at(objective, y, outcome.point.z[: table.n] + 0.0)
    same = np.array_equal(balance.signs, outcome.point.signs)
    answers = _judge(balance, outcome.witness, outcome.point.hull if same else None)
    answers.non_unique[0] = answers.certified[0] and has_rival(balance, outcome)
    return answers


def certify(objective: Objective, y: Array, x: Array) -> Answers:
    """The certificate of any point, as it stands."""
    if objective.table.function.opaque:
        return uncertified(objective, x)
    balance = Balance.at(objective, y, x)
    return _judge(balance, find_multipliers(balance).u, None)


def uncertified(objective: Objective, x: Array) -> Answers:
    answers = Answers.blank(objective, 1)
    answers.x[0], answers.stalled[0] = x, True
    return answers


def _judge(balance: Balance, witness: Array, hull: Hull | None) -> Answers:
    table = balance.objective.table
    answers = uncertified(balance.objective, balance.z[: table.n])
    answers.kkt_residual[0] = balance.kkt_residual(witness)
    if answers.kkt_residual[0] <= TOLERANCE and not _grazes(balance):
        answers.dimension[0] = (hull or hull_of(table, balance.active, balance.z)).dimension
    if answers.dimension[0] >= 0:
        answers.pattern[0] = table.patterns.of(balance.signs)
        answers.certified[0], answers.stalled[0] = True, False
    return answers


def _grazes(balance: Balance) -> bool:
    """Whether an active ball only touches the other active constraints.

    Rounding then moves x by the square root of the precision, and tangents misstate the face.
    """
    table, active = balance.objective.table, balance.active
    balls = active & (np.arange(len(active)) >= table.rows)
    if not balls.any():
        return False
    flat = hull_of(table, active & ~balls)
    if flat.dimension == 0:
        return False
    normals = [flat.tangent_part(normal) for normal in dense(balance.jacobian[balls])]
    mixture = np.column_stack([normals, np.ones(len(normals))]).T
    return bool(nnls(mixture, np.append(np.zeros(flat.count), 1.0))[1] < 1e-6)
