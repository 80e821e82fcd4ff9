"""Every exact solver: start, finish, prove. They differ only in the starts that they try."""

from collections.abc import Iterable, Iterator
from functools import cached_property, partial

import cvxpy as cp
import numpy as np

from regcvx.errors import SolverError
from regcvx.geometry.points import signs_at
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.proof.face import EXACT_UP_TO
from regcvx.solvers.answers import answers_of, proved_batch
from regcvx.solvers.claims.wellposed import Checks
from regcvx.solvers.finish.candidate import USABLE, Candidate
from regcvx.solvers.finish.refinement import finish
from regcvx.solvers.finish.unproved import best_of, fallback, is_confirmed, is_fair
from regcvx.solvers.proposal import Proposal
from regcvx.solvers.solution import Answers
from regcvx.solvers.starts import interior, special_start
from regcvx.solvers.starts.conic.start import ConicStart
from regcvx.solvers.system import System

_BATCH_DATA = 500_000  # numbers in one batch of data, of which several copies are alive at once


class ExactSolver:
    """`conic` names the solver behind CVXPY. Without one, CVXPY is the last start to be tried."""

    def __init__(self, objective: Objective, conic: str | None = None) -> None:
        self.base, self.conic_first = objective, conic is not None
        self.system, self.checks = System(objective), Checks(objective)
        self.conic = ConicStart(objective, conic or cp.CLARABEL)
        self.special = None if conic else special_start(objective, self._map)
        fitting = max(_BATCH_DATA // len(objective.targets.centre), 1)
        self.batch = int(np.clip(self.special.batch if self.special else 1, 1, fitting))

    def solve(
        self, objective: Objective, data: Array, count: int, start: Array | None = None
    ) -> Answers:
        with np.errstate(all="ignore"):
            firsts = self.special(objective, data, count, start) if self.special else [None] * count
        answers = Answers.blank(objective, count)
        if isinstance(firsts, Proposal):
            answers = proved_batch(objective, data[:count], firsts)
        for k in np.flatnonzero(~answers.certified).tolist():
            own = self.answer(objective, data[k], firsts[k])
            if count == 1:
                return own
            answers.put(k, own)
        return answers

    def answer(self, objective: Objective, data: Array, first: Proposal | None = None) -> Answers:
        with np.errstate(all="ignore"):  # in extreme units a proposal is wrong, and no more
            found = self.candidate(objective, data, first)
            return answers_of(found, partial(self.finished, objective, data))

    def candidate(
        self, objective: Objective, data: Array, first: Proposal | None = None
    ) -> Candidate:
        """From the first start that leads to a proof, or else the one with the lowest bound."""
        unproved: list[Candidate] = []
        small = objective.table.size <= EXACT_UP_TO  # multiprecision is then as quick as a start
        for start, system in self.starts(objective, data, first):
            found = finish(objective, data, start, system)
            if found.proved or (small and not unproved):
                found = self._sharpened(found)
            if found.proved or is_fair(found := fallback(found, start), start):
                return found
            unproved.append(found)
            self.checks.feasible()
            if is_confirmed(unproved):
                break
        self.checks.well_posed()
        if not unproved:
            raise SolverError(
                "every solver failed on this problem, and regcvx couldn't decide whether it has a "
                "minimizer; check the constraints, and the scale of the data"
            )
        return self._sharpened(best_of(unproved))

    def finished(self, objective: Objective, data: Array, start: Proposal) -> Candidate:
        """From this start alone."""
        return self._sharpened(finish(objective, data, start, self.system))

    def starts(
        self, objective: Objective, data: Array, first: Proposal | None
    ) -> Iterator[tuple[Proposal, System]]:
        """Each with the system that is to finish it."""
        table, conic = objective.table, self.conic.proposals(objective, data)
        if not (first or data.any()):  # the minimizer may be 0, which refinement only approaches
            z = np.zeros(table.size)
            first = Proposal(z, np.zeros(len(table.lower)), signs_at(table, z))

        def on(system: System, proposals: Iterable[Proposal]) -> Iterator[tuple[Proposal, System]]:
            return ((each, system) for each in proposals if each.finite)

        yield from on(self.system, [first] if first else [])
        if self.conic_first:
            yield from on(self.system, conic)
        if interior.suits(objective):
            yield from on(self.system, interior.proposals(objective, data, self.system))
            if np.any(self._doubled.stiffest > self.system.stiffest):
                yield from on(self._doubled, interior.proposals(objective, data, self._doubled))
        yield from on(self.system, conic)

    def _sharpened(self, first: Candidate) -> Candidate:
        """In multiprecision, for a polyhedral f, if it has no proof or only a loose bound."""
        objective, data = first.objective, first.data
        limited = objective.table.size > EXACT_UP_TO and (first.nearby or first.underdetermined)
        if objective.function.curved or limited or first.within(USABLE):
            return first
        from regcvx.solvers.finish import multiprecision

        if (start := multiprecision.solve(objective, data, first)) is None or not start.finite:
            return first
        found = finish(objective, data, start, self.system)
        return found if found.proved else first if first.proved else best_of([first, found])

    def _map(self) -> Array:
        return self.answer(self.base, self.base.targets.centre).x[0]

    @cached_property
    def _doubled(self) -> System:
        return System(self.base, doubled=True)
