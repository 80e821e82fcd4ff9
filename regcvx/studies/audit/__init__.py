"""Comparing another solver with the exact one, on the same perturbations."""

from typing import Any

from regcvx.inputs.arguments import also_as_posterior
from regcvx.results.report import AuditReport
from regcvx.studies.audit.answers import Bench
from regcvx.studies.audit.measures import report


@also_as_posterior
def audit(
    model: Any,
    solver: Any,
    *,
    draws: int | None = None,
    seed: Any = None,
    exact: Any = "active-set",
    thresholds: Any = None,
    level: float = 0.95,
    diagnose: bool = True,
    n_jobs: int | None = 1,
    progress: bool = True,
) -> AuditReport:
    """Say whether a solver is right, what is wrong with it, and what that does to the draws.

    Parameters
    ----------
    model : Posterior or RegularizedGaussian
    solver : ADMM, str, callable or array
        A callable gets the vector `b_hat`, and `c_hat` where there is a prior, and returns x; or
        (x, signs), with the signs of its own face as `Face.signs` has them. An array holds a row
        of answers for each row of ``model.perturbations(draws, seed=seed)``.
    draws : int, optional
        By default 100, or as many as an array or `exact` has.
    seed : int or numpy.random.Generator
        Required with an array.
    exact : str or Samples
        The exact solver's name, such as "auto"; or its draws, to use them for several audits.
    thresholds : sequence, optional
        At which to read faces from a callable's or an array's x. By default, 0 and 1e-10 to 1e-2
        of the size of x. The main table reads x as it stands.
    level : float
        Of the credible intervals.
    diagnose : bool
        Whether to look for the cause of an error, by solving altered models. That takes about ten
        solves, and up to 100 more to confirm a cause.
    n_jobs, progress
        As in `Posterior.sample`. A callable runs in this process.

    Examples
    --------
    >>> import regcvx as rc
    >>> gaussian = rc.RegularizedGaussian([0, 1], 1, regularizer=rc.NonNegative())
    >>> report = rc.audit(gaussian, lambda point: point.clip(0), draws=50, seed=0)
    >>> report.statistics["wrong_face"].value
    0.0
    >>> lasso = rc.RegularizedGaussian([3, 4], 1, regularizer=rc.L1() + rc.NonNegative())
    >>> rc.audit(lasso, lambda point: (point - 1.15).clip(0), draws=20, seed=0).verdict
    "Its answers are exact for a strength 1.15 times the model's."
    """
    bench = Bench(
        model, [solver], draws, seed, exact, thresholds, level, diagnose, n_jobs, progress
    )
    return report(bench, bench.answers_of(solver))
