"""What to keep when no face is proved: the point with the lowest bound from the duality gap."""

import numpy as np

from regcvx.geometry.points import signs_at, values_at
from regcvx.proof.conditions import Witness, conditions
from regcvx.proof.enclosure import Enclosure
from regcvx.solvers.finish.candidate import Candidate
from regcvx.solvers.finish.iterate import on_simple_rows
from regcvx.solvers.proposal import Proposal, Units

_HOPELESS = 30  # times a bound: the root of a gap from which no lower bound can follow
# A row whose multiplier has this share of its interval to spare should vanish. The system's δ
# leaves less than the second of it, in the units.
_AMPLE_SLACK, _LEFT_OVER = 1e-4, 1e-12
_AIMED = 1e-5  # in the units: the gradient of a larger group is a better multiplier than its own


def better_of_finish_and_start(found: Candidate, start: Proposal) -> Candidate:
    """Return the finished candidate, or the start as it stands if that has a lower bound.

    Any face puts the smallest groups' multipliers on their spheres, so the start may be the better.
    """
    if not (start.final and found.objective.table.groups):
        return found
    return best_of([found, _as_proposed(found, start)])


def best_of(candidates: list[Candidate]) -> Candidate:
    """Return the candidate with the lowest bound.

    Among equal bounds, a feasible one comes first, and then the one with the lowest objective.
    """

    def rank(found: Candidate) -> tuple[float, bool, float]:
        objective, table = found.objective, found.objective.table
        infeasible = bool(table.forbidden(signs_at(table, found.z)).any())
        value = objective.value(found.z[: table.n], objective.targets.whiten(found.data))
        return float(found.distance.max()), infeasible, float(value)

    best, *others = sorted(candidates, key=lambda each: each.gap)
    for each in others:
        if best.singular and np.array_equal(each.signs, best.signs):
            continue
        if each.gap**0.5 <= _HOPELESS * np.max(best.distance * Units.of(best.objective).scale):
            best = min(best, each, key=rank)
    return best


def _as_proposed(finished: Candidate, start: Proposal) -> Candidate:
    """Return the start as a candidate in which most rows keep their own multipliers."""
    objective, data = finished.objective, finished.data
    table, groups, slopes = objective.table, objective.table.groups, objective.slopes
    z, u, lengths = Enclosure.of(start.z), Enclosure.of(start.u), Units.of(objective).lengths
    inside = np.minimum(slopes.upper - start.u, start.u - slopes.lower)
    ample = inside > _AMPLE_SLACK * (slopes.upper - slopes.lower)
    ample[groups.rows] = groups.spread(slopes.dual_norms(start.u) < 1 - _AMPLE_SLACK)
    t = values_at(table, z.middle[0]) / lengths
    on = np.where(table.hard, (t < 0) | table.equality, ample & (np.abs(t) < _LEFT_OVER))
    off = np.zeros(len(t), np.int8)
    if np.any(table.equality & ~table.simple):  # it takes a move to meet that, on some face
        off[table.hard & ~table.equality & (t > np.abs(start.u) * lengths)] = 1
        on |= table.hard & (off == 0)
    z, signs = on_simple_rows(objective, groups.join((~on).astype(np.int8)), z), off.copy()
    signs[groups.rows] = np.abs(t[groups.rows]) > _AIMED
    found = conditions(objective, data[None], groups.join(signs)[None], Witness(z, u))
    return Candidate(objective, data, off, Witness(z, found.u.centre()), start.u, None)
