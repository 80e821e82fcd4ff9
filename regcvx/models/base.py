"""What the two models share: their arguments, and the ways to solve and to draw."""

import copy
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from regcvx.certificates.certificate import Certificate, make_certificate, require_checkable
from regcvx.choice import certify_point, checked_name, checked_solver, prepare
from regcvx.choice.explanation import explanation
from regcvx.choice.outlook import prefers_products
from regcvx.errors import UnsupportedError
from regcvx.geometry.face import Face
from regcvx.geometry.function import Function
from regcvx.inputs.arguments import handed_out
from regcvx.inputs.arrays import (
    Array,
    Grid,
    Order,
    as_array,
    as_count,
    as_number,
    paired,
    unpaired,
)
from regcvx.inputs.forward import Forward
from regcvx.inputs.labels import axes_of, check_order
from regcvx.inputs.likelihood import DataRows
from regcvx.inputs.observations import DataLayout, flatten_data, users_data
from regcvx.inputs.progress import watching_compiler
from regcvx.inputs.resources import one_thread, require_memory, within_memory
from regcvx.models.arrays import to_arrays
from regcvx.models.prior import GaussianPrior
from regcvx.objective import Objective
from regcvx.results.perturbations import Perturbations
from regcvx.results.real_fit import warn_if_complex_fits_better
from regcvx.results.samples import Samples
from regcvx.results.solution import Solution
from regcvx.results.statistics import Text
from regcvx.results.troubles import Troubles
from regcvx.sampling import independent
from regcvx.sampling.pace import watch_pace
from regcvx.solvers.admm.settings import ADMM
from regcvx.solvers.auxiliary.completion import locate
from regcvx.solvers.base import Solver
from regcvx.solvers.starts.conic.expressions import plain_problem
from regcvx.streams import as_seed, noise
from regcvx.terms.base import Regularizer, Sum, as_written, function_of
from regcvx.terms.penalties import row_values


class Model:
    """What the two models share. `b_hat` is a `RegularizedGaussian`'s Gaussian point."""

    _DATA_NAME = "b_hat"

    # The arguments that the model gives back, beside its `shape` and its `order`.
    _ARGUMENTS: tuple[str, ...] = ()
    # The objective as it was built, in which an operator's matrix may still be deferred.
    _outline: Objective
    # The same with matrices, once that is needed; and an earlier one whose set-up may serve it.
    _full: Objective | None
    _like: Objective | None

    def __init__(
        self,
        data: Sequence[tuple[DataRows, DataLayout]],
        regularizer: Any,
        prior: GaussianPrior | None,
        grid: Grid,
        like: "Model | None" = None,
        keep_terms: bool = False,
        **labels: Any,
    ) -> None:
        """Build the objective from checked data, reading the terms and the prior on this grid.

        `like` is the model that `replace` was called on, whose set-up may serve again. With
        `keep_terms` the regularizer has that model's terms, which stay as they were read then.
        """
        if prior is not None and not isinstance(prior, GaussianPrior):
            raise TypeError(f"prior must be an rc.GaussianPrior, got {prior!r:.60}")
        self._regularizer, self._prior = regularizer, prior
        rows, self._layouts = zip(*data, strict=True)
        earlier = like._outline if like and like._outline.grid == grid else None
        if like and earlier and earlier.prior and like._prior is prior:
            own: DataRows | None = earlier.prior.rows
        else:
            own = None if prior is None else prior._rows(grid)
        function = like._function_for(regularizer, grid, keep_terms) if like else None
        function, labelled = function or function_of(regularizer, grid), {"the model": grid.labels}
        for part in (
            (prior, *(term for _, term in regularizer._terms())) if regularizer else [prior]
        ):
            for name, axes in (part._labels if part else {}).items():
                labelled[name if name not in labelled else f"another {name}"] = axes
        grid = replace(grid, labels=check_order(labelled))
        self._outline = Objective.build(rows, own, function, grid, earlier, **labels)
        self._like = (like._full or like._like) if like and earlier else None
        self._full = None
        self._solvers: dict[tuple[Any, ...], Solver] = {}
        self._lapsed = 0  # how many small operators had changed when the solvers were last checked

    @property
    def _forwards(self) -> list[Forward]:
        """Each likelihood's A, if the model was given any."""
        return []

    def _full_rows(self) -> list[DataRows]:
        """Return each likelihood's rows, with a matrix for every operator that can have one."""
        raise NotImplementedError

    @property
    def _objective(self) -> Objective:
        return self._objective_for(None)

    def _objective_for(self, solver: str | ADMM | None, progress: bool = True) -> Objective:
        """Return the objective, with its operators tabulated unless this solver can do without."""
        outline, deferred = self._outline, [each for each in self._forwards if each.deferred]
        if not deferred:
            return outline
        with one_thread(), within_memory():
            may = solver in ("auto", "matrix-free")
            may = may and all(each.can_do_without_matrix() for each in deferred)
            if may and (solver == "matrix-free" or outline.shared(prefers_products)):
                return outline
            if self._full is None:
                for each in deferred:
                    each.tabulate(progress)
                parts = (
                    outline.prior.rows if outline.prior else None,
                    outline.function,
                    outline.grid,
                )
                labels: dict[str, Any] = {"names": outline.names, "joint": outline.joint}
                self._full = Objective.build(self._full_rows(), *parts, self._like, **labels)
                self._like = None
        return self._full

    def _function_for(self, regularizer: Any, grid: Grid, keep_terms: bool) -> Function | None:
        """Return f from this model's reading of the terms, or None if they must be read anew."""
        function, old = self._outline.function, self._outline.grid
        if not (isinstance(regularizer, Regularizer) and self._regularizer):
            return function if regularizer is self._regularizer and grid == old else None
        own, other = (each._terms() for each in (self._regularizer, regularizer))
        if [id(term) for _, term in own] != [id(term) for _, term in other]:
            return None
        terms = as_written(regularizer, function)
        if grid != old or [w == 0 for w, _ in own] != [w == 0 for w, _ in other]:
            if not keep_terms:
                return None
            kept = tuple((weight, term._as_read(pieces, old)) for weight, term, pieces in terms)
            return function_of(Sum(kept), grid)
        if not (keep_terms or all(term._reads_as(pieces, old) for _, term, pieces in terms)):
            return None
        if regularizer is self._regularizer:
            return function
        return function.at_strengths([weight for weight, _ in other], repr(regularizer))

    def replace(self, **changes: Any) -> Self:
        """Return a copy of the model with some of its constructor's arguments changed.

        Each argument that is given is read afresh, even if it is the same object as before. The
        others stay as they were when this model was built, whatever has since become of a
        `cp.Parameter` or of an operator's matrix. An operator of over 50 million entries can't be
        kept, so `UnsupportedError` is raised if it has changed and isn't given again.

        New data, or other strengths of the same terms, reuse the set-up. A new precision takes the
        place of a covariance, and the reverse. The draws are those of a model built afresh.
        """
        raise NotImplementedError

    def _at_strength(self, factor: float) -> Self:
        """Return the model with its regularizer multiplied, and its terms as they were read."""
        found, regularizer = copy.copy(self), factor * self._regularizer
        grid, own = self._outline.grid, self._outline
        data = [(b.rows, layout) for b, layout in zip(own.likelihoods, self._layouts, strict=True)]
        labels: dict[str, Any] = {"names": own.names, "joint": own.joint}
        with one_thread(), within_memory():
            Model.__init__(found, data, regularizer, self._prior, grid, self, True, **labels)
        return found

    def _at_levels(self, levels: Array) -> dict[str, Any]:
        """Return the changes that set each likelihood's precision to a level, as `gibbs` does."""
        raise NotImplementedError

    def _with_data_of(self, objective: Objective) -> Self:
        """Return the model with the data of an objective that is otherwise its own.

        Counts get that objective's variances too.
        """
        raise NotImplementedError

    def __setattr__(self, name: str, value: Any) -> None:
        if name in (*self._ARGUMENTS, "shape", "order", "dtype", "regularizer"):
            raise AttributeError(
                f"a model can't be changed: use model = model.replace({name}=...) for a copy with "
                f"another {name}"
            )
        super().__setattr__(name, value)

    def to_arrays(self) -> dict[str, Any]:
        """Return the model as plain matrices, with a "formula" that states the problem in them.

        It is what `regcvx export` writes. Sparse matrices stay sparse, gaps are left out, and
        complex data have their real parts and then their imaginary parts. docs/files.md lists the
        names. A CVXPY term that needs auxiliary variables, or can't be read, is refused.
        """
        return to_arrays(self._objective)

    def __copy__(self) -> Self:
        found = object.__new__(type(self))
        found.__dict__.update(self.__dict__, _solvers={})
        return found

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {
            "_outline": self._objective,
            "_full": None,
            "_like": None,
            "_solvers": {},
        }

    @property
    def shape(self) -> tuple[int, ...]:
        return self._outline.grid.shape

    @property
    def order(self) -> Order:
        return self._outline.grid.order

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of x: `float64` or `complex128`."""
        return np.dtype(complex if self._outline.grid.is_complex else float)

    @property
    def regularizer(self) -> Any:
        return self._regularizer

    def __repr__(self) -> str:
        prior = ", Gaussian prior" if self._prior else ""
        f, kind = self._outline.function.description, ", complex" * self._outline.grid.is_complex
        return f"{type(self).__name__}(shape={self.shape}{kind}, regularizer={f}{prior})"

    def _solver(self, choice: str | ADMM) -> Solver:
        """Compiled once and kept; a CVXPY problem can't be shared between threads."""
        objective = self._objective_for(choice)
        key = (choice, threading.get_ident(), objective is self._outline)
        solver = self._solvers.get(key)
        if solver is None:
            with one_thread(), within_memory():
                solver = prepare(objective, choice)
            self._solvers = dict([*list(self._solvers.items())[-2:], (key, solver)])
        return solver

    def _checked(self, solver: str | ADMM | None, progress: bool = True) -> Objective:
        """Return `_objective_for`, or raise if a large operator has changed.

        Solvers that hold a small operator which has changed are dropped.
        """
        objective = self._objective_for(solver, progress)
        objective.require_unchanged()
        lapsed = sum(block.rows.original.has_lapsed() for block in objective.likelihoods)
        if lapsed != self._lapsed:
            self._solvers, self._lapsed = {}, lapsed
        return objective

    def _data(self, b_hat: Any, prior_offset: Any, name: str | None = None) -> Array:
        """Return the data of all blocks for one problem."""
        grid, targets = self._outline.grid, self._outline.targets
        data, rows = targets.centre.copy(), targets.data_rows
        if b_hat is not None:
            data[:rows] = flatten_data(name or self._DATA_NAME, b_hat, self._layouts)
        if prior_offset is not None:
            if self._prior is None:
                raise ValueError("prior_offset was given, but the model has no GaussianPrior")
            if self._prior.operator is not None or not grid.labels:
                check_order(
                    {"the prior": self._prior._row_labels, "prior_offset": axes_of(prior_offset)}
                )
            c = row_values(grid, "prior_offset", prior_offset, self._prior.operator)
            c = paired(c) if grid.is_complex else as_array("prior_offset", c)
            data[rows : rows + len(c)] = c
        return data

    def solve(
        self, b_hat: Any = None, *, prior_offset: Any = None, solver: Any = "clarabel"
    ) -> Solution:
        """The minimizer for these data and this prior offset; by default, the MAP estimate."""
        choice, data = checked_solver(solver), self._data(b_hat, prior_offset)
        objective = self._checked(choice)
        with one_thread(), within_memory():
            prepared = self._solver(choice)
            watch_pace(objective, choice, prepared, 1)
            claim = prepared.solve(objective, data[None], 1)
        Troubles.of(objective, claim).warn(objective)
        return Solution._from_claim(objective, claim, data, choice)

    def explain(self) -> str:
        """Return text that says what `solver="auto"` takes here, and what each solver can claim.

        Nothing is solved. The choice depends on the model, and on what fits in memory.
        """
        objective = self._checked("auto")
        with one_thread():
            operators = (block.rows.fingerprint for block in objective.likelihoods)
            pairs = zip(self._forwards, operators, strict=False)
            deferred = [each.deferred for each, operator in pairs if operator]
            return Text(explanation(objective, bool(deferred) and all(deferred)))

    def certify(
        self, x: Any, b_hat: Any = None, *, prior_offset: Any = None, solver: str = "active-set"
    ) -> Solution:
        """Judge any x, as it stands, for the problem that `solve` would solve.

        It is certified if the minimizer is proved to lie on the face that `face_of` reads from x,
        and x is that minimizer to working precision. `error_bound` needs only the first. `solver`
        is any name that `sample` takes. "matrix-free" starts from x, so a converged x costs little.
        """
        name = checked_name(solver)
        objective, data = self._checked(name), self._data(b_hat, prior_offset)
        point = objective.grid.flatten("x", x)
        with one_thread():
            claim = certify_point(objective, data, point, name, self._solver)
        warn_if_complex_fits_better(objective)
        return Solution._from_claim(objective, claim, data, name)

    def certificate(
        self, b_hat: Any = None, *, prior_offset: Any = None, solver: Any = "active-set"
    ) -> Certificate:
        """Return a certificate of what `solve` finds, which `rc.check` can confirm on its own.

        It covers every polyhedral model, with its face; and 2-norm groups and balls, with a bound
        alone. Any other term raises `UnsupportedError`, which names it.
        """
        if isinstance(checked_solver(solver), ADMM):
            raise UnsupportedError("certificate needs an exact solver, and ADMM proves nothing")
        require_checkable(self._outline)
        found = self.solve(b_hat, prior_offset=prior_offset, solver=solver)
        x, data = self._outline.grid.flatten_all(found.x[None])[0], self._data(b_hat, prior_offset)
        return make_certificate(self._checked(None), data, x, found.error_bound)

    def to_cvxpy(self, b_hat: Any = None, *, prior_offset: Any = None) -> Any:
        """Return that problem as a plain `cvxpy.Problem`, whose variable "x" is the flattened x.

        The variable is real. If x is complex, it has each real part and then its imaginary part.
        """
        objective = self._checked(None)
        return plain_problem(objective, objective.targets.whiten(self._data(b_hat, prior_offset)))

    def face_of(self, x: Any, *, threshold: float = 0.0) -> Face:
        """The face that x lies on. Raises `ValueError` if x breaks a constraint.

        Zeros, bounds and differences are read exactly, and other rows to within rounding. With a
        `threshold`, rows up to that size count as zero, which is only a guess at a face.
        """
        objective, point = self._objective_for("matrix-free"), self._outline.grid.flatten("x", x)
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
        first: int = 0,
    ) -> Samples:
        """Independent draws. The perturbation of draw i depends on the seed and on i alone.

        Parameters
        ----------
        seed : int or numpy.random.Generator, optional
            The one used is recorded in the result.
        solver : {"auto", "clarabel", "osqp", "active-set", "matrix-free"} or ADMM
            "auto" takes the solver that suits the model, as `explain` tells, and is usually far
            faster than the default. The next three give the same exact, certified draws.
            "matrix-free" needs only products with A. Names may be in any letter case.
        n_jobs : int
            Workers, through joblib; −1 for every core. The draws don't depend on it.
        progress : bool
            Show a bar once the run has lasted two seconds.
        checkpoint : path, optional
            A file to save to along the way. The same call resumes from it, or extends it.
        first : int
            The number of the first draw. With a run's seed and its length, it continues that run.
        """
        draws, first = as_count("draws", draws), as_count("first", first, 0)
        if first and seed is None and checkpoint is None:
            raise ValueError(f"first={first} continues a run, so it needs that run's seed")
        run = self._run(draws, solver, n_jobs, progress)
        with within_memory():
            return run.sample(range(first, first + draws), seed, checkpoint)

    def _run(self, draws: int, solver: Any, n_jobs: int | None, progress: bool) -> independent.Run:
        choice = checked_solver(solver)
        independent.require_room(self._outline, draws)
        objective = self._checked(choice, progress)
        with watching_compiler(progress):
            return independent.Run(objective, choice, self._solver(choice), n_jobs, progress)

    def solve_each(
        self,
        b_hats: Any,
        *,
        prior_offsets: Any = None,
        solver: Any = "clarabel",
        n_jobs: int | None = 1,
        progress: bool = True,
    ) -> Samples:
        """Return the minimizers for perturbations of your own, such as a bootstrap's.

        Parameters
        ----------
        b_hats : array, sequence or Perturbations
            One `b_hat`, as `solve` takes it, in each row.
        prior_offsets : array or sequence, optional
            One `prior_offset` for each. Without them, the prior's offset is not perturbed.
        solver, n_jobs, progress
            As in `sample`.
        """
        if isinstance(b_hats, Perturbations):
            b_hats, own = b_hats.b_hat, b_hats.c_hat
            prior_offsets = own if prior_offsets is None else prior_offsets
        rows = _each_row("b_hats", b_hats)
        offsets = [None] * len(rows)
        if prior_offsets is not None:
            offsets = _each_row("prior_offsets", prior_offsets)
        if len(offsets) != len(rows):
            raise ValueError(
                f"prior_offsets must be {len(rows)}, as b_hats are, got {len(offsets)}"
            )
        run = self._run(len(rows), solver, n_jobs, progress)
        data = [
            self._data(row, offset, f"b_hats[{k}]")
            for k, (row, offset) in enumerate(zip(rows, offsets, strict=True))
        ]
        with within_memory():
            return run.solve_each(np.array(data))

    def perturbations(self, draws: int, *, seed: Any = None, first: int = 0) -> Perturbations:
        """The perturbed data that `sample` and `audit` solve for with this seed."""
        draws, first = as_count("draws", draws), as_count("first", first, 0)
        seed = as_seed(seed)
        targets = self._outline.targets
        rows = targets.random_rows
        require_memory(32.0 * draws * rows, f"{draws:,} perturbations", "ask for fewer")
        with one_thread():
            data = targets.perturbed(noise(seed, first, first + draws, rows))
        b_hat, c_hat = np.split(data[:, :rows], [targets.data_rows], axis=1)
        b_hat = users_data(b_hat, self._layouts)
        c_hat = unpaired(c_hat) if self._prior and self._outline.grid.is_complex else c_hat
        return Perturbations(b_hat.copy(), c_hat.copy() if self._prior else None, seed)


def _each_row(name: str, value: Any) -> list[Any]:
    if hasattr(value, "iterrows"):
        return [row for _, row in value.iterrows()]
    rows = list(value) if np.iterable(value) and not isinstance(value, str) else []
    if not rows or any(row is None for row in rows):
        raise ValueError(f"{name} must hold one problem or more, a row each, got {value!r:.60}")
    return rows


def argument(find: Callable[[Any], Any], text: str) -> Any:
    """Make a read-only attribute that gives back an argument."""
    return property(lambda model: handed_out(find(model)), doc=text)


def at_level(name: str, value: Any, level: float) -> dict[str, Any]:
    """Return the argument for a precision that replaces one number, and multiplies any other."""
    if np.prod(np.shape(value)) == 1:
        return {name.replace("cov", "precision"): float(level)}
    return {name: value / level if name.endswith("cov") else value * level}
