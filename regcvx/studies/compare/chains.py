"""Noticing a Markov chain, and thinning it until its draws are as good as independent."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from regcvx.inputs.arrays import Array
from regcvx.results.precision import autocorrelation, correlation_time
from regcvx.studies.compare.statistics import Pilot

_WATCHED = 200  # entries, at even steps, beside the directions and the distance from the centre
_MISTAKEN = 0.01  # of independent runs are thinned by each of two tests, which costs only power
# The correlation that thinning leaves in a typical statistic, which adds 2% to its variance; and in
# the slowest, which is one among the many that share the critical value.
_LEFT, _LEFT_IN_SLOWEST = 0.02, 0.1
_ATOM = 0.8  # of the draws: beside a larger atom, a chance pair of neighbours looks like a chain
_FEWEST_LEFT = 10  # draws after thinning


def thinning(x: Array, pilot: Pilot) -> int:
    """Keep one draw in so many. x has the axes (chains, draws, entries)."""
    flat = pilot.snapped(x.reshape(-1, x.shape[2]))
    scaled = (flat - pilot.centre) / pilot.spread
    watched = np.hstack([scaled[:, :: -(-x.shape[2] // _WATCHED)], scaled @ pilot.directions.T])
    watched = np.column_stack([watched, np.abs(watched), np.linalg.norm(scaled, axis=1)])
    watched = watched[:, np.mean(watched == np.median(watched, axis=0), axis=0) <= _ATOM]
    if x.shape[1] < 2 or not watched.size:
        return 1
    ranks = rankdata(watched, axis=0)
    chains = ranks.reshape(*x.shape[:2], -1)
    scores = autocorrelation(chains)[1] * len(flat) ** 0.5
    alike = np.sqrt(np.mean(np.corrcoef(ranks.T) ** 2))  # the standard error of their mean
    alone = scores > -ndtri(_MISTAKEN / len(scores))
    if not (alone.any() or scores.mean() > -ndtri(_MISTAKEN) * alike):
        return 1
    # Those that stand out are timed one by one, and all of them by their mean correlation.
    times = correlation_time(chains[..., alone]) if alone.any() else np.ones(1)
    steps = np.array([scores.mean() / len(flat) ** 0.5, (times.max() - 1) / (times.max() + 1)])
    needed = np.log([_LEFT, _LEFT_IN_SLOWEST]) / np.log(np.clip(steps, _LEFT, 1 - 1e-9))
    spacing = max(int(np.ceil(needed.max())), 2)
    if (left := x.shape[0] * -(-x.shape[1] // spacing)) < _FEWEST_LEFT:
        raise ValueError(
            f"draws come from a Markov chain that mixes so slowly that these {len(flat):,} are "
            f"too few: they are worth about {left} independent ones. Run it longer, and leave out "
            "its warm-up"
        )
    return spacing
