"""This module defines the penalties that act through a matrix or on groups of entries.

Total variation and wavelets, which depend on the shape of x, have files of their own.
"""

from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from regcvx.geometry.pieces import Kinks, Maxima, Norms, Piece, Quadratic
from regcvx.inputs.arrays import (
    MOST_AXES,
    Array,
    Grid,
    Matrix,
    as_array,
    as_count,
    as_matrix,
    as_points,
    as_vector,
    broadcast,
    check_columns,
)
from regcvx.inputs.matrices import identity, scale_rows, stack
from regcvx.terms.base import Term

# CVXPY rounds 1/p to a fraction with a denominator of at most 1024, which must not be 0 or 1.
POWERS = (2048 / 2047, 2048)


def operator_on(grid: Grid, name: str, operator: Matrix | None) -> Matrix:
    """Return a term's matrix, checked to have a column for each entry of x, or the identity."""
    if operator is None:
        return identity(grid.entries.size)
    return check_columns(name, operator, grid.entries.size)


def row_values(
    grid: Grid, name: str, value: Any, operator: Matrix | None, infinite: bool = False
) -> Array:
    """Return the value as a vector, with one entry for each row of the operator.

    One number stands for all rows. Without an operator the rows are the entries of x, so an array
    of x's shape will also do. `infinite` admits ±inf, and `name` is for error messages.
    """
    if operator is None:
        return grid.listed(name, value, fill=True, infinite=infinite, real=False)
    return broadcast(name, value, operator.shape[0], infinite=infinite, real=False)


def _optional(check: Any, name: str, value: Any, **admitted: bool) -> Any:
    """Return `check(name, value)`, or None if the argument wasn't given."""
    return None if value is None else check(name, value, **admitted)


@dataclass(frozen=True, eq=False, repr=False)
class L1(Term):
    """This penalty is the weighted 1-norm Σᵢ wᵢ |(D x − d)ᵢ|, which makes D x − d sparse.

    Parameters
    ----------
    operator : matrix, optional
        D; the identity by default.
    offset, weights : number or array, optional
        d and w ≥ 0, one for each row of D; 0 and 1 by default. An infinite weight holds its row
        at 0, as a constraint.
    """

    operator: Any = None
    offset: Any = None
    weights: Any = None

    def __post_init__(self) -> None:
        self._store(
            operator=_optional(as_matrix, "L1's operator", self.operator, real=False),
            offset=_optional(as_array, "L1's offset", self.offset, real=False),
            weights=_optional(as_array, "L1's weights", self.weights, infinite=True),
        )
        if self.weights is not None and np.any(self.weights < 0):
            raise ValueError(f"L1's weights must not be negative, got {self.weights.min():g}")

    def _pieces(self, grid: Grid) -> list[Piece]:
        """Return the absolute values, with any rows of infinite weight as a second piece.

        Those rows are equations. `slots` keeps each row's sign at its own place in the face.
        """
        matrix = operator_on(grid, "L1's operator", self.operator)
        offset = 0.0 if self.offset is None else self.offset
        weights = 1.0 if self.weights is None else self.weights
        offset = row_values(grid, "L1's offset", offset, self.operator)
        weights = row_values(grid, "L1's weights", weights, self.operator, infinite=True)
        if not (held := np.isinf(weights)).any():
            return [Kinks.absolute(matrix, offset, weights)]
        return [
            replace(
                Kinks.absolute(matrix[rows], offset[rows], weights[rows]),
                slots=np.flatnonzero(rows),
            )
            for rows in (~held, held)
        ]


@dataclass(frozen=True, eq=False, repr=False)
class Trend(Term):
    """This penalty sums the jumps of a derivative, which gives piecewise polynomials.

    It is known as trend filtering.

    Parameters
    ----------
    degree : int
        Of the polynomials. 0 is TV along the axis, and 1 charges each change of slope.
    points : vector, optional
        Where the entries lie along the axis, in any order; 0, 1, 2, … by default. Dates and
        durations count in days. The derivative is a divided difference, in the points' own unit.
        Entries at one point are held equal. The face lists the derivative's jumps by rising points
        (by falling ones if they are given so), and then a 0 for each such tie.
    axis : int

    Examples
    --------
    >>> import regcvx as rc
    >>> line = rc.RegularizedGaussian([0, 1, 4], 1, regularizer=rc.Trend(points=[0, 1, 4]))
    >>> line.solve().face
    Face(dimension=2, Trend='0')
    """

    degree: int = 1
    points: Any = None
    axis: int = 0

    _shaped = True

    def __post_init__(self) -> None:
        self._store(
            degree=as_count("Trend's degree", self.degree, 0),
            points=_optional(as_points, "Trend's points", self.points),
            axis=as_count("Trend's axis", self.axis, -MOST_AXES),
        )

    def _pieces(self, grid: Grid) -> list[Piece]:
        """Return the absolute values of the derivative's jumps, and equations for tied points.

        The divided differences are built for one line along the axis, with its points sorted. A
        Kronecker product then repeats them for every such line of x.
        """
        if not -len(grid.shape) <= self.axis < len(grid.shape):
            raise ValueError(f"Trend's axis is {self.axis}, out of range for shape {grid.shape}")
        axis, side = self.axis % len(grid.shape), grid.shape[self.axis]
        points = np.arange(float(side)) if self.points is None else self.points
        if len(points) != side:
            raise ValueError(
                f"Trend's points must be {side}, one for each entry along axis {axis}, "
                f"got {len(points)}"
            )
        falling = np.all(np.diff(points) < 0)
        places = np.argsort(-points if falling else points, kind="stable")
        picks, tied = identity(side)[places], np.diff(points[places]) == 0
        distinct = np.append(True, ~tied)
        line, points = picks[distinct][1:] - picks[distinct][:-1], points[places][distinct]
        for order in range(1, min(self.degree, len(points) - 1) + 1):
            line = scale_rows(order / np.abs(points[order:] - points[:-order]), line)
            line = line[1:] - line[:-1]
        sides = grid.shape[:axis], grid.shape[axis + 1 :]
        slow, fast = (
            identity(int(np.prod(s))) for s in (sides if grid.order == "C" else sides[::-1])
        )
        bends, ties = (
            sp.csr_array(sp.kron(sp.kron(slow, rows, "csr"), fast, "csr"))
            for rows in (line, (picks[1:] - picks[:-1])[tied])
        )
        return [Kinks.absolute(bends), Kinks.equal(ties, 0.0)]


@dataclass(frozen=True, eq=False, repr=False)
class MaxAffine(Term):
    """This penalty is the largest of some affine functions, maxᵢ (aᵢᵀ x + bᵢ).

    Parameters
    ----------
    slopes : matrix
        A row aᵢ for each affine function.
    intercepts : number or vector
        The bᵢ.
    """

    slopes: Any
    intercepts: Any

    def __post_init__(self) -> None:
        slopes = as_matrix("MaxAffine's slopes", self.slopes)
        intercepts = broadcast("MaxAffine's intercepts", self.intercepts, slopes.shape[0])
        self._store(slopes=slopes, intercepts=intercepts)

    def _pieces(self, grid: Grid) -> list[Piece]:
        slopes = check_columns("MaxAffine's slopes", self.slopes, grid.size)
        return [Maxima(slopes, -self.intercepts, np.array([0]))]


@dataclass(frozen=True, eq=False, repr=False)
class Tikhonov(Term):
    """This penalty is the quadratic ½ ‖D x − d‖².

    Unlike a Gaussian prior's offset, d is not perturbed from draw to draw.

    Parameters
    ----------
    operator : matrix
        D; None for the identity.
    offset : number or array, optional
        d; 0 by default.
    """

    operator: Any = None
    offset: Any = None

    def __post_init__(self) -> None:
        self._store(
            operator=_optional(as_matrix, "Tikhonov's operator", self.operator, real=False),
            offset=_optional(as_array, "Tikhonov's offset", self.offset, real=False),
        )

    def _pieces(self, grid: Grid) -> list[Piece]:
        matrix = operator_on(grid, "Tikhonov's operator", self.operator)
        offset = 0.0 if self.offset is None else self.offset
        return [Quadratic(matrix, row_values(grid, "Tikhonov's offset", offset, self.operator))]


@dataclass(frozen=True, eq=False, repr=False)
class GroupNorm(Term):
    """This penalty is the sum of norms Σᵢ ‖Dᵢ x − dᵢ‖ₚ, which makes whole groups vanish.

    It is the regularizer of Theorem 2.6 of the paper.

    Parameters
    ----------
    groups : sequence
        Each group is a list of indices into the flattened x, or a pair (Dᵢ, dᵢ). They may overlap.
    p : float
        From 1.0005 to 2047; or 1 or ``numpy.inf``, with which the term is polyhedral. For a
        complex x, any p but 1 and 2 gives a norm of norms, which is solved but not certified.
    """

    groups: Any
    p: float = 2

    def __post_init__(self) -> None:
        p = as_array("GroupNorm's p", self.p, infinite=True)
        if p.ndim != 0 or p < 1:
            raise ValueError(f"GroupNorm's p must be one number of at least 1, got {self.p!r}")
        if not np.iterable(self.groups):
            raise TypeError(f"GroupNorm's groups must be a sequence, got {self.groups!r}")
        shape, kind = getattr(self.groups, "shape", ()), getattr(self.groups, "dtype", float)
        rows = len(shape) == 2 and np.dtype(kind).kind in "iuf"  # a table, with a group in each row
        given = list(as_array("GroupNorm's groups", self.groups) if rows else self.groups)
        groups = tuple(_checked_group(f"GroupNorm's groups[{i}]", g) for i, g in enumerate(given))
        for i, (group, (matrix, _)) in enumerate(zip(given, groups, strict=True)):
            if matrix.ndim == 2:
                pair = dict(zip(("operator", "offset"), group, strict=True))
                self._keep_labels(f"GroupNorm's groups[{i}]", pair)
        if not groups:
            raise ValueError("GroupNorm's groups must not be empty")
        curved = 1 < p < np.inf and any(len(offset) > 1 for _, offset in groups)
        if curved and not POWERS[0] < p < POWERS[1]:
            raise ValueError(
                f"GroupNorm's p must be 1, inf, or from 1.0005 to 2047, got {self.p!r}"
            )
        self._store(groups=groups, p=float(p))

    def _written(self, grid: Grid) -> tuple[list[Piece], list[Piece]]:
        if not grid.is_complex or self.p in (1, 2):
            return super()._written(grid)
        from regcvx.terms.custom import through_cvxpy  # which imports this module

        matrix, offset, sizes = self._rows(grid.entries)
        groups = np.split(np.arange(len(offset)), np.cumsum(sizes)[:-1])
        return through_cvxpy(
            grid, lambda x: sum(cp.norm(matrix[own] @ x - offset[own], self.p) for own in groups)
        )

    def _pieces(self, grid: Grid) -> list[Piece]:
        return norm_pieces(*self._rows(grid), self.p)

    def _rows(self, grid: Grid) -> tuple[Matrix, Array, Array]:
        """Return all the groups' rows and offsets, and the number of rows in each group."""
        eye, matrices, offsets = identity(grid.size), [], []
        for i, (rows, offset) in enumerate(self.groups):
            name = f"GroupNorm's groups[{i}]"
            if rows.ndim == 1 and rows.max() >= grid.size:
                raise ValueError(f"{name} has index {rows.max()}, but x has {grid.size} entries")
            matrices.append(rows if rows.ndim == 1 else check_columns(name, rows, grid.size))
            offsets.append(offset)
        sizes = np.array([len(offset) for offset in offsets])
        runs = [list(run) for _, run in groupby(matrices, lambda rows: rows.ndim)]
        parts = [eye[np.concatenate(run)] if run[0].ndim == 1 else stack(run) for run in runs]
        return sp.csr_array(stack(parts)), np.concatenate(offsets), sizes


def _checked_group(name: str, group: Any) -> tuple[Any, Array]:
    """Return one of `GroupNorm`'s groups as (indices, zeros), or as (matrix, offset)."""
    if isinstance(group, set | frozenset):
        group = sorted(group)
    if isinstance(group, tuple | list) and len(group) == 2 and np.ndim(group[0]) == 2:
        matrix = as_matrix(name, group[0], real=False)
        offset = 0.0 if group[1] is None else group[1]
        return matrix, broadcast(f"the offset of {name}", offset, matrix.shape[0], real=False)
    indices = as_vector(name, group)
    if np.ndim(group) == 0 or np.asarray(group).dtype == bool:
        raise TypeError(f"{name} must be a list of indices or a pair (D, d), got {group!r:.60}")
    if np.any(indices < 0) or np.any(indices % 1):
        raise ValueError(f"{name} must hold whole indices from 0, got {group!r:.60}")
    return indices.astype(int), np.zeros(len(indices))


def norm_pieces(matrix: Matrix, offset: Array, sizes: Array, p: float) -> list[Piece]:
    """Return the pieces of a sum of p-norms, over groups of rows of matrix @ x − offset.

    The groups are consecutive, and `sizes` has the number of rows in each. Whatever is polyhedral
    is stated as such, since the proof can then find its face exactly. A 1-norm, and a group of one
    row, become absolute values. An ∞-norm becomes the maximum of its rows, their negatives and 0.
    """
    if p == 1:
        return [Kinks.absolute(matrix, offset)]
    group = np.repeat(np.arange(len(sizes)), sizes)
    if np.isinf(p):
        # The row of zeros adds no face, but lets a vanished group be pinned at exactly 0.
        rows = stack([matrix, -matrix, sp.csr_array((len(sizes), matrix.shape[1]))])
        offsets = np.concatenate([offset, -offset, np.zeros(len(sizes))])
        owner = np.concatenate([group, group, np.arange(len(sizes))])
        order = np.argsort(owner, kind="stable")
        return [Maxima(rows[order], offsets[order], np.cumsum(2 * sizes + 1) - 2 * sizes - 1)]
    alone, wide = sizes[group] == 1, sizes[sizes > 1]
    return [
        replace(Kinks.absolute(matrix[alone], offset[alone]), slots=np.flatnonzero(sizes == 1)),
        Norms(
            matrix[~alone],
            offset[~alone],
            np.cumsum(wide) - wide,
            p=p,
            slots=np.flatnonzero(sizes > 1),
        ),
    ]
