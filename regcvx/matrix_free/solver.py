"""One solve from products alone: a start and the finish, or ADMM; and then the judge."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property
from itertools import chain

import numpy as np

from regcvx.geometry.hulls import Hull
from regcvx.geometry.points import signs_at
from regcvx.inputs.arrays import Array
from regcvx.inputs.resources import reuse_freed_memory
from regcvx.matrix_free.approximate import Approximation
from regcvx.matrix_free.finish import GroupCorrector, OperatorCorrector, OperatorIterate
from regcvx.matrix_free.starts import Starts
from regcvx.objective import Objective
from regcvx.objective.products import OutOfProducts
from regcvx.proof.claim import Claim, judge
from regcvx.proof.evidence.calibration import Calibration
from regcvx.proof.evidence.operators import on_products
from regcvx.proof.proposal import Proposal
from regcvx.proof.reasons import Reason
from regcvx.solvers import giving_up
from regcvx.solvers.admm.iteration import split_pieces
from regcvx.solvers.base import Solver
from regcvx.solvers.fallback import no_worse_than_cvxpy
from regcvx.solvers.finish.iterate import Iterate
from regcvx.solvers.finish.refinement import iterates
from regcvx.solvers.searches.wellposed import check_feasible
from regcvx.solvers.starts.conic.cost import conic_cost

_FLAT, _NEAR = 1e-8, 1e-5  # of max |z|: a given point's rows that count as 0, and its largest step
_GAINED = 0.5  # of the residual: a round that leaves more has reached the operator's own error
_STALLED = 1e-7  # of its summands: the residual that rounding leaves in a group near its offset
_SMALL, _AT_ONCE = 1000, 1.0  # entries and estimated seconds, up to which CVXPY adds little time


class MatrixFreeSolver:
    """Solves a model's problems from products with A, and proves their faces where it can.

    `prepare_exact` makes the solver that projects onto the constraints, if one is needed.
    """

    batch = 1
    worth = np.inf  # products for one solve, where a solver that stands by is then cheaper

    def __init__(self, objective: Objective, prepare_exact: Callable[[Objective], Solver]) -> None:
        split_pieces(objective.function, objective.grid)  # it refuses a term with no proximal map
        check_feasible(objective.extended)
        reuse_freed_memory()
        self.base = objective
        self.working = working = on_products(objective)
        self.products, self.calibration = working.products, Calibration.of(working)
        self.approximation = Approximation(self.calibration, prepare_exact)
        if working.has_faces:
            self.starts = Starts(working, self.calibration)

    def solve(
        self, objective: Objective, data: Array, count: int, start: Array | None = None
    ) -> Claim:
        """Return the judge's claims, each solved from `start` or else from the MAP estimate."""
        working = self.working.reweighted_as(objective)
        with np.errstate(all="ignore"):
            found = [self._solve_one(working, row, self._near(row, start)) for row in data[:count]]
        return Claim.joined(found)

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
        self.products.begin(min(giving_up.MOST_PRODUCTS, self.worth))
        if not self.working.has_faces:
            return self.approximation.settled(self.working, data, z)[0].x
        with suppress(OutOfProducts):
            z = next(self.starts.proposals(self.working, data, z)).point
        return z

    def _solve_one(
        self, working: Objective, data: Array, near: Array, first: Iterable[Proposal] = ()
    ) -> Claim:
        """Return the claim for one problem, trying the `first` starts before its own."""
        self.products.begin(min(giving_up.MOST_PRODUCTS, self.worth))
        try:
            if self.working.has_faces:
                starts = chain(first, self.starts.proposals(working, data.copy(), near))
                found = self._finished(working, data, near, starts)
            else:
                proposal = self.approximation.proposal(working, data.copy(), near)
                found = self._judged(working, data, proposal)
        finally:
            self.products.lift_cap()
        found = found.with_gap_bound()
        if self._cvxpy_may_do_better(found):
            return no_worse_than_cvxpy(self.base.reweighted_as(working), found, [found.x[0]])
        return found

    def _cvxpy_may_do_better(self, found: Claim) -> bool:
        """Return whether the iteration may be far off, on a problem that CVXPY solves at once.

        It may be if it reached its cap. And with general constraints or a linear term, ADMM can
        stall far from the minimizer and seem to have settled.
        """
        base, table = self.base, self.base.table
        stalls = base.function.tilted or np.any(table.hard & ~table.simple)
        if not (found.reason[0] == Reason.TOO_MANY_PRODUCTS or stalls):
            return False
        on_matrices = not (base.design.matrix_free or table.unformed)
        return on_matrices and base.n <= _SMALL and conic_cost(base).seconds <= _AT_ONCE

    def _judged(self, working: Objective, data: Array, proposal: Proposal) -> Claim:
        with self.products.uncapped():  # the judge's probes have a cap of their own
            return judge(working, data[None], proposal)

    def _finished(
        self, working: Objective, data: Array, near: Array, starts: Iterable[Proposal]
    ) -> Claim:
        """Refine each start in turn, and return the claim for the first iterate that converges.

        If a margin is too small for that one, the refinement goes on for as long as it gains. If
        none converges, the best is judged if it nearly has, and is kept if that bounds its error.
        """
        corrector = GroupCorrector if working.table.groups else OperatorCorrector
        best: Iterate | None = None
        found, tried = None, np.inf
        with suppress(OutOfProducts):
            for start in starts:
                for at in iterates(OperatorIterate.first(working, data.copy(), start), corrector):
                    assert isinstance(at, OperatorIterate)
                    if found and not at.excess < _GAINED * tried:
                        return found
                    if at.is_converged:
                        found, tried = self._judged(working, data, at.proposal), at.excess
                        if found.reason[0] not in (Reason.SMALL_MARGIN, Reason.SMALL_GROUPS):
                            return found
                    best = at if best is None or at.gap < best.gap else best
                if found:
                    return found
        if not found and best and best.largest_residual <= _STALLED * best.summands:
            with self.products.uncapped():
                found = judge(working, data[None], best.proposal).with_gap_bound()
            found = found if np.isfinite(found.error_bound[0]) else None
        last = Proposal.of(near if best is None else best.z, [], gave_up=Reason.TOO_MANY_PRODUCTS)
        return found or self._judged(working, data, last)

    def certify(self, data: Array, x: Array) -> Claim:
        """Return the claim about the point x as it stands, after solving from there."""
        z = self.products.to_z(x)
        with np.errstate(all="ignore"):
            first = self._as_given(data, z) if self.working.has_faces else ()
            return self._solve_one(self.working, data, z, first).about(x)

    def _as_given(self, data: Array, z: Array) -> Iterable[Proposal]:
        """Yield the point itself as a start, if it is near the minimizer on the face it shows."""
        working, table, scale = self.working, self.working.table, self.calibration.scale
        signs = signs_at(table, z, _FLAT * np.abs(z).max())
        start = Proposal.of(z, np.zeros(table.rows), np.where(table.forbidden(signs), 0, signs))
        at = OperatorIterate.first(working, data, start)
        regions = Hull.of_simple_rows(table, at.signs == 0)
        steps = regions.reduce(at.residual) / regions.reduce(scale**2)
        if np.abs(steps).max(initial=0.0) <= _NEAR * np.abs(z).max():
            yield start
