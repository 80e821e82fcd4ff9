"""Any convex term, written in CVXPY."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import cvxpy as cp
import numpy as np

from regcvx.geometry.pieces import Opaque, Piece
from regcvx.inputs.arrays import Array, Grid
from regcvx.inputs.matrices import identity
from regcvx.terms.base import Term


@dataclass(frozen=True, eq=False, repr=False)
class Custom(Term):
    """A convex term in CVXPY. Its draws are accurate, but uncertified and of unknown face.

    Parameters
    ----------
    penalty : callable, optional
        Maps x, a CVXPY expression of the model's shape, to a convex scalar expression.
    constraints : callable, optional
        Maps x to a list of CVXPY constraints.
    """

    penalty: Callable[[Any], Any] | None = None
    constraints: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        if self.penalty is None and self.constraints is None:
            raise ValueError("Custom needs a penalty, constraints or both")
        for name, function in (("penalty", self.penalty), ("constraints", self.constraints)):
            if function is not None and not callable(function):
                raise TypeError(f"Custom's {name} must be a function of x, got {function!r:.60}")

    def _pieces(self, grid: Grid) -> list[Piece]:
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
        frozen = [_substitute(node, {variable.id: variable}) for node in [penalty, *constraints]]
        return [
            Trees(identity(grid.size), np.zeros(grid.size), variable, cp.sum(frozen[0]), frozen[1:])
        ]


def _call(name: str, function: Callable[[Any], Any], x: Any) -> Any:
    try:
        return function(x)
    except Exception as error:
        raise ValueError(f"Custom's {name} failed on x of shape {x.shape}: {error}") from error


def _substitute(node: Any, variables: dict[int, Any]) -> Any:
    """A copy of a CVXPY tree with the given variables replaced, and all other leaves its own.

    Fresh leaves keep later changes to the user's arrays out of the model, and keep CVXPY's ids
    from clashing once the tree has been sent to another process.
    """
    if isinstance(node, cp.Variable):
        if node.id not in variables:
            if node.attributes["boolean"] or node.attributes["integer"]:
                raise ValueError("Custom must be convex, but has an integer variable")
            variables[node.id] = cp.Variable(node.shape, **node.attributes)
        return variables[node.id]
    if isinstance(node, cp.Constant | cp.Parameter):
        if node.value is None:
            raise ValueError(f"Custom uses the parameter {node}, which has no value")
        return cp.Constant(node.value.copy() if hasattr(node.value, "copy") else node.value)
    copy = node.copy([_substitute(child, variables) for child in node.args])
    if isinstance(copy, cp.constraints.constraint.Constraint):
        copy.constr_id = cp.lin_ops.lin_utils.get_id()
    return copy


def _describe(node: Any, variables: dict[int, int]) -> list[Any]:
    if isinstance(node, cp.Variable):
        place = variables.setdefault(node.id, len(variables))
        kinds = [(name, value) for name, value in node.attributes.items() if value]
        return ["variable", place, node.shape, *_describe(kinds, variables)]
    if isinstance(node, cp.Constant | cp.Parameter):
        return [node.value]
    if isinstance(node, list | tuple):
        return [len(node), *(item for child in node for item in _describe(child, variables))]
    if not isinstance(node, cp.Expression | cp.constraints.constraint.Constraint):
        return [node]
    data = node.get_data() or []
    if isinstance(node, cp.constraints.constraint.Constraint):
        data = data[:-1]  # the last is the constraint's id
    return [type(node).__name__, *_describe([data, node.args], variables)]


@dataclass(frozen=True, eq=False)
class Trees(Opaque):
    """A piece known only as CVXPY trees over `variable`."""

    variable: Any
    cost: Any
    constraints: list[Any]
    weight: float = 1.0

    def scaled(self, weight: float) -> Self:
        return replace(self, weight=weight * self.weight)

    def _at(self, x: Any) -> tuple[Any, list[Any]]:
        variables = {self.variable.id: x}
        cost, *constraints = (
            _substitute(node, variables) for node in [self.cost, *self.constraints]
        )
        return self.weight * cost, constraints

    def _evaluate(self, x: Array) -> tuple[float, float]:
        cost, constraints = self._at(cp.Constant(x))
        problem = cp.Problem(cp.Minimize(cost), constraints)
        if problem.variables():  # the user's own auxiliary variables
            value = problem.solve(solver=cp.CLARABEL)
            return value, 0.0 if np.isfinite(value) else np.inf
        with np.errstate(all="ignore"):
            return cost.value, max((np.max(c.violation()) for c in constraints), default=0.0)

    def penalty(self, t: Array) -> Array:
        return np.apply_along_axis(lambda x: self._evaluate(x)[0], -1, t)

    def violation(self, t: Array) -> Array:
        return np.apply_along_axis(lambda x: self._evaluate(x)[1], -1, t)

    def expression(self, t: Any, unit: float) -> tuple[Any, list[Any]]:
        return self._at(t if unit == 1 else unit * t)

    def description(self, first_version: bool = False) -> list[Any]:
        """What the trees compute, free of the ids that differ from process to process."""
        variables = {self.variable.id: 0}
        trees = [self.cost, *self.constraints]
        return [self.weight, *(item for tree in trees for item in _describe(tree, variables))]
