"""Turning Gaussian noise, given by a covariance or a precision, into standard noise."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

from regcvx.inputs.arrays import Array, Grid, Matrix, as_array, as_matrix, as_vector, compact, dense
from regcvx.inputs.matrices import apply, scale_rows, symmetric_lu
from regcvx.inputs.resources import require_memory

_ASYMMETRY = 1e-8  # of the diagonal: what inverting a symmetric matrix can leave


@dataclass(frozen=True, eq=False)
class Whitener:
    """A square matrix W, the `root`, with WᵀW equal to the precision but for rounding.

    `given` is the precision, or the `covariance`, as the user gave it: one number in a vector, a
    vector or a symmetric matrix. `level` is the precision if that is one number, and 1 otherwise.

    Attributes
    ----------
    whole
        Where `given` was computed, as the precision of some data alone: the user's precision of
        those and then of the others.
    factor
        What multiplies the matrix of a quadratic form. Rounding the product could make a
        semidefinite one indefinite.
    """

    root: Matrix
    given: Matrix
    covariance: bool = False
    level: float = 1.0
    whole: Matrix = None
    factor: float = 1.0

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    @property
    def description(self) -> str:
        """The precision, in a few words."""
        if self.given.ndim == 2:
            return f"a matrix, given as the {'covariance' if self.covariance else 'precision'}"
        values = 1 / self.given if self.covariance else self.given
        if np.ptp(values) == 0:
            return f"{values[0]:.6g}"
        return f"from {values.min():.4g} to {values.max():.4g}"

    def whiten_matrix(self, matrix: Matrix) -> Matrix:
        if isinstance(matrix, LinearOperator):
            return aslinearoperator(self.root) @ matrix
        return compact(self.root @ matrix)

    @cached_property
    def _diagonal(self) -> Array:
        return np.asarray(self.root.diagonal())

    @cached_property
    def _inverse(self) -> Any:
        return splu(sp.csc_array(self.root)) if sp.issparse(self.root) else la.inv(self.root)

    def whiten(self, data: Array) -> Array:
        """W applied to a vector, or to each row."""
        return data * self._diagonal if self.given.ndim == 1 else apply(self.root, data)

    def color(self, noise: Array) -> Array:
        """W⁻¹ applied to each row, one at a time, so that no row's rounding depends on the rest."""
        if self.given.ndim == 1:
            return noise / self._diagonal
        if sp.issparse(self.root):
            return np.array([self._inverse.solve(row) for row in noise])
        return np.matmul(self._inverse, np.ascontiguousarray(noise)[:, :, None])[:, :, 0]


def one_of(**given: Any) -> tuple[str, Any]:
    """The name and the value of the one argument that isn't None."""
    found = [(name, value) for name, value in given.items() if value is not None]
    if len(found) != 1:
        raise ValueError(f"give exactly one of {' and '.join(given)}")
    return found[0]


def _is_matrix(value: Any, size: int) -> bool:
    return bool(value.shape == (size, size) and size > 1)


def weightless(precision: Any, size: int) -> Array:
    """Which data have a precision of 0, and so say nothing."""
    if _is_matrix(precision, size):
        return np.asarray(abs(precision).sum(axis=0) + abs(precision).sum(axis=1) == 0).ravel()
    values: Any = (
        dense(precision).ravel()
        if min(precision.shape, default=1) == 1 or precision.ndim == 1
        else []
    )
    return np.equal(values, 0) if len(values) == size > 1 else np.zeros(size, dtype=bool)


def noise_of_kept(name: str, value: Any, kept: Array, twice: bool) -> Whitener:
    """The noise of the `kept` data alone; `twice` gives it to real and to imaginary parts."""
    size, covariance, whole = len(kept), name == "noise_cov", None
    if _is_matrix(value, size):
        value = sp.csr_array(value) if sp.issparse(value) else value
        if not (covariance or kept.all()):
            value, whole = _marginal(name, value, kept)
        elif not kept.all():
            value = value[kept][:, kept]
        if twice:
            value = sp.block_diag([value, value], format="csr")
        if twice and whole is not None:
            order = np.argsort(np.tile(np.arange(whole.shape[0]) >= kept.sum(), 2), kind="stable")
            whole = sp.csr_array(sp.block_diag([whole, whole]))[order][:, order]
    elif value.ndim < 2 or min(value.shape) == 1:
        value = dense(value).ravel() if value.ndim else value
        if value.size not in (1, size):
            raise ValueError(f"{name} must be one number or {size} of them, got {value.size}")
        value = np.tile(value[kept], 1 + twice) if value.size > 1 else value
    else:
        raise ValueError(f"{name} must be {size} × {size}, got shape {value.shape}")
    found = whitener(name, value, int(kept.sum()) * (1 + twice), covariance=covariance)
    return replace(found, whole=whole)


def _marginal(name: str, precision: Matrix, kept: Array) -> tuple[Matrix, Matrix]:
    """The precision of some of the data is a Schur complement; and the `whole`, if that differs."""
    gone, rows = ~kept & ~weightless(precision, len(kept)), precision[kept]
    coupling = sp.csr_array(rows[:, gone])
    if not coupling.count_nonzero():
        return rows[:, kept], None
    root = whitener(name, precision[gone][:, gone], int(gone.sum())).root
    touched = np.flatnonzero(np.diff(coupling.indptr))
    half = splu(sp.csc_array(root.T)).solve(coupling[touched].toarray().T)
    spread = sp.csr_array(half) @ sp.eye_array(rows.shape[0], format="csr")[touched]
    order = np.append(np.flatnonzero(kept), np.flatnonzero(gone))
    whole = precision[order][:, order]
    return rows[:, kept] - spread.T @ spread, compact((whole + whole.T) / 2)


def checked_spread(name: str, value: Any, layout: Grid | None = None) -> Any:
    """A copy of a precision or covariance. One value for each entry of an image is flattened."""
    if sp.issparse(value) and value.ndim == 2 and (layout is None or value.shape != layout.shape):
        return as_matrix(name, value)
    array = as_array(name, value)
    if layout is not None and array.shape == layout.shape:
        array = layout.flatten(name, array)
    if array.ndim < 2 and array.size and array.min() <= 0:
        raise ValueError(f"{name} must be positive, got {array.min():g}")
    return array


def whitener(name: str, value: Any, size: int, *, covariance: bool = False) -> Whitener:
    """From one number, one for each entry, or a symmetric positive definite matrix."""
    if not sp.issparse(value):
        value = as_array(name, value)
    if value.ndim < 2 or min(value.shape) == 1:
        return _diagonal(name, as_vector(name, value), size, covariance)
    matrix = as_matrix(name, value)
    if matrix.shape != (size, size):
        raise ValueError(f"{name} must be {size} × {size}, got shape {matrix.shape}")
    indefinite = ValueError(f"{name} must be symmetric positive definite, but isn't definite")
    diagonal = matrix.diagonal()
    if diagonal.min() <= 0:
        raise indefinite
    unit = 1 / np.sqrt(diagonal)
    if abs(scale_rows(unit, scale_rows(unit, matrix - matrix.T).T)).max() > _ASYMMETRY:
        raise ValueError(f"{name} must be symmetric positive definite, but isn't symmetric")
    if (matrix != 0).sum() == size:
        return _diagonal(name, diagonal, size, covariance)
    matrix = (matrix + matrix.T) / 2
    try:
        root, pivots = _triangular_root(matrix, covariance)
    except (la.LinAlgError, RuntimeError):
        raise indefinite from None
    if (pivots / diagonal).min() <= size * np.finfo(float).eps:
        raise indefinite
    return Whitener(root, matrix, covariance)


def form_whitener(matrix: Matrix, factor: float) -> Whitener:
    """For a symmetric matrix with a positive diagonal, which may be singular."""
    try:
        found = whitener("a quadratic form", matrix, matrix.shape[0])
    except ValueError:
        unit = np.sqrt(matrix.diagonal())
        upper, pivots, rank, _ = la.lapack.dpstrf(dense(matrix) / np.outer(unit, unit))
        upper[rank:] = 0.0
        found = Whitener(compact(np.triu(upper)[:, np.argsort(pivots)] * unit), compact(matrix))
    if found.given.ndim == 1:
        return whitener("a quadratic form", factor * found.given, matrix.shape[0])
    return replace(found, root=factor**0.5 * found.root, factor=factor)


def _diagonal(name: str, values: Array, size: int, covariance: bool) -> Whitener:
    if values.size not in (1, size):
        raise ValueError(f"{name} must be one number or {size} of them, got {values.size}")
    if values.min() <= 0:
        raise ValueError(f"{name} must be positive, got {values.min():g}")
    precision = 1 / values if covariance else values
    root = sp.diags_array(np.sqrt(precision) * np.ones(size), format="csr")
    return Whitener(root, values, covariance, float(precision[0]) if values.size == 1 else 1.0)


def _triangular_root(matrix: Matrix, covariance: bool) -> tuple[Matrix, Array]:
    """W, and the pivots of the factorization behind it."""
    if sp.issparse(matrix) and not covariance:
        factor = symmetric_lu(matrix)
        pivots = factor.U.diagonal()
        if pivots.min() <= 0 or not np.array_equal(factor.perm_r, factor.perm_c):
            raise la.LinAlgError
        root = scale_rows(pivots**-0.5, sp.csr_array(factor.U))[:, factor.perm_c]
        return root, pivots[factor.perm_c]
    advice = "give a sparse precision matrix in place of the covariance"
    require_memory(32.0 * matrix.shape[0] ** 2, "the dense factor of this covariance", advice)
    lower = la.cholesky(dense(matrix), lower=True)
    root = la.solve_triangular(lower, np.eye(len(lower)), lower=True) if covariance else lower.T
    return root, np.diag(lower) ** 2
