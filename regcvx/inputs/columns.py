"""Draws in a table with named columns, as samplers write it.

The names say which columns hold x and in what order, which hold hyperparameters, and which only
count chains and steps. CSV files and DataFrames both go through these rules.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.inputs.entries import Wanted, arranged, indexed, listed, x_columns

HYPERPARAMETERS = ("noise_precision", "prior_precision", "strength")
# What a column that isn't a variable may be called, once dots and underscores are stripped from the
# ends of its name. Earlier names are preferred.
_CHAIN = ("chain", "chains", "chain_id")
_STEP = ("iteration", "iter", "draw", "step", "sample")
_WARMUP = (
    "warmup",
    "is_warmup",
    "warm_up",
    "warm-up",
    "burnin",
    "burn_in",
    "burn-in",
    "tune",
    "tuning",
)
_PHASE = ("phase", "stage")
_EARLY_PHASES = ("warm", "burn", "tun", "adapt")  # how the cells of such a column name the warm-up
_YES, _NO = ("1", "1.0", "true", "t", "yes"), ("0", "0.0", "false", "f", "no")

Chain = dict[str, Array]  # x and any scalar variables, with a row for each draw


class Column(NamedTuple):
    """A column's cells: as doubles, or else as they came, with the `flaw` that prevents that."""

    name: str
    cells: Array
    flaw: str = ""
    remarks: bool = False  # whether it holds mostly text, and so can't be meant as a variable

    @property
    def counts(self) -> bool:
        """Whether it holds whole numbers that aren't all the same."""
        return not self.flaw and not np.any(self.cells % 1) and np.ptp(self.cells) > 0


class ReadTable(NamedTuple):
    """Each chain's draws, sentences on what was read, and the names of a flat x's columns."""

    chains: list[Chain]
    notes: list[str]
    names: tuple[str, ...] | None


def columns_of(frame: Any) -> list[Column]:
    """Return a DataFrame's columns, and any levels of its index that say where a draw belongs."""
    roles = (*_CHAIN, *_STEP, *_WARMUP, *_PHASE)
    levels = [name for name in frame.index.names if _plain(str(name)) in roles]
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


def chains_in(columns: Sequence[Column], wanted: Wanted) -> ReadTable:
    """Return each chain's draws in order, without its warm-up.

    A variable of an unknown name is kept if it is positive, since it may be a hyperparameter.
    """
    names = [column.name for column in columns]
    if ".log_weight" in names:
        raise ValueError("its draws have a .log_weight, and weighted draws can't be compared")
    places = x_columns(names, wanted, _free(columns, wanted))
    chosen = {"x": places} | _hyperparameter_columns(names, places)
    used = {k for each in chosen.values() for k in each.flat}
    complex_x = {k for k in places.flat if np.iscomplexobj(columns[k].cells)}  # the model decides
    if flaw := next((columns[k].flaw for k in sorted(used - complex_x) if columns[k].flaw), ""):
        raise ValueError(flaw)
    rest = {k: column for k, column in enumerate(columns) if k not in used}
    plain = {_plain(column.name): column for column in rest.values()}
    chain, warmup, phase = (
        next((plain[name] for name in role if name in plain), None)
        for role in (_CHAIN, _WARMUP, _PHASE)
    )
    step = next((plain[name] for name in _STEP if name in plain and plain[name].counts), None)
    warm = _is_warmup(warmup, phase, len(columns[0].cells))
    if step and step.cells.max() >= 0:  # some samplers count up to the end of their warm-up
        warm |= step.cells < 0
    if warm.all():
        raise ValueError("it has no draws past the warm-up")
    variables = {
        name: np.stack([columns[k].cells for k in each.flat], -1).reshape(-1, *each.shape)
        for name, each in chosen.items()
    }
    parts = _rows_of_chains(chain, step, np.flatnonzero(~warm))
    titles = tuple(names[k] for k in places.flat)
    read = [f"x from {listed([names[k] or f'column {k + 1}' for k in places.flat])}"]
    read += list(chosen)[1:]
    if counter := chain or (step if len(parts) > 1 else None):
        read.append(f"{len(parts)} chains from {counter.name}")
    if step:
        read.append(f"their order from {step.name}")
    unknown = _positive_scalars(rest, names)
    known = {column.name for column in (chain, step, warmup) if column} | set(unknown)
    notes = [f"Columns read: {'; '.join(read)}."]
    if left := [each.name for each in rest.values() if each.name and each.name not in known]:
        notes.append(f"Columns left out: {listed(left)}.")
    if warm.any():
        notes.append(f"{warm.sum():,} rows are marked as warm-up, and were left out.")
    variables = unknown | variables
    chains = [{name: values[rows] for name, values in variables.items()} for rows in parts]
    return ReadTable(chains, notes, titles if places.ndim == 1 and all(titles) else None)


def stacked(chains: Sequence[Chain]) -> tuple[dict[str, Array], list[str]]:
    """Return the variables with the axes (chains, draws, ...), and a sentence if any were cut."""
    kinds = {", ".join(key for key in ("x", *HYPERPARAMETERS) if key in own) for own in chains}
    if len(kinds) > 1:
        raise ValueError(
            f"the chains must have the same variables, got {' and '.join(sorted(kinds))}"
        )
    least, most = (end(len(chain["x"]) for chain in chains) for end in (min, max))
    if 2 * least < most:
        raise ValueError(
            f"the chains have from {least:,} to {most:,} draws, so cutting them to one length "
            "would lose too many. Leave the short ones out"
        )
    shared = [name for name in chains[0] if all(name in chain for chain in chains)]
    found = {name: np.stack([chain[name][-least:] for chain in chains]) for name in shared}
    cut = f"The chains have up to {most:,} draws, and each was cut to its last {least:,}."
    return found, [cut] if least < most else []


def _free(columns: Sequence[Column], wanted: Wanted) -> list[int]:
    """Return the places of the columns that could be entries of x.

    An entry may itself be called strength or step, if x needs every column that isn't a counter.
    """
    numeric = [k for k, column in enumerate(columns) if not column.remarks]
    free = [k for k in numeric if not is_bookkeeping(columns[k].name)]
    also = [k for k in numeric if columns[k].name.lower() in ("strength", *_STEP)]
    also = [k for k in also if not columns[k].counts]
    if wanted.shape and len(free) + len(also) == math.prod(wanted.shape):
        return free if "x" in indexed([c.name for c in columns], free) else sorted(free + also)
    return free


def _hyperparameter_columns(names: Sequence[str], taken: Array) -> dict[str, Array]:
    """Return the place of each hyperparameter's column; a joint model's λ has several."""
    free = sorted(set(range(len(names))) - set(taken.flat))
    found, variables = {}, indexed([name.lower() for name in names], free)
    for name in HYPERPARAMETERS:
        own = [k for k in free if names[k].lower() == name]
        if len(own) + (name in variables) > 1:
            raise ValueError(f"it has more than one column for {name}")
        if own or name in variables:
            found[name] = np.array(own[0]) if own else arranged(name, variables[name], None)
    return found


def _positive_scalars(columns: dict[int, Column], names: Sequence[str]) -> dict[str, Array]:
    """Return those of the columns that could be a hyperparameter under another name."""
    arrays = (entries for entries in indexed(names, list(columns)).values() if len(entries) > 1)
    in_arrays = {k for entries in arrays for _, k in entries}
    return {
        column.name: column.cells
        for k, column in columns.items()
        if column.name and not (k in in_arrays or is_bookkeeping(column.name))
        if could_be_hyperparameter(column.cells)
    }


def could_be_hyperparameter(values: Any) -> bool:
    """Return whether the values are an array of positive numbers that aren't all whole."""
    if not (isinstance(values, np.ndarray) and values.dtype.kind == "f"):
        return False
    return bool(np.all((values > 0) & (values < np.inf)) and np.any(values % 1))


def _plain(name: str) -> str:
    return name.strip("._").lower()


def is_bookkeeping(name: str) -> bool:
    """Return whether a column is a counter, a hyperparameter, or a diagnostic as Stan's lp__ is."""
    return (
        name.endswith("__")
        or name.startswith("Unnamed: ")  # pandas's title for a column of row names
        or name.lower().startswith(HYPERPARAMETERS[:2])
        or name.lower() == "strength"
        or _plain(name) in (*_CHAIN, *_STEP, *_WARMUP)
    )


def _is_warmup(flags: Column | None, phases: Column | None, count: int) -> Array:
    """Return a mask of the rows that a column of flags, or of phases, marks as warm-up."""
    if not flags:
        words = phases.cells if phases else [""] * count
        return np.array([str(word).lower().startswith(_EARLY_PHASES) for word in words])
    words = np.char.lower(flags.cells.astype(str))
    if len(other := words[~np.isin(words, (*_YES, *_NO))]):
        raise ValueError(f"its column {flags.name!r} must hold true or false, got {other[0]}")
    return np.isin(words, _YES)


def _rows_of_chains(chain: Column | None, step: Column | None, rows: Array) -> list[Array]:
    """Return the rows of each chain, in the order of its steps."""
    if chain and chain.flaw and not chain.remarks:
        raise ValueError(chain.flaw)
    labels = chain.cells[rows] if chain else np.zeros(len(rows))
    labels = labels.astype(str) if chain and chain.flaw else labels
    parts = [rows[labels == label] for label in np.unique(labels)]
    if not step:
        return parts
    if not chain:  # chains that were joined end to end each count from the same start
        runs = np.split(rows, np.flatnonzero(step.cells[rows] == step.cells[rows[0]])[1:])
        if all(len(run) > 1 and np.all(np.diff(step.cells[run]) > 0) for run in runs):
            return runs if len(set(map(len, runs))) == 1 else parts
    if any(len(np.unique(step.cells[part])) < len(part) for part in parts):
        where = "within a chain" if chain else "and it has no column called chain"
        raise ValueError(
            f"its column {step.name!r} has a value more than once, {where}, so the order of the "
            "draws is unclear. If that column doesn't count the draws, rename it"
        )
    return [part[np.argsort(step.cells[part])] for part in parts]
