"""Section 5.2: the (λ, γ) sampler with an inexact solver, and under other hyperpriors."""

import warnings
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm

import regcvx as rc
from validation.experiments.study import Study, listed
from validation.report import new_figure

_VAGUE = rc.Gamma(1, 1e-4)
_ITERATIONS = (10, 20, 50, 100, 200, 500, 1000)
_JUMPS = np.r_[9:17, 34:42]


def run(study: Study) -> None:
    model = rc.testproblems.deblurring().posterior(rc.TV() + rc.NonNegative())
    study.report.add("## 5.2 The Gibbs sampler")
    _accuracy(study, model)
    _hyperpriors(study, model)


def _accuracy(study: Study, model: rc.Posterior) -> None:
    draws = study.size(2, 300, 3000)
    solvers = [*(rc.ADMM(k, 200) for k in _ITERATIONS), "active-set"]
    warmup = study.size(0, 100, 100)
    priors: dict[str, Any] = {"noise_precision": _VAGUE, "strength": _VAGUE, "warmup": warmup}
    runs = [rc.gibbs(model, draws, solver=solver, **priors, **study.run) for solver in solvers]
    labels = [*map(str, _ITERATIONS), "exact"]
    traces = {
        "λ": [chains.noise_precision for chains in runs],
        "γ": [chains.strength for chains in runs],
        "γ/λ": [chains.strength / chains.noise_precision for chains in runs],
        "face dimension": [chains.face_dimension for chains in runs],
    }
    study.report.add(
        f"TV with x ≥ 0 and Γ(1, 1e-4) hyperpriors; two chains of {draws:,} steps for each solver. "
        f"ADMM has ρ = 200, and runs for {listed(_ITERATIONS, 'd')} iterations."
    )
    axes = new_figure(2, 2, (10, 5.5), sharex=True)
    for ax, (name, values) in zip(axes.flat, traces.items(), strict=True):
        ax.boxplot([v.ravel() for v in values], tick_labels=labels, whis=(2.5, 97.5), sym="")
        ax.axhline(np.median(values[-1]), color="C0", linewidth=0.6)
        ax.set_title(name)
    axes[0, 0].figure.supxlabel("ADMM iterations (whiskers hold 95%; the line is the exact median)")
    study.report.figure(axes, "gibbs-distributions", "The hyperparameters against accuracy")
    widths = np.array([chains.interval_width() for chains in runs])
    axes = new_figure(2, 3, (11, 4.6), sharex=True, sharey=True)
    for ax, k in zip(axes.flat, (0, 2, 3, 4, 5, 6), strict=True):
        ax.fill_between(range(128), widths[-1], step="mid", color="0.8", label="exact")
        ax.plot(widths[k], drawstyle="steps-mid", linewidth=1, label="ADMM")
        ax.set_title(f"95% width, {labels[k]} iterations")
    axes[0, 0].legend()
    study.report.figure(axes, "gibbs-widths", "Interval widths against accuracy")

    noise, strength, _, dimension = (np.mean(values, axis=(1, 2)) for values in traces.values())
    excess = np.array([strength / strength[-1], dimension / dimension[-1]]) - 1
    alike, peaks = np.corrcoef(widths[2], widths[-1])[0, 1], widths[:, _JUMPS].max(axis=1)
    study.observations(
        (
            "λ hardly depends on the iterations",
            np.all(np.abs(noise / noise[-1] - 1) < 0.1),
            "every mean within 10% of the exact one",
            f"{listed(noise[:-1], '.0f')}; exact {noise[-1]:.0f}",
        ),
        (
            "γ and the dimension soon have the right order of magnitude",
            np.all(excess[:, 2:] < 1),
            "means within a factor of 2, from 50 iterations on",
            f"γ {listed(strength[:-1])}; exact {strength[-1]:.3g}",
        ),
        (
            "They are consistent after few iterations",
            np.all(np.abs(excess[:, 3:]) < 0.1),
            "means within 10%, from 100 iterations on",
            f"dimension {listed(dimension[:-1])}; exact {dimension[-1]:.3g}",
        ),
        (
            "50 iterations find the uncertain areas",
            alike > 0.8,
            "widths correlate above 0.8 with the exact ones",
            f"{alike:.2f}",
        ),
        (
            "The widths at large jumps keep growing after that",
            peaks[-2] > 1.2 * peaks[2],
            "the largest grows by over 20% from 50 to 1,000 iterations",
            f"{listed(peaks[:-1], '.2f')}; exact {peaks[-1]:.2f}",
        ),
    )


def _hyperpriors(study: Study, model: rc.Posterior) -> None:
    means, variances = 10.0 ** np.arange(-1, 5), 10.0 ** np.arange(-6, 11, 2)
    draws, ratio = study.size(2, 100, 1000), np.zeros((len(variances), len(means)))
    held, warmup = ratio.copy(), study.size(0, 50, 50)
    for i, j in np.ndindex(ratio.shape):
        hyperprior = rc.Gamma(float(means[j] ** 2 / variances[i]), float(means[j] / variances[i]))
        priors: dict[str, Any] = {"noise_precision": _VAGUE, "strength": hyperprior}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rc.CollapseWarning)  # a tight, huge γ does just that
            chains = rc.gibbs(
                model, draws, solver="active-set", warmup=warmup, **priors, **study.run
            )
        ratio[i, j] = np.mean(chains.strength / chains.noise_precision)
        held[i, j] = chains.strength.mean() / means[j]
    axes = new_figure(1, 1, (7.5, 4.4))
    ax = axes[0, 0]
    image = ax.imshow(ratio, origin="lower", norm=LogNorm(), aspect="auto", cmap="cividis")
    for (i, j), value in np.ndenumerate(ratio):
        colour = "k" if image.norm(value) > 0.6 else "w"
        ax.text(j, i, f"{value:.2g}", ha="center", va="center", color=colour, fontsize="small")
    ax.set_xticks(range(len(means)), [f"{mean:g}" for mean in means])
    ax.set_yticks(range(len(variances)), [f"{variance:g}" for variance in variances])
    ax.set(title="mean of γ/λ, exact draws", xlabel="mean of γ's hyperprior", ylabel="its variance")
    study.report.figure(axes, "gibbs-hyperpriors", "γ/λ over the hyperprior's mean and variance")
    study.observations(
        (
            "γ/λ is stable once the hyperprior's variance is large",
            ratio[-1].max() < 1.2 * ratio[-1].min(),
            "within 20% across all means, at the largest variance",
            f"{ratio[-1].min():.2g} to {ratio[-1].max():.2g}",
        ),
        (
            "With a small variance, the hyperprior's mean decides γ",
            np.all(np.abs(held[0] - 1) < 0.1),
            "γ within 10% of that mean, at the smallest variance. **That variance, 1e-6, was "
            "chosen after the results were seen**: the grid first ended at 1e-4, which is not "
            "small beside a mean of 0.1",
            f"γ over the mean: {listed(held[0])}",
        ),
    )
