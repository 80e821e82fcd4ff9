"""One solve from products alone: a start, the finish and the proof; or ADMM and its bound."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np

from regcvx.geometry.hulls import Hull
from regcvx.geometry.points import signs_at
from regcvx.inputs.arrays import EPS, Array
from regcvx.matrix_free.approximate import Approximation
from regcvx.matrix_free.calibration import MARGIN, Calibration
from regcvx.matrix_free.finish import (
    OperatorCorrector,
    OperatorIterate,
    OperatorStatement,
    verdict_on,
)
from regcvx.matrix_free.products import OnProducts, OutOfProducts
from regcvx.matrix_free.starts import Starts
from regcvx.objective import Objective
from regcvx.proof.statement import UP
from regcvx.solvers.admm.iteration import split_pieces
from regcvx.solvers.claims.wellposed import check_feasible
from regcvx.solvers.finish.candidate import USABLE
from regcvx.solvers.finish.iterate import Iterate
from regcvx.solvers.finish.refinement import iterates
from regcvx.solvers.proposal import Proposal
from regcvx.solvers.residual import STATIONARY, kkt_residual, relative_residual
from regcvx.solvers.solution import Answers, Solver

_FLAT, _NEAR = 1e-8, 1e-5  # of max |z|: a given point's rows that count as 0, and its largest step


class MatrixFreeSolver:
    """Solves a model's problems from products with A, and proves their faces where it can.

    `prepare_exact` makes the solver that projects onto the constraints, if one is needed.
    """

    batch = 1

    def __init__(self, objective: Objective, prepare_exact: Callable[[Objective], Solver]) -> None:
        split_pieces(objective.function, objective.grid)  # it refuses a term with no proximal map
        check_feasible(objective.extended)
        self.base = objective
        self.working = working = OnProducts.of(objective)
        self.products, self.calibration = working.products, Calibration(working)
        self.approximation = Approximation(objective, self.calibration, prepare_exact)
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
        """Return the z to begin from. The MAP estimate itself begins from 0."""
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
            return self.approximation.settled(self.working, data, z)[0].x
        with suppress(OutOfProducts):
            z = next(self.starts.proposals(self.working, data, z)).z
        return z

    def _answer(
        self, working: Objective, data: Array, near: Array, first: Iterable[Proposal] = ()
    ) -> Answers:
        """Return the answer to one problem, trying the `first` starts before its own."""
        self.products.begin()
        try:
            if self.has_faces:
                starts = chain(first, self.starts.proposals(working, data, near))
                answers = self._finished(working, data, near, starts)
            else:
                state, settled = self.approximation.settled(working, data, near)
                answers = self.approximation.answer(working, data, state, settled)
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
        strongly_convex = self.calibration.lowest > 0 and self.calibration.convex
        answers.unique[0] = verdict.unique[0] or strongly_convex
        if verdict.proved[0]:
            answers.prove(working.table.patterns.of(at.signs), int(verdict.dimension[0]))
            answers.error_bound[0] = verdict.error_bound[0]
        if verdict.proved[0] and basis:
            # The radius bounds a 2-norm, which an orthogonal transform keeps.
            rounding = MARGIN * (basis.defect + EPS) * np.linalg.norm(z)
            answers.error_bound[0] = (verdict.error_bound[0] + rounding) * UP
        return replace(answers, multipliers=at.u * self.base.table.unit / working.table.unit)

    def certify(self, data: Array, x: Array) -> Answers:
        """Return the answer for the point x as it stands, as `solvers.certify` does."""
        working, z = self.working, self.products.to_z(x)
        with np.errstate(all="ignore"):
            first = self._as_given(data, z) if self.has_faces else ()
            found = self._answer(working, data, z, first)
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
