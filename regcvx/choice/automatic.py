"""`solver="auto"`: the solver that suits the model, and the other for what that can't prove."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np

from regcvx.choice.outlook import Outlook
from regcvx.errors import SolverError, TooLargeError
from regcvx.inputs.arrays import Array
from regcvx.inputs.resources import within_memory
from regcvx.matrix_free.solver import MatrixFreeSolver
from regcvx.objective import Objective
from regcvx.proof.claim import Claim, room_for
from regcvx.proof.reasons import Reason
from regcvx.solvers.base import Solver

# These faults are the model's or the given point's, so the other solver would only repeat them.
_FINAL = (
    *(Reason.OUT_OF_RANGE, Reason.CONVEXITY_UNPROVED, Reason.INFEASIBLE_POINT),
    *(Reason.NOT_A_MINIMIZER, Reason.ANOTHER_FACE),
)
_NEED_DIGITS = (Reason.SINGULAR_FACE, Reason.SMALL_MARGIN)


class AutoSolver:
    """Solves with the outlook's first solver, and retries each unproved draw with its second.

    No call changes what a later one does, so a draw doesn't depend on the draws before it.
    `prepare` makes a solver from its name.
    """

    def __init__(self, objective: Objective, prepare: Callable[[Objective, str], Solver]) -> None:
        """Prepare the solver that suits the model, or the matrix-free one if that has no room."""
        self.base, self.outlook, self._prepare = objective, Outlook(objective), prepare
        # The active set hands terms that it can't read to Clarabel, once it has probed an operator.
        self._free = self.outlook.verdict[0] == "matrix-free"
        try:
            with within_memory():
                self.inner = self._matrix_free() if self._free else prepare(objective, "active-set")
        except TooLargeError:  # the outlook's estimates of memory are rough
            if self._free or self._last_resort is None:
                raise
            self.inner, self._free, self._second = self._last_resort, True, None
        self.batch = self.inner.batch

    def _matrix_free(self) -> Solver:
        """Return the matrix-free solver, held to the products that the outlook finds it worth."""
        solver = self._prepare(self.base, "matrix-free")
        assert isinstance(solver, MatrixFreeSolver)
        solver.worth = self.outlook.products_worth
        return solver

    @cached_property
    def _last_resort(self) -> Solver | None:
        """Return the matrix-free solver, for where no matrix fits, certified or not; or None."""
        return None if self.outlook.products_refusal else self._prepare(self.base, "matrix-free")

    @cached_property
    def _second(self) -> Solver | None:
        """Return the solver for retries, or None if there is none that fits in memory."""
        with suppress(TooLargeError), within_memory():
            if name := self.outlook.second:
                return (
                    self._matrix_free() if name == "matrix-free" else self._prepare(self.base, name)
                )
        return None

    def solve(
        self, objective: Objective, data: Array, count: int, start: Array | None = None
    ) -> Claim:
        """Return, for each problem, the first solver's claim or a better one from the second."""
        try:
            return self._with_retries(objective, data, count, start)
        except TooLargeError:  # a factorization's size is known only once it is needed
            if self._free or self._last_resort is None:
                raise
            return self._as_far_as_fits(self._last_resort, objective, data, count, start)

    def _with_retries(
        self, objective: Objective, data: Array, count: int, start: Array | None
    ) -> Claim:
        """Do `solve`, or raise `TooLargeError` if the first solver has no room for some draw."""
        with within_memory():
            claim = self.inner.solve(objective, data, count, start)
        for k in np.flatnonzero(~claim.certified).tolist():
            own = claim.rows(slice(k, k + 1))
            if not (may_improve(own) and (second := self._second)):
                continue
            near = own.x[0].copy() if np.isfinite(own.x).all() else None
            with suppress(TooLargeError, SolverError), within_memory():
                if is_better(other := second.solve(objective, data[k : k + 1], 1, near), own):
                    if count == 1:
                        return other  # with its multipliers
                    claim = claim.rows(slice(None))  # without the first solver's multipliers
                    claim.fill(k, other)
        return claim

    def _as_far_as_fits(
        self, last: Solver, objective: Objective, data: Array, count: int, start: Array | None
    ) -> Claim:
        """Return the first solver's claims up to the draw that has no room, and then `last`'s.

        The earlier draws are thus the ones that a shorter run has.
        """
        claim, fitted = room_for(objective.outer or objective, count), 0
        with suppress(TooLargeError):
            while fitted < count - 1:
                found = self._with_retries(objective, data, fitted + 1, start)
                claim.fill(fitted, found.rows(slice(fitted, None)))
                fitted += 1
        rest = last.solve(objective, data[fitted:], count - fitted, start)
        if not fitted:
            return rest
        claim.place(np.arange(fitted, count), rest)
        return claim


def may_improve(claim: Claim) -> bool:
    """Return whether the other solver might certify this one result.

    Products prove only a unique minimizer, and reach fewer digits than matrices do.
    """
    beyond_products = claim.unique[0] == 0 or claim.reason[0] in _NEED_DIGITS
    hopeless = claim.reason[0] in _FINAL or (beyond_products and not claim.from_products[0])
    return not (claim.certified[0] or hopeless)


def is_better(other: Claim, own: Claim) -> bool:
    """Return whether a second claim about one problem should replace the first, an unproved one.

    It should if it is certified, or else if its bound is smaller. Of two with equal bounds, which
    are then infinite, the one from matrices is kept: that point is no worse than plain CVXPY's.
    """
    ranks = [(not c.certified[0], c.error_bound[0], c.from_products[0]) for c in (other, own)]
    return bool(ranks[0] < ranks[1])
