"""Iterative refinement with pivots: exact residuals from the proof, and corrections in doubles.

Each round on the right face gains up to a double of accuracy, and z and u grow to hold it.
"""

from collections.abc import Iterator

import numpy as np

from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.solvers.finish.candidate import Candidate
from regcvx.solvers.finish.general import GeneralCorrector
from regcvx.solvers.finish.iterate import Iterate
from regcvx.solvers.finish.merged import MergedCorrector
from regcvx.solvers.finish.pivots import Corrector, Pivots
from regcvx.solvers.finish.progress import Progress, is_ready, is_settled
from regcvx.solvers.proposal import Proposal
from regcvx.solvers.system import System

ROUNDS = 60  # most draws take one or two, a tie about six, and each pivot one or two more


def finish(objective: Objective, data: Array, start: Proposal, system: System) -> Candidate:
    """Refine until the proof accepts a tight witness. Failing that, give the best one found."""
    proved, closest = None, Iterate.first(objective, data, start)
    for at in iterates(closest, system):
        closest = at if at.gap < closest.gap else closest
        if is_ready(at):
            found = Candidate.of(at)
            proved = found if found.proved else proved
            if is_settled(found, at):
                break
    return proved or Candidate.of(closest)


def iterates(at: Iterate, system: System) -> Iterator[Iterate]:
    """Factorize, correct and pivot, for as long as that gains anything."""
    pivots, progress = Pivots(), Progress(at)
    corrector: Corrector | None = None
    for _ in range(ROUNDS):
        yield at
        if progress.is_idle(at):
            return
        corrector = corrector if corrector and corrector.suits(at) else _factorized(at, system)
        move = pivots.take(corrector, at, corrector.step(at))
        if not progress.allows(at, move):
            return
        at = at.after(move, progress.depth)


def _factorized(at: Iterate, system: System) -> Corrector:
    """On merged regions if every row is simple and the active ones are met, and else in general."""
    met = (at.signs != 0) | (np.abs(at.t) <= at.rounding * at.units.lengths)
    if at.objective.table.edges.only and met.all():
        return MergedCorrector(at)
    return GeneralCorrector(system, at)
