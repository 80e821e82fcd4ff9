"""Which of a batch's claims are as good as the one-by-one finish could make them."""

import numpy as np

from regcvx.geometry.points import lift, signs_at
from regcvx.inputs.arrays import Array
from regcvx.proof.claim import Claim
from regcvx.proof.reasons import Assumption
from regcvx.solvers.finish.goals import TIGHT
from regcvx.solvers.giving_up import multiprecision_comes_early


def is_final(claim: Claim) -> Array:
    """Return a mask of the claims that leave nothing to gain.

    Such a claim is certified, says whether the minimizer is unique, and has an x that shows its
    face. Its bound is tight, unless the rule for dependent rows limits it.
    """
    objective, table = claim.grounds.objective, claim.grounds.objective.table
    tight = claim.error_bound <= TIGHT.bound * np.abs(claim.x).max(axis=1)
    tight |= ~claim.x.any(axis=1) & (claim.dimension == 0)
    if not multiprecision_comes_early(objective):
        tight |= claim.assumes & Assumption.DEPENDENT_ROWS_RULE.value != 0
    final = claim.certified & (claim.unique >= 0) & tight
    if not (table.edges.only or objective.function.auxiliaries):
        with np.errstate(all="ignore"):
            shown = signs_at(table, lift(table, claim.x))
        final &= np.all(shown == claim.grounds.proposal.signs, axis=1)
    return np.asarray(final)
