"""One batch from its data to its claims, and which of those the one-by-one finish can't improve."""

import numpy as np

from regcvx.geometry.points import lift, signs_at
from regcvx.inputs.arrays import Array
from regcvx.proof.claim import Claim, judge
from regcvx.proof.proposal import Proposal
from regcvx.proof.reasons import Assumption
from regcvx.solvers.batch.proposer import Proposer
from regcvx.solvers.finish.goals import TIGHT
from regcvx.solvers.giving_up import multiprecision_comes_early

_SHARPENINGS = 2  # of the proposals that fall short; each gains four digits or more


def solve_together(
    proposer: Proposer, data: Array, rows: Array, firsts: list[Proposal | None], claim: Claim
) -> list[int]:
    """Solve for these rows of the data, fill them in the claim, and return those that are final.

    The judge sees all the finished proposals at once, and then the few that had to be sharpened.
    A draw begins from its entry in `firsts`, if it has one. If it ends on a face and yet isn't
    final, that entry becomes the proposal to go on from.
    """
    objective, done = proposer.objective, list[int]()
    proposal, finished = proposer(data.copy(), rows, firsts)
    proposal, rows = proposal[np.flatnonzero(finished)], rows[finished]
    for left in range(_SHARPENINGS if len(rows) else -1, -1, -1):
        judged = judge(objective, data[rows], proposal)
        claim.place(rows, judged)
        done += rows[final := is_final(judged)].tolist()
        # More digits don't show a rank or a curvature, nor whether the minimizer is unique.
        hopeful = ~final & judged.grounds.regular & ~(judged.certified & (judged.unique < 0))
        for k in np.flatnonzero(~final).tolist():
            firsts[rows[k]] = proposal[k]
        if not (left and hopeful.any()):
            break
        proposal, rows = proposer.sharpened(judged.grounds, np.flatnonzero(hopeful)), rows[hopeful]
    return done


def is_final(claim: Claim) -> Array:
    """Return a mask of the claims that leave nothing to gain.

    Such a claim is certified, says whether the minimizer is unique, and has an x that shows its
    face. Its bound is tight, unless the rule for dependent rows limits it.
    """
    objective, table = claim.grounds.objective, claim.grounds.objective.table
    tight = claim.error_bound <= TIGHT.bound * np.abs(claim.x).max(axis=1)
    if not multiprecision_comes_early(objective):
        tight |= claim.assumes & Assumption.DEPENDENT_ROWS_RULE.value != 0
    final = claim.certified & (claim.unique >= 0) & tight
    if not (table.edges.only or objective.function.auxiliaries):
        with np.errstate(all="ignore"):
            shown = signs_at(table, lift(table, claim.x))
        final &= np.all(shown == claim.grounds.proposal.signs, axis=1)
    return np.asarray(final)
