"""From CUQIpy's posteriors to ours. CUQIpy is the optional extra `regcvx[cuqi]`."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from regcvx.errors import UnsupportedError, import_extra
from regcvx.inputs.arguments import also_as_posterior
from regcvx.inputs.arrays import OPERATOR_LIMIT, Array, Grid, Matrix, sparse_doubles
from regcvx.inputs.likelihood import Likelihood
from regcvx.inputs.matrices import differences, same_entries
from regcvx.models import GaussianPrior, Posterior
from regcvx.terms.base import Regularizer
from regcvx.terms.constraints import Box, Concave, Convex, Monotone, NonNegative
from regcvx.terms.penalties import L1
from regcvx.terms.variation import TV

_LINEAR = 1e-6  # of a product's size: single precision passes, and a real nonlinearity doesn't


@also_as_posterior
def from_cuqi(model: Any) -> Posterior:
    """The same posterior as CUQIpy's `LinearRTO` or `RegularizedLinearRTO` aims at.

    The model must be linear or affine, with Gaussian noise. The prior is a `Gaussian`, a `GMRF`,
    or one of their regularized, constrained and nonnegative forms with a named constraint or
    regularization. Anything else raises `UnsupportedError`, which names it.

    x holds CUQIpy's parameters, as an image if its geometry is one. `strength` multiplies the
    1-norm alone, and not the prior's precision. `Samples.to_cuqi` restores the geometry.

    Parameters
    ----------
    model : cuqi.distribution.Posterior, MultipleLikelihoodPosterior or BayesianProblem
    """
    cuqi = import_extra("cuqi", "from_cuqi needs CUQIpy", "cuqi")
    posterior = model._target if isinstance(model, cuqi.problem.BayesianProblem) else model
    several = isinstance(posterior, cuqi.distribution.MultipleLikelihoodPosterior)
    if not (several or isinstance(posterior, cuqi.distribution.Posterior)):
        if isinstance(posterior, cuqi.distribution.JointDistribution):
            free = ", ".join(posterior.get_parameter_names())
            raise _refused(f"a JointDistribution of {free}; fix the data and any hyperparameters")
        raise TypeError(f"model must be CUQIpy's Posterior, got {type(posterior).__name__}")
    given = posterior.likelihoods if several else [posterior.likelihood]
    likelihoods = [_likelihood(cuqi, each) for each in given]
    prior, regularized = posterior.prior, cuqi.implicitprior.RegularizedGaussian
    gaussian = _gaussian(cuqi, prior.gaussian if isinstance(prior, regularized) else prior)
    geometry = given[0].model.domain_geometry
    if isinstance(geometry, cuqi.geometry._DefaultGeometry1D):
        geometry = prior.geometry
    shape, order = _layout(geometry, prior.dim)
    regularizer = _regularizer(prior, shape, order) if isinstance(prior, regularized) else None
    found = Posterior.__new__(Posterior)
    found._combine(
        likelihoods, regularizer, gaussian, shape, order, float, several, geometry=geometry
    )
    return found


def _refused(what: str) -> UnsupportedError:
    return UnsupportedError(f"from_cuqi can't convert {what}")


def _layout(geometry: Any, size: int) -> tuple[tuple[int, ...], str]:
    """An image, if the geometry only reshapes the parameters; and else a vector."""
    index = np.arange(size)
    image = np.asarray(geometry.par2fun(index.astype(float)))
    for order in "CF":
        if image.ndim > 1 and np.array_equal(image.ravel(order), index):  # type: ignore[arg-type]
            return image.shape, order
    return (size,), "C"


def _likelihood(cuqi: Any, likelihood: Any) -> Likelihood:
    noise, model = getattr(likelihood, "distribution", likelihood), likelihood.model
    if not isinstance(noise, cuqi.distribution.Gaussian):
        raise _refused(f"a {type(noise).__name__} likelihood; the noise must be Gaussian")
    if not isinstance(model, cuqi.model.AffineModel):
        raise _refused(f"a {type(model).__name__}, which may be nonlinear; use a LinearModel")
    if free := noise.get_conditioning_variables()[1:]:
        raise _refused(f"noise that depends on {', '.join(free)}; give that a value")
    data = likelihood.data
    b = np.asarray(getattr(data, "parameters", data), dtype=float)
    b = np.asarray(model.range_geometry.fun2par(b)) if b.ndim > 1 else b
    root = _doubles(noise.sqrtprec)
    precision = _diagonal(root)
    precision = root.T @ root if precision is None else precision
    return Likelihood(
        _matrix(model), b.ravel() - np.asarray(model.shift), noise_precision=precision
    )


def _doubles(matrix: Any) -> Matrix:
    """Return CUQIpy's matrix in doubles, since products of small integers wrap around."""
    if sp.issparse(matrix):
        return sp.csr_array(sparse_doubles(matrix))
    return np.asarray(matrix, dtype=float)


def _diagonal(root: Any) -> Any:
    """The precision as one number or a vector, if its root is diagonal."""
    root = sp.csr_array(root)
    squares = root.diagonal() ** 2
    if root.shape[0] != root.shape[1] or root.count_nonzero() > np.count_nonzero(squares):
        return None
    return squares if np.ptp(squares) else float(squares[0])


def _matrix(model: Any) -> Matrix:
    """From parameters to parameters, whatever the geometries do in between."""
    shape = model.range_dim, model.domain_dim

    def forward(x: Array) -> Array:
        return np.asarray(model._forward_func_no_shift(np.ravel(x)), dtype=float).ravel()

    def agrees(matrix: Any) -> bool:
        probe = np.cos(np.arange(1, shape[1] + 1) ** 2.0)
        pairs = [(matrix @ (size * probe), forward(size * probe)) for size in (1.0, -3.0)]
        return all(np.abs(a - b).max() <= _LINEAR * np.abs(b).max() for a, b in pairs)

    stored = model._matrix
    stored = np.asarray(stored) if isinstance(stored, np.ndarray) else stored
    is_matrix = sp.issparse(stored) or isinstance(stored, np.ndarray)
    if is_matrix and stored.shape == shape and agrees(stored):
        return stored
    if shape[0] * shape[1] > OPERATOR_LIMIT:
        return LinearOperator(
            shape,
            forward,
            lambda y: np.asarray(model._adjoint_func_no_shift(np.ravel(y))),
            dtype=float,
        )
    matrix = np.column_stack([forward(np.eye(1, shape[1], k)) for k in range(shape[1])])
    if not agrees(matrix):
        raise _refused(f"a model that is nonlinear in the parameters of {model.domain_geometry!r}")
    return matrix


def _gaussian(cuqi: Any, prior: Any) -> GaussianPrior | None:
    if not isinstance(prior, cuqi.distribution.Gaussian | cuqi.distribution.GMRF):
        raise _refused(
            f"a {type(prior).__name__} prior; use a Gaussian, a GMRF or a regularized form of one"
        )
    if free := prior.get_conditioning_variables():
        raise _refused(f"a prior that depends on {', '.join(free)}; give that a value")
    mean = np.broadcast_to(np.asarray(prior.mean, dtype=float), prior.dim)
    if isinstance(prior, cuqi.distribution.GMRF):
        operator, precision = sp.csr_array(prior._diff_op.get_matrix()), prior.prec
    else:
        precision = _diagonal(operator := _doubles(prior.sqrtprec))
        if precision is not None and not np.any(precision):
            return None
        if precision is not None and np.all(precision):
            return GaussianPrior(precision, offset=mean)
        precision = 1.0
    return GaussianPrior(precision, operator=operator, offset=np.ravel(operator @ mean))


def _are_differences(rows: Matrix, shape: tuple[int, ...], order: Any) -> bool:
    """Return whether the rows are those of `TV` on this grid, in any order and of either sign."""
    own, rows = differences(Grid(shape, order)), sp.csr_array(rows, copy=True)
    rows.eliminate_zeros()
    pairs = np.isin(np.diff(rows.indptr), (0, 2)).all() and np.all(np.abs(rows.data) == 1)
    return bool(pairs and same_entries(rows.T @ rows, own.T @ own))


def _regularizer(prior: Any, shape: tuple[int, ...], order: Any) -> Regularizer:
    if prior.preset is None:
        raise _refused("a user's proximal map or projector; name a constraint or a regularization")
    terms: list[Regularizer] = []
    if kind := prior.preset["regularization"]:
        if callable(prior.strength) or prior.strength is None:
            raise _refused("a strength that has no value; give it one")
        weights, rows = np.asarray(prior.strength, dtype=float), prior._regularization_oper
        rows = None if rows is None else sp.csr_array(rows.get_matrix())
        if weights.size == 1 and (kind == "l1" or _are_differences(rows, shape, order)):
            terms.append(weights.item() * (L1() if kind == "l1" else TV()))
        else:
            terms.append(L1(rows, weights=weights))
    if kind := prior.preset["constraint"]:
        constraints = {
            "nonnegativity": NonNegative,
            "box": lambda: Box(*prior._box_bounds),
            "increasing": Monotone,
            "decreasing": lambda: Monotone(decreasing=True),
            "convex": Convex,
            "concave": Concave,
        }
        if kind not in constraints:
            raise _refused(f"the constraint {kind!r}")
        terms.append(constraints[kind]())
    return sum(terms[1:], terms[0])
