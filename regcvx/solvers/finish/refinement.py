"""Iterative refinement with pivots: exact residuals from the proof, and corrections in doubles.

Each round on the right face gains up to a double of accuracy, and z and u grow to hold it.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.proof.enclosure import Enclosure, total
from regcvx.proof.face import PRECISE_FROM
from regcvx.proof.statement import Statement
from regcvx.solvers.finish.candidate import Candidate
from regcvx.solvers.finish.general import GeneralCorrector
from regcvx.solvers.finish.iterate import Iterate, face_of
from regcvx.solvers.finish.merged import MergedCorrector
from regcvx.solvers.finish.pivots import Corrector, Pivots
from regcvx.solvers.proposal import Proposal, Units
from regcvx.solvers.system import System

TIGHT = 1e-8  # of max |x|: a bound past this is refined, which is cheap
_TIGHTER = 1e-12  # the same where general rows are active, which tiny entries of x could hide
_ROUNDED = 1e-16  # of max |x|: the most that those may then miss, so that x shows them
_EXACT = 1e-22  # far enough below the spacing of doubles that equal entries round alike
ROUNDS = 60  # most draws take one or two, a tie about six, and each pivot one or two more
DEPTH = 12  # doubles, or 190 digits: a tie's 50, and room for a condition number of 1e40 thrice
_DIGITS = 15  # that one double adds
_CLOSE = 1e-13  # of its summands: a residual that is worth offering to the proof
_FALL = (
    0.3  # a round on one face that shrinks neither its residual nor its step by this has stalled
)
_VISITS = 2  # to one face at one depth, after which the pivots are cycling
MANY_GROUPS = 300  # among so many, some are usually too small to settle
# Rounds that gain nothing, after which a better start costs less; and if there may be none.
_PATIENCE, _LAST_PATIENCE = 4, 12


def _goal(at: Iterate) -> float:
    """The bound to refine to. Entries that are equal only through other variables need the most."""
    table = at.objective.table
    if table.size > table.entries:
        return _EXACT
    return _TIGHTER if np.any((at.signs[: table.rows] == 0) & ~table.edges.simple) else TIGHT


def finish(objective: Objective, data: Array, start: Proposal, system: System) -> Candidate | None:
    """A tight, proved candidate, or else the best one found. None if the start isn't finite."""
    proved, best, waiting, shrinks = None, None, None, 1.0
    for at, close in iterates(objective, data, start, system):
        best = at if best is None or at.gap < best.gap else best
        if not close:
            continue
        # A bound is about proportional to the residual, so it can be seen to miss the goal.
        wanted = min(_goal(at) * shrinks, TIGHT if _goal(at) == TIGHT else _ROUNDED)
        wanted *= np.abs(at.z * at.units.scale).max()
        if at.size > wanted > 0 and at.witness.depth < PRECISE_FROM:
            waiting = at
            continue
        found, waiting = Candidate.of(data, at), None
        if found.proved:
            proved, shrinks = found, at.size / np.max(found.distance * at.units.scale)
            if found.within(_goal(at)) or found.nearby:
                break
        elif at.witness.depth >= PRECISE_FROM and not found.regular:
            break
    if waiting and (found := Candidate.of(data, waiting)).proved:
        return found
    if proved or best is None:
        return proved
    if not (start.final and objective.table.groups):
        return Candidate.unproved(data, best)
    # Any face puts the multipliers of the smallest groups on their spheres, at a cost in the gap.
    both = Candidate.unproved(data, best), Candidate.as_proposed(objective, data, start)
    return min(both, key=lambda each: each.distance.max())


def iterates(
    objective: Objective, data: Array, start: Proposal, system: System
) -> Iterator[tuple[Iterate, bool]]:
    """Each, and whether it is worth offering to the proof. It ends when they stop improving."""
    table, units = objective.table, Units.of(objective)
    z, u = Enclosure.of(start.z), Enclosure.of(start.u)
    if not (np.isfinite(z.middle).all() and np.isfinite(u.middle).all()):
        return
    signs, progress = face_of(objective, units, start), _Progress(objective, data, start)
    corrector: Corrector | None = None
    pivots = Pivots()
    for _ in range(ROUNDS):
        at = Iterate.at(objective, units, data, signs, z, u)
        yield at, progress.is_close(at)
        if progress.is_idle(at):
            return
        if corrector is None or not corrector.suits(at):
            met = np.abs(at.t) <= progress.close * units.lengths
            merges = table.edges.only and np.all(met | (signs != 0))
            corrector = MergedCorrector(at) if merges else GeneralCorrector(system, at)
        step, change, signs = pivots.take(corrector, at)
        if not (np.isfinite(change.sum()) and progress.goes_on(at, step, signs)):
            return
        z, u = at.moved(progress.depth, step, change)
        if not (table.edges.only or np.array_equal(signs, at.signs)):
            u = _inside(at, signs, u)


class _Progress:
    """When to stop, and in how many doubles to hold z and u."""

    def __init__(self, objective: Objective, data: Array, start: Proposal) -> None:
        self.table, scale = objective.table, Units.of(objective).scale
        z, u = Enclosure.of(start.z), Enclosure.of(start.u)
        self.uneven = bool(np.any(self.table.groups.p != 2))  # Newton's steps; and no other start
        last = self.uneven or (start.final and len(self.table.groups) <= MANY_GROUPS)
        self.patience = _LAST_PATIENCE if last or self.table.edges.only else _PATIENCE
        forces = Statement.of(objective).absolute_adjoint @ np.abs(u.middle[0, : self.table.rows])
        self.summands = np.max(np.abs(z.middle * scale) + forces / scale)
        self.summands += np.abs(objective.targets.whiten(data)).max()
        self.close, self.depth = _CLOSE * self.summands, z.limbs
        self.visits, self.last = Counter[tuple[bytes, int]](), np.full(2, np.inf)
        self.lowest, self.idle = np.inf, 0

    def is_close(self, at: Iterate) -> bool:
        """One double can't meet a goal below its rounding, unless it happens to be exact."""
        deep = self.depth > 1 or _goal(at) == TIGHT or at.size == 0
        crossed = np.any(self.table.scalar & (at.signs * at.t < 0))
        return bool(deep and at.size <= self.close and not crossed)

    def is_idle(self, at: Iterate) -> bool:
        self.idle = 0 if at.gap < _FALL * self.lowest else self.idle + 1
        self.lowest = min(self.lowest, at.gap)
        return not np.isfinite(at.size) or self.idle >= self.patience

    def goes_on(self, at: Iterate, step: Array, signs: Array) -> bool:
        """Whether to take this step to this face."""
        sizes = np.array([at.size, np.abs(step * at.units.scale).max()])
        moved = not np.array_equal(signs, at.signs)
        afresh = moved or self.depth == 1
        gains = afresh or self.uneven or np.any(sizes < _FALL * self.last)
        self.last = np.full(2, np.inf) if afresh else sizes
        if at.size <= self.close or not self.table.edges.only:
            held = np.log10(self.summands / at.size) / _DIGITS if at.size else self.depth
            self.depth = int(np.clip(np.nan_to_num(2.3 + held), max(self.depth, 2), DEPTH + 1))
        self.visits[signs.tobytes(), self.depth] += moved
        cycling = self.visits[signs.tobytes(), self.depth] > _VISITS
        return bool(gains and self.depth <= DEPTH and not cycling and np.isfinite(sizes[1]))


def _inside(at: Iterate, signs: Array, u: Enclosure) -> Enclosure:
    """After a pivot, give the multipliers that are on their bounds some room, if others can."""
    objective, groups, own = at.objective, at.objective.table.groups, u.middle[0]
    change = (
        np.clip(own, objective.slopes.lower + at.inset, objective.slopes.upper - at.inset) - own
    )
    if groups:
        room = np.minimum.reduceat(at.inset[groups.rows] / groups.unit, groups.starts) / (
            objective.slopes.group_weights
        )
        change[groups.rows] = own[groups.rows] * groups.spread(
            np.fmin((1 - room) / objective.slopes.dual_norms(own) - 1, 0.0)
        )
    return total(u.limbs, (1.0, u), (signs == 0, change)).centre()
