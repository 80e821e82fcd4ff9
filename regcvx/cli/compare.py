"""regcvx compare: test draws from any sampler against one of the catalogue's problems."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import numpy as np

import regcvx as rc
from regcvx.choice import NAMES
from regcvx.cli.export import add_name
from regcvx.cli.files import PICTURES, Variables, check_output, new_figure, read_npy, save_figure
from regcvx.cli.tables import TABLES, read_table


def add_arguments(parser: ArgumentParser) -> None:
    parser.epilog = "It exits with 0 if the draws are consistent, 1 if not, and 2 on a failure."
    add_name(parser)
    add = parser.add_argument
    add("draws", type=Path, metavar="DRAWS", help="a .mat, .npz, .npy or .csv file, a draw a row")
    add("--variable", metavar="NAME", help="that holds them (default: draws, x or the only one)")
    add("--draws-last", action="store_true", help="they lie along the last axis, as columns")
    add("--alpha", type=float, default=0.01, help="the rate of false alarms (default: 0.01)")
    add("--tolerance", type=float, help="the error accepted in an entry (default: 1%% of spread)")
    add("--seed", type=int, default=0, help="for the exact draws and the test (default: 0)")
    add(
        "--exact",
        "--solver",
        type=str.lower,
        choices=NAMES,
        default="active-set",
        help="the solver for the exact draws (default: active-set)",
    )
    add("--jobs", type=int, default=1, help="workers; -1 for every core (default: 1)")
    add("--plot", type=Path, metavar="FILE", help="a picture, as .png, .pdf or .svg")
    add("--overwrite", action="store_true", help="replace an existing --plot")
    add("--quiet", action="store_true", help="no progress bar and no summary")


def run(options: Namespace) -> int:
    if options.plot:
        check_output("--plot", options.plot, PICTURES, options.overwrite)
    model = rc.testproblems.catalogue()[options.name]
    if options.draws.suffix.lower() in TABLES:
        draws = read_table(options.draws, int(np.prod(model.shape)), options.draws_last)
    else:
        draws = _read(options.draws, options.variable)
    try:
        found = rc.compare(
            model,
            np.moveaxis(draws, -1, 0) if options.draws_last and draws.ndim else draws,
            alpha=options.alpha,
            tolerance=options.tolerance,
            seed=options.seed,
            exact=options.exact,
            n_jobs=options.jobs,
            progress=not options.quiet,
        )
    except ValueError as error:
        advice = str(error).replace("np.moveaxis(draws, -1, 0)", "--draws-last")
        raise ValueError(advice.replace("draws.T", "--draws-last")) from None
    if options.plot:
        figure = new_figure(13, 3.8)
        found.plot(figure.subplots(1, 3))
        save_figure(figure, options.plot)
    if not options.quiet:
        print(found.summary())
    return int(not found.consistent)


def _read(path: Path, name: str | None) -> Any:
    if path.suffix.lower() not in (".mat", ".npz", ".npy"):
        raise ValueError(f"{path}: the draws must be in a .mat, .npz, .npy or .csv file")
    if path.suffix.lower() == ".npy":
        return read_npy(path)
    variables = Variables(path)
    usual = [each for each in ("draws", "x", "samples") if each in variables.names]
    only = variables.names if len(variables.names) == 1 else ["draws"]
    found = variables.get(name or [*usual, *only][0], "--variable")
    return found.toarray() if hasattr(found, "toarray") else found
