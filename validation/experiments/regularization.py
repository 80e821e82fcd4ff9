"""Section 5.1: the regularized Gaussian beside the posterior with a Laplace prior."""

from typing import Any

import numpy as np

import regcvx as rc
from validation.experiments.study import Study, listed
from validation.report import new_figure

_STRENGTHS = (5, 20, 80)
_NAMES = ("Laplace", "regularized")
_PLATEAU_EDGES, _PEAK = np.r_[9:17, 34:42], np.r_[56:71]
_SIDES = np.r_[84:94, 105:115]


def run(study: Study) -> None:
    problem, draws, report = rc.testproblems.deblurring(), study.size(8, 1000, 10_000), study.report
    pairs = []
    for strength in _STRENGTHS:
        model = problem.posterior(strength * rc.TV())
        laplace = rc.sample_continuous(
            model, draws, thin=10, seed=study.run["seed"], progress=False
        )
        pairs.append((laplace, model.sample(draws, solver="active-set", **study.run)))
    report.add(
        "## 5.1 The effect of regularization",
        f"{draws:,} draws for each of γ = {listed(_STRENGTHS)}. The Laplace posterior comes from "
        "the scale mixture, thinned by 10; the regularized draws are exact.",
    )
    axes = new_figure(1, 1, (7, 2.4))
    axes[0, 0].plot(problem.truth, "k--", linewidth=1, drawstyle="steps-mid", label="truth")
    axes[0, 0].plot(problem.b, ".", markersize=4, label="data")
    axes[0, 0].legend()
    report.figure(axes, "deblurring-data", "The signal and its blurred, noisy data")
    pictures = {
        "draws": lambda samples, ax: samples.plot_draws(ax, draws=3, truth=problem.truth),
        "median": lambda samples, ax: samples.plot(ax, truth=problem.truth).get_legend().remove(),
        "width": lambda samples, ax: samples.plot_interval_width(ax).set_ylim(0, 1.1),
    }
    titles = {"draws": "three draws", "median": "median and 95% band", "width": "95% width"}
    for kind, draw in pictures.items():
        axes = new_figure(3, 2, (10, 6), sharex=True, sharey=True)
        for row, strength, pair in zip(axes, _STRENGTHS, pairs, strict=True):
            for ax, name, samples in zip(row, _NAMES, pair, strict=True):
                draw(samples, ax)
                ax.set(title=f"{name}, γ = {strength}: {titles[kind]}", xlabel="")
        report.figure(axes, f"deblurring-{kind}", titles[kind])
    _observe(study, pairs)


def _observe(study: Study, pairs: list[tuple[rc.Samples, rc.Samples]]) -> None:
    def measure(statistic: Any) -> Any:
        return np.array([[statistic(samples) for samples in pair] for pair in pairs]).T

    def both(values: Any) -> str:
        return f"Laplace {listed(values[0])}; regularized {listed(values[1])}"

    def contrast(width: Any) -> float:
        return float(width[_PEAK].max() / np.median(width))

    flat = measure(lambda s: 1 - s.jump_probability().mean())
    rough = measure(lambda s: np.abs(np.diff(s.median()[83:116], 2)).sum())
    width = measure(lambda s: s.interval_width().mean())
    edges = measure(lambda s: s.interval_width()[_PLATEAU_EDGES].max())
    peak = measure(lambda s: contrast(s.interval_width()))
    sides = measure(lambda s: np.std(w := s.interval_width()[_SIDES]) / w.mean())
    alike = [np.corrcoef(a.interval_width(), b.interval_width())[0, 1] for a, b in pairs]
    study.observations(
        (
            "Only the regularized draws are piecewise constant",
            np.all(flat[0] == 0) and np.all(flat[1] > 0.5),
            "share of equal neighbours: 0, and above ½",
            both(flat),
        ),
        (
            "The Laplace median is smoother",
            np.all(rough[0] < rough[1]),
            "smaller summed second differences on the parabola",
            both(rough),
        ),
        (
            "The regularized distribution is less uncertain",
            np.all(width[1] < width[0]),
            "smaller mean width",
            both(width),
        ),
        (
            "The two widths share their features",
            min(alike) > 0.5,
            "correlation above ½",
            listed(alike, ".2f"),
        ),
        (
            "They are alike at the plateau's jumps",
            np.all(np.abs(np.log(edges[0] / edges[1])) < np.log(1.5)),
            "largest widths there within a factor of 1.5",
            both(edges),
        ),
        (
            "The regularized widths stand out more at the narrow peak",
            np.all(peak[1] > peak[0]),
            "larger ratio of the largest width there to the median width",
            both(peak),
        ),
        (
            "The regularized widths are more even on the parabola's sides",
            np.all(sides[1] < sides[0]),
            "smaller standard deviation over mean",
            both(sides),
        ),
    )
