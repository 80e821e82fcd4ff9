"""ADMM's linear system (MᵀM + ρ KᵀK) x = r, for a batch of right-hand sides as columns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.fft as fft
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from regcvx.inputs.arrays import Array, Grid, Matrix, dense
from regcvx.inputs.matrices import differences, gram_entries, identity, stack, symmetric_lu
from regcvx.inputs.resources import require_memory
from regcvx.objective import Objective, require_matrix

WOODBURY_ROWS = 9000  # its inverse then takes 650 MB

_INVERSE_UP_TO = 300  # entries of x for which a dense inverse beats any sparse solve
_FILL = 100  # nonzeros in a row up to which a sparse factorization stays cheap
_SINGULAR = 1e-14  # of its diagonal: a pivot that is all rounding
_MATCH = 1e-13  # of the largest entry: matrices that differ by rounding alone
_BLIND = 1e-12  # of the largest eigenvalue: one that is zero but for rounding
_NARROW = 4  # columns, up to which a product with each in turn beats one with them all
_DCT_MATRIX_UP_TO = 400  # the side up to which a matrix product beats the FFT
_CG_GAIN = 1e-4  # each solve cuts its residual so, and the errors shrink as fast as ADMM's steps


class LinearStep(NamedTuple):
    solve: Callable[[Array, Array], Array]  # of the right-hand sides and the previous solutions
    singular: bool = False  # some direction is seen by neither M nor K
    iterative: bool = False


def linear_solver(
    objective: Objective, rows: Matrix, rho: float, method: str, dtype: Any
) -> LinearStep:
    """Return the cheapest solver that fits. A sparse problem never becomes a dense n × n one."""
    if method == "direct":
        require_matrix(objective, "linear_solver='direct'")
    if method == "cg" or objective.design.matrix_free:
        return _conjugate_gradients(objective, rows, rho)
    matrix, n = objective.design.matrix, objective.n
    if n <= _INVERSE_UP_TO or (not sp.issparse(matrix) and n <= 2 * matrix.shape[0]):
        return _inverse(objective, rows, rho, dtype)
    fill = gram_entries(matrix) + gram_entries(rows)
    # The first rows go into a low-rank update, and the rest must be diagonal in cosines.
    for count in (objective.targets.data_rows, matrix.shape[0]):
        if fill > _FILL * n and count <= min(n, WOODBURY_ROWS):
            rest = stack([rho**0.5 * sp.csr_array(rows), matrix[count:]])
            spectrum = _cosine_spectrum(rest, objective.grid)
            if spectrum is not None:
                return _woodbury(matrix[:count], spectrum, objective.grid, dtype)
    if fill <= _FILL * n or method == "direct":
        return _sparse_factor(matrix, rows, rho, fill)
    return _conjugate_gradients(objective, rows, rho)


def _inverse(objective: Objective, rows: Matrix, rho: float, dtype: Any) -> LinearStep:
    """Return ADMM's solve with MᵀM + ρ KᵀK, by its dense inverse or pseudo-inverse."""
    require_memory(32.0 * objective.n**2, "ADMM's factorization", "use linear_solver='cg'")
    system = objective.design.gram + rho * dense(rows.T @ rows)
    factor, failed = la.lapack.dpotrf(system, lower=True)
    singular = bool(failed or np.min(np.diag(factor) ** 2 / np.diag(system)) < _SINGULAR)
    if singular:
        inverse = la.pinvh(system)
    else:
        inverse = la.cho_solve((factor, True), np.eye(len(system)), check_finite=False)
    inverse = inverse.astype(dtype)
    return LinearStep(lambda right, _: inverse @ right, singular)


def _sparse_factor(matrix: Matrix, rows: Matrix, rho: float, fill: float) -> LinearStep:
    """Return ADMM's solve with MᵀM + ρ KᵀK, by a sparse factor of about `fill` entries."""
    require_memory(24.0 * fill, "ADMM's factorization", "use linear_solver='cg'")
    system = sp.csr_array(matrix.T @ matrix) + rho * sp.csr_array(rows.T @ rows)
    shift = _SINGULAR * system.diagonal().mean()
    factor = symmetric_lu(system + shift * identity(system.shape[0]))
    singular = bool(factor.U.diagonal().min() < 2 * shift * system.shape[0])
    return LinearStep(
        lambda right, _: factor.solve(right.astype(float)).astype(right.dtype), singular
    )


def _cosine_spectrum(rows: Matrix, grid: Grid) -> Array | None:
    """Return the eigenvalues of KᵀK if it is a DᵀD + b I, which cosines diagonalize; else None."""
    if grid.is_complex or not rows.shape[0] or gram_entries(rows) > _FILL * grid.size:
        return None
    gram, steps = sp.csr_array(rows.T @ rows), differences(grid)
    laplacian = steps.T @ steps
    a = -gram[0, 1]
    b = gram[0, 0] - a * laplacian[0, 0]
    if abs(gram - a * laplacian - b * identity(grid.size)).max() > _MATCH * abs(gram).max():
        return None
    sides = grid.shape if grid.order == "C" else grid.shape[::-1]
    waves = np.meshgrid(*(2 - 2 * np.cos(np.pi * np.arange(k) / k) for k in sides), indexing="ij")
    return np.asarray(a * sum(waves) + b)


class _Cosine:
    """Divides by a spectrum in the cosine basis. Short sides use matrices, which beat the FFT."""

    def __init__(self, spectrum: Array, dtype: Any) -> None:
        self.factors = (1 / spectrum)[..., None].astype(dtype)
        self.bases = [
            fft.dct(np.eye(side), axis=0, norm="ortho").astype(dtype)
            if side <= _DCT_MATRIX_UP_TO
            else None
            for side in spectrum.shape
        ]

    def _transform(self, block: Array, inverse: bool) -> Array:
        shape = block.shape
        for axis, basis in enumerate(self.bases):
            block = block.reshape(int(np.prod(shape[:axis])), shape[axis], -1)
            if basis is None:
                block = (fft.idct if inverse else fft.dct)(block, axis=1, norm="ortho")
            elif block.shape[2] == 1:
                block = block[..., 0] @ (basis if inverse else basis.T)
            else:
                block = (basis.T if inverse else basis) @ block
        return block.reshape(shape)

    def __call__(self, columns: Array) -> Array:
        block = self._transform(columns.reshape(*self.factors.shape[:-1], -1), False)
        return self._transform(block * self.factors, True).reshape(columns.shape)


def _woodbury(matrix: Matrix, spectrum: Array, grid: Grid, dtype: Any) -> LinearStep:
    """Return a solver for matrixᵀ matrix + S by Woodbury's identity, for an S of this spectrum.

    One inverse of the data's size then serves all draws.
    """
    signature = np.ones(matrix.shape[0])
    if spectrum.flat[0] <= _BLIND * spectrum.max():
        # TV alone is blind to constants: lend S that direction, and take it back in the update.
        spectrum = spectrum.copy()
        spectrum.flat[0] = spectrum.max()
        constant = np.full((1, grid.size), (spectrum.max() / grid.size) ** 0.5)
        matrix = sp.vstack([sp.csr_array(matrix), sp.csr_array(constant)], format="csr")
        signature = np.append(signature, -1.0)
    count, cosine = len(signature), _Cosine(spectrum, dtype)
    matrix = matrix.astype(dtype)
    capacitance = np.diag(signature)
    for start in range(0, count, 32):
        capacitance[start : start + 32] += (matrix @ cosine(dense(matrix[start : start + 32].T))).T
    inverse = la.inv(capacitance.T, overwrite_a=True, check_finite=False)
    inverse = np.asfortranarray(inverse, dtype)
    adjoint = sp.csr_array(matrix.T) if sp.issparse(matrix) else matrix.T

    symmetric_product = la.get_blas_funcs("symv", dtype=dtype)

    def through_data(first: Array) -> Array:
        if first.shape[1] > _NARROW:
            return np.asarray(adjoint @ ((matrix @ first).T @ inverse.T).T)
        return np.column_stack(
            [adjoint @ symmetric_product(1, inverse, matrix @ v) for v in first.T]
        )

    def solve(right: Array, _: Array) -> Array:
        first = cosine(right)
        first -= cosine(through_data(first))
        return first

    return LinearStep(solve)


def _conjugate_gradients(objective: Objective, rows: Matrix, rho: float) -> LinearStep:
    matrix, n = objective.design.matrix, objective.n
    system = LinearOperator(
        (n, n), lambda x: matrix.T @ (matrix @ x) + rho * (rows.T @ (rows @ x)), dtype=float
    )

    def solve(right: Array, previous: Array) -> Array:
        x = previous.astype(float)
        for k, target in enumerate(right.T):
            floor = _SINGULAR * np.linalg.norm(target)
            x[:, k] += cg(system, target - system @ x[:, k], rtol=_CG_GAIN, atol=floor)[0]
        return x.astype(right.dtype)

    return LinearStep(solve, iterative=True)
