"""What an inexact solve does to the distribution, as a function of how long it runs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from regcvx.inputs.arguments import also_as_posterior
from regcvx.inputs.arrays import as_count
from regcvx.results.accuracy import AccuracyStudy
from regcvx.solvers.admm.settings import ADMM
from regcvx.studies.audit.answers import Bench
from regcvx.studies.audit.measures import report


@also_as_posterior
def accuracy(
    model: Any,
    solver: Any,
    *,
    at: Any = None,
    draws: int | None = None,
    seed: Any = None,
    exact: Any = "active-set",
    thresholds: Any = None,
    level: float = 0.95,
    diagnose: bool = True,
    n_jobs: int | None = 1,
    progress: bool = True,
) -> AccuracyStudy:
    """Audit a solver at several counts of iterations, all against one set of exact draws.

    Parameters
    ----------
    model : Posterior or RegularizedGaussian
    solver : generator function, ADMM, mapping or str
        A generator function gets `b_hat`, and `c_hat` where there is a prior. After each iteration
        it yields x; or (x, signs), with the signs of its own face as `Face.signs` has them. It runs
        once for each draw. An `ADMM` is stopped at each count. A mapping goes from labels to
        anything that `audit` takes, and needs no `at`. A solver's name is its own label.
    at : sequence of int
        The counts of iterations.
    draws, seed, exact, thresholds, level, diagnose, n_jobs, progress
        As in `audit`.

    Examples
    --------
    >>> import regcvx as rc
    >>> model = rc.RegularizedGaussian([0, 1], 1, regularizer=rc.NonNegative())
    >>> def halving(point):
    ...     x = 0 * point
    ...     while True:
    ...         x = (x + point.clip(0)) / 2
    ...         yield x
    >>> rc.accuracy(model, halving, at=[1, 2, 8], seed=0).sufficient
    8
    """
    if isinstance(solver, str):  # a named solver has no iterations to count
        solver = {solver: solver}
    if isinstance(solver, Mapping):
        if at is not None or not solver:
            raise ValueError(
                "solver, as a mapping, must have a label or more; it, or a name, takes no at="
            )
        solvers = dict(solver)
    elif isinstance(solver, ADMM) or callable(solver):
        if at is None or not np.size(at):
            raise ValueError("at must list the counts of iterations, such as at=[10, 100, 1000]")
        counts = sorted({as_count("at", count) for count in np.ravel(at).tolist()})
        solvers = {count: _stopped_at(solver, count) for count in counts}
    else:
        raise TypeError(
            f"solver must be a generator function, an rc.ADMM or a mapping, got {solver!r:.60}"
        )
    settings = (draws, seed, exact, thresholds, level, diagnose, n_jobs, progress)
    bench = Bench(model, list(solvers.values()), *settings)
    if callable(solver) and not isinstance(solver, Mapping):
        answers = iter(bench.answers_along(solver, list(solvers)))
    else:
        answers = map(bench.answers_of, solvers.values())
    reports = {label: report(bench, each) for label, each in zip(solvers, answers, strict=True)}
    return AccuracyStudy(reports=reports, exact=bench.exact, _counted=at is not None)


def _stopped_at(solver: Any, count: int) -> Any:
    return replace(solver, iterations=count) if isinstance(solver, ADMM) else solver
