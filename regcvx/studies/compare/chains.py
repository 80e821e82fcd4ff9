"""Markov chains: thinning them until their draws are as good as independent, and comparing them.

Arrays have the axes (chains, draws, statistics), and hold the ranks of the `watched` statistics.
"""

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import rankdata

from regcvx.inputs.arrays import Array
from regcvx.results.comparison import Finding
from regcvx.results.precision import correlation_time
from regcvx.studies.compare.reference import Pilot

FEWEST_LEFT = 10  # draws after thinning, below which nothing is tested
ENOUGH_LEFT = 50  # and from which a pass means something, however slow the chain is
_WATCHED = 200  # entries, at even steps, beside the directions and the distance from the centre
_MISTAKEN = 0.01  # of independent runs are thinned by each of two tests, which costs only power
# The correlation that thinning leaves in a typical statistic, which adds 2% to its variance; and in
# the slowest, which is one among the many that share the critical value.
_LEFT, _LEFT_IN_SLOWEST = 0.02, 0.1
_ATOM = 0.8  # of the draws: beside a larger atom, a chance pair of neighbours looks like a chain
_CAUTION = 1.5  # times the variance of a chain's mean, for the correlation that thinning leaves


def watched(features: Array, pilot: Pilot) -> Array:
    """Return the ranks of a few hundred statistics that would show a correlation between draws."""
    scaled = (pilot.snapped(features) - pilot.centre) / pilot.spread
    values = np.hstack([scaled[:, :: -(-scaled.shape[1] // _WATCHED)], scaled @ pilot.directions.T])
    values = np.column_stack([values, np.abs(values), np.linalg.norm(scaled, axis=1)])
    values = values[:, np.mean(values == np.median(values, axis=0), axis=0) <= _ATOM]
    return np.asarray(rankdata(values, axis=0)) if values.size else values


def standardized(ranks: Array) -> Array:
    """Return each statistic with mean 0 and variance 1 over all chains; a constant one as 0."""
    centred = ranks - ranks.mean(axis=(0, 1))
    spread = centred.std(axis=(0, 1))
    return np.asarray(centred / np.where(spread > 0, spread, 1.0))


def likeness(ranks: Array) -> float:
    """Return the root mean square correlation between the statistics.

    The mean of their correlations at some lag has this times the error of any one of them.
    """
    flat = standardized(ranks).reshape(-1, ranks.shape[2])
    return float(np.sqrt(np.mean((flat.T @ flat / len(flat)) ** 2))) or 1.0


def neighbour_correlation(ranks: Array) -> Array:
    """Return each statistic's correlation between a draw and the next in its chain."""
    values = standardized(ranks)
    return np.asarray(np.mean(values[:, 1:] * values[:, :-1], axis=(0, 1)))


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


def within_chains(ranks: Array) -> Array:
    """Return each chain about its own mean, so that a stuck one adds no correlation."""
    return np.asarray(ranks - ranks.mean(axis=1, keepdims=True))


def disagreement(ranks: Array, spacing: int) -> Finding:
    """Return the chain whose mean ranks differ most from the others', after this thinning."""
    kept = ranks[:, ::spacing]
    (chains, count), total = kept.shape[:2], kept.shape[0] * kept.shape[1]
    if chains < 2 or count < FEWEST_LEFT or not kept.size:
        return Finding.of("chains", 1.0, "none", np.nan, np.nan)
    error = np.sqrt(_CAUTION * (total - count) / (count * (total - 1)))
    means = standardized(kept).mean(axis=1)
    chain, column = np.unravel_index(np.argmax(np.abs(means)), means.shape)
    p_value = means.size * 2 * ndtr(-abs(means[chain, column]) / error)
    stuck = ", which never moves," * (not np.ptp(ranks[chain], axis=0).any())
    shares = kept[..., column].mean(axis=1) / (ranks.shape[0] * ranks.shape[1])
    label = f"chain {chain}{stuck} disagrees with the others, in a mean rank"
    return Finding.of("chains", p_value, label, shares[chain], np.delete(shares, chain).mean())
