"""An L1 ball among terms without auxiliary variables, by its direct projection.

For denoising under the ball alone, one projection is the answer. Otherwise ADMM repeats it.
"""

import numpy as np

from regcvx.geometry.pieces import Diamond, Lifted, Norms, Quadratic
from regcvx.inputs.arrays import Array
from regcvx.objective import Objective
from regcvx.solvers.admm.iteration import Splitting
from regcvx.solvers.admm.settings import ADMM
from regcvx.solvers.crossover import Guess, Proposal
from regcvx.solvers.starts.base import Start, is_diagonal

_SETTINGS = ADMM(2000, tolerance=1e-6, adaptive=True, feasible=True)  # few signs are wrong by then


class DiamondStart(Start):
    """It works on the `outer` objective, and answers for the extended one."""

    takes_slopes = True

    @classmethod
    def suits(cls, objective: Objective) -> bool:
        pieces = objective.outer.function.pieces if objective.outer else ()
        lifted = [piece for piece in pieces if isinstance(piece, Lifted)]
        rough = any(isinstance(piece, Norms) and piece.p != 2 for piece in pieces)
        return len(lifted) == 1 and isinstance(lifted[0], Diamond) and not rough

    @classmethod
    def is_direct(cls, objective: Objective) -> bool:
        if (outer := objective.outer) is None or not cls.suits(objective):
            return False
        alone = sum(not isinstance(piece, Quadratic) for piece in outer.function.pieces) == 1
        even = all(np.ptp(block.diagonal) == 0 for _, block in outer.blocks)
        return bool(alone and even and is_diagonal(outer) and outer.diagonal.all())

    def __init__(self, objective: Objective) -> None:
        assert objective.outer is not None
        self.outer = objective.outer
        (self.ball,) = (p for p in self.outer.function.pieces if isinstance(p, Diamond))
        self.splitting = None if self.is_direct(objective) else Splitting(self.outer, _SETTINGS)

    def one(self, objective: Objective, data: Array, near: Array | None) -> Guess | Proposal:
        outer, ball = self.outer.reweighted_as(objective), self.ball
        if self.splitting:
            run = self.splitting.run(outer, outer.whiten(data)[None])
            return Guess(
                np.append(run.x[0], ball.levels(run.x[0] - ball.offset)), 0.0, run.signs[0]
            )
        v = outer.pull(data) / outer.diagonal - ball.offset
        t = ball.prox(v[:, None], 1.0)[:, 0]
        gradient = outer.diagonal * (t - v)
        pressure = np.abs(gradient).max()
        spare = (pressure - np.abs(gradient)) / 3 * (t == 0)  # shared among an entry's three rows
        u = [np.minimum(gradient, 0) - spare, np.minimum(-gradient, 0) - spare, -spare, [-pressure]]
        z = np.append(t + ball.offset, ball.levels(t))
        return Proposal(z, ball.signs(t).astype(np.int8), np.concatenate(u))
