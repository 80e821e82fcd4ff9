"""What follows from the witness's point z and multipliers u, whichever claim is made."""

from typing import Any

import numpy as np
from gmpy2 import mpq

from .arithmetic import Matrix, beside, exact, length, require
from .eigenvalues import least_eigenvalue
from .problem import FileProblem
from .reading import File


class Lagrangian:
    """Bounds on L, which is F with uᵀ(K z − k) in place of the terms φ, near the witness's z.

    `residual` is at least the length of L's gradient at z. Its Hessian H = AᵀP A has
    `convexity` (W A)ᵀ(W A) ≤ H ≤ `highest` I, for the diagonal W of `whitening`. A scalar row's
    `slack` is its multiplier's distance from the nearer slope, and `slope` is φ′ where t isn't 0.
    """

    def __init__(self, problem: FileProblem, file: File) -> None:
        self.problem, self.file, K, m = problem, file, problem.K, problem.scalar
        self.z, self.u = file.vector("z", problem.n), file.vector("u", len(problem.k))
        self.t = K @ self.z - problem.k
        self.slack = np.minimum(self.u[:m] - problem.lower, problem.upper - self.u[:m])
        require(self.slack >= 0, "a multiplier is outside its row's interval of slopes")  # L1
        self.slope = np.where(self.t[:m] > 0, problem.upper, problem.lower)
        self.gradient, self.whitening = problem.cost + K.T @ self.u, np.zeros(0)
        self.convexity, self.highest, self.residual = mpq(1), mpq(0), mpq(0)
        for kind, (A, b, M) in problem.data.items():
            self._add_data(kind, A, A @ self.z - b, M)
        self.residual += length(self.gradient)  # L5
        # A witness may hold entries of z fixed, so the rows of the identity are put below K.
        self.rows = K.above(Matrix.diagonal(np.ones(problem.n)))
        self.row_lengths = K.sums(exact(abs(K.value)))  # 1-norms, so at least 2-norms

    def _add_data(self, kind: str, A: Matrix, misfit: Any, M: Matrix) -> None:
        """Add one kind of data, whose precision P has `least` W² ≤ P ≤ `largest` I."""
        file, m = self.file, len(misfit)
        require((scale := file.vector(f"{kind}_scale", m)) > 0, "a scale is not positive")
        low = least_eigenvalue([Matrix.diagonal(scale)], M, file.factor(kind, m))
        require(low > 0, f"the {kind} matrix is not shown to be positive definite")  # L2
        if kind == "precision":
            weighted, whitening = M @ misfit, 1 / scale
            least, largest = low, M.norm()  # L3
        else:  # the witness has about M⁻¹ misfit, and what it misses is added to the residual
            weighted, whitening = file.vector("weighted", m), scale
            high = M.sums(abs(exact(M.value) * scale[M.row] * scale[M.column])).max()
            least, largest = 1 / high, scale.max() ** 2 / low  # L3
            self.residual += A.norm() * largest * length(misfit - M @ weighted)  # L5
        self.gradient = self.gradient + A.T @ weighted
        self.whitening = np.concatenate([self.whitening, whitening])
        self.convexity = min(self.convexity, least)  # L4
        self.highest += A.norm() ** 2 * largest  # L4

    def curvature(self, Y: Matrix, N: Matrix) -> Any:
        """Return μ > 0, such that eᵀH e + ‖Y rows e‖² ≥ μ ‖e‖² for every e in the range of N."""
        weights = beside(Matrix.diagonal(self.whitening), Y)
        factors = [weights, self.problem.A.above(self.rows), N]
        unit = Matrix.diagonal(np.ones(weights.shape[0]))
        low = least_eigenvalue(factors, unit, self.file.factor("hessian", N.shape[1]))
        require(low > 0, "the Hessian is not shown to be positive definite")
        return self.convexity * low / N.norm() ** 2  # L6

    def keeps_sign(self, radius: Any) -> Any:
        """Return which scalar rows have their slope as their multiplier, throughout a radius."""
        m = self.problem.scalar
        clear_of_kink = abs(self.t[:m]) > self.row_lengths[:m] * radius  # L7
        return clear_of_kink & (self.u[:m] == self.slope)

    def require_flat(self, fixed: Any, count: int) -> None:
        """Require `count` independent directions along which F can't change.

        Along them A, the `fixed` rows of K, and the slope of all else must vanish. They are sought
        in the range of the witness's W, where each row that isn't 0 costs at most one dimension.
        """
        if count:
            A, K, W = self.problem.A, self.problem.K, self.file.matrix("flat", len(self.z), None)
            slope = self.problem.cost + K.only(~fixed).T @ self.u
            lost = sum(len(np.unique(M.times(W).row)) for M in (A, K.only(fixed)))
            lost += bool(np.any(W.T @ slope != 0))
            reason = "a multiplier has no slack, or an entry is held, with no flat direction"
            require(W.has_independent_columns(), reason)
            require(W.shape[1] - lost >= count, reason)  # L8
