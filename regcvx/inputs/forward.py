"""The forward map A, from a matrix or an operator, as the real rows that the solvers take.

Complex data have the rows of their real parts above those of their imaginary parts. A complex x has
two columns for each entry, side by side.
"""

import pickle
from contextlib import suppress
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import scipy.sparse as sp

from regcvx.errors import UnsupportedError, quietly
from regcvx.inputs.arrays import (
    Array,
    CheckedOperator,
    Matrix,
    as_gappy,
    as_matrix,
    compact,
    fits_as_matrix,
    is_operator,
    paired,
    sparse_doubles,
    table_of_products,
    unpaired,
)
from regcvx.inputs.labels import column_names
from regcvx.inputs.matrices import paired_matrix, stack
from regcvx.inputs.operators import (
    DOUBLE,
    Fingerprint,
    require_adjoint,
    require_linear,
    takes_complex,
)
from regcvx.inputs.resources import require_memory

_COPIES = 5  # of a dense A, the user's among them, that are alive while a model is built
_AT_ONCE = 128  # columns, up to which an operator's matrix costs little more than testing it does
_FEW = 1000  # columns, up to which the matrix costs about one solve from products, and helps it too


class Original:
    """The operator that a small matrix was tabulated from, whose products may be far cheaper.

    It stands in for the matrix only while it still has the products that it had. It is pickled by
    value, as workers' models are. Where that fails it is left behind, and the matrix serves alone.
    """

    def __init__(self, fingerprint: Fingerprint | None = None, rows: Array | None = None) -> None:
        self._fingerprint, self._rows, self._lent = fingerprint, rows, False

    def of_rows(self, rows: Array) -> "Original":
        """Return the original of the matrix's rows in this mask."""
        return Original(self._fingerprint, rows)

    def _serves(self) -> bool:
        return self._fingerprint is not None and self._fingerprint.holds()

    @property
    def operator(self) -> Matrix | None:
        """The operator; or None, if there is none or it has changed."""
        if self._fingerprint is None or not self._serves():
            return None
        self._lent, operator = True, self._fingerprint.operator
        return operator if self._rows is None else kept_rows(operator, self._rows)

    def has_lapsed(self) -> bool:
        """Return whether a solver may hold the operator, though it has changed since."""
        return self._lent and not self._serves()

    def __getstate__(self) -> bytes:
        return _by_value((self._fingerprint, self._rows)) or pickle.dumps((None, None))

    def __setstate__(self, state: bytes) -> None:
        self._fingerprint, self._rows, self._lent = None, None, False
        with suppress(Exception):
            self._fingerprint, self._rows = pickle.loads(state)


def _by_value(value: Any) -> bytes | None:
    """Return a pickle that holds the value's functions and their data; or None, if none can."""
    with suppress(Exception):  # the user's objects can fail in any way
        return bytes(cloudpickle.dumps(value))
    return None


def kept_rows(matrix: Matrix, kept: Array) -> Matrix:
    """Return the rows of a matrix or an operator that are in this mask."""
    if kept.all():
        return matrix
    if is_operator(matrix):
        picks = sp.eye_array(matrix.shape[0], format="csr")[np.flatnonzero(kept)]
        return sp.linalg.aslinearoperator(picks) @ matrix
    return compact(matrix[np.flatnonzero(kept)])


class RealRows(NamedTuple):
    """A in reals: a matrix, which may have an `original`; or an operator and its `fingerprint`."""

    matrix: Matrix
    original: Original
    fingerprint: Fingerprint | None = None


class Forward:
    """A as it was when it was given, and what else it says of the model.

    An operator's matrix costs a product for each column, so it is `deferred` until a solver needs
    it. A pickle of the operator is kept meanwhile, in case the caller changes the operator itself.

    Attributes
    ----------
    gaps
        A mask of the rows that have missing entries.
    dims
        The shape of the array that an operator acts on, if it says.
    probed
        Whether A is an operator, whose rounding depends on the machine.
    """

    def __init__(self, A: Any) -> None:
        self.names, self.probed, self.deferred = column_names(A), is_operator(A), False
        self.dims = _dims_of(A) if self.probed else ()
        self._operator, self._entries, self._snapshot = A if self.probed else None, None, None
        self._rows: dict[tuple[bool, bool, bool], RealRows] = {}
        if not self.probed:
            self._entries, self.gaps = _without_gaps(A)
            self.shape, self.is_complex = self._entries.shape, np.iscomplexobj(self._entries)
            return
        rows, columns = self.shape = tuple(int(size) for size in A.shape)
        self.gaps = np.zeros(rows, dtype=bool)
        self.is_complex = np.iscomplexobj(A.matvec(np.ones(columns)))
        own = self._in_reals(self.is_complex, False)
        require_linear("A", own.matvec, columns)
        self._fingerprint: Any = Fingerprint(own)
        if not fits_as_matrix(*own.shape):
            _require_rmatvec(own)
        elif columns > _AT_ONCE and (snapshot := _by_value(self._fingerprint)):
            self.deferred, self._snapshot = True, snapshot
        else:
            self.tabulate()

    def __getstate__(self) -> dict[str, Any]:
        """A small operator travels as its matrix, since its functions may not be picklable."""
        if not self.deferred and self._entries is None:
            return self.__dict__
        self.tabulate()
        gone = {"_operator": None, "_fingerprint": None, "deferred": False}
        rows = {form: own for form, own in self._rows.items() if not own.fingerprint}
        return self.__dict__ | gone | {"_rows": rows}

    @property
    def entries(self) -> Matrix | None:
        """A's own real or complex matrix, with zeros for its gaps; None if it is too large."""
        self.tabulate(needed=self.deferred)
        return self._entries

    def tabulate(self, progress: bool = True, needed: bool = True) -> None:
        """Find the operator's matrix, if that hasn't been done."""
        if self._entries is not None or not needed:
            return
        source = self._fingerprint
        if self._snapshot and not source.holds():
            with suppress(Exception):
                source = pickle.loads(self._snapshot)
            source.require_unchanged()
        table, rows = table_of_products(source.operator, progress), self.shape[0]
        self._entries = compact(table[:rows] + 1j * table[rows:] if self.is_complex else table)
        self._snapshot = None

    @property
    def is_intact(self) -> bool:
        """Whether the caller's operator is at hand, and still has the products that it had."""
        return self._operator is not None and self._fingerprint.holds()

    def has_adjoint(self) -> bool:
        """Return whether the operator's adjoint is there, and is right to double precision."""
        if "_has_adjoint" not in self.__dict__:
            self._has_adjoint = False
            with suppress(Exception), quietly():
                self._has_adjoint = require_adjoint("A", self._fingerprint.operator) <= DOUBLE
        return self._has_adjoint

    def can_do_without_matrix(self) -> bool:
        """Return whether a solver from products had better not wait for the deferred matrix."""
        return self.shape[1] > _FEW and self.is_intact and self.has_adjoint()

    def rows(self, complex_data: bool, complex_x: bool, outline: bool = False) -> RealRows:
        """Return A as real rows. In an `outline`, a deferred operator stays an operator."""
        complex_data = complex_data or complex_x or self.is_complex
        size = self.shape[0] * (1 + complex_data), self.shape[1] * (1 + complex_x)
        large = self._operator is not None and not fits_as_matrix(*size)
        if large:
            self._fingerprint.require_unchanged()
        form = complex_data, complex_x, large or (outline and self.deferred and self.is_intact)
        if form not in self._rows:
            self._rows[form] = self._new_rows(*form)
            if large:
                _require_rmatvec(self._rows[form].matrix)
        return self._rows[form]

    def _new_rows(self, complex_data: bool, complex_x: bool, as_operator: bool) -> RealRows:
        known = Fingerprint(self._in_reals(complex_data, complex_x)) if self.is_intact else None
        if known and as_operator:
            return RealRows(known.operator, Original(), known)
        self.tabulate()
        matrix: Any = self._entries
        if complex_x:
            matrix = paired_matrix(matrix)
            matrix = compact(stack([matrix[0::2], matrix[1::2]]))
        elif complex_data:
            matrix = as_matrix("A", stack([matrix.real, matrix.imag]))
        return RealRows(matrix, Original(known))

    def _in_reals(self, complex_data: bool, complex_x: bool) -> CheckedOperator:
        operator = self._operator
        if complex_x:
            operator = _OnPairs(operator, self.is_complex)
        elif complex_data:
            operator = _RealAndImaginary(operator, self.is_complex)
        return CheckedOperator("A", operator)


def _dims_of(operator: Any) -> tuple[int, ...]:
    """Return an operator's `dims` if they are a shape for its columns, as in PyLops; or else ()."""
    with suppress(AttributeError, TypeError, ValueError):
        dims = tuple(map(int, operator.dims))
        return dims if np.prod(dims) == operator.shape[1] else ()
    return ()


def _require_rmatvec(operator: Any) -> None:
    try:
        operator.rmatvec(operator.matvec(np.ones(operator.shape[1])))
    except NotImplementedError:
        raise TypeError("A is too large to tabulate, so it needs rmatvec") from None


def _without_gaps(A: Any) -> tuple[Matrix, Array]:
    """Return a checked copy of a matrix with zeros for its gaps, and the rows that have any."""
    if isinstance(A, np.ndarray) or hasattr(A, "iloc"):
        advice = "pass it as a sparse matrix or as an operator"
        require_memory(_COPIES * 8.0 * np.size(A), f"a dense A of shape {A.shape}", advice)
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
    return as_matrix("A", matrix, real=False), gaps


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


class _OnPairs:
    """The same for a complex x, which it takes as pairs of reals.

    An operator that was written for real vectors is applied to each part in turn.
    """

    def __init__(self, operator: Any, is_complex: bool) -> None:
        self.operator, self.is_complex = operator, is_complex
        self.shape = 2 * int(operator.shape[0]), 2 * int(operator.shape[1])
        if (whole := takes_complex(operator)) is None:
            raise UnsupportedError(
                "with dtype=complex, A must be linear over the complex numbers, but A(i x) is not "
                "i A(x). If it takes a real part or a conjugate, let x be real and hold both parts"
            )
        self.whole = whole and is_complex

    def matvec(self, z: Array) -> Array:
        if self.whole:
            y = np.ravel(self.operator.matvec(unpaired(z)))
        else:  # the first product is copied, since the second may overwrite it
            y = np.array(self.operator.matvec(z[0::2].copy()), dtype=complex).ravel()
            y += 1j * np.ravel(self.operator.matvec(z[1::2].copy()))
        return np.concatenate([y.real, y.imag])

    def rmatvec(self, y: Array) -> Array:
        real, imaginary = np.split(y, 2)
        first = real + 1j * imaginary if self.is_complex else real
        x = np.array(self.operator.rmatvec(first), dtype=complex).ravel()
        if not (self.whole and x.imag.any()):  # an adjoint may keep the real part alone
            second = imaginary - 1j * real if self.is_complex else imaginary
            x.imag = np.real(self.operator.rmatvec(second)).ravel()
        return paired(x)
