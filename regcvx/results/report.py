"""What `audit` found, as a table and as pictures."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from regcvx.inputs.arrays import Array, magnitude
from regcvx.results.plots import plot_bias
from regcvx.results.samples import Samples
from regcvx.results.statistics import Text

_LABELS = {
    "error": "error in x (worst entry)",
    "objective_gap": "objective gap",
    "violation": "constraint violation",
    "wrong_face": "share of wrong faces",
    "dimension_bias": "bias in face dimension",
    "mean_bias": "bias in the mean (rms over entries)",
    "width_bias": "bias in interval width (mean over entries)",
    "rms_error": "root mean square error (2-norm of x)",
    "zero_bias": "bias in P(zero) (worst entry)",
    "jump_bias": "bias in P(jump) (worst pair)",
    "band_bias": "bias in a band's end (worst entry)",
}
_OF_FACES = ("wrong_face", "dimension_bias")
_EXACT = 1e-17  # of x: where an error of 0 is drawn, just below rounding

Outcome = Literal["right", "unconverged", "another answer", "unexplained"]


class Statistic(NamedTuple):
    value: float
    standard_error: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AuditReport:
    """A solver's draws beside the exact ones for the same perturbations. A bias is solver − exact.

    Attributes
    ----------
    verdict : str
        A sentence or two: how accurate the solver is, or which other problem it solves.
    findings : tuple of str
        Each cause of an error that could be shown, with its evidence. A right solver has none, and
        so has a wrong one whose cause wasn't found.
    statistics : dict of (value, standard_error)
        The table's rows: "error", "objective_gap", "violation", "wrong_face", "dimension_bias",
        "mean_bias", "width_bias", "rms_error", "zero_bias", "jump_bias" and "band_bias". Those on
        faces are NaN if no exact face is known. The two samplers share their noise, so "rms_error"
        bounds the 2-Wasserstein distance between their distributions.
    bias_to_noise : dict
        For the "mean", the "band" ends, and the "zero" and "jump" probabilities, the worst entry's
        bias over the Monte Carlo error that a run of this many draws has there.
    seconds : float
        The solver's mean time for a draw; NaN for an array of answers.
    not_unique : int
        The draws that have many minimizers. There, only what all of them share is judged.
    by_threshold : dict
        For each threshold, "wrong_face" and "dimension_bias" with rows up to that size counted as
        zero. Empty for a solver that states its own faces.
    error, objective_gap, violation : ndarray, (draws,)
        The gap leaves out the constraints, so an infeasible x can have a negative one.
    mean_bias, mean_bias_error, width_bias, width_bias_error : ndarray
        For each entry of x, the bias and its standard error. For a complex x the bias in the mean
        is complex, and the bands are those of the magnitude.
    x : ndarray, (draws, *shape)
        The solver's answers.
    exact : Samples
    """

    solver: str
    level: float
    statistics: dict[str, Statistic]
    by_threshold: dict[float, dict[str, Statistic]]
    error: Array
    objective_gap: Array
    violation: Array
    mean_bias: Array
    mean_bias_error: Array
    width_bias: Array
    width_bias_error: Array
    x: Array
    exact: Samples
    seconds: float = np.nan
    not_unique: int = 0
    bias_to_noise: dict[str, float] = field(default_factory=dict)
    verdict: str = ""
    findings: tuple[str, ...] = ()
    _outcome: Outcome = "unexplained"

    def summary(self) -> str:
        """Return the verdict and the findings, and then the table of statistics."""
        exact = self.exact
        lines = [
            self.verdict,
            *(f"- {finding}" for finding in self.findings),
            "",
            f"{self.solver} against {len(exact)} {exact._quality} draws "
            f"({exact.certified.sum()} certified, seed {exact.seed})",
            *exact._caveat,
            f"{'':43}{'mean':>10}{'std error':>11}{'largest':>11}",
        ]
        for name, (value, error) in self.statistics.items():
            label = _LABELS[name].replace("interval", f"{100 * self.level:g}%")
            label += " (no threshold)" * (name in _OF_FACES and bool(self.by_threshold))
            each = np.ravel(getattr(self, name, []))
            largest = f"{each[np.argmax(np.abs(each))]:11.3g}" if len(each) else ""
            lines.append(f"{label:43}{value:10.3g}{error:11.2g}{largest}")
        if np.isfinite(self.seconds):
            lines.append(f"{'seconds for a draw':43}{self.seconds:10.3g}")
        if exact._is_complex:
            lines.append("x is complex: errors are moduli, and bands are of the magnitude |x|.")
        if self.not_unique:
            lines.append(
                f"The minimizer is not unique in {self.not_unique} draws. There, only what all "
                "minimizers share is judged:\nthe objective, the constraints, and the part of the "
                "error that A or the prior can see."
            )
        if self.by_threshold:
            lines += ["", f"{'threshold':>10}{'wrong faces':>20}{'bias in dimension':>24}"]
        for threshold, row in self.by_threshold.items():
            share, bias = row["wrong_face"], row["dimension_bias"]
            lines.append(
                f"{threshold:10.3g}{share.value:12.1%} ± {share.standard_error:5.1%}"
                f"{bias.value:16.2f} ± {bias.standard_error:5.2f}"
            )
        return Text("\n".join(lines))

    def __repr__(self) -> str:
        return self.summary()

    def plot(self, axes: Any = None) -> Any:
        """Four panels: the error in x, wrong faces, and the biases in the mean and the width."""
        if axes is None:
            import matplotlib.pyplot as plt

            axes = plt.subplots(2, 2, figsize=(9, 6.5), layout="constrained")[1]
        if np.size(axes) != 4:
            raise ValueError(f"axes must be 4, got {np.size(axes)}")
        errors, faces, mean, width = np.ravel(axes)
        floor = _EXACT * (np.abs(self.exact.x).max() or 1.0)
        # Rounded, since NumPy can't cut a range of a few doubles into bins.
        errors.hist(np.log10(np.maximum(self.error, floor)).round(6), bins=20)
        errors.set(title="error in x", xlabel="log₁₀ of the worst entry's error", ylabel="draws")
        rows = {f"{threshold:g}": row for threshold, row in self.by_threshold.items()}
        rows = rows or {"the solver's own faces": self.statistics}
        shares, spread = np.transpose([row["wrong_face"] for row in rows.values()])
        faces.bar_label(faces.bar(list(rows), shares, 0.6, yerr=spread), fmt="{:.0%}")
        faces.set(title="share of wrong faces", xlim=(-1, len(rows)), ylim=(0, 1.1))
        faces.set_xlabel("threshold" if self.by_threshold else "")
        title = "modulus of the " * self.exact._is_complex + "bias in the mean"
        plot_bias(mean, magnitude(self.mean_bias), self.mean_bias_error, title)
        title = self.exact._of_magnitude(f"bias in the {100 * self.level:g}% width")
        plot_bias(width, self.width_bias, self.width_bias_error, title)
        return axes
