"""Any convex term, written in CVXPY."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp

from regcvx.geometry.pieces import Piece
from regcvx.inputs.arrays import Grid
from regcvx.terms.base import Term
from regcvx.terms.reading import read
from regcvx.terms.reading.trees import Trees


@dataclass(frozen=True, eq=False, repr=False)
class Custom(Term):
    """A convex term in CVXPY.

    Its draws are exact and certified if it is piecewise linear-quadratic, or adds such a term to
    norms of affine maps and a ball. With any other atom they are accurate, but of unknown face.
    The functions are called once, when a model is built, and parameters keep their values then.

    Parameters
    ----------
    penalty : callable, optional
        Maps x, a CVXPY expression of the model's shape, to a convex scalar expression.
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

    def __post_init__(self) -> None:
        if self.penalty is None and self.constraints is None:
            raise ValueError("Custom needs a penalty, constraints or both")
        for name, function in (("penalty", self.penalty), ("constraints", self.constraints)):
            if function is not None and not callable(function):
                raise TypeError(f"Custom's {name} must be a function of x, got {function!r:.60}")

    def _written(self, grid: Grid) -> tuple[list[Piece], list[Piece]]:
        variable = cp.Variable(grid.size)
        x = variable if len(grid.shape) == 1 else cp.reshape(variable, grid.shape, order=grid.order)
        penalty = cp.Constant(0.0) if self.penalty is None else _call("penalty", self.penalty, x)
        if not isinstance(penalty, cp.Expression) or penalty.size != 1:
            raise TypeError(
                f"Custom's penalty must return a scalar CVXPY expression, got {penalty!r:.80}"
            )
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
        trees = Trees.of(variable, penalty, constraints)
        return [trees], read(trees, grid.order)


def _call(name: str, function: Callable[[Any], Any], x: Any) -> Any:
    try:
        return function(x)
    except Exception as error:
        raise ValueError(f"Custom's {name} failed on x of shape {x.shape}: {error}") from error
