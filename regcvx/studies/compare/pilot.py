"""What a few exact draws say of where to look."""

import numpy as np

from regcvx.inputs.arrays import Array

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
