"""One term of the least squares: a likelihood, the prior, or Tikhonov rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator

from regcvx.inputs.arrays import Array, Matrix, dense
from regcvx.inputs.evidence import silent
from regcvx.inputs.likelihood import DataRows
from regcvx.inputs.matrices import column_norms
from regcvx.inputs.noise import Whitener

# A Poisson mean so small gives 0 nearly always, which shows nothing of its variance.
_NO_COUNT = 1e-2


@dataclass(frozen=True, eq=False)
class Block:
    """Least-squares rows ½‖W (source x − centre)‖², and their whitened `matrix`."""

    rows: DataRows
    matrix: Matrix
    _kept: dict[str, Array] = field(default_factory=dict)  # what depends on the matrix alone

    @classmethod
    def of(cls, rows: DataRows, known: Sequence["Block"] = ()) -> "Block":
        """Return the block; a `known` one that differs only in its data lends it its matrices."""
        for other in known:
            own, theirs = rows.noise, other.noise
            same_number = own.given.shape == (1,) == theirs.given.shape and (
                (own.given[0], own.covariance) == (theirs.given[0], theirs.covariance)
            )
            if other.source is rows.matrix and (own is theirs or same_number):
                return cls(rows, other.matrix, other._kept)
        return cls(rows, rows.noise.whiten_matrix(rows.matrix))

    def shares_matrix(self, other: "Block") -> bool:
        """Return whether the two blocks differ at most in their data."""
        return self._kept is other._kept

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
        """Return the scalar precision that is folded into the rows."""
        return self.noise.level

    @property
    def diagonal(self) -> Array:
        """Return the diagonal of matrixᵀ matrix."""
        if "diagonal" not in self._kept:
            self._kept["diagonal"] = _squared_columns(self.matrix)
        return self._kept["diagonal"]

    @cached_property
    def target(self) -> Array:
        """Return the whitened data."""
        return self.noise.whiten(self.centre)

    @cached_property
    def silent(self) -> Array:
        """Return a mask of the data that x can't reach and that are 0, as padding is."""
        return silent(self.matrix, self.target)

    @cached_property
    def evidence(self) -> int:
        """Return how many of its data say something about the noise level.

        A count of 0 says nothing where its fitted mean is about 0 too.
        """
        quiet = self.silent
        if counted := self.rows.counted:
            least = (_NO_COUNT + counted.floor) * counted.dispersion
            quiet = quiet | ((self.noise.given <= least) & (self.centre + counted.background == 0))
        return len(self.centre) - int(quiet.sum())

    @property
    def gram(self) -> Array:
        """Return matrixᵀ matrix, as a dense array."""
        if "gram" not in self._kept:
            self._kept["gram"] = dense(self.matrix.T @ self.matrix)
        return self._kept["gram"]


Weighted = list[tuple[float, Block]]  # each block, with the weight of its squared residual


def _probe(size: int) -> Array:
    return np.random.default_rng(0).choice([-1.0, 1.0], size)


def _squared_columns(matrix: Matrix) -> Array:
    """Return the squared column norms; for an operator, an estimate of their mean."""
    if isinstance(matrix, LinearOperator):
        size = matrix.shape[1]
        return np.full(size, np.sum((matrix @ _probe(size)) ** 2) / size)
    return column_norms(matrix) ** 2
