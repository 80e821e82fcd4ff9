"""The draws that `regcvx compare` is given, from one file or from one for each chain."""

from pathlib import Path
from typing import Any

import numpy as np

from regcvx.cli.files import Variables, read_npy
from regcvx.cli.tables import TABLES, read_table
from regcvx.inputs.arrays import Array, Grid, dense
from regcvx.inputs.columns import HYPERPARAMETERS, Chain, Wanted, stacked
from regcvx.studies.compare.reading import read_draws


def read_files(
    paths: list[Path], model: Any, variable: str | None, draws_last: bool
) -> tuple[dict[str, Array], list[str]]:
    """Return x and any hyperparameters as `compare` takes them, and sentences on what was read."""
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError("a file is given twice, and each must hold chains of its own")
    grid, chains, notes = Grid(model.shape, model.order), list[Chain](), list[str]()
    for path in paths:
        if path.suffix.lower() in TABLES:
            own, read = read_table(path, Wanted(grid.shape, None, variable), draws_last)
        else:
            variables, read = _arrays(path, variable, draws_last)
            if len(paths) == 1:
                return variables, read
            own = _split(path, variables, grid)
        chains += [chain | {"x": grid.flatten_all(chain["x"])} for chain in own]
        notes += read
    variables, cut = stacked(chains)
    several = [f"The {len(paths)} files hold {len(chains)} chains."] * (len(paths) > 1)
    return variables, [*dict.fromkeys(notes), *several, *cut]


def _arrays(path: Path, name: str | None, draws_last: bool) -> tuple[dict[str, Array], list[str]]:
    """Return x and any hyperparameters from a binary file, and a sentence on which they were."""
    if path.suffix.lower() not in (".mat", ".npz", ".npy"):
        raise ValueError(f"{path}: the draws must be in a .mat, .npz, .npy or .csv file")
    if path.suffix.lower() == ".npy":
        found, notes = {"x": read_npy(path)}, []
    else:
        file = Variables(path)
        others = [each for each in HYPERPARAMETERS if each in file.names]
        rest = [each for each in file.names if each not in others]
        usual = [each for each in ("draws", "x", "samples") if each in rest]
        name = name or [*usual, *(rest if len(rest) == 1 else ["draws"])][0]
        found = {key: file.get(key, "--variable") for key in others}
        found["x"] = dense(file.get(name, "--variable"))
        notes = [f"Variables read: {'; '.join([f'x from {name}', *others])}."]
    if draws_last:
        found = {key: np.moveaxis(own, -1, 0) if own.ndim else own for key, own in found.items()}
    return found, notes


def _split(path: Path, variables: dict[str, Array], grid: Grid) -> list[Chain]:
    """Return the chains in one file's arrays."""
    try:
        read = read_draws(variables, grid, None, None)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    each = {"x": read.x} | {name: own[..., 0] for name, own in read.hyperparameters.items()}
    return [{name: own[k] for name, own in each.items()} for k in range(len(read.x))]
