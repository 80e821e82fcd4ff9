"""The hull of banded, independent rows, such as higher differences: it needs no rank."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from regcvx.geometry.hulls.graph import Hull
from regcvx.inputs.arrays import Array, Matrix, dense
from regcvx.inputs.matrices import thin

# Differences of order k have singular values down to n⁻ᵏ. With H this much smaller than G, partial
# pivoting eliminates with G first, and so never squares that condition number.
PIVOT_ON_ROWS = 1e-7
_BAND = 40  # the half-width up to which LAPACK's banded LU beats a general sparse one
_DENSE_UP_TO = 150  # unknowns for which building a sparse matrix costs more than a dense LU


class Band:
    """Where the entries of a sparse, structurally symmetric matrix go in LAPACK's band storage."""

    def __init__(self, matrix: Matrix) -> None:
        self.order = reverse_cuthill_mckee(sp.csr_array(matrix), symmetric_mode=True)
        self.place, found = np.argsort(self.order), sp.coo_array(matrix)
        row, column = self.place[found.row], self.place[found.col]
        self.width = int(np.abs(row - column).max(initial=0))
        self.narrow = self.width <= _BAND
        if self.narrow:
            self._storage = np.zeros((3 * self.width + 1, len(self.order)), order="F")
            self._storage[2 * self.width + row - column, column] = found.data

    def solver(self, diagonal: Array | None = None) -> Callable[[Array], Array]:
        """Factorize the matrix, with `diagonal` added."""
        storage, width = self._storage.copy(order="F"), self.width
        if diagonal is not None:
            storage[2 * width] += diagonal[self.order]
        lu, pivots, _ = la.lapack.dgbtrf(storage, width, width, overwrite_ab=True)
        return lambda right: la.lapack.dgbtrs(lu, width, width, right[self.order], pivots)[0][
            self.place
        ]


def saddle_solver(
    hessian: Matrix, rows: Matrix, corner: Array, shrink: float = 1.0
) -> Callable[[Array], Array]:
    """Solves with [[H, Gᵀ], [G, −diag(corner)]]. If it is singular, values aren't finite."""
    count, extra = hessian.shape[0], rows.shape[0]
    inner = np.append(np.full(count, shrink), np.ones(extra))
    outer = np.append(np.ones(count), np.full(extra, 1 / shrink))
    if count + extra == 0:
        return np.asarray
    if count + extra <= _DENSE_UP_TO or (extra <= count and not sp.issparse(hessian)):
        system = np.block(
            [[shrink * dense(hessian), dense(rows).T], [dense(rows), np.diag(-corner / shrink)]]
        )
        lu, pivots, _ = la.lapack.dgetrf(system, overwrite_a=True)
        return lambda right: outer * la.lapack.dgetrs(lu, pivots, inner * right)[0]
    rows, hessian = sp.csr_array(rows), shrink * sp.csr_array(hessian)
    system = (
        sp.block_array([[hessian, rows.T], [rows, sp.diags_array(-corner / shrink)]], format="csr")
        if extra
        else hessian
    )
    if (band := Band(system)).narrow:
        solve = band.solver()
    elif not thin(system) and extra <= count:
        return saddle_solver(dense(hessian) / shrink, rows, corner, shrink)
    else:
        try:
            solve = splu(sp.csc_array(system)).solve
        except RuntimeError:
            return lambda right: np.full(len(right), np.nan)
    return lambda right: outer * solve(inner * right)


class BandedHull(Hull):
    def __init__(self, regions: Hull, general: Matrix, target: Array) -> None:
        super().__init__(regions.labels, regions.count, regions.base)
        self.general, self.target = sp.csr_array(general), target

    @property
    def dimension(self) -> int:
        return self.count - len(self.target)

    def saddle(self, hessian: Matrix, rows: Matrix) -> Callable[[Array], Array]:
        return saddle_solver(hessian, rows, np.zeros(rows.shape[0]), PIVOT_ON_ROWS)

    @cached_property
    def _nearest(self) -> Callable[[Array], Array]:
        return self.saddle(sp.eye_array(self.count), self.general)

    def least_change(self, gap: Array) -> Array:
        return self._nearest(np.append(np.zeros(self.count), gap))[: self.count]

    def onto_general_rows(self, values: Array) -> Array:
        for _ in range(2):
            values = values + self.least_change(self.target - self.general @ values)
        return values
