"""The labels of pandas objects, read without importing pandas."""

import numbers
from typing import Any, TypeAlias

from regcvx.errors import InputWarning, warn

Names: TypeAlias = tuple[str | int | float, ...]


def column_names(matrix: Any) -> Names | None:
    """Those of a DataFrame, unless they just count the columns. They must fit in JSON."""
    columns = getattr(matrix, "columns", None)
    if columns is None or list(columns) == list(range(len(columns))):
        return None
    return tuple(map(_plain, columns))


def _plain(label: Any) -> str | int | float:
    if isinstance(label, numbers.Integral):
        return int(label)
    return float(label) if isinstance(label, numbers.Real) else str(label)


def check_order(**labelled: Any) -> None:
    """Warn of labels that are those of the first argument in another order."""
    (first, own), *others = labelled.items() or [("", None)]
    for name, labels in others:
        if own is None or labels is None or len(labels) != len(own):
            continue
        same = own.equals(labels) if hasattr(own, "equals") else own == labels
        if not same and list(own) != list(labels) and set(own) == set(labels):
            warn(
                f"{first} and {name} have the same labels in another order. They are matched by "
                f"position, and not by label; reindex {name} first, if that isn't what you meant",
                InputWarning,
            )


def row_labels(value: Any) -> Any:
    return value.index if hasattr(value, "iloc") else None
