"""The options that the reports share."""

import argparse
from collections.abc import Collection, Mapping
from pathlib import Path


def parse(
    arguments: list[str] | None,
    module: str,
    about: str | None,
    parts: Collection[str],
    folders: Mapping[str, str] | None = None,
    /,
    cuqipy: bool = False,
    **sizes: str,
) -> argparse.Namespace:
    """`command`, in the result, is the line that repeats the run. Each of `sizes` is a flag."""
    parser = argparse.ArgumentParser(prog=f"python -m {module}", description=about)
    parser.add_argument("--seed", type=int, default=0)
    group = parser.add_mutually_exclusive_group()
    for name, text in sizes.items():
        group.add_argument(f"--{name}", action="store_true", help=text)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--skip", nargs="+", choices=parts, default=[])
    parser.add_argument("--jobs", type=int, default=-1, help="workers (default: every core)")
    parser.add_argument("--out", type=Path, default=Path("reports"), help="the report's folder")
    if cuqipy:
        parser.add_argument("--cuqipy", metavar="PYTHON", help="an interpreter that has CUQIpy")
    for name, text in (folders or {}).items():
        parser.add_argument(f"--{name}", type=Path, metavar="FOLDER", help=text)
    options = parser.parse_args(arguments)
    if options.seed < 0:
        parser.error("--seed must not be negative")
    options.only = [part for part in options.only if part not in options.skip]
    flags = "".join(f" --{name}" for name in sizes if getattr(options, name))
    options.command = f"{parser.prog} --seed {options.seed}{flags}"
    return options
