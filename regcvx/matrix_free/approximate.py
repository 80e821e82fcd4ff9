"""Answers for terms whose face products can't prove: ADMM's x, with a bound where there is one."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from regcvx.geometry.entries import bounds_of
from regcvx.inputs.arrays import Array
from regcvx.matrix_free import duality, probes
from regcvx.matrix_free.calibration import Calibration
from regcvx.matrix_free.products import OutOfProducts
from regcvx.matrix_free.splitting import OperatorSplitting, State
from regcvx.objective import Objective
from regcvx.proof.spectrum import AMPLE
from regcvx.proof.statement import UP
from regcvx.solvers.admm.solver import projection_problem
from regcvx.solvers.solution import Answers, Solver

# ADMM stops once no entry has moved, in the last third of its iterations, by more than this share
# of the posterior's spread. Its error falls at least as 1 / k, so at most twice that is left.
_OF_SPREAD = 2e-3
# The least that the spread is taken for: of the noise in one entry, and of max |x|.
_OF_NOISE, _OF_X = 0.02, 1e-6


class Approximation:
    """Runs ADMM until x settles, makes x feasible, and bounds its error where it can.

    `prepare_exact` makes the solver that projects onto the constraints, if one is needed.
    """

    def __init__(
        self,
        base: Objective,
        calibration: Calibration,
        prepare_exact: Callable[[Objective], Solver],
    ) -> None:
        self.base, self.working = base, calibration.base
        self.calibration, self.prepare_exact = calibration, prepare_exact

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

    def answer(self, working: Objective, data: Array, state: State, settled: bool) -> Answers:
        """Return ADMM's x, made feasible, with a bound if the least squares are strongly convex."""
        self.working.products.lift_cap()
        x, to_feasible = self._feasible(state.x)
        answers = Answers.unproved(self.base, x)
        convexity = self._convexity * min(working.design.weights)
        answers.inaccurate[0], answers.unique[0] = not settled, convexity > 0
        if convexity > 0 and state.pieces:  # a state with no pieces is the start itself
            arguments = data, replace(state, x=x), convexity, to_feasible
            answers.error_bound[0] = duality.error_bound(working, self.calibration, *arguments)
        return answers

    @cached_property
    def _convexity(self) -> float:
        """Return a bound below the eigenvalues of MᵀM, or 0. Probes are spent only with a prior."""
        calibration, base = self.calibration, self.working
        if calibration.lowest >= AMPLE or not (base.prior or base.fixed or self._sees_entries):
            return calibration.lowest * calibration.convex
        found = probes.least_eigenvalue(
            lambda v: calibration.hessian(v, base.design.weights),
            base.n,
            calibration.product_error,
            probes.generator(base.targets.centre),
        )
        return max(found.value, calibration.lowest) * calibration.convex

    @property
    def _sees_entries(self) -> bool:
        """Return whether A may be the identity, given as an operator or with correlated noise."""
        z = self.calibration.forward[0][0]
        return any(
            A.shape[0] == len(z) and np.allclose(A @ z, z) for A in self.working.products.sources
        )

    def _feasible(self, x: Array) -> tuple[Array, float]:
        """Return x within the constraints, and at least its 2-norm distance from exactly there."""
        table = self.base.table
        x, hard = np.clip(x, *bounds_of(table)), table.hard[: table.rows]
        plain = bool(np.all(table.edges.simple[hard] & (table.unit[hard] == 1)))
        plain &= not (table.balls or self.base.function.lifted)
        if plain and not self.base.function.violation(x):
            return x, 0.0
        problem, solver = self._projection
        found = solver.solve(problem, x[None], 1)
        return found.x[0], float(found.error_bound[0] * np.sqrt(len(x)) * UP)

    @cached_property
    def _projection(self) -> tuple[Objective, Solver]:
        problem = projection_problem(self.base)
        return problem, self.prepare_exact(problem)
