"""Every exact solver: start, finish, and ask the judge. They differ only in their starts."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Protocol

import cvxpy as cp
import numpy as np

from regcvx.errors import SolverError
from regcvx.geometry.points import lift
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.proof.claim import Claim, judge, room_for
from regcvx.proof.proposal import Proposal, as_it_shows
from regcvx.solvers import giving_up
from regcvx.solvers.batch.proposer import Proposer, analysed
from regcvx.solvers.batch.together import is_final, solve_together
from regcvx.solvers.fallback import no_worse_than_cvxpy, plain_solutions
from regcvx.solvers.finish.general import GeneralCorrector
from regcvx.solvers.finish.iterate import Iterate
from regcvx.solvers.finish.pivots import Corrector
from regcvx.solvers.finish.refinement import finish, iterates
from regcvx.solvers.finish.unproved import best_of, better_of_finish_and_start
from regcvx.solvers.searches.uniqueness import rival_start
from regcvx.solvers.searches.wellposed import Checks
from regcvx.solvers.starts import interior
from regcvx.solvers.starts.conic.start import ConicStart
from regcvx.solvers.system import System

_BATCH_DATA = 500_000  # numbers in one batch of data, of which several copies are alive at once
_BATCH = 64  # draws, past which a call of the judge costs no less for each
_BATCH_ENTRIES = 200_000  # entries of z and rows in a batch; the judge holds some 100 bytes of each
# CVXPY's solves are slow, and a run reports and saves only whole batches. So theirs are smaller.
_CONIC_BATCH = 16  # draws
_CONIC_NONZEROS = 400_000  # in all the draws' problems
_PER_ENTRY = 20  # nonzeros that an entry of z or a row counts as
# Operations of one factorization, of which a draw in the batch takes several. Past so many, they
# cost more than the milliseconds that an accelerator spends in Python.
_CHEAP_FACTOR = 3e7


class FirstStart(Protocol):
    """A start for one structure of problem, which is tried before the general ones."""

    batch: int  # how many problems it prefers at once, or 0 if the general batch may be faster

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
    """Solves a problem of plain rows exactly: it tries starts until the judge certifies one.

    `conic` names the solver behind CVXPY that gives the first start. Without one, the accelerator
    comes first, or else the batch's start. Then comes the interior-point method, and CVXPY is the
    last resort.
    """

    def __init__(
        self, objective: Objective, conic: str | None = None, shortcuts: Shortcuts | None = None
    ) -> None:
        self.base, self.conic_first = objective, conic is not None
        self.system, self.checks = System(objective), Checks(objective)
        self.conic = ConicStart(objective, conic or cp.CLARABEL)
        self.shortcuts = shortcuts = shortcuts or Shortcuts()
        self.first_start = shortcuts.start(self._map_estimate) if shortcuts.start else None
        fitting = _BATCH_DATA // len(objective.targets.centre)
        self.batch = max(min(self._preferred_batch(), fitting), 1)
        self._batched: tuple[Objective, Proposer | None] | None = None

    def _preferred_batch(self) -> int:
        """Return how many draws this solver's first start would take at once."""
        objective, table = self.base, self.base.table
        if self.first_start and self.first_start.batch:
            return self.first_start.batch
        if not interior.suits(objective):
            return 1
        entries = table.size + table.rows + table.entries * len(table.balls)
        if not self.conic_first:
            return min(_BATCH, _BATCH_ENTRIES // entries)
        nonzeros = objective.design.matrix.size + self.system.rows.size + _PER_ENTRY * entries
        return int(min(_CONIC_BATCH, _CONIC_NONZEROS // nonzeros))

    def solve(
        self, objective: Objective, data: Array, count: int, start: Array | None = None
    ) -> Claim:
        """Return the judge's claims for the first `count` rows of data.

        The judge sees at once all the proposals that an accelerator or the batch has finished. Only
        the draws that could get a better claim go on, one by one. A single problem pays for none of
        a batch's set-up.
        """
        many = len(data) > 1 and interior.suits(objective)
        firsts: Any = [None] * count
        if self.first_start and (self.first_start.batch or not many or self._factors_are_costly):
            firsts = self.first_proposals(objective, data, count, start)
        if not isinstance(firsts, Proposal):
            claim, done = room_for(objective.outer or objective, count), np.zeros(count, bool)
        else:
            claim = judge(objective, data[:count], firsts)
            if (done := is_final(claim)).all():
                return claim
            claim = claim.rows(slice(None))
            firsts = [own if (own := firsts[k]).finite else None for k in range(count)]
        if rows := [k for k in range(count) if many and not (done[k] or firsts[k])]:
            with np.errstate(all="ignore"):
                if (proposer := self._proposer_for(objective)) and self.conic_first:
                    loose = partial(self.conic.proposals, objective, attempts=self.conic.loose)
                    firsts = [next(loose(row.copy()), None) for row in data[:count]]
                if proposer:
                    done[solve_together(proposer, data, np.array(rows), firsts, claim)] = True
        for k in np.flatnonzero(~done).tolist():
            found = self.solve_one(objective, data[k], firsts[k])
            if count == 1:
                return found
            claim.fill(k, found)
        return claim

    @property
    def _factors_are_costly(self) -> bool:
        """Return whether the batch's factorizations would lose to any accelerator."""
        return bool(self.system.normal.cost > _CHEAP_FACTOR)

    def _proposer_for(self, objective: Objective) -> Proposer | None:
        """Return the batch's set-up, or None if it has no room. The last reweighting's is kept."""
        if not self._batched or self._batched[0].reweighted_as(objective) is not self._batched[0]:
            normal = analysed(objective, self.system)
            self._batched = objective, Proposer(objective, self.system, normal) if normal else None
        return self._batched[1]

    def first_proposals(
        self, objective: Objective, data: Array, count: int, near: Array | None = None
    ) -> Sequence[Proposal | None] | Proposal:
        """Return what the first start proposes for each problem; None for each if there is none."""
        if self.first_start is None:
            return [None] * count
        with np.errstate(all="ignore"):
            return self.first_start(objective, data.copy(), count, near)

    def solve_one(self, objective: Objective, data: Array, first: Proposal | None = None) -> Claim:
        """Return the best claim for one problem, after a search for a second minimizer if due."""
        with np.errstate(all="ignore"):  # in extreme units a proposal is wrong, and no more
            found = self.best_claim(objective, data, first)
            if found.certified[0] and found.unique[0] < 0 and (start := rival_start(found.grounds)):
                return found.with_rival(self.claim_from(objective, data, start).with_gap_bound())
            return found

    def best_claim(self, objective: Objective, data: Array, first: Proposal | None = None) -> Claim:
        """Return the first claim whose face is proved, or else that about the best point found."""
        unproved, met = list[Claim](), list[Proposal]()
        for start, system in self.starts(objective, data.copy(), first):
            found = self._finish(objective, data, start, system)
            early = not unproved and giving_up.multiprecision_comes_early(objective)
            if found.grounds.proved[0] or early:
                found = self._with_multiprecision(found)
            if found.grounds.proved[0]:
                return found
            found = better_of_finish_and_start(found, start)
            if share := giving_up.good_enough_share(found.grounds, start):
                found = found.with_gap_bound()
                if found.error_bound[0] <= share * np.abs(found.x).max():
                    return found
            unproved.append(found)
            met += [found.grounds.proposal, start]
            self.checks.require_feasible()
            if giving_up.same_singular_face_twice([each.grounds for each in unproved]):
                break
        self.checks.require_well_posed()
        found = self._with_multiprecision(best_of(unproved or [self._unstarted(objective, data)]))
        if found.grounds.proved[0]:
            return found
        points = [each.point[: objective.n] for each in (found.grounds.proposal, *met)]
        return no_worse_than_cvxpy(objective, found.with_gap_bound(), points)

    def claim_from(self, objective: Objective, data: Array, start: Proposal) -> Claim:
        """Return the claim that this one start leads to."""
        return self._with_multiprecision(self._finish(objective, data, start, self.system))

    def starts(
        self, objective: Objective, data: Array, first: Proposal | None
    ) -> Iterator[tuple[Proposal, System]]:
        """Yield starting points, cheapest first, each with the linear system to refine it in."""
        table, conic = objective.table, self.conic.proposals(objective, data)
        first = first if first and first.finite else None
        if not (first or data.any()):  # the minimizer may be 0, which refinement only approaches
            first = as_it_shows(objective, np.zeros(table.size))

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

    def _finish(self, objective: Objective, data: Array, start: Proposal, system: System) -> Claim:
        """Refine a start. The finish gets a copy of the data, and the judge the data themselves."""
        first = Iterate.first(objective, data.copy(), start)
        return finish(
            first, partial(self._factorize, system), partial(judge, objective, data[None])
        )

    def _unstarted(self, objective: Objective, data: Array) -> Claim:
        """Return the claim that plain CVXPY's solution leads to, where every start has failed."""
        for plain in plain_solutions(objective, data):
            start = as_it_shows(objective, lift(objective.table, plain.point))
            return self._finish(objective, data, start, self.system)
        raise SolverError(
            "every solver failed on this problem, and regcvx couldn't decide whether it has a "
            "minimizer; check the constraints, and the scale of the data"
        )

    def _with_multiprecision(self, first: Claim) -> Claim:
        """Solve again in multiprecision if more digits may help, and return the better claim."""
        grounds = first.grounds
        if not giving_up.multiprecision_may_help(grounds):
            return first
        from regcvx.solvers.finish import multiprecision

        start = multiprecision.solve(grounds, giving_up.multiprecision_cap(self.system))
        if start is None or not start.finite:
            return first
        found = self._finish(grounds.objective, grounds.data[0], start, self.system)
        if found.grounds.proved[0]:
            return found
        return first if grounds.proved[0] else best_of([first, found])

    def _map_estimate(self) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self.best_claim(self.base, self.base.targets.centre).x[0])

    @cached_property
    def _doubled(self) -> System:
        return System(self.base, doubled=True)
