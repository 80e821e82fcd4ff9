"""Draws as `compare` holds them, and how well their chains have mixed."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.results.comparison import Finding
from regcvx.studies.compare import chains
from regcvx.studies.compare.layouts import arrange
from regcvx.studies.compare.pilot import Pilot

DIMENSION = "face dimension"  # among the values; the others are hyperparameters


@dataclass(frozen=True, eq=False)
class Recorded:
    """Draws, a row each, with their `chains` end to end.

    `values` has what else is known of each draw, in the three columns (value, lowest, highest). The
    last two allow for the error that is accepted in x.
    """

    x: Array
    chains: int = 1
    values: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.x)

    def take(self, rows: Any) -> "Recorded":
        """Return some draws: by a slice, a vector of rows, or a matrix of rows for chains."""
        count, rows = (len(rows), rows.ravel()) if np.ndim(rows) == 2 else (1, rows)
        return Recorded(self.x[rows], count, {name: own[rows] for name, own in self.values.items()})

    def with_values(self, values: dict[str, Array]) -> "Recorded":
        """Return the draws with further values; a vector has no error to allow for."""
        wide = {
            name: np.broadcast_to(own.reshape(len(self), -1), (len(self), 3))
            for name, own in values.items()
        }
        return replace(self, values=self.values | wide)

    def followed_by(self, other: "Recorded") -> "Recorded":
        """Return both sets of draws as one, with the values that both have."""
        shared = (name for name in self.values if name in other.values)
        values = {name: np.vstack([self.values[name], other.values[name]]) for name in shared}
        return Recorded(np.vstack([self.x, other.x]), 1, values)


def described(name: str) -> str:
    """Return the name of one of the values, as it stands in a sentence."""
    return "the face's dimension" if name == DIMENSION else name


class Mixing(NamedTuple):
    """How draws are laid out in chains, and how far apart they must be to be independent.

    `places` has the axes (chains, draws), and counts the rows. `notes` has a sentence on anything
    unusual in that layout.
    """

    places: Array
    spacing: int
    disagreement: Finding
    notes: list[str]

    @classmethod
    def of(cls, draws: Recorded, features: Array, pilot: Pilot, level: float) -> "Mixing":
        """Return the mixing of these draws. Chains disagree if the p-value is at most `level`."""
        ranks = chains.watched(features, pilot, (own[:, 0] for own in draws.values.values()))
        places, notes = arrange(ranks, draws.chains)
        ranks = ranks[places]
        spacing = chains.thinning(chains.within_chains(ranks)) if len(ranks) > 1 else 1
        disagreement = chains.disagreement(ranks, spacing)
        if disagreement.p_value > level:  # they agree, so what still parts them is slow mixing
            spacing = chains.thinning(ranks)
        return cls(places, spacing, disagreement, notes)

    @property
    def kept(self) -> Array:
        """Return the rows that are left after thinning."""
        count, length = self.places.shape
        return np.asarray(self.places[chains.thinned(count, length, self.spacing)])
