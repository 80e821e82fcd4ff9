"""The labels of pandas and xarray objects, read without importing either.

Arguments are matched by position. Where two of them label the same things in different orders, that
is seldom what was meant, so it gets a warning.
"""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

from regcvx.errors import InputWarning, warn

Names: TypeAlias = tuple[str | int | float, ...]


class Axis(NamedTuple):
    dimension: Any  # xarray's name for it, or None
    labels: Any  # a pandas index, or None


Axes: TypeAlias = tuple[Axis, ...]  # empty for an object without labels

# The arguments that have a value for each row of a matrix, and that matrix.
_ROWS_OF = {
    "offset": "operator",
    "weights": "operator",
    "precision": "operator",
    "intercepts": "slopes",
    "h": "G",
    "e": "E",
}


def column_names(matrix: Any) -> Names | None:
    """Those of a DataFrame, unless they just count the columns. They must fit in JSON."""
    columns = getattr(matrix, "columns", None)
    if columns is None or list(columns) == list(range(len(columns))):
        return None
    return plain_names(columns)


def plain_names(names: Any) -> Names:
    """Return labels as strings and numbers. One string is one name."""
    return tuple(map(_plain, [names] if isinstance(names, str) else names))


def _plain(label: Any) -> str | int | float:
    if isinstance(label, numbers.Integral):
        return int(label)
    return float(label) if isinstance(label, numbers.Real) else str(label)


def axes_of(value: Any) -> Axes:
    if hasattr(value, "iloc"):
        return tuple(Axis(None, labels) for labels in value.axes)
    if hasattr(value, "dims") and hasattr(value, "indexes"):
        return tuple(Axis(name, value.indexes.get(name)) for name in value.dims)
    return ()


def _reordered(own: Any, other: Any) -> bool:
    """Whether the other's labels, which may leave some out, are ours in another order."""
    if own is None or other is None or (hasattr(own, "equals") and own.equals(other)):
        return False
    shared = set(other)
    return shared <= set(own) and [label for label in own if label in shared] != list(other)


def _differ(own: Axes, other: Axes) -> bool:
    own, other = (
        tuple(axis for axis in axes if axis.labels is None or len(axis.labels) > 1)
        for axes in (own, other)
    )
    if len(own) != len(other):  # a square matrix beside a vector
        pairs = [(a, b) for a in own for b in other if 1 in (len(own), len(other))]
        return any(_reordered(a.labels, b.labels) for a, b in pairs)
    names = ([axis.dimension for axis in axes] for axes in (own, other))
    return _reordered(*names) or any(
        _reordered(a.labels, b.labels) for a, b in zip(own, other, strict=True)
    )


def check_order(labelled: Mapping[str, Axes]) -> Axes:
    """Warn of each argument whose order isn't that of the first with labels, and return those."""
    (first, own), *others = [pair for pair in labelled.items() if pair[1]] or [("", ())]
    for name, axes in others:
        if _differ(own, axes):
            warn(
                f"{first} and {name} have the same labels in another order. They are matched by "
                f"position, and not by label; reindex {name} first, if that isn't what you meant",
                InputWarning,
            )
    return own


def labels_on_x(owner: str, arguments: Mapping[str, Any]) -> dict[str, Axes]:
    """Check a term's arguments against each other, and return the axes that run along x."""
    given = {name: axes_of(value) for name, value in arguments.items() if value is not None}
    found = {}
    for name, axes in given.items():
        if name in _ROWS_OF.values():
            rows = {f"{owner}'s {k}": v for k, v in given.items() if _ROWS_OF.get(k) == name}
            check_order({f"the rows of {owner}'s {name}": axes[:1]} | rows)
            found[f"the columns of {owner}'s {name}"] = axes[1:]
        elif _ROWS_OF.get(name) not in given:
            found[f"{owner}'s {name}"] = axes
    return found
