"""The text of `model.explain()`."""

from textwrap import fill

from regcvx.choice.outlook import (
    INEXACT_ADJOINT,
    SINGLE_PRECISION,
    Outlook,
    may_need_products,
    require_room_for_wavelets,
    without_advice,
)
from regcvx.errors import TooLargeError, UnsupportedError
from regcvx.inputs.resources import require_memory
from regcvx.objective import Objective, require_matrix
from regcvx.solvers.starts.conic.cost import least_conic_cost
from regcvx.solvers.starts.conic.program import require_quadratic

_WIDTH, _INDENT = 100, 13  # of a line, and of the column with the solvers' names
_PROVED = "certifies: the face, and a bound on the error"


def explanation(objective: Objective, deferred: bool = False) -> str:
    """Return what "auto" takes for this model and why, and a line on what each solver claims.

    With `deferred`, the objective's operators would be tabulated for a solver that needs a matrix.
    """
    outlook = Outlook(objective)
    (first, why), second = outlook.verdict, outlook.second
    opening = f'solver="auto" takes "{first}": {why}.'
    if second:
        opening += f' A draw that it can\'t prove is tried again with "{second}".'
    opening += " Each solver claims at best what follows, and a draw that is not proved says why."
    claims = {name: _conic(objective, name, deferred) for name in ("clarabel", "osqp")}
    claims["active-set"] = _active_set(outlook, deferred)
    claims |= {"matrix-free": _matrix_free(outlook), "ADMM": _admm(outlook)}
    lines = (
        fill(text, _WIDTH, initial_indent=f"{name:{_INDENT}}", subsequent_indent=" " * _INDENT)
        for name, text in claims.items()
    )
    return "\n".join([fill(opening, _WIDTH), "", *lines])


def _on_matrices(objective: Objective) -> str:
    """Return what a solver on matrices can claim for a model that it takes."""
    function = objective.function
    if function.opaque:
        return f"proves nothing: {function.obstacles}"
    if objective.extended.table.groups:
        return f"{_PROVED}. Among many groups, a draw often has the bound alone"
    return _PROVED


def _conic(objective: Objective, name: str, deferred: bool) -> str:
    try:
        if not deferred:
            require_matrix(objective, "it")
        require_room_for_wavelets(objective)
        if not deferred:
            require_memory(least_conic_cost(objective).memory, "its copies of the matrices", "")
        if name == "osqp":
            require_quadratic(objective if objective.function.opaque else objective.extended)
    except (TooLargeError, UnsupportedError) as error:
        return f"refuses: {without_advice(error)}"
    return _on_matrices(objective)


def _active_set(outlook: Outlook, deferred: bool) -> str:
    objective = outlook.objective
    if outlook.matrix_refusal:
        turns = not outlook.products_refusal and outlook.matrix_refusal != SINGLE_PRECISION
        turns = turns and may_need_products(objective)
        return f"{'turns to matrix-free' if turns else 'refuses'}: {outlook.matrix_refusal}"
    if objective.function.opaque:
        return "hands the model to Clarabel"
    probed = ". That rests on tests of the operator's probed matrix"
    return _on_matrices(objective) + probed * (objective.design.matrix_free and not deferred)


def _matrix_free(outlook: Outlook) -> str:
    if outlook.products_refusal:
        return f"refuses: {outlook.products_refusal}"
    if outlook.products_obstacle == INEXACT_ADJOINT:
        return f"seldom proves a face: {INEXACT_ADJOINT}"
    if outlook.products_obstacle:
        return f"proves no face: {outlook.products_obstacle}"
    return f"{_PROVED}. That rests on tests of A's products, and on random probes"


def _admm(outlook: Outlook) -> str:
    if outlook.terms_refusal:
        return f"refuses: {outlook.terms_refusal}"
    return "proves nothing: it stops after its iterations, and states a face of its own"
