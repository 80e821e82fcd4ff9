"""A fit's degrees of freedom: the trace of the derivative of the fitted data by the data.

On its face the fit is a smooth function of the data. For a polyhedral f alone, with a unique
minimizer, the trace is the face's dimension (Tibshirani and Taylor, 2012).
"""

import numpy as np
import scipy.linalg as la

from regcvx.geometry.hulls import Hull, hull_of
from regcvx.inputs.arrays import Array, dense
from regcvx.inputs.matrices import column_norms
from regcvx.objective import Objective
from regcvx.solvers.auxiliary.completion import complete, locate
from regcvx.solvers.crossover.balance import Balance
from regcvx.solvers.crossover.multipliers import find_multipliers
from regcvx.solvers.repair.correction import Corrector, hessian_rows
from regcvx.solvers.repair.refinement import flat_entries

CAUTION = 1.4  # GCV counts each degree of freedom so often; at 1, it sometimes picks interpolation
_SVD_WORK = 4e9  # multiplications: a few seconds
_PROBES = (
    32  # past that, the trace is estimated, with a standard error of at most √(2 trace / this)
)


def freedom(objective: Objective, x: Array, signs: Array | None = None) -> Array:
    """The trace over each likelihood's data."""
    objective = objective.tabulated().reweighted_as(objective)
    if signs is None:
        z, signs = (place := locate(objective, x)).z, place.signs
    else:
        z = complete(objective, x)
    objective, table = objective.extended, objective.extended.table
    active, u = signs == 0, np.zeros(len(signs))
    if active[table.rows :].any():  # an active ball's curvature depends on its multiplier
        u = find_multipliers(Balance(objective, objective.target, z, signs)).u
    rows, hull = hessian_rows(objective, z, signs, u), hull_of(table, active, z)
    leverage = np.zeros(rows.shape[0])
    if (
        hull.count
        and not hull.sparse
        and max(rows.shape[0], hull.count) * hull.count**2 <= _SVD_WORK
    ):
        columns = dense(hull.columns(rows))
        columns = columns if hull.basis is None else columns @ hull.basis
        sizes = column_norms(columns)
        if sizes.any():
            leverage = np.sum(la.orth(columns[:, sizes > 0] / sizes[sizes > 0]) ** 2, axis=1)
    elif hull.count:
        regions = Hull.of_simple_rows(table, active[: table.rows])
        anchors = flat_entries(objective, z, active, rows)
        if anchors is not None:
            regions = regions.pinned(np.where(regions.reduce(anchors) > 0, 0.0, np.nan))
        corrector = Corrector(
            objective, rows, table.jacobian(z), regions, active & ~table.simple, active
        )
        for probe in np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, rows.shape[0])):
            leverage -= probe * (rows @ corrector(probe @ rows, np.zeros(len(signs)))[0]) / _PROBES
        if rows.shape[0] == objective.data_rows:  # the sum of them all is then known exactly
            flat = 0 if anchors is None else hull.count - regions.count
            leverage *= (hull.dimension - flat) / (leverage.sum() or 1.0)
    return np.array(
        [part.sum() for part in objective.split(leverage)[: len(objective.likelihoods)]]
    )


def dimension_is_freedom(objective: Objective) -> bool:
    """Whether it is, wherever the minimizer is unique."""
    return not (objective.prior or objective.extended.fixed or objective.function.curved)
