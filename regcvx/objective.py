"""The one problem that every model reduces to: minimize ½‖M x − y‖² + f(x).

M stacks the whitened data rows, the whitened prior rows and any Tikhonov rows. A draw adds standard
normal noise to the first two blocks of y.
"""

import hashlib
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from regcvx.errors import TooLargeError
from regcvx.geometry.function import Function
from regcvx.geometry.pieces import Opaque, Piece, Quadratic
from regcvx.geometry.table import Table
from regcvx.inputs.arrays import OPERATOR_LIMIT, Array, Grid, Matrix, compact, dense
from regcvx.inputs.matrices import add_columns, apply, column_norms, scale_rows, stack


@dataclass(frozen=True, eq=False)
class Block:
    """Whitened least-squares rows. `level` is the scalar precision folded into them."""

    matrix: Matrix
    target: Array
    level: float = 1.0

    @cached_property
    def gram(self) -> Array:
        return dense(self.matrix.T @ self.matrix)


@dataclass(frozen=True, eq=False)
class Objective:
    """The problem, apart from its y.

    `weights` multiply the precisions of the data and the prior, and `strength` multiplies f. They
    differ from 1 only within a Gibbs chain.
    """

    data: Block
    prior: Block | None
    table: Table
    grid: Grid
    weights: tuple[float, float] = (1.0, 1.0)
    strength: float = 1.0
    fixed: tuple[Block, ...] = field(default=())

    @classmethod
    def build(cls, data: Block, prior: Block | None, function: Function, grid: Grid) -> "Objective":
        quadratics = (piece for piece in function.pieces if isinstance(piece, Quadratic))
        fixed = tuple(Block(compact(piece.matrix), piece.offset) for piece in quadratics)
        squares = sum(_squared_columns(block.matrix) for block in (data, prior, *fixed) if block)
        return cls(data, prior, Table(function, np.sqrt(squares)), grid, fixed=fixed)

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def reweighted(self, data: float, prior: float, strength: float) -> "Objective":
        return replace(self, weights=(data, prior), strength=strength)

    @property
    def function(self) -> Function:
        return self.table.function

    @property
    def n(self) -> int:
        return self.table.n

    @cached_property
    def blocks(self) -> list[tuple[float, Block]]:
        """The blocks of M, each with the weight of its squared residual."""
        random = zip(self.weights, (self.data, self.prior), strict=True)
        return [(w, block) for w, block in random if block] + [(1.0, b) for b in self.fixed]

    @property
    def random_rows(self) -> int:
        return len(self.data.target) + (len(self.prior.target) if self.prior else 0)

    @cached_property
    def row_factors(self) -> Array:
        return np.concatenate([np.full(len(b.target), weight**0.5) for weight, b in self.blocks])

    @cached_property
    def target(self) -> Array:
        """The unperturbed y."""
        return self.row_factors * np.concatenate([block.target for _, block in self.blocks])

    def perturbed(self, noise: Array) -> Array:
        """y for each row of standard normal noise."""
        targets = np.tile(self.target, (len(noise), 1))
        targets[:, : self.random_rows] += noise
        return targets

    @property
    def matrix_free(self) -> bool:
        return isinstance(self.data.matrix, LinearOperator)

    def require_matrix(self, purpose: str) -> None:
        if self.matrix_free:
            rows, columns = self.data.matrix.shape
            raise TooLargeError(
                f"A is a {rows} × {columns} operator, and {purpose} needs a matrix; operators of "
                f"up to {OPERATOR_LIMIT:,} entries are turned into one. Pass A as a sparse "
                "matrix, or use solver=rc.ADMM(...), which needs only products"
            )

    @cached_property
    def matrix(self) -> Matrix:
        """M; a LinearOperator if `matrix_free`."""
        parts = [block.matrix for _, block in self.blocks]
        if self.matrix_free:
            return _stacked_operator(parts, self.row_factors)
        matrix = parts[0] if len(parts) == 1 else compact(stack(parts))
        return matrix if self.weights == (1.0, 1.0) else scale_rows(self.row_factors, matrix)

    @cached_property
    def lifted(self) -> Matrix:
        """M as it acts on the table's z."""
        return add_columns(self.matrix, self.table.size - self.n)

    @cached_property
    def absolute(self) -> Matrix:
        return abs(self.lifted)

    @cached_property
    def gram(self) -> Array:
        """MᵀM, dense."""
        return np.asarray(sum(weight * block.gram for weight, block in self.blocks))

    @cached_property
    def curvature(self) -> float:
        """The mean diagonal entry of MᵀM, or 1 if M is zero."""
        return float(np.mean(_squared_columns(self.matrix))) or 1.0

    def typical_size(self, y: Array) -> float:
        """The size of the entries of x that these data suggest, by one steepest-descent step."""
        direction = self.matrix.T @ y
        peak = np.abs(direction).max()
        if peak == 0:
            return self.curvature**-0.5
        direction = direction / peak
        return float(peak * (direction @ direction) / np.sum((self.matrix @ direction) ** 2))

    def value(self, x: Array, y: Array) -> Array:
        """The objective without the constraints, for one problem or a batch."""
        residual = (apply(self.matrix, x) - y)[..., : self.random_rows]
        return 0.5 * np.sum(residual**2, axis=-1) + self.strength * self.function.penalty(x)

    @cached_property
    def fingerprint(self) -> str:
        """A digest of everything that a draw depends on, apart from the seed and the solver."""
        items: list[Any] = [self.grid.shape, self.grid.order, self.function.names]
        for _, block in self.blocks:
            items += [block.matrix, block.target, block.level]
        for piece in self.function.pieces:
            items += _piece_items(piece)
        digest = hashlib.sha256()
        for item in items:
            digest.update(_as_bytes(item))
        return digest.hexdigest()


def objective_of(model: Any, name: str = "model") -> Objective:
    """The objective behind a `Posterior` or a `RegularizedGaussian`."""
    objective = getattr(model, "_objective", None)
    if not isinstance(objective, Objective):
        raise TypeError(f"{name} must be a Posterior or a RegularizedGaussian, got {model!r:.60}")
    return objective


def _probe(size: int) -> Array:
    return np.random.default_rng(0).choice([-1.0, 1.0], size)


def _squared_columns(matrix: Matrix) -> Array:
    """The squared column norms; for an operator, an estimate of their mean."""
    if isinstance(matrix, LinearOperator):
        size = matrix.shape[1]
        return np.full(size, np.sum((matrix @ _probe(size)) ** 2) / size)
    return column_norms(matrix) ** 2


def _stacked_operator(parts: list[Matrix], factors: Array) -> LinearOperator:
    ends = np.cumsum([part.shape[0] for part in parts])

    def forward(x: Array) -> Array:
        return factors * np.concatenate([part @ x.ravel() for part in parts])

    def adjoint(y: Array) -> Array:
        blocks = np.split(factors * y.ravel(), ends[:-1])
        return np.sum([part.T @ block for part, block in zip(parts, blocks, strict=True)], axis=0)

    shape = (int(ends[-1]), parts[0].shape[1])
    return LinearOperator(shape, matvec=forward, rmatvec=adjoint, dtype=np.float64)


def _piece_items(piece: Piece) -> list[Any]:
    if isinstance(piece, Opaque):
        return piece.description()
    return [type(piece).__name__, *(getattr(piece, item.name) for item in fields(piece))]


def _as_bytes(item: Any) -> bytes:
    if isinstance(item, LinearOperator):
        item = item @ _probe(item.shape[1])
    if sp.issparse(item):
        item = sp.csr_array(item).sorted_indices()
        return b"".join(_as_bytes(part) for part in (item.indptr, item.indices, item.data))
    if isinstance(item, np.ndarray):
        return repr(item.shape).encode() + (item + 0.0).astype("<f8").tobytes()
    return repr(item).encode()
