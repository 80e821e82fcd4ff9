"""The derivative of a minimizer by its data.

On its face, the minimizer makes the gradient vanish along the face's hull. If the columns of Z span
that hull's directions and H is the Hessian, then dx = Z (Zᵀ H Z)⁻¹ Zᵀ Aᵀ P db, for the precision P.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from regcvx.geometry.hulls import Hull, hull_of
from regcvx.inputs.arrays import Array, Matrix, dense
from regcvx.inputs.matrices import as_sparse, column_norms, scale_columns, stack, unit_rows
from regcvx.linalg.doubled import DoubledNormal
from regcvx.linalg.normal import Normal, normal_equations
from regcvx.objective import Objective, extended_data
from regcvx.proof.evidence.spectrum import DOUBLED_WORK
from regcvx.solvers.auxiliary.completion import complete
from regcvx.solvers.finish import krylov
from regcvx.solvers.sensitivity import SVD_WORK, hessian_rows
from regcvx.solvers.system import EPSILON


def jacobian(objective: Objective, data: Array, x: Array, signs: Array) -> LinearOperator:
    """Return dx / db at the minimizer x for these data, which lies on the face of these signs."""
    objective, n = objective.tabulated(), objective.n
    z, extended = complete(objective, x), objective.extended
    y = extended.targets.whiten(extended_data(objective, data))
    hull, rows = hull_of(extended.table, signs == 0, z), stack(hessian_rows(extended, y, z, signs))
    inverse = _inverse_on(hull, hull.columns(rows)) if hull.count else np.asarray

    def move(gradient: Array) -> Array:
        return hull.expand(inverse(hull.reduce(np.pad(gradient, (0, len(z) - n)))))[:n]

    return through_data(objective, move)


def through_data(objective: Objective, move: Callable[[Array], Array]) -> LinearOperator:
    """Return db ↦ move(Aᵀ P db), where `move` is the Hessian's inverse on the face."""
    blocks = objective.likelihoods
    ends = np.cumsum([len(block.centre) for block in blocks])

    def forward(change: Array) -> Array:
        parts = zip(blocks, np.split(change.ravel(), ends[:-1]), strict=True)
        return move(np.asarray(sum(b.matrix.T @ (b.noise.root @ part) for b, part in parts)))

    def backward(weights: Array) -> Array:
        moved = move(weights.ravel().astype(float))
        return np.concatenate([b.noise.root.T @ (b.matrix @ moved) for b in blocks])

    return LinearOperator((objective.n, int(ends[-1])), forward, backward, dtype=float)


def _inverse_on(hull: Hull, columns: Matrix) -> Callable[[Array], Array]:
    """Return the inverse of columnsᵀ columns along the directions that the general rows allow."""
    if not hull.sparse and max(columns.shape) * hull.count**2 <= SVD_WORK:
        basis = np.eye(hull.count) if hull.basis is None else hull.basis
        sizes = column_norms(np.abs(dense(columns)) @ np.abs(basis))
        basis = basis / np.where(sizes > 0, sizes, 1.0)
        half = basis @ la.pinv(dense(columns) @ basis) if basis.size else basis
        return lambda gradient: half @ (gradient @ half)
    sizes = column_norms(columns)
    unit = 1 / np.where(sizes > 0, sizes, 1.0)
    columns, held = scale_columns(columns, unit), unit_rows(scale_columns(hull.general, unit))
    held, count = as_sparse(held), hull.count
    normal: Normal = normal_equations(columns, held, uses=1)
    if held.shape[0] and sp.issparse(columns):  # long runs of differences need the extra digits
        doubled = DoubledNormal(columns, held)
        normal = doubled if doubled.cost <= DOUBLED_WORK else normal
    solve = normal.solver(normal.largest_weights, np.full(count, EPSILON), held)

    def multiply(both: Array) -> Array:
        step, u = both[:count], both[count:]
        return np.append((columns @ step) @ columns + u @ held, held @ step)

    def inverse(gradient: Array) -> Array:
        right = np.append(unit * gradient, np.zeros(held.shape[0]))
        both, _ = krylov.solve(multiply, lambda r: np.append(*solve(-r[:count], -r[count:])), right)
        return unit * both[:count]

    return inverse
