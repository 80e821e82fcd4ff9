"""What `compare` found, in words and in a figure."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from regcvx.inputs.arrays import Array
from regcvx.results.draws import Draws
from regcvx.results.faces import DrawsOnFaces
from regcvx.results.plots import new_row, plot_departure
from regcvx.results.statistics import Text
from regcvx.results.summary import upward


class Finding(NamedTuple):
    """Of the statistics of one `kind`, the one that differs most.

    `score` is the difference in mean rank, in standard errors, and `p_value` allows for all the
    other statistics. `draws` and `exact` are its mean over either set. A finding that isn't about
    the ranks of two sets of draws, such as "chains" or "strength given x", has the normal score of
    its p-value, up to 38.
    """

    kind: str
    score: float
    p_value: float
    statistic: str
    draws: float
    exact: float

    @classmethod
    def of(cls, kind: str, p_value: Any, statistic: str, draws: Any, exact: Any) -> "Finding":
        """Return a finding that isn't about ranks, with the normal score of its p-value."""
        p_value = min(float(p_value), 1.0)
        score = abs(float(ndtri(max(p_value, np.finfo(float).tiny) / 2)))
        return cls(kind, score, p_value, statistic, float(draws), float(exact))

    def sharing(self, share: float) -> "Finding":
        """Return the finding, its p-value allowing for the tests with the rest of alpha."""
        return self._replace(p_value=min(self.p_value / share, 1.0))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison:
    """The verdict of `compare`. As a condition, it is true if the draws are consistent.

    Attributes
    ----------
    consistent : bool
        Whether `p_value` is above `alpha`.
    p_value : float
        Over all statistics together.
    tolerance : float
        The error in an entry that was accepted; the median, where entries differ.
    findings : tuple
        For each kind of statistic, the one that differs most, the largest first. Each has `kind`,
        `statistic`, `score`, `p_value`, and the means `draws` and `exact`.
    at_fault : tuple of str
        For a hierarchical sampler, the updates that were shown to be wrong: a hyperparameter's
        name, or "x". One wrong update shifts all the others' values too, which `findings` lists.
    count, thinning : int
        Of the draws that were given, one in `thinning` was tested.
    detectable_shift, detectable_spread : float
        A shift in one entry's mean, and a change in its spread, as shares of its standard
        deviation, that would be caught 9 times in 10 in even the worst entry. Less may be missed.
    shared_only : bool
        Whether minimizers aren't unique, so that only the fit and the objective were judged.
    mean_shift, spread_ratio : ndarray
        For each entry, the draws' mean less the exact one, and their standard deviation, both over
        the exact standard deviation; NaN where that is 0.
    exact : Samples, Chains or Draws
        The reference, which another call can use again.
    """

    consistent: bool
    p_value: float
    alpha: float
    tolerance: float
    findings: tuple[Finding, ...]
    count: int
    thinning: int
    detectable_shift: float
    detectable_spread: float
    mean_shift: Array
    spread_ratio: Array
    exact: Draws
    at_fault: tuple[str, ...] = ()
    _tested: tuple[int, int]
    _critical: float
    _default_tolerance: bool
    _with_model: bool
    shared_only: bool = False
    _typical_shift: float
    _worst_entry: str
    _constant: tuple[int, float]  # entries that never moved, and the shift that they can hide
    _notes: tuple[str, ...]
    _on_updates: tuple[str, ...] = ()  # sentences on a hierarchical sampler's updates

    def __bool__(self) -> bool:
        return self.consistent

    def __repr__(self) -> str:
        return self.summary()

    def summary(self) -> str:
        verdict = "consistent" if self.consistent else "NOT consistent"
        p_value = f"p = {self.p_value:.3g}" if self.p_value > 1e-15 else "p < 1e-15"
        share = " in a typical entry, which is 1% of its spread" * self._default_tolerance
        quality = self.exact._quality
        lines = [
            f"The draws are {verdict} with the {quality} distribution: {p_value}, at alpha = "
            f"{self.alpha:g}.",
            *self._on_updates,
            f"{self._tested[0]:,} draws were tested against {self._tested[1]:,} {quality} ones, "
            f"to a tolerance of {self.tolerance:.2g}{share}.",
        ]
        lines += [*self.exact._caveat, *self._notes]
        if self.shared_only:
            lines.append(
                "The minimizer is not unique, so only what all minimizers share was judged: the "
                "fit A x (with L x), the constraints, the penalty and the objective."
            )
        if self.thinning > 1:
            lines.append(
                f"The {self.count:,} draws are correlated, as a Markov chain's are, so they were "
                f"thinned to one in {self.thinning}."
            )
        exact = self.exact
        if isinstance(exact, DrawsOnFaces) and (unproved := int(np.sum(~exact.certified))):
            lines.append(
                f"{unproved:,} of the {quality} draws aren't certified; their largest error "
                f"bound is {upward(exact.error_bound.max())}."
            )
        if isinstance(exact, DrawsOnFaces) and not self._with_model:
            lines.append(
                "The reference has no model, so whatever needs one wasn't tested, such as the "
                "misfit. To test that too, pass model=."
            )
        return Text("\n".join(lines + (self._passed() if self.consistent else self._failed())))

    def _passed(self) -> list[str]:
        lines = [
            f"The test could have missed a shift in one entry of up to "
            f"{self.detectable_shift:.2g} standard deviations, or a change in its spread of "
            f"{self.detectable_spread:.0%}."
        ]
        if self.detectable_shift > 1.5 * self._typical_shift:
            lines.append(
                f"That is at {self._worst_entry}, whose spread is small beside its tolerance. In a "
                f"typical entry, the shift is {self._typical_shift:.2g}."
            )
        if count := self._constant[0]:
            lines.append(
                f"{count:,} entries never moved in the exact draws; there it could have missed a "
                f"shift of up to {self._constant[1]:.2g}."
            )
        return lines

    def _failed(self) -> list[str]:
        shown = [each for each in self.findings if each.p_value <= self.alpha]
        width = max(len(each.statistic) for each in shown)
        kinds = max(16, *(len(each.kind) + 2 for each in shown))
        lines = [
            "",
            f"{'kind':{kinds}}{'where it differs most':{max(width, 21)}}"
            f"{'draws':>11}{'exact':>11}{'score':>8}",
            *(
                f"{each.kind:{kinds}}{each.statistic:{max(width, 21)}}"
                f"{each.draws:11.4g}{each.exact:11.4g}{each.score:8.1f}"
                for each in shown
            ),
            "",
            "Those are means, except for one draw or a correlation. A score of ranks, in standard "
            f"errors, counts past {self._critical:.1f}.",
        ]
        if np.isfinite(self.spread_ratio).any() and not self.shared_only:
            lines.append(
                f"In a typical entry the spread is {np.nanmedian(self.spread_ratio):.2f} times the "
                f"exact one, and the mean is off by {np.nanmedian(np.abs(self.mean_shift)):.2f} "
                "standard deviations."
            )
        return lines

    def plot(self, axes: Any = None) -> Any:
        """Three panels: each entry's mean and its spread, and each kind of statistic's score."""
        mean, spread, scores = np.ravel(axes := new_row(axes, 3, (13, 3.8)))
        noise = np.sqrt(1 / self._tested[0] + 1 / self._tested[1])
        names = self.exact.names
        plot_departure(mean, self.mean_shift, 0, noise, "shift in the mean, in exact s.d.", names)
        plot_departure(spread, self.spread_ratio, 1, noise / 2**0.5, "spread over exact", names)
        found = self.findings[::-1]
        colours = ["C3" if each.p_value <= self.alpha else "C0" for each in found]
        scores.barh([each.kind for each in found], [each.score for each in found], color=colours)
        scores.axvline(self._critical, color="k", linestyle="--", linewidth=0.8)
        verdict = "consistent" if self.consistent else "not consistent"
        scores.set(
            title=verdict, xlabel=f"largest score; ranks differ past the line, at {self.alpha:g}"
        )
        return axes
