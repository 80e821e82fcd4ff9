"""Running the solver under test and the exact one on the same perturbations."""

import inspect
import time
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from regcvx.choice import checked_name, checked_solver
from regcvx.digest import same_model
from regcvx.errors import NonUniqueWarning, SlowWarning, ViolationWarning, quietly
from regcvx.geometry.face import UNUSED, Face
from regcvx.inputs.arrays import Array, as_array, as_count, as_flag, as_level, as_vector, unpaired
from regcvx.inputs.observations import users_data
from regcvx.inputs.progress import progress_bar
from regcvx.objective import Objective, objective_of
from regcvx.results.samples import Samples
from regcvx.solvers.admm.settings import ADMM
from regcvx.solvers.auxiliary.completion import complete
from regcvx.solvers.auxiliary.faces import dimension_of
from regcvx.streams import as_seed
from regcvx.studies.compare.pilot import Pilot
from regcvx.studies.compare.reference import PILOT


@dataclass(frozen=True, eq=False)
class SolverAnswers:
    """A solver's answers, a row each, and the faces that it states for them, if it states any.

    `is_ours` says that the solver is one of regcvx's. Where its iterates are known, `last` has
    its answers at the highest count of iterations, and `earlier` at the count before this one.
    """

    name: str
    x: Array
    seconds: Array  # for each draw; NaN where the answers came from elsewhere
    patterns: Array | None = None
    dimensions: Array | None = None
    certified: Array | None = None
    is_ours: bool = False
    last: "SolverAnswers | None" = None
    earlier: "SolverAnswers | None" = None


class Bench:
    """The perturbed problems and their exact answers, for any number of solvers to be tried on."""

    def __init__(
        self,
        model: Any,
        solvers: list[Any],
        draws: Any,
        seed: Any,
        exact: Any,
        thresholds: Any,
        level: Any,
        diagnose: Any,
        n_jobs: int | None,
        progress: bool,
    ) -> None:
        free = exact if isinstance(exact, str) and exact == "matrix-free" else None
        self.model, self.objective, self.level = model, objective_of(model, free), as_level(level)
        self.diagnose = as_flag("diagnose", diagnose)
        self.thresholds = None if thresholds is None else as_vector("thresholds", thresholds)
        if self.thresholds is not None and self.thresholds.min() < 0:
            raise ValueError(f"thresholds must not be negative, got {self.thresholds.min():g}")
        if isinstance(exact, Samples):
            draws, seed = _reused(self.objective, exact, draws, seed)
        else:
            exact = checked_name(exact, "exact", "an exact solver's Samples")
        for solver in solvers:
            if isinstance(solver, str | ADMM):
                checked_solver(solver)
            elif not callable(solver):
                draws = len(_given_answers(self.objective, solver, draws))
                if seed is None and not isinstance(exact, Samples):
                    raise ValueError(
                        "seed must be given with an array: the one that its perturbations had"
                    )
        self.draws = as_count("draws", 100 if draws is None else draws, 2)
        self._seed, self._exact = as_seed(seed), exact
        self._run: dict[str, Any] = {"n_jobs": n_jobs, "progress": progress}

    @cached_property
    def exact(self) -> Samples:
        if isinstance(self._exact, Samples):
            return self._exact
        with quietly(NonUniqueWarning):  # the report says so
            exact: Samples = self.model.sample(
                self.draws, seed=self._seed, solver=self._exact, **self._run
            )
        return exact

    @cached_property
    def data(self) -> Array:
        """The data of each draw's problem."""
        return self.exact._perturbed(self.objective)

    @cached_property
    def many(self) -> Array:
        """A mask of the draws that have many minimizers, or may have."""
        unique = self.exact.unique
        return np.asarray((unique == 0) | ((unique < 0) & self.exact._many_minimizers))

    @cached_property
    def units(self) -> Array:
        """Each entry's spread, by which its errors are measured whatever its own unit is."""
        return Pilot(self.exact._flat[:PILOT], None, self.exact._units).spread

    def _arguments(self) -> Iterator[list[Array]]:
        """Yield each draw's `b_hat`, and its `c_hat` if there is a prior, under a progress bar."""
        targets = self.objective.targets
        b_hat, c_hat, _ = np.split(self.data, [targets.data_rows, targets.random_rows], axis=1)
        c_hat = unpaired(c_hat) if self.objective.grid.is_complex else c_hat
        parts = [users_data(b_hat, self.model._layouts), *[c_hat] * bool(self.objective.prior)]
        with progress_bar(self.draws, 0, self._run["progress"], "draw") as bar:
            for k in range(self.draws):
                yield [part[k].copy() for part in parts]
                bar.update()

    def answers_of(self, solver: Any) -> SolverAnswers:
        """Return the answers of anything that `audit` takes as its solver."""
        if isinstance(solver, str | ADMM):
            return self._from_own_solver(checked_solver(solver))
        if not callable(solver):
            x = _given_answers(self.objective, solver, self.draws)
            return SolverAnswers("the given answers", x, np.full(len(x), np.nan))
        results, seconds = [], []
        for k, arguments in enumerate(self._arguments()):
            began = time.perf_counter()
            result = solver(*arguments)
            seconds.append(time.perf_counter() - began)
            if inspect.isgenerator(result):
                raise TypeError("solver yields its iterates: pass it to rc.accuracy, with at=")
            results.append(self._read(result, k))
        return self._collected(_name_of(solver), results, seconds)

    def answers_along(self, solver: Any, counts: list[int]) -> list[SolverAnswers]:
        """Return a generator's answers at each count, from one pass for each draw.

        A generator that ends early has converged, so its last answer stands for later counts.
        """
        results, seconds = ([list[Any]() for _ in counts] for _ in range(2))
        for k, arguments in enumerate(self._arguments()):
            began, spent, done, last = time.perf_counter(), 0.0, 0, None
            if not isinstance(steps := solver(*arguments), Iterator):
                raise TypeError(
                    f"solver must yield x after each iteration, but it returned {steps!r:.40}. For "
                    "a solver that returns x, pass a mapping from labels to such solvers"
                )
            for j, count in enumerate(counts):
                last, done = next(iter(deque(islice(steps, count - done), maxlen=1)), last), count
                spent += time.perf_counter() - began
                if last is None:
                    raise ValueError(f"solver yielded nothing for draw {k}")
                results[j].append(self._read(last, k))
                seconds[j].append(spent)
                began = time.perf_counter()
        names = (f"{_name_of(solver)} after {count:,} iterations" for count in counts)
        found = [self._collected(*each) for each in zip(names, results, seconds, strict=True)]
        pairs = zip([None, *found], found, strict=False)
        return [replace(each, last=found[-1], earlier=earlier) for earlier, each in pairs]

    def _from_own_solver(self, solver: str | ADMM) -> SolverAnswers:
        run = self.model._run(self.draws, solver, **self._run)
        data, began = self.data, time.perf_counter()
        # The report has the first two, and this solver is the subject, however slow it is.
        with quietly(ViolationWarning), quietly(NonUniqueWarning), quietly(SlowWarning):
            own = run.solve_each(data)
        seconds = np.full(self.draws, (time.perf_counter() - began) / self.draws)
        return SolverAnswers(
            str(solver), own._flat, seconds, own._pattern, own.face_dimension, own.certified, True
        )

    def _read(self, result: Any, k: int) -> tuple[Array, Array | None]:
        """Return a copy of x, and the signs if they came with it."""
        name, signs = f"the solver's answer to draw {k}", None
        if isinstance(result, tuple) and len(result) == 2 and not np.isscalar(result[1]):
            result, signs = result
        x = self.objective.grid.flatten(name, result)
        return x, None if signs is None else _pattern(self.objective, f"the signs of {name}", signs)

    def _collected(self, name: str, results: list[Any], seconds: list[float]) -> SolverAnswers:
        x, patterns = np.array([x for x, _ in results]), [signs for _, signs in results]
        if all(signs is None for signs in patterns):
            return SolverAnswers(name, x, np.array(seconds))
        if any(signs is None for signs in patterns):
            raise ValueError("solver must give signs with every answer, or with none")
        extended = self.objective.extended
        dimensions = [
            dimension_of(
                extended,
                extended.table.patterns.signs_of(signs) == 0,
                complete(self.objective, row),
            )
            for row, signs in results
        ]
        return SolverAnswers(name, x, np.array(seconds), np.array(patterns), np.array(dimensions))


def _name_of(solver: Any) -> str:
    return str(getattr(solver, "__name__", type(solver).__name__))


def _pattern(objective: Objective, name: str, signs: Any) -> Array:
    """Return the signs as one vector, from a `Face`, a mapping by term, or the vector itself."""
    layout = dict(objective.layout)
    signs = signs.signs if isinstance(signs, Face) else signs
    if isinstance(signs, Mapping):
        if set(signs) != set(layout):
            raise ValueError(f"{name} must have the terms {list(layout)}, got {list(signs)}")
        parts = [as_vector(f"{name}, for {term},", signs[term], layout[term]) for term in layout]
        signs = np.concatenate([np.zeros(0), *parts])
    values = as_array(name, signs).ravel()
    if len(values) != sum(layout.values()) or not np.isin(values, (-1, 0, 1, UNUSED)).all():
        raise ValueError(
            f"{name} must be -1, 0 or 1 for each row of {layout}, got {len(values)} values from "
            f"{values.min(initial=0):g} to {values.max(initial=0):g}"
        )
    patterns = objective.extended.table.patterns
    return patterns.of(patterns.signs_of(values.astype(np.int8)))


def _reused(objective: Objective, exact: Samples, draws: Any, seed: Any) -> tuple[int, Any]:
    if not (same_model(objective, exact.settings) and exact._exact):
        raise ValueError("exact must hold an exact solver's draws from this same model")
    if draws not in (None, len(exact)) or (seed is not None and as_seed(seed) != exact.seed):
        raise ValueError(f"exact has {len(exact)} draws and seed {exact.seed}; give no others")
    return len(exact), exact.seed


def _given_answers(objective: Objective, answers: Any, draws: Any) -> Array:
    if np.ndim(answers) == 0:
        raise TypeError(
            f"solver must be an rc.ADMM, a callable or an array of answers, got {answers!r:.60}"
        )
    grid = objective.grid
    x = as_array("solver (the array of answers)", answers, real=not grid.is_complex)
    if x.shape[1:] not in (grid.shape, (grid.entries.size,)) or draws not in (None, len(x)):
        raise ValueError(
            f"solver, as an array, must have a row of shape {grid.shape} for each of the "
            f"{'' if draws is None else f'{draws} '}draws, got shape {x.shape}"
        )
    return grid.flatten_all(x)
