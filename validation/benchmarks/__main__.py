"""Time regcvx against plain CVXPY, CUQIpy and specialists, and measure how it grows."""

import argparse
import warnings
from pathlib import Path

from threadpoolctl import threadpool_limits

import regcvx as rc
from validation.benchmarks import growth, speed, starts, structures
from validation.report import Report, machine

_PARTS = (*speed.PARTS, *structures.FAMILIES, "starts", "operators", "complex", "growth")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m validation.benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=_PARTS)
    parser.add_argument("--cuqipy", metavar="PYTHON", help="an interpreter that has CUQIpy")
    parser.add_argument("--out", type=Path, default=Path("reports"), help="the report's folder")
    parser.add_argument("--scale", type=float, default=1, help="of the sizes, against specialists")
    parser.add_argument("--strength", type=float, default=1, help="likewise, of the strengths")
    parser.add_argument("--tiny", action="store_true", help="only show that the code runs")
    options = parser.parse_args(arguments)
    report = Report(options.out, "benchmarks")
    papers = [name for name in options.only if name in speed.PARTS]
    others = [name for name in options.only if name in structures.FAMILIES]
    scale = structures.TINY if options.tiny else options.scale
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", rc.ViolationWarning)  # the tables give ADMM's error
        warnings.simplefilter("ignore", rc.UncertifiedWarning)  # and the bound of an open face
        speed.run(report, papers, options.cuqipy, options.tiny)
        structures.run(report, others, scale, options.strength)
        if "starts" in options.only:
            starts.run(report, options.tiny)
        if "operators" in options.only:
            from validation.benchmarks import operators  # it needs PyWavelets

            operators.run(report, options.tiny)
        if "complex" in options.only:
            from validation.benchmarks import complex_x  # and so does this

            complex_x.run(report, options.tiny)
    if "growth" in options.only:
        growth.run(report, options.tiny)
    report.write(
        "# Benchmarks",
        f"Written by `python -m validation.benchmarks` on {machine()}. Trust the ratios, each of "
        "which comes from one run, more than the times. These are regcvx's best cases: "
        "[breadth](breadth.md) has a distribution of ordinary ones.",
        "CUQIpy caps NumPy's version, so it runs in an environment of its own: make one with "
        "`python -m venv .venv-cuqipy && .venv-cuqipy/bin/pip install cuqipy`, and pass "
        "`--cuqipy .venv-cuqipy/bin/python`. Without it, its rows are skipped.",
    )


if __name__ == "__main__":
    main()
