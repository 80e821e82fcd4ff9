"""regcvx export: write one of the catalogue's problems as plain arrays, with its formula."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import numpy as np

import regcvx as rc
from regcvx.cli.files import check_output
from regcvx.geometry.pieces import Kinks, Norms, Piece, Sphere
from regcvx.inputs.arrays import dense
from regcvx.objective import objective_of
from regcvx.results.files import write_mat, write_npz

FAILURE = 2


def add_name(parser: ArgumentParser) -> None:
    names = list(rc.testproblems.catalogue())
    parser.add_argument("name", choices=names, metavar="NAME", help=f"one of {', '.join(names)}")


def add_arguments(parser: ArgumentParser) -> None:
    add_name(parser)
    parser.add_argument("file", type=Path, metavar="FILE", help="a .mat or .npz file")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")


def run(options: Namespace) -> None:
    check_output("FILE", options.file, (".npz", ".mat"), options.overwrite)
    variables = plain_arrays(options.name)
    (write_mat if options.file.suffix.lower() == ".mat" else write_npz)(options.file, variables)
    print(f"{variables['about']}\n{variables['formula']}\nwrote {options.file}")


def plain_arrays(name: str) -> dict[str, Any]:
    """Dense arrays and ASCII text, which any language reads."""
    catalogue = rc.testproblems.catalogue()
    objective = objective_of(catalogue[name])
    (data,), prior = objective.likelihoods, objective.prior
    found = {"A": dense(data.source), "b": data.centre, "noise_precision": data.level}
    terms, limits = ["noise_precision/2 * ||A*x - b_hat||^2"], list[str]()
    random = "b_hat = b + randn(size(b)) / sqrt(noise_precision)"
    if prior:
        found |= {"L": dense(prior.source), "c": prior.centre, "prior_precision": prior.level}
        terms.append("prior_precision/2 * ||L*x - c_hat||^2")
        random += " and c_hat = c + randn(size(c)) / sqrt(prior_precision)"
    for k, piece in enumerate(objective.function.pieces, 1):
        text, arrays = _stated(piece)
        (limits if piece.hard else terms).append(text.replace("#", str(k)))
        found |= {f"{key}{k}": value for key, value in arrays.items()}
    subject = f", subject to {' and '.join(limits)}" * bool(limits)
    formula = (
        f"A draw is the x that minimizes {' + '.join(terms)}{subject}, for {random}. "
        "x is a vector; an image is x reshaped to shape in column-major order."
    )
    about = catalogue.about(name).replace("≥", ">=").replace("×", "x")
    shape = np.array(objective.grid.shape)
    return found | {"shape": shape, "order": "F", "formula": formula, "name": name, "about": about}


def _stated(piece: Piece) -> tuple[str, dict[str, Any]]:
    """Its part of the formula, with # for its number, and the arrays that this names."""
    rows = {"D": dense(piece.matrix), "d": piece.offset + 0.0}
    if isinstance(piece, Sphere):
        return "||x - d#|| <= r#", {"d": rows["d"], "r": piece.radius}
    if isinstance(piece, Norms):
        groups = piece.spread(np.arange(1, len(piece.starts) + 1))
        text = "w# * (the sum over g of the 2-norm of the entries of D#*x - d# where group# == g)"
        return text, rows | {"w": piece.weight, "group": groups}
    assert isinstance(piece, Kinks), "the catalogue has no other pieces"
    if piece.hard:
        return f"D#*x {'==' if piece.symmetric else '>='} d#", rows
    return "sum(w# .* abs(D#*x - d#))", rows | {"w": piece.upper}
