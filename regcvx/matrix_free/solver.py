"""One solve from products alone: a start, the finish and the proof; or ADMM and its bound."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np

from regcvx.geometry.entries import bounds_of
from regcvx.geometry.hulls import Hull
from regcvx.geometry.points import signs_at
from regcvx.inputs.arrays import Array
from regcvx.matrix_free import duality, probes
from regcvx.matrix_free.calibration import MARGIN, Calibration
from regcvx.matrix_free.finish import (
    OperatorCorrector,
    OperatorIterate,
    OperatorStatement,
    verdict_on,
)
from regcvx.matrix_free.products import OnProducts, OutOfProducts
from regcvx.matrix_free.splitting import Splitting, State
from regcvx.matrix_free.starts import Starts
from regcvx.objective import Objective
from regcvx.proof.spectrum import AMPLE
from regcvx.proof.statement import UP
from regcvx.solvers.admm.iteration import split_pieces
from regcvx.solvers.admm.solver import projection_problem
from regcvx.solvers.claims.wellposed import check_feasible
from regcvx.solvers.finish.candidate import USABLE
from regcvx.solvers.finish.iterate import Iterate
from regcvx.solvers.finish.refinement import iterates
from regcvx.solvers.proposal import Proposal
from regcvx.solvers.residual import STATIONARY, kkt_residual, relative_residual
from regcvx.solvers.solution import Answers, Solver

# ADMM stops once no entry has moved, in the last third of its iterations, by more than this share
# of the posterior's spread. Its error falls at least as 1 / k, so at most twice that is left.
_OF_SPREAD = 2e-3
_LEAST_SPREAD = 1e-6  # of max |x|: what stands for the spread where every draw is the same point
_FLAT, _NEAR = 1e-8, 1e-5  # of max |z|: a given point's rows that count as 0, and its largest step


class MatrixFreeSolver:
    """`prepare_exact` makes the solver that projects onto the constraints, if one is needed."""

    batch = 1

    def __init__(self, objective: Objective, prepare_exact: Callable[[Objective], Solver]) -> None:
        split_pieces(objective.function, objective.grid)  # it refuses a term with no proximal map
        check_feasible(objective.extended)
        self.base, self.prepare_exact = objective, prepare_exact
        self.working = working = OnProducts.of(objective)
        self.products, self.calibration = working.products, Calibration(working)
        function = working.function
        self.has_faces = working.table.edges.only and not (function.lifted or function.tilted)
        if self.has_faces:
            OperatorStatement(working, self.calibration).serve(working)
            self.starts = Starts(working, self.calibration)

    def solve(
        self, objective: Objective, data: Array, count: int, start: Array | None = None
    ) -> Answers:
        """Return the answers, each from `start` or else from the MAP estimate."""
        working = self.working.reweighted_as(objective)
        with np.errstate(all="ignore"):
            found = [self._answer(working, row, self._near(row, start)) for row in data[:count]]
        return Answers.joined(found)

    def _near(self, data: Array, start: Array | None) -> Array:
        if start is not None:
            return self.products.to_z(start)
        unperturbed = np.array_equal(data, self.base.targets.centre)
        return np.zeros(self.base.n) if unperturbed else self._map_estimate

    @cached_property
    def _map_estimate(self) -> Array:
        """Return the first start for the unperturbed data, which is near enough to begin from."""
        data, z = self.base.targets.centre, np.zeros(self.base.n)
        self.products.begin()
        if not self.has_faces:
            return self._split(self.working, data, z)[0].x
        with suppress(OutOfProducts):
            z = next(self.starts.proposals(self.working, data, z)).z
        return z

    def _answer(
        self, working: Objective, data: Array, near: Array, first: Iterable[Proposal] = ()
    ) -> Answers:
        self.products.begin()
        try:
            if self.has_faces:
                starts = chain(first, self.starts.proposals(working, data, near))
                answers = self._finished(working, data, near, starts)
            else:
                answers = self._bounded(working, data, *self._split(working, data, near))
        finally:
            self.products.lift_cap()
        answers.from_products[0] = True
        return answers

    def _finished(
        self, working: Objective, data: Array, near: Array, starts: Iterable[Proposal]
    ) -> Answers:
        """Refine each start in turn until one converges, and ask the proof about that one."""
        best: Iterate | None = None
        with suppress(OutOfProducts):
            for start in starts:
                for at in iterates(OperatorIterate.first(working, data, start), OperatorCorrector):
                    best = at if best is None or at.is_converged or at.gap < best.gap else best
                    if at.is_converged:
                        return self._judged(at)
        answers = Answers.unproved(self.base, self.products.to_x(near if best is None else best.z))
        answers.inaccurate[0] = True
        return answers

    def _judged(self, at: Iterate) -> Answers:
        """Return the answer of an iterate that has converged, with whatever is proved of it."""
        self.products.lift_cap()  # the probes have a cap of their own
        working, basis, z = at.objective, self.products.basis, at.z + 0.0
        verdict, singular = verdict_on(at, self.calibration)
        answers = Answers.unproved(self.base, self.products.to_x(z))
        y = working.targets.whiten(at.data)
        answers.kkt_residual[0] = relative_residual(working, y, z, at.u, at.residual)
        answers.undecided[0] = singular
        answers.unique[0] = verdict.unique[0] or (
            self.calibration.lowest > 0 and self.calibration.convex
        )
        if verdict.proved[0]:
            answers.prove(working.table.patterns.of(at.signs), int(verdict.dimension[0]))
            answers.error_bound[0] = verdict.error_bound[0]
        if verdict.proved[0] and basis:
            # The radius bounds a 2-norm, which an orthogonal transform keeps.
            rounding = MARGIN * (basis.defect + np.finfo(float).eps) * np.linalg.norm(z)
            answers.error_bound[0] = (verdict.error_bound[0] + rounding) * UP
        return replace(answers, multipliers=at.u * self.base.table.unit / working.table.unit)

    def _split(self, working: Objective, data: Array, near: Array) -> tuple[State, bool]:
        """Run ADMM until x has settled. Return its last state, and whether it did settle.

        The posterior's spread is judged by how far x is from where it began, which is the MAP
        estimate or another draw. It is no more than the noise leaves in one entry alone.
        """
        noise = 1 / (max(working.design.weights) ** 0.5 * np.median(self.calibration.scale))
        last = State(near, {}, {}, {}, {})
        with suppress(OutOfProducts):
            for state in Splitting(working, self.calibration).states(data, near):
                spread = min(np.sqrt(np.mean((state.x - near) ** 2)), noise)
                spread = max(spread, _LEAST_SPREAD * np.abs(state.x).max())
                if last.pieces and np.abs(state.x - last.x).max() <= _OF_SPREAD * spread:
                    return state, True
                last = state
        return last, False

    def _bounded(self, working: Objective, data: Array, state: State, settled: bool) -> Answers:
        """Return ADMM's x, made feasible, with a bound if the least squares are strongly convex."""
        self.products.lift_cap()
        x, to_feasible = self._feasible(state.x)
        answers, convexity = (
            Answers.unproved(self.base, x),
            self._convexity * min(working.design.weights),
        )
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
        return any(A.shape[0] == len(z) and np.allclose(A @ z, z) for A in self.products.sources)

    def _feasible(self, x: Array) -> tuple[Array, float]:
        """Return x within the constraints, and at least its 2-norm distance from an exact such x."""
        table = self.base.table
        x, hard = np.clip(x, *bounds_of(table)), table.hard[: table.rows]
        plain = np.all(table.edges.simple[hard] & (table.unit[hard] == 1))
        curved = table.balls or self.base.function.lifted
        if (
            plain
            and not curved
            and not table.forbidden(signs_at(table, np.pad(x, (0, table.size - len(x))))).any()
        ):
            return x, 0.0
        problem, solver = self._projection
        found = solver.solve(problem, x[None], 1)
        return found.x[0], float(found.error_bound[0] * np.sqrt(len(x)) * UP)

    @cached_property
    def _projection(self) -> tuple[Objective, Solver]:
        problem = projection_problem(self.base)
        return problem, self.prepare_exact(problem)

    def certify(self, data: Array, x: Array) -> Answers:
        """Return the answer for the point x as it stands, as `solvers.certify` does."""
        working, z = self.working, self.products.to_z(x)
        with np.errstate(all="ignore"):
            found = self._answer(
                working, data, z, self._as_given(data, z) if self.has_faces else ()
            )
            answers = Answers.unproved(self.base, x)
            answers.from_products[0], answers.unique[0] = True, found.unique[0]
            answers.error_bound[0] = (np.abs(x - found.x[0]).max() + found.error_bound[0]) * UP
            if found.multipliers is None:
                return answers
            signs, y = signs_at(self.base.table, x), working.targets.whiten(data)
            u = found.multipliers * working.table.unit / self.base.table.unit
            answers.kkt_residual[0] = kkt_residual(working, y, z, signs, u)
        close = answers.error_bound[0] <= USABLE * np.abs(x).max() or not np.any([x, found.x[0]])
        same = np.array_equal(self.base.table.patterns.of(signs), found.pattern[0])
        if found.certified[0] and close and same and answers.kkt_residual[0] <= STATIONARY:
            answers.prove(found.pattern[0], found.dimension[0])
        return replace(answers, multipliers=found.multipliers)

    def _as_given(self, data: Array, z: Array) -> Iterable[Proposal]:
        """Yield the point itself as a start, if it is near the minimizer on the face it shows."""
        working, table, scale = self.working, self.working.table, self.calibration.scale
        signs = signs_at(table, z, _FLAT * np.abs(z).max())
        start = Proposal(z, np.zeros(table.rows), np.where(table.forbidden(signs), 0, signs))
        at = OperatorIterate.first(working, data, start)
        regions = Hull.of_simple_rows(table, at.signs == 0)
        steps = regions.reduce(at.residual) / regions.reduce(scale**2)
        if np.abs(steps).max(initial=0.0) <= _NEAR * np.abs(z).max():
            yield start
