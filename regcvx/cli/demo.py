"""regcvx demo: draw from the paper's TV deblurring problem, and plot the result."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np

import regcvx as rc
from regcvx.choice import NAMES
from regcvx.cli.files import PICTURES, check_output, new_figure, save_figure

_PICTURE = Path("regcvx-demo.png")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--draws", type=int, default=500, help="how many (default: 500)")
    parser.add_argument("--seed", type=int, default=0, help="for the draws (default: 0)")
    parser.add_argument("--solver", type=str.lower, choices=NAMES, default="clarabel")
    parser.add_argument("--out", type=Path, help=f"the picture (default: {_PICTURE}, replaced)")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing --out")


def run(options: Namespace) -> None:
    path = options.out or _PICTURE
    check_output("--out", path, PICTURES, options.overwrite or options.out is None)
    problem = rc.testproblems.deblurring()
    print("Deblurring with total variation. A first run also compiles its kernels.", flush=True)
    posterior = problem.posterior(20 * rc.TV())
    samples = posterior.sample(options.draws, seed=options.seed, solver=options.solver)
    median, data = (
        np.linalg.norm(x - problem.truth) / np.linalg.norm(problem.truth)
        for x in (samples.median(), problem.b)
    )
    print(samples.summary())
    print(f"error           median {median:.1%} from the truth (the blurred data: {data:.1%})")
    figure = new_figure(8, 5)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    top.plot(problem.b, ".", color="0.6", markersize=3, label="data")
    samples.plot(top, truth=problem.truth, draws=3)
    top.set(title=f"TV deblurring: {samples.certified.sum()} certified draws", xlabel="")
    top.legend(ncols=5, loc="upper right", fontsize="small")
    top.set_ylim(top=1.15 * top.get_ylim()[1])
    samples.plot_jump_probability(bottom)
    save_figure(figure, path)
    print(f"wrote {path}")
