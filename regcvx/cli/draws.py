"""The draws that `regcvx compare` is given, from one file or from one for each chain."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from regcvx.cli.files import Variables, read_npy
from regcvx.cli.tables import TABLES, read_table
from regcvx.errors import FileFormatError
from regcvx.inputs.arrays import Array, Grid, dense
from regcvx.inputs.columns import HYPERPARAMETERS, Chain, could_be_hyperparameter, stacked
from regcvx.inputs.entries import Wanted
from regcvx.studies.compare.reading import read_draws


def read_files(
    paths: list[Path], model: Any, variable: str | None, draws_last: bool, hierarchical: bool
) -> tuple[dict[str, Array], list[str]]:
    """Return x and any hyperparameters as `compare` takes them, and sentences on what was read."""
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("a file is given twice, and each must hold chains of its own")
    grid, chains, notes = Grid(model.shape, model.order), list[Chain](), list[str]()
    names = None  # the first table's names for the entries, by which later ones are read
    for path in paths:
        if path.suffix.lower() in TABLES:
            own, read, titles = read_table(path, Wanted(grid.shape, names, variable), draws_last)
            names = names or titles
        else:
            variables, read = _arrays(
                path, variable, draws_last, grid.size if hierarchical else None
            )
            if len(paths) == 1:
                return variables, read
            own = _split(path, variables, grid)
        chains += [chain | {"x": grid.flatten_all(chain["x"])} for chain in own]
        notes += read
    variables, cut = stacked(chains)
    several = [f"The {len(paths)} files hold {len(chains)} chains."] if len(paths) > 1 else []
    return variables, [*dict.fromkeys(notes), *several, *cut]


def _arrays(
    path: Path, name: str | None, draws_last: bool, size: int | None
) -> tuple[dict[str, Array], list[str]]:
    """Return x from a binary file, and a sentence on what was read.

    With the `size` of a draw, also return what has a value for each draw, as a hyperparameter does.
    """
    if path.suffix.lower() not in (".mat", ".npz", ".npy"):
        raise ValueError(f"{path}: the draws must be in a .mat, .npz, .npy or .csv file")
    if path.suffix.lower() == ".npy":
        found, notes = {"x": read_npy(path)}, []
    else:
        file = Variables(path)
        rest = [each for each in file.names if each not in HYPERPARAMETERS]
        usual = [each for each in ("draws", "x", "samples") if each in rest]
        name = name or [*usual, *(rest if len(rest) == 1 else ["draws"])][0]
        x = dense(file.get(name, "--variable"))
        found = (_beside_x(file, name, x.size // size) if size else {}) | {"x": x}
        read = [f"x from {name}", *(each for each in HYPERPARAMETERS if each in found)]
        notes = [f"Variables read: {'; '.join(read)}."]
    if draws_last:
        found = {key: np.moveaxis(own, -1, 0) if own.ndim else own for key, own in found.items()}
    return found, notes


def _beside_x(file: Variables, x_name: str, count: int) -> dict[str, Array]:
    """Return the hyperparameters, and any variables that could be those under other names."""
    found = {name: file.get(name, "--variable") for name in HYPERPARAMETERS if name in file.names}
    for name in (each for each in file.names if each not in (x_name, *found)):
        with suppress(TypeError, FileFormatError):  # text, or a struct
            if could_be_hyperparameter(own := file.get(name, "--variable")) and own.size == count:
                found[name] = own
    return found


def _split(path: Path, variables: dict[str, Array], grid: Grid) -> list[Chain]:
    """Return the chains in one file's arrays."""
    try:
        read = read_draws(variables, grid, None, None)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    each = {"x": read.x} | {name: own[..., 0] for name, own in read.hyperparameters.items()}
    each |= {name: variables[name].reshape(read.x.shape[:2]) for name in read.unknown}
    return [{name: own[k] for name, own in each.items()} for k in range(len(read.x))]
