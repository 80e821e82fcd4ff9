"""The probability that a standard normal vector lies in a polyhedron.

Genz's separation of variables (1992): after a rotation, each inequality bounds one variable given
those before it, which leaves a bounded integrand on the unit cube, for randomized Sobol points.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from regcvx.inputs.arrays import Array

_REPLICATES = 8
_FIRST_POINTS = 512
_UNCORRELATED = 1e-10  # a correlation that changes no probability at the accuracy wanted
_QUANTILES = (1e-308, 1 - 1e-16)  # the doubles nearest to 0 and 1 whose normal quantiles are finite
_WEAK_PIVOT = 1e-3  # of the longest row: a shorter one would magnify rounding as an axis
_SPANNED = 1e-9  # of a unit row: what rounding leaves once the axes so far span it
_LEAST_MASS = 1e-300  # below this, a tail's mass is near underflow


@dataclass(frozen=True, eq=False)
class Slabs:
    """lower ≤ rows @ ε ≤ upper, for rows of length 1."""

    rows: Array
    lower: Array
    upper: Array

    def __getitem__(self, chosen: Array) -> "Slabs":
        return Slabs(self.rows[chosen], self.lower[chosen], self.upper[chosen])

    def __add__(self, other: "Slabs") -> "Slabs":
        pairs = ((self.rows, other.rows), (self.lower, other.lower), (self.upper, other.upper))
        return Slabs(*map(np.concatenate, pairs))

    def contain(self, noise: Array) -> bool:
        values = self.rows @ noise
        return bool(np.all((self.lower <= values) & (values <= self.upper)))


def log_probability(
    slabs: Slabs, tolerance: float, relative: float, seed: int
) -> tuple[float, float]:
    """Return the logarithm of the probability, and the probability's relative standard error.

    Points are added until the standard error is below `tolerance` and below `relative` times the
    probability, or until a fixed amount of work is spent. If no point has met the polyhedron by
    then, the result is (−∞, ∞).
    """
    slabs = slabs[np.isfinite(slabs.lower) | np.isfinite(slabs.upper)]
    if not len(slabs.rows):
        return 0.0, 0.0
    count, labels = connected_components(
        np.abs(slabs.rows @ slabs.rows.T) > _UNCORRELATED, directed=False
    )
    parts = [_Integral(slabs[labels == label], seed) for label in range(count)]
    while True:
        log, errors = sum(part.log for part in parts), [part.error for part in parts]
        error, worst = float(np.linalg.norm(errors)), parts[int(np.argmax(errors))]
        if any(part.log == -np.inf and not part.error for part in parts):
            return -np.inf, 0.0
        met = log > -np.inf and error <= relative and np.exp(log) * error <= tolerance
        if met or not worst.unfinished:
            return log, error
        worst.refine()


class _Integral:
    """One group of slabs that is independent of the others: its `log`, and its relative `error`."""

    def __init__(self, slabs: Slabs, seed: int) -> None:
        self.steps, self.seed = _separate(slabs), seed
        self.log_sums, self.points = np.full(_REPLICATES, -np.inf), 0
        self.most = min(2**16, 2**21 // (len(self.steps) + len(slabs.rows) // 8))
        self.refine()

    @property
    def unfinished(self) -> bool:
        return len(self.steps) > 1 and 2 * self.points <= self.most

    def refine(self) -> None:
        total, cube = max(2 * self.points, _FIRST_POINTS), len(self.steps) - 1
        if cube == 0:
            self.log, self.error = float(self._log_integrand(np.zeros((0, 1)))[0]), 0.0
            return
        net = _sobol(cube, total, self.seed)[:, self.points :]
        shifts = np.random.default_rng(self.seed).integers(2**30, size=(_REPLICATES, cube, 1))
        for k, shift in enumerate(shifts):
            for start in range(0, net.shape[1], 4096):
                logs = self._log_integrand(((net[:, start : start + 4096] ^ shift) + 0.5) / 2**30)
                self.log_sums[k] = np.logaddexp(self.log_sums[k], _log_sum(logs))
        mean = _log_sum(self.log_sums) - np.log(_REPLICATES)
        self.points, self.log, self.error = total, float(mean - np.log(total)), np.inf
        if mean > -np.inf:
            self.error = float(np.std(np.exp(self.log_sums - mean), ddof=1)) / _REPLICATES**0.5

    def _log_integrand(self, points: Array) -> Array:
        logs, drawn = np.zeros(points.shape[1]), np.empty(points.shape)
        for j, step in enumerate(self.steps):
            shift = step.rows @ drawn[:j]
            lower = np.max(step.lower[:, None] - shift, axis=0)
            upper = np.min(step.upper[:, None] - shift, axis=0)
            log_mass, value = _truncated_normal(lower, upper, points[j] if j < len(points) else 0.5)
            logs += log_mass
            drawn[j : j + 1] = value
        return logs


def _log_sum(logs: Array) -> float:
    top = logs.max()
    return float(top + np.log(np.exp(logs - top).sum())) if top > -np.inf else -np.inf


def _truncated_normal(lower: Array, upper: Array, quantile: Array | float) -> tuple[Array, Array]:
    """Return the logarithm of each interval's normal mass, and this quantile within it."""
    side, start, mass = _interval(lower, upper)
    quantile = np.where(side > 0, quantile, 1 - quantile)
    value = ndtri(np.clip(start + quantile * mass, *_QUANTILES))
    with np.errstate(divide="ignore"):
        log_mass = np.log(mass)
        if (far := (mass < _LEAST_MASS) & (lower < upper)).any():  # Φ itself underflows there
            low, high = log_ndtr(np.sort(side[far] * [lower[far], upper[far]], axis=0))
            log_mass[far] = high + np.log(-np.expm1(low - high))
            value[far] = ndtri_exp(np.logaddexp(low, np.log(quantile[far]) + log_mass[far]))
    return log_mass, side * value


@lru_cache(maxsize=64)
def _sobol(dimension: int, count: int, seed: int) -> Array:
    """Scrambled points as 30-bit integers, a column each. Any shorter set is its beginning."""
    from scipy.stats import qmc

    points = qmc.Sobol(dimension, bits=30, rng=seed).random(count)
    return np.ascontiguousarray((points.T * 2**30).astype(np.int32))


def _interval(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Mirror an interval into the left tail, where Φ is accurate: (sign, Φ(start), mass)."""
    mirrored = lower > 0
    start = ndtr(np.where(mirrored, -upper, lower))
    mass = np.maximum(ndtr(np.where(mirrored, -lower, upper)) - start, 0.0)
    return np.where(mirrored, -1.0, 1.0), start, mass


def _separate(slabs: Slabs) -> list[Slabs]:
    """For each new variable v, the slabs lower ≤ v + rows @ (the earlier ones) ≤ upper.

    The least likely slab goes first, which flattens the integrand.
    """
    rest, lower, upper = slabs.rows.copy(), slabs.lower, slabs.upper
    known, typical, steps = np.zeros((len(rest), 0)), np.zeros(len(rest)), []
    while len(rest):
        spread = np.linalg.norm(rest, axis=1)
        ends = (lower - typical) / spread, (upper - typical) / spread
        mass = np.where(spread > _WEAK_PIVOT * spread.max(), _interval(*ends)[2], np.inf)
        pick = int(np.argmin(mass))
        axis = rest[pick] / spread[pick]
        along = rest @ axis
        rest -= np.outer(along, axis)
        done = np.linalg.norm(rest, axis=1) < _SPANNED
        done &= along != 0
        bounds = np.sort([lower[done] / along[done], upper[done] / along[done]], axis=0)
        steps.append(Slabs(known[done] / along[done, None], *bounds))
        a, b = np.clip([ends[0][pick], ends[1][pick]], -40, 40)
        mean = (np.exp(-a * a / 2) - np.exp(-b * b / 2)) / (2 * np.pi) ** 0.5
        typical = typical + along * np.clip(mean / max(mass[pick], _LEAST_MASS), a, b)
        known = np.column_stack([known, along])
        rest, lower, upper, known, typical = (
            v[~done] for v in (rest, lower, upper, known, typical)
        )
    return steps
