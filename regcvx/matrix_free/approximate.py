"""Proposals for terms whose face products can't prove: ADMM's x, made feasible."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np

from regcvx.geometry.entries import bounds_of
from regcvx.inputs.arrays import Array
from regcvx.matrix_free.splitting import OperatorSplitting, State
from regcvx.objective import Objective, projection_problem
from regcvx.objective.products import OutOfProducts
from regcvx.proof.evidence.calibration import Calibration
from regcvx.proof.evidence.duality import is_plainly_feasible
from regcvx.proof.proposal import Proposal, Splits
from regcvx.proof.reasons import Reason
from regcvx.solvers.base import Solver

# ADMM stops once no entry has moved, in the last third of its iterations, by more than this share
# of the posterior's spread. Its error falls at least as 1 / k, so at most twice that is left.
_OF_SPREAD = 2e-3
# The least that the spread is taken for: of the noise in one entry, and of max |x|.
_OF_NOISE, _OF_X = 0.02, 1e-6


class Approximation:
    """Runs ADMM until x settles, and makes x feasible.

    `prepare_exact` makes the solver that projects onto the constraints, if one is needed.
    """

    def __init__(
        self, calibration: Calibration, prepare_exact: Callable[[Objective], Solver]
    ) -> None:
        self.base, self.calibration = calibration.base, calibration
        self.prepare_exact = prepare_exact

    def settled(self, working: Objective, data: Array, near: Array) -> tuple[State, bool]:
        """Run ADMM until x has settled. Return its last state, and whether it did settle.

        The posterior's spread is judged by how far x is from where it began, which is the MAP
        estimate or another draw. It is no more than the noise leaves in one entry alone.
        """
        noise = 1 / (max(working.design.weights) ** 0.5 * np.median(self.calibration.scale))
        last = State(near, {}, {}, {}, {})
        with suppress(OutOfProducts):
            for state in OperatorSplitting(working, self.calibration).states(data, near):
                spread = min(np.sqrt(np.mean((state.x - near) ** 2)), noise)
                spread = max(spread, _OF_NOISE * noise, _OF_X * np.abs(state.x).max())
                # Too large a ρ can hold x still, and then its gradient shows that it isn't done.
                if max(np.abs(state.x - last.x).max(), state.step) <= _OF_SPREAD * spread:
                    return state, True
                last = state
        return last, False

    def proposal(self, working: Objective, data: Array, near: Array) -> Proposal:
        """Return ADMM's x within the constraints, with the split variables that bound its error."""
        state, settled = self.settled(working, data, near)
        x, projection = np.clip(state.x, *bounds_of(self.base.table)), None
        if not is_plainly_feasible(self.base, x):
            found = self._projector.solve(self.base.shared(projection_problem), x[None], 1)
            x, projection = found.x[0], (x, found.grounds.proposal)
        arguments = {k: y + state.u[k] / state.rho[k] for k, y in state.y.items()}
        return Proposal.of(
            x,
            [],
            gave_up=Reason.NONE if settled else Reason.TOO_MANY_PRODUCTS,
            splits=None if state.x is near else Splits(arguments, state.rho, projection),
        )

    @cached_property
    def _projector(self) -> Solver:
        return self.prepare_exact(self.base.shared(projection_problem))
