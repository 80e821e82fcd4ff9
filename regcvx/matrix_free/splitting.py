"""ADMM from products alone, for any terms that have a proximal map.

Each piece of f has a split variable y = K x − offset with its own penalty ρ. The linear system is
never solved in full: a few steps of conjugate gradients improve on the last x.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from regcvx.geometry.pieces import Piece
from regcvx.geometry.table import Table
from regcvx.geometry.transform import OnTransform
from regcvx.inputs.arrays import Array, Matrix
from regcvx.objective import Objective
from regcvx.proof.evidence.calibration import Calibration
from regcvx.proof.proposal import Proposal
from regcvx.solvers.admm.iteration import split_pieces

_FIRST, _GROWTH = 40, 1.5  # iterations before the first state, and the factor to each next one
_RELAXATION = 1.6  # the usual over-relaxation, which saves about a third of the iterations
_INNER_GAIN, _INNER_STEPS = 0.2, 30  # of conjugate gradients in one iteration
_BALANCE_EVERY, _IMBALANCE = 10, 3.0  # ρ changes when its two residuals are further apart than that
_DUAL_WEIGHT = 0.7  # in that comparison; a much smaller one lets ρ grow until x stops moving
_LARGEST_RHO = 256  # times the first: past it, those few steps no longer solve the system
_MOST_CHANGES = 30  # of each ρ, which must settle for ADMM to converge


def rows_of(piece: Piece) -> Matrix:
    """Return the piece's rows, as an operator if they are a wavelet transform's."""
    return piece.products if isinstance(piece, OnTransform) else piece.matrix


@dataclass(frozen=True, eq=False)
class State:
    """An iterate x. Each piece, by its place in f, has a subgradient u at its split variable y.

    `step` is the largest entry of the Lagrangian's gradient over the diagonal of MᵀM.
    """

    x: Array
    pieces: dict[int, Piece]
    y: dict[int, Array]
    u: dict[int, Array]
    rho: dict[int, float]
    step: float = np.inf

    def multipliers(self, table: Table) -> Array:
        """Return u as the table's multipliers, where f has only scalar rows and 2-norms."""
        return np.asarray(table.patterns.from_pieces(self.u) * table.unit)

    def proposal(self, table: Table) -> Proposal:
        signs = table.patterns.from_pieces({k: np.sign(own) for k, own in self.y.items()})
        return Proposal.of(
            self.x, self.multipliers(table), table.groups.join(signs.astype(np.int8))
        )


class OperatorSplitting:
    def __init__(self, objective: Objective, calibration: Calibration) -> None:
        self.objective, self.pieces = objective, split_pieces(objective.function, objective.grid)
        self.rows = {k: rows_of(piece) for k, piece in self.pieces.items()}
        self.transposed = {k: rows.T for k, rows in self.rows.items()}
        self.diagonal = max(objective.design.weights) * calibration.scale**2
        probe = np.random.default_rng(0).choice([-1.0, 1.0], objective.n)
        self.sizes = {k: np.sum((K @ probe) ** 2) / len(probe) or 1.0 for k, K in self.rows.items()}

    def states(self, data: Array, x: Array) -> Iterator[State]:
        """Iterate from x without end, and yield the state at ever longer intervals."""
        objective, design, pieces = self.objective, self.objective.design, self.pieces
        linear = design.adjoint @ objective.targets.whiten(data)
        rho = {k: float(np.median(self.diagonal) / size) for k, size in self.sizes.items()}
        y = {k: rows @ x - pieces[k].offset for k, rows in self.rows.items()}
        u, changes = {k: 0 * own for k, own in y.items()}, dict.fromkeys(y, 0)
        iteration, due, first = 0, _FIRST, dict(rho)
        while True:
            iteration += 1
            pulls = (self.transposed[k] @ (rho[k] * (y[k] + pieces[k].offset) - u[k]) for k in y)
            x = self._improved(x, sum(pulls, linear), rho)
            for k, piece in pieces.items():
                t, last = self.rows[k] @ x - piece.offset, y[k]
                v = last + _RELAXATION * (t - last) + u[k] / rho[k]
                y[k] = piece.prox(v[:, None], objective.strength / rho[k])[:, 0]
                u[k] = rho[k] * (v - y[k])
                if iteration % _BALANCE_EVERY == 0 and changes[k] < _MOST_CHANGES:
                    factor = _balancing(t, y[k], y[k] - last, u[k] / rho[k])
                    changed = min(rho[k] * factor, _LARGEST_RHO * first[k])
                    rho[k], changes[k] = changed, changes[k] + (changed != rho[k])
            if iteration == due:
                gradient = design.adjoint @ (design.matrix @ x) - linear
                gradient = sum((self.transposed[k] @ u[k] for k in u), gradient)
                step = float(np.abs(gradient / self.diagonal).max())
                yield State(x, pieces, dict(y), dict(u), dict(rho), step)
                due = int(_GROWTH * due)

    def _improved(self, x: Array, right: Array, rho: dict[int, float]) -> Array:
        """Return x after a few steps towards the solution of (MᵀM + Σ ρ KᵀK) x = right."""
        design, shape = self.objective.design, (len(x), len(x))
        diagonal = self.diagonal + sum(rho[k] * size for k, size in self.sizes.items())

        def multiply(v: Array) -> Array:
            own = (rho[k] * (self.transposed[k] @ (rows @ v)) for k, rows in self.rows.items())
            return np.asarray(sum(own, design.adjoint @ (design.matrix @ v)))

        system = LinearOperator(shape, multiply, dtype=float)
        jacobi = LinearOperator(shape, lambda v: v / diagonal, dtype=float)
        step = cg(system, right - multiply(x), rtol=_INNER_GAIN, maxiter=_INNER_STEPS, M=jacobi)[0]
        return np.asarray(x + np.nan_to_num(step))


def _balancing(t: Array, y: Array, change: Array, scaled_u: Array) -> float:
    """Return the factor for ρ that brings its primal and its dual residual nearer together.

    They are compared halfway between their absolute sizes and their sizes relative to t and u.
    Each of those rules alone converged slowly on some blurs, and this one on fewer.
    """
    primal = np.linalg.norm(t - y) * np.sqrt(np.linalg.norm(scaled_u))
    dual = _DUAL_WEIGHT * np.linalg.norm(change) * np.sqrt(np.linalg.norm(t))
    return 2.0 if primal > _IMBALANCE * dual else 0.5 if dual > _IMBALANCE * primal else 1.0
