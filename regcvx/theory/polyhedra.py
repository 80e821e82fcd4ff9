"""The probability that a standard normal vector lies in a polyhedron.

Genz's separation of variables (1992): after a rotation, each inequality bounds one variable given
those before it, which leaves a bounded integrand on the unit cube, for randomized Sobol points.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtr, ndtri

from regcvx.inputs.arrays import Array

_REPLICATES = 8
_FIRST_POINTS = 512
_UNCORRELATED = 1e-10  # a correlation that changes no probability at the accuracy wanted
_QUANTILES = (1e-308, 1 - 1e-16)  # the doubles nearest to 0 and 1 whose normal quantiles are finite
_WEAK_PIVOT = 1e-3  # of the longest row: a shorter one would magnify rounding as an axis
_SPANNED = 1e-9  # of a unit row: what rounding leaves once the axes so far span it
_LEAST_MASS = 1e-300  # keeps a conditional mean finite far out in a tail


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


def probability(slabs: Slabs, tolerance: float, relative: float, seed: int) -> tuple[float, float]:
    """The probability and its standard error.

    Points are added until that error is below `tolerance` and below `relative` times the
    probability, or until a fixed amount of work is spent.
    """
    slabs = slabs[np.isfinite(slabs.lower) | np.isfinite(slabs.upper)]
    if not len(slabs.rows):
        return 1.0, 0.0
    count, labels = connected_components(
        np.abs(slabs.rows @ slabs.rows.T) > _UNCORRELATED, directed=False
    )
    parts = [_Integral(slabs[labels == label], seed) for label in range(count)]
    while True:
        value = float(np.prod([part.value for part in parts]))
        shares = [part.error / part.value if part.value else np.inf for part in parts]
        error = value * float(np.linalg.norm(shares)) if value else 0.0
        worst = parts[int(np.argmax(shares))]
        if (value and error <= min(tolerance, relative * value)) or not worst.unfinished:
            return value, error
        worst.refine()


class _Integral:
    """One group of slabs that is independent of the others."""

    def __init__(self, slabs: Slabs, seed: int) -> None:
        self.steps, self.seed = _separate(slabs), seed
        self.sums, self.points = np.zeros(_REPLICATES), 0
        self.most = min(2**16, 2**21 // (len(self.steps) + len(slabs.rows) // 8))
        self.refine()

    @property
    def unfinished(self) -> bool:
        return len(self.steps) > 1 and 2 * self.points <= self.most

    def refine(self) -> None:
        total, cube = max(2 * self.points, _FIRST_POINTS), len(self.steps) - 1
        if cube == 0:
            self.value, self.error = float(self._integrand(np.zeros((0, 1)))[0]), 0.0
            return
        net = _sobol(cube, total, self.seed)[:, self.points :]
        shifts = np.random.default_rng(self.seed).integers(2**30, size=(_REPLICATES, cube, 1))
        for k, shift in enumerate(shifts):
            for start in range(0, net.shape[1], 4096):
                points = ((net[:, start : start + 4096] ^ shift) + 0.5) / 2**30
                self.sums[k] += self._integrand(points).sum()
        self.points, self.value = total, float(self.sums.mean() / total)
        spread = np.std(self.sums / (self.sums.mean() or 1.0), ddof=1)
        self.error = self.value * float(spread) / _REPLICATES**0.5

    def _integrand(self, points: Array) -> Array:
        weight, drawn = np.ones(points.shape[1]), np.empty(points.shape)
        for j, step in enumerate(self.steps):
            shift = step.rows @ drawn[:j]
            lower = np.max(step.lower[:, None] - shift, axis=0)
            upper = np.min(step.upper[:, None] - shift, axis=0)
            side, start, mass = _interval(lower, upper)
            weight *= mass
            if j < len(points):
                quantile = np.where(side > 0, points[j], 1 - points[j])
                drawn[j] = side * ndtri(np.clip(start + quantile * mass, *_QUANTILES))
        return weight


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
