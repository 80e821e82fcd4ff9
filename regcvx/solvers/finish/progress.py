"""When the refinement asks for a proof, and when it stops."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from regcvx.proof.face import PRECISE_FROM
from regcvx.solvers.finish.candidate import Candidate
from regcvx.solvers.finish.iterate import Iterate, Move


class Goal(NamedTuple):
    """Shares of max |x|: the residual to reach before a proof is tried, and the bound to reach."""

    residual: float
    bound: float


TIGHT = Goal(1e-8, 1e-8)  # refining to this is cheap
_GENERAL = Goal(1e-16, 1e-12)  # so that x shows its active general rows, even on tiny entries
_EXACT = Goal(
    1e-22, 1e-22
)  # far enough below the spacing of doubles that equal entries round alike
DEPTH = 12  # doubles, or 190 digits: a tie's 50, and room for a condition number of 1e40 thrice
_DIGITS = 15  # that one double adds
_FALL = 0.3  # a round that doesn't shrink something by this factor has gained nothing
_VISITS = 2  # to one face at one depth, after which the pivots are cycling
# Rounds that gain nothing, after which a better start costs less; and where rounds are cheap, or
# there is no other start.
_PATIENCE, _LONG_PATIENCE = 4, 12


def _goal(at: Iterate) -> Goal:
    """Entries that are equal only through other variables need the most."""
    table = at.objective.table
    if table.size > table.entries:
        return _EXACT
    return _GENERAL if np.any((at.signs[: table.rows] == 0) & ~table.edges.simple) else TIGHT


def is_ready(at: Iterate) -> bool:
    """Whether the proof might meet its goal. One double can't meet one below its own rounding."""
    goal, size = _goal(at), np.abs(at.z * at.units.scale).max()
    deep = at.witness.z.limbs > 1 or goal is TIGHT or at.size == 0
    small = at.size <= goal.residual * size or size == 0 or at.witness.depth >= PRECISE_FROM
    return bool(deep and small and at.close)


def is_settled(found: Candidate, at: Iterate) -> bool:
    """Whether a better witness on this face would change nothing."""
    if found.proved:
        return found.within(_goal(at).bound) or found.nearby
    return at.witness.depth >= PRECISE_FROM and not found.regular


class Progress:
    """`depth` is the number of doubles in which to hold the next z and u."""

    def __init__(self, first: Iterate) -> None:
        self.table, self.depth = first.objective.table, first.witness.z.limbs
        lengthy = self.table.edges.only or np.any(self.table.groups.p != 2)
        self.patience = _LONG_PATIENCE if lengthy else _PATIENCE
        self.visits, self.last = Counter[tuple[bytes, int]](), np.full(2, np.inf)
        self.lowest, self.idle = np.inf, 0

    def is_idle(self, at: Iterate) -> bool:
        """Whether the duality gap has stopped falling."""
        self.idle = 0 if at.gap < _FALL * self.lowest else self.idle + 1
        self.lowest = min(self.lowest, at.gap)
        return not np.isfinite(at.size) or self.idle >= self.patience

    def allows(self, at: Iterate, move: Move) -> bool:
        """No face is visited often, and on a polyhedral one the residual or the step must shrink.

        Newton's method on small groups gains unevenly, so there only `is_idle` stops it.
        """
        sizes = np.array([at.size, np.abs(move.dz * at.units.scale).max()])
        pivoted = not np.array_equal(move.signs, at.signs)
        afresh = pivoted or self.depth == 1
        gains = afresh or bool(self.table.groups) or np.any(sizes < _FALL * self.last)
        self.last = np.full(2, np.inf) if afresh else sizes
        if at.size <= at.rounding or not self.table.edges.only:
            held = np.log10(at.summands / at.size) / _DIGITS if at.size else self.depth
            self.depth = int(np.clip(np.nan_to_num(2.3 + held), max(self.depth, 2), DEPTH + 1))
        self.visits[move.signs.tobytes(), self.depth] += pivoted
        cycling = self.visits[move.signs.tobytes(), self.depth] > _VISITS
        finite = np.isfinite(sizes[1] + move.du.sum())
        return bool(gains and finite and self.depth <= DEPTH and not cycling)
