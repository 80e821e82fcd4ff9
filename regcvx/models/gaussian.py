"""The regularized Gaussian, which is given by its mean and its covariance."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from regcvx.inputs.arguments import changed_arguments, kept_copy
from regcvx.inputs.arrays import (
    Array,
    Grid,
    as_array,
    as_complex_flag,
)
from regcvx.inputs.labels import axes_of, check_order
from regcvx.inputs.likelihood import DataRows
from regcvx.inputs.matrices import identity
from regcvx.inputs.noise import checked_spread, one_of, whitener
from regcvx.inputs.observations import DataLayout
from regcvx.inputs.resources import one_thread, within_memory
from regcvx.models.base import Model, argument, at_level
from regcvx.objective import Objective
from regcvx.results.solution import Solution


class RegularizedGaussian(Model):
    """Definition 2.2: the distribution of argmin ½ (x − z)ᵀ Σ⁻¹ (x − z) + f(x), z ~ N(mean, Σ).

    Parameters
    ----------
    mean : array
        A vector, or an image, which then gives the shape.
    cov, precision : number, vector or matrix
        Give one of them: Σ or its inverse, as a multiple of I, a diagonal or a matrix.
    regularizer, shape, order, dtype
        As in `Posterior`.

    Examples
    --------
    >>> import regcvx as rc
    >>> gaussian = rc.RegularizedGaussian([0, 0], 1, regularizer=rc.NonNegative())
    >>> gaussian.prox([2, -1]).x
    array([2., 0.])
    """

    _DATA_NAME = "point"
    _ARGUMENTS = ("mean", "cov", "precision")

    mean = argument(lambda self: self._given["mean"], "The mean, as it was given.")
    cov = argument(lambda self: self._given["cov"], "As given, or None.")
    precision = argument(lambda self: self._given["precision"], "As given, or None.")

    def __init__(
        self,
        mean: Any,
        cov: Any = None,
        *,
        precision: Any = None,
        regularizer: Any = None,
        shape: Any = None,
        order: str = "C",
        dtype: Any = float,
    ) -> None:
        self._build(mean, cov, precision, regularizer, shape, order, dtype)

    def _build(
        self,
        mean: Any,
        cov: Any,
        precision: Any,
        regularizer: Any,
        shape: Any,
        order: str,
        dtype: Any,
        like: "RegularizedGaussian | None" = None,
        given: Collection[str] = (),
    ) -> None:
        """Check the arguments. `replace` was called on the model `like`, with those `given`."""
        centre, shaped = as_array("mean", mean, real=False), shape is not None
        if np.iscomplexobj(centre) and not as_complex_flag(dtype):
            raise TypeError("mean must be real, got complex values. For those, pass dtype=complex")
        if centre.size == 0:
            raise ValueError("mean must not be empty")
        if shape is None and np.squeeze(centre).ndim > 1:
            shape = centre.shape
        name, value = one_of(precision=precision, cov=cov)
        labels = check_order({"mean": axes_of(mean), name: axes_of(value)})
        grid = Grid.checked(
            centre.size, shape, order, dtype, labels if axes_of(mean) else labels[:1]
        )
        with one_thread(), within_memory():
            layout = DataLayout(grid.entries, np.ones(centre.size, dtype=bool), grid.is_complex)
            if like and like._objective.grid == grid and name not in given:
                rows = like._objective.likelihoods[0].rows
            else:
                rows, value = _identity_rows(name, value, layout), kept_copy(value)
            entries = grid.listed("mean", centre, real=False)
            rows = replace(rows, centre=layout.stacked(entries), layout=layout)
            super().__init__(
                [(rows, layout)], regularizer, None, grid, like, "regularizer" not in given
            )
        self._given = {"mean": kept_copy(mean, centre), "cov": None, "precision": None}
        self._given |= {name: value, "shape": grid.shape if shaped else None}

    def replace(self, **changes: Any) -> Self:
        own = self._given | {
            "regularizer": self.regularizer,
            "order": self.order,
            "dtype": self.dtype,
        }
        found = type(self).__new__(type(self))
        found._build(**changed_arguments(own, changes), like=self, given=changes.keys())
        return found

    replace.__doc__ = Model.replace.__doc__

    def _at_levels(self, levels: Array) -> dict[str, Any]:
        return at_level(*one_of(precision=self.precision, cov=self.cov), levels[0])

    def _with_data_of(self, objective: Objective) -> Self:
        entries = self._layouts[0].unstacked(objective.likelihoods[0].centre)
        return self.replace(mean=objective.grid.entries.unflatten(entries))

    def prox(self, point: Any, *, solver: Any = "clarabel") -> Solution:
        """The proximal map of f at `point`, in the norm of Σ⁻¹."""
        as_array("point", point, real=False)  # None would stand for the mean
        return self.solve(point, solver=solver)


def _identity_rows(name: str, value: Any, layout: DataLayout) -> DataRows:
    """Return the rows that observe x itself, with this covariance or precision and no data yet."""
    size = layout.grid.size
    noise = whitener(name, checked_spread(name, value, layout.grid), size, covariance=name == "cov")
    if not layout.complex:
        return DataRows(identity(size), np.zeros(size), noise)
    given = noise.given
    twice = (
        sp.block_diag([given] * 2, "csr") if given.ndim == 2 else np.tile(given, min(given.size, 2))
    )
    noise = whitener(name, twice, 2 * size, covariance=noise.covariance)
    parts = identity(2 * size)[np.arange(2 * size).reshape(size, 2).ravel("F")]
    return DataRows(parts, np.zeros(2 * size), noise)
