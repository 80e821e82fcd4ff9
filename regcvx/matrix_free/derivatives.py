"""The derivative of a minimizer by its data, and its trace, from products alone."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from regcvx.errors import SolverError, UnsupportedError
from regcvx.geometry.hulls import Hull
from regcvx.geometry.points import values_at
from regcvx.inputs.arrays import Array, as_array
from regcvx.objective import Objective
from regcvx.objective.products import OnProducts
from regcvx.solvers import jacobian as from_matrices
from regcvx.solvers import linearized
from regcvx.solvers.base import Solver

_GAIN = 1e-15  # LSQR's backward error: about what the products' rounding allows
_STEPS = 20_000  # of LSQR, which are enough for a condition number of about 1,000
_PROBES = 32  # products, which give each column's norm to about an eighth of itself
_AGREED = 1e-7  # of a product's largest entry: the most by which two ways to find it may differ
_NUDGE = 0.1  # of the noise: small beside its effect on the fit, and large beside ADMM's error
_FAILED = (
    "the derivative can't be computed accurately from products with A alone, since the Hessian on "
    "this face is too ill-conditioned, or the columns of A differ too much in scale. Solve with "
    "solver='active-set', whose jacobian factorizes it"
)


def jacobian(objective: Objective, data: Array, x: Array, signs: Array) -> LinearOperator:
    """Return dx / db at the minimizer x for these data, on a face whose rows are simple in z.

    A small model has its matrices, and is left to `solvers.jacobian`. For any other, let C be M on
    the face's regions, with its columns scaled to about unit length. A product is then the
    least-squares solution of C w = y, and one with the transpose is the shortest r with Cᵀ r = g.
    LSQR finds either without squaring C's condition number. Nonzero groups add rows to C, whose
    squares are their curvature.

    A small residual doesn't show a small error. So each product is found twice, the second time
    with a known random solution added, and `SolverError` is raised unless the two agree.
    """
    n, count, rows = objective.n, objective.targets.data_rows, len(objective.targets.centre)
    if not objective.design.matrix_free and max(rows, n) * n**2 <= linearized.SVD_WORK:
        return from_matrices.jacobian(objective, data, x, signs)
    objective.require_unchanged()
    working = OnProducts.of(objective)
    regions, products = Hull.of_simple_rows(working.table, signs == 0), working.products
    M, rng = _with_curvature(working, products.to_z(x), signs), np.random.default_rng(0)
    whitened, rows = rows, M.shape[0]
    squares = sum(regions.reduce(M.T @ rng.standard_normal(rows)) ** 2 for _ in range(_PROBES))
    unit = np.where(squares > 0, squares / _PROBES, 1.0) ** -0.5
    C = LinearOperator(
        (rows, regions.count),
        lambda w: M @ regions.expand(unit * w),
        lambda r: unit * regions.reduce(M.T @ r),
        dtype=float,
    )
    roots = [block.noise.root for block in objective.likelihoods]
    trial = rng.standard_normal(regions.count)
    lent = [block for block in objective.likelihoods if not block.rows.original.has_lapsed()]

    def require_unchanged() -> None:
        objective.require_unchanged()
        if any(block.rows.original.has_lapsed() for block in lent):
            raise UnsupportedError(
                "the operator A has changed since this call; call jacobian again"
            )

    def to_x(w: Array) -> Array:
        return products.to_x(regions.expand(unit * w))

    def to_data(r: Array) -> Array:
        parts = zip(roots, objective.targets.split(r), strict=False)
        return np.concatenate([part @ root for root, part in parts])

    def forward(change: Array) -> Array:
        require_unchanged()
        d = np.pad(as_array("the change in the data", change).ravel(), (0, whitened - count))
        return _confirmed(C, np.pad(objective.targets.whiten(d), (0, rows - whitened)), trial, to_x)

    def backward(weights: Array) -> Array:
        require_unchanged()
        g = as_array("the weights of x", weights).ravel()
        g = unit * regions.reduce(products.basis.pull_back(g) if products.basis else g)
        return _confirmed(C.T, g, C @ trial, to_data, consistent=True)

    return LinearOperator((n, count), forward, backward, dtype=float)


def _with_curvature(working: OnProducts, z: Array, signs: Array) -> LinearOperator:
    """Return M, above rows whose squares sum to the Hessian of the nonzero groups at z."""
    M, apart = working.design.matrix, working.table.separate
    if not apart:
        return M
    norms, directions = apart.polar(apart.of_rows(values_at(working.table, z)))
    moving = signs[apart.groups.rows][apart.groups.starts] != 0
    curvature = moving * apart.weights(working.strength) / np.where(moving, norms, 1.0)
    rows, n = M.shape

    def root(v: Array) -> Array:
        return apart.across(directions, curvature**0.5, v, apart.entries)

    return LinearOperator(
        (rows + n, n),
        lambda dz: np.append(M @ dz, root(dz)),
        lambda r: M.T @ r[:rows] + root(r[rows:]),
        dtype=float,
    )


def _confirmed(
    matrix: LinearOperator,
    right: Array,
    trial: Array,
    result: Callable[[Array], Array],
    consistent: bool = False,
) -> Array:
    """Return `result` of the shortest least-squares solution, or raise if it isn't accurate.

    `trial` is a random vector in the range of the matrix's transpose. With `consistent`, the
    equations must hold, since they fail only where the Hessian is singular.
    """
    if not (right.any() and trial.any()):
        return result(0 * trial)
    size = np.abs(right).max()

    def solve(own: Array) -> Array:
        found, ending = lsqr(matrix, own, atol=_GAIN, btol=_GAIN, conlim=0, iter_lim=_STEPS)[:2]
        if ending not in ((0, 1, 4) if consistent else (0, 1, 2, 4, 5)):
            raise SolverError(_FAILED)
        return np.asarray(found)

    found = solve(right := right / size)
    # A solution near 0 is compared with one of the size that such a right side usually has.
    trial = trial * max(np.linalg.norm(found), np.linalg.norm(right)) / np.linalg.norm(trial)
    error = result(solve(right + matrix @ trial) - trial - found)
    ordinary = np.abs(result(np.sign(trial) * np.abs(trial).mean()))
    least = ordinary[ordinary > 0].min() if ordinary.any() else 0.0
    if not np.abs(error).max() <= _AGREED * max(np.abs(found := result(found)).max(), least):
        raise SolverError(_FAILED)
    return np.asarray(size * found)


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
