"""The faster of two CVXPY loops with Clarabel, timed on a few draws and scaled to many."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import count as numbers
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression

import regcvx as rc
from validation.breadth.models import Recipe
from validation.clock import stopwatch, warm

_SECONDS = 0.25  # of draws, from which a loop's time is scaled
ONE_SUFFICES = 2.0  # seconds for a draw, beside which a solver's set-up is small
_NEGLIGIBLE = 0.05  # of a loop's time: less than two timings of one loop differ by
# To compile a problem with parameters, CVXPY makes several arrays that have an entry for each
# variable times each parameter. Past so many entries, those take over ten gigabytes.
MOST_PAIRS = 4e8


def plain(model: Any, draw: int) -> Any:
    """Return one draw's problem, as a user would write it."""
    data = model.perturbations(1, seed=0, first=draw)
    return model.to_cvxpy(data.b_hat[0], prior_offset=None if data.c_hat is None else data.c_hat[0])


def _parts(problem: Any) -> tuple[Any, Any, list[Any]]:
    """Return M x, −y and the penalties, from the objective ½ ‖M x − y‖² + penalties."""
    cost = problem.objective.expr
    misfit, *penalties = cost.args if isinstance(cost, AddExpression) else [cost]
    product, shift = misfit.args[1].args[0].args
    return product, shift.value, penalties


def parametrized(model: Any) -> Callable[[int], Any]:
    """Return a function that sets one problem to a draw's whitened b and prior's offset."""
    first = model.to_cvxpy()
    product, shift, penalties = _parts(first)
    parameter = cp.Parameter(shift.shape)
    cost = sum(penalties, 0.5 * cp.sum_squares(product + parameter))
    problem = cp.Problem(cp.Minimize(cost), first.constraints)

    def at(draw: int) -> Any:
        parameter.value = _parts(plain(model, draw))[1]
        return problem

    return at


def _seconds(problem: Any, method: str, **options: Any) -> float:
    """Return the time of one solve, which counts even if it fails."""
    elapsed = stopwatch()
    with suppress(cp.SolverError):
        problem.solve(cp.CLARABEL, direct_solve_method=method, max_threads=1, **options)
    return elapsed()


def _mean(times: Iterator[float], most: int) -> float:
    """Return the mean of the first times: one, or as many as are quickly had."""
    taken = [next(times)]
    while len(taken) < most and sum(taken) < _SECONDS:
        taken.append(next(times))
    return float(np.mean(taken))


def _kept(model: Any, method: str, **options: Any) -> tuple[Callable[[int], Any], float, float]:
    """Return a parametrized problem after its first draw, that draw's time, and the solver's."""
    at = parametrized(model)
    seconds = _seconds(problem := at(0), method, **options)
    if problem.status == cp.USER_LIMIT and options:
        return at, np.inf, np.inf
    solving = problem.solver_stats.solve_time if problem.solver_stats else seconds
    return at, seconds, seconds * solving / (solving + (problem.compilation_time or 0.0))


def _anew(model: Any, draw: int, method: str, **options: Any) -> float:
    elapsed = stopwatch()
    _seconds(plain(model, draw), method, **options)
    return elapsed()


def _loops(model: Any, count: int, backend: str | None) -> float:
    """Return the time of the faster loop. The slower factorization is stopped once it has lost."""
    problem, anew = plain(model, 0), partial(_anew, model, canon_backend=backend)
    variables = problem.get_problem_data(cp.CLARABEL, canon_backend=backend)[0]["c"].size
    if variables * _parts(problem)[1].size > MOST_PAIRS:
        first = anew(0, "faer")
        return count * min(first, anew(0, "qdldl", time_limit=first))
    method, (at, first, solving) = "faer", _kept(model, "faer")
    if (other := _kept(model, "qdldl", time_limit=first))[2] < solving:
        method, (at, first, solving) = "qdldl", other
    later = (_seconds(at(k), method, time_limit=np.inf) for k in numbers(1))
    kept = first + (count - 1) * (solving if solving > ONE_SUFFICES else _mean(later, count - 1))
    if (1 - _NEGLIGIBLE) * kept < count * solving:  # new problems take that in the solver alone
        return kept
    return min(kept, count * _mean((anew(k, method) for k in numbers()), count))


def peer_seconds(recipe: Recipe, count: int) -> float:
    """Return the time of that many draws, with the better of Clarabel's two factorizations."""
    model = rc.Posterior(**recipe.arguments())
    # The default backend of CVXPY 1.10 compiles dotsort in quadratic time and memory.
    backend = cp.SCIPY_CANON_BACKEND if "dotsort" in recipe.terms else None
    return warm(lambda: _loops(model, count, backend))
