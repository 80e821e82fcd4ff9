"""The tests behind the claims. Each statistical one wrongly fails with probability ≤ `LEVEL`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from validation.claims.suite import LEVEL, Outcome


def close(error: float, tolerance: float) -> Outcome:
    return Outcome(error <= tolerance, "0", f"{error:.1e}", f"tolerance {tolerance:g}", False)


def equal(observed: Any, expected: Any) -> Outcome:
    return Outcome(observed == expected, f"{expected}", f"{observed}", "exact", False)


def intervals(counts: Any, total: int) -> tuple[Any, Any]:
    """Clopper-Pearson intervals that hold together, by Bonferroni's bound."""
    counts, tail = np.asarray(counts), LEVEL / 2 / len(counts)
    lower = stats.beta.ppf(tail, np.maximum(counts, 1), total - counts + 1)
    upper = stats.beta.isf(tail, counts + 1, np.maximum(total - counts, 1))
    return np.where(counts > 0, lower, 0.0), np.where(counts < total, upper, 1.0)


def frequencies(counts: Any, total: int, probabilities: Any) -> Outcome:
    """Each probability lies in its frequency's interval. The tightest fit is the one shown."""
    lower, upper = intervals(counts, total)
    shares, probabilities = np.asarray(counts) / total, np.asarray(probabilities)
    k = int(np.argmax(np.abs(shares - probabilities) / (upper - lower)))
    worst = f" (worst of {len(shares)})" if len(shares) > 1 else ""
    return Outcome(
        bool(np.all((lower <= probabilities) & (probabilities <= upper))),
        f"{probabilities[k]:.4f}",
        f"{shares[k]:.4f}{worst}",
        f"[{lower[k]:.4f}, {upper[k]:.4f}], {total:,} draws",
    )


def all_occur(counts: Any, total: int) -> Outcome:
    """Use it only where the rarest event is expected 20 times or more."""
    least = int(np.argmin(counts))
    lower, upper = (end[least] for end in intervals(counts, total))
    return Outcome(
        counts[least] > 0,
        f"all {len(counts)} occur",
        f"{np.count_nonzero(counts)}, the rarest {counts[least] / total:.4f}",
        f"[{lower:.4f}, {upper:.4f}], {total:,} draws",
    )


def uniform(columns: Sequence[Any]) -> Outcome:
    """Kolmogorov-Smirnov tests of values that should be uniform on [0, 1]."""
    p = min(1.0, len(columns) * min(stats.kstest(c, "uniform").pvalue for c in columns))
    sizes = f"{len(columns)} KS tests, up to {max(map(len, columns)):,} draws"
    return Outcome(p >= LEVEL, f"p ≥ {LEVEL:g}", f"p = {p:.2g}", sizes)


def gaussian(x: Any, mean: Any, cov: Any) -> Outcome:
    """After whitening: each entry, each pair's sum, and the squared length."""
    white = np.linalg.solve(np.linalg.cholesky(cov), (x - mean).T)
    sums = [(a + b) / 2**0.5 for k, a in enumerate(white) for b in white[:k]]
    length = stats.chi2.cdf(np.sum(white**2, axis=0), len(white))
    return uniform([*stats.norm.cdf([*white, *sums]), length])


def chain_means(traces: Sequence[Any], expected: Sequence[float], errors: Any = 0.0) -> Outcome:
    """Student's t on 20 batch means a chain. `errors` are those of the expected values."""
    batches = np.array([trace.reshape(20 * len(trace), -1).mean(axis=1) for trace in traces])
    count = batches.shape[1]
    spread = np.hypot(batches.std(axis=1, ddof=1) / count**0.5, errors)
    margin = stats.t.isf(LEVEL / 2 / len(traces), count - 1) * spread
    means = batches.mean(axis=1)
    return Outcome(
        bool(np.all(np.abs(means - expected) <= margin)),
        ", ".join(f"{value:.4g}" for value in expected),
        ", ".join(f"{value:.4g}" for value in means),
        "± " + ", ".join(f"{value:.2g}" for value in margin) + f"; {traces[0].size:,} steps",
    )
