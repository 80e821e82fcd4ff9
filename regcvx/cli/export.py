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
    return arrays | {"order": "F", "name": name, "about": about}
