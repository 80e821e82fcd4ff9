"""Finding the minimizer against which the judge holds a point that the user supplies."""

import numpy as np

from regcvx.geometry.points import signs_at
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.proof.claim import Claim, judge
from regcvx.proof.proposal import Proposal
from regcvx.proof.reasons import Reason
from regcvx.proof.residual import STATIONARY
from regcvx.solvers.solve import ExactSolver


def certify(solver: ExactSolver, objective: Objective, data: Array, z: Array) -> Claim:
    """Return the claim about the point z as it stands.

    The multipliers come from solving the problem, since the same ones serve every minimizer.
    """
    table, signs = objective.table, signs_at(objective.table, z)
    if table.function.opaque or table.forbidden(signs).any():  # solving would be in vain
        reason = Reason.UNREAD_TERM if table.function.opaque else Reason.INFEASIBLE_POINT
        return judge(objective, data[None], Proposal.of(z, [], gave_up=reason)).about(z)
    with np.errstate(all="ignore"):
        best = solver.best_claim(objective, data).with_gap_bound()
        found = best.about(z)
        if found.kkt_residual[0] <= STATIONARY and best.unique[0] != 1:  # z may be another one
            own = solver.claim_from(objective, data, Proposal.of(z, best.grounds.proposal.u, signs))
            found = own.about(z) if own.grounds.proved[0] else found
    return found
