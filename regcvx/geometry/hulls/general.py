"""The hull of general rows, which act on the free regions and need a rank."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from regcvx.geometry.hulls.graph import Hull
from regcvx.inputs.arrays import EPS, Array, Matrix, dense

DENSE_REGIONS = 1200  # up to this many free regions, an SVD takes under a second
_FORCED = 1e-12  # a region that no unit direction moves by more is fixed by the rows
_CORNER = 1e-20  # far below rounding on unit rows, yet it keeps dependent ones factorizable
_CANCELLED = 1e-10  # an entry that elimination shrinks by this much is taken for rounding
_RANK_WORK = 2e7  # entries for an SVD, or steps of elimination: a few seconds


class GeneralHull(Hull):
    """A hull on which general rows also vanish. Its rank is numerical, and proves nothing."""

    def __init__(self, regions: Hull, general: Matrix, target: Array) -> None:
        super().__init__(regions.labels, regions.count, regions.base)
        self.general = (dense if self.count <= DENSE_REGIONS else sp.csr_array)(general)
        self.target = target

    @cached_property
    def _svd(self) -> tuple[Array, Array, Array]:
        rows, columns = self.general.shape
        try:
            left, values, right = la.svd(self.general, full_matrices=rows < columns)
        except la.LinAlgError:
            left, values, right = la.svd(self.general, rows < columns, lapack_driver="gesvd")
        rank = _rank_of(values, self.general.shape)
        return left[:, :rank], values[:rank], right

    @cached_property
    def basis(self) -> Array | None:
        if self.sparse:
            return None
        _, values, right = self._svd
        return right[len(values) :].T

    @cached_property
    def dimension(self) -> int:
        rows = sp.csr_array(self.general).sorted_indices()
        if len(np.unique(rows.indices[rows.indptr[:-1]])) == rows.shape[0]:  # an echelon form
            return self.count - rows.shape[0]
        rank = _sparse_rank(self.general) if self.sparse else len(self._svd[1])
        return -1 if rank is None else self.count - rank

    @cached_property
    def _nearest(self) -> Callable[[Array], Array]:
        return self.saddle(sp.eye_array(self.count), self.general)

    def saddle(self, hessian: Matrix, rows: Matrix) -> Callable[[Array], Array]:
        """Shifted a little, so that dependent rows do no harm."""

        def factor(shift: float) -> Any:
            corner = -shift * sp.eye_array(rows.shape[0])
            return splu(sp.block_array([[hessian, rows.T], [rows, corner]], format="csc")).solve

        try:
            return factor(_CORNER)  # type: ignore[no-any-return]
        except RuntimeError:
            return factor(_CORNER / EPS**0.5)  # type: ignore[no-any-return]

    def least_change(self, gap: Array) -> Array:
        if self.sparse:
            return self._nearest(np.append(np.zeros(self.count), gap))[: self.count]
        left, values, right = self._svd
        return right[: len(values)].T @ (left.T @ gap / values)

    def onto_general_rows(self, values: Array) -> Array:
        before = np.abs(values).max()
        for _ in range(4 if self.sparse else 2):
            values = values + self.least_change(self.target - self.general @ values)
        if self.basis is not None:  # values that the rows force to be zero
            forced = np.abs(self.basis).max(axis=1, initial=0.0) < _FORCED
            noise = 64 * EPS * max(EPS**0.5 * before, np.abs(values).max())
            values[forced & (np.abs(values) <= noise)] = 0.0
        return values


def _rank_of(singular_values: Array, shape: tuple[int, int]) -> int:
    return int(np.sum(singular_values > 4 * max(shape) * EPS * singular_values[0]))


def _sparse_rank(matrix: Matrix) -> int | None:
    """Return the rank, by singular values if one side is short, and else by elimination."""
    if min(matrix.shape) <= DENSE_REGIONS and np.prod(matrix.shape) <= _RANK_WORK:
        return _rank_of(la.svdvals(dense(matrix)), matrix.shape)
    matrix = sp.csr_array(matrix)
    matrix.eliminate_zeros()
    pivots: dict[int, dict[int, float]] = {}
    work = 0
    for start, stop in zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True):
        entries = (matrix.indices[start:stop].tolist(), matrix.data[start:stop].tolist())
        row = dict(zip(*entries, strict=True))
        while row and (lead := min(row)) in pivots:
            if abs(row[lead]) > abs(pivots[lead][lead]):
                row, pivots[lead] = pivots[lead], row
            factor = row[lead] / pivots[lead][lead]
            for column, entry in pivots[lead].items():
                value = row.pop(column, 0.0) - factor * entry
                if column != lead and abs(value) > _CANCELLED * abs(factor * entry):
                    row[column] = value
            work += len(pivots[lead])
            if work > _RANK_WORK:
                return None
        if row:
            pivots[lead] = row
    return len(pivots)
