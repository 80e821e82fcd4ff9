"""One term of the least squares: a likelihood, the prior, or Tikhonov rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator

from regcvx.inputs.arrays import Array, Matrix, dense
from regcvx.inputs.evidence import silent
from regcvx.inputs.likelihood import Rows
from regcvx.inputs.matrices import column_norms
from regcvx.inputs.noise import Whitener


@dataclass(frozen=True, eq=False)
class Block:
    """Least-squares rows ½‖W (source x − centre)‖², and their whitened `matrix`."""

    rows: Rows
    matrix: Matrix

    @classmethod
    def of(cls, rows: Rows) -> "Block":
        return cls(rows, rows.noise.whiten_matrix(rows.matrix))

    @property
    def source(self) -> Matrix:
        return self.rows.matrix

    @property
    def centre(self) -> Array:
        return self.rows.centre

    @property
    def noise(self) -> Whitener:
        return self.rows.noise

    @property
    def level(self) -> float:
        """The scalar precision that is folded into the rows."""
        return self.noise.level

    @cached_property
    def diagonal(self) -> Array:
        return _squared_columns(self.matrix)

    @cached_property
    def target(self) -> Array:
        return self.noise.whiten(self.centre)

    @cached_property
    def evidence(self) -> int:
        """How many of its data say something about the noise level."""
        return len(self.centre) - int(silent(self.matrix, self.target).sum())

    @cached_property
    def gram(self) -> Array:
        return dense(self.matrix.T @ self.matrix)


Weighted = list[tuple[float, Block]]  # each block, with the weight of its squared residual


def _probe(size: int) -> Array:
    return np.random.default_rng(0).choice([-1.0, 1.0], size)


def _squared_columns(matrix: Matrix) -> Array:
    """The squared column norms; for an operator, an estimate of their mean."""
    if isinstance(matrix, LinearOperator):
        size = matrix.shape[1]
        return np.full(size, np.sum((matrix @ _probe(size)) ** 2) / size)
    return column_norms(matrix) ** 2
