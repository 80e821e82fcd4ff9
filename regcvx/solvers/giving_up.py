"""Every decision to give up on one problem. None can make an answer wrong: they only save time.

| if the judge refuses | then | until | decided by |
|---|---|---|---|
| after a round of the finish | another round | 60 rounds, or 12 doubles | `Rounds.allows` |
| | | 4 to 12 rounds without gain | `Rounds.is_idle` |
| | | more digits can't help this face | `face_is_settled` |
| after a finish | the next start | a good bound, among many groups | `good_enough_share` |
| | | two starts reach one singular face | `same_singular_face_twice` |
| after every start | multiprecision | it can't succeed | `multiprecision_may_help` |
| | | its work passes a cap | `multiprecision_cap` |
| in a matrix-free solve | the next start | 30,000 products with A | `MOST_PRODUCTS` |

Work is counted in operations and never in seconds, so that every run gives the same draws.
"""

import numpy as np

from regcvx.linalg.doubled import DoubledNormal
from regcvx.objective import Objective
from regcvx.proof.evidence.face import PRECISE_FROM
from regcvx.proof.proposal import Proposal
from regcvx.proof.reasons import Assumption, Reason
from regcvx.proof.statement import Statement
from regcvx.proof.verdict import USABLE, Grounds
from regcvx.solvers.finish.goals import goal_of
from regcvx.solvers.finish.iterate import Iterate, Move
from regcvx.solvers.system import System
from regcvx.solvers.units import Units

MOST_ROUNDS = 60  # most draws take one or two, a tie about six, and each pivot one or two more
MOST_DOUBLES = 12  # 190 digits: a tie's 50, and room for a condition number of 1e40 thrice
# Of its summands: a tie's 50 digits and 35 for the face's condition. Only tiny groups, or a problem
# that is small enough for multiprecision, need a smaller residual.
_PAST_TIES = 1e-85
_DIGITS = 15  # that one double adds
_GAIN = 0.3  # a round that doesn't shrink something by this factor has gained nothing
# Rounds that gain nothing, after which a better start costs less. The second is for where rounds
# are cheap, or there is no other start, or f has a linear term: as in a linear program, the gap
# then falls only once the pivots, one at a time, have reached the last vertex.
_PATIENCE, _LONG_PATIENCE = 4, 12

_MANY_GROUPS = 300  # among so many, some are usually too small to settle
# Of max |x|: among many groups, such a bound with no face ends the search. The second is for a
# start that has gone as far as rounding lets it, which no other would improve on.
_GOOD_BOUND, _GOOD_LAST_BOUND = 1e-7, 1e-3

MOST_PRODUCTS = 30_000  # for one matrix-free solve: twenty times what a draw for MRI takes

_SMALL_PROBLEM = 40  # unknowns, up to which multiprecision is as quick as another start
MULTIPRECISION_WORK = 2e6  # multiplications that any problem may spend: about a second
# A start takes about 25 factorizations, and one multiplication in 1,280 bits costs as much as 5,000
# operations of those. So this share of one factorization's operations is about two starts' time.
_WORK_PER_OPERATION = 0.01
_NEW_FACE = 25  # factorizations: the fewest in which it gets from dependent rows to the true face


class Rounds:
    """Watches the rounds of one finish. `depth` is the number of doubles for the next z and u."""

    def __init__(self, first: Iterate) -> None:
        self.table, self.depth = first.objective.table, first.proposal.z.limbs
        table = self.table
        lengthy = table.edges.only or np.any(table.groups.p != 2) or table.function.tilted
        self.patience = _LONG_PATIENCE if lengthy else _PATIENCE
        self.last_sizes = np.full(2, np.inf)
        self.lowest_gap, self.idle_rounds, self.count = np.inf, 0, 1

    def is_idle(self, at: Iterate) -> bool:
        """Return whether the duality gap has stopped falling."""
        self.idle_rounds = 0 if at.gap < _GAIN * self.lowest_gap else self.idle_rounds + 1
        self.lowest_gap = min(self.lowest_gap, at.gap)
        return not np.isfinite(at.largest_residual) or self.idle_rounds >= self.patience

    def allows(self, at: Iterate, move: Move) -> bool:
        """Return whether to make this move, and set the depth for it.

        On one polyhedral face, the residual or the step must shrink. Pivots, and Newton's method on
        small groups, gain unevenly, so only `is_idle` stops those.
        """
        sizes = np.array([at.largest_residual, np.abs(move.dz * at.units.scale).max()])
        pivoted = not np.array_equal(move.signs, at.signs)
        afresh = pivoted or self.depth == 1
        gains = afresh or bool(self.table.groups) or np.any(sizes < _GAIN * self.last_sizes)
        self.last_sizes = np.full(2, np.inf) if afresh else sizes
        if at.largest_residual <= at.rounding or (at.rounding and not self.table.edges.only):
            # Keep the digits that are right already, and two doubles more for the correction.
            right = (
                np.log10(at.summands / at.largest_residual) / _DIGITS
                if at.largest_residual
                else self.depth
            )
            wanted = np.nan_to_num(2.3 + right)
            self.depth = int(np.clip(wanted, max(self.depth, 2), MOST_DOUBLES + 1))
        self.count += 1
        within_caps = self.count <= MOST_ROUNDS and self.depth <= MOST_DOUBLES
        return bool(gains and np.isfinite(sizes[1] + move.du.sum()) and within_caps)


def face_is_settled(found: Grounds, at: Iterate) -> bool:
    """Return whether a better proposal on this face would change nothing."""
    if found.proved[0]:
        return bool(found.within(goal_of(at).bound)[0] or _rests_on_dependent_rows(found))
    extreme = found.objective.function.curved or multiprecision_comes_early(found.objective)
    spent = not extreme and at.largest_residual < _PAST_TIES * at.summands
    return bool(at.proposal.depth >= PRECISE_FROM and (spent or not found.regular[0]))


def _rests_on_dependent_rows(found: Grounds) -> bool:
    """Return whether the proof used the rule for dependent rows, which limits its bound."""
    return bool(found.assumes[0] & Assumption.DEPENDENT_ROWS_RULE.value)


def good_enough_share(found: Grounds, start: Proposal) -> float:
    """Return the share of max |x| under which a bound ends the search, or 0 if no bound would.

    Among many groups a face is unlikely, so a good bound is kept and no other start is due.
    """
    table, share = found.objective.table, _GOOD_LAST_BOUND if start.final else _GOOD_BOUND
    if len(table.groups) <= _MANY_GROUPS:
        return 0.0
    size = np.abs(found.proposal.point * Units.of(found.objective).scale).max()
    return share if start.final or found.proposal.gap**0.5 <= share * size else 0.0


def same_singular_face_twice(tried: list[Grounds]) -> bool:
    """Return whether the last face was reached before, and both times failed for its own sake."""
    *earlier, last = tried
    alike = (each for each in earlier if np.array_equal(each.proposal.signs, last.proposal.signs))
    return _is_singular(last) and any(map(_is_singular, alike))


def _is_singular(found: Grounds) -> bool:
    """Return whether a face's Hessian, or on a larger problem its rows, are singular in doubles."""
    irregular = found.conditions is not None and not found.regular[0]
    return bool(
        found.singular[0] or (irregular and not multiprecision_comes_early(found.objective))
    )


def multiprecision_comes_early(objective: Objective) -> bool:
    """Return whether to try multiprecision after the first start, and not after the last."""
    return objective.table.size <= _SMALL_PROBLEM


def multiprecision_may_help(found: Grounds) -> bool:
    """Return whether f is polyhedral, and more digits could give a proof or a better one.

    Under the rule for dependent rows they are spent only on a small problem with an active
    constraint, so that its face is that of the model as given. They can't help on a face with more
    dimensions than there are data, unless the problem is small enough to move on to another face at
    no cost. Rows that are dependent only to rounding put the true face many factorizations away.
    """
    objective, active = found.objective, found.proposal.signs[0] == 0
    if objective.function.curved:
        return False
    if _rests_on_dependent_rows(found):
        return bool(multiprecision_comes_early(objective) and objective.table.hard[active].any())
    if found.within(USABLE)[0]:
        return False
    if found.reason[0] == Reason.DEPENDENT_ROWS and not multiprecision_comes_early(objective):
        factor = DoubledNormal(objective.design.lifted, Statement.of(objective).rows)
        if _NEW_FACE * factor.cost > MULTIPRECISION_WORK:
            return False
    underdetermined = objective.table.size - active.sum() > found.data.shape[1]
    return not underdetermined or found.regular[0] or multiprecision_comes_early(objective)


def multiprecision_cap(system: System) -> float:
    """Return the multiplications that one solve in multiprecision may take."""
    return max(MULTIPRECISION_WORK, _WORK_PER_OPERATION * system.normal.cost)
