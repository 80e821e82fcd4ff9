"""Whether draws from anyone's sampler are consistent with the exact distribution."""

from typing import Any

import numpy as np

from regcvx.errors import UncertifiedWarning, quietly
from regcvx.inputs.arrays import Array, Grid, as_number
from regcvx.objective import Objective
from regcvx.results.comparison import Comparison, Finding
from regcvx.results.samples import Samples
from regcvx.sampling.streams import COMPARE, as_seed, stream
from regcvx.solvers.choice import EXACT
from regcvx.studies.compare import chains
from regcvx.studies.compare.permutation import RankTest
from regcvx.studies.compare.reading import FEWEST, read_draws, refuse_transposed
from regcvx.studies.compare.statistics import Family, Pilot, families

_COUNTS = (200, 5000)  # of exact draws to test against: as many as were given, within these
_PILOT = 200  # further exact draws, or a fifth of the given ones, that choose the statistics
_POWER = 1.28  # standard errors past the critical value, at which 9 tests in 10 reject
_RANK_EFFICIENCY, _SPREAD_EFFICIENCY = 0.977, 1.1  # of ranks, for a Gaussian's mean and log spread


def compare(
    reference: Any,
    draws: Any,
    *,
    alpha: float = 0.01,
    tolerance: Any = None,
    seed: Any = 0,
    n_jobs: int | None = 1,
    progress: bool = True,
) -> Comparison:
    """Test draws from any sampler, with noise of its own, against the exact distribution.

    Parameters
    ----------
    reference : Posterior, RegularizedGaussian or Samples
        A model, which is drawn from; or an exact solver's draws, to use them for several tests.
    draws : array, Samples, Chains, ArviZ data or CUQIpy's Samples
        An array has shape (count, *shape) or (chains, count, *shape), and x may be flattened in
        the model's order. Draws from a Markov chain are noticed and thinned.
    alpha : float
        The most that the probability of a false alarm may be, over all statistics together.
    tolerance : number or array, optional
        The error in an entry that is accepted. By default, 1% of that entry's spread.
    seed : int or numpy.random.Generator
        For the permutations and the exact draws, which aren't those of `sample` with this seed.
    n_jobs, progress
        As in `Posterior.sample`.

    Examples
    --------
    >>> import numpy as np, regcvx as rc
    >>> model = rc.RegularizedGaussian([0, 1], 1, regularizer=rc.NonNegative())
    >>> points = np.random.default_rng(0).normal([0, 1], size=(500, 2))
    >>> rc.compare(model, points.clip(0)).consistent, rc.compare(model, abs(points)).consistent
    (True, False)
    """
    if (alpha := as_number("alpha", alpha)) >= 1:
        raise ValueError(f"alpha must be between 0 and 1, got {alpha:g}")
    rng, (objective, grid) = stream(as_seed(seed), COMPARE), _described(reference)
    accepted = None if tolerance is None else grid.flatten("tolerance", tolerance, fill=True)
    if accepted is not None and accepted.min() < 0:
        raise ValueError(f"tolerance must not be negative, got {accepted.min():g}")
    given = read_draws(draws, grid)
    if not isinstance(reference, Samples):
        count = int(np.clip(given.shape[0] * given.shape[1], *_COUNTS)) + _PILOT
        run = {"seed": rng, "solver": "active-set", "n_jobs": n_jobs, "progress": progress}
        with quietly(UncertifiedWarning):  # the summary counts those
            reference = reference.sample(count, **run)
    first, exact = np.split(reference._flat, [min(_PILOT, max(len(reference) // 5, FEWEST // 2))])
    pilot = Pilot(first, accepted)
    refuse_transposed(given, pilot.centre)
    thinning = chains.thinning(given, pilot)
    x, everything = given[:, ::thinning].reshape(-1, grid.size), given.reshape(-1, grid.size)
    test, found = RankTest(len(x), len(exact), alpha, rng), dict[str, tuple[float, Any]]()
    for family in families(np.vstack([x, exact]), pilot, objective, reference):
        scores = test.add(family)
        worst = int(np.argmax(scores))
        if scores[worst] > found.get(family.name, (-1.0,))[0]:
            found[family.name] = float(scores[worst]), _account(family, worst, len(x))
    findings = [
        Finding(name, score, test.p_value(score), *account)
        for name, (score, account) in sorted(found.items(), key=lambda pair: -pair[1][0])
    ]
    missed = (test.critical() + _POWER) * np.sqrt(1 / len(x) + 1 / len(exact))
    spread = np.where(exact.std(axis=0) > 0, exact.std(axis=0), np.nan)
    allowed = np.nan_to_num(np.nanmedian(np.append(pilot.tolerance / spread, 0.0)))
    return Comparison(
        consistent=findings[0].p_value > alpha,
        p_value=findings[0].p_value,
        alpha=alpha,
        tolerance=float(np.median(pilot.tolerance)),
        findings=tuple(findings),
        count=len(everything),
        thinning=thinning,
        detectable_shift=float(missed / _RANK_EFFICIENCY + allowed),
        detectable_spread=float(missed / _SPREAD_EFFICIENCY + allowed),
        mean_shift=grid.unflatten((everything.mean(axis=0) - exact.mean(axis=0)) / spread),
        spread_ratio=grid.unflatten(everything.std(axis=0) / spread),
        exact=reference,
        _tested=(len(x), len(exact)),
        _critical=test.critical(),
        _default_tolerance=accepted is None,
        _with_model=objective is not None,
    )


def assert_consistent(reference: Any, draws: Any, *, alpha: float = 0.001, **more: Any) -> None:
    """`compare`, for a test suite: raise `AssertionError` with its summary if they differ."""
    __tracebackhide__ = True  # pytest then points at the caller
    found = compare(reference, draws, alpha=alpha, **{"progress": False} | more)
    if not found.consistent:
        raise AssertionError(str(found.summary()))


def _described(reference: Any) -> tuple[Objective | None, Grid]:
    """The model, unless the draws came from a file; and its grid."""
    if isinstance(objective := getattr(reference, "_objective", None), Objective):
        return objective, objective.grid
    if not isinstance(reference, Samples):
        raise TypeError(f"reference must be a model or its exact Samples, got {reference!r:.60}")
    if reference.settings["solver"] not in EXACT:
        raise ValueError(
            f"reference must hold an exact solver's draws, got {reference.settings['solver']}"
        )
    if len(reference) < 2 * FEWEST:
        raise ValueError(
            f"reference has too few draws: {len(reference)}, and compare needs {2 * FEWEST}"
        )
    return reference._source.objective, Grid(reference.shape, reference.order, reference._labels)


def _account(family: Family, row: int, count: int) -> tuple[str, float, float]:
    """Which statistic it is, and its mean over the draws and over the exact ones."""
    shown: Array = family.value[row] if family.shown is None else family.shown[row]
    return family.label(row), float(shown[:count].mean()), float(shown[count:].mean())
