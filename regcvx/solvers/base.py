"""What every solver offers, and a solver for a problem that has to be restated first."""

from typing import Protocol

from regcvx.inputs.arrays import Array
from regcvx.objective import Objective, extended_data
from regcvx.proof.claim import Claim


class Solver(Protocol):
    """A solver prepared for one objective and its reweightings."""

    batch: int  # problems are handed over in aligned groups of up to this size

    def solve(
        self, objective: Objective, data: Array, count: int, start: Array | None = None
    ) -> Claim:
        """Return what the judge makes of its proposals for the first `count` rows of `data`.

        The others only keep the batch's shape, and with it the rounding, the same in every run.
        `start` is a nearby minimizer that the solver may use.
        """


class RestatedSolver:
    """Solves with a matrix in place of each operator, and over x and any auxiliary variables.

    `inner` is prepared for that problem. The judge knows where the problem came from, so it holds
    each x against the operators, and leaves the auxiliary variables out of its claim.
    """

    def __init__(self, objective: Objective, inner: Solver) -> None:
        self.base, self.inner = objective.tabulated(), inner
        self.batch = inner.batch

    def solve(
        self, objective: Objective, data: Array, count: int, start: Array | None = None
    ) -> Claim:
        own = self.base.reweighted_as(objective)
        start = None if own.function.lifted else start  # it has no auxiliary values
        return self.inner.solve(own.extended, extended_data(own, data), count, start)
