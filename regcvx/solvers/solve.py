"""Every exact solver: start, finish, prove. They differ only in the starts that they try."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import cvxpy as cp
import numpy as np

from regcvx.errors import SolverError
from regcvx.geometry.points import signs_at
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.solvers import giving_up
from regcvx.solvers.answers import answers_of, proved_batch
from regcvx.solvers.claims.wellposed import Checks
from regcvx.solvers.finish.candidate import Candidate
from regcvx.solvers.finish.general import GeneralCorrector
from regcvx.solvers.finish.iterate import Iterate
from regcvx.solvers.finish.pivots import Corrector
from regcvx.solvers.finish.refinement import finish, iterates
from regcvx.solvers.finish.unproved import best_of, better_of_finish_and_start
from regcvx.solvers.proposal import Proposal
from regcvx.solvers.solution import Answers
from regcvx.solvers.starts import interior
from regcvx.solvers.starts.conic.start import ConicStart
from regcvx.solvers.system import System

_BATCH_DATA = 500_000  # numbers in one batch of data, of which several copies are alive at once


class FirstStart(Protocol):
    """A start for one structure of problem, which is tried before the general ones."""

    batch: int  # how many problems it prefers at once

    def __call__(
        self, objective: Objective, data: Array, count: int, near: Array | None
    ) -> Sequence[Proposal | None] | Proposal:
        """Return a proposal for each of the first `count` rows of data, or one finished batch."""


@dataclass(frozen=True)
class Shortcuts:
    """Faster ways that the choice of solver may hand in. The solver is complete without them.

    Attributes
    ----------
    start
        Makes the first start, given a function that returns the MAP estimate.
    corrector
        Returns a cheaper corrector for an iterate's face, or None if it has none.
    """

    start: Callable[[Callable[[], Array]], FirstStart] | None = None
    corrector: Callable[[Iterate], Corrector | None] | None = None


class ExactSolver:
    """Solves a problem of plain rows exactly: it tries starts until the proof accepts one.

    `conic` names the solver behind CVXPY that gives the first start. Without one, the accelerator
    and the interior-point method come first, and CVXPY is the last resort.
    """

    def __init__(
        self, objective: Objective, conic: str | None = None, shortcuts: Shortcuts | None = None
    ) -> None:
        self.base, self.conic_first = objective, conic is not None
        self.system, self.checks = System(objective), Checks(objective)
        self.conic = ConicStart(objective, conic or cp.CLARABEL)
        self.shortcuts = shortcuts = shortcuts or Shortcuts()
        self.first_start = shortcuts.start(self._map_estimate) if shortcuts.start else None
        fitting = max(_BATCH_DATA // len(objective.targets.centre), 1)
        self.batch = int(np.clip(self.first_start.batch if self.first_start else 1, 1, fitting))

    def solve(
        self, objective: Objective, data: Array, count: int, start: Array | None = None
    ) -> Answers:
        """Return the answers for the first `count` rows of data."""
        firsts = self.first_proposals(objective, data, count, start)
        answers = Answers.blank(objective, count)
        if isinstance(firsts, Proposal):
            answers = proved_batch(objective, data[:count], firsts)
        for k in np.flatnonzero(~answers.certified).tolist():
            own = self.answer(objective, data[k], firsts[k])
            if count == 1:
                return own
            answers.put(k, own)
        return answers

    def first_proposals(
        self, objective: Objective, data: Array, count: int, near: Array | None = None
    ) -> Sequence[Proposal | None] | Proposal:
        """Return what the first start proposes for each problem; None for each if there is none."""
        if self.first_start is None:
            return [None] * count
        with np.errstate(all="ignore"):
            return self.first_start(objective, data, count, near)

    def answer(self, objective: Objective, data: Array, first: Proposal | None = None) -> Answers:
        """Return what the user is told of one problem: x, its face, bound and uniqueness."""
        with np.errstate(all="ignore"):  # in extreme units a proposal is wrong, and no more
            found = self.best_candidate(objective, data, first)
            return answers_of(found, partial(self.candidate_from, objective, data))

    def best_candidate(
        self, objective: Objective, data: Array, first: Proposal | None = None
    ) -> Candidate:
        """Return the first candidate that is proved, or else the one with the lowest bound."""
        unproved: list[Candidate] = []
        for start, system in self.starts(objective, data, first):
            found = finish(Iterate.first(objective, data, start), partial(self._factorize, system))
            if found.proved or (not unproved and giving_up.multiprecision_comes_early(objective)):
                found = self._with_multiprecision(found)
            if found.proved:
                return found
            found = better_of_finish_and_start(found, start)
            if giving_up.has_good_enough_bound(found, start):
                return found
            unproved.append(found)
            self.checks.require_feasible()
            if giving_up.same_singular_face_twice(unproved):
                break
        self.checks.require_well_posed()
        if not unproved:
            raise SolverError(
                "every solver failed on this problem, and regcvx couldn't decide whether it has a "
                "minimizer; check the constraints, and the scale of the data"
            )
        return self._with_multiprecision(best_of(unproved))

    def candidate_from(self, objective: Objective, data: Array, start: Proposal) -> Candidate:
        """Return the candidate that this one start leads to."""
        return self._with_multiprecision(self._finish(objective, data, start))

    def starts(
        self, objective: Objective, data: Array, first: Proposal | None
    ) -> Iterator[tuple[Proposal, System]]:
        """Yield starting points, cheapest first, each with the linear system to refine it in."""
        table, conic = objective.table, self.conic.proposals(objective, data)
        if not (first or data.any()):  # the minimizer may be 0, which refinement only approaches
            z = np.zeros(table.size)
            first = Proposal(z, np.zeros(len(table.lower)), signs_at(table, z))

        def on(system: System, proposals: Iterator[Proposal]) -> Iterator[tuple[Proposal, System]]:
            return ((each, system) for each in proposals if each.finite)

        yield from on(self.system, iter([first] if first else []))
        if self.conic_first:
            yield from on(self.system, conic)
        if interior.suits(objective):
            yield from on(self.system, interior.proposals(objective, data, self.system))
            if np.any(self._doubled.largest_weights > self.system.largest_weights):
                yield from on(self._doubled, interior.proposals(objective, data, self._doubled))
        yield from on(self.system, conic)

    def refinements(self, first: Iterate, system: System | None = None) -> Iterator[Iterate]:
        """Yield the rounds of the finish from this iterate, with no proof in between."""
        return iterates(first, partial(self._factorize, system or self.system))

    def _factorize(self, system: System, at: Iterate) -> Corrector:
        """Return the linear algebra for the iterate's face."""
        cheaper = self.shortcuts.corrector(at) if self.shortcuts.corrector else None
        return cheaper or GeneralCorrector(system, at)

    def _finish(self, objective: Objective, data: Array, start: Proposal) -> Candidate:
        return finish(Iterate.first(objective, data, start), partial(self._factorize, self.system))

    def _with_multiprecision(self, first: Candidate) -> Candidate:
        """Return the better of this candidate and one from multiprecision, if that may help."""
        if not giving_up.multiprecision_may_help(first):
            return first
        from regcvx.solvers.finish import multiprecision

        start = multiprecision.solve(first, giving_up.multiprecision_cap(self.system))
        if start is None or not start.finite:
            return first
        found = self._finish(first.objective, first.data, start)
        return found if found.proved else first if first.proved else best_of([first, found])

    def _map_estimate(self) -> Array:
        return self.answer(self.base, self.base.targets.centre).x[0]

    @cached_property
    def _doubled(self) -> System:
        return System(self.base, doubled=True)
