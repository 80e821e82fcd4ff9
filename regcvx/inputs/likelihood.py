"""One instrument's data, as people have it, turned into real rows with no gaps."""

import copy
import pickle
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from types import SimpleNamespace
from typing import Any

import cloudpickle
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from regcvx.inputs.arguments import changed_arguments, kept_copy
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
    real_operator,
    sparse_doubles,
)
from regcvx.inputs.labels import Axes, Names, axes_of, check_order, column_names
from regcvx.inputs.matrices import identity, stack
from regcvx.inputs.noise import Whitener, noise_of_kept, one_of, weightless
from regcvx.inputs.observations import DataLayout, data_grid
from regcvx.inputs.resources import one_thread, require_memory

_COPIES = 5  # of a dense A, the user's among them, that are alive while a model is built


class Original:
    """The operator that a small matrix was tabulated from, whose products may be far cheaper.

    It is pickled by value, as workers' models are. Where that fails it is left behind, and the
    matrix serves alone.
    """

    def __init__(self, operator: Matrix | None = None) -> None:
        self.operator = operator

    def __getstate__(self) -> bytes:
        with suppress(Exception):  # the user's functions can refuse in any way
            return bytes(cloudpickle.dumps(self.operator))
        return pickle.dumps(None)

    def __setstate__(self, state: bytes) -> None:
        self.operator = None
        with suppress(Exception):
            self.operator = pickle.loads(state)


@dataclass(frozen=True, eq=False)
class DataRows:
    """`probed` says that the matrix is an operator's, whose rounding depends on the machine."""

    matrix: Matrix
    centre: Array
    noise: Whitener
    probed: bool = False
    original: Original = field(default_factory=Original)


@dataclass(frozen=True, eq=False, repr=False)
class Likelihood:
    """The data b = A x + noise of one instrument, for `Posterior.joint`.

    The arguments are those of `Posterior`. They are copied, and given back read-only.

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
    _forward: Any = field(default=None, init=False)
    _data: Any = field(default=None, init=False)
    _noise: Any = field(default=None, init=False)  # the argument's name, and its checked copy
    _labels: tuple[Axes, Axes] = field(default=((), ()), init=False)  # of the data, and of x
    _selected: Any = field(
        default=None, init=False
    )  # the last rows that were kept, and their noise

    def __post_init__(self) -> None:
        self._check(None)

    def _check(self, earlier: "Likelihood | None") -> None:
        """Replace the arguments with private copies. `earlier` has the same A and noise."""
        if not isinstance(self.missing, str) or self.missing not in ("raise", "drop"):
            raise ValueError(f"missing must be 'raise' or 'drop', got {self.missing!r:.60}")
        if self.data_order is not None:
            as_order("data_order", self.data_order)
        name, noise = one_of(noise_precision=self.noise_precision, noise_cov=self.noise_cov)
        own, b = axes_of(self.A), as_gappy("b", self.b)
        rows = check_order({"A": own[:1], "b": axes_of(self.b), name: axes_of(noise)})
        checked = {"b": kept_copy(self.b, b), "_data": b, "_labels": (rows, own[1:])}
        if earlier is None or np.iscomplexobj(b) != np.iscomplexobj(earlier._data):
            with one_thread():
                forward = Forward.of(self.A, np.iscomplexobj(b))
            spread = _spread(name, noise)
            checked |= {"_forward": forward, "_noise": (name, spread), "_selected": {}}
            checked |= {"A": kept_copy(self.A, forward.as_given), name: kept_copy(noise, spread)}
        for key, value in checked.items():
            object.__setattr__(self, key, value)

    def replace(self, **changes: Any) -> "Likelihood":
        """Return a copy with some arguments changed. New data alone reuse the checked A."""
        names = [item.name for item in fields(self) if item.init]
        arguments = changed_arguments({name: getattr(self, name) for name in names}, changes)
        if set(changes) - {"b"}:
            return Likelihood(**arguments)
        found = copy.copy(self)
        object.__setattr__(found, "b", arguments["b"])
        found._check(self)
        return found

    def __copy__(self) -> "Likelihood":
        found = object.__new__(Likelihood)
        found.__dict__.update(self.__dict__)
        return found

    def __getstate__(self) -> dict[str, Any]:
        """A small operator travels as its matrix, since its functions may not be picklable."""
        if not is_operator(self.A) or is_operator(matrix := self._forward.matrix):
            return self.__dict__
        rows = len(self._forward.gaps)
        if matrix.shape[0] > rows:
            matrix = matrix[:rows] + 1j * matrix[rows:]
        return self.__dict__ | {"A": matrix}

    def __repr__(self) -> str:
        columns = self._forward.matrix.shape[1]
        return f"Likelihood({len(self._forward.gaps):,} data, {columns:,} entries of x)"

    def _rows(self, grid: Grid) -> tuple[DataRows, DataLayout]:
        """Return the real rows without gaps, and how the user's data meet them."""
        (name, noise), forward = self._noise, self._forward
        order = data_grid(forward.matrix, self._data, forward.gaps, grid, self.data_order)
        order = replace(order, labels=self._labels[0])
        b = self._data.ravel(order.order)
        if noise.shape == order.shape:
            noise = dense(noise).ravel(order.order)
        kept = (
            ~weightless(noise, len(b)) if name == "noise_precision" else np.ones(len(b), dtype=bool)
        )
        for label, gaps in (("A", forward.gaps), ("b", np.isnan(b))):
            if self.missing == "raise" and np.any(gaps & kept):
                raise ValueError(
                    f"{label} has missing values (NaN, NA or masked) for {np.sum(gaps & kept):,} "
                    f'of {len(b):,} data; pass missing="drop" to leave those out'
                )
            kept &= ~gaps
        if not kept.any():
            raise ValueError(f"b has no data left: all are missing, or have a {name} of 0")
        layout = DataLayout(order, kept, forward.matrix.shape[0] > len(b))
        key = (order.shape, order.order, kept.tobytes())
        if (found := self._selected.get(key)) is None:
            rows, own = np.tile(kept, 1 + layout.complex), forward.original.operator
            original = Original(None if own is None else _kept_rows(own, rows))
            whitener = noise_of_kept(name, noise, kept, layout.complex)
            found = _kept_rows(forward.matrix, rows), whitener, original
            self._selected.clear()
            self._selected[key] = found
        return DataRows(
            found[0], layout.stacked(b[kept]), found[1], forward.probed, found[2]
        ), layout


@dataclass(frozen=True, eq=False)
class Forward:
    """A as real rows, and what else it says of the model."""

    matrix: Matrix
    gaps: Array  # the rows that have missing entries
    names: Names | None
    dims: tuple[int, ...]  # the shape of the array that an operator acts on, if it says
    probed: bool
    original: Original

    @classmethod
    def of(cls, A: Any, complex_data: bool) -> "Forward":
        if isinstance(A, np.ndarray) or hasattr(A, "iloc"):
            advice = "pass it as a sparse matrix or as an operator"
            require_memory(_COPIES * 8.0 * np.size(A), f"a dense A of shape {A.shape}", advice)
        if not is_operator(A):
            return cls(*_real_rows(A, complex_data), column_names(A), (), False, Original())
        (rows, columns), real = (int(size) for size in A.shape), A
        if complex_data or np.iscomplexobj(A.matvec(np.ones(columns))):
            real = _stacked_operator(A, rows, columns)
        matrix, dims = as_matrix("A", real, matrix_free=True), tuple(getattr(A, "dims", ()))
        original = Original(None if is_operator(matrix) else real_operator("A", real))
        return cls(matrix, np.zeros(rows, dtype=bool), column_names(A), dims, True, original)

    @property
    def as_given(self) -> Matrix | None:
        """The matrix, if it has just the entries that A has."""
        return None if self.gaps.any() or self.matrix.shape[0] > len(self.gaps) else self.matrix


def _kept_rows(matrix: Matrix, kept: Array) -> Matrix:
    if kept.all():
        return matrix
    if isinstance(matrix, LinearOperator):
        return aslinearoperator(identity(matrix.shape[0])[np.flatnonzero(kept)]) @ matrix
    return compact(matrix[np.flatnonzero(kept)])


def _spread(name: str, value: Any) -> Matrix:
    """A copy of a precision or covariance. It stays sparse only if it can be a whole matrix."""
    if sp.issparse(value) and value.ndim == 2 and value.shape[0] == value.shape[1] > 1:
        return sp.csr_array(sparse_doubles(value))
    return as_gappy(name, value, real=True)


def _real_rows(A: Any, complex_data: bool) -> tuple[Matrix, Array]:
    """A, with its imaginary part below its real one if need be; and its rows that have gaps."""
    gaps: Any
    matrix: Any = sparse_doubles(A) if sp.issparse(A) and A.ndim == 2 else as_gappy("A", A)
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
