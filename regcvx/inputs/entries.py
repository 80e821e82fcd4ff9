"""Which of a table's columns hold the entries of x, and in what order, going by their names."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.inputs.labels import Names

_STEM = r"((?:[^\W\d].*?)??)"  # a variable's name, or nothing; so -6 and 0.25 have no index
_INDEXED = tuple(
    re.compile(_STEM + indices)
    for indices in (
        r"\s*([\[(]\s*\d+(?:(?:\s*,\s*|\]\[)\d+)*\s*[\])])",  # x[1,2], x(1), x[1][2]
        r"((?:\.\d+)+)\.?",  # x.1.2; R turns x[1,2] into x.1.2.
        r"((?:_\d+)+)",
        r"\s*(\d+)",
    )
)
_SURELY_INDEXED = re.compile(r"[\[(]|[^\W\d]\.\d")  # x[1] and x.1; x1 may be a name of its own
_MANY = 10  # columns with one stem: more than names such as IL2 and IL6 have in common by chance
_LISTED = 8  # names, in a message

_Entries = list[tuple[tuple[int, ...], int]]  # the indices in a column's name, and its place


class Wanted(NamedTuple):
    """What is known of x: the model's shape and names for its entries, and the user's variable."""

    shape: tuple[int, ...] | None = None
    names: Names | None = None
    variable: str | None = None


def x_columns(names: Sequence[str], wanted: Wanted, free: Sequence[int]) -> Array:
    """Return the place of each entry's column, as a vector or in the shape that the indices give.

    The columns are those that have the model's own names for its entries; or else those of one
    indexed variable; or else, if nothing suggests another order, all that are `free` to be entries.
    """
    own = list(map(str, wanted.names or ()))
    if wanted.variable:
        return _of_variable(names, wanted.variable, wanted.shape)
    if own and all(names.count(name) == own.count(name) == 1 for name in own):
        return np.array([names.index(name) for name in own])
    variables = indexed(names, free)
    size = len(free) if wanted.shape is None else math.prod(wanted.shape)
    if free and len(free) == size:
        return _of_all(names, free, variables, wanted)
    fitting = [name for name, entries in variables.items() if len(entries) == size]
    # Two or three columns such as x1, x2 and age are more likely a regression's own names.
    if "x" in fitting or 2 * len(variables.get("x", ())) > size + 1:
        return arranged("x", variables["x"], wanted.shape)
    if len(fitting) == 1:
        return arranged(fitting[0], variables[fitting[0]], wanted.shape)
    if fitting:
        raise ValueError(
            f"{' and '.join(fitting)} each have {size} entries, so it is unclear which columns "
            "hold x. Name the variable, with variable="
        )
    titles = listed([names[k] for k in free if names[k]])
    raise ValueError(
        f"it has {len(free)} columns of numbers{f' ({titles})' if titles else ''}, and a draw has "
        f"{size} entries, so it is unclear which columns hold x. Name them as in x[1], x[2], or "
        "keep only those"
    )


def _of_variable(names: Sequence[str], variable: str, shape: tuple[int, ...] | None) -> Array:
    """Return the places of the variable that the user named."""
    if variable in (variables := indexed(names, range(len(names)))):
        return arranged(variable, variables[variable], shape)
    if names.count(variable) == 1 and math.prod(shape or ()) == 1:
        return np.array([names.index(variable)])
    raise ValueError(
        f"it has no variable {variable!r} with indices; its columns are {listed(names)}"
    )


def _of_all(
    names: Sequence[str], free: Sequence[int], variables: dict[str, _Entries], wanted: Wanted
) -> Array:
    """Return the places of as many columns as x has entries: by their indices, or as they stand.

    Numbers in a name may be years or times, and not indices. Such columns stay as they stand,
    unless their names show that they are out of order.
    """
    for name, entries in variables.items():
        if len(entries) == len(free) and (name == "x" or _is_whole(entries)):
            return arranged(name, entries, wanted.shape)
    # An image's names may be r1c1, r1c2 and so on. A vector's could cross two factors in that way.
    patterns = {re.sub(r"\d+", "#", names[k]) for k in free}
    if len(wanted.shape or ()) != 1 and len(patterns) == 1 and _numbers(names[free[0]]):
        entries = [(_numbers(names[k]), k) for k in free]
        if _is_whole(entries):
            return arranged(patterns.pop(), entries, wanted.shape)
    for name, entries in variables.items():
        if 2 * len(entries) > len(free) or len(entries) >= _MANY:
            _check_in_order(name, entries, bool(_SURELY_INDEXED.search(names[entries[0][1]])))
    own, given = list(map(str, wanted.names or ())), [names[k] for k in free]
    if own and any(name in own and name != due for name, due in zip(given, own, strict=True)):
        raise ValueError(
            f"it has no column for {listed([name for name in own if name not in given])}, and its "
            "others are in another order than the entries of those names"
        )
    return np.array(free)


def _check_in_order(name: str, entries: _Entries, surely_indexed: bool) -> None:
    """Raise if a variable's columns, which are only a part of x or aren't indices, are mixed up."""
    indices = [index for index, _ in entries]
    evenly_spaced = len(set(np.diff(sorted({n for index in indices for n in index})))) <= 1
    if surely_indexed and not evenly_spaced:
        arranged(name, entries, None)  # which names the gap
    if (evenly_spaced or name == "x") and sorted(indices) not in (indices, indices[::-1]):
        raise ValueError(
            f"its columns of {name!r} are not in the order of their numbers, and aren't all of x "
            "counted from 0 or 1, so the order of the entries is unclear. Name them all as in "
            "x[1], x[2]"
        )


def _numbers(text: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", text)))


def indexed(names: Sequence[str], places: Sequence[int]) -> dict[str, _Entries]:
    """Return the entries of each variable whose columns have indices in their names."""
    found: dict[str, _Entries] = {}
    for k in places:
        if match := next(filter(None, (form.fullmatch(names[k]) for form in _INDEXED)), None):
            found.setdefault(match[1], []).append((_numbers(match[2]), k))
    return found


def _is_whole(entries: _Entries) -> bool:
    """Return whether the indices fill an array, counted from 0 or from 1."""
    try:
        arranged("", entries, None)
    except ValueError:
        return False
    return True


def arranged(name: str, entries: _Entries, shape: tuple[int, ...] | None) -> Array:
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


def listed(names: Sequence[str]) -> str:
    """Return the names with commas between them; of many, only the first few and the last."""
    if len(names) <= _LISTED:
        return ", ".join(names)
    return f"{', '.join(names[:3])}, ..., {names[-1]} ({len(names):,} in all)"
