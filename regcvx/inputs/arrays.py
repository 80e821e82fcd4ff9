"""Checking what users pass in. Every function returns a private float64 copy."""

import math
import numbers
import os
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

from regcvx.errors import TooLargeError
from regcvx.inputs.labels import Axes, axes_of, check_order
from regcvx.inputs.operators import require_linear
from regcvx.inputs.progress import progress_bar

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a 2-D ndarray or a scipy.sparse.csr_array
Order: TypeAlias = Literal["C", "F"]

EPS = float(np.finfo(float).eps)
MOST_AXES = 64  # NumPy's own limit
_SMALL_MATRIX = 40_000  # entries up to which a dense product beats a sparse one's overhead
_FULL = 0.25  # the share of nonzeros from which it does so at any size
OPERATOR_LIMIT = 50_000_000  # rows × columns up to which an operator becomes a matrix


def sparse_doubles(matrix: Any) -> Any:
    """Return a sparse matrix in COO form and in doubles, so that no later sum can wrap around."""
    entries = sp.coo_array(matrix)
    values = entries.data.astype(complex if entries.dtype.kind == "c" else float)
    return sp.coo_array((values, entries.coords), shape=entries.shape, copy=True)


def as_array(name: str, value: Any, *, infinite: bool = False, real: bool = True) -> Array:
    """Return numbers of any shape, which may be complex unless they must be `real`.

    `infinite` admits ±inf, as bounds need.
    """
    if sp.issparse(value):
        value = sparse_doubles(value).toarray()
    parts = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(part, np.ma.MaskedArray) and np.ma.is_masked(part) for part in parts):
        raise ValueError(f"{name} has masked values; remove or fill them")
    try:
        raw = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if real and raw.dtype.kind == "c":
        raise TypeError(f"{name} must be real, got complex values")
    numeric = raw.dtype.kind in "biufc" or (
        raw.dtype.kind == "O" and all(isinstance(item, numbers.Real) for item in raw.flat)
    )
    if not numeric:
        raise TypeError(f"{name} must hold real numbers and none missing, got {value!r:.60}")
    array = np.array(raw, dtype=complex if raw.dtype.kind == "c" else float, order="C")
    if np.isfinite(array).all():
        return array
    if np.isnan(array).any():
        raise ValueError(f"{name} must be finite, but contains NaN")
    if not infinite:
        raise ValueError(f"{name} must be finite, but contains infinity")
    return array


def as_gappy(name: str, value: Any, *, real: bool = False) -> Array:
    """Real or complex numbers of any shape, with NaN for each that is NA, None or masked."""
    if sp.issparse(value):
        value = sparse_doubles(value).toarray()
    try:
        parts = value if isinstance(value, list | tuple) else [value]
        masked = any(np.ma.isMaskedArray(part) for part in parts)
        raw = np.ma.asarray(value) if masked else np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if raw.dtype.kind == "O":
        items = [
            np.nan if item is None or type(item).__name__ == "NAType" else item for item in raw.flat
        ]
        if all(isinstance(item, numbers.Complex | np.bool_) for item in items):
            complex_ = any(not isinstance(item, numbers.Real | np.bool_) for item in items)
            raw = np.array(items, dtype=complex if complex_ else float).reshape(raw.shape)
    if raw.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must hold real numbers{' or complex ones' * (not real)}, got {value!r:.60}"
        )
    if real and raw.dtype.kind == "c":
        raise TypeError(f"{name} must be real, got complex values")
    array = np.array(
        np.ma.getdata(raw), dtype=complex if raw.dtype.kind == "c" else float, order="C"
    )
    if masked:
        array[np.ma.getmaskarray(raw)] = np.nan
    if np.any(np.isinf(array) & ~np.isnan(array)):
        raise ValueError(f"{name} must be finite, but contains infinity")
    return array


def as_vector(name: str, value: Any, size: int | None = None) -> Array:
    """A vector, which may come as a row or a column."""
    array = as_array(name, value)
    if np.squeeze(array).ndim > 1 or array.size == 0:
        raise ValueError(f"{name} must be a non-empty vector, got shape {array.shape}")
    if size is not None and array.size != size:
        raise ValueError(f"{name} must have {size} entries, got shape {array.shape}")
    return array.ravel()


def as_points(name: str, value: Any) -> Array:
    """Return places on a line. Dates count in days from the first."""
    raw = np.asarray(value.toarray() if sp.issparse(value) else value)
    if raw.size and hasattr(raw.flat[0], "to_timestamp"):  # pandas' periods
        raw = np.array([period.to_timestamp() for period in raw.flat]).reshape(raw.shape)
    if raw.dtype.kind == "O" and raw.size and isinstance(raw.flat[0], date | timedelta):
        try:
            zero = raw.flat[0]
            raw = np.array([(item - zero) / timedelta(days=1) for item in raw.ravel()]).reshape(
                raw.shape
            )
        except TypeError as error:
            raise TypeError(
                f"{name} must be dates of one kind, with none missing: {error}"
            ) from None
    if raw.dtype.kind in "Mm" and raw.size:
        if np.datetime_data(raw.dtype)[0] in "YM":
            raw = raw.astype(f"{raw.dtype.kind}8[D]")
        raw = (raw - raw.flat[0]) / np.timedelta64(1, "D")
    return as_vector(name, value if np.ma.isMaskedArray(value) else raw)


def broadcast(
    name: str, value: Any, size: int, *, infinite: bool = False, real: bool = True
) -> Array:
    """A vector of `size` entries, or one number for all of them."""
    array = as_array(name, value, infinite=infinite, real=real)
    if array.ndim:
        as_vector(name, np.zeros(array.shape), size)
    return array.ravel() if array.ndim else np.full(size, array.item())


def as_number(name: str, value: Any, *, zero: bool = False) -> float:
    """One finite number > 0, or ≥ 0 with `zero`."""
    array = as_array(name, value)
    if array.size != 1:
        raise ValueError(f"{name} must be one number, got shape {array.shape}")
    number = float(array.item())
    if number < 0 or (number == 0 and not zero):
        wanted = "must not be negative" if zero else "must be positive"
        raise ValueError(f"{name} {wanted}, got {number:g}")
    return number


def as_level(value: Any) -> float:
    """The probability of a credible interval."""
    level = as_number("level", value)
    if level >= 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, got {value!r}")
    return level


def as_count(name: str, value: Any, minimum: int = 1) -> int:
    """An integer ≥ `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def as_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r:.60}")
    return bool(value)


def as_path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be a file's path, got {value!r:.60}")
    return Path(value).expanduser()


def as_order(name: str, value: Any) -> Order:
    if not isinstance(value, str) or value not in ("C", "F"):
        raise ValueError(f"{name} must be 'C' or 'F', got {value!r}")
    return "C" if value == "C" else "F"


def as_complex_flag(dtype: Any) -> bool:
    """Return whether a model's `dtype` argument makes x complex."""
    try:
        kind = np.dtype(dtype).kind
    except (TypeError, ValueError):
        raise TypeError(f"dtype must be float or complex, got {dtype!r:.60}") from None
    if kind not in "fc":
        raise ValueError(f"dtype must be float or complex, got {dtype!r:.60}")
    return kind == "c"


def paired(values: Array) -> Array:
    """Return the last axis with each number's real part followed by its imaginary part."""
    return np.ascontiguousarray(values, dtype=complex).view(float)


def unpaired(pairs: Array) -> Array:
    """Return the complex numbers that `paired` turned into these reals."""
    return np.ascontiguousarray(pairs, dtype=float).view(complex)


def magnitude(values: Array) -> Array:
    """Return the moduli of complex values, which have no order; real values stay as they are."""
    return np.abs(values) if np.iscomplexobj(values) else values


def compact(matrix: Matrix) -> Matrix:
    """Dense if small or full, else CSR: chosen by content, so the input's format can't matter."""
    size = math.prod(matrix.shape)
    filled = matrix.count_nonzero() if sp.issparse(matrix) else np.count_nonzero(matrix)
    if size <= _SMALL_MATRIX or filled > _FULL * size:
        return dense(matrix)
    return sp.csr_array(matrix)


def dense(matrix: Matrix) -> Array:
    return np.ascontiguousarray(matrix.toarray() if sp.issparse(matrix) else matrix)


def is_operator(value: Any) -> bool:
    return hasattr(value, "matvec") and hasattr(value, "shape")


def as_matrix(name: str, value: Any, *, real: bool = True) -> Matrix:
    """Return a matrix, which may be complex unless it must be `real`. An operator is tabulated."""
    if is_operator(value):
        return _from_operator(name, value, real)
    matrix = value if sp.issparse(value) else as_array(name, value, real=real)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"{name} must be a non-empty 2-D matrix, got shape {matrix.shape}")
    if sp.issparse(matrix):
        entries = sp.coo_array(matrix)
        values = as_array(name, entries.data, real=real)
        matrix = sp.csr_array((values, entries.coords), shape=entries.shape)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    return compact(matrix)


class CheckedOperator(LinearOperator):  # type: ignore[misc]
    """The user's operator, with each of its products checked and made a vector of doubles.

    It is handed a copy of each vector, which it may overwrite.
    """

    def __init__(self, name: str, operator: Any, real: bool = True) -> None:
        super().__init__(np.float64 if real else complex, tuple(map(int, operator.shape)))
        self.name, self.operator, self.real = name, operator, real

    def _matvec(self, x: Array) -> Array:
        return as_array(self.name, self.operator.matvec(x.flatten()), real=self.real).ravel()

    def _rmatvec(self, y: Array) -> Array:
        try:
            product = self.operator.rmatvec(y.flatten())
        except AttributeError as error:  # PyLops looks for an inner operator, if there's no adjoint
            if error.name == "Op":
                raise NotImplementedError(f"{self.name} has no rmatvec") from None
            raise
        # On real vectors, the transpose of a real map is the real part of its complex adjoint.
        return as_array(self.name, np.real(product)).ravel()


def fits_as_matrix(rows: int, columns: int) -> bool:
    """Return whether an operator of this shape is small enough to be tabulated."""
    return rows * columns <= OPERATOR_LIMIT


def table_of_products(operator: CheckedOperator, progress: bool = True) -> Array:
    """Return the operator's dense matrix, from a product for each column."""
    rows, columns = operator.shape
    table = np.empty((columns, rows), operator.dtype)
    with progress_bar(columns, 0, progress, "column") as bar:
        bar.set_description(f"finding the matrix of {operator.name}", refresh=False)
        for column in range(columns):
            table[column] = operator.matvec(np.eye(1, columns, column)[0])
            bar.update()
    return table.T


def _from_operator(name: str, operator: Any, real: bool) -> Matrix:
    rows, columns = map(int, operator.shape)
    real = real or not np.iscomplexobj(operator.matvec(np.ones(columns)))
    checked = CheckedOperator(name, operator, real)
    require_linear(name, checked.matvec, columns)
    if not fits_as_matrix(rows, columns):
        raise TooLargeError(
            f"{name} is a {rows} × {columns} operator, and only those of up to "
            f"{OPERATOR_LIMIT:,} entries are turned into matrices; pass a sparse matrix"
        )
    return as_matrix(name, table_of_products(checked), real=real)


def check_columns(name: str, matrix: Matrix, size: int) -> Matrix:
    if matrix.shape[1] != size:
        raise ValueError(
            f"{name} must have {size} columns, one for each entry of x, got shape {matrix.shape}"
        )
    return matrix


@dataclass(frozen=True)
class Grid:
    """The shape of x, and the order in which its entries meet the columns of A.

    Solvers see a flat vector of `size` reals. If x `is_complex`, it has two for each entry.
    """

    shape: tuple[int, ...]
    order: Order = "C"
    labels: Axes = field(default=(), compare=False)
    geometry: Any = field(default=None, compare=False)  # CUQIpy's, if the model came from there
    is_complex: bool = False

    @classmethod
    def checked(cls, size: int, shape: Any, order: Any, dtype: Any, labels: Axes = ()) -> "Grid":
        """Return the grid of an x with so many entries, from a model's arguments."""
        sides = [size] if shape is None else np.ravel(shape).tolist()
        shape = tuple(as_count("shape", side) for side in sides)
        grid = cls(shape, as_order("order", order), labels)
        if grid.size != size or not sides:
            raise ValueError(f"shape {grid.shape} has {grid.size} entries, but x has {size}")
        return replace(grid, is_complex=as_complex_flag(dtype))

    @property
    def size(self) -> int:
        return math.prod(self.shape) * (1 + self.is_complex)

    @property
    def entries(self) -> "Grid":
        """The real grid with one number for each entry of x, as a mask or a weight has."""
        return replace(self, is_complex=False)

    @property
    def parts(self) -> "Grid":
        """The real grid of the flat vector. For a complex x, its fastest axis has the two parts."""
        pair = (2,) * self.is_complex
        return Grid(self.shape + pair if self.order == "C" else pair + self.shape, self.order)

    def in_other_order(self) -> "Grid":
        """Return the same shape, read by columns if this is read by rows, and the reverse."""
        return Grid(self.shape, "C" if self.order == "F" else "F", is_complex=self.is_complex)

    def agrees_with(self, dims: tuple[int, ...]) -> bool:
        """Return whether x has the layout of an array of shape `dims` that is read by rows.

        Either may split an axis of the other. By columns, x must be that array's transpose; with
        its very shape, the order is more likely a mistake.
        """
        own, theirs = ([side for side in each if side > 1] for each in (self.shape, dims))
        if self.order == "F" and own == theirs and len(own) > 1:
            return False
        own = own[::-1] if self.order == "F" else own
        first, second = (set(np.cumprod(each).tolist()) for each in (own, theirs))
        return first <= second or second <= first

    def flatten(
        self, name: str, value: Any, *, fill: bool = False, infinite: bool = False
    ) -> Array:
        """Return the flat vector of an image or a vector; with `fill`, of one number too."""
        values = self.listed(name, value, fill=fill, infinite=infinite, real=not self.is_complex)
        return paired(values) if self.is_complex else values

    def listed(self, name: str, value: Any, *, fill: bool = False, **admitted: bool) -> Array:
        """Return the same with one number for each entry. `as_array` takes the other arguments."""
        array = as_array(name, value, **admitted)
        if fill and array.size == 1:
            return np.full(self.entries.size, array.item())
        self.check(name, array)
        self.check_labels(name, value)
        return array.ravel(self.order)

    def check_labels(self, name: str, value: Any) -> None:
        check_order({"the model": self.labels, name: axes_of(value)})

    def check(self, name: str, array: Array) -> None:
        size = self.entries.size
        if array.shape != self.shape and (array.size != size or np.squeeze(array).ndim > 1):
            raise ValueError(
                f"{name} must have the model's shape {self.shape} or be a vector of "
                f"{size} entries, got shape {array.shape}"
            )

    def unflatten(self, x: Array) -> Array:
        """Give the last axis the model's shape, without a copy."""
        x = unpaired(x) if self.is_complex else x
        lead = x.shape[:-1]
        if self.order == "C":
            return x.reshape(lead + self.shape)
        axes = range(len(lead), len(lead) + len(self.shape))
        return np.moveaxis(x.reshape(lead + self.shape[::-1]), axes, axes[::-1])

    def flatten_all(self, images: Array) -> Array:
        """The inverse of `unflatten`, for one leading axis."""
        rows = images.reshape((len(images), -1), order=self.order)
        return paired(rows) if self.is_complex else rows
