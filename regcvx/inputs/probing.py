"""Finding the matrix of a large operator from its products.

Each row is judged in its own unit, so that a datum in small units, which a large precision may make
decisive, keeps its entries.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from regcvx.errors import TooLargeError
from regcvx.inputs.arrays import Array, Grid, Matrix, compact
from regcvx.inputs.matrices import column_norms
from regcvx.inputs.operators import RESCALED
from regcvx.inputs.resources import memory_limit

_NOISE = 1e-14  # of the largest entry: what an FFT leaves where the exact product is 0
_MATCH = 1e-11  # of a row's products: how closely the matrix must repeat them
_REPEATS = 1e-3  # a product that changes by less than this share when rescaled isn't all rounding
_TRIALS = 8  # random vectors, whose largest product is then near the row's length
_FOOTPRINTS = 16  # rows that are looked at, to guess how far apart two probed entries must be
_EMPTY = 1e-100  # of the longest: the length that a column with no entries is tested as having
_BYTES = 160  # for each nonzero, in all the copies that solving and proving keep


@dataclass(frozen=True, eq=False)
class _RowProducts:
    """Products with random vectors, as columns, and from them each row's unit and its rounding.

    A row whose products are all rounding has an infinite unit, and so no entries.
    """

    trials: Array
    products: Array
    units: Array
    rounding: Array
    exact: bool  # whether the operator gives 0 wherever its matrix has no entry

    @classmethod
    def of(cls, operator: Any) -> "_RowProducts":
        rng, size = np.random.default_rng(0), operator.shape[1]
        trials = rng.standard_normal((size, _TRIALS))
        products, rounding = _with_rounding(operator, trials)
        sizes, rounding = np.abs(products).max(axis=1), rounding.max(axis=1)
        units = np.where(rounding < _REPEATS * sizes, sizes, np.inf)
        spikes = 1.0 * (np.arange(size)[:, None] == rng.integers(size, size=_TRIALS))
        columns, errors = _with_rounding(operator, spikes)
        exact = bool(np.all(errors <= _MATCH * np.abs(columns)))
        return cls(trials, products, units, rounding, exact)

    def entries(self, operator: Any, x: Array, product: Array) -> Array:
        """Return the places at which the operator's `product` with x is more than rounding."""
        sizes = np.abs(product) / self.units
        if self.exact:
            return np.flatnonzero(sizes)
        rounding = self.rounding
        if sizes.max() < _REPEATS:  # these columns are in small units, or else are all rounding
            own = _with_rounding(operator, x)[1] / self.units
            rounding = _TRIALS * own.max() * np.nan_to_num(self.units, posinf=0.0)
        return np.flatnonzero((sizes > _NOISE * sizes.max()) & (np.abs(product) > rounding))


def _with_rounding(operator: Any, columns: Array) -> tuple[Array, Array]:
    products = operator @ columns
    return products, np.abs(operator @ (RESCALED * columns) / RESCALED - products)


@dataclass(frozen=True, eq=False)
class Probed:
    """An operator, and the matrix that was found for it."""

    operator: Any
    matrix: Matrix
    rows: _RowProducts

    def repeats(self, x: Array) -> bool:
        """Return whether the matrix has the operator's product with x, in each row.

        An operator such as an FFT spreads its rounding over all rows, so that much is allowed.
        """
        allowed, units = _MATCH * (abs(self.matrix) @ np.abs(x)), self.rows.units
        if self.rows.exact:
            product = self.operator @ x
        else:
            product, rounding = _with_rounding(self.operator, x)
            spread = max(_TRIALS * np.max(rounding / units), np.max(allowed / units))
            allowed = np.where(np.isfinite(units), allowed + spread * np.nan_to_num(units), np.inf)
        return bool(np.all(np.abs(self.matrix @ x - product) <= allowed))


def tabulate(operator: Any, grid: Grid, root: Matrix) -> Probed:
    """Find the operator's matrix, and check it row by row, and after whitening by `root`.

    A local operator, such as a blur, is probed at many entries at once. Any other takes a product
    for each column.
    """
    grid = grid.parts
    sides = grid.shape if grid.order == "C" else grid.shape[::-1]
    reach, rows = _reach(operator, sides), _RowProducts.of(operator)
    for strides in (reach, 2 * reach, np.array(sides)):
        matrix = _probe(operator, rows, sides, np.minimum(strides, sides))
        found = Probed(operator, matrix, rows)
        with np.errstate(over="ignore"):
            if _repeats_trials(matrix, rows, root) and all(map(found.repeats, _uneven(found))):
                return Probed(operator, compact(matrix), rows)
    raise ValueError(
        "A must be linear, to double precision: no matrix repeats its products to the accuracy "
        "that the noise precision asks of each datum"
    )


def _repeats_trials(matrix: Matrix, rows: _RowProducts, root: Matrix) -> bool:
    errors = matrix @ rows.trials - rows.products
    allowed = _MATCH * rows.units + _TRIALS * rows.rounding
    whitened = np.abs(root @ errors).max() <= _MATCH * (abs(root) @ np.abs(rows.products)).max()
    return bool(whitened and np.all(np.abs(errors).max(axis=1) <= allowed))


def _uneven(found: Probed) -> Iterator[Array]:
    """Yield vectors that show a small entry, which an ordinary product hides beside large ones.

    The first gives each column the same weight, however small its unit. Each other keeps the
    entries whose index has one bit set, or clear, so that any two columns are parted by some.
    """
    lengths, x = column_norms(found.matrix), found.rows.trials[:, 0]
    yield x / np.where(lengths > 0, lengths, _EMPTY * (lengths.max() or 1.0))
    for bit in range(len(x).bit_length() if found.rows.exact else 0):
        chosen = np.arange(len(x)) >> bit & 1
        yield from (x * chosen, x * (1 - chosen))


def estimated_nonzeros(operator: Any) -> float:
    """Return about how many nonzeros the operator's matrix has, from a few of its rows."""
    return operator.shape[0] * float(np.mean([seen.sum() for seen in _footprints(operator)]))


def require_room_to_probe(operator: Any, nonzeros: float) -> None:
    """Raise `TooLargeError` if a solver can't hold the operator's matrix, of so many nonzeros."""
    if _BYTES * nonzeros > memory_limit():
        raise TooLargeError(
            f"A is a {operator.shape[0]} × {operator.shape[1]} operator whose matrix has too many "
            "nonzeros for this machine's memory; solver='matrix-free' needs only products"
        )


def _footprints(operator: Any) -> Iterator[Array]:
    """Yield, for a few random data, a mask of the entries of x that each sees."""
    count = operator.shape[0]
    for row in np.random.default_rng(0).integers(count, size=_FOOTPRINTS):
        sizes = np.abs(operator.T @ np.eye(1, count, row)[0])
        yield sizes > _NOISE * sizes.max()


def _reach(operator: Any, sides: tuple[int, ...]) -> Array:
    """Along each axis, the longest stretch of x that one datum sees; it may wrap around."""
    reach = np.ones(len(sides), dtype=int)
    for seen in _footprints(operator):
        for axis, places in enumerate(np.nonzero(seen.reshape(sides))):
            if len(places := np.unique(places)):
                gaps = np.diff(places, append=places[0] + sides[axis])
                reach[axis] = max(reach[axis], sides[axis] - gaps.max() + 1)
    return reach


def _probe(operator: Any, known: _RowProducts, sides: tuple[int, ...], strides: Array) -> Matrix:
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
        rows = known.entries(operator, x, values)
        places = []
        for axis, count in enumerate(columns.shape):
            x[columns] = np.indices(columns.shape)[axis] if count > 1 else 0.0
            ratios = (operator @ x)[rows] / values[rows] if count > 1 else 0 * rows
            places.append(np.clip(np.rint(ratios), 0, count - 1).astype(int))
        parts.append((values[rows], rows.astype(np.int32), columns[tuple(places)].astype(np.int32)))
        filled += len(rows)
        expected = filled * max(1, index.size / (len(parts) * columns.size) / 2)
        require_room_to_probe(operator, expected)
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sp.csr_array((values, (rows, columns)), shape=operator.shape)
