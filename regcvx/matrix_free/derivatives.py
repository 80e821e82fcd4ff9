"""The derivative of a minimizer by its data, and its trace, from products alone."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from regcvx.geometry.hulls import Hull
from regcvx.inputs.arrays import Array
from regcvx.matrix_free.finish import conjugate_residuals
from regcvx.objective import Objective
from regcvx.objective.products import OnProducts
from regcvx.solvers.base import Solver
from regcvx.solvers.jacobian import through_data

_GAIN = 1e-12  # of the right side: about what the products' rounding allows
_NUDGE = 0.1  # of the noise: small beside its effect on the fit, and large beside ADMM's error


def jacobian(objective: Objective, signs: Array) -> LinearOperator:
    """Return dx / db on the face of these signs, whose rows are all simple in z."""
    working = OnProducts.of(objective)
    regions, basis = Hull.of_simple_rows(working.table, signs == 0), working.products.basis
    unit = (working.design.curvature * regions.reduce(np.ones(objective.n))) ** -0.5
    multiply = working.hessian_on(regions, unit)

    def move(gradient: Array) -> Array:
        right = unit * regions.reduce(basis.pull_back(gradient) if basis else gradient)
        values = conjugate_residuals(multiply, right, _GAIN)[0]
        return working.products.to_x(regions.expand(unit * values))

    return through_data(objective, move)


def freedom(solver: Solver, objective: Objective, x: Array) -> float:
    """Return an estimate of the degrees of freedom of the fit x, from one more solve.

    For noise ξ, the mean of ξᵀ M (x(y + ε ξ) − x(y)) / ε is the trace of the fit's derivative
    (Ramani, Blu and Unser, 2008). The same ξ serves every strength, so the path stays smooth.
    """
    targets, noise = objective.targets, np.zeros((1, objective.targets.random_rows))
    noise[0, : targets.data_rows] = np.random.default_rng(0).choice([-1.0, 1.0], targets.data_rows)
    other = solver.solve(objective, targets.perturbed(_NUDGE * noise), 1, x).x[0]
    change = (objective.design.matrix @ (other - x))[: targets.random_rows]
    return max(float(noise[0] @ change) / _NUDGE, 0.0)
