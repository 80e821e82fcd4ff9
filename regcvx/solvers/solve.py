"""Every exact solver: start, finish, prove. They differ only in the starts that they try."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import chain

import cvxpy as cp
import numpy as np

from regcvx.errors import SolverError
from regcvx.geometry.points import signs_at
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.proof.face import EXACT_UP_TO
from regcvx.solvers.answers import answers_of, proved_batch
from regcvx.solvers.claims.wellposed import check_bounded, check_feasible
from regcvx.solvers.finish.candidate import USABLE, Candidate
from regcvx.solvers.finish.refinement import MANY_GROUPS, finish
from regcvx.solvers.proposal import Proposal, Units
from regcvx.solvers.solution import Answers
from regcvx.solvers.starts import interior, special_start
from regcvx.solvers.starts.conic.start import ConicStart
from regcvx.solvers.system import System

_BATCH_DATA = 500_000  # numbers in one batch of data, of which several copies are alive at once
# Of max |x|: among many groups, such a bound with no face ends the search. The second is for a
# start that has gone as far as rounding lets it, which no other would improve on.
_FAIR = (1e-7, 1e-3)


class ExactSolver:
    """`conic` names the solver behind CVXPY. Without one, CVXPY is the last start to be tried.

    Unless it is `checked`, a problem with no minimizer is solved as if it had one.
    """

    def __init__(
        self, objective: Objective, conic: str | None = None, checked: bool = True
    ) -> None:
        self.base, self.conic_first, self.system = objective, conic is not None, System(objective)
        self.conic = ConicStart(
            objective, conic or cp.CLARABEL, check_feasible(objective) if checked else 0.0
        )
        self.bounded = not checked  # a proved minimizer shows that at no cost
        self.special = None if conic else special_start(objective, self._map)
        self.batch = max(
            1,
            min(
                self.special.batch if self.special else 1,
                _BATCH_DATA // len(objective.targets.centre),
            ),
        )

    def _map(self) -> Array:
        return self.answer(self.base, self.base.targets.centre).x[0]

    @cached_property
    def _doubled(self) -> System:
        return System(self.base, doubled=True)

    def starts(
        self, objective: Objective, data: Array, first: Proposal | None
    ) -> Iterator[tuple[Proposal, System]]:
        """Each with the system that is to finish it."""
        conic, table = self.conic.proposals(objective, data), objective.table
        # With no data the minimizer may be 0, which refinement would only approach.
        if not (first or data.any()):
            first = Proposal(
                z := np.zeros(table.size), np.zeros(len(table.lower)), signs_at(table, z)
            )
        for each in chain([first] if first else [], conic if self.conic_first else []):
            yield each, self.system
        if interior.suits(objective):
            for each in interior.proposals(objective, data, self.system):
                yield each, self.system
                self._check_bounded()
            if np.any(self._doubled.stiffest > self.system.stiffest):
                for each in interior.proposals(objective, data, self._doubled):
                    yield each, self._doubled
        self._check_bounded()
        for each in conic:
            yield each, self.system

    def _check_bounded(self) -> None:
        if not self.bounded:
            check_bounded(self.base)
            self.bounded = True

    def candidate(
        self, objective: Objective, data: Array, first: Proposal | None = None
    ) -> Candidate:
        return best_of(objective, data, self.starts(objective, data, first), self.system)

    def answer(self, objective: Objective, data: Array, first: Proposal | None = None) -> Answers:
        with np.errstate(all="ignore"):  # in extreme units a proposal is wrong, and no more
            found = self.candidate(objective, data, first)
            return answers_of(
                found, lambda rival: best_of(objective, data, [(rival, self.system)], self.system)
            )

    def solve(
        self, objective: Objective, data: Array, count: int, start: Array | None = None
    ) -> Answers:
        objective = (
            self.base.reweighted_as(objective) if objective.design.matrix_free else objective
        )
        with np.errstate(all="ignore"):
            firsts = self.special(objective, data, count, start) if self.special else [None] * count
        answers = Answers.blank(objective, count)
        if isinstance(firsts, Proposal):
            answers = proved_batch(objective, data[:count], firsts)
        for k in np.flatnonzero(~answers.certified).tolist():
            answers.put(k, self.answer(objective, data[k], firsts[k]))
        return answers


def best_of(
    objective: Objective, data: Array, starts: Iterable[tuple[Proposal, System]], system: System
) -> Candidate:
    """The first that is proved, or else the one with the lowest bound."""
    table, unproved = objective.table, []
    precise = not objective.function.curved  # whether multiprecision is still to be tried
    for start, own in starts:
        if (found := finish(objective, data, start, own)) is None:
            continue
        due = table.size <= EXACT_UP_TO or (found.proved and not found.nearby)
        if precise and due and not found.within(USABLE):
            found, precise = _in_multiprecision(found, system), False
        if found.proved or (len(table.groups) > MANY_GROUPS and _is_fair(found, start.final)):
            return found
        unproved.append(found)
    if not unproved:
        raise SolverError(
            "every solver failed on this problem, and regcvx couldn't decide whether it has a "
            "minimizer; check the constraints, and the scale of the data"
        )
    best = min(unproved, key=_rank)
    return _in_multiprecision(best, system) if precise else best


def _is_fair(found: Candidate, final: bool) -> bool:
    x, scale = found.z[: found.objective.table.entries], Units.of(found.objective).scale
    hopeful = final or found.gap**0.5 <= _FAIR[final] * np.abs(found.z * scale).max()
    return bool(hopeful and found.bound(x) <= _FAIR[final] * np.abs(x).max())


def _rank(found: Candidate) -> tuple[float, bool, float]:
    """Of those that aren't proved, the best has the lowest bound, is feasible, or is lowest."""
    objective, table = found.objective, found.objective.table
    value = float(objective.value(found.z[: table.n], objective.targets.whiten(found.data)))
    return float(found.distance.max()), bool(table.forbidden(signs_at(table, found.z)).any()), value


def _in_multiprecision(first: Candidate, system: System) -> Candidate:
    from regcvx.solvers.finish import multiprecision

    start = multiprecision.solve(first.objective, first.data, first)
    found = start and finish(first.objective, first.data, start, system)
    return found if found and (found.proved or not first.proved) else first
