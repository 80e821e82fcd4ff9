"""regcvx export: write one of the catalogue's problems as plain arrays, with its formula."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import scipy.sparse as sp

import regcvx as rc
from regcvx.cli.files import check_output
from regcvx.inputs.archives import write_npz
from regcvx.inputs.arrays import dense
from regcvx.results.files import write_mat

# What a hierarchical problem adds to its formula. Each of them has a single penalty, on D1*x.
_GIBBS = (
    " That is one of the updates of a Gibbs sampler, and the others are as follows. In them, f is "
    "sum(w1 .* abs(D1*x)), k is the dimension of the null space of the rows of D1 at which D1*x is "
    "0, and Gamma takes a shape and a rate."
)
_UPDATES = {
    "noise_precision": " Draw noise_precision from Gamma(numel(b)/2 + noise_precision_shape, "
    "||A*x - b||^2/2 + noise_precision_rate).",
    "strength": " Draw strength from Gamma(k + strength_shape, f + strength_rate). In the update "
    "of x, strength multiplies w1.",
    "prior_precision": " Draw prior_precision from the density in t that is proportional to "
    "t^(k/2 + prior_precision_shape - 1) * exp(-t * (||L*x||^2/2 + prior_precision_rate) - sqrt(t) "
    "* f). In the update of x, sqrt(prior_precision) multiplies w1.",
}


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
    arrays = catalogue[name].to_arrays()
    arrays = {key: dense(own) if sp.issparse(own) else own for key, own in arrays.items()}
    about = catalogue.about(name).replace("≥", ">=").replace("×", "x")
    if hyperpriors := catalogue.hyperpriors(name):
        arrays["formula"] += _GIBBS + "".join(_UPDATES[key] for key in hyperpriors)
    for key, prior in hyperpriors.items():
        arrays |= {f"{key}_shape": prior.shape, f"{key}_rate": prior.rate}
    return arrays | {"order": "F", "name": name, "about": about}
