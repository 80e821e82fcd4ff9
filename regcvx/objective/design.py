"""The matrix M of ½‖M x − y‖², in the forms that solvers use."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from regcvx.inputs.arrays import Array, Matrix, compact
from regcvx.inputs.matrices import add_columns, scale_rows, stack
from regcvx.objective.blocks import Weighted


@dataclass(frozen=True, eq=False)
class Design:
    """The blocks with their weights. `size` is the length of z, which may be more than x's."""

    blocks: Weighted
    size: int

    @cached_property
    def weights(self) -> tuple[float, ...]:
        return tuple(weight for weight, _ in self.blocks)

    @property
    def matrix_free(self) -> bool:
        """Return whether some block is an operator, of which only products are known."""
        return any(isinstance(block.matrix, LinearOperator) for _, block in self.blocks)

    @cached_property
    def matrix(self) -> Matrix:
        """Return M, as a LinearOperator if it is `matrix_free`."""
        parts = [block.matrix for _, block in self.blocks]
        factors = np.repeat(np.sqrt(self.weights), [part.shape[0] for part in parts])
        if self.matrix_free:
            return _stacked_operator(parts, factors)
        matrix = parts[0] if len(parts) == 1 else compact(stack(parts))
        return matrix if set(self.weights) == {1} else scale_rows(factors, matrix)

    @cached_property
    def lifted(self) -> Matrix:
        """Return M with zero columns added, so that it acts on z."""
        return add_columns(self.matrix, self.size - self.matrix.shape[1])

    @cached_property
    def adjoint(self) -> Matrix:
        return sp.csr_array(self.matrix.T) if sp.issparse(self.matrix) else self.matrix.T

    @cached_property
    def gram(self) -> Array:
        """Return MᵀM, as a dense array."""
        return np.asarray(sum(weight * block.gram for weight, block in self.blocks))

    @cached_property
    def diagonal(self) -> Array:
        """Return the diagonal of MᵀM."""
        return np.asarray(sum(weight * block.diagonal for weight, block in self.blocks))

    @cached_property
    def curvature(self) -> float:
        """Return the mean diagonal entry of MᵀM, or 1 if M is zero."""
        return float(np.mean(self.diagonal)) or 1.0


def _stacked_operator(parts: list[Matrix], factors: Array) -> LinearOperator:
    ends = np.cumsum([part.shape[0] for part in parts])

    def forward(x: Array) -> Array:
        return factors * np.concatenate([part @ x.ravel() for part in parts])

    def adjoint(y: Array) -> Array:
        blocks = np.split(factors * y.ravel(), ends[:-1])
        return np.sum([part.T @ block for part, block in zip(parts, blocks, strict=True)], axis=0)

    shape = (int(ends[-1]), parts[0].shape[1])
    return LinearOperator(shape, matvec=forward, rmatvec=adjoint, dtype=np.float64)
