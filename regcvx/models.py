"""`Posterior` and `RegularizedGaussian`: from the user's arrays to an objective."""

import copy
import threading
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np

from regcvx.errors import InputWarning, warn
from regcvx.geometry.face import Face
from regcvx.inputs.arrays import (
    Array,
    Grid,
    Order,
    as_array,
    as_count,
    as_matrix,
    as_number,
    check_columns,
    is_operator,
)
from regcvx.inputs.labels import Axes, Axis, axes_of, check_order, labels_on_x
from regcvx.inputs.likelihood import Likelihood, Rows
from regcvx.inputs.matrices import identity
from regcvx.inputs.noise import checked_spread, one_of, whitener
from regcvx.inputs.observations import DataLayout, flatten_data, users_data
from regcvx.inputs.resources import one_thread, require_memory
from regcvx.objective import Objective
from regcvx.results.perturbations import Perturbations
from regcvx.results.samples import Samples
from regcvx.sampling import independent
from regcvx.sampling.progress import watching_compiler
from regcvx.sampling.streams import as_seed, noise
from regcvx.solvers.admm.settings import ADMM
from regcvx.solvers.auxiliary.completion import complete, locate
from regcvx.solvers.auxiliary.solver import extended_data, shortened
from regcvx.solvers.certify import certify
from regcvx.solvers.choice import checked_solver, prepare
from regcvx.solvers.solution import Solution, Solver
from regcvx.solvers.starts.conic.expressions import plain_problem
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

    _probed = False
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
            "operator": as_matrix,
            "offset": as_array,
        }
        for name, check in checks.items():
            if name == "precision" or getattr(self, name) is not None:
                object.__setattr__(self, name, check(f"the prior's {name}", getattr(self, name)))

    def _rows(self, grid: Grid) -> Rows:
        L = operator_on(grid, "the prior's operator", self.operator)
        c = row_values(
            grid, "the prior's offset", 0.0 if self.offset is None else self.offset, self.operator
        )
        return Rows(
            L, c, whitener("the prior's precision", self.precision, L.shape[0]), self._probed
        )


class _Model:
    """What the two models share. `b_hat` is a `RegularizedGaussian`'s Gaussian point."""

    _DATA_NAME = "b_hat"

    def __init__(
        self,
        data: Sequence[tuple[Rows, DataLayout]],
        regularizer: Any,
        prior: GaussianPrior | None,
        grid: Grid,
        **labels: Any,
    ) -> None:
        if prior is not None and not isinstance(prior, GaussianPrior):
            raise TypeError(f"prior must be an rc.GaussianPrior, got {prior!r:.60}")
        self._regularizer, self._prior = regularizer, prior
        rows, self._layouts = zip(*data, strict=True)
        own = None if prior is None else prior._rows(grid)
        function, labelled = function_of(regularizer, grid), {"the model": grid.labels}
        for part in (
            (prior, *(term for _, term in regularizer._terms())) if regularizer else [prior]
        ):
            for name, axes in (part._labels if part else {}).items():
                labelled[name if name not in labelled else f"another {name}"] = axes
        grid = replace(grid, labels=check_order(labelled))
        self._objective = Objective.build(rows, own, function, grid, **labels)
        self._solvers: dict[tuple[Any, int], Solver] = {}

    def _rescaled(self, strength: float, levels: Array | None) -> Self:
        """With the regularizer times `strength`, and each likelihood's precision at its level."""
        model, objective = copy.copy(self), self._objective
        model._regularizer = None if self._regularizer is None else strength * self._regularizer
        rows = [block.rows for block in objective.likelihoods]
        with one_thread():
            if levels is not None:
                rows = [
                    replace(r, noise=r.noise.at_level(level))
                    for r, level in zip(rows, levels, strict=True)
                ]
            function = objective.function.times(strength, repr(model._regularizer or 0))
            model._objective = objective.rebuilt(rows, function)
        return model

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
        data, rows = self._objective.targets.centre.copy(), self._objective.targets.data_rows
        if b_hat is not None:
            data[:rows] = flatten_data(self._DATA_NAME, b_hat, self._layouts)
        if prior_offset is not None:
            if self._prior is None:
                raise ValueError("prior_offset was given, but the model has no GaussianPrior")
            if self._prior.operator is not None or not self._objective.grid.labels:
                check_order(
                    {"the prior": self._prior._row_labels, "prior_offset": axes_of(prior_offset)}
                )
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
            z = complete(objective, objective.grid.flatten("x", x))
            extended = objective.tabulated().extended
            answers = shortened(objective, certify(extended, extended_data(objective, data), z))
        return answers.solution(objective, data)

    def to_cvxpy(self, b_hat: Any = None, *, prior_offset: Any = None) -> Any:
        """That problem as a plain `cvxpy.Problem`, whose variable "x" is the flattened x."""
        return plain_problem(
            self._objective, self._objective.targets.whiten(self._data(b_hat, prior_offset))
        )

    def face_of(self, x: Any, *, threshold: float = 0.0) -> Face:
        """The face that x lies on. Raises `ValueError` if x breaks a constraint.

        Zeros, bounds and differences are read exactly, and other rows to within rounding. With a
        `threshold`, rows up to that size count as zero, which is only a guess at a face.
        """
        objective, point = self._objective, self._objective.grid.flatten("x", x)
        with one_thread():
            place = locate(objective, point, as_number("threshold", threshold, zero=True))
        if not place.feasible:
            gap = objective.extended.function.violation(place.z[: objective.extended.n])
            raise ValueError(f"x lies on no face: it violates a constraint by {gap:.3g}")
        if objective.function.opaque:
            return Face.UNKNOWN
        return objective.extended.table.patterns.face(place.signs, place.dimension)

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
        with watching_compiler(progress):
            prepared = self._solver(choice)
        return independent.sample(
            self._objective,
            choice,
            prepared,
            draws,
            seed=seed,
            n_jobs=n_jobs,
            progress=progress,
            checkpoint=checkpoint,
        )

    def perturbations(self, draws: int, *, seed: Any = None) -> Perturbations:
        """The perturbed data that `sample` and `audit` solve for with this seed."""
        draws = as_count("draws", draws)
        seed = as_seed(seed)
        rows = self._objective.targets.random_rows
        require_memory(32.0 * draws * rows, f"{draws:,} perturbations", "ask for fewer")
        with one_thread():
            data = self._objective.targets.perturbed(noise(seed, 0, draws, rows))
        b_hat, c_hat = np.split(data[:, :rows], [self._objective.targets.data_rows], axis=1)
        b_hat = users_data(b_hat, self._layouts)
        return Perturbations(b_hat.copy(), c_hat.copy() if self._prior else None, seed)


class Posterior(_Model):
    """The distribution of argmin λ/2 ‖A x − b̂‖² + δ/2 ‖L x − ĉ‖² + f(x), for b̂ ~ N(b, I/λ).

    Parameters
    ----------
    A : matrix
        Dense, sparse, a DataFrame, or a SciPy or PyLops linear operator. A DataFrame's column names
        name the entries of x.
    b : array
        A vector; or an array, which is flattened in `data_order`. A and b may be complex, and x is
        real; the real and the imaginary part of a datum each have the noise that is given.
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
        missing: str = "raise",
    ) -> None:
        noise = {"noise_precision": noise_precision, "noise_cov": noise_cov}
        likelihood = Likelihood(A, b, **noise, missing=missing, data_order=data_order)
        self._combine([likelihood], regularizer, prior, shape, order, joint=False)

    @classmethod
    def joint(
        cls,
        likelihoods: Any,
        *,
        regularizer: Any = None,
        prior: GaussianPrior | None = None,
        shape: Any = None,
        order: str = "C",
    ) -> Self:
        """Several instruments that see one x, each a `Likelihood` with its own noise.

        Its `b_hat` is theirs end to end, or a list with one for each. `gibbs` samples a λ for each.
        """
        given: list[Any] = list(likelihoods) if np.iterable(likelihoods) else [None]
        if not (given and all(isinstance(each, Likelihood) for each in given)):
            raise TypeError(f"likelihoods must be a list of rc.Likelihood, got {likelihoods!r:.60}")
        posterior = cls.__new__(cls)
        posterior._combine(given, regularizer, prior, shape, order, joint=True)
        return posterior

    def _combine(
        self,
        likelihoods: list[Likelihood],
        regularizer: Any,
        prior: GaussianPrior | None,
        shape: Any,
        order: str,
        joint: bool,
    ) -> None:
        columns = {
            f"the columns of likelihoods[{k}]": each._labels[1]
            for k, each in enumerate(likelihoods)
        }
        grid = Grid.checked(likelihoods[0].A.shape[1], shape, order, check_order(columns))
        for k, each in enumerate(likelihoods):
            check_columns(f"A of likelihoods[{k}]", each.A, grid.size)
        names = next((each._names for each in likelihoods if each._names), None)
        with one_thread():
            data = [each._rows(grid) for each in likelihoods]
            super().__init__(data, regularizer, prior, grid, names=names, joint=joint)
        dims = next(
            (each._dims for each in likelihoods if sum(side > 1 for side in each._dims) > 1), None
        )
        shaped = [term for _, term in regularizer._terms() if term._shaped] if regularizer else []
        if shape is None and dims and shaped:
            warn(
                f"A acts on an array of shape {dims}, but no shape was given, so {shaped[0]!r} "
                f"runs along the flattened array. Pass shape={dims}, or shape={grid.shape} if "
                "that is meant",
                InputWarning,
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
        name, value = one_of(precision=precision, cov=cov)
        labels = check_order({"mean": axes_of(mean), name: axes_of(value)})
        grid = Grid.checked(centre.size, shape, order, labels if axes_of(mean) else labels[:1])
        with one_thread():
            noise = whitener(
                name, checked_spread(name, value, grid), grid.size, covariance=name == "cov"
            )
            rows = Rows(identity(grid.size), grid.flatten("mean", centre), noise)
            super().__init__(
                [(rows, DataLayout(grid, np.ones(grid.size, dtype=bool)))], regularizer, None, grid
            )

    def prox(self, point: Any, *, solver: Any = "clarabel") -> Solution:
        """The proximal map of f at `point`, in the norm of Σ⁻¹."""
        as_array("point", point)  # None would stand for the mean
        return self.solve(point, solver=solver)
