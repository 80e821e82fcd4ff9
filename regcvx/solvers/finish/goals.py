"""How far the finish refines: when a proof is worth trying, and when a bound is tight enough."""

from typing import NamedTuple

import numpy as np

from regcvx.proof.evidence.face import PRECISE_FROM
from regcvx.solvers.finish.iterate import Iterate


class Goal(NamedTuple):
    """Shares of max |x|: the residual to reach before a proof is tried, and the bound to reach."""

    residual: float
    bound: float


TIGHT = Goal(1e-8, 1e-8)  # refining to this is cheap
_GENERAL = Goal(1e-16, 1e-12)  # so that x shows its active general rows, even on tiny entries
_EXACT = Goal(1e-22, 1e-22)  # so far below the spacing of doubles that equal entries round alike


def goal_of(at: Iterate) -> Goal:
    """Return the goal on this face. Entries that are equal through other variables need most."""
    table = at.objective.table
    if table.size > table.entries:
        return _EXACT
    return _GENERAL if np.any((at.signs[: table.rows] == 0) & ~table.edges.simple) else TIGHT


def is_ready_for_proof(at: Iterate) -> bool:
    """Return whether a proof might meet the goal. One double can't meet one below its rounding."""
    goal, size = goal_of(at), np.abs(at.z * at.units.scale).max()
    deep = at.proposal.z.limbs > 1 or goal is TIGHT or at.largest_residual == 0
    small = (
        at.largest_residual <= goal.residual * size
        or size == 0
        or at.proposal.depth >= PRECISE_FROM
    )
    return bool(deep and small and at.is_converged)
