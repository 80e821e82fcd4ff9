"""The regularized posterior of a linear model."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from regcvx.errors import InputWarning, warn
from regcvx.inputs.arguments import changed_arguments
from regcvx.inputs.arrays import (
    Array,
    Grid,
    check_columns,
)
from regcvx.inputs.forward import Forward
from regcvx.inputs.labels import check_order
from regcvx.inputs.likelihood import DataRows, Likelihood
from regcvx.inputs.resources import one_thread, within_memory
from regcvx.models.base import Model, argument, at_level
from regcvx.models.prior import GaussianPrior
from regcvx.objective import Objective


class Posterior(Model):
    """The distribution of argmin λ/2 ‖A x − b̂‖² + δ/2 ‖L x − ĉ‖² + f(x), for b̂ ~ N(b, I/λ).

    Parameters
    ----------
    A : matrix
        Dense, sparse, a DataFrame, or a SciPy or PyLops linear operator. A DataFrame's column names
        name the entries of x.
    b : array
        A vector; or an array, which is flattened in `data_order`. A and b may be complex. The
        real and the imaginary part of a datum then each have the noise that is given.
    noise_precision, noise_cov : number, vector or matrix
        Give one of them: λ, a value for each datum, or a symmetric positive definite matrix.
        A datum whose precision is 0 is left out.
    regularizer : optional
        f, a sum of terms.
    prior : GaussianPrior, optional
    shape : tuple, optional
        The shape of x, which `TV`, the results and the plots use.
    order, data_order : {"C", "F"}
        How x meets the columns of A, and b its rows; "F" is MATLAB's. `data_order` is `order` by
        default.
    missing : {"raise", "drop"}
        Whether to refuse or to leave out each datum with NaN, NA or a mask in b or in its row of A.
    dtype : {float, complex}
        The type of x, which is real by default even if the data are complex. With `complex`,
        penalties act on moduli, and the data count as complex too. All work is in double precision.

    Examples
    --------
    >>> import regcvx as rc
    >>> lasso = rc.Posterior([[1, 0], [0, 1]], [3, 0.5], noise_precision=1, regularizer=rc.L1())
    >>> solution = lasso.solve()
    >>> solution.x, solution.face, solution.certified
    (array([2., 0.]), Face(dimension=1, L1='+0'), True)
    """

    _OF_LIKELIHOOD = ("A", "b", "noise_precision", "noise_cov", "data_order", "missing")
    _ARGUMENTS = (*_OF_LIKELIHOOD, "prior", "likelihoods")

    A = argument(lambda self: self._only("A"), "The matrix or the operator, as it was given.")
    b = argument(lambda self: self._only("b"), "The data, as they were given.")
    noise_precision = argument(lambda self: self._only("noise_precision"), "As given, or None.")
    noise_cov = argument(lambda self: self._only("noise_cov"), "As given, or None.")
    data_order = argument(lambda self: self._only("data_order"), "As given, or None.")
    missing = argument(lambda self: self._only("missing"), "As given.")
    prior = argument(lambda self: self._prior, "The `GaussianPrior`, or None.")
    likelihoods = argument(lambda self: self._likelihoods, "A `Likelihood` for each instrument.")

    def _only(self, name: str) -> Any:
        if len(self._likelihoods) > 1:
            raise AttributeError(f"a joint model has no one {name}: use likelihoods[k].{name}")
        return getattr(self._likelihoods[0], name)

    def __init__(
        self,
        A: Any,
        b: Any,
        *,
        noise_precision: Any = None,
        noise_cov: Any = None,
        regularizer: Any = None,
        prior: GaussianPrior | None = None,
        shape: Any = None,
        order: str = "C",
        data_order: str | None = None,
        missing: str = "raise",
        dtype: Any = float,
    ) -> None:
        noise = {"noise_precision": noise_precision, "noise_cov": noise_cov}
        with within_memory():
            likelihood = Likelihood(A, b, **noise, missing=missing, data_order=data_order)
        self._combine([likelihood], regularizer, prior, shape, order, dtype, joint=False)

    @classmethod
    def joint(
        cls,
        likelihoods: Any,
        *,
        regularizer: Any = None,
        prior: GaussianPrior | None = None,
        shape: Any = None,
        order: str = "C",
        dtype: Any = float,
    ) -> Self:
        """Several instruments that see one x, each a `Likelihood` with its own noise.

        Its `b_hat` is theirs end to end, or a list with one for each. `gibbs` samples a λ for each.
        """
        posterior = cls.__new__(cls)
        posterior._combine(
            _listed(likelihoods), regularizer, prior, shape, order, dtype, joint=True
        )
        return posterior

    def replace(self, **changes: Any) -> Self:
        joint, single = self._outline.joint, len(self._likelihoods) == 1
        own = {"likelihoods": self._likelihoods, "regularizer": self.regularizer}
        own |= {
            "prior": self._prior,
            "shape": self._shape,
            "order": self.order,
            "dtype": self.dtype,
        }
        new = changed_arguments(own | dict.fromkeys(self._OF_LIKELIHOOD * single), changes)
        likelihoods = _listed(new["likelihoods"])
        if data := {name: changes[name] for name in self._OF_LIKELIHOOD if name in changes}:
            if len(likelihoods) > 1:
                raise TypeError(f"replace takes likelihoods or {', '.join(data)}, not both")
            likelihoods = [likelihoods[0].replace(**data)]
        found, joint = type(self).__new__(type(self)), joint or len(likelihoods) > 1
        geometry = None if changes.keys() & {"shape", "order"} else self._outline.grid.geometry
        settings = {name: new[name] for name in ("regularizer", "prior", "shape", "order", "dtype")}
        settings["keep_terms"] = "regularizer" not in changes
        found._combine(likelihoods, **settings, joint=joint, like=self, geometry=geometry)
        return found

    replace.__doc__ = Model.replace.__doc__

    @property
    def _forwards(self) -> list[Forward]:
        return [each._forward for each in self._likelihoods]

    def _full_rows(self) -> list[DataRows]:
        return [each._rows(self._outline.grid)[0] for each in self._likelihoods]

    def _at_levels(self, levels: Array) -> dict[str, Any]:
        changed = [
            each.replace(**at_level(each._noise[0], getattr(each, each._noise[0]), level))
            for each, level in zip(self._likelihoods, levels, strict=True)
        ]
        return {"likelihoods": changed}

    def _with_data_of(self, objective: Objective) -> Self:
        pairs = zip(self._likelihoods, objective.likelihoods, strict=True)
        return self.replace(likelihoods=[each._with_data_of(block.rows) for each, block in pairs])

    def _combine(
        self,
        likelihoods: list[Likelihood],
        regularizer: Any,
        prior: GaussianPrior | None,
        shape: Any,
        order: str,
        dtype: Any,
        joint: bool,
        like: Model | None = None,
        keep_terms: bool = False,
        geometry: Any = None,
    ) -> None:
        columns = {
            f"the columns of likelihoods[{k}]": each._labels[1]
            for k, each in enumerate(likelihoods)
        }
        forwards = [each._forward for each in likelihoods]
        grid = Grid.checked(forwards[0].shape[1], shape, order, dtype, check_order(columns))
        grid = replace(grid, geometry=geometry)
        self._likelihoods, self._shape = tuple(likelihoods), None if shape is None else grid.shape
        for k, each in enumerate(forwards):
            check_columns(f"A of likelihoods[{k}]", each, grid.entries.size)
        names = next((each.names for each in forwards if each.names), None)
        with one_thread(), within_memory():
            data = [each._rows(grid, outline=True) for each in likelihoods]
            super().__init__(
                data, regularizer, prior, grid, like, keep_terms, names=names, joint=joint
            )
        dims = next((own.dims for own in forwards if sum(side > 1 for side in own.dims) > 1), None)
        shaped = [term for _, term in regularizer._terms() if term._shaped] if regularizer else []
        if shape is None and dims and shaped:
            warn(
                f"A acts on an array of shape {dims}, but no shape was given, so {shaped[0]!r} "
                f"runs along the flattened array. Pass shape={dims}, or shape={grid.shape} if "
                "that is meant",
                InputWarning,
            )
        if other := next((own.dims for own in forwards if not grid.agrees_with(own.dims)), None):
            warn(
                f"A acts on an array of shape {other}, read by rows, but x has shape={grid.shape} "
                f"and order={grid.order!r}, so its entries are scrambled or transposed. Pass "
                f"shape={other} and order='C'",
                InputWarning,
            )


def _listed(likelihoods: Any) -> list[Likelihood]:
    given: list[Any] = list(likelihoods) if np.iterable(likelihoods) else [None]
    if not (given and all(isinstance(each, Likelihood) for each in given)):
        raise TypeError(f"likelihoods must be a list of rc.Likelihood, got {likelihoods!r:.60}")
    return given
