"""Comparing another solver with the exact one, on the same perturbations."""

from typing import Any

import numpy as np

from regcvx.digest import same_model
from regcvx.errors import ViolationWarning, quietly
from regcvx.inputs.arrays import Array, as_array, as_count, as_level, as_vector
from regcvx.objective import Objective, objective_of
from regcvx.results.report import AuditReport, Statistic
from regcvx.results.samples import Samples
from regcvx.sampling.progress import progress_bar
from regcvx.sampling.streams import as_seed, noise
from regcvx.solvers.admm.settings import ADMM
from regcvx.solvers.auxiliary.completion import locate
from regcvx.solvers.choice import EXACT, checked_solver


def audit(
    posterior: Any,
    solver: Any,
    *,
    draws: int | None = None,
    seed: Any = None,
    exact: Any = "active-set",
    thresholds: Any = None,
    level: float = 0.95,
    n_jobs: int | None = 1,
    progress: bool = True,
) -> AuditReport:
    """Measure what an inexact solver does to the draws, their faces and their statistics.

    Parameters
    ----------
    posterior : Posterior or RegularizedGaussian
    solver : ADMM, str, callable or array
        A callable gets the vector `b_hat`, and `c_hat` where there is a prior, and returns x. An
        array holds a row of answers for each row of ``posterior.perturbations(draws, seed=seed)``.
    draws : int, optional
        By default 100, or as many as an array or `exact` has.
    seed : int or numpy.random.Generator
        Required with an array.
    exact : str or Samples
        The exact solver; or its draws, to use them for several audits.
    thresholds : sequence, optional
        At which to read faces from a callable's or an array's x. By default, 0 and 1e-10 to 1e-2
        of the size of x. The main table reads x as it stands.
    level : float
        Of the credible intervals.
    n_jobs, progress
        As in `Posterior.sample`. A callable runs in this process.

    Examples
    --------
    >>> import regcvx as rc
    >>> gaussian = rc.RegularizedGaussian([0, 1], 1, regularizer=rc.NonNegative())
    >>> report = rc.audit(gaussian, lambda point: point.clip(0), draws=50, seed=0)
    >>> report.statistics["wrong_face"].value
    0.0
    """
    objective, level = objective_of(posterior, "posterior"), as_level(level)
    cuts = None if thresholds is None else as_vector("thresholds", thresholds)
    if cuts is not None and cuts.min() < 0:
        raise ValueError(f"thresholds must not be negative, got {cuts.min():g}")
    if isinstance(exact, Samples):
        draws, seed = _reuse(objective, exact, draws, seed)
    elif not (isinstance(exact, str) and exact in EXACT):
        raise ValueError(f"exact must name an exact solver, or be its Samples, got {exact!r:.60}")
    own, name = None, "the given answers"
    if not (isinstance(solver, str | ADMM) or callable(solver)):
        x = _given_answers(objective, solver, draws, seed)
        draws = len(x)
    draws, seed = as_count("draws", 100 if draws is None else draws, 2), as_seed(seed)
    run = {"seed": seed, "n_jobs": n_jobs, "progress": progress}
    if callable(solver):
        x = _call(objective, solver, posterior.perturbations(draws, seed=seed), progress)
        name = getattr(solver, "__name__", type(solver).__name__)
    elif isinstance(solver, str | ADMM):
        with quietly(ViolationWarning):  # the report has a row for it
            own = posterior.sample(draws, solver=checked_solver(solver), **run)
        x, name = objective.grid.flatten_all(own.x), str(solver)
    if not isinstance(exact, Samples):
        exact = posterior.sample(draws, solver=exact, **run)
    return _compare(objective, name, x, own, exact, cuts, level)


def _reuse(objective: Objective, exact: Samples, draws: Any, seed: Any) -> tuple[int, int]:
    if not same_model(objective, exact.settings) or exact.settings["solver"] not in EXACT:
        raise ValueError("exact must hold an exact solver's draws from this same model")
    if draws not in (None, len(exact)) or (seed is not None and as_seed(seed) != exact.seed):
        raise ValueError(f"exact has {len(exact)} draws and seed {exact.seed}; give no others")
    return len(exact), exact.seed


def _given_answers(objective: Objective, answers: Any, draws: Any, seed: Any) -> Array:
    if np.ndim(answers) == 0:
        raise TypeError(
            f"solver must be an rc.ADMM, a callable or an array of answers, got {answers!r:.60}"
        )
    x, grid = as_array("solver (the array of answers)", answers), objective.grid
    if x.shape[1:] not in (grid.shape, (grid.size,)) or draws not in (None, len(x)):
        raise ValueError(
            f"solver, as an array, must have a row of shape {grid.shape} for each of the "
            f"{'' if draws is None else f'{draws} '}draws, got shape {x.shape}"
        )
    if seed is None:
        raise ValueError("seed must be given with an array: the one that its perturbations had")
    return grid.flatten_all(x)


def _call(objective: Objective, solver: Any, problems: Any, progress: bool) -> Array:
    parts = [part for part in (problems.b_hat, problems.c_hat) if part is not None]
    x = np.empty((len(parts[0]), objective.n))
    with progress_bar(len(x), 0, progress, "draw") as bar:
        for k, arguments in enumerate(zip(*parts, strict=True)):
            x[k] = objective.grid.flatten(f"the solver's answer to draw {k}", solver(*arguments))
            bar.update()
    return x


def _compare(
    objective: Objective,
    name: str,
    x: Array,
    own: Samples | None,
    exact: Samples,
    thresholds: Array | None,
    level: float,
) -> AuditReport:
    grid, truth = objective.grid, objective.grid.flatten_all(exact.x)
    targets = objective.targets.whiten(
        objective.targets.perturbed(noise(exact.seed, 0, len(x), objective.targets.random_rows))
    )
    each = {
        "error": np.abs(x - truth).max(axis=1),
        "objective_gap": objective.value(x, targets) - objective.value(truth, targets),
        "violation": objective.function.violation(x),
    }
    by_threshold = {}
    if own is None:
        if thresholds is None:
            size = np.round(np.log10(np.abs(truth).max() or 1.0))
            thresholds = np.array([0, *(float(f"1e{size + k:.0f}") for k in range(-10, 0, 2))])
        by_threshold = {float(cut): _read_faces(objective, x, exact, cut) for cut in thresholds}
        faces = by_threshold.get(0.0) or _read_faces(objective, x, exact, 0.0)
    else:
        faces = _face_statistics(own._pattern, own.face_dimension, exact)
    bias, error = (x - truth).mean(axis=0), (x - truth).std(axis=0, ddof=1) / len(x) ** 0.5
    width, resampled = _width_bias(x, truth, level, exact.seed)
    statistics = {key: _mean(values) for key, values in each.items()} | faces
    statistics["mean_bias"] = Statistic(*(float(np.mean(v**2) ** 0.5) for v in (bias, error)))
    statistics["width_bias"] = Statistic(float(width.mean()), float(resampled.mean(1).std(ddof=1)))
    return AuditReport(
        solver=name,
        level=level,
        statistics=statistics,
        by_threshold=by_threshold,
        mean_bias=grid.unflatten(bias),
        mean_bias_error=grid.unflatten(error),
        width_bias=grid.unflatten(width),
        width_bias_error=grid.unflatten(resampled.std(axis=0, ddof=1)),
        x=grid.unflatten(x),
        exact=exact,
        **each,
    )


def _mean(values: Array) -> Statistic:
    if len(values) < 2 or not np.isfinite(values).all():
        return Statistic(float(values.max()) if len(values) else np.nan, np.nan)
    return Statistic(float(values.mean()), float(values.std(ddof=1) / len(values) ** 0.5))


def _read_faces(
    objective: Objective, x: Array, exact: Samples, threshold: float
) -> dict[str, Statistic]:
    """A constraint that is broken by more than the threshold makes the face wrong."""
    places = [locate(objective, row, threshold) for row in x]
    patterns = objective.extended.table.patterns.of(np.array([place.signs for place in places]))
    return _face_statistics(patterns, np.array([place.dimension for place in places]), exact)


def _face_statistics(patterns: Array, dimensions: Array, exact: Samples) -> dict[str, Statistic]:
    known = exact.face_dimension >= 0
    return {
        "wrong_face": _mean(np.any(patterns != exact._pattern, axis=1)[known]),
        "dimension_bias": _mean((dimensions - exact.face_dimension)[known & (dimensions >= 0)]),
    }


def _width_bias(x: Array, truth: Array, level: float, seed: int) -> tuple[Array, Array]:
    """The difference in interval width, and its values in a bootstrap of the pairs of draws."""

    def difference(rows: Array) -> Array:
        ends = [(1 - level) / 2, (1 + level) / 2]
        own, exact = (np.diff(np.quantile(v[rows], ends, axis=0), axis=0)[0] for v in (x, truth))
        return own - exact

    rng, count = np.random.default_rng(seed), int(np.clip(5e7 // x.size, 30, 200))
    resampled = [difference(rng.integers(len(x), size=len(x))) for _ in range(count)]
    return difference(np.arange(len(x))), np.array(resampled)
