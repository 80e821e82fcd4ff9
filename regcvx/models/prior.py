"""The Gaussian prior, whose offset is perturbed like the data."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from regcvx.inputs.arguments import kept_copy, read_only
from regcvx.inputs.arrays import (
    Grid,
    as_array,
    as_matrix,
    is_operator,
    paired,
)
from regcvx.inputs.labels import Axes, Axis, axes_of, labels_on_x
from regcvx.inputs.likelihood import DataRows
from regcvx.inputs.matrices import paired_matrix
from regcvx.inputs.noise import checked_spread, whitener
from regcvx.terms.penalties import operator_on, row_values


@dataclass(frozen=True, eq=False)
class GaussianPrior:
    """The term δ/2 ‖L x − ĉ‖², with ĉ ~ N(c, I/δ).

    Parameters
    ----------
    precision : number, vector or matrix
        δ; or one for each row of L; or a symmetric positive definite matrix.
    operator : matrix, optional
        L; the identity by default.
    offset : number or array, optional
        c; 0 by default. For a complex x, L and c may be complex, and the real and the imaginary
        part of ĉ each have the precision δ.
    """

    precision: Any
    _: KW_ONLY
    operator: Any = None
    offset: Any = None

    _probed = False
    _matrix = None  # the operator, which the solvers may treat as their own
    _row_labels = tuple[Axis, ...]()
    _labels = dict[str, Axes]()  # the arguments' axes that run along x

    def __post_init__(self) -> None:
        given = {name: getattr(self, name) for name in ("operator", "offset", "precision")}
        object.__setattr__(self, "_labels", labels_on_x("the prior", given))
        rows = (axes_of(self.operator)[:1], axes_of(self.offset), axes_of(self.precision)[:1])
        object.__setattr__(self, "_row_labels", next(filter(None, rows), ()))
        object.__setattr__(self, "_probed", is_operator(self.operator))
        checks: dict[str, Any] = {
            "precision": checked_spread,
            "operator": partial(as_matrix, real=False),
            "offset": partial(as_array, real=False),
        }
        for name, check in checks.items():
            if name == "precision" or getattr(self, name) is not None:
                value = check(f"the prior's {name}", getattr(self, name))
                if name == "operator":
                    object.__setattr__(self, "_matrix", value)
                kept = kept_copy(value, value) if sp.issparse(value) else read_only(value)
                object.__setattr__(self, name, kept)

    def _rows(self, grid: Grid) -> DataRows:
        L = operator_on(grid, "the prior's operator", self._matrix)
        c = row_values(
            grid, "the prior's offset", 0.0 if self.offset is None else self.offset, self.operator
        )
        noise = whitener("the prior's precision", self.precision, L.shape[0])
        if grid.is_complex:
            given = noise.given
            twice = (
                paired_matrix(given) if given.ndim == 2 else np.repeat(given, 1 + (given.size > 1))
            )
            noise = whitener("the prior's precision", twice, 2 * len(c))
            L, c = paired_matrix(L), paired(c)
        elif np.iscomplexobj(L) or np.iscomplexobj(c):
            raise TypeError(
                "the prior's operator and offset must be real, got complex values. For a complex "
                "x, give the model dtype=complex"
            )
        return DataRows(L, c, noise, self._probed)
