"""Clarabel or OSQP through CVXPY, then the crossover, with other ways to fall back on."""

from collections.abc import Iterator
from functools import cached_property

import cvxpy as cp
import numpy as np

from regcvx.errors import SolverError
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.solvers.conic.program import Attempt, Program, require_quadratic, suits_gram
from regcvx.solvers.crossover.uniqueness import blind_directions, has_rival_in_cvxpy
from regcvx.solvers.finish import finish, uncertified
from regcvx.solvers.solution import Answers
from regcvx.solvers.wellposed import check_well_posed


class ConicSolver:
    """`solver="clarabel"` and `solver="osqp"`."""

    batch = 1

    def __init__(self, objective: Objective, name: str = cp.CLARABEL) -> None:
        objective.require_matrix("an exact solver")
        if name == cp.OSQP:
            require_quadratic(objective)
        self.base, self.name = objective, name
        self.demanded = check_well_posed(objective)
        self.unit = self._unit(objective, objective.target)
        self.programs: dict[tuple[float, bool], Program] = {}

    def _unit(self, objective: Objective, y: Array) -> float:
        """The size of x: what the data or the noise suggest, within what the constraints allow."""
        table = objective.table
        size = max(objective.typical_size(y), objective.curvature**-0.5)
        allowed = [np.abs(table.bounds()).max()]
        allowed += [ball.radius + np.abs(ball.offset).max() for ball in table.balls]
        return max(min(size, min(allowed) or size), self.demanded)

    def _attempts(self) -> list[Attempt]:
        table, gram = self.base.table, suits_gram(self.base)
        if table.function.opaque:  # no crossover follows, so the solver's accuracy is all there is
            first = [Attempt(cp.OSQP, 1e-10)] if self.name == cp.OSQP else []
            tolerances = (1e-13, 1e-11, 1e-8)
            return [*first, *(Attempt(cp.CLARABEL, t) for t in tolerances), Attempt(cp.SCS, 1e-9)]
        if table.function.curved:
            return [Attempt(cp.CLARABEL, 1e-12), Attempt(cp.CLARABEL, 1e-9, gram)]
        first = [Attempt(self.name, 1e-6 if self.name == cp.OSQP else 1e-8, gram)]
        return [*first, Attempt(cp.CLARABEL, 1e-11), Attempt(cp.OSQP, 1e-8)]

    def _guesses(self, objective: Objective, y: Array) -> Iterator[tuple[Array, float]]:
        """Points near the minimizer, each with a threshold that proposes its face."""
        unit = self._unit(objective, y) if np.abs(y).max() > 0 else self.unit
        if 1e-3 < unit / self.unit < 1e3:
            unit = self.unit
        else:  # data far from the model's own get a program in their own unit
            unit = 1e3 ** np.round(np.log10(unit) / 3)
        for attempt in self._attempts():
            if (unit, attempt.gram) not in self.programs:
                self.programs[unit, attempt.gram] = Program(self.base, unit, attempt.gram)
            x = self.programs[unit, attempt.gram].solve(objective, y, attempt)
            if x is not None:
                curved = objective.table.function.curved
                for share in (1e-7, 1e-9, 1e-5) if curved else (1e-5,):
                    yield x, share * unit

    def solve_one(self, objective: Objective, y: Array) -> Answers:
        best: Answers | None = None
        for x, threshold in self._guesses(objective, y):
            if objective.table.function.opaque:
                answers = uncertified(objective, np.clip(x, *objective.table.bounds()))
                answers.non_unique[0] = has_rival_in_cvxpy(objective, self._blind, x, self.unit)
                return answers
            found = finish(objective, y, x, threshold) or uncertified(objective, x)
            # Two starts that end at one point mean that rounding stands in the way, and no more
            # attempts are worth their cost on a large problem.
            again = best is not None and np.abs(found.x - best.x).max() < 1e-13 * self.unit
            best = _better(objective, y, best, found)
            if best.certified[0] or (again and objective.n > 1000 and found.kkt_residual[0] < 1e-6):
                return best
        if not objective.table.function.opaque and (
            best is None or not objective.table.function.curved
        ):
            # The crossover converges from anywhere, only more slowly.
            cold = finish(objective, y, np.zeros(objective.n))
            best = best if cold is None else _better(objective, y, best, cold)
        if best is None:
            raise SolverError(
                "every solver failed on this problem; check the scale of the data and of any "
                "Custom term"
            )
        return best

    @cached_property
    def _blind(self) -> Array | None:
        return blind_directions(self.base)

    def solve(
        self, objective: Objective, targets: Array, count: int, start: Array | None = None
    ) -> Answers:
        return Answers.joined([self.solve_one(objective, y) for y in targets[:count]])


def _better(objective: Objective, y: Array, old: Answers | None, new: Answers) -> Answers:
    """The certified one; else the feasible one; else the one with the lower objective."""

    def rank(answers: Answers) -> tuple[bool, bool, float]:
        feasible = np.isfinite(answers.kkt_residual[0])
        return not answers.certified[0], not feasible, float(objective.value(answers.x[0], y))

    return new if old is None else min(old, new, key=rank)
