"""regcvx compare: test draws from any sampler against one of the catalogue's problems."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import numpy as np

import regcvx as rc
from regcvx.choice import NAMES
from regcvx.cli.draws import read_files
from regcvx.cli.export import add_name
from regcvx.cli.files import PICTURES, check_output, new_figure, save_figure
from regcvx.streams import COMPARE, as_seed, stream

# The exact chains of a hierarchical problem have as many steps in all as were given, within these
# limits for each.
_CHAINS, _STEPS = 2, (1000, 2500)


def add_arguments(parser: ArgumentParser) -> None:
    parser.epilog = "It exits with 0 if the draws are consistent, 1 if not, and 2 on a failure."
    add_name(parser)
    add = parser.add_argument
    files = ".mat, .npz, .npy or .csv files, a draw a row; several are several chains"
    add("draws", type=Path, nargs="+", metavar="DRAWS", help=files)
    add("--variable", metavar="NAME", help="that holds x (default: draws, x or the only one)")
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
    catalogue = rc.testproblems.catalogue()
    model, hyperpriors = catalogue[options.name], catalogue.hyperpriors(options.name)
    try:
        found = _compared(model, hyperpriors, options)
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


def _compared(model: Any, hyperpriors: dict[str, Any], options: Namespace) -> rc.Comparison:
    """Read the files, say what was read, and test it against the model or its exact chains."""
    draws, notes = read_files(
        options.draws, model, options.variable, options.draws_last, bool(hyperpriors)
    )
    if notes and not options.quiet:
        print(*notes, sep="\n", flush=True)
    settings = {"n_jobs": options.jobs, "progress": not options.quiet}
    reference = model
    if hyperpriors:
        steps = int(np.clip(draws["x"].size // np.prod(model.shape) // _CHAINS, *_STEPS))
        seed = stream(as_seed(options.seed), COMPARE, 0)  # not that of `gibbs` with the same seed
        reference = rc.gibbs(
            model, steps, chains=_CHAINS, seed=seed, solver=options.exact, **hyperpriors, **settings
        )
    settings |= {name: getattr(options, name) for name in ("alpha", "tolerance", "seed", "exact")}
    return rc.compare(reference, draws, **settings)
