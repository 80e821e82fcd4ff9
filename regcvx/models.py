"""`Posterior` and `RegularizedGaussian`: from the user's arrays to an objective."""

import threading
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from regcvx.geometry.face import Face
from regcvx.geometry.hulls import hull_of
from regcvx.inputs.arrays import (
    Array,
    Grid,
    Order,
    as_array,
    as_count,
    as_matrix,
    as_number,
)
from regcvx.inputs.matrices import identity
from regcvx.inputs.noise import Whitener, checked_spread, whitener
from regcvx.inputs.observations import data_grid
from regcvx.inputs.resources import one_thread, require_memory
from regcvx.objective import Block, Objective
from regcvx.results.perturbations import Perturbations
from regcvx.results.samples import Samples
from regcvx.sampling import independent
from regcvx.sampling.streams import as_seed, noise
from regcvx.solvers.admm.settings import ADMM
from regcvx.solvers.choice import checked_solver, prepare
from regcvx.solvers.conic.expressions import plain_problem
from regcvx.solvers.finish import certify
from regcvx.solvers.solution import Solution, Solver
from regcvx.terms.base import function_of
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
        c; 0 by default.
    """

    precision: Any
    _: KW_ONLY
    operator: Any = None
    offset: Any = None

    def __post_init__(self) -> None:
        checks: dict[str, Any] = {
            "precision": checked_spread,
            "operator": as_matrix,
            "offset": as_array,
        }
        for name, check in checks.items():
            if name == "precision" or getattr(self, name) is not None:
                object.__setattr__(self, name, check(f"the prior's {name}", getattr(self, name)))


class _Model:
    """What the two models share. `b_hat` is a `RegularizedGaussian`'s Gaussian point."""

    _DATA_NAME = "b_hat"

    def __init__(
        self,
        A: Any,
        b: Array,
        layout: Grid,
        noise: Whitener,
        regularizer: Any,
        prior: GaussianPrior | None,
        grid: Grid,
    ) -> None:
        """`A` is None for the identity, and `layout` says how data are flattened."""
        self._regularizer, self._prior, self._layout = regularizer, prior, layout
        data, rest = Block.of(identity(len(b)) if A is None else A, b, noise), None
        if prior is not None:
            L = operator_on(grid, "the prior's operator", prior.operator)
            offset = 0.0 if prior.offset is None else prior.offset
            c = row_values(grid, "the prior's offset", offset, prior.operator)
            rest = Block.of(L, c, whitener("the prior's precision", prior.precision, L.shape[0]))
        self._objective = Objective.build(data, rest, function_of(regularizer, grid), grid)
        self._solvers: dict[tuple[Any, int], Solver] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_solvers": {}}

    @property
    def shape(self) -> tuple[int, ...]:
        return self._objective.grid.shape

    @property
    def order(self) -> Order:
        return self._objective.grid.order

    @property
    def regularizer(self) -> Any:
        return self._regularizer

    def __repr__(self) -> str:
        prior = ", Gaussian prior" if self._prior else ""
        f = self._objective.function.description
        return f"{type(self).__name__}(shape={self.shape}, regularizer={f}{prior})"

    def _solver(self, choice: str | ADMM) -> Solver:
        """Compiled once and kept; a CVXPY problem can't be shared between threads."""
        key = (choice, threading.get_ident())
        solver = self._solvers.get(key)
        if solver is None:
            with one_thread():
                solver = prepare(self._objective, choice)
            self._solvers = dict([*list(self._solvers.items())[-2:], (key, solver)])
        return solver

    def _data(self, b_hat: Any, prior_offset: Any) -> Array:
        data, rows = self._objective.centre.copy(), self._layout.size
        if b_hat is not None:
            data[:rows] = self._layout.flatten(self._DATA_NAME, b_hat)
        if prior_offset is not None:
            if self._prior is None:
                raise ValueError("prior_offset was given, but the model has no GaussianPrior")
            c = row_values(self._objective.grid, "prior_offset", prior_offset, self._prior.operator)
            data[rows : rows + len(c)] = c
        return data

    def solve(
        self, b_hat: Any = None, *, prior_offset: Any = None, solver: Any = "clarabel"
    ) -> Solution:
        """The minimizer for these data and this prior offset; by default, the MAP estimate."""
        choice, data = checked_solver(solver), self._data(b_hat, prior_offset)
        with one_thread():
            answers = self._solver(choice).solve(self._objective, data[None], 1)
        answers.warn(self._objective, exact=not isinstance(choice, ADMM))
        return answers.solution(self._objective, data)

    def certify(self, x: Any, b_hat: Any = None, *, prior_offset: Any = None) -> Solution:
        """Judge any x, as it stands, for the problem that `solve` would solve.

        It is certified if the minimizer is proved to lie on the face that `face_of` reads from x,
        and x is that minimizer to working precision. `error_bound` needs only the first.
        """
        objective, data = self._objective, self._data(b_hat, prior_offset)
        with one_thread():
            answers = certify(objective.tabulated(), data, objective.grid.flatten("x", x))
        return answers.solution(objective, data)

    def to_cvxpy(self, b_hat: Any = None, *, prior_offset: Any = None) -> Any:
        """That problem as a plain `cvxpy.Problem`, whose variable "x" is the flattened x."""
        return plain_problem(
            self._objective, self._objective.whiten(self._data(b_hat, prior_offset))
        )

    def face_of(self, x: Any, *, threshold: float = 0.0) -> Face:
        """The face that x lies on. Raises `ValueError` if x breaks a constraint.

        Zeros, bounds and differences are read exactly, and other rows to within rounding. With a
        `threshold`, rows up to that size count as zero, which is only a guess at a face.
        """
        table = self._objective.table
        z = table.lift(self._objective.grid.flatten("x", x))
        signs = table.read(z, as_number("threshold", threshold, zero=True))
        if table.forbidden(signs).any():
            gap = table.function.violation(z[: table.n])
            raise ValueError(f"x lies on no face: it violates a constraint by {gap:.3g}")
        if table.function.opaque:
            return Face.UNKNOWN
        return table.patterns.face(signs, hull_of(table, signs == 0, z).dimension)

    def sample(
        self,
        draws: int,
        *,
        seed: Any = None,
        solver: Any = "clarabel",
        n_jobs: int | None = 1,
        progress: bool = True,
        checkpoint: Any = None,
    ) -> Samples:
        """Independent draws. The perturbation of draw i depends on the seed and on i alone.

        Parameters
        ----------
        seed : int or numpy.random.Generator, optional
            The one used is recorded in the result.
        solver : {"clarabel", "osqp", "active-set"} or ADMM
            The first three give the same exact, certified draws; "active-set" is the fastest.
        n_jobs : int
            Workers, through joblib; −1 for every core. The draws don't depend on it.
        progress : bool
            Show a bar once the run has lasted two seconds.
        checkpoint : path, optional
            A file to save to along the way. The same call resumes from it, or extends it.
        """
        draws, choice = as_count("draws", draws), checked_solver(solver)
        independent.require_room(self._objective, draws)
        return independent.sample(
            self._objective,
            choice,
            self._solver(choice),
            draws,
            seed=seed,
            n_jobs=n_jobs,
            progress=progress,
            checkpoint=checkpoint,
        )

    def perturbations(self, draws: int, *, seed: Any = None) -> Perturbations:
        """The perturbed data that `sample` and `audit` solve for with this seed."""
        draws, seed, rows = as_count("draws", draws), as_seed(seed), self._objective.random_rows
        require_memory(32.0 * draws * rows, f"{draws:,} perturbations", "ask for fewer")
        with one_thread():
            data = self._objective.perturbed(noise(seed, 0, draws, rows))
        b_hat, c_hat = np.split(data[:, :rows], [self._layout.size], axis=1)
        return Perturbations(b_hat.copy(), c_hat.copy() if self._prior else None, seed)


class Posterior(_Model):
    """The distribution of argmin λ/2 ‖A x − b̂‖² + δ/2 ‖L x − ĉ‖² + f(x), for b̂ ~ N(b, I/λ).

    Parameters
    ----------
    A : matrix
        Dense, sparse, or a SciPy or PyLops linear operator.
    b : array
        A vector; or an array, which is flattened in `data_order`.
    noise_precision, noise_cov : number, vector or matrix
        Give one of them: λ, a value for each datum, or a symmetric positive definite matrix.
    regularizer : optional
        f, a sum of terms.
    prior : GaussianPrior, optional
    shape : tuple, optional
        The shape of x, which `TV`, the results and the plots use.
    order, data_order : {"C", "F"}
        How x meets the columns of A, and b its rows; "F" is MATLAB's. `data_order` is `order` by
        default.

    Examples
    --------
    >>> import regcvx as rc
    >>> lasso = rc.Posterior([[1, 0], [0, 1]], [3, 0.5], noise_precision=1, regularizer=rc.L1())
    >>> solution = lasso.solve()
    >>> solution.x, solution.face, solution.certified
    (array([2., 0.]), Face(dimension=1, L1='+0'), True)
    """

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
    ) -> None:
        if prior is not None and not isinstance(prior, GaussianPrior):
            raise TypeError(f"prior must be an rc.GaussianPrior, got {prior!r:.60}")
        with one_thread():
            matrix = as_matrix("A", A, matrix_free=True)
            grid = Grid.checked(matrix.shape[1], shape, order)
            layout = data_grid(matrix, b, grid, data_order)
            noise = _one_of(layout, ("noise_precision", noise_precision), ("noise_cov", noise_cov))
            super().__init__(
                matrix, layout.flatten("b", b), layout, noise, regularizer, prior, grid
            )


class RegularizedGaussian(_Model):
    """Definition 2.2: the distribution of argmin ½ (x − z)ᵀ Σ⁻¹ (x − z) + f(x), z ~ N(mean, Σ).

    Parameters
    ----------
    mean : array
        A vector, or an image, which then gives the shape.
    cov, precision : number, vector or matrix
        Give one of them: Σ or its inverse, as a multiple of I, a diagonal or a matrix.
    regularizer, shape, order
        As in `Posterior`.

    Examples
    --------
    >>> import regcvx as rc
    >>> gaussian = rc.RegularizedGaussian([0, 0], 1, regularizer=rc.NonNegative())
    >>> gaussian.prox([2, -1]).x
    array([2., 0.])
    """

    _DATA_NAME = "point"

    def __init__(
        self,
        mean: Any,
        cov: Any = None,
        *,
        precision: Any = None,
        regularizer: Any = None,
        shape: Any = None,
        order: str = "C",
    ) -> None:
        centre = as_array("mean", mean)
        if centre.size == 0:
            raise ValueError("mean must not be empty")
        if shape is None and np.squeeze(centre).ndim > 1:
            shape = centre.shape
        grid = Grid.checked(centre.size, shape, order)
        with one_thread():
            noise = _one_of(grid, ("precision", precision), ("cov", cov))
            super().__init__(
                None, grid.flatten("mean", centre), grid, noise, regularizer, None, grid
            )

    def prox(self, point: Any, *, solver: Any = "clarabel") -> Solution:
        """The proximal map of f at `point`, in the norm of Σ⁻¹."""
        return self.solve(as_array("point", point), solver=solver)


def _one_of(layout: Grid, precision: tuple[str, Any], covariance: tuple[str, Any]) -> Whitener:
    if (precision[1] is None) == (covariance[1] is None):
        raise ValueError(f"give exactly one of {precision[0]} and {covariance[0]}")
    name, value = covariance if precision[1] is None else precision
    value = checked_spread(name, value, layout)
    return whitener(name, value, layout.size, covariance=precision[1] is None)
