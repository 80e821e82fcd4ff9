"""What to keep when no face is proved: the point with the lowest bound from the duality gap."""

import numpy as np

from regcvx.geometry.points import values_at
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.proof.claim import Claim, judge
from regcvx.proof.conditions import conditions
from regcvx.proof.proposal import Proposal
from regcvx.proof.reasons import Reason
from regcvx.solvers.finish.iterate import on_simple_rows
from regcvx.solvers.units import Units

_HOPELESS = 30  # times a bound: the root of a gap from which no lower bound can follow
# A row whose multiplier has this share of its interval to spare should vanish. The system's δ
# leaves less than the second of it, in the units.
_AMPLE_SLACK, _LEFT_OVER = 1e-4, 1e-12
_AIMED = 1e-5  # in the units: the gradient of a larger group is a better multiplier than its own


def better_of_finish_and_start(found: Claim, start: Proposal) -> Claim:
    """Return the claim about the finish's point, or about the start if that has a lower bound.

    Any face puts the smallest groups' multipliers on their spheres, so the start may be the better.
    """
    objective, data = found.grounds.objective, found.grounds.data
    if not (start.final and objective.table.groups):
        return found
    return best_of([found, judge(objective, data, _as_proposed(objective, data, start))])


def best_of(claims: list[Claim]) -> Claim:
    """Return the unproved claim with the lowest bound, or among equals the lowest estimated gap.

    A bound is costly, so it is sought only where that estimate leaves it a chance.
    """
    best, *others = sorted(claims, key=lambda each: each.grounds.proposal.gap)
    for each in others:
        own, other = best.grounds, each.grounds
        if own.singular[0] and np.array_equal(other.proposal.signs, own.proposal.signs):
            continue
        best = best.with_gap_bound()
        lowest = np.max(best.grounds.distance * Units.of(own.objective).scale)
        if other.proposal.gap**0.5 <= _HOPELESS * lowest:
            best = min(best, each.with_gap_bound(), key=lambda claim: claim.grounds.distance.max())
    return best


def _as_proposed(objective: Objective, data: Array, start: Proposal) -> Proposal:
    """Return the start as a proposal for a bound alone, in which most rows keep their own u."""
    table, groups, slopes = objective.table, objective.table.groups, objective.slopes
    z, u, lengths = start.z, start.u.middle[0], Units.of(objective).lengths
    inside = np.minimum(slopes.upper - u, u - slopes.lower)
    ample = inside > _AMPLE_SLACK * (slopes.upper - slopes.lower)
    ample[groups.rows] = groups.spread(slopes.dual_norms(u) < 1 - _AMPLE_SLACK)
    t = values_at(table, z.middle[0]) / lengths
    on = np.where(table.hard, (t < 0) | table.equality, ample & (np.abs(t) < _LEFT_OVER))
    off = np.zeros(len(t), np.int8)
    if np.any(table.equality & ~table.simple):  # it takes a move to meet that, on some face
        off[table.hard & ~table.equality & (t > np.abs(u) * lengths)] = 1
        on |= table.hard & (off == 0)
    z, signs = on_simple_rows(objective, groups.join((~on).astype(np.int8)), z), off.copy()
    signs[groups.rows] = np.abs(t[groups.rows]) > _AIMED
    found = conditions(objective, data, Proposal.of(z, start.u, groups.join(signs)))
    return Proposal.of(z, found.u.centre(), off, gave_up=Reason.NOT_CONVERGED)
