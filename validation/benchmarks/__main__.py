"""Time regcvx against plain CVXPY, CUQIpy and specialists, and measure how it grows."""

import argparse
import os
import platform
import warnings
from importlib import metadata
from pathlib import Path

from threadpoolctl import threadpool_limits

import regcvx as rc
from validation.benchmarks import growth, speed, structures
from validation.report import Report

_PARTS = (*speed.PARTS, *structures.FAMILIES, "growth")


def _machine() -> str:
    name, info = platform.machine(), Path("/proc/cpuinfo")
    if info.exists():
        lines = (line.partition(":") for line in info.read_text().splitlines())
        name = next((value.strip() for key, _, value in lines if "model name" in key), name)
    libraries = ("cvxpy", "clarabel", "osqp", "numpy", "scipy", "numba")
    versions = ", ".join(f"{each} {metadata.version(each)}" for each in libraries)
    return f"{os.cpu_count()} cores ({name}), with Python {platform.python_version()}, {versions}"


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
        speed.run(report, papers, options.cuqipy, options.tiny)
        structures.run(report, others, scale, options.strength)
    if "growth" in options.only:
        growth.run(report, options.tiny)
    report.write(
        "# Benchmarks",
        f"Written by `python -m validation.benchmarks` on {_machine()}. Trust the ratios, which "
        "come from one run, more than the times.",
        "CUQIpy caps NumPy's version, so it runs in an environment of its own: make one with "
        "`python -m venv .venv-cuqipy && .venv-cuqipy/bin/pip install cuqipy`, and pass "
        "`--cuqipy .venv-cuqipy/bin/python`. Without it, its rows are skipped.",
    )


if __name__ == "__main__":
    main()
