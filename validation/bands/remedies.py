"""The plain band, its two remedies and the debiased lasso, on the same tuned data sets."""

import warnings
from typing import Any

import numpy as np
from joblib import Parallel, delayed

import regcvx as rc
from validation.bands.debiased import debiased_band
from validation.bands.settings import Setting, failures, targets
from validation.report import Report, new_figure, table

_SETS, _DRAWS, _REPEATS = 40, 100, 20
_BANDS = ("plain", "refitted", "calibrated", "debiased lasso")
_TARGETS = {"refitted": (0.90, 3.0), "calibrated": (0.92, 4.0)}  # the least coverage and most width


def _bands(setting: Setting, key: list[int], draws: int, repeats: int) -> dict[str, Any]:
    """Return each kind of band, as its two ends, for one new data set."""
    rng = np.random.default_rng(key)
    with warnings.catch_warnings(action="ignore", category=rc.EndOfPathWarning):
        model = setting.tuned(rng)
    band = rc.calibrate(model, draws=draws, repeats=repeats, seed=rng, progress=False)
    found = {
        "plain": band.samples.credible_interval(),
        "refitted": band.samples.refit().credible_interval(),
        "calibrated": (band.lower, band.upper),
    }
    if isinstance(setting.regularizer, rc.L1):
        found["debiased lasso"] = debiased_band(model)
    return found


def _cell(setting: Setting, runs: list[dict[str, Any]], name: str, judged: bool) -> str:
    """Return one band's coverage and its width over the plain band's, in bold if it misses."""
    if name not in runs[0]:
        return ""
    own, plain = (
        np.array([run[key] for run in runs])[..., setting.entries] for key in (name, "plain")
    )
    truth = setting.truth[setting.entries]
    shares = np.mean((own[:, 0] <= truth) & (truth <= own[:, 1]), axis=1)
    width = np.diff(own, axis=1).mean() / np.diff(plain, axis=1).mean()
    text = f"{shares.mean():.1%} ± {shares.std(ddof=1) / len(shares) ** 0.5:.1%}"
    text += f", {width:.1f} ×" * (name != "plain")
    least, most = _TARGETS.get(name, (0.0, np.inf))
    return f"**{text}, missed**" if judged and (shares.mean() < least or width > most) else text


def _figure(report: Report, setting: Setting, bands: dict[str, Any]) -> None:
    axes = new_figure(3, 1, (7.5, 5.5), sharex=True, sharey=True)
    for ax, name in zip(axes.flat, _BANDS, strict=False):
        (lower, upper), truth = bands[name], setting.truth
        ax.fill_between(range(len(truth)), lower, upper, step="mid", alpha=0.35, lw=0)
        ax.plot(truth, "k", linewidth=0.8, drawstyle="steps-mid", label="truth")
        missed = np.flatnonzero((truth < lower) | (truth > upper))
        ax.plot(missed, truth[missed], ".", color="C3", label="not held")
        ax.set_ylabel(name)
    axes[0, 0].legend(ncols=2)
    axes[-1, 0].set_xlabel("index")
    report.figure(axes, "bands", "The three 95% bands for the first data set of the deblurring")


def run(report: Report, options: Any) -> None:
    sets, draws, repeats = (2, 4, 2) if options.tiny else (_SETS, _DRAWS, _REPEATS)
    settings = targets() | failures()
    if options.tiny:
        settings = {name: settings[name] for name in ("deblurring", "estimated noise")}
    rows: dict[bool, list[list[str]]] = {True: [], False: []}
    runs = {}
    for number, (name, setting) in enumerate(settings.items()):
        keys = ([options.seed, number, k] for k in range(sets))
        runs[name] = Parallel(options.jobs)(
            delayed(_bands)(setting, key, draws, repeats) for key in keys
        )
        judged = name in targets()
        cells = [_cell(setting, runs[name], band, judged) for band in _BANDS]
        rows[judged].append([name, *cells])
        print(name, *cells, sep=" | ", flush=True)
    perfect = 0.95 * (draws - 1) / (draws + 1)
    report.add(
        "## Refitted and calibrated bands",
        f"Each row has {sets} data sets, and `tune` picks the strength on each. A 95% band has "
        f"{draws} draws, with which a perfect model would score {perfect:.1%}. `calibrate` "
        f"simulates {repeats} data sets. Only the nonzero coefficients are scored, "
        "or the entries on either side of a jump. A cell has the coverage, its standard error, and "
        "the mean width there over the plain band's. The debiased lasso takes one step from the "
        "tuned fit, by nodewise lassos at the strength √(log p / n).",
        "The targets are 90% within 3 times the width for the refitted band, and 92% within 4 "
        "times for the calibrated one.",
        table(["setting", *_BANDS], rows[True]),
    )
    _figure(report, settings["deblurring"], runs["deblurring"][0])
    report.add(
        "## Harder settings",
        "Neither remedy is a guarantee. These are measured in the same way, and have no target.",
        table(["setting", *_BANDS], rows[False]),
        "## The settings",
        "A regression has a new Gaussian design for each data set.",
        table(["setting", "what it is"], ([name, own.about] for name, own in settings.items())),
    )
