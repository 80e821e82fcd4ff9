"""The derivative of a minimizer by its data.

On its face, the minimizer makes the gradient vanish along the face's hull. If the columns of Z span
that hull's directions and H is the Hessian, then dx = Z (Zᵀ H Z)⁻¹ Zᵀ Aᵀ P db, for the precision P.
Forming Aᵀ P db first would square A's condition number, so each product is found as the solution of
a least-squares problem, by `linearized`.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from regcvx.errors import SolverError
from regcvx.inputs.arrays import EPS, Array, as_array
from regcvx.objective import Objective, extended_data
from regcvx.solvers.auxiliary.completion import complete
from regcvx.solvers.linearized import Linearized
from regcvx.solvers.sensitivity import equations_on

# Of a product: the most that rounding x may change it by, through a norm's or a ball's curvature.
_DETERMINED = 1e-6


def jacobian(objective: Objective, data: Array, x: Array, signs: Array) -> LinearOperator:
    """Return dx / db at the minimizer x for these data, which lies on the face of these signs.

    It raises `SolverError`, here or in a product, where the result wouldn't be accurate.
    """
    objective = objective.tabulated()
    z, extended = complete(objective, x), objective.extended
    y = extended.targets.whiten(extended_data(objective, data))
    equations, shape = equations_on(extended, y, z, signs), (len(x), objective.targets.data_rows)
    if not equations.hull.count:
        return aslinearoperator(sp.csr_array(shape))
    found = _operator(equations := equations.factorized(), shape)
    if extended.function.curved:
        rng = np.random.default_rng(0)
        nearby = equations_on(extended, y, z * (1 + 2 * EPS * rng.choice([-1, 1], len(z))), signs)
        other = _operator(equations.with_source(nearby.source), shape)
        change = np.concatenate(
            [
                b.noise.color(rng.standard_normal((1, len(b.centre))))[0]
                for b in objective.likelihoods
            ]
        )
        if np.abs((own := found @ change) - other @ change).max() > _DETERMINED * np.abs(own).max():
            raise SolverError(
                "the derivative can't be computed accurately, since it depends on the curvature of "
                "a norm or a ball at x, which changes too much with the rounding of x"
            )
    return found


def _operator(equations: Linearized, shape: tuple[int, int]) -> LinearOperator:
    """Return the map from the first rows of d to x, with its transpose."""
    (rows, size), (n, count) = equations.source.shape, shape

    def forward(change: Array) -> Array:
        d = np.pad(as_array("the change in the data", change).ravel(), (0, rows - count))
        return equations.solve(d, np.zeros(size), lambda x, _: x)

    def backward(weights: Array) -> Array:
        g = np.pad(as_array("the weights of x", weights).ravel(), (0, size - n))
        return equations.solve(np.zeros(rows), g, lambda _, r: -(r @ equations.root)[:count])

    return LinearOperator(shape, forward, backward, dtype=float)
