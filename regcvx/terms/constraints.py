"""This module defines the constraints: terms that are 0 on a convex set and infinite outside it."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from regcvx.geometry.pieces import Diamond, Kinks, Piece, Sphere
from regcvx.inputs.arrays import (
    MOST_AXES,
    Array,
    Grid,
    as_array,
    as_count,
    as_flag,
    as_matrix,
    as_number,
    broadcast,
    check_columns,
)
from regcvx.inputs.matrices import differences, identity, scale_rows, second_differences
from regcvx.terms.base import Term


@dataclass(frozen=True, eq=False, repr=False)
class NonNegative(Term):
    """This constraint requires x ≥ 0 in every entry."""

    def _pieces(self, grid: Grid) -> list[Piece]:
        return [Kinks.at_least(identity(grid.size))]


@dataclass(frozen=True, eq=False, repr=False)
class Box(Term):
    """This constraint requires lower ≤ x ≤ upper in every entry.

    Parameters
    ----------
    lower, upper : number or array
        Infinite entries, or None, leave that side free.
    """

    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        lower = as_array(
            "Box's lower", -np.inf if self.lower is None else self.lower, infinite=True
        )
        upper = as_array("Box's upper", np.inf if self.upper is None else self.upper, infinite=True)
        if np.any(lower == np.inf) or np.any(upper == -np.inf):
            raise ValueError("Box's lower must be below +inf, and its upper above -inf")
        self._store(lower=lower, upper=upper)
        if lower.shape == upper.shape or 1 in (lower.size, upper.size):
            self._check_order(lower, upper)

    @staticmethod
    def _check_order(lower: Any, upper: Any) -> None:
        """Raise `ValueError` if any lower bound is above its upper bound."""
        lower, upper = np.broadcast_arrays(lower, upper)
        crossed = lower > upper
        if crossed.any():
            raise ValueError(
                f"Box's lower must not be above its upper, got {lower[crossed][0]:g} "
                f"> {upper[crossed][0]:g}"
            )

    def _pieces(self, grid: Grid) -> list[Piece]:
        lower = grid.flatten("Box's lower", self.lower, fill=True, infinite=True)
        upper = grid.flatten("Box's upper", self.upper, fill=True, infinite=True)
        self._check_order(lower, upper)
        eye, below, above = identity(grid.size), np.isfinite(lower), np.isfinite(upper)
        return [
            Kinks.at_least(eye[below], lower[below]),
            Kinks.at_least(-eye[above], -upper[above]),
        ]


def _axis(term: Term, axis: int | None, grid: Grid) -> int:
    """Return the axis that a constraint such as `Monotone` runs along.

    It may be left out only if x has at most one axis that is longer than 1.
    """
    if axis is not None:
        if not -len(grid.shape) <= as_count("axis", axis, -MOST_AXES) < len(grid.shape):
            raise ValueError(f"{term!r}: axis is out of range for shape {grid.shape}")
        return axis
    if sum(side > 1 for side in grid.shape) > 1:
        raise ValueError(f"{term!r} needs axis= on a model of shape {grid.shape}")
    return int(np.argmax(grid.shape))


@dataclass(frozen=True, eq=False, repr=False)
class Monotone(Term):
    """This constraint requires x₁ ≤ x₂ ≤ …, or the reverse if `decreasing`.

    On an image, `axis` gives the direction.
    """

    decreasing: bool = False
    axis: int | None = None

    _shaped = True

    def __post_init__(self) -> None:
        self._store(decreasing=as_flag("decreasing", self.decreasing))

    def _pieces(self, grid: Grid) -> list[Piece]:
        matrix = differences(grid, [_axis(self, self.axis, grid)])
        return [Kinks.at_least(-matrix if self.decreasing else matrix)]


@dataclass(frozen=True, eq=False, repr=False)
class Convex(Term):
    """This constraint requires a convex sequence: xᵢ₋₁ − 2xᵢ + xᵢ₊₁ ≥ 0.

    On an image, `axis` gives the direction.
    """

    axis: int | None = None

    _shaped = True

    def _pieces(self, grid: Grid) -> list[Piece]:
        return [Kinks.at_least(second_differences(grid, _axis(self, self.axis, grid)))]


@dataclass(frozen=True, eq=False, repr=False)
class Concave(Term):
    """This constraint requires a concave sequence: xᵢ₋₁ − 2xᵢ + xᵢ₊₁ ≤ 0.

    On an image, `axis` gives the direction.
    """

    axis: int | None = None

    _shaped = True

    def _pieces(self, grid: Grid) -> list[Piece]:
        return [Kinks.at_least(-second_differences(grid, _axis(self, self.axis, grid)))]


@dataclass(frozen=True, eq=False, repr=False)
class Simplex(Term):
    """This constraint requires x ≥ 0 and Σ xᵢ = total."""

    total: float = 1

    def __post_init__(self) -> None:
        self._store(total=as_number("Simplex's total", self.total, zero=True))

    def _pieces(self, grid: Grid) -> list[Piece]:
        ones = np.ones((1, grid.size))
        return [Kinks.at_least(identity(grid.size)), Kinks.equal(ones, self.total)]


@dataclass(frozen=True, eq=False, repr=False)
class Polyhedron(Term):
    """This constraint requires G x ≤ h and E x = e.

    Either pair may be None, and rows may be redundant. An h of +∞ switches its row off, and keeps
    its place in a face.
    """

    G: Any = None
    h: Any = None
    E: Any = None
    e: Any = None

    def __post_init__(self) -> None:
        if self.G is None and self.E is None:
            raise ValueError("Polyhedron needs G and h, or E and e")
        for left, right in ("Gh", "Ee"):
            matrix, bound = getattr(self, left), getattr(self, right)
            if (matrix is None) != (bound is None):
                raise ValueError(f"Polyhedron's {left} and {right} must be given together")
            if matrix is not None:
                matrix = as_matrix(f"Polyhedron's {left}", matrix, real=left == "G")
                bound = broadcast(
                    f"Polyhedron's {right}",
                    bound,
                    matrix.shape[0],
                    infinite=right == "h",
                    real=right == "h",
                )
                if np.any(bound == -np.inf):
                    raise ValueError("Polyhedron's h must be above -inf, which no x satisfies")
                self._store(**{left: matrix, right: bound})

    def _pieces(self, grid: Grid) -> list[Piece]:
        pieces: list[Piece] = []
        if self.G is not None:
            matrix = check_columns("Polyhedron's G", self.G, grid.size)
            if (off := np.isinf(self.h)).any():  # they become 0 ≤ 1
                matrix = scale_rows(1.0 * ~off, matrix)
            pieces.append(Kinks.at_least(-matrix, -np.where(off, 1.0, self.h)))
        if self.E is not None:
            pieces.append(Kinks.equal(check_columns("Polyhedron's E", self.E, grid.size), self.e))
        return pieces


@dataclass(frozen=True, eq=False, repr=False)
class _Ball(Term):
    """This base class checks the radius and the center, for `Ball` and `L1Ball`."""

    radius: float
    center: Any = None

    def __post_init__(self) -> None:
        name = type(self).__name__
        self._store(radius=as_number(f"{name}'s radius", self.radius, zero=True))
        if self.center is not None:
            self._store(center=as_array(f"{name}'s center", self.center, real=False))

    def _ball(self, kind: type[Sphere | Diamond], grid: Grid) -> list[Piece]:
        """Return the pieces of a ball of this kind, with its center flattened on the grid."""
        center = 0.0 if self.center is None else self.center
        center = grid.listed(f"{type(self).__name__}'s center", center, fill=True, real=False)
        return [ball(kind, center, self.radius)]


@dataclass(frozen=True, eq=False, repr=False)
class Ball(_Ball):
    """This constraint requires ‖x − center‖₂ ≤ radius. The center is 0 by default."""

    def _pieces(self, grid: Grid) -> list[Piece]:
        return self._ball(Sphere, grid)


@dataclass(frozen=True, eq=False, repr=False)
class L1Ball(_Ball):
    """This constraint requires ‖x − center‖₁ ≤ radius. The center is 0 by default.

    >>> import regcvx as rc
    >>> nearest = rc.RegularizedGaussian([3, -2, 0.5], 1, regularizer=rc.L1Ball(3)).solve()
    >>> nearest.x, nearest.face.dimension
    (array([ 2., -1.,  0.]), 1)
    """

    def _written(self, grid: Grid) -> tuple[list[Piece], list[Piece]]:
        """Return the pieces. A bound on a sum of moduli is solved, but not certified."""
        if not (grid.is_complex and self.radius):
            return super()._written(grid)
        from regcvx.terms.custom import through_cvxpy  # which imports this module

        center = self._pieces(grid.entries)[0].offset
        return through_cvxpy(grid, constraint=lambda x: cp.norm1(x - center) <= self.radius)

    def _pieces(self, grid: Grid) -> list[Piece]:
        return self._ball(Diamond, grid)


def ball(kind: type[Sphere | Diamond], center: Array, radius: float) -> Piece:
    """Return the piece for a ball: a `Sphere` in the 2-norm, or a `Diamond` in the 1-norm.

    A ball of radius 0 has no interior, so it is stated as the equations x = center.
    """
    eye = identity(len(center))
    return kind(eye, center, radius) if radius else Kinks.equal(eye, center)
