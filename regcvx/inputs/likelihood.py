"""One instrument's data, as people have it, turned into real rows with no gaps."""

from dataclasses import KW_ONLY, dataclass, field, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from regcvx.inputs.arrays import (
    Array,
    Grid,
    Matrix,
    as_gappy,
    as_matrix,
    as_order,
    compact,
    dense,
    is_operator,
)
from regcvx.inputs.labels import Axes, Names, axes_of, check_order, column_names
from regcvx.inputs.matrices import identity, stack
from regcvx.inputs.noise import Whitener, noise_of_kept, one_of, weightless
from regcvx.inputs.observations import DataLayout, data_grid
from regcvx.inputs.resources import one_thread


@dataclass(frozen=True, eq=False)
class Rows:
    """`probed` says that the matrix is an operator's, whose rounding depends on the machine."""

    matrix: Matrix
    centre: Array
    noise: Whitener
    probed: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Likelihood:
    """The data b = A x + noise of one instrument, for `Posterior.joint`.

    The arguments are those of `Posterior`, and are copied.

    Examples
    --------
    >>> import regcvx as rc
    >>> rough = rc.Likelihood([[1]], [0], noise_precision=1)
    >>> fine = rc.Likelihood([[1]], [4], noise_precision=3)
    >>> rc.Posterior.joint([rough, fine]).solve().x.round(12)
    array([3.])
    """

    A: Any
    b: Any
    _: KW_ONLY
    noise_precision: Any = None
    noise_cov: Any = None
    missing: str = "raise"
    data_order: str | None = None
    _names: Names | None = field(default=None, init=False)
    _labels: tuple[Axes, Axes] = field(default=((), ()), init=False)  # of the data, and of x
    _dims: tuple[int, ...] = field(default=(), init=False)
    _gaps: Any = field(default=None, init=False)  # the rows of A that have missing entries
    _probed: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        if not isinstance(self.missing, str) or self.missing not in ("raise", "drop"):
            raise ValueError(f"missing must be 'raise' or 'drop', got {self.missing!r:.60}")
        name, noise = one_of(noise_precision=self.noise_precision, noise_cov=self.noise_cov)
        own = axes_of(self.A)
        rows = check_order({"A": own[:1], "b": axes_of(self.b), name: axes_of(noise)})
        with one_thread():
            b = as_gappy("b", self.b)
            A, gaps = _real_rows(self.A, np.iscomplexobj(b))
        dims = tuple(getattr(self.A, "dims", ())) if is_operator(self.A) else ()
        checked = {
            "A": A,
            "b": b,
            name: _spread(name, noise),
        }
        checked |= {
            "_names": column_names(self.A),
            "_labels": (rows, own[1:]),
            "_dims": dims,
            "_gaps": gaps,
            "_probed": is_operator(self.A),
        }
        if self.data_order is not None:
            as_order("data_order", self.data_order)
        for key, value in checked.items():
            object.__setattr__(self, key, value)

    def __repr__(self) -> str:
        return f"Likelihood({len(self._gaps):,} data, {self.A.shape[1]:,} entries of x)"

    def _rows(self, grid: Grid) -> tuple[Rows, DataLayout]:
        name, noise = one_of(noise_precision=self.noise_precision, noise_cov=self.noise_cov)
        order = data_grid(self.A, self.b, self._gaps, grid, self.data_order)
        order = replace(order, labels=self._labels[0])
        b = self.b.ravel(order.order)
        if noise.shape == order.shape:
            noise = dense(noise).ravel(order.order)
        kept = (
            ~weightless(noise, len(b)) if name == "noise_precision" else np.ones(len(b), dtype=bool)
        )
        for label, gaps in (("A", self._gaps), ("b", np.isnan(b))):
            if self.missing == "raise" and np.any(gaps & kept):
                raise ValueError(
                    f"{label} has missing values (NaN, NA or masked) for {np.sum(gaps & kept):,} "
                    f'of {len(b):,} data; pass missing="drop" to leave those out'
                )
            kept &= ~gaps
        if not kept.any():
            raise ValueError(f"b has no data left: all are missing, or have a {name} of 0")
        layout = DataLayout(order, kept, self.A.shape[0] > len(b))
        matrix, rows = self.A, np.flatnonzero(np.tile(kept, 1 + layout.complex))
        if not kept.all() and isinstance(matrix, LinearOperator):
            matrix = aslinearoperator(identity(matrix.shape[0])[rows]) @ matrix
        elif not kept.all():
            matrix = compact(matrix[rows])
        whitener = noise_of_kept(name, noise, kept, layout.complex)
        return Rows(matrix, layout.stacked(b[kept]), whitener, self._probed), layout


def _spread(name: str, value: Any) -> Matrix:
    """A copy of a precision or covariance. It stays sparse only if it can be a whole matrix."""
    if sp.issparse(value) and value.ndim == 2 and value.shape[0] == value.shape[1] > 1:
        return sp.csr_array(value, copy=True)
    return as_gappy(name, value, real=True)


def _real_rows(A: Any, complex_data: bool) -> tuple[Matrix, Array]:
    """A, with its imaginary part below its real one if need be; and its rows that have gaps."""
    if is_operator(A):
        rows, columns = (int(size) for size in A.shape)
        if complex_data or np.iscomplexobj(A.matvec(np.ones(columns))):
            A = _stacked_operator(A, rows, columns)
        return as_matrix("A", A, matrix_free=True), np.zeros(rows, dtype=bool)
    gaps: Any
    matrix: Any = sp.coo_array(A, copy=True) if sp.issparse(A) and A.ndim == 2 else as_gappy("A", A)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"A must be a non-empty 2-D matrix, got shape {matrix.shape}")
    if sp.issparse(matrix):
        gaps = np.bincount(matrix.row, np.isnan(matrix.data), matrix.shape[0]) > 0
        matrix.data[np.isnan(matrix.data)] = 0
    else:
        gaps = np.isnan(matrix).any(axis=1)
        matrix[gaps] = 0
    if complex_data or np.iscomplexobj(matrix):
        matrix = stack([matrix.real, matrix.imag])
    return as_matrix("A", matrix), gaps


def _stacked_operator(A: Any, rows: int, columns: int) -> Any:
    complex_ = np.iscomplexobj(A.matvec(np.ones(columns)))

    def forward(x: Array) -> Array:
        y = np.ravel(A.matvec(x))
        return np.concatenate([y.real, y.imag])

    def adjoint(y: Array) -> Array:
        return np.real(A.rmatvec(y[:rows] + 1j * y[rows:] if complex_ else y[:rows]))

    return SimpleNamespace(shape=(2 * rows, columns), matvec=forward, rmatvec=adjoint)
