"""The ADMM iteration, on a batch of problems as columns.

Each piece of f gets a split variable y = K x − offset and a scaled multiplier u:

    x ← argmin ½‖M x − target‖² + ρ/2 ‖K x − offset − y + u‖²
    y ← prox of f/ρ at K x − offset + u
    u ← u + K x − offset − y
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from regcvx.errors import UnsupportedError
from regcvx.geometry.function import Function
from regcvx.geometry.pieces import Kinks, Norms, Opaque, Piece, Quadratic, Reading
from regcvx.inputs.arrays import Array, Grid, compact
from regcvx.inputs.matrices import differences, identity, stack
from regcvx.objective import Objective
from regcvx.solvers.admm.direct_tv import DirectTV
from regcvx.solvers.admm.linear import LinearStep, linear_solver
from regcvx.solvers.admm.settings import ADMM

_ADAPTATIONS = 20  # ρ must settle for ADMM to converge

_SPARSE_FROM, _SPARSE = 10_000, 0.05  # the size and fill at which a sparse K is faster on a batch
_KEPT_UP_TO = 2000  # entries of x for which eight factorizations are worth their memory
_LEAST_SCALE = 1e-3  # of the other variable: a residual's scale where its own variable is 0
_ZERO_SCALE = 1e-300  # the scale where both are 0


@dataclass(frozen=True, eq=False)
class AdmmRun:
    """The last iterates, a row for each problem. Signs and multipliers are the table's."""

    x: Array
    signs: Array
    multipliers: Array
    converged: bool
    singular: bool
    state: tuple[Array, Array]  # y and u, with a column for each problem


class Splitting:
    """The split form of a problem, and the factorizations that its runs share."""

    def __init__(
        self,
        objective: Objective,
        settings: ADMM,
        dtype: Any = float,
        relaxation: float = 1.0,
    ) -> None:
        self.settings, self.dtype, self.relaxation = settings, dtype, relaxation
        self.pieces = split_pieces(objective.function, objective.grid, settings.direct_tv)
        empty = sp.csr_array((0, objective.n))
        self.rows = compact(stack([empty, *(piece.matrix for piece in self.pieces.values())]))
        if np.prod(self.rows.shape) > _SPARSE_FROM and np.mean(self.rows != 0) < _SPARSE:
            self.rows = sp.csr_array(self.rows)
        offsets = [piece.offset for piece in self.pieces.values()]
        self.offset = np.concatenate([np.zeros(0), *offsets]).astype(dtype)[:, None]
        ends = np.cumsum([len(offset) for offset in offsets], dtype=int)
        self.parts = [slice(end - len(o), end) for o, end in zip(offsets, ends, strict=True)]
        self._systems: dict[tuple[Any, float], LinearStep] = {}

    def first_rho(self, objective: Objective, stiffness: float = 1.0) -> float:
        """Return the penalty parameter ρ for ADMM's first iteration.

        By default, ρKᵀK has a diagonal of about the size of MᵀM's.
        """
        if self.settings.rho is not None:
            return self.settings.rho
        diagonal = float((self.rows * self.rows).sum()) / objective.n
        return 4 * stiffness * objective.design.curvature / (diagonal or 1.0)

    def _system(self, objective: Objective, rho: float) -> LinearStep:
        key = (objective.design.weights, rho)
        if key not in self._systems:
            if len(self._systems) >= (
                8 if self.settings.adaptive and objective.n < _KEPT_UP_TO else 1
            ):
                del self._systems[next(iter(self._systems))]
            method = self.settings.linear_solver
            self._systems[key] = linear_solver(objective, self.rows, rho, method, self.dtype)
        return self._systems[key]

    def is_direct(self, objective: Objective, stiffness: float) -> bool:
        """Return whether its linear systems are solved without an iteration of their own."""
        return not self._system(objective, self.first_rho(objective, stiffness)).iterative

    def run(
        self,
        objective: Objective,
        targets: Array,
        warm: tuple[AdmmRun, int] | None = None,
        stiffness: float = 1.0,
    ) -> AdmmRun:
        """Iterate for each row of targets. With a tolerance or an adaptive ρ, pass only one.

        `warm` has a run for one problem to go on from, and the number of iterations to take then.
        `stiffness` multiplies the default ρ.
        """
        settings, rho = self.settings, self.first_rho(objective, stiffness)
        rows = self.rows.astype(self.dtype)
        adjoint = sp.csr_array(rows.T) if sp.issparse(rows) else rows.T
        linear = np.ascontiguousarray(objective.design.matrix.T @ targets.T, dtype=self.dtype)
        x, y = np.zeros_like(linear), np.zeros((len(self.offset), len(targets)), dtype=self.dtype)
        u, (solve, singular, _) = np.zeros_like(y), self._system(objective, rho)
        if warm:
            y[:], u[:] = warm[0].state
        shifted, watched = self.offset.any(), settings.tolerance is not None or settings.adaptive
        converged, adaptations = settings.tolerance is None, 0
        for iteration in range(1, (warm[1] if warm else settings.iterations or 0) + 1):
            x = solve(linear + rho * (adjoint @ (y - u + self.offset if shifted else y - u)), x)
            t = rows @ x - self.offset if shifted else rows @ x
            u += t if self.relaxation == 1 else y + self.relaxation * (t - y)
            previous, y = y, np.empty_like(y)
            for piece, part in zip(self.pieces.values(), self.parts, strict=True):
                y[part] = piece.prox(u[part], objective.strength / rho)
            u -= y
            if not watched or iteration % 10:
                continue
            norm = np.linalg.norm
            size = max(norm(t), norm(y), norm(self.offset), _LEAST_SCALE * norm(u), _ZERO_SCALE)
            primal = norm(t - y) / size
            dual = norm(adjoint @ (y - previous)) / max(
                norm(adjoint @ u), _LEAST_SCALE * norm(linear) / rho, _ZERO_SCALE
            )
            if settings.tolerance is not None and max(primal, dual) <= settings.tolerance:
                converged = True
                break
            due = settings.adaptive and adaptations < _ADAPTATIONS and iteration % 20 == 0
            if (
                due
                and iteration >= 20 * 1.5**adaptations
                and max(primal, dual) > 10 * min(primal, dual)
            ):
                factor = 4.0 if primal > dual else 0.25
                rho, u, adaptations = rho * factor, u / factor, adaptations + 1
                solve = self._system(objective, rho).solve
        if settings.feasible:
            self._feasible(x, y)
        face = self._face(objective, y, rho * u)
        return AdmmRun(x.T.astype(float), *face, converged, singular, (y, u))

    def _feasible(self, x: Array, y: Array) -> None:
        """Overwrite x with the split variables of bounds and balls; an active one wins."""
        placed = [
            (piece, rows, y[part])
            for piece, part in zip(self.pieces.values(), self.parts, strict=True)
            if piece.hard and np.all(np.diff((rows := sp.csr_array(piece.matrix)).indptr) == 1)
        ]
        for only_active in (False, True):
            for piece, rows, split in placed:
                values = (split + piece.offset[:, None]) / rows.data[:, None]
                x[rows.indices] = np.where(only_active & (split != 0), x[rows.indices], values)

    def _face(self, objective: Objective, y: Array, u: Array) -> tuple[Array, Array]:
        """Return the table's signs and multipliers, as the split variables show them."""
        table = objective.extended.table  # an L1 ball is one piece there too
        placed = list(zip(self.pieces.items(), self.parts, strict=True))
        signs = [
            table.patterns.from_pieces(
                {i: piece.signs(column[part]) for (i, piece), part in placed}
            )
            for column in y.T
        ]
        multipliers = np.zeros((len(signs), len(table.lower)))
        if table.edges.only and not self.settings.direct_tv:
            for row, column in zip(multipliers, u.T, strict=True):
                by_piece = {i: column[part] for (i, _), part in placed}
                row[:] = table.patterns.from_pieces(by_piece) * table.unit
        return np.array(signs, dtype=np.int8), multipliers


def split_pieces(function: Function, grid: Grid, direct_tv: bool = False) -> dict[int, Piece]:
    """Return the pieces that get a split variable, by their places in the function."""
    pieces: dict[int, Piece] = {}
    for index, (name, piece) in enumerate(zip(function.names, function.pieces, strict=True)):
        if isinstance(piece, Opaque | Reading) or (isinstance(piece, Norms) and piece.p != 2):
            raise UnsupportedError(
                f"ADMM needs a cheap proximal map, and {name} has none (group norms have one for "
                "p = 1, 2 and ∞, and a Custom term if it needs no auxiliary variables); "
                "use solver='clarabel'"
            )
        direct = direct_tv and isinstance(piece, Kinks) and _is_tv(piece, grid)
        if direct_tv and name.startswith("TV") and isinstance(piece, Kinks) and not direct:
            raise UnsupportedError(f"direct_tv needs a 1-D signal, got shape {grid.shape}")
        if direct and isinstance(piece, Kinks) and name.startswith(("TV", "Trend", "Custom")):
            piece = DirectTV(identity(grid.size), np.zeros(grid.size), piece.upper[0])
        if not isinstance(piece, Quadratic):
            pieces[index] = piece
    return pieces


def _is_tv(piece: Kinks, grid: Grid) -> bool:
    plain = piece.symmetric and not (piece.hard or piece.offset.any() or np.ptp(piece.upper))
    rows = differences(grid.parts)
    return (
        plain
        and len(piece.offset) == rows.shape[0] == grid.size - 1
        and not (piece.matrix != rows).sum()
    )
