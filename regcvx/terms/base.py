"""This module defines regularizers as weighted sums of terms, and turns one into its pieces.

A *piece* is a simple convex function of t = matrix @ x − offset, from `geometry.pieces`.
"""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from regcvx.geometry.function import Function, Written, matters
from regcvx.geometry.pieces import Piece
from regcvx.inputs.arrays import Grid, as_number, is_operator
from regcvx.inputs.labels import Axes, labels_on_x
from regcvx.terms.moduli import on_pairs, require_real


class Regularizer:
    """A regularizer is a convex function f. Regularizers add, and a number ≥ 0 scales one.

    Scaling leaves a constraint as it is, even by zero.

    >>> import regcvx as rc
    >>> 20 * rc.TV() + rc.NonNegative()
    20 * TV() + NonNegative()
    """

    __array_ufunc__ = None  # so that a NumPy number times a term comes to __rmul__

    def _terms(self) -> tuple[tuple[float, "Term"], ...]:
        """Return the terms of the sum in order, each with the strength that multiplies it."""
        raise NotImplementedError

    def __add__(self, other: Any) -> "Regularizer":
        if isinstance(other, int) and other == 0:  # the start of sum()
            return self
        if not isinstance(other, Regularizer):
            return NotImplemented
        return Sum(self._terms() + other._terms())

    __radd__ = __add__

    def __mul__(self, strength: Any) -> "Regularizer":
        if isinstance(strength, Regularizer):
            return NotImplemented
        factor = as_number("a regularizer's strength", strength, zero=True)
        return Sum(tuple((factor * weight, term) for weight, term in self._terms()))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Regularizer":
        return self * (1 / as_number("a regularizer's divisor", divisor))


@dataclass(frozen=True, eq=False, repr=False)
class Term(Regularizer):
    """A term is one summand of a regularizer, with a strength of 1.

    A subclass is a frozen dataclass. It checks its arguments in `__post_init__`, keeps copies of
    them with `_store`, and lists its pieces in `_pieces`.
    """

    _probed = False  # whether an argument was an operator
    _labels = dict[str, Axes]()  # the arguments' axes that run along x
    _shaped = False  # whether it depends on the shape of x

    def _terms(self) -> tuple[tuple[float, "Term"], ...]:
        return ((1.0, self),)

    def _pieces(self, grid: Grid) -> list[Piece]:
        """Return the pieces whose sum is this term, for an x of the grid's shape and order.

        The grid is real. For a complex x, `moduli` restates the pieces.
        """
        raise NotImplementedError

    def _written(self, grid: Grid) -> tuple[list[Piece], list[Piece]]:
        """Return the pieces that identify the term in a saved file, and the pieces that are solved.

        They differ only for `Custom`. It is identified by its CVXPY expressions, so that a better
        way to read them doesn't make it look like another model.
        """
        restate = on_pairs if grid.is_complex else require_real
        pieces = restate(type(self).__name__, self._pieces(grid.entries))
        return pieces, pieces

    def _reads_as(self, written: list[Piece], grid: Grid) -> bool:
        """Return whether the term still gives the pieces that `_written` once gave on this grid.

        Most terms copy their arguments when they are made, so nothing can change them.
        """
        return True

    def _as_read(self, written: list[Piece], grid: Grid) -> "Term":
        """Return a term that is, on any grid, what this one was when it gave these pieces."""
        return self

    def _notes(self, grid: Grid) -> dict[str, Any]:
        """Return what a result's statistics and plots need to know of the term, as plain JSON.

        A wavelet's bands and a graph's edges are examples: they say what each sign in a face means.
        """
        return {}

    def _store(self, **checked: Any) -> None:
        """Replace the named arguments with their checked copies.

        It first notes what the copies lose: any pandas or xarray labels, and whether an argument
        was an operator, whose tabulated entries may round differently on another machine.
        """
        self._keep_labels(type(self).__name__, {name: getattr(self, name) for name in checked})
        for name, value in checked.items():
            if _holds_operator(getattr(self, name)):
                object.__setattr__(self, "_probed", True)
            object.__setattr__(self, name, value)

    def _keep_labels(self, owner: str, arguments: dict[str, Any]) -> None:
        """Remember the arguments' labels that run along x, for a model to compare their order."""
        object.__setattr__(self, "_labels", {**self._labels, **labels_on_x(owner, arguments)})

    def __repr__(self) -> str:
        """Return the call that makes the term, without defaults and with "..." for each array."""
        shown = []
        for field in fields(self):
            value = getattr(self, field.name)
            if value is None:
                continue
            if isinstance(value, bool | int | float | str) or getattr(value, "ndim", None) == 0:
                if value != field.default:
                    shown.append(f"{field.name}={np.asarray(value).item()!r}")
            else:
                shown.append(f"{field.name}=...")
        return f"{type(self).__name__}({', '.join(shown)})"


@dataclass(frozen=True, eq=False, repr=False)
class Sum(Regularizer):
    """A sum of terms, each with its strength, is what `+` and `*` make of regularizers."""

    weighted: tuple[tuple[float, Term], ...] = ()

    def _terms(self) -> tuple[tuple[float, Term], ...]:
        return self.weighted

    def __repr__(self) -> str:
        parts = (repr(term) if w == 1 else f"{w:g} * {term!r}" for w, term in self.weighted)
        return " + ".join(parts) or "0"


def channels_of(term: Any, grid: Grid) -> int | None:
    """Return a term's `channel_axis` on this grid, counted from the first axis."""
    if (axis := term.channel_axis) is None:
        return None
    if not -len(grid.shape) <= axis < len(grid.shape):
        raise ValueError(
            f"{type(term).__name__}'s channel_axis is {axis}, out of range for shape {grid.shape}"
        )
    return int(axis % len(grid.shape))


def _holds_operator(value: Any) -> bool:
    """Return whether the value is a linear operator, or a nested list that contains one."""
    if isinstance(value, list | tuple) and value and not np.isscalar(value[0]):
        return any(map(_holds_operator, value))
    return is_operator(value)


def as_written(
    regularizer: Regularizer, function: Function
) -> list[tuple[float, Term, list[Piece]]]:
    """Return each term with its strength, and with the pieces that it wrote into the function."""
    return [
        (weight, term, [own.piece for own in function.written if own.name == name])
        for (weight, term), name in zip(regularizer._terms(), function.notes, strict=True)
    ]


def function_of(regularizer: Any, grid: Grid) -> Function:
    """Return a regularizer, or None, as a `Function`: the list of its pieces on this grid.

    Each piece carries the name of its term's class. A second term of one class is named as in
    "L1_2". Pieces that have no rows, or that a strength of 0 makes irrelevant, are left out.
    """
    regularizer = Sum() if regularizer is None else regularizer
    if not isinstance(regularizer, Regularizer):
        raise TypeError(
            f"regularizer must be a term or a sum of terms, such as 20 * rc.TV(), "
            f"got {regularizer!r:.60}"
        )
    names, pieces, weights, kinds, written, notes = [], [], [], [], [], {}
    for weight, term in regularizer._terms():
        kind = type(term).__name__
        kinds.append(kind)
        name = kind if kinds.count(kind) == 1 else f"{kind}_{kinds.count(kind)}"
        own, solved = ([p for p in each if matters(p, weight)] for each in term._written(grid))
        written += [Written(name, piece, weight, term._probed) for piece in own]
        names += [name] * len(solved)
        weights += [weight] * len(solved)
        pieces += solved
        notes[name] = {"term": repr(term)} | term._notes(grid.entries)
    return Function(
        tuple(names), tuple(pieces), tuple(weights), repr(regularizer), tuple(written), notes
    )
