"""Clarabel or OSQP through CVXPY, then the crossover, with other ways to fall back on."""

from collections.abc import Iterator
from functools import cached_property

import cvxpy as cp
import numpy as np

from regcvx.errors import SolverError
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.solvers.conic.program import Attempt, Program, require_quadratic, suits_gram
from regcvx.solvers.crossover import Guess, Proposal
from regcvx.solvers.finish import finish
from regcvx.solvers.solution import Answers
from regcvx.solvers.starts.banded import BandedStart
from regcvx.solvers.starts.base import Start
from regcvx.solvers.starts.diamond import DiamondStart
from regcvx.solvers.starts.smoothed import SmoothedStart
from regcvx.solvers.uniqueness import blind_directions, has_rival_in_cvxpy
from regcvx.solvers.wellposed import check_well_posed

# Tolerances for the solvers. The crossover mends a loose first attempt for less than a tight one
# costs; the later ones are about the tightest that each solver meets.
_FIRST = {cp.CLARABEL: 1e-8, cp.OSQP: 1e-6}
_AGAIN = {cp.CLARABEL: 1e-11, cp.OSQP: 1e-8}
_CONE = (1e-12, 1e-9)  # x in a cone program is only as accurate as the square root of these
_LADDER, _TIGHT_OSQP, _TIGHT_SCS = (1e-13, 1e-11, 1e-8), 1e-10, 1e-9
# Shares of the size of x below which a row is first taken for 0: above the solver's error.
_ZERO, _CURVED_ZEROS = 1e-5, (1e-7, 1e-9, 1e-5)
_INTERIOR_FROM = 100  # entries of x; below, a pivot's SVD takes milliseconds
_SAME_UNIT = 1e3  # the factor by which a solver's own scaling can make up for a wrong unit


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
        function, gram = self.base.function, suits_gram(self.base)
        if function.opaque:  # no crossover follows, so the solver's accuracy is all there is
            first = [Attempt(cp.OSQP, _TIGHT_OSQP)] if self.name == cp.OSQP else []
            return [
                *first,
                *(Attempt(cp.CLARABEL, t) for t in _LADDER),
                Attempt(cp.SCS, _TIGHT_SCS),
            ]
        if function.curved:
            rough = [Attempt(cp.CLARABEL, _FIRST[cp.CLARABEL])] if self._finisher else []
            return [*rough, Attempt(cp.CLARABEL, _CONE[0]), Attempt(cp.CLARABEL, _CONE[1], gram)]
        first = [Attempt(self.name, _FIRST[self.name], gram)]
        return [*first, *(Attempt(name, tolerance) for name, tolerance in _AGAIN.items())]

    def guesses(self, objective: Objective, data: Array) -> Iterator[Guess | Proposal]:
        """Points near the minimizer, each with a threshold that proposes its face."""
        y = objective.whiten(data)
        unit = self._unit(objective, y) if np.abs(y).max() > 0 else self.unit
        if 1 / _SAME_UNIT < unit / self.unit < _SAME_UNIT:
            unit = self.unit
        else:  # data far from the model's own get a program in their own unit
            unit = _SAME_UNIT ** np.round(np.log(unit) / np.log(_SAME_UNIT))
        found = interior = False
        for attempt in self._attempts():
            if (unit, attempt.gram) not in self.programs:
                self.programs[unit, attempt.gram] = Program(
                    self.base, unit, attempt.gram, self.narrow
                )
            x = self.programs[unit, attempt.gram].solve(objective, y, attempt)
            if self._finisher and not interior:
                with np.errstate(all="ignore"):
                    interior, finished = True, self._finisher.one(objective, data, x)
                yield from filter(None, [finished])
            if x is not None:
                found, shares = True, _CURVED_ZEROS if objective.function.curved else (_ZERO,)
                yield from (Guess(x, share * unit) for share in shares)
        if not (objective.function.opaque or (found and objective.function.curved)):
            yield Guess(np.zeros(objective.n))  # the crossover converges from anywhere, only slowly

    def solve_one(self, objective: Objective, data: Array) -> Answers:
        guesses = self.guesses(objective, data)
        if not objective.function.opaque:
            return finish(objective, data, guesses)
        if (guess := next(guesses, None)) is None:
            raise SolverError(
                "every solver failed on this problem; check the scale of the data and of the "
                "Custom term"
            )
        assert isinstance(guess, Guess)
        answers = Answers.unproved(objective, np.clip(guess.x, *objective.table.bounds()))
        answers.undecided[0] = has_rival_in_cvxpy(objective, self._blind, guess.x, self.unit)
        return answers

    @cached_property
    def narrow(self) -> bool:
        return self.base.n > _INTERIOR_FROM and BandedStart.suits(self.base)

    @cached_property
    def _finisher(self) -> Start | None:
        """Where Clarabel's error hides the face, and pivots are costly, a start takes over."""
        if SmoothedStart.suits(self.base):
            return SmoothedStart(self.base)
        if DiamondStart.is_direct(self.base):
            return DiamondStart(self.base)
        return BandedStart(self.base) if not self.base.table.edges.only and self.narrow else None

    @cached_property
    def _blind(self) -> Array | None:
        return blind_directions(self.base)

    def solve(
        self, objective: Objective, data: Array, count: int, start: Array | None = None
    ) -> Answers:
        return Answers.joined([self.solve_one(objective, row) for row in data[:count]])
