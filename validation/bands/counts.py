"""`from_counts` on Poisson data, beside the counts themselves as the variances."""

import warnings
from typing import Any

import numpy as np
from joblib import Parallel, delayed

import regcvx as rc
from validation.report import Report, table

_SETS, _DRAWS = 120, 200
_CASES = [(0.5, 0.1), (2, 0.1), (5, 0.1), (5, 0.0), (20, 0.1), (50, 0.1)]  # peaks and backgrounds
_VARIANCES = ("fitted", "max(count, 1)")


def _scores(peak: float, background: float, key: list[int], draws: int) -> list[list[float]]:
    """Return, for each kind of variance: the total over the true one, and what the bands held."""
    rng, blur = np.random.default_rng(key), rc.testproblems.deblurring()
    truth, f = peak * blur.truth, rc.TV() + rc.NonNegative()
    counts, found = rng.poisson(blur.A @ truth + background), []
    for model in (
        rc.from_counts(blur.A, counts, background, regularizer=f),
        rc.Posterior(blur.A, counts - background, noise_cov=np.maximum(counts, 1), regularizer=f),
    ):
        with warnings.catch_warnings(action="ignore", category=rc.EndOfPathWarning):
            tuned = rc.tune(model, progress=False).posterior
        samples = tuned.sample(draws, seed=rng, solver="auto", progress=False)
        (lower, upper), total = samples.credible_interval(), samples.map(np.sum)
        low, high = total.credible_interval()
        held = (lower <= truth) & (truth <= upper)
        found.append(
            [total.mean() / truth.sum(), low <= truth.sum() <= high, held[truth > 0].mean()]
        )
    return found


def run(report: Report, options: Any) -> None:
    sets, draws, cases = (2, 4, _CASES[2:3]) if options.tiny else (_SETS, _DRAWS, _CASES)
    rows = []
    for number, (peak, background) in enumerate(cases):
        keys = ([options.seed, 200 + number, k] for k in range(sets))
        scores = Parallel(options.jobs)(
            delayed(_scores)(peak, background, key, draws) for key in keys
        )
        means, errors = np.mean(scores, axis=0), np.std(scores, axis=0, ddof=1) / sets**0.5
        for name, mean, error in zip(_VARIANCES, means, errors, strict=True):
            shares = (f"{mean[k]:.1%} ± {error[k]:.1%}" for k in (1, 2))
            rows.append(
                [f"{peak:g}", f"{background:g}", name, f"{mean[0]:.3f} ± {error[0]:.3f}", *shares]
            )
            print(*rows[-1], sep=" | ", flush=True)
    header = [
        "peak",
        "background",
        "variances",
        "total over the true one",
        "total held",
        "nonzero entries held",
    ]
    report.add(
        "## Counts",
        "The paper's signal is scaled to a peak count, and blurred. The regularizer is TV with x ≥ "
        f"0, tuned on each of {sets} sets of Poisson counts. The total is the mean of {draws} "
        "draws' sums, and the bands are plain 95% ones. *Fitted* variances are those of "
        "`from_counts`. The target, at a peak of 5, is a total within 6% that is held 85% of the "
        "time.",
        table(header, rows),
    )
