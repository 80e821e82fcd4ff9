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
        The share of all draws that were certified; NaN for a band of the user's own.
    interval : {"plain", "refit", "calibrated", "function"}
        The kind of band that was scored.
    of_magnitude : bool
        Whether x, or the quantity `of`, is complex. The bands and the truth are then magnitudes.
    attainable : float
        What a perfect model would score. The band between the quantiles of n draws holds
        (n − 1) / (n + 1) times its level, such as 90.4% for 95% and 40 draws. For the other kinds
        of band it is the level.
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
    interval: str = "plain"
    of_magnitude: bool = False

    @property
    def _from_quantiles(self) -> bool:
        return self.interval in ("plain", "refit")

    @property
    def _of(self) -> str:
        return " of the magnitude" * self.of_magnitude

    @property
    def attainable(self) -> float:
        return self.level * ((self.draws - 1) / (self.draws + 1) if self._from_quantiles else 1.0)

    def summary(self) -> str:
        """Return the coverage of each kind of entry, beside what a perfect model would score."""
        worst = np.unravel_index(np.argmin(self.pointwise), self.pointwise.shape)
        place = (
            self.names[worst[0]] if self.names and len(worst) == 1 else ", ".join(map(str, worst))
        )
        # With a margin of three errors, a band that is right is counted about once in 300.
        due = self.attainable
        short = self.pointwise < due - 3 * np.sqrt(due * (1 - due) / self.repeats)
        tuned = ", tuned in each" * (self.strengths is not None)
        shares = [
            f"{share:.1%} ± {error:.1%} over {entries.sum():,} entries where the truth is {name}"
            for name, (share, error, entries) in self.parts.items()
        ]
        shares.append(f"{self.overall:.1%} ± {self.overall_error:.1%} over all entries")
        kind = {"refit": "refitted bands", "calibrated": "calibrated bands"}.get(
            self.interval, "bands"
        )
        made = f" of {self.draws} draws{tuned} ({self.certified:.1%} certified, seed {self.seed})"
        if self.interval == "function":
            kind, made = "bands of your own", f"{tuned} (seed {self.seed})"
        few = f" with {self.draws} draws" * self._from_quantiles
        return Text(
            f"{100 * self.level:g}% {kind}{self._of}, in {self.repeats} repeats{made}\n"
            "coverage     " + "\n             ".join(shares) + "\n"
            f"to compare   a perfect model would score {due:.1%}{few}\n"
            f"worst entry  {self.pointwise[worst]:.1%} ± {self.standard_error[worst]:.1%}"
            f"{f', at {place}' if place else ''}\n"
            f"too low      {short.sum()} of {short.size} entries, by over three standard errors\n"
            f"mean width   {self.width.mean():.3g}"
        )

    def __repr__(self) -> str:
        return self.summary()

    def plot(self, ax: Any = None) -> Any:
        """Each entry's coverage, beside the nominal level."""
        title = f"coverage of the {100 * self.level:g}% bands{self._of}"
        return plot_share(
            new_axes(ax), self.pointwise, self.standard_error, self.level, title, self.names
        )
