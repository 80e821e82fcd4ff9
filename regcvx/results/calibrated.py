"""What `calibrate` found, in words and in a figure."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.inputs.labels import Names
from regcvx.results.draws import Draws
from regcvx.results.plots import plane_of
from regcvx.results.samples import Samples
from regcvx.results.statistics import MOST_NAMES, Text
from regcvx.results.summary import labelled, trust_rows


class Widened(NamedTuple):
    """This is the median `widening` of some `entries`, and how often their plain bands `held`."""

    widening: float
    held: float
    entries: Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Calibrated:
    """This is a band that `calibrate` has widened.

    Attributes
    ----------
    lower, upper : ndarray
        Its ends, in the shape of x or of the derived quantity. If that is complex, the band and the
        estimate are of its magnitude.
    widening : ndarray
        By how many of its own widths each entry's band grew at both ends. For a plain band of width
        0, the unit is a width that the entry had in the simulations.
    plain_lower, plain_upper : ndarray
        The band before that, which is the `credible_interval` of the `samples`.
    estimate : ndarray
        The refitted MAP estimate that stood in for the truth, or its derived quantity.
    kinds : dict
        For each kind of entry in the estimate, its median `widening`, the share of simulations in
        which the plain band `held` it, and a mask of its `entries`.
    samples : Samples
        The draws for the real data.
    certified : float
        The share of the simulations' draws that were certified.
    """

    lower: Array
    upper: Array
    widening: Array
    plain_lower: Array
    plain_upper: Array
    estimate: Array
    kinds: dict[str, Widened]
    samples: Samples
    certified: float
    level: float
    repeats: int
    draws: int
    seed: int
    _values: Draws  # of the quantity that the band is for

    @property
    def names(self) -> Names | None:
        """The names of the band's entries, if they have any."""
        return self._values.names

    @property
    def _label(self) -> str:
        return self._values._of_magnitude(f"{100 * self.level:g}% calibrated band")

    def summary(self) -> str:
        """Return how far each kind of entry was widened; and the band, if it has few entries."""
        kinds = [
            f"{own.widening:.2f} widths at each end for {own.entries.sum():,} entries where the "
            f"estimate is {name}, which the plain band held {own.held:.0%} of the time"
            for name, own in self.kinds.items()
        ]
        own, plain = np.mean(self.upper - self.lower), np.mean(self.plain_upper - self.plain_lower)
        rows = {
            "median widening": "\n".join(kinds),
            "mean width": f"{own:.3g}, from {plain:.3g}",
            **trust_rows(self.samples, self._values),
            "no guarantee": "the simulations lack what the estimate lacks, such as weak entries",
        }
        heading = (
            f"{self._label}, from {self.repeats} simulations of {self.draws} draws "
            f"({self.certified:.1%} certified, seed {self.seed})"
        )
        return Text("\n".join([heading, *labelled(rows), *self._table_lines()]))

    def _table_lines(self) -> list[str]:
        """Return a table of each entry's estimate and band, or nothing if there are many."""
        if np.size(self.lower) > MOST_NAMES:
            return []
        names, order = self._values._entry_names(), self._values.order
        width = max(len(str(name)) for name in names)
        columns = (np.ravel(own, order) for own in (self.estimate, self.lower, self.upper))
        return [
            "",
            " " * width + "".join(f"{head:>11}" for head in ("estimate", "lower", "upper")),
            *(
                f"{name!s:{width}}" + "".join(f"{value:11.4g}" for value in row)
                for name, *row in zip(names, *columns, strict=True)
            ),
        ]

    def __repr__(self) -> str:
        return self.summary()

    def plot(self, ax: Any = None, *, truth: Any = None) -> Any:
        """Plot the band around the plain one, with the estimate; for an image, the band's width."""
        values, label = self._values, self._label
        if plane_of(self.lower).ndim == 2:
            width = values._profile(ax, self.upper - self.lower, f"width of the {label}")
            return values._mark_undetermined(width)
        ax = values.plot(ax, truth=truth, level=self.level)
        if values.shape:
            values._fill_band(ax, self.lower, self.upper, color="C2", zorder=0, label=label)
            ax.plot(plane_of(self.estimate), color="C2", label="refitted estimate", **values._line)
        else:
            ax.axvspan(self.lower, self.upper, color="C2", alpha=0.3, lw=0, zorder=0, label=label)
            ax.axvline(self.estimate, color="C2", label="refitted estimate")
        return values._legend(ax)
