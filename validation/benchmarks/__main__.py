"""Time regcvx against plain CVXPY loops and CUQIpy, and measure how it grows."""

import argparse
import os
import platform
from importlib import metadata
from pathlib import Path

from threadpoolctl import threadpool_limits

from validation.benchmarks import growth, speed
from validation.report import Report

_PARTS = (*speed.PARTS, "growth")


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
    options = parser.parse_args(arguments)
    report = Report(options.out, "benchmarks")
    with threadpool_limits(1):
        speed.run(report, [name for name in options.only if name != "growth"], options.cuqipy)
    if "growth" in options.only:
        growth.run(report)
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
