"""One p-value for the largest of many differences in mean rank (Westfall and Young, 1993).

Ranks are taken over both sets of draws, so under the hypothesis any split of them is as likely as
the true one, with ties and atoms too. The true split's difference is first reduced by all that the
tolerance could explain, which only makes the test more cautious.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.stats import rankdata

from regcvx.inputs.arrays import Array
from regcvx.studies.compare.chunks import CHUNK
from regcvx.studies.compare.statistics import Family

POWER = 1.28  # standard errors past the critical value, at which 9 tests in 10 reject
_PERMUTATIONS = (999, 9999)  # within these, enough for a p-value of a quarter of alpha
_ROUNDING = 1e-4  # of a score that was summed in single precision, so that ties stay ties
_TYPICAL, _UNIFORM = 4, 3**0.5  # a critical score; the largest standardized rank if there is no tie
_BLOCK = 200  # permutations that are multiplied at once, at most
_HELD = 10 * CHUNK  # ranks, and labels of permuted draws, that are multiplied at once


class RankTest:
    """The first `count` of each statistic's values are under test, and the `exact` rest are not."""

    def __init__(self, count: int, exact: int, alpha: float, rng: np.random.Generator) -> None:
        self.count, self.total, self.alpha = count, count + exact, alpha
        permutations = int(np.clip(np.ceil(4 / alpha) - 1, *_PERMUTATIONS))
        split = np.arange(self.total) < count
        step = int(np.clip(_HELD // self.total, 1, _BLOCK))
        sizes = np.diff([*range(0, permutations, step), permutations])
        self.splits = [np.packbits(rng.permuted(np.tile(split, (k, 1)), axis=1), 1) for k in sizes]
        self._largest = np.zeros(permutations)
        self.waiting: list[Array] = []  # standardized ranks that no permutation has seen yet
        self.peaks: list[Array] = []  # each statistic's largest standardized rank
        self.error = np.sqrt(count * exact / (self.total - 1))  # of a sum of `count` of those

    def add(self, family: Family) -> Array:
        """Each statistic's score: its difference beyond the tolerance, in standard errors."""
        scores, count = np.zeros(len(family.value)), self.count
        varying = np.flatnonzero(family.value.max(axis=1) > family.value.min(axis=1))
        if not len(varying):
            return scores
        value = family.value[varying]
        low, high = family.low[varying, :count], family.high[varying, :count]
        if value.dtype == bool:
            ranks, ends = value.astype(np.float32), np.sum([low, high], axis=2)
        else:
            ranks, ends = rankdata(value, axis=1), ranks_among(value, low, high).sum(axis=2)
        centre, spread = ranks.mean(axis=1, dtype=float), ranks.std(axis=1, dtype=float)
        expected = ranks[:, count:].mean(axis=1, dtype=float) * count
        beyond = np.maximum(np.maximum(ends[0] - expected, expected - ends[1]), 0.0)
        peaks = np.maximum(ranks.max(axis=1) - centre, centre - ranks.min(axis=1)) / spread
        spread *= self._tail(peaks)
        scores[varying] = beyond * (1 - count / self.total) / (spread * self.error)
        standard = ((ranks - centre[:, None]) / spread[:, None]).astype(np.float32)
        self.peaks.append(np.abs(standard).max(axis=1))
        self.waiting.append(standard)
        if sum(each.size for each in self.waiting) >= _HELD:
            self._permute()
        return scores

    def _permute(self) -> None:
        """Bring each permutation's largest score up to date with the waiting statistics."""
        standard, self.waiting = np.concatenate(self.waiting).T, []
        labels = (np.unpackbits(bits, 1, self.total).astype(np.float32) for bits in self.splits)
        sums = np.concatenate([np.abs(each @ standard).max(axis=1) for each in labels])
        self._largest = np.maximum(self._largest, sums / self.error)

    @property
    def largest(self) -> Array:
        """Return each permutation's largest score, over all statistics so far."""
        if self.waiting:
            self._permute()
        return self._largest

    def _tail(self, peaks: Array) -> Array:
        """By about how much a rare event's score strays further than a Gaussian one.

        Without this, a few rare events would set the critical value for every statistic. It comes
        from Bernstein's inequality, and depends on the pooled draws alone, so the test stays exact.
        """
        excess = _TYPICAL * np.maximum(peaks - _UNIFORM, 0.0) / (6 * self.error)
        return np.asarray(excess + np.sqrt(1 + excess**2))

    def p_value(self, score: float) -> float:
        """By the permutations; and past all of them, by a bound if that is lower."""
        reached = int(np.sum(self.largest >= score - _ROUNDING))
        share = (1 + reached) / (1 + len(self.largest))
        return share if reached else min(share, self._bound(score))

    def _bound(self, score: float) -> float:
        """Bernstein's inequality, which holds without replacement too (Hoeffding, 1963)."""
        size, peaks = score * self.error, np.concatenate([np.zeros(0), *self.peaks]).astype(float)
        fewer = min(self.count, self.total - self.count)
        return float(2 * np.exp(-(size**2) / (2 * (fewer + peaks * size / 3))).sum())

    def critical(self) -> float:
        """The score past which the draws are inconsistent."""
        if not self.peaks:
            return 0.0
        allowed = int(self.alpha * (1 + len(self.largest)))
        if allowed or self._bound(self.largest.max()) <= self.alpha:
            return float(np.sort(self.largest)[-max(allowed, 1)])
        return float(brentq(lambda score: self._bound(score) - self.alpha, 0, 1e6))


def ranks_among(value: Array, *others: Array) -> Array:
    """Return the mid-ranks that other arrays would have among the values, row by row, sorted."""
    ordered, found = np.sort(value, axis=1), np.sort(np.array(others, dtype=float), axis=2)
    for k, row in enumerate(ordered):
        places = row.searchsorted(found[:, k], "left") + row.searchsorted(found[:, k], "right")
        found[:, k] = (places + 1) / 2
    return found
