"""Markov chains: thinning them until their draws are as good as independent, and comparing them.

Arrays have the axes (chains, draws, statistics), and hold the ranks of the `watched` statistics.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import rankdata

from regcvx.inputs.arrays import Array
from regcvx.results.comparison import Finding
from regcvx.results.precision import correlation_time
from regcvx.studies.compare.chunks import by_draws
from regcvx.studies.compare.pilot import Pilot

FEWEST_LEFT = 10  # draws after thinning, below which nothing is tested
_ENOUGH_LEFT = 50  # and from which a pass means something, however slow the chain is
_WATCHED = 200  # entries, at even steps, beside the directions and the distance from the centre
_MISTAKEN = 0.01  # of independent runs are thinned by each of two tests, which costs only power
# The correlation that thinning leaves in a typical statistic, which adds 2% to its variance; and in
# the slowest, which is one among the many that share the critical value.
_LEFT, _LEFT_IN_SLOWEST = 0.02, 0.1
_ATOM = 0.8  # of the draws: beside a larger atom, a chance pair of neighbours looks like a chain
_CAUTION = 1.5  # times the variance of a chain's mean, for the correlation that thinning leaves


def watched(features: Array, pilot: Pilot, more: Iterable[Array] = ()) -> Array:
    """Return the ranks of a few hundred statistics that would show a correlation between draws.

    `more` has further statistics, such as hyperparameters. Ranks are in single precision.
    """

    def overall(part: Array) -> Array:
        scaled = (pilot.snapped(part) - pilot.centre) / pilot.spread
        return np.vstack([pilot.directions @ scaled.T, np.linalg.norm(scaled, axis=1)])

    def statistics() -> Iterator[Array]:
        *along, distance = by_draws(overall, features)
        for k in range(0, features.shape[1], -(-features.shape[1] // _WATCHED)):
            values = pilot.snapped(features[:, k : k + 1], slice(k, k + 1))[:, 0] - pilot.centre[k]
            yield from (values, np.abs(values))
        yield from (*along, *map(np.abs, along), distance, *more)

    moving = (each for each in statistics() if np.mean(each == np.median(each)) <= _ATOM)
    ranks = [rankdata(each).astype(np.float32) for each in moving]
    return np.column_stack(ranks) if ranks else np.zeros((len(features), 0))


def standardized(ranks: Array) -> Array:
    """Return each statistic with mean 0 and variance 1 over all chains; a constant one as 0."""
    centred = ranks - ranks.mean(axis=(0, 1), dtype=float).astype(ranks.dtype)
    spread = np.sqrt(_mean_product(centred, centred))
    centred /= np.where(spread > 0, spread, 1.0)
    return np.asarray(centred)


def _mean_product(first: Array, second: Array) -> Array:
    """Return each statistic's mean product, summed in doubles and with no temporary array."""
    sums = np.einsum("cdk,cdk->k", first, second, dtype=float)
    return np.asarray(sums / (first.shape[0] * first.shape[1]))


def likeness(ranks: Array) -> float:
    """Return the root mean square correlation between the statistics.

    The mean of their correlations at some lag has this times the error of any one of them.
    """
    flat = standardized(ranks).reshape(-1, ranks.shape[2])
    return float(np.sqrt(np.mean((flat.T @ flat / len(flat)) ** 2))) or 1.0


def neighbour_correlation(ranks: Array) -> Array:
    """Return each statistic's correlation between a draw and the next in its chain."""
    values = standardized(ranks)
    return _mean_product(values[:, 1:], values[:, :-1])


def thinning(ranks: Array) -> int:
    """Return the spacing at which draws are nearly independent; 1 if they seem to be already."""
    if ranks.shape[1] < 2 or not ranks.size:
        return 1
    correlation, pairs = neighbour_correlation(ranks), ranks.shape[0] * (ranks.shape[1] - 1)
    scores = correlation * pairs**0.5
    alone = scores > -ndtri(_MISTAKEN / len(scores))
    if not (alone.any() or scores.mean() > -ndtri(_MISTAKEN) * likeness(ranks)):
        return 1
    # Those that stand out are timed one by one, and all of them by their mean correlation.
    times = correlation_time(ranks[..., alone]) if alone.any() else np.ones(1)
    steps = np.array([correlation.mean(), (times.max() - 1) / (times.max() + 1)])
    needed = np.log([_LEFT, _LEFT_IN_SLOWEST]) / np.log(np.clip(steps, _LEFT, 1 - 1e-6))
    return max(int(np.ceil(needed.max())), 2)


def thinned(chains: int, count: int, spacing: int) -> Array:
    """Return which draws are kept. Chains begin at different steps, in case they move together."""
    starts = np.arange(chains) * min(spacing, count) // chains
    return np.asarray(np.arange(count) % spacing == starts[:, None])


def steps_needed(shape: tuple[int, ...], left: int, spacing: int, fewest: int) -> int:
    """Return how long each chain must run if thinning leaves too few draws for a pass; else 0.

    The slower a chain is, the less sure is its estimated spacing, so the more draws it must leave.
    """
    if spacing == 1 or left >= np.clip(spacing / 2, fewest, _ENOUGH_LEFT):
        return 0
    return -(-2 * _ENOUGH_LEFT // shape[0]) * min(spacing, 10 * shape[1])


def within_chains(ranks: Array) -> Array:
    """Return each chain about its own mean, so that a stuck one adds no correlation."""
    return np.asarray(ranks - ranks.mean(axis=1, keepdims=True, dtype=float).astype(ranks.dtype))


def disagreement(ranks: Array, spacing: int) -> Finding:
    """Return the chain whose mean ranks differ most from the others', after this thinning."""
    kept = ranks[:, ::spacing]
    (chains, count), total = kept.shape[:2], kept.shape[0] * kept.shape[1]
    if chains < 2 or count < FEWEST_LEFT or not kept.size:
        return Finding.of("chains", 1.0, "none", np.nan, np.nan)
    error = np.sqrt(_CAUTION * (total - count) / (count * (total - 1)))
    means = standardized(kept).mean(axis=1, dtype=float)
    chain, column = np.unravel_index(np.argmax(np.abs(means)), means.shape)
    p_value = means.size * 2 * ndtr(-abs(means[chain, column]) / error)
    stuck = ", which never moves," * (not np.ptp(ranks[chain], axis=0).any())
    shares = kept[..., column].mean(axis=1, dtype=float) / (ranks.shape[0] * ranks.shape[1])
    label = f"chain {chain}{stuck} disagrees with the others, in a mean rank"
    return Finding.of("chains", p_value, label, shares[chain], np.delete(shares, chain).mean())
