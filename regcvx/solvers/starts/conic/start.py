"""The start from Clarabel or OSQP."""

import threading
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from regcvx.geometry.entries import bounds_of
from regcvx.inputs.arrays import Array
from regcvx.inputs.resources import memory_limit
from regcvx.objective import Objective
from regcvx.objective.design import Design
from regcvx.proof.proposal import Proposal
from regcvx.solvers.starts.conic.cost import conic_cost
from regcvx.solvers.starts.conic.program import Attempt, Program, require_quadratic, suits_gram
from regcvx.solvers.starts.conic.rows import relative_slopes

# A flow mends a loose start on a graph for less than a tight one costs. Other faces need one that
# is about the tightest that each solver meets.
_ON_GRAPH, _TIGHT = {cp.CLARABEL: 1e-8, cp.OSQP: 1e-6}, {cp.CLARABEL: 1e-10, cp.OSQP: 1e-8}
_FOR_BATCH = {cp.CLARABEL: 1e-6, cp.OSQP: 1e-5}  # the compiled finish mends such a start for less
_KEPT = 4  # compiled programs, for the few units that a sweep over data sets meets
_SAME_UNIT = 1e3  # the factor by which a solver's own scaling can make up for a wrong unit


class ConicStart:
    """Proposes starts from CVXPY.

    `demanded` is a size of x that the constraints force, if known.
    """

    def __init__(self, objective: Objective, name: str, demanded: float = 0.0) -> None:
        if name == cp.OSQP:
            require_quadratic(objective)
        self.base, self.demanded = objective, demanded
        tolerance = (_ON_GRAPH if objective.table.edges.only else _TIGHT)[name]
        self.attempts = [Attempt(name, tolerance, suits_gram(objective))]
        self.loose = [Attempt(name, _FOR_BATCH[name], suits_gram(objective))]
        if np.any(objective.table.groups.p != 2):  # no other start takes these
            self.attempts += [
                Attempt(cp.CLARABEL, each, refined=True) for each in (_TIGHT[name], _ON_GRAPH[name])
            ]

    @cached_property
    def unit(self) -> float:
        """Return the size of x as a power of 4, so that similar data share a compiled program."""
        return float(4.0 ** np.round(np.log2(self._unit(self.base, self.base.targets.y)) / 2))

    def _unit(self, objective: Objective, y: Array) -> float:
        """Return the size of x that the data or the noise suggest, within the constraints."""
        table = objective.table
        size = max(_typical_size(objective.design, y), objective.design.curvature**-0.5)
        allowed = [np.abs(bounds_of(table)).max()]
        allowed += [ball.radius + np.abs(ball.offset).max() for ball in table.balls]
        return max(min(size, min(allowed) or size), self.demanded, objective.shared(_least_size))

    def proposals(
        self, objective: Objective, data: Array, attempts: list[Attempt] | None = None
    ) -> Iterator[Proposal]:
        """Yield the solution from each way of solving that gives one, if they fit in memory."""
        if conic_cost(self.base).memory > memory_limit():
            return
        y = objective.targets.whiten(data)
        unit = self._unit(objective, y) if np.abs(y).max() > 0 else self.unit
        if 1 / _SAME_UNIT < unit / self.unit < _SAME_UNIT:
            unit = self.unit
        else:  # data far from the model's own get a program in their own unit
            unit = _SAME_UNIT ** np.round(np.log(unit) / np.log(_SAME_UNIT))
        for attempt in attempts or self.attempts:
            if found := self._program(unit, attempt.gram).solve(objective, y, attempt):
                yield found

    def _program(self, unit: float, gram: bool) -> Program:
        """Return the compiled problem, which models with proportional slopes share."""
        slopes = relative_slopes(self.base.table)[0].tobytes()
        programs = self.base.setup((Program, threading.get_ident()), dict[Any, Program])
        if (key := (unit, gram, slopes)) not in programs:
            if len(programs) >= _KEPT:
                del programs[next(iter(programs))]
            programs[key] = Program(self.base, unit, gram)
        return programs[key]


def _typical_size(design: Design, y: Array) -> float:
    """Return the size of the entries of x that one steepest-descent step from 0 gives."""
    direction = design.matrix.T @ y
    peak = np.abs(direction).max()
    if peak == 0:
        return design.curvature**-0.5
    direction = direction / peak
    return float(peak * (direction @ direction) / np.sum((design.matrix @ direction) ** 2))


def _least_size(objective: Objective) -> float:
    """Return a bound below the largest entry of any feasible point, from each constraint alone."""
    table = objective.table
    hard, equal = table.hard[: table.rows], table.equality[: table.rows]
    gaps, sums = np.where(equal, np.abs(table.offset), table.offset), abs(table.matrix).sum(axis=1)
    sizes = [np.abs(ball.offset).max() - ball.radius for ball in table.balls]
    return float(np.max(np.append(gaps[hard] / np.maximum(sums[hard], 1.0), sizes), initial=0.0))
