"""This module lets a user write any convex term in CVXPY. The package `reading` interprets it."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import cvxpy as cp

from regcvx.errors import UnsupportedError
from regcvx.geometry.pieces import Piece
from regcvx.inputs.arrays import Array, Grid
from regcvx.terms.base import Term
from regcvx.terms.reading import read
from regcvx.terms.reading.trees import Trees


@dataclass(frozen=True, eq=False, repr=False)
class Custom(Term):
    """This term is any convex penalty or set of constraints, written in CVXPY.

    Its draws are exact and certified if it is piecewise linear-quadratic, or adds such a term to
    norms of affine maps and a ball. With any other atom they are accurate, but of unknown face. The
    functions are called when a model is built, and parameters keep the values that they have then.
    ``model.replace(regularizer=...)`` reads them afresh.

    Parameters
    ----------
    penalty : callable, optional
        Maps x, a CVXPY expression of the model's shape, to a convex scalar expression. With
        ``dtype=complex``, x is complex.
    constraints : callable, optional
        Maps x to a list of CVXPY constraints. Both may use variables of their own, over which
        the term is minimized.

    Examples
    --------
    >>> import cvxpy as cp, regcvx as rc
    >>> two_largest = rc.Custom(lambda x: cp.sum_largest(x, 2))
    >>> solution = rc.RegularizedGaussian([4, 2.5, 2, 0], 1, regularizer=two_largest).solve()
    >>> solution.x, solution.face.dimension, solution.certified
    (array([3.  , 1.75, 1.75, 0.  ]), 3, True)
    """

    penalty: Callable[[Any], Any] | None = None
    constraints: Callable[[Any], Any] | None = None

    _values = dict[int, Array]()  # by a parameter's id, a value to read in place of its own

    def __post_init__(self) -> None:
        if self.penalty is None and self.constraints is None:
            raise ValueError("Custom needs a penalty, constraints or both")
        for name, function in (("penalty", self.penalty), ("constraints", self.constraints)):
            if function is not None and not callable(function):
                raise TypeError(f"Custom's {name} must be a function of x, got {function!r:.60}")

    def _written(self, grid: Grid) -> tuple[list[Piece], list[Piece]]:
        trees = self._trees(grid)
        return [trees], read(trees, grid)

    def _reads_as(self, written: list[Piece], grid: Grid) -> bool:
        return self._trees(grid).same_as(cast(Trees, written[0]))

    def _as_read(self, written: list[Piece], grid: Grid) -> Term:
        """Return a copy of the term whose parameters have the values that they were read with.

        The functions must be called again for another grid, and may use arrays that have changed.
        So they are first called on the old grid, and it raises unless they give the old
        expressions.
        """
        found = copy.copy(self)
        object.__setattr__(found, "_values", cast(Trees, written[0]).parameters)
        if not found._reads_as(written, grid):
            raise UnsupportedError(
                "another shape or order needs Custom's functions to be called again, and something "
                "that they use, other than a cp.Parameter, has changed since the model was built. "
                "Undo the change, or pass regularizer= too, to read them afresh"
            )
        return found

    def _trees(self, grid: Grid) -> Trees:
        """Call the user's functions on a variable of the grid's shape, and check their results."""
        variable = cp.Variable(grid.size)
        x = variable[0::2] + 1j * variable[1::2] if grid.is_complex else variable
        x = x if len(grid.shape) == 1 else cp.reshape(x, grid.shape, order=grid.order)
        penalty = cp.Constant(0.0) if self.penalty is None else _call("penalty", self.penalty, x)
        if not isinstance(penalty, cp.Expression) or penalty.size != 1:
            raise TypeError(
                f"Custom's penalty must return a scalar CVXPY expression, got {penalty!r:.80}"
            )
        if penalty.is_complex():
            raise TypeError(f"Custom's penalty must be real, got the complex {penalty!s:.80}")
        if not penalty.is_convex():
            raise ValueError(f"Custom's penalty isn't convex by CVXPY's rules: {penalty!s:.80}")
        found = [] if self.constraints is None else _call("constraints", self.constraints, x)
        constraints = list(found) if isinstance(found, list | tuple) else [found]
        for constraint in constraints:
            if not isinstance(constraint, cp.constraints.constraint.Constraint):
                raise TypeError(
                    f"Custom's constraints must return CVXPY constraints, got {constraint!r:.80}"
                )
            if not constraint.is_dcp():
                raise ValueError(
                    f"Custom's constraints aren't convex by CVXPY's rules: {constraint!s:.80}"
                )
        return Trees.of(variable, penalty, constraints, self._values)


def through_cvxpy(
    grid: Grid, penalty: Any = None, constraint: Any = None
) -> tuple[list[Piece], list[Piece]]:
    """Return `Term._written` for a term that is stated in CVXPY, as a function of the flat x."""
    return Custom(penalty, constraint)._written(
        Grid((grid.entries.size,), grid.order, is_complex=grid.is_complex)
    )


def _call(name: str, function: Callable[[Any], Any], x: Any) -> Any:
    """Return the user's function of x. Any failure becomes a `ValueError` that names it."""
    try:
        return function(x)
    except Exception as error:
        raise ValueError(f"Custom's {name} failed on x of shape {x.shape}: {error}") from error
