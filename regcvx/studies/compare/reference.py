"""The exact draws, and what they say of where to look."""

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import apply
from regcvx.results.samples import Samples
from regcvx.studies.compare.reading import FEWEST
from regcvx.studies.compare.sums import largest_change

PILOT = 200  # further exact draws, or a fifth of the given ones, that choose the statistics
MOST_RANKED = 20_000  # draws of either set, which bounds the memory that the permutations take
SHARE = 0.01  # of an entry's spread: a shift that 100,000 draws could barely show
_ROUNDING = 1e-9  # of an entry's size: the tolerance where it has no spread to speak of
_DIRECTIONS = 3  # of greatest variance, and as many of least
_SELDOM = 0.1  # of the draws: an entry that moves in fewer has no reliable spread of its own


class Pilot:
    """What some exact draws, which the test doesn't use, say of where to look.

    Attributes
    ----------
    spread
        The size of an entry's deviations from its `centre`, when it has any.
        An entry that seldom moves has shown too few, so its spread is at least its natural unit.
    directions
        Of greatest and then of least variance, in units of `spread`.
    """

    def __init__(self, x: Array, tolerance: Array | None, units: Array | None) -> None:
        self.centre, sizes = np.median(x, axis=0), np.abs(x).max(axis=0)
        moves = np.abs(x - self.centre) > _ROUNDING * sizes
        spread = np.sqrt(np.sum((x - self.centre) ** 2 * moves, axis=0) / moves.sum(axis=0).clip(1))
        if units is None:  # an older file has none, so an entry that never moved takes the least
            least = spread[spread > 0].min() if spread.any() else SHARE**2 * (sizes.max() or 1.0)
            units = np.where(spread > 0, spread, least)
        self.spread = np.where(moves.mean(axis=0) < _SELDOM, np.maximum(spread, units), spread)
        default = np.maximum(SHARE * self.spread, _ROUNDING * sizes)
        self.tolerance = default if tolerance is None else tolerance
        likely = np.array([x.min(axis=0), x.max(axis=0), self.centre, 0 * sizes])
        self.atoms = np.where([np.sum(x == each, axis=0) > 1 for each in likely], likely, np.nan)
        scaled = (x - x.mean(axis=0)) / self.spread
        axes = np.linalg.svd(scaled, full_matrices=False)[2][: len(x) - 1]
        self.each_end = min(_DIRECTIONS, len(axes) // 2)
        self.directions = np.vstack([axes[: self.each_end], axes[::-1][: self.each_end]])

    def snapped(self, x: Array, entries: slice = slice(None)) -> Array:
        """Values near an atom go onto it, so that a zero which is only small ranks as a zero."""
        for atoms in self.atoms[:, entries]:
            if not np.isnan(atoms).all():
                x = np.where(np.abs(x - atoms) <= 2 * self.tolerance[entries], atoms, x)
        return x


class Reference:
    """The exact draws: a few for the pilot, and the rest, `x`, to test against.

    The statistics are taken of a draw's *features*. They are x itself where minimizers are unique.
    Otherwise only what all minimizers share may be judged, and they are the whitened fit M x.

    Attributes
    ----------
    pilot, feature_pilot
        What the first draws say of x, and of the features.
    """

    def __init__(self, samples: Samples, tolerance: Array | None) -> None:
        self.samples, self.objective = samples, samples._source.objective
        self.default_tolerance, self.shared_only = tolerance is None, samples._many_minimizers
        count = min(PILOT, max(len(samples) // 5, FEWEST // 2))
        self.first, self.x = np.split(samples._flat[: count + MOST_RANKED], [count])
        self.pilot = self.feature_pilot = Pilot(self.first, tolerance, samples._units)
        if not self.shared_only:
            return
        if self.objective is None:
            raise ValueError(
                "reference has minimizers that aren't unique, so only the fit and objective can "
                "be compared, and draws from a file have no A. Pass the model as the reference"
            )
        fits, design = self.features(self.first), self.objective.design
        slack = None if tolerance is None else largest_change(design.matrix, tolerance)
        self.feature_pilot = Pilot(fits, slack, np.ones(fits.shape[1]))

    def features(self, x: Array) -> Array:
        """Return the features of each row of x."""
        if not (self.shared_only and self.objective):
            return x
        return apply(self.objective.design.matrix, x)

    def label(self, k: int) -> str:
        """Return the name of a feature."""
        exact = self.samples
        if self.shared_only:
            return f"row {k} of the whitened fit"
        index = np.unravel_index(k, exact.shape, order=exact.order)
        return str(exact.names[k]) if exact.names else f"x[{', '.join(map(str, index))}]"
