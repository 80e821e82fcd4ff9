"""The paper's open question: how many ADMM iterations do x, the faces and the intervals need?"""

from typing import Any

import numpy as np

import regcvx as rc
from validation.claims.statistics import close
from validation.claims.suite import Suite
from validation.report import new_figure, table

_ITERATIONS = (10, 30, 100, 300, 1000, 3000, 10_000)


def check(suite: Suite) -> None:
    model = rc.testproblems.deblurring().posterior(20 * rc.TV())
    exact = suite.sample(model, suite.size(160, 1000))
    widths = exact.interval_width()
    axes, rows, medians = new_figure(1, 3, (12, 3.4)), [], []
    for rho in (200, 20):
        settings: dict[str, Any] = {"exact": exact, "n_jobs": suite.jobs, "progress": False}
        study = rc.accuracy(model, rc.ADMM(rho=rho), at=_ITERATIONS, **settings)
        reports = list(study.reports.values())
        medians.append([float(np.median(report.error)) for report in reports])
        wrong = [report.statistics["wrong_face"].value for report in reports]
        worst = [np.abs(report.width_bias / widths).max() for report in reports]
        for ax, values in zip(axes.flat, (medians[-1], wrong, worst), strict=True):
            ax.semilogx(_ITERATIONS, values, "o-", label=f"ρ = {rho}")
        for k, report in enumerate(reports):
            bias = report.statistics
            mean_width = np.divide(bias["width_bias"], widths.mean())
            rows.append(
                [
                    rho,
                    f"{_ITERATIONS[k]:,}",
                    f"{medians[-1][k]:.1e}",
                    f"{report.error.max():.1e}",
                    "{:.1%} ± {:.1%}".format(*bias["wrong_face"]),
                    "{:+.2f} ± {:.2f}".format(*bias["dimension_bias"]),
                    "{:+.1%} ± {:.1%}".format(*mean_width),
                    f"{worst[k]:.1%}",
                ]
            )
    suite.claim(
        "ADMM on deblurring: the median draw's error after 10,000 iterations at ρ = 200",
        close(medians[0][-1], 1e-6),
        {"100 iterations": close(medians[0][2], 1e-6)},
    )
    titles = ("error in x, median draw", "share of wrong faces", "worst relative error of a width")
    for ax, title, scale in zip(axes.flat, titles, ("log", "linear", "log"), strict=True):
        ax.set(title=title, xlabel="iterations", yscale=scale)
    axes[0, 0].legend()
    header = ["ρ", "iterations", "median error", "largest error", "wrong faces", "dimension bias"]
    suite.report.add(
        "## How fast ADMM converges",
        f"TV deblurring with λ = 1000 and γ = 20, against the same {len(exact):,} exact draws. A "
        "draw's error is that of its worst entry. Widths are of 95% intervals, relative to the "
        "exact ones, and ± is a standard error.",
        table([*header, "mean width", "worst width"], rows),
    )
    suite.report.figure(axes, "admm-convergence", "ADMM's errors against its iterations")
