"""The affine hull of a face: where its active rows vanish.

Simple rows merge entries into regions and pin some regions to a value, which is exact and needs
only connected components. The general rows that remain act on the free regions, and need a rank.
"""

from functools import cached_property

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from regcvx.arrays import Array, Matrix, dense
from regcvx.operators import scale_rows, stack
from regcvx.regularizers.structure import Structure

DENSE_REGIONS = 1200  # up to this many free regions, sparse general rows are made dense
_EPS = np.finfo(float).eps


class Hull:
    """The points z at which the `active` rows vanish; active balls by their tangents at `at`.

    Attributes
    ----------
    labels
        Each entry's free region, or `count` if it is pinned.
    base
        The pinned values, and 0 elsewhere.
    general, target
        The remaining conditions on the regions' values w: general @ w = target.
    """

    def __init__(self, structure: Structure, active: Array, at: Array | None = None) -> None:
        size, on = structure.size, active[: structure.rows]
        edges = on & structure.simple & ~structure.unary
        count, labels = size, np.arange(size)
        if edges.any():
            ends = (structure.head[edges], structure.tail[edges])
            graph = sp.coo_array((np.ones(len(ends[0])), ends), shape=(size, size))
            count, labels = connected_components(graph, directed=False)
        pins = np.flatnonzero(on & structure.unary)
        head, tail, offset = structure.head[pins], structure.tail[pins], structure.offset[pins]
        values = np.full(count, np.nan)
        values[labels[np.minimum(head, tail)]] = np.where(head < tail, offset, -offset)
        self.labels, self.base = labels, np.zeros(size)
        self._pin(values)
        self.general: Matrix = np.zeros((0, self.count))
        self.target = np.zeros(0)
        rest = on & ~structure.simple
        tangent = structure.rows + np.flatnonzero(active[structure.rows :])
        if not (rest.any() or len(tangent)):
            return
        rows, target = structure.matrix[rest], structure.offset[rest]
        if len(tangent) and at is not None:
            normals = dense(structure.jacobian(at)[tangent])
            rows = stack([rows, normals])
            target = np.append(target, normals @ at - structure.values(at)[tangent])
        self._restrict(rows, target)
        if self._pin_singletons():
            self._restrict(rows, target)

    def _pin(self, values: Array) -> None:
        """Pin the regions whose value isn't NaN, and renumber the others."""
        free = np.isnan(values)
        self.count = int(free.sum())
        self.base = self.base + np.append(np.where(free, 0.0, values), 0.0)[self.labels]
        number = np.append(np.where(free, np.cumsum(free) - 1, self.count), self.count)
        self.labels = number[self.labels]

    def _restrict(self, rows: Matrix, target: Array) -> None:
        general = self.columns(rows)
        general = general * (abs(general) > 8 * _EPS * self.columns(abs(rows)))
        length = np.sqrt((general * general).sum(axis=1))
        kept = length > 0
        self.general = scale_rows(1 / length[kept], general[kept])
        self.general = (dense if self.count <= DENSE_REGIONS else sp.csr_array)(self.general)
        self.target = (target - rows @ self.base)[kept] / length[kept]

    def _pin_singletons(self) -> bool:
        """A general row with one free region left fixes that region's value exactly."""
        single = (self.general != 0).sum(axis=1) == 1
        if not single.any():
            return False
        rows = self.general[single]
        values = np.full(self.count, np.nan)
        values[rows.nonzero()[1]] = self.target[single] / rows.sum(axis=1)
        self._pin(values)
        return True

    def columns(self, matrix: Matrix) -> Matrix:
        """The matrix as it acts on the free regions' values."""
        if not sp.issparse(matrix) and matrix.size * self.count < 500_000:
            return matrix @ (self.labels[:, None] == np.arange(self.count))
        free = self.labels < self.count
        members = sp.csr_array(
            (np.ones(free.sum()), self.labels[free], np.append(0, np.cumsum(free))),
            shape=(len(free), self.count),
        )
        return matrix @ members

    def reduce(self, vector: Array) -> Array:
        """The sum over each free region."""
        return np.bincount(self.labels, vector, self.count + 1)[:-1]

    def expand(self, values: Array) -> Array:
        """A direction in z, from one in the regions' values."""
        return np.append(values, 0.0)[self.labels]

    def tangent_part(self, gradient: Array) -> Array:
        """A gradient in w, without the part that the general rows can balance."""
        reduced = self.reduce(gradient)
        return reduced - self._least_change(self.general @ reduced) if len(self.target) else reduced

    @property
    def sparse(self) -> bool:
        return bool(sp.issparse(self.general))

    @cached_property
    def _svd(self) -> tuple[Array, Array, Array]:
        rows, columns = self.general.shape
        left, values, right = la.svd(
            self.general,
            full_matrices=rows < columns,
            lapack_driver="gesvd" if rows < 50 else "gesdd",
        )
        rank = _rank_of(values, self.general.shape)
        return left[:, :rank], values[:rank], right

    @cached_property
    def basis(self) -> Array | None:
        """An orthonormal basis of the directions for w; None if all are free, or if `sparse`."""
        if not len(self.target) or self.sparse:
            return None
        _, values, right = self._svd
        return right[len(values) :].T

    @cached_property
    def dimension(self) -> int:
        """−1 if the rank is too costly to find."""
        if not len(self.target):
            return self.count
        rank = _sparse_rank(self.general) if self.sparse else len(self._svd[1])
        return -1 if rank is None else self.count - rank

    @cached_property
    def _saddle(self) -> Matrix:
        return saddle_point_lu(sp.eye_array(self.count), self.general)

    def _least_change(self, gap: Array) -> Array:
        if self.sparse:
            return self._saddle.solve(np.append(np.zeros(self.count), gap))[: self.count]
        left, values, right = self._svd
        return right[: len(values)].T @ (left.T @ gap / values)

    def project(self, z: Array) -> Array:
        """A point of the hull near z. A point that is on it already moves by rounding at most."""
        member = np.zeros(self.count + 1)
        member[self.labels] = z
        sizes = np.bincount(self.labels, minlength=self.count + 1)[:-1]
        values = member[:-1] + self.reduce(z - member[self.labels]) / sizes
        if len(self.target):
            before = np.abs(values).max()
            for _ in range(4 if self.sparse else 2):
                values = values + self._least_change(self.target - self.general @ values)
            if self.basis is not None:  # values that the rows force to be zero
                forced = np.abs(self.basis).max(axis=1, initial=0.0) < 1e-12
                noise = 64 * _EPS * max(_EPS**0.5 * before, np.abs(values).max())
                values[forced & (np.abs(values) <= noise)] = 0.0
        return self.base + self.expand(values)


def saddle_point_lu(hessian: Matrix, rows: Matrix) -> Matrix:
    """Sparse LU of [[H, Gᵀ], [G, 0]], shifted a little so that dependent rows do no harm."""
    corner = -1e-20 * sp.eye_array(rows.shape[0])
    try:
        return splu(sp.block_array([[hessian, rows.T], [rows, corner]], format="csc"))
    except RuntimeError:
        return splu(sp.block_array([[hessian, rows.T], [rows, 1e7 * corner]], format="csc"))


def _rank_of(singular_values: Array, shape: tuple[int, int]) -> int:
    return int(np.sum(singular_values > 4 * max(shape) * _EPS * singular_values[0]))


def _sparse_rank(matrix: Matrix) -> int | None:
    """By singular values if one side is short, else by elimination with partial pivoting."""
    if min(matrix.shape) <= DENSE_REGIONS and np.prod(matrix.shape) <= 2e7:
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
                if column != lead and abs(value) > 1e-10 * abs(factor * entry):
                    row[column] = value
            work += len(pivots[lead])
            if work > 2e7:
                return None
        if row:
            pivots[lead] = row
    return len(pivots)
