"""Whether two series of a Markov chain's statistics have the same mean, pair by pair.

Each draw has a *twin*, which an exact step made from it. The twin of draw k is distributed as what
the sampler itself should have made next. So once the two series are lined up, their differences are
nearly uncorrelated, however slowly the chain mixes. What correlation is left, as after thinning, is
estimated and allowed for.
"""

import numpy as np
from scipy import special
from scipy.stats import rankdata

from regcvx.inputs.arrays import Array
from regcvx.results.precision import correlation_time
from regcvx.studies.compare.permutation import ranks_among
from regcvx.studies.compare.statistics import Family

# The variance of a mean is estimated from autocorrelations out to about twice the correlation time
# on either side. That leaves about one degree of freedom for each five correlation times.
_TIMES_FOR_EACH_FREEDOM = 5.0


def normal_score(size: Array, error: Array, freedom: Array) -> Array:
    """Return the normal score that is as unlikely as `size` / `error` is under Student's t."""
    tail = special.stdtr(np.maximum(freedom, 1.0), -size / error)
    return np.asarray(-special.ndtri(np.maximum(tail, np.finfo(float).tiny)))


def error_and_freedom(series: Array, least_time: float = 1.0) -> tuple[Array, Array]:
    """Return the standard error of each mean, and its degrees of freedom.

    The axes are (chains, draws, statistics), and the values are of order 1.
    """
    count, times = series.shape[0] * series.shape[1], correlation_time(series).clip(least_time)
    error = np.sqrt(series.var(axis=(0, 1), ddof=1) * times / count)
    return np.maximum(error, 1 / count), count / (_TIMES_FOR_EACH_FREEDOM * times)


def differences(own: Array, twins: Array, chains: int) -> Array:
    """Return own − twins with the axes (chains, draws, statistics), from a row for each statistic.

    A twin stands for the sampler's value in the same draw or in the next, according to the order of
    its updates. The mean is the same either way, and the closer match shows its error better.
    """
    own, twins = (each.T.reshape(chains, -1, len(each)) for each in (own, twins))
    same, later = own - twins, np.roll(own, -1, axis=1) - twins
    return np.where(later.var((0, 1)) < same.var((0, 1)), later, same)


class PairedTest:
    """The first half of each statistic's values are under test, and the rest are their twins.

    A slow chain may never once show a rare event, and that series then looks uncorrelated. So each
    is taken to be as slow as the `watched` statistics are. Their ranks have a row for each draw and
    then for each twin. The twins' noise is half of a difference, and halves its correlation.
    """

    def __init__(self, chains: int, watched: Array) -> None:
        self.chains, self.statistics, self.least_time = chains, 0, 1.0
        if watched.size:
            own, twins = np.split(watched.T, 2, axis=1)
            self.least_time = 2 * correlation_time(differences(own, twins, chains)).mean() - 1

    def add(self, family: Family) -> Array:
        """Return each statistic's normal score, for its difference in rank beyond the tolerance."""
        scores, total = np.zeros(len(family.value)), family.value.shape[1]
        varying = np.flatnonzero(family.value.max(axis=1) > family.value.min(axis=1))
        if not len(varying):
            return scores
        value = family.value[varying]
        ends = (each[varying, : total // 2] for each in (family.low, family.high))
        low, high = ranks_among(value, *ends).mean(axis=2) / total
        own, twins = np.split(rankdata(value, axis=1) / total, 2, axis=1)
        beyond = np.max([low - twins.mean(axis=1), twins.mean(axis=1) - high, 0 * low], axis=0)
        errors = error_and_freedom(differences(own, twins, self.chains), self.least_time)
        scores[varying] = normal_score(beyond, *errors)
        self.statistics += len(varying)
        return scores

    def p_value(self, score: float) -> float:
        """Return the chance of so high a score among all the statistics, by a union bound."""
        return float(min(max(self.statistics, 1) * 2 * special.ndtr(-score), 1.0))
