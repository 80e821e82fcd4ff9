"""This module keeps a private copy of the expression trees that the user wrote in CVXPY.

The copy has new variables and constants, and each parameter becomes a constant. That keeps later
changes to the user's arrays and parameters out of the model, and keeps CVXPY's ids from clashing
once the tree has been sent to another process. An atom's own `copy` method can lose settings or
fail, so those cases are handled here.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.constraints.constraint import Constraint
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from regcvx.errors import quietly
from regcvx.geometry.pieces import Opaque
from regcvx.inputs.arrays import Array
from regcvx.inputs.matrices import identity, same_entries

# About the tightest that Clarabel meets, when a value needs the user's own variables to be found.
_ACCURACY = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
# CVXPY 1.10 renamed these classes. Saved files know a model by the earlier names.
_EARLIER_NAMES = {"HuberAtom": "huber", "PerspectiveAtom": "perspective"}
_WITHOUT_KEEPDIMS = ("norm1", "norm_inf")  # before CVXPY 1.10, their settings were the axis alone


def class_name(node: Any) -> str:
    """Return the name of a node's class, which is the same in every supported version of CVXPY."""
    return _EARLIER_NAMES.get(type(node).__name__, type(node).__name__)


class _Restored(cp.reshape):  # type: ignore[misc]
    """This reshape gives an atom the shape that its copy lost, as happens with `keepdims`.

    It has a class of its own so that a description of the tree can tell it from the user's
    reshapes.
    """


class _Copier:
    """Calling this object copies a tree, or a list of trees, keeping shared nodes shared.

    Constraints inside an expression, as in an indicator or a partial minimization, are taken out of
    it and collected in `hidden`. `values` holds the value of each parameter by its id. One that is
    there already is used in place of the parameter's own.
    """

    def __init__(self, values: dict[int, Array] | None = None) -> None:
        self.values = dict(values or {})
        self.copies: dict[int, tuple[Any, Any]] = {}  # by id, with the original to keep it alive
        self.hidden: list[Any] = []

    def __call__(self, node: Any) -> Any:
        if isinstance(node, list | tuple):
            return type(node)(map(self, node))
        if not isinstance(node, cp.Expression | Constraint):
            return node.copy() if isinstance(node, np.ndarray) else node
        key = -node.id - 1 if isinstance(node, cp.Variable) else id(node)
        if key not in self.copies:
            self.copies[key] = node, self._copy(node)
        return self.copies[key][1]

    def _copy(self, node: Any) -> Any:
        """Return a copy of one node that hasn't been met before, with its arguments copied too."""
        if isinstance(node, cp.Variable):
            if node.attributes["boolean"] or node.attributes["integer"]:
                raise ValueError("Custom must be convex, but has an integer variable")
            attributes = dict(node.attributes)
            if attributes.get("bounds"):
                attributes["bounds"] = [_value_of(self(end)) for end in attributes["bounds"]]
            return cp.Variable(node.shape, **attributes)
        if isinstance(node, cp.Constant | cp.Parameter):
            key = node.id if isinstance(node, cp.Parameter) else None
            value = self.values[key] if key in self.values else _value_of(node)
            value = value.copy() if hasattr(value, "copy") else value
            if key is not None:
                self.values[key] = value
            return _constant(value)
        if isinstance(node, cp.FiniteSet):
            raise ValueError("Custom must be convex, but FiniteSet is not")
        if isinstance(node, indicator):
            self.hidden += self(list(node.args))
            return cp.Constant(0.0)
        if isinstance(node, PartialProblem):
            self.hidden += self(list(node.args[0].constraints))
            return self(node.args[0].objective.expr)
        if class_name(node) == "perspective":
            scale, *functions = self(node.args[0]), *map(self._whole, (node.f, node.f_recession))
            # Without a recession function, CVXPY refuses to report a solution at a scale of 0.
            return cp.perspective(functions[0], scale, functions[functions[1] is not None])
        arguments = self(list(node.args))
        if isinstance(node, SuppFuncAtom):
            return SuppFuncAtom(*arguments, node._parent)
        data = node.get_data() or []
        if any(isinstance(item, cp.Expression) for item in data):  # such as huber's M
            copy = type(node)(*arguments, *self(list(data)))
            # Version 1 files know a setting by its value as it was given: a number, or an array.
            copy.as_given = self(getattr(node, "as_given", list(map(_value_of, data))))
        elif class_name(node) in _WITHOUT_KEEPDIMS:
            copy = type(node)(*arguments, node.axis)
        else:
            copy = node.copy(arguments)
        if isinstance(copy, Constraint):
            copy.constr_id = cp.lin_ops.lin_utils.get_id()
        elif copy.shape != node.shape:
            copy = _Restored(copy, node.shape, order="F")
        return copy

    def _whole(self, function: Any) -> Any:
        """Return a copy of an expression that keeps its hidden constraints, as an indicator.

        The function inside a perspective needs this, since its constraints are scaled along with
        it.
        """
        outer, self.hidden = self.hidden, []
        copy = self(function)
        own, self.hidden = self.hidden, outer
        return copy + indicator(own) if own else copy


def _constant(value: Any) -> Any:
    """Return a constant expression. CVXPY drops a real part under 1e-5, unless it stands alone."""
    found = cp.Constant(value)
    if found.is_imag() and abs(found.value.real).max() > 0:
        return cp.Constant(found.value.real) + cp.Constant(1j * found.value.imag)
    return found


def _value_of(constant: Any) -> Any:
    """Return a constant expression's value, or a plain number as it is. Raise if there is none."""
    if isinstance(constant, cp.Expression) and constant.value is None:
        raise ValueError(f"Custom uses the parameter {constant}, which has no value")
    return constant.value if isinstance(constant, cp.Expression) else constant


def _describe(node: Any, variables: dict[int, int], first_version: bool) -> list[Any]:
    """Return a flat list of the names, settings and constants in a tree, which identifies it.

    `variables` numbers the variables in the order in which they are met, in place of CVXPY's ids.
    With `first_version`, the list is the one that version 1 files were hashed from.
    """

    def each(*children: Any) -> list[Any]:
        return [item for child in children for item in _describe(child, variables, first_version)]

    if isinstance(node, cp.Variable):
        place = variables.setdefault(node.id, len(variables))
        kinds = [(name, value) for name, value in node.attributes.items() if value]
        return ["variable", place, node.shape, *each(kinds)]
    if isinstance(node, cp.Constant):
        return [node.value]
    if isinstance(node, list | tuple):
        return [len(node), *each(*node)]
    if not isinstance(node, cp.Expression | Constraint):
        return [node]
    if first_version and isinstance(node, _Restored):
        return each(*node.args)
    data = node.get_data() or []
    if first_version and hasattr(node, "as_given"):
        data = node.as_given
    elif isinstance(node, Constraint):
        data = data[:-1]  # the last is the constraint's id
    elif class_name(node) == "perspective":
        data = [node.f, node.f_recession]
    elif class_name(node) in _WITHOUT_KEEPDIMS:
        data = [node.axis]
    elif class_name(node).startswith("GeoMean") and data[0] is None:
        data = [node.p, *data[1:]]  # CVXPY 1.10 has None for equal weights
    elif isinstance(node, SuppFuncAtom):
        *data, cones = node._parent.conic_repr_of_set()
        data += list(cones.values())
    return [class_name(node), *each([data, node.args])]


def _same_item(one: Any, other: Any) -> bool:
    """Return whether two items of a description are equal. Either may be an array."""
    arrays = [isinstance(each, np.ndarray) or sp.issparse(each) for each in (one, other)]
    return all(arrays) and same_entries(one, other) if any(arrays) else repr(one) == repr(other)


@dataclass(frozen=True, eq=False)
class Trees(Opaque):
    """This piece is a convex function of x that is known by its CVXPY expressions.

    It is `weight` × `cost` subject to the `constraints`, minimized over any variables other than
    `variable`, which is the flattened x. `parameters` has the value that each `cp.Parameter` had,
    by its id. Evaluating or solving sets the values of variables, so that is done on a `fresh`
    copy.
    """

    variable: Any
    cost: Any
    constraints: list[Any]
    parameters: dict[int, Array]
    weight: float = 1.0

    @classmethod
    def of(
        cls, variable: Any, cost: Any, constraints: list[Any], values: dict[int, Array]
    ) -> "Trees":
        """Return a copy of the user's trees. `values` stand in for parameters, by their ids."""
        copy, size = _Copier(values), variable.size
        variable, cost, constraints = copy([variable, cost, constraints])
        trees = variable, cp.sum(cost), constraints + copy.hidden
        return cls(identity(size), np.zeros(size), "", *trees, copy.values)

    def scaled(self, weight: float) -> Self:
        return replace(self, weight=weight * self.weight)

    def fresh(self) -> tuple[Any, Any, list[Any]]:
        """Return new copies of the variable, the cost without its weight, and the constraints."""
        return _Copier()((self.variable, self.cost, self.constraints))  # type: ignore[no-any-return]

    def _evaluate(self, x: Array) -> tuple[float, float]:
        """Return the penalty at x, and the largest violation of a constraint.

        If the user has variables of their own, CVXPY minimizes over them. The violation is then 0
        if that problem is feasible, and infinite if not.
        """
        variable, cost, constraints = self.fresh()
        problem = cp.Problem(cp.Minimize(cost), [*constraints, variable == x])
        with quietly(), np.errstate(all="ignore"):
            if len(problem.variables()) == 1:
                variable.value = x
                gaps = (np.max(each.violation()) for each in constraints)
                return self.weight * cost.value, max(gaps, default=0.0)
            # The default backend of CVXPY 1.10 takes quadratic memory for some atoms.
            options = {"solver": cp.CLARABEL, "canon_backend": cp.SCIPY_CANON_BACKEND}
            try:  # the user's own auxiliary variables
                value = problem.solve(**options, **_ACCURACY)
            except cp.SolverError:
                value = problem.solve(**options)
        return (self.weight * value, 0.0) if np.isfinite(value) else (value, np.inf)

    def penalty(self, t: Array) -> Array:
        return np.apply_along_axis(lambda x: self._evaluate(x)[0], -1, t)

    def violation(self, t: Array) -> Array:
        return np.apply_along_axis(lambda x: self._evaluate(x)[1], -1, t)

    def expression(self, t: Any, unit: float) -> tuple[Any, list[Any]]:
        """Return the cost and the constraints that state this piece at x = unit × t, for CVXPY.

        An equation ties t to a copy of the variable. Substituting t would fail for the atoms that
        accept only a plain variable.
        """
        variable, cost, constraints = self.fresh()
        return self.weight * cost, [*constraints, variable / unit == t]

    def same_as(self, other: "Trees") -> bool:
        """Return whether the two have the same atoms, settings and constants."""
        own, theirs = self.description(), other.description()
        return len(own) == len(theirs) and all(map(_same_item, own, theirs))

    def description(self, first_version: bool = False) -> list[Any]:
        """Return a list that says what the trees compute, from which a model's digest is made.

        It is free of CVXPY's ids, which differ from process to process.
        """
        variables = {self.variable.id: 0}
        trees = (_describe(t, variables, first_version) for t in [self.cost, *self.constraints])
        return [self.weight, *(item for tree in trees for item in tree)]
