"""What `coverage` found, in words and in a figure."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.inputs.labels import Names
from regcvx.results.plots import new_axes, plot_share
from regcvx.results.statistics import Text


class Part(NamedTuple):
    """The coverage over some `entries`, which is a mask, with its Monte Carlo error."""

    coverage: float
    standard_error: float
    entries: Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Coverage:
    """What `coverage` found.

    Attributes
    ----------
    pointwise, standard_error : ndarray
        For each entry, the share of repeats in which its band held the truth, and the Monte Carlo
        error of that share. Both have the model's shape, as has the bands' mean `width`.
    overall, overall_error : float
        The same over all entries, whose errors are correlated within a repeat.
    parts : dict
        The same over the entries where the truth is "zero", or "flat", and over the rest, which are
        "nonzero", or "not flat"; the worst first. Each has `coverage`, `standard_error` and a mask
        of its `entries`. A sparse prior covers the first kind easily, so `overall` flatters it.
    strengths : ndarray or None
        With `tune`, the strength that was chosen in each repeat.
    certified : float
        The share of all draws that were.
    """

    pointwise: Array
    standard_error: Array
    width: Array
    overall: float
    overall_error: float
    certified: float
    level: float
    repeats: int
    draws: int
    seed: int
    names: Names | None
    parts: dict[str, Part] = field(default_factory=dict)
    strengths: Array | None = None

    def summary(self) -> str:
        worst = np.unravel_index(np.argmin(self.pointwise), self.pointwise.shape)
        place = (
            self.names[worst[0]] if self.names and len(worst) == 1 else ", ".join(map(str, worst))
        )
        # With a margin of three errors, a calibrated band is counted about once in 300.
        short = self.pointwise < self.level - 3 * np.sqrt(
            self.level * (1 - self.level) / self.repeats
        )
        tuned = ", tuned in each" * (self.strengths is not None)
        shares = [
            f"{share:.1%} ± {error:.1%} over {entries.sum():,} entries where the truth is {name}"
            for name, (share, error, entries) in self.parts.items()
        ]
        shares.append(f"{self.overall:.1%} ± {self.overall_error:.1%} over all entries")
        return Text(
            f"{100 * self.level:g}% bands, in {self.repeats} repeats of {self.draws} draws{tuned} "
            f"({self.certified:.1%} certified, seed {self.seed})\n"
            "coverage     " + "\n             ".join(shares) + "\n"
            f"worst entry  {self.pointwise[worst]:.1%} ± {self.standard_error[worst]:.1%}"
            f"{f', at {place}' if place else ''}\n"
            f"too low      {short.sum()} of {short.size} entries, by over three standard errors\n"
            f"mean width   {self.width.mean():.3g}"
        )

    def __repr__(self) -> str:
        return self.summary()

    def plot(self, ax: Any = None) -> Any:
        """Each entry's coverage, beside the nominal level."""
        title = f"coverage of the {100 * self.level:g}% bands"
        return plot_share(
            new_axes(ax), self.pointwise, self.standard_error, self.level, title, self.names
        )
