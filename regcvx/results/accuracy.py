"""What `accuracy` found: as words, as a table and as a figure."""

import csv
import io
from dataclasses import dataclass
from typing import Any

import numpy as np

from regcvx.errors import import_extra
from regcvx.inputs.archives import write_npz
from regcvx.inputs.arrays import Array, as_path
from regcvx.inputs.atomic import atomic
from regcvx.results.files import write_mat
from regcvx.results.plots import new_row
from regcvx.results.report import AuditReport
from regcvx.results.samples import Samples
from regcvx.results.statistics import Text

_SHOWN = {
    "rms_error": "rms error",
    "wrong_face": "wrong faces",
    "zero_bias": "P(zero) bias",
    "jump_bias": "P(jump) bias",
    "band_bias": "band bias",
}
_KINDS = {"mean": "mean", "band": "ends of the band", "zero": "P(zero)", "jump": "P(jump)"}
_SETTLED = (
    0.02  # of its error: a solver that moves less in twice the iterations isn't getting there
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AccuracyStudy:
    """The audits of one solver at several counts of iterations, or of several solvers.

    Attributes
    ----------
    reports : dict
        An `AuditReport` for each count, or for each label.
    exact : Samples
        The exact draws, which another study can use again.
    """

    reports: dict[Any, AuditReport]
    exact: Samples
    _counted: bool

    @property
    def sufficient(self) -> Any:
        """The first count from which every bias stays below the Monte Carlo error; or None.

        That error is the one of a run of as many draws as the study has. The biases are those of
        each entry's mean, of the ends of its band, and of the zero and jump probabilities.
        """
        return self._sufficient_for(list(_KINDS))

    def _sufficient_for(self, kinds: list[str]) -> Any:
        found = None
        for label, report in reversed(self.reports.items()):
            if not _is_below_noise(report, kinds):
                break
            found = label
        return found

    def _columns(self) -> dict[str, Array]:
        """Return each statistic by its name, as an array with a value for each audit."""
        rows = []
        for report in self.reports.values():
            row = {"seconds": report.seconds}
            for name, (value, error) in report.statistics.items():
                row |= {name: value, f"{name}_standard_error": error}
            ratios = {f"{kind}_bias_to_noise": report.bias_to_noise.get(kind) for kind in _KINDS}
            rows.append(
                row | {name: np.nan if own is None else own for name, own in ratios.items()}
            )
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    @property
    def _axis(self) -> str:
        return "iterations" if self._counted else "solver"

    def summary(self) -> str:
        """Return a row for each count, and the count from which the bias no longer matters."""
        exact, columns = self.exact, self._columns()
        width = max(10, *(len(str(label)) for label in self.reports))
        lines = [
            f"Against {len(exact)} {exact._quality} draws ({exact.certified.sum()} certified, seed "
            f"{exact.seed}). A bias is that of the worst entry.",
            *exact._caveat,
            f"{self._axis:>{width}}{'seconds':>10}" + "".join(f"{h:>20}" for h in _SHOWN.values()),
        ]
        for k, label in enumerate(self.reports):
            cells = (
                f"{columns[name][k]:.3g} ± {columns[f'{name}_standard_error'][k]:.1g}"
                for name in _SHOWN
            )
            seconds = f"{columns['seconds'][k]:10.2g}"
            lines.append(f"{label!s:>{width}}{seconds}" + "".join(f"{cell:>20}" for cell in cells))
        lines += ["", *self._conclusions()]
        lines.append(
            "The rms error bounds the 2-Wasserstein distance between the two distributions."
        )
        if many := next(iter(self.reports.values())).not_unique:
            lines.append(
                f"The minimizer is not unique in {many} draws, where only what all minimizers "
                "share is judged."
            )
        return Text("\n".join(lines))

    def _conclusions(self) -> list[str]:
        """Return the sentences that say when the biases are below the Monte Carlo error."""
        noise = f"the Monte Carlo error of a run of {len(self.exact)} draws"
        if not self._counted:
            good = [str(k) for k, own in self.reports.items() if _is_below_noise(own, list(_KINDS))]
            verdicts = [f"{label}: {own.verdict}" for label, own in self.reports.items()]
            return [
                f"Every bias is smaller than {noise} for: {', '.join(good) or 'none'}.",
                *verdicts,
            ]
        if self.sufficient is None:
            lines = [f"At no count tried is every bias smaller than {noise}."]
        else:
            lines = [f"From {self.sufficient} iterations on, every bias is smaller than {noise}."]
        measured = next(iter(self.reports.values())).bias_to_noise
        each = {_KINDS[kind]: self._sufficient_for([kind]) for kind in measured}
        elsewhere = self._elsewhere()
        never = "at none of these counts" if elsewhere else "not yet"
        parts = (f"{name}, {f'from {at}' if at else never}" for name, at in each.items())
        return [*elsewhere, *lines, f"By statistic: {'; '.join(parts)}."]

    def _elsewhere(self) -> list[str]:
        """Return the sentences on a solver that has converged to another answer; else none."""
        *earlier, (count, last) = self.reports.items()
        if last._outcome == "another answer":
            findings = (f"- {finding}" for finding in last.findings)
            return [f"It has converged to another answer. {last.verdict}", *findings]
        before = [pair for pair in earlier if 2 * pair[0] <= count]
        if last._outcome != "unexplained" or not before:
            return []
        moved, error = np.abs(last.x - before[-1][1].x).max(), last.error.max()
        if moved > _SETTLED * error:
            return []
        return [
            f"It has converged to another answer, or stalled: from {before[-1][0]:,} to {count:,} "
            f"iterations it moves by {moved:.2g}, and its error is {error:.2g}. "
            + (" ".join(last.findings) or "No cause was found.")
        ]

    def __repr__(self) -> str:
        return self.summary()

    def to_frame(self) -> Any:
        """Return a pandas DataFrame with a row for each count, and each statistic's error too."""
        pd = import_extra("pandas", "to_frame needs pandas", "pandas")
        index = pd.Index(list(self.reports), name=self._axis, tupleize_cols=False)
        return pd.DataFrame(self._columns(), index=index)

    def save(self, path: Any) -> None:
        """Write the table of `to_frame`, atomically: as .csv, as .mat, or else as .npz."""
        path, labels = as_path("path", path), list(self.reports)
        table = {self._axis: np.array(labels if self._counted else list(map(str, labels)))}
        table |= self._columns()
        if path.suffix.lower() == ".csv":
            text = io.StringIO()
            rows = zip(*(column.tolist() for column in table.values()), strict=True)
            csv.writer(text, lineterminator="\n").writerows([list(table), *rows])
            with atomic(path) as file:
                file.write(text.getvalue().encode())
            return
        about = {"draws": len(self.exact), "seed": str(self.exact.seed)}
        (write_mat if path.suffix.lower() == ".mat" else write_npz)(path, table | about)

    def plot(self, axes: Any = None) -> Any:
        """Plot three panels: the error in x, the wrong faces, and each bias beside the noise."""
        errors, faces, biases = np.ravel(axes := new_row(axes, 3, (11, 3.4)))
        columns, labels = self._columns(), list(self.reports)
        at, line = (labels, "-") if self._counted else (range(len(labels)), "")
        style = {"linestyle": line, "markersize": 4, "capsize": 2}
        for ax, name, label, marker in (
            (errors, "rms_error", "rms, in the 2-norm", "o"),
            (errors, "error", "worst entry", "s"),
            (faces, "wrong_face", None, "o"),
        ):
            spread = 2 * columns[f"{name}_standard_error"]
            ax.errorbar(at, columns[name], spread, marker=marker, label=label, **style)
        ratios = {name: columns[f"{kind}_bias_to_noise"] for kind, name in _KINDS.items()}
        for marker, (name, values) in zip("os^v", ratios.items(), strict=True):
            if np.any(values > 0):
                biases.plot(at, values, marker=marker, markersize=4, linestyle=line, label=name)
        biases.axhline(1, color="k", linestyle="--", linewidth=0.8, label="Monte Carlo error")
        errors.set(ylabel="error in x", yscale="log" if columns["error"].any() else "linear")
        faces.set(ylabel="share of draws on a wrong face", ylim=(-0.03, 1.03))
        biases.set_yscale("symlog", linthresh=0.1, linscale=0.5)  # a bias can be exactly 0
        biases.set_ylim(bottom=-0.01)
        biases.set_ylabel(f"worst bias / error of {len(self.exact)} draws")
        for ax in (errors, faces, biases):
            if self._counted:
                ax.set(xscale="log", xlabel="iterations")
            else:
                ax.set_xticks(at, list(map(str, labels)), rotation=30, ha="right")
            ax.grid(alpha=0.3)
        errors.legend(fontsize="small")
        biases.legend(fontsize="small")
        return axes


def _is_below_noise(report: AuditReport, kinds: list[str]) -> bool:
    return all(report.bias_to_noise.get(kind, 0.0) < 1 for kind in kinds)
