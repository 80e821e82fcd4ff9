"""How the user's data meet the rows of A: their order, their gaps, and their imaginary parts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from regcvx.inputs.arrays import Array, Grid, Matrix, Order, as_gappy, as_order
from regcvx.inputs.labels import axes_of, check_order

_POOR_FIT = 0.1  # of the data's norm: more than noise usually leaves unexplained
_FAR_BETTER = 0.5  # the other order must leave less than this share of that


@dataclass(frozen=True, eq=False)
class DataLayout:
    """The rows are the data that are `kept`; if `complex`, real parts and then imaginary."""

    grid: Grid
    kept: Array
    complex: bool = False

    @property
    def rows(self) -> int:
        return int(self.kept.sum()) * (1 + self.complex)

    def stacked(self, values: Array) -> Array:
        return np.concatenate([values.real, values.imag]) if self.complex else values

    def unstacked(self, rows: Array) -> Array:
        """The inverse, along the last axis."""
        half = self.rows // 2
        return rows[..., :half] + 1j * rows[..., half:] if self.complex else rows

    def filled(self, rows: Array, gaps: Array) -> Array:
        """Return the rows as data in the user's shape. Data that aren't kept come from `gaps`."""
        values = gaps.astype(complex if self.complex else float).flatten(self.grid.order)
        values[self.kept] = self.unstacked(rows)
        return values.reshape(gaps.shape, order=self.grid.order)

    def flatten(self, name: str, value: Any) -> Array:
        """The rows, from data like b, from only those that are kept, or from the rows."""
        values = as_gappy(name, value, real=not self.complex)
        self.grid.check_labels(name, value)
        vector = np.squeeze(values).ndim <= 1
        if vector and values.size == self.rows and not np.iscomplexobj(values):
            rows = values.ravel()
        elif vector and values.size == self.kept.sum():
            rows = self.stacked(values.ravel())
        else:
            self.grid.check(name, values)
            rows = self.stacked(values.ravel(self.grid.order)[self.kept])
        if np.isnan(rows).any():
            raise ValueError(f"{name} must be finite, but has missing values (NaN, NA or masked)")
        return rows


def flatten_data(name: str, value: Any, layouts: Sequence[DataLayout]) -> Array:
    """The rows of all likelihoods, from a list with each one's data, or from them end to end."""
    if len(layouts) == 1:
        return layouts[0].flatten(name, value)
    listed = isinstance(value, list | tuple) and len(value) == len(layouts)
    if not listed:
        for layout in layouts:  # each likelihood's labels are some of these
            check_order({name: axes_of(value), "the model": layout.grid.labels})
        value = as_gappy(name, value).ravel()
        sizes = [layout.rows // (2 if np.iscomplexobj(value) else 1) for layout in layouts]
        if len(value) != sum(sizes):
            raise ValueError(
                f"{name} must be a list of {len(layouts)} arrays, or have {sum(sizes)} "
                f"entries, got {len(value)}"
            )
        value = np.split(value, np.cumsum(sizes)[:-1])
    return np.concatenate(
        [
            layout.flatten(f"{name}[{k}]", part)
            for k, (layout, part) in enumerate(zip(layouts, value, strict=True))
        ]
    )


def users_data(rows: Array, layouts: Sequence[DataLayout]) -> Array:
    """Each row as complex numbers, if all the data are."""
    if not all(layout.complex for layout in layouts):
        return rows
    parts = np.split(rows, np.cumsum([layout.rows for layout in layouts])[:-1], axis=-1)
    return np.concatenate(
        [layout.unstacked(part) for layout, part in zip(layouts, parts, strict=True)], axis=-1
    )


def data_grid(
    matrix: Callable[[], Matrix], b: Array, gaps: Array, grid: Grid, data_order: Any
) -> Grid:
    """How the entries of b meet the rows of A: in the model's order, unless told otherwise.

    A wrong order gives a plausible but wrong answer, so refuse data that A explains far better
    in the other one. `matrix` gives A's real rows, if they are needed for that.
    """
    rows = len(gaps)
    order = grid.order if data_order is None else as_order("data_order", data_order)
    if b.size != rows:
        raise ValueError(f"b must have {rows} entries, one for each row of A, got shape {b.shape}")
    if np.squeeze(b).ndim <= 1:
        return Grid((rows,), order)
    if data_order is None and b.shape != grid.shape:
        other: Order = "F" if order == "C" else "C"
        own, rival = (_unexplained(matrix(), b.ravel(each), gaps) for each in (order, other))
        if own > _POOR_FIT * np.linalg.norm(np.nan_to_num(b)) and rival < _FAR_BETTER * own:
            raise ValueError(
                f"b has shape {b.shape}, and its order is ambiguous: the model's order is "
                f"{order!r}, but A fits it far better in order {other!r}. Pass b as a vector, or "
                "say which with data_order="
            )
    return Grid(b.shape, order)


def _unexplained(matrix: Matrix, b: Array, gaps: Array) -> float:
    copies = matrix.shape[0] // len(b)
    seen = np.tile(~(gaps | np.isnan(b)), copies)
    b = np.nan_to_num(np.concatenate([b.real, b.imag][:copies]))
    masked = LinearOperator(
        matrix.shape, lambda x: seen * (matrix @ x), lambda y: matrix.T @ (seen * y), dtype=float
    )
    return float(lsqr(masked, seen * b, iter_lim=10)[3])
