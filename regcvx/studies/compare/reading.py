"""Draws in any of their containers, as an array with the axes (chains, draws, entries)."""

from typing import Any

import numpy as np

from regcvx.inputs.arrays import Array, Grid, as_array
from regcvx.inputs.labels import axes_of, check_order
from regcvx.results.draws import Draws

FEWEST = 20  # draws; fewer can show only the grossest faults
_COUNTING = ("chain", "draw", "sample")  # the names of ArviZ's axes that count draws
_CLEARLY = 10  # times nearer to the exact centre, for a square array to count as transposed


def read_draws(draws: Any, grid: Grid) -> Array:
    x = as_array("draws", _unwrapped(draws, grid))
    for shape in (grid.shape, (grid.size,), tuple(side for side in grid.shape if side > 1)):
        lead = x.ndim - len(shape)
        if lead in (1, 2) and x.shape[lead:] == shape:
            break
    else:
        raise ValueError(_wrong_shape(x.shape, grid))
    chains, count = (1, *x.shape[:lead])[-2:]
    if chains * count < FEWEST:
        raise ValueError(f"draws are too few: got {chains * count}, and compare needs {FEWEST}")
    flat = x.reshape(chains * count, *shape).reshape(chains * count, -1, order=grid.order)
    return flat.reshape(chains, count, -1)


def _wrong_shape(shape: tuple[int, ...], grid: Grid) -> str:
    due = f"draws must have shape (count, {', '.join(map(str, grid.shape))}), got {shape}"
    if shape in (grid.shape, (grid.size,)):
        return f"{due}: that is one draw, and compare needs {FEWEST} or more"
    if shape[:-1] in (grid.shape, (grid.size,)):
        return f"{due}. They lie along the last axis: pass np.moveaxis(draws, -1, 0)"
    return f"{due}; chains may be a further axis in front"


def _unwrapped(draws: Any, grid: Grid) -> Any:
    if isinstance(draws, Draws):
        return draws.x
    if hasattr(draws, "geometry") and hasattr(draws, "samples"):  # CUQIpy's have them last
        own = getattr(draws, "parameters", draws).samples
        return own if isinstance(own, list) else np.moveaxis(own, -1, 0)
    if hasattr(draws, "posterior"):
        draws = draws.posterior
    if hasattr(draws, "data_vars"):
        draws = draws[_variable(draws, grid)]
    if "sample" in getattr(draws, "dims", ()):
        draws = _unstacked(draws)
    if "draw" in getattr(draws, "dims", ()):
        draws = draws.transpose(*(name for name in ("chain", "draw") if name in draws.dims), ...)
    if axes := axes_of(draws):
        check_order({"the model": grid.labels, "draws": axes[-max(len(grid.labels), 1) :]})
    return draws


def _unstacked(draws: Any) -> Any:
    """Undo `arviz.extract`, which stacks chains and draws as one last axis, and may pick some."""
    if not {"chain", "draw"} <= set(draws.coords):
        return draws.transpose("sample", ...)
    chain, draw = (draws[name].to_numpy() for name in ("chain", "draw"))
    if len(np.unique(chain)) * len(np.unique(draw)) == len(chain):
        return draws.unstack("sample").sortby(["chain", "draw"])
    return draws.isel(sample=np.lexsort([draw, chain])).transpose("sample", ...)


def _variable(dataset: Any, grid: Grid) -> str:
    """The one called x, or else the only one of x's size."""
    names = list(dataset.data_vars)
    sizes = [
        np.prod([size for axis, size in dataset[name].sizes.items() if axis not in _COUNTING])
        for name in names
    ]
    fitting = [name for name, size in zip(names, sizes, strict=True) if size == grid.size]
    if "x" not in names and len(fitting) != 1:
        raise ValueError(
            f"draws has the variables {', '.join(map(str, names))}; pass the one that holds x, "
            "as in draws.posterior['name']"
        )
    return "x" if "x" in names else fitting[0]


def refuse_transposed(x: Array, pilot: Any) -> None:
    """With as many draws as entries, only the values can show which axis is which."""
    if x.shape[:2] == (1, len(pilot.centre)):
        down, across = (
            np.mean(np.abs(np.median(x[0], axis) - pilot.centre) / pilot.spread) for axis in (0, 1)
        )
        if _CLEARLY * across < down:
            raise ValueError("draws seem to lie along the last axis of their square: pass draws.T")


def other_order(grid: Grid) -> Array | None:
    """Return what reorders an image that was flattened the other way; None for a signal."""
    if sum(side > 1 for side in grid.shape) < 2:
        return None
    theirs = Grid(grid.shape, "C" if grid.order == "F" else "F")
    return theirs.unflatten(np.arange(grid.size)).ravel(grid.order)
