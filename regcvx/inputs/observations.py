"""Data that come as an array of several axes, such as a sinogram."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import lsqr

from regcvx.inputs.arrays import Array, Grid, Matrix, Order, as_array, as_order

_POOR_FIT = 0.1  # of the data's norm: more than noise usually leaves unexplained
_FAR_BETTER = 0.5  # the other order must leave less than this share of that


def data_grid(matrix: Matrix, b: Any, grid: Grid, data_order: Any) -> Grid:
    """How the entries of b meet the rows of A: in the model's order, unless told otherwise.

    A wrong order gives a plausible but wrong answer, so refuse data that A explains far better
    in the other one.
    """
    b, rows = as_array("b", b), matrix.shape[0]
    order = grid.order if data_order is None else as_order("data_order", data_order)
    if b.size != rows:
        raise ValueError(f"b must have {rows} entries, one for each row of A, got shape {b.shape}")
    if np.squeeze(b).ndim <= 1:
        return Grid((rows,), order)
    if data_order is None and b.shape != grid.shape:
        other: Order = "F" if order == "C" else "C"
        own, rival = (_unexplained(matrix, b.ravel(each)) for each in (order, other))
        if own > _POOR_FIT * np.linalg.norm(b) and rival < _FAR_BETTER * own:
            raise ValueError(
                f"b has shape {b.shape}, and its order is ambiguous: the model's order is "
                f"{order!r}, but A fits it far better in order {other!r}. Pass b as a vector, or "
                "say which with data_order="
            )
    return Grid(b.shape, order)


def _unexplained(matrix: Matrix, b: Array) -> float:
    return float(lsqr(matrix, b, iter_lim=10)[3])
