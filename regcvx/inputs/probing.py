"""Finding the matrix of a large operator from its products."""

import itertools
from typing import Any

import numpy as np
import scipy.sparse as sp

from regcvx.errors import TooLargeError
from regcvx.inputs.arrays import Array, Grid, Matrix, compact
from regcvx.inputs.resources import memory_limit

_NOISE = 1e-14  # of the largest entry: what an FFT leaves where the exact product is 0
_MATCH = 1e-11  # of a product: how closely the matrix must repeat it, with those entries dropped
_FOOTPRINTS = 16  # rows that are looked at, to guess how far apart two probed entries must be
_BYTES = 160  # for each nonzero, in all the copies that solving and proving keep


def tabulate(operator: Any, grid: Grid) -> Matrix:
    """The matrix, with entries at the level of rounding taken for 0, and checked on random vectors.

    A local operator, such as a blur, is probed at many entries at once. Any other takes a product
    for each column.
    """
    sides = grid.shape if grid.order == "C" else grid.shape[::-1]
    reach = _reach(operator, sides)
    for strides in (reach, 2 * reach, np.array(sides)):
        matrix = _probe(operator, sides, np.minimum(strides, sides))
        trials = np.random.default_rng(0).standard_normal((2, grid.size))
        if all(
            np.abs(matrix @ x - (y := operator @ x)).max() <= _MATCH * np.abs(y).max()
            for x in trials
        ):
            return compact(matrix)
    raise ValueError("A must be linear, to double precision: no matrix repeats its products")


def _reach(operator: Any, sides: tuple[int, ...]) -> Array:
    """Along each axis, the longest stretch of x that one datum sees; it may wrap around."""
    reach, count = np.ones(len(sides), dtype=int), operator.shape[0]
    for row in np.random.default_rng(0).integers(count, size=_FOOTPRINTS):
        seen = np.abs(operator.T @ np.eye(1, count, row)[0]).reshape(sides)
        for axis, places in enumerate(np.nonzero(seen > _NOISE * seen.max())):
            if len(places := np.unique(places)):
                gaps = np.diff(places, append=places[0] + sides[axis])
                reach[axis] = max(reach[axis], sides[axis] - gaps.max() + 1)
    return reach


def _probe(operator: Any, sides: tuple[int, ...], strides: Array) -> Matrix:
    """Entries a stride apart are probed together, and a second product says which one a row saw."""
    index = np.arange(np.prod(sides)).reshape(sides)
    cuts = [
        np.linspace(0, side, side // stride + 1).astype(int)
        for side, stride in zip(sides, strides, strict=True)
    ]
    parts, filled = [], 0
    for colour in itertools.product(*(range(np.diff(cut).max()) for cut in cuts)):
        lines = [
            (cut[:-1] + shift)[np.diff(cut) > shift]
            for cut, shift in zip(cuts, colour, strict=True)
        ]
        columns, x = index[np.ix_(*lines)], np.zeros(index.size)
        x[columns] = 1.0
        values = operator @ x
        rows = np.flatnonzero(np.abs(values) > _NOISE * np.abs(values).max())
        places = []
        for axis, count in enumerate(columns.shape):
            x[columns] = np.indices(columns.shape)[axis] if count > 1 else 0.0
            ratios = (operator @ x)[rows] / values[rows] if count > 1 else 0 * rows
            places.append(np.clip(np.rint(ratios), 0, count - 1).astype(int))
        parts.append((values[rows], rows.astype(np.int32), columns[tuple(places)].astype(np.int32)))
        filled += len(rows)
        if _BYTES * filled * max(1, index.size / (len(parts) * columns.size) / 2) > memory_limit():
            raise TooLargeError(
                f"A is a {operator.shape[0]} × {index.size} operator whose matrix has too many "
                "nonzeros for this machine's memory; use solver=rc.ADMM(...), which "
                "needs only products"
            )
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sp.csr_array((values, (rows, columns)), shape=operator.shape)
