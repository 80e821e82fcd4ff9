"""One instrument's data, as people have it, turned into real rows with no gaps."""

import copy
import pickle
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Any

import cloudpickle
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from regcvx.inputs.arguments import changed_arguments, kept_copy
from regcvx.inputs.arrays import (
    Array,
    CheckedOperator,
    Grid,
    Matrix,
    as_gappy,
    as_matrix,
    as_order,
    compact,
    dense,
    is_operator,
    sparse_doubles,
)
from regcvx.inputs.labels import Axes, Names, axes_of, check_order, column_names
from regcvx.inputs.matrices import identity, stack
from regcvx.inputs.noise import Whitener, noise_of_kept, one_of, weightless
from regcvx.inputs.observations import DataLayout, data_grid
from regcvx.inputs.operators import Fingerprint
from regcvx.inputs.resources import one_thread, require_memory

_COPIES = 5  # of a dense A, the user's among them, that are alive while a model is built


class Original:
    """The operator that a small matrix was tabulated from, whose products may be far cheaper.

    It stands in for the matrix, or for some `rows` of it, only while it still has the products that
    it had. It is pickled by value, as workers' models are. Where that fails it is left behind, and
    the matrix serves alone.
    """

    def __init__(self, fingerprint: Fingerprint | None = None, rows: Array | None = None) -> None:
        self._fingerprint, self._rows, self._lent = fingerprint, rows, False

    def of_rows(self, rows: Array) -> "Original":
        """Return the original of the matrix's rows in this mask."""
        return Original(self._fingerprint, rows)

    def _serves(self) -> bool:
        with suppress(Exception):  # the user's functions can fail in any way
            return self._fingerprint is not None and not self._fingerprint.change()
        return False

    @property
    def operator(self) -> Matrix | None:
        """The operator; or None, if there is none or it has changed."""
        if self._fingerprint is None or not self._serves():
            return None
        self._lent, operator = True, self._fingerprint.operator
        return operator if self._rows is None else _kept_rows(operator, self._rows)

    def has_lapsed(self) -> bool:
        """Return whether a solver may hold the operator, though it has changed since."""
        return self._lent and not self._serves()

    def __getstate__(self) -> bytes:
        with suppress(Exception):
            return bytes(cloudpickle.dumps((self._fingerprint, self._rows)))
        return pickle.dumps((None, None))

    def __setstate__(self, state: bytes) -> None:
        self._fingerprint, self._rows, self._lent = None, None, False
        with suppress(Exception):
            self._fingerprint, self._rows = pickle.loads(state)


@dataclass(frozen=True, eq=False)
class Counted:
    """This says that data are counts, less a `background` that has a value for each.

    A datum's variance is then `dispersion` times the sum of its fitted mean and the `floor`.
    """

    background: Array
    floor: float
    dispersion: float = 1.0


@dataclass(frozen=True, eq=False)
class DataRows:
    """The real rows of one least-squares term, ½ ‖matrix x − centre‖² in the noise's norm.

    `probed` says that the matrix is an operator's, whose rounding depends on the machine. Where the
    operator is too large to tabulate and is the `matrix` itself, it has a `fingerprint`. A
    likelihood's rows have the `layout` of the user's data, and are `counted` if those are counts.
    """

    matrix: Matrix
    centre: Array
    noise: Whitener
    probed: bool = False
    original: Original = field(default_factory=Original)
    fingerprint: Fingerprint | None = None
    layout: DataLayout | None = None
    counted: Counted | None = None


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
    _counted: Counted | None = field(default=None, init=False)  # set by `from_counts`
    _selected: Any = field(
        default=None, init=False
    )  # the last rows that were kept, and their noise

    def __post_init__(self) -> None:
        self._check(set())

    def _check(self, kept: set[str]) -> None:
        """Replace the arguments with private copies, but for those that are `kept` as checked."""
        if not isinstance(self.missing, str) or self.missing not in ("raise", "drop"):
            raise ValueError(f"missing must be 'raise' or 'drop', got {self.missing!r:.60}")
        if self.data_order is not None:
            as_order("data_order", self.data_order)
        name, noise = one_of(noise_precision=self.noise_precision, noise_cov=self.noise_cov)
        own, b = axes_of(self.A), as_gappy("b", self.b)
        rows = check_order({"A": own[:1], "b": axes_of(self.b), name: axes_of(noise)})
        checked = {"b": kept_copy(self.b, b), "_data": b, "_labels": (rows, own[1:])}
        forward, complex_data = self._forward, np.iscomplexobj(b)
        with one_thread():
            if "A" not in kept:
                forward = Forward.of(self.A, complex_data)
                checked["A"] = kept_copy(self.A, forward.as_given)
            elif complex_data != np.iscomplexobj(self._data):
                forward = forward.for_data(self.A, complex_data)
        if name not in kept:
            spread = _spread(name, noise)
            checked |= {"_noise": (name, spread), name: kept_copy(noise, spread)}
        if forward is not self._forward or name not in kept:
            checked |= {"_forward": forward, "_selected": {}}
        for key, value in checked.items():
            object.__setattr__(self, key, value)

    def replace(self, **changes: Any) -> "Likelihood":
        """Return a copy that reads these arguments afresh, and keeps the others as they were."""
        names = [item.name for item in fields(self) if item.init]
        arguments = changed_arguments({name: getattr(self, name) for name in names}, changes)
        found = copy.copy(self)
        found.__dict__.update(arguments, _counted=None if changes else self._counted)
        found._check(set(names) - set(changes))
        return found

    def _as_counts(self, counted: Counted) -> "Likelihood":
        """Return a copy whose data are known to be counts. Any later change forgets that."""
        found = copy.copy(self)
        found.__dict__.update(_counted=counted)
        return found

    def _with_data_of(self, rows: DataRows) -> "Likelihood":
        """Return a copy with the data of these rows, and their variances if they are counts."""
        assert rows.layout
        found = self.replace(b=rows.layout.filled(rows.centre, self._data))
        if not (rows.counted and self._counted):
            return found
        variances = rows.layout.filled(rows.noise.given, np.ones(self._data.shape))
        counted = replace(self._counted, dispersion=rows.counted.dispersion)
        found = found.replace(noise_cov=variances.reshape(rows.layout.grid.shape))
        return found._as_counts(counted)

    def __copy__(self) -> "Likelihood":
        found = object.__new__(Likelihood)
        found.__dict__.update(self.__dict__)
        return found

    def __getstate__(self) -> dict[str, Any]:
        """A small operator travels as its matrix, since its functions may not be picklable."""
        if not is_operator(self.A) or is_operator(self._forward.matrix):
            return self.__dict__
        return self.__dict__ | {"A": self._forward.entries}

    def __repr__(self) -> str:
        columns = self._forward.matrix.shape[1]
        return f"Likelihood({len(self._forward.gaps):,} data, {columns:,} entries of x)"

    def _rows(self, grid: Grid) -> tuple[DataRows, DataLayout]:
        """Return the real rows without gaps, and how the user's data meet them."""
        (name, noise), forward = self._noise, self._forward
        if forward.fingerprint:
            forward.fingerprint.require_unchanged()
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
            rows = np.tile(kept, 1 + layout.complex)
            whitener = noise_of_kept(name, noise, kept, layout.complex)
            found = _kept_rows(forward.matrix, rows), whitener, forward.original.of_rows(rows)
            self._selected.clear()
            self._selected[key] = found
        (matrix, whitener, original), centre = found, layout.stacked(b[kept])
        own = DataRows(matrix, centre, whitener, forward.probed, original, forward.fingerprint)
        if counted := self._counted:
            counted = replace(counted, background=counted.background.ravel(order.order)[kept])
        return replace(own, layout=layout, counted=counted), layout


@dataclass(frozen=True, eq=False)
class Forward:
    """A as real rows, and what else it says of the model."""

    matrix: Matrix
    gaps: Array  # the rows that have missing entries
    names: Names | None
    dims: tuple[int, ...]  # the shape of the array that an operator acts on, if it says
    is_complex: bool  # whether A is; complex data alone also give the matrix imaginary rows
    probed: bool = False
    original: Original = field(default_factory=Original)
    fingerprint: Fingerprint | None = None  # of an operator that is too large to tabulate

    @classmethod
    def of(cls, A: Any, complex_data: bool) -> "Forward":
        """Read a matrix or an operator. A small operator is tabulated."""
        if isinstance(A, np.ndarray) or hasattr(A, "iloc"):
            advice = "pass it as a sparse matrix or as an operator"
            require_memory(_COPIES * 8.0 * np.size(A), f"a dense A of shape {A.shape}", advice)
        if not is_operator(A):
            matrix, gaps, is_complex = _real_rows(A, complex_data)
            return cls(matrix, gaps, column_names(A), (), is_complex)
        rows, columns = (int(size) for size in A.shape)
        is_complex = np.iscomplexobj(A.matvec(np.ones(columns)))
        real = _RealAndImaginary(A, is_complex) if complex_data or is_complex else A
        matrix = as_matrix("A", real, matrix_free=True)
        dims = tuple(map(int, getattr(A, "dims", ())))
        found = cls(matrix, np.zeros(rows, dtype=bool), column_names(A), dims, is_complex, True)
        if is_operator(matrix):
            return replace(found, fingerprint=Fingerprint(matrix))
        return replace(found, original=Original(Fingerprint(CheckedOperator("A", real))))

    def for_data(self, A: Any, complex_data: bool) -> "Forward":
        """Return the same A, as it was read, for data that have turned complex or real."""
        if self.is_complex:
            return self
        if self.fingerprint:
            self.fingerprint.require_unchanged()
            return Forward.of(A, complex_data)
        return replace(self, matrix=_real_rows(self.entries, complex_data)[0], original=Original())

    @property
    def entries(self) -> Matrix:
        """The matrix of A itself, real or complex, with zeros in place of its gaps."""
        rows = len(self.gaps)
        if self.is_complex:
            return self.matrix[:rows] + 1j * self.matrix[rows:]
        return self.matrix[:rows] if self.matrix.shape[0] > rows else self.matrix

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


def _real_rows(A: Any, complex_data: bool) -> tuple[Matrix, Array, bool]:
    """Return A in real rows, a mask of its rows that have gaps, and whether it is complex.

    If A or the data are complex, the imaginary part goes below the real one.
    """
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
    if (is_complex := np.iscomplexobj(matrix)) or complex_data:
        matrix = stack([matrix.real, matrix.imag])
    return as_matrix("A", matrix), gaps, is_complex


class _RealAndImaginary:
    """The operator that gives the real parts of another's products, and then the imaginary ones."""

    def __init__(self, operator: Any, is_complex: bool) -> None:
        self.operator, self.is_complex = operator, is_complex
        self.shape = 2 * int(operator.shape[0]), int(operator.shape[1])

    def matvec(self, x: Array) -> Array:
        y = np.ravel(self.operator.matvec(x))
        return np.concatenate([y.real, y.imag])

    def rmatvec(self, y: Array) -> Array:
        real, imaginary = np.split(y, 2)
        return np.real(self.operator.rmatvec(real + 1j * imaginary if self.is_complex else real))
