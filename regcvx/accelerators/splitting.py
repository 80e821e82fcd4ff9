"""Some ADMM iterations, where each datum sees a line of an image, as in sparse-angle CT.

MᵀM is then too full to factorize at each step, and too ill-conditioned for gradient steps. ADMM
factorizes once, and its solves are of the data's size.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from regcvx.accelerators.base import Start
from regcvx.accelerators.image import sees_lines
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.proof.proposal import Proposal
from regcvx.solvers.admm.iteration import AdmmRun, Splitting
from regcvx.solvers.admm.settings import ADMM

# On CT, more iterations cost more than the pivots that they save. The second number is for a batch,
# which begins from the unperturbed problem's last iterate.
_ITERATIONS, _WARM_ITERATIONS = 170, 120
# The face shows soonest at a ρ near the slope of a difference over the size of x. The first number
# is the factor that measures best, and the second the range for ρ, in multiples of the usual one.
_STIFFNESS, _STIFFNESS_RANGE = 6.0, (0.4, 4.0)
# With precise data, the differences that decide the face are of the noise's size and not of x's. So
# ρ is at least this factor times the root of the slope, in units of the noise.
_NOISY_STIFFNESS = 1.1
_RELAXATION = 1.8  # about the largest that is reliably stable


class SplittingStart(Start):
    batch = 16  # its dense solves run several times faster on a batch

    @classmethod
    def suits(cls, objective: Objective) -> bool:
        edges = objective.table.edges
        return edges.only and not edges.unary.all() and sees_lines(objective)

    def prepare(self, objective: Objective) -> None:
        settings = ADMM(iterations=_ITERATIONS)
        self.splitting = Splitting(objective, settings, np.float32, _RELAXATION)

    @cached_property
    def _stiffness(self) -> float:
        """The factor on ADMM's usual ρ for the model as given; 1 if no difference has a penalty."""
        table, slopes, design = self.base.table, self.base.slopes, self.base.design
        if not (penalized := ~(table.edges.unary | table.hard)).any():
            return 1.0
        slope = np.mean((slopes.upper - slopes.lower)[penalized]) / 2
        level = np.linalg.norm(self.base.targets.y) / np.linalg.norm(design.matrix.sum(axis=1))
        wanted = np.nan_to_num(_STIFFNESS * slope / (level * design.curvature), nan=1.0)
        wanted = np.fmax(wanted, _NOISY_STIFFNESS * (slope / design.curvature**0.5) ** 0.5)
        return float(np.clip(wanted, *_STIFFNESS_RANGE))

    @cached_property
    def _unperturbed(self) -> AdmmRun:
        return self.splitting.run(self.base, self.base.targets.y[None], stiffness=self._stiffness)

    def __call__(
        self, objective: Objective, data: Array, count: int, near: Array | None
    ) -> Sequence[Proposal | None]:
        as_given = self.base.reweighted_as(objective) is self.base
        # `tune` and Gibbs keep the usual ρ at every strength, and so one factorization.
        stiffness = self._stiffness if as_given else 1.0
        if not self.splitting.is_direct(objective, stiffness):
            return [None] * count  # the general start is then far faster
        warm = (self._unperturbed, _WARM_ITERATIONS) if as_given and len(data) > 1 else None
        run = self.splitting.run(objective, objective.targets.whiten(data), warm, stiffness)
        return [Proposal.of(*each) for each in zip(run.x, run.multipliers, run.signs, strict=True)]
