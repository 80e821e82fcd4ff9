"""One instrument's data, as people have it, turned into real rows with no gaps."""

import copy
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from regcvx.inputs.arguments import changed_arguments, kept_copy
from regcvx.inputs.arrays import (
    Array,
    Grid,
    Matrix,
    as_gappy,
    as_order,
    dense,
    is_operator,
    sparse_doubles,
)
from regcvx.inputs.forward import Forward, Original, kept_rows
from regcvx.inputs.labels import Axes, axes_of, check_order
from regcvx.inputs.noise import Whitener, noise_of_kept, one_of, weightless
from regcvx.inputs.observations import DataLayout, data_grid
from regcvx.inputs.operators import Fingerprint
from regcvx.inputs.resources import one_thread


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
    operator is not tabulated and is the `matrix` itself, it has a `fingerprint`. A likelihood's
    rows have the `layout` of the user's data, and are `counted` if those are counts.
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
    # The last rows that were kept, and their noise: once as a matrix, and once as an operator.
    _selected: Any = field(default=None, init=False)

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
        if "A" not in kept:
            with one_thread():
                forward = Forward(self.A)
            whole = None if forward.probed or forward.gaps.any() else forward.entries
            checked |= {"A": kept_copy(self.A, whole), "_forward": forward}
        if name not in kept:
            spread = _spread(name, noise)
            checked |= {"_noise": (name, spread), name: kept_copy(noise, spread)}
        if not {"A", name} <= kept:
            checked["_selected"] = {}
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
        if not is_operator(self.A) or (entries := self._forward.entries) is None:
            return self.__dict__
        return self.__dict__ | {"A": entries, "_selected": {}}

    def __repr__(self) -> str:
        return "Likelihood({:,} data, {:,} entries of x)".format(*self._forward.shape)

    def _rows(self, grid: Grid, outline: bool = False) -> tuple[DataRows, DataLayout]:
        """Return the real rows without gaps, and how the user's data meet them.

        In an `outline`, an operator whose matrix is deferred stays an operator.
        """
        (name, noise), forward = self._noise, self._forward
        form = np.iscomplexobj(self._data), grid.is_complex
        real = forward.rows(*form, outline)

        def with_adjoint() -> Matrix:
            return forward.rows(*form, forward.deferred and forward.has_adjoint()).matrix

        order = data_grid(with_adjoint, self._data, forward.gaps, grid, self.data_order)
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
        layout = DataLayout(order, kept, real.matrix.shape[0] > len(b))
        key, slot = (
            (order.shape, order.order, kept.tobytes(), real.matrix.shape),
            not real.fingerprint,
        )
        if (found := self._selected.get(slot, [None]))[0] != key:
            rows = np.tile(kept, 1 + layout.complex)
            whitener = noise_of_kept(name, noise, kept, layout.complex)
            found = key, kept_rows(real.matrix, rows), whitener, real.original.of_rows(rows)
            self._selected[slot] = found
        (_, matrix, whitener, original), centre = found, layout.stacked(b[kept])
        own = DataRows(matrix, centre, whitener, forward.probed, original, real.fingerprint)
        if counted := self._counted:
            counted = replace(counted, background=counted.background.ravel(order.order)[kept])
        return replace(own, layout=layout, counted=counted), layout


def _spread(name: str, value: Any) -> Matrix:
    """A copy of a precision or covariance. It stays sparse only if it can be a whole matrix."""
    if sp.issparse(value) and value.ndim == 2 and value.shape[0] == value.shape[1] > 1:
        return sp.csr_array(sparse_doubles(value))
    return as_gappy(name, value, real=True)
