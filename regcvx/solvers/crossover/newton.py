"""The linear algebra of one face: Newton steps within its hull."""

from collections.abc import Callable

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from regcvx.geometry.hulls import Hull
from regcvx.geometry.table import ROUNDING
from regcvx.inputs.arrays import Array, Matrix, dense
from regcvx.inputs.matrices import THIN, THIN_FROM, column_norms, gram_entries, gram_of
from regcvx.inputs.resources import require_memory

_RANK_TOLERANCE = 1e-12  # singular values below this share of the largest count as zero
_SHIFT = 1e-12  # added to a unit diagonal where a singular matrix is too large for an SVD
_SVD_WORK = 3e8  # multiplications: about a second

_LEAST_SIZE = 1e-3  # of the largest: a direction mixes columns, and inherits their rounding
_SIGNIFICANT = 1e-11  # of the gradient: less than this in the null space is the SVD's rounding


class FaceSystem:
    """Minimizes gᵀd + ½‖M d‖² over the directions d of a hull, for any gradient g."""

    def __init__(self, matrix: Matrix, hull: Hull) -> None:
        self.hull = hull
        self.deficient = False  # the face is dense, and too ill-conditioned for Cholesky
        self._flat = np.zeros((0, 0))
        self._solve: Callable[[Array], Array] = np.asarray
        columns, self._basis = hull.columns(matrix), hull.basis
        # Columns are scaled by their size before cancellation, so that one made of rounding
        # errors is seen as zero.
        sizes = np.sqrt(hull.reduce(column_norms(matrix) ** 2))
        if self._basis is not None:
            columns, sizes = columns @ self._basis, np.sqrt(sizes**2 @ self._basis**2)
            sizes = np.maximum(sizes, _LEAST_SIZE * sizes.max(initial=0.0))
            if hull.dimension and sizes.max() < ROUNDING * abs(matrix).max():
                sizes[:] = abs(matrix).max()
        self._scale = 1 / np.where(sizes > 0, sizes, sizes.max(initial=0.0) or 1.0)
        count = len(sizes)
        if count == 0:
            return
        thin = (
            sp.issparse(columns) and count > THIN_FROM and gram_entries(columns) < THIN * count**2
        )
        if (
            sp.issparse(columns)
            and not len(hull.target)
            and count > THIN_FROM
            and np.diff(sp.csr_array(columns).indptr).max() <= 1
        ):
            diagonal = (column_norms(columns) * self._scale) ** 2  # each datum sees one region
            self._solve = lambda g: g / np.where(diagonal > 0, diagonal, _SHIFT)
        elif hull.sparse or thin:
            self._factor_sparse(sp.csr_array(columns))
        else:
            self._factor_dense(columns)

    def _factor_dense(self, columns: Matrix) -> None:
        rows, count = columns.shape
        require_memory(24.0 * count**2, f"a face of dimension {count:,}", "use solver=rc.ADMM(...)")
        gram = dense(gram_of(columns))
        gram *= self._scale
        gram *= self._scale[:, None]
        factor, failed = la.lapack.dpotrf(gram.T, lower=True, clean=False)
        norm = max(np.abs(gram).sum(axis=0).max(), 1.0)
        if failed or la.lapack.dpocon(factor, norm, uplo="L")[0] < _SHIFT:
            self.deficient = True
            if max(rows, count) * count**2 <= _SVD_WORK:
                self._factor_by_svd(dense(columns) * self._scale)
                return
            gram[np.diag_indices(count)] += _SHIFT * norm
            factor = la.cholesky(gram, lower=True, check_finite=False)
        self._solve = lambda g: la.lapack.dpotrs(factor, g, lower=True)[0]

    def _factor_by_svd(self, columns: Array) -> None:
        wide = columns.shape[0] < columns.shape[1]
        _, values, right = la.svd(columns, full_matrices=wide, lapack_driver="gesvd")
        rank = int(np.sum(values > _RANK_TOLERANCE * max(values[0], 1.0)))
        seen, self._flat = right[:rank], right[rank:]
        self._solve = lambda g: seen.T @ (seen @ g / values[:rank] ** 2)

    def _factor_sparse(self, columns: Matrix) -> None:
        count, scaling = columns.shape[1], sp.diags_array(self._scale)
        scaled, general = columns @ scaling, sp.csr_array(self.hull.general) @ scaling
        general = general / (abs(general).max() if general.nnz else 1.0)
        solve = self.hull.saddle(scaled.T @ scaled + _SHIFT * sp.eye_array(count), general)
        padding = np.zeros(general.shape[0])
        self._solve = lambda g: solve(np.append(g, padding))[:count]

    def _to_z(self, scaled: Array) -> Array:
        values = self._scale * scaled
        return self.hull.expand(values if self._basis is None else self._basis @ values)

    def _from_z(self, gradient: Array) -> Array:
        reduced = self.hull.reduce(gradient)
        return self._scale * (reduced if self._basis is None else reduced @ self._basis)

    @property
    def singular(self) -> bool:
        """Whether M is known to miss some direction of the hull."""
        return len(self._flat) > 0

    def step(self, gradient: Array) -> Array:
        """The Newton step; the shortest one if there are many."""
        return -self._to_z(self._solve(self._from_z(gradient)))

    def ray(self, penalty_gradient: Array, noise: Array) -> Array | None:
        """A direction that M misses and along which f falls by more than `noise` explains."""
        if not len(self._flat):
            return None
        reduced = self._from_z(penalty_gradient)
        along = self._flat @ reduced
        direction = -self._to_z(along @ self._flat)
        significant = np.linalg.norm(along) > _SIGNIFICANT * np.linalg.norm(reduced)
        return direction if significant and along @ along > noise @ np.abs(direction) else None
