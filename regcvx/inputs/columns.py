"""Draws in a table with named columns, as samplers write it.

The names say which columns hold x and in what order, which hold hyperparameters, and which only
count chains and steps. CSV files and DataFrames both go through these rules.
"""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.inputs.labels import Names

HYPERPARAMETERS = ("noise_precision", "prior_precision", "strength")
_INDEXED = tuple(
    map(
        re.compile,
        (
            r"(.*?)\s*([\[(]\s*\d+(?:(?:\s*,\s*|\]\[)\d+)*\s*[\])])",  # x[1,2], x(1), x[1][2]
            r"(.*?)((?:\.\d+)+)\.?",  # x.1.2; R turns x[1,2] into x.1.2.
            r"(.*?)((?:_\d+)+)",
            r"(.*?)\s*(\d+)",
        ),
    )
)
# What a column that isn't a variable may be called, once dots and underscores are stripped from the
# ends of its name. Earlier names are preferred.
_CHAIN = ("chain", "chains", "chain_id")
_STEP = ("iteration", "iter", "draw", "step", "sample")
_WARMUP = ("warmup", "is_warmup", "warm_up", "warm-up", "burnin", "burn_in", "burn-in", "tuning")
_PHASE = ("phase", "stage")  # its cells name the warm-up with one of those words
_YES, _NO = ("1", "1.0", "true", "t", "yes"), ("0", "0.0", "false", "f", "no")
_LISTED = 8  # names, in a message

Chain = dict[str, Array]  # x and any hyperparameters, with a row for each draw


class Column(NamedTuple):
    """A column's cells: as doubles, or else as they came, with the `flaw` that prevents that."""

    name: str
    cells: Array
    flaw: str = ""
    remarks: bool = False  # whether it holds mostly text, and so can't be meant as a variable


class Wanted(NamedTuple):
    """What is known of x: the model's shape and names for its entries, and the user's variable."""

    shape: tuple[int, ...] | None = None
    names: Names | None = None
    variable: str | None = None


def columns_of(frame: Any) -> list[Column]:
    """Return a DataFrame's columns, and any levels of its index that count chains or steps."""
    levels = [name for name in frame.index.names if _plain(str(name)) in (*_CHAIN, *_STEP)]
    frame = frame.reset_index([name for name in levels if name not in frame.columns] or [])
    found = []
    for label, column in frame.items():
        name = _flattened(label)
        try:
            if column.dtype.kind not in "biufO":
                raise TypeError
            cells = column.to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError):
            flaw = f"column {name!r} doesn't hold real numbers"
            found.append(Column(name, column.to_numpy(), flaw, column.dtype.kind != "c"))
        else:
            flaw = "" if np.isfinite(cells).all() else f"column {name!r} has NaN or infinity"
            found.append(Column(name, cells, flaw, bool(np.isnan(cells).all())))
    return found


def _flattened(label: Any) -> str:
    """Return a column's name. ("x", 1, 2) is x[1,2], and ArviZ's ("posterior", "x[1]", 1) x[1]."""
    if not isinstance(label, tuple):
        return str(label)
    words = [part for part in label if isinstance(part, str) and part]
    numbers = ",".join(str(part) for part in label if not isinstance(part, str))
    name = next((word for word in words if "[" in word), words[-1] if words else "")
    return name if "[" in name or not numbers else f"{name}[{numbers}]"


def chains_in(columns: Sequence[Column], wanted: Wanted) -> tuple[list[Chain], list[str]]:
    """Return each chain's draws in order, without its warm-up; and sentences on what was read."""
    names = [column.name for column in columns]
    if ".log_weight" in names:
        raise ValueError("its draws have a .log_weight, and weighted draws can't be compared")
    own = set(map(str, wanted.names or ()))
    plain = {_plain(column.name): column for column in columns if column.name not in own}
    chain, step, warmup, phase = (
        next((plain[name] for name in role if name in plain), None)
        for role in (_CHAIN, _STEP, _WARMUP, _PHASE)
    )
    places = x_columns(names, wanted, [column.remarks for column in columns])
    chosen = {"x": places} | _hyperparameter_columns(names, places)
    used = [columns[k] for each in chosen.values() for k in each.flat]
    if flaw := next((column.flaw for column in used if column.flaw), ""):
        raise ValueError(flaw)
    warm = _is_warmup(warmup, phase, len(columns[0].cells))
    if warm.all():
        raise ValueError("it has no draws past the warm-up")
    variables = {
        name: np.stack([columns[k].cells for k in each.flat], -1).reshape(-1, *each.shape)
        for name, each in chosen.items()
    }
    chains = [
        {name: values[rows] for name, values in variables.items()}
        for rows in _rows_of_chains(chain, step, np.flatnonzero(~warm))
    ]
    titles = [names[k] or f"column {k + 1}" for k in places.flat]
    read = [f"x from {listed(titles)}", *list(chosen)[1:]]
    read += [f"{len(chains)} chains from {chain.name}"] if chain else []
    read += [f"their order from {step.name}"] if step else []
    known = {column.name for column in (*used, chain, step, warmup) if column}
    notes = [f"Columns read: {'; '.join(read)}."]
    if left := [name for name in names if name and name not in known]:
        notes.append(f"Columns left out: {listed(left)}.")
    if warm.any():
        notes.append(f"{warm.sum():,} rows are marked as warm-up, and were left out.")
    return chains, notes


def stacked(chains: Sequence[Chain]) -> tuple[dict[str, Array], list[str]]:
    """Return the variables with the axes (chains, draws, ...), and a sentence if any were cut."""
    if len({tuple(sorted(chain)) for chain in chains}) > 1:
        kinds = dict.fromkeys(", ".join(chain) for chain in chains)
        raise ValueError(f"the chains must have the same variables, got {' and '.join(kinds)}")
    least, most = (end(len(chain["x"]) for chain in chains) for end in (min, max))
    if 2 * least < most:
        raise ValueError(
            f"the chains have from {least:,} to {most:,} draws, so cutting them to one length "
            "would lose too many. Leave the short ones out"
        )
    found = {name: np.stack([chain[name][-least:] for chain in chains]) for name in chains[0]}
    cut = f"The chains have up to {most:,} draws, and each was cut to its last {least:,}."
    return found, [cut] * (least < most)


def x_columns(names: Sequence[str], wanted: Wanted, remarks: Sequence[bool] = ()) -> Array:
    """Return the place of each entry's column, as a vector or in the shape that the indices give.

    The columns are those that have the model's own names for its entries; or else those of one
    indexed variable; or else, if nothing suggests another order, all that could be entries.
    """
    own = list(map(str, wanted.names or ()))
    if own and not wanted.variable and all(names.count(n) == own.count(n) == 1 for n in own):
        return np.array([names.index(name) for name in own])
    free = [k for k, name in enumerate(names) if not is_bookkeeping(name)]
    variables = _indexed(names, range(len(names)) if wanted.variable else free)
    if wanted.variable:
        if wanted.variable in variables:
            return _arranged(wanted.variable, variables[wanted.variable], wanted.shape)
        if names.count(wanted.variable) == 1 and math.prod(wanted.shape or ()) == 1:
            return np.array([names.index(wanted.variable)])
        raise ValueError(
            f"it has no variable {wanted.variable!r} with indices; its columns are {listed(names)}"
        )
    free = [k for k in free if not (remarks and remarks[k])]
    size = len(free) if wanted.shape is None else math.prod(wanted.shape)
    fitting = [name for name, entries in variables.items() if len(entries) == size]
    # Two or three columns such as x1, x2 and age are more likely a regression's own names.
    if "x" in fitting or 2 * len(variables.get("x", ())) > size + 1:
        return _arranged("x", variables["x"], wanted.shape)
    if len(fitting) == 1:
        return _arranged(fitting[0], variables[fitting[0]], wanted.shape)
    if fitting:
        raise ValueError(
            f"{' and '.join(fitting)} each have {size} entries, so it is unclear which columns "
            "hold x. Name the variable, with variable="
        )
    if len(free) != size or not free:
        titles = listed([names[k] for k in free if names[k]])
        raise ValueError(
            f"it has {len(free)} columns of numbers{f' ({titles})' * bool(titles)}, and a "
            f"draw has {size} entries, so it is unclear which columns hold x. Name them as in "
            "x[1], x[2], or keep only those"
        )
    for name, entries in variables.items():
        if (indices := [index for index, _ in entries]) != sorted(indices):
            raise ValueError(
                f"its columns of {name!r} are not in the order of their indices, and stand among "
                "others, so the order of the entries is unclear. Name them all as in x[1], x[2]"
            )
    return np.array(free)


_Entries = list[tuple[tuple[int, ...], int]]  # the indices in a column's name, and its place


def _indexed(names: Sequence[str], places: Sequence[int]) -> dict[str, _Entries]:
    """Return the entries of each variable whose columns have indices in their names."""
    found: dict[str, _Entries] = {}
    for k in places:
        if match := next(filter(None, (form.fullmatch(names[k]) for form in _INDEXED)), None):
            index = tuple(map(int, re.findall(r"\d+", match[2])))
            found.setdefault(match[1], []).append((index, k))
    return found


def _arranged(name: str, entries: _Entries, shape: tuple[int, ...] | None) -> Array:
    """Return the places of a variable's columns by their indices, which count from 0 or from 1."""
    about = f"the columns of {name!r}" if name else "its numbered columns"
    if len({len(index) for index, _ in entries}) > 1:
        raise ValueError(f"{about} don't all have the same number of indices")
    indices = np.array([index for index, _ in entries], dtype=object)
    first = indices.min()
    sides = tuple(indices.max(axis=0) - first + 1)
    if len(set(map(tuple, indices))) < len(indices):
        raise ValueError(f"{about} have an index more than once")
    if first > 1 or math.prod(sides) != len(indices):
        raise ValueError(
            f"{about} have gaps: there are {len(indices)}, with indices from "
            f"{indices.min(axis=0).tolist()} to {indices.max(axis=0).tolist()}"
        )
    places = np.zeros(sides, dtype=int)
    places[tuple((indices - first).astype(int).T)] = [k for _, k in entries]
    places = np.atleast_1d(places.squeeze())
    if shape and places.shape not in ((math.prod(shape),), tuple(s for s in shape if s > 1)):
        raise ValueError(f"{about} give it the shape {sides}, and a draw has the shape {shape}")
    return places


def _hyperparameter_columns(names: Sequence[str], taken: Array) -> dict[str, Array]:
    """Return the place of each hyperparameter's column; a joint model's λ has several."""
    free = sorted(set(range(len(names))) - set(taken.flat))
    found, variables = {}, _indexed([name.lower() for name in names], free)
    for name in HYPERPARAMETERS:
        own = [k for k in free if names[k].lower() == name]
        if len(own) + (name in variables) > 1:
            raise ValueError(f"it has more than one column for {name}")
        if own or name in variables:
            found[name] = np.array(own[0]) if own else _arranged(name, variables[name], None)
    return found


def _plain(name: str) -> str:
    return name.strip("._").lower()


def is_bookkeeping(name: str) -> bool:
    """Return whether a column is a counter, a hyperparameter, or a diagnostic as Stan's lp__ is."""
    return (
        name.endswith("__")
        or name.lower().startswith(
            ("unnamed: ", *HYPERPARAMETERS[:2])
        )  # pandas's name for row names
        or name.lower() == "strength"
        or _plain(name) in (*_CHAIN, *_STEP, *_WARMUP)
    )


def _is_warmup(flags: Column | None, phases: Column | None, count: int) -> Array:
    """Return a mask of the rows that a column of flags, or of phases, marks as warm-up."""
    if not (marks := flags or phases):
        return np.zeros(count, dtype=bool)
    words = np.char.lower(marks.cells.astype(str))
    if flags and len(other := words[~np.isin(words, (*_YES, *_NO))]):
        raise ValueError(f"its column {flags.name!r} must hold true or false, got {other[0]}")
    return np.isin(words, _YES if flags else _WARMUP)


def _rows_of_chains(chain: Column | None, step: Column | None, rows: Array) -> list[Array]:
    """Return the rows of each chain, in the order of its steps."""
    if chain and chain.flaw and not chain.remarks:
        raise ValueError(chain.flaw)
    labels = chain.cells[rows] if chain else np.zeros(len(rows))
    labels = labels.astype(str) if chain and chain.flaw else labels
    parts = [rows[labels == label] for label in np.unique(labels)]
    if not step:
        return parts
    if step.flaw:
        raise ValueError(step.flaw)
    if any(len(np.unique(step.cells[part])) < len(part) for part in parts):
        where = "within a chain" if chain else "and it has no column called chain"
        raise ValueError(
            f"its column {step.name!r} has a value more than once, {where}, so the order of the "
            "draws is unclear"
        )
    return [part[np.argsort(step.cells[part])] for part in parts]


def listed(names: Sequence[str]) -> str:
    """Return the names with commas between them; of many, only the first few and the last."""
    shown = names if len(names) <= _LISTED else [*names[:3], "...", names[-1]]
    return ", ".join(shown) + f" ({len(names):,} in all)" * (len(names) > _LISTED)
