"""regcvx sample: draw from the posterior of a problem in a .mat or .npz file."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import numpy as np

import regcvx as rc
from regcvx.choice import NAMES
from regcvx.cli.files import PICTURES, Variables, check_output, new_figure, save_figure
from regcvx.inputs.arrays import as_number, as_vector


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the problem").add_argument
    add("problem", type=Path, help="a .mat (up to v7) or .npz file")
    add("--matrix", default="A", metavar="NAME", help="the variable that holds A (default: A)")
    add("--data", default="b", metavar="NAME", help="the variable that holds b (default: b)")
    add("--noise-precision", metavar="VALUE", help="a number, or a variable's name")
    add("--missing", choices=("raise", "drop"), default="raise", help="what to do with NaN data")
    add("--shape", type=int, nargs="+", metavar="N", help="of an image (default: the file's shape)")
    add(
        "--order",
        choices=("C", "F"),
        help="of the pixels (default: the file's order; else F for .mat, C for .npz)",
    )
    add("--dtype", choices=("float", "complex"), default="float", help="of x (default: float)")
    add = parser.add_argument_group("terms, which add up").add_argument
    add("--tv", type=float, metavar="STRENGTH", help="anisotropic total variation")
    add("--isotropic-tv", type=float, metavar="STRENGTH", help="isotropic total variation")
    add("--l1", type=float, metavar="STRENGTH", help="the 1-norm of x")
    add("--tikhonov", type=float, metavar="STRENGTH", help="half the squared norm of x")
    add("--nonnegative", action="store_true", help="x >= 0")
    add("--box", type=float, nargs=2, metavar=("LOWER", "UPPER"), help="bounds on every entry")
    add("--monotone", choices=("increasing", "decreasing"))
    add("--simplex", type=float, metavar="TOTAL", help="x >= 0, summing to TOTAL")
    add("--prior-precision", type=float, metavar="VALUE", help="a Gaussian prior around 0")
    add(
        "--tune",
        action="store_true",
        help="scale the penalties to suit the data; estimate --noise-precision if it is absent",
    )
    add = parser.add_argument_group("sampling").add_argument
    add("--draws", type=int, default=100, help="how many (default: 100)")
    add("--seed", type=int, help="by default a random one, which is recorded")
    add(
        "--solver",
        type=str.lower,
        choices=(*NAMES, "admm"),
        default="clarabel",
        help="auto takes the one that suits the problem; admm is inexact (default: clarabel)",
    )
    add("--iterations", type=int, help="for admm (default: 200)")
    add("--rho", type=float, help="for admm (default: from the problem's scale)")
    add("--jobs", type=int, default=1, help="workers; -1 for every core (default: 1)")
    add("--checkpoint", type=Path, metavar="FILE", help="save along the way, and resume from it")
    add = parser.add_argument_group("output").add_argument
    add("--out", type=Path, required=True, metavar="FILE", help="the draws, as .npz or .mat")
    add("--plot", type=Path, metavar="FILE", help="a picture, as .png, .pdf or .svg")
    add("--overwrite", action="store_true", help="replace an existing --out or --plot")
    add("--quiet", action="store_true", help="no progress bar and no summary")


def run(options: Namespace) -> None:
    if options.noise_precision is None and not options.tune:
        options.usage_error("the following arguments are required: --noise-precision (or --tune)")
    _check_paths(options)
    solver, regularizer = _solver(options), _regularizer(options)
    variables = Variables(options.problem)
    try:
        precision: Any = 1.0 if options.noise_precision is None else float(options.noise_precision)
    except ValueError:
        precision = variables.get(options.noise_precision, "--noise-precision")
    delta, A = options.prior_precision, variables.get(options.matrix, "--matrix")
    posterior = rc.Posterior(
        A,
        variables.get(options.data, "--data"),
        noise_precision=precision,
        regularizer=regularizer,
        prior=None if delta is None else rc.GaussianPrior(delta),
        shape=options.shape or _stored_shape(variables, A),
        order=options.order or _stored_order(variables),
        missing=options.missing,
        dtype=options.dtype,
    )
    if options.tune:
        tuned = rc.tune(
            posterior,
            estimate_noise=options.noise_precision is None,
            solver=solver if solver in ("auto", "matrix-free") else "active-set",
            progress=not options.quiet,
        )
        posterior = tuned.posterior
        if not options.quiet:
            print(tuned.summary())
    samples = posterior.sample(
        options.draws,
        seed=options.seed,
        solver=solver,
        n_jobs=options.jobs,
        progress=not options.quiet,
        checkpoint=options.checkpoint,
    )
    (samples.save_mat if options.out.suffix.lower() == ".mat" else samples.save)(options.out)
    if options.plot:
        figure = new_figure(13, 3.8)
        median, width, faces = figure.subplots(1, 3)
        samples.plot(median)
        samples.plot_interval_width(width)
        samples.plot_face_dimension(faces)
        save_figure(figure, options.plot)
    if not options.quiet:
        print(samples.summary())
        print(f"wrote {options.out}" + (f" and {options.plot}" if options.plot else ""))


def _stored_shape(variables: Variables, A: Any) -> list[int] | None:
    """Return the file's `shape`, as `regcvx export` writes it, if it is a shape of x."""
    if "shape" not in variables.names:
        return None
    try:
        sides = as_vector("shape", variables.get("shape", "--shape"))
    except (TypeError, ValueError):  # a variable of that name that means something else
        return None
    fits = A.ndim == 2 and sides.prod() == A.shape[1] and np.all((sides >= 1) & (sides % 1 == 0))
    return sides.astype(int).tolist() if fits else None


def _stored_order(variables: Variables) -> str:
    """Return the file's `order`, or else the one that is usual for its format."""
    stored = variables.text("order")
    return stored if stored in ("C", "F") else "F" if variables.matlab else "C"


def _check_paths(options: Namespace) -> None:
    paths = (options.problem, options.out, options.plot, options.checkpoint)
    given = [path.resolve() for path in paths if path]
    if len(set(given)) < len(given):
        raise ValueError("the problem, --out, --plot and --checkpoint must be different files")
    check_output("--out", options.out, (".npz", ".mat"), options.overwrite)
    if options.plot:
        check_output("--plot", options.plot, PICTURES, options.overwrite)
    if options.checkpoint:
        check_output("--checkpoint", options.checkpoint, (), overwrite=True)


def _solver(options: Namespace) -> Any:
    if options.solver == "admm":
        return rc.ADMM(options.iterations, options.rho)
    if options.iterations is not None or options.rho is not None:
        raise ValueError("--iterations and --rho need --solver admm")
    return options.solver


def _regularizer(options: Namespace) -> Any:
    penalties = {
        "--tv": (options.tv, rc.TV()),
        "--isotropic-tv": (options.isotropic_tv, rc.TV(isotropic=True)),
        "--l1": (options.l1, rc.L1()),
        "--tikhonov": (options.tikhonov, rc.Tikhonov()),
    }
    terms: list[rc.Regularizer] = [
        as_number(flag, strength, zero=True) * term
        for flag, (strength, term) in penalties.items()
        if strength is not None
    ]
    if options.nonnegative:
        terms.append(rc.NonNegative())
    if options.box:
        terms.append(rc.Box(*options.box))
    if options.monotone:
        terms.append(rc.Monotone(decreasing=options.monotone == "decreasing"))
    if options.simplex is not None:
        terms.append(rc.Simplex(options.simplex))
    return sum(terms[1:], terms[0]) if terms else None
