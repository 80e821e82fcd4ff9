"""Redraw the figures of Section 5, and check what the paper says about them."""

import argparse
from pathlib import Path

from validation.experiments import hierarchical, regularization, tomography
from validation.experiments.study import Study
from validation.report import Report

_SECTIONS = {"5.1": regularization, "5.2": hierarchical, "5.3": tomography}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m validation.experiments", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--full", action="store_true", help="at the paper's sizes")
    parser.add_argument("--only", nargs="+", choices=_SECTIONS, default=list(_SECTIONS))
    parser.add_argument("--jobs", type=int, default=-1, help="workers (default: every core)")
    parser.add_argument("--out", type=Path, default=Path("reports"), help="the report's folder")
    options = parser.parse_args(arguments)
    study = Study(options.seed, options.full, options.jobs, Report(options.out, "experiments"))
    for name in options.only:
        _SECTIONS[name].run(study)
    command = f"python -m validation.experiments --seed {options.seed}" + " --full" * options.full
    study.report.write(
        "# The paper's experiments",
        f"Written by `{command}`. The paper describes its results in words. Each table turns a "
        "remark into a rule, and gives the numbers, so you can apply a rule of your own. The "
        "deblurring signal has the features of the paper's, which isn't published.",
    )


if __name__ == "__main__":
    main()
