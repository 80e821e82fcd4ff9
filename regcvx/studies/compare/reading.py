"""Draws in any of their containers, as x with the axes (chains, draws, entries) and the rest."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from regcvx.inputs.arrays import Array, Grid, as_array, paired
from regcvx.inputs.columns import (
    HYPERPARAMETERS,
    chains_in,
    columns_of,
    could_be_hyperparameter,
    stacked,
)
from regcvx.inputs.entries import Wanted, listed, x_columns
from regcvx.inputs.labels import Names, axes_of, check_order, column_names
from regcvx.results.draws import Draws
from regcvx.results.samples import Chains

FEWEST = 20  # draws; fewer can show only the grossest faults
_COUNTING = ("chain", "draw", "sample")  # the names of ArviZ's axes that count draws
_CLEARLY = 10  # times nearer to the exact centre, for a square array to count as transposed
_MOST_CHAINS = 16  # in a bare reference: a longer first axis counts draws


class Read(NamedTuple):
    """What was read. The hyperparameters have the axes (chains, draws, values).

    `unknown` lists other variables, which may be hyperparameters under other names. `notes` has
    sentences on how a table was read.
    """

    x: Array
    hyperparameters: dict[str, Array]
    unknown: list[str]
    notes: list[str]


def read_draws(draws: Any, grid: Grid, names: Names | None, variable: str | None) -> Read:
    """Return the draws, checked against the grid. `names` are the model's own for its entries."""
    is_complex, grid = grid.is_complex, grid.entries
    variables, notes = _variables("draws", draws, Wanted(grid.shape, names, variable), grid)
    x = as_array("draws", _unwrapped(variables.pop("x"), grid), real=not is_complex)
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
    flat = paired(flat) if is_complex else flat
    hyperparameters = {
        name: _beside_x(name, variables.pop(name), chains, count)
        for name in HYPERPARAMETERS
        if name in variables
    }
    return Read(flat.reshape(chains, count, -1), hyperparameters, list(variables), notes)


def read_reference(reference: Any, variable: str | None) -> tuple[Draws, list[str]]:
    """Return an array or a DataFrame as `Draws`, with sentences on how it was read."""
    if _is_frame(reference):
        variables, notes = _variables("reference", reference, Wanted(variable=variable), Grid((1,)))
        x = variables.pop("x")
        if variables:
            notes.append(f"Only x is used, and not {listed(list(variables))}.")
        as_they_stand = x.shape[2:] == reference.shape[1:] and np.array_equal(x[0], reference)
        names = column_names(reference) if as_they_stand else None
        return Draws(x, names, chains=True), [f"Of the reference: {note}" for note in notes]
    if not np.ndim(reference):
        raise TypeError(
            "reference must be a model, its exact Samples or Chains, Draws or an array, got "
            f"{reference!r:.60}"
        )
    x = as_array("reference", reference, real=False)
    found = Draws(x, chains=x.ndim > 2 and len(x) <= _MOST_CHAINS)
    return found, [f"The reference was read as {found._heading}."]


def _is_frame(value: Any) -> bool:
    return hasattr(value, "iloc") and hasattr(value, "columns")


def _variables(
    name: str, draws: Any, wanted: Wanted, grid: Grid
) -> tuple[dict[str, Any], list[str]]:
    """Return a container's variables by name, with the unknown as "x"; and notes on a table."""
    if isinstance(draws, Chains):
        named = ((key, getattr(draws, key)) for key in ("x", *HYPERPARAMETERS))
        return {key: values for key, values in named if values is not None}, []
    try:
        if _is_frame(draws):
            chains, notes, _ = chains_in(columns_of(draws), wanted)
            variables, cut = stacked(chains)
            return variables, notes + cut
        if type(draws) is Draws and draws.names and draws.shape == (grid.size,):
            places = x_columns(list(map(str, draws.names)), wanted, range(grid.size))
            return {"x": draws.x[..., places]}, []
    except ValueError as error:
        raise ValueError(f"can't read {name}: {error}") from None
    draws = getattr(draws, "posterior", draws)
    if hasattr(draws, "data_vars"):
        key = _key_of_x(draws.data_vars, wanted.variable, grid)
        kept = (k for k, own in draws.data_vars.items() if k != key and _is_scalar_draw(k, own))
        return {str(k): draws[k] for k in kept} | {"x": draws[key]}, []
    if isinstance(draws, Mapping) and not sp.issparse(draws):
        key = _key_of_x(draws, wanted.variable, grid)
        kept = (k for k in draws if k not in (key, "face_dimension") and str(k)[:2] != "__")
        return {str(k): draws[k] for k in kept} | {"x": draws[key]}, []
    if isinstance(draws, list | tuple) and any(isinstance(each, Mapping) for each in draws):
        raise TypeError(
            f"{name} is a list of mappings. Pass one mapping, whose arrays have an axis for the "
            "draws, and before it one for the chains if there are several"
        )
    if wanted.variable:
        raise ValueError(f"variable={wanted.variable!r} was given, but draws has no variables")
    return {"x": draws}, []


def _is_scalar_draw(name: Any, own: Any) -> bool:
    """Return whether one of ArviZ's variables is a hyperparameter, or could be by its values."""
    counting = set(own.dims) & set(_COUNTING)
    if name in HYPERPARAMETERS:
        return bool(counting) or own.size == 1
    return counting == set(own.dims) and could_be_hyperparameter(own.to_numpy())


def _key_of_x(variables: Mapping[Any, Any], variable: str | None, grid: Grid) -> Any:
    """Return the variable that was named; or the one called x; or ArviZ's only one of x's size."""
    if (variable or "x") in variables:
        return variable or "x"
    fitting = [
        name
        for name, own in variables.items()
        if hasattr(own, "sizes")
        and np.prod([size for axis, size in own.sizes.items() if axis not in _COUNTING])
        == grid.size
    ]
    if variable or len(fitting) != 1:
        raise ValueError(
            f"draws has the variables {listed(list(map(str, variables)))}, and none is called "
            f"{variable or 'x'!r}; pass the one that holds x, or name it with variable="
        )
    return fitting[0]


def _beside_x(name: str, values: Any, chains: int, count: int) -> Array:
    """Return a hyperparameter with the axes (chains, draws, values). One number is repeated."""
    found = as_array(name, _unwrapped(values, Grid((1,))))
    if found.size == 1:
        return np.full((chains, count, 1), found.item())
    lead, sides = tuple(n for n in (chains, count) if n > 1), found.squeeze().shape
    if sides[: len(lead)] != lead or len(sides) > len(lead) + 1:
        raise ValueError(
            f"{name} must have a value for each draw of x, in the shape {lead}, got {found.shape}"
        )
    return found.reshape(chains, count, -1)


def _wrong_shape(shape: tuple[int, ...], grid: Grid) -> str:
    due = f"draws must have shape (count, {', '.join(map(str, grid.shape))}), got {shape}"
    if shape in (grid.shape, (grid.size,)):
        return f"{due}: that is one draw, and compare needs {FEWEST} or more"
    if shape[:-1] in (grid.shape, (grid.size,)):
        return f"{due}. They lie along the last axis: pass np.moveaxis(draws, -1, 0)"
    return f"{due}; chains may be a further axis in front"


def _unwrapped(draws: Any, grid: Grid) -> Any:
    """Return one variable's draws, with the axes that count them first."""
    if isinstance(draws, Draws):
        return draws.x
    if hasattr(draws, "geometry") and hasattr(draws, "samples"):  # CUQIpy's have them last
        own = getattr(draws, "parameters", draws).samples
        return own if isinstance(own, list) else np.moveaxis(own, -1, 0)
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
    entries = grid.entries.in_other_order().unflatten(np.arange(grid.entries.size))
    return np.arange(grid.size).reshape(entries.size, -1)[entries.ravel(grid.order)].ravel()
