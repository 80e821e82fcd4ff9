"""This module defines affine maps of the vector z, in which a CVXPY expression is read.

z begins with x. It grows by a column for each of the user's own variables, and for each entry of a
nonlinear atom (a *symbol*), in the order in which the reader meets them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from regcvx.inputs.arrays import Array, Matrix


@dataclass(frozen=True, eq=False)
class Affine:
    """This is the map from z to matrix @ z + constant, with a sparse matrix.

    z grows while an expression is read. So the matrix lacks the columns that were added after it
    was made, and those count as zeros. Maps can be added, scaled, and indexed by row.
    """

    matrix: Matrix
    constant: Array

    @classmethod
    def fixed(cls, values: Array) -> "Affine":
        """Return the constant map that has these values."""
        return cls(sp.csr_array((len(values), 0)), values)

    @classmethod
    def of_columns(cls, columns: slice, unit: float = 1.0) -> "Affine":
        """Return the map that picks these entries of z, and multiplies them by `unit`."""
        count = columns.stop - columns.start
        rows = sp.eye_array(count, columns.stop, k=columns.start, format="csr")
        return cls(unit * rows, np.zeros(count))

    @classmethod
    def stacked(cls, parts: Sequence["Affine"]) -> "Affine":
        """Return the map that has the rows of all the parts, in order."""
        width = max(part.matrix.shape[1] for part in parts)
        matrix = sp.vstack([part.wide(width) for part in parts], format="csr")
        return cls(matrix, np.concatenate([part.constant for part in parts]))

    def wide(self, width: int) -> Matrix:
        """Return the matrix, filled out with columns of zeros to this width."""
        rows = self.matrix
        return sp.csr_array((rows.data, rows.indices, rows.indptr), (len(self), width))

    def __len__(self) -> int:
        return len(self.constant)

    def __getitem__(self, rows: Any) -> "Affine":
        return Affine(self.matrix[rows], self.constant[rows])

    def __call__(self, z: Array) -> Array:
        return np.asarray(self.wide(len(z)) @ z + self.constant)

    def mapped(self, matrix: Matrix) -> "Affine":
        """Return this map followed by a product with the matrix."""
        matrix = sp.csr_array(matrix)
        return Affine(sp.csr_array(matrix @ self.matrix), matrix @ self.constant)

    def sums(self, owner: Array, count: int) -> "Affine":
        """Return the map with `count` rows, whose row k sums the rows i that have owner[i] = k."""
        entries = np.ones(len(owner)), (owner, np.arange(len(owner)))
        return self.mapped(sp.csr_array(entries, (count, len(owner))))

    def __mul__(self, factors: Any) -> "Affine":
        """Return the map with its rows multiplied by one number, or by one for each."""
        return self.mapped(sp.diags_array(factors * np.ones(len(self))))

    def __neg__(self) -> "Affine":
        return Affine(-self.matrix, -self.constant)

    def __add__(self, other: "Affine") -> "Affine":
        width = max(self.matrix.shape[1], other.matrix.shape[1])
        return Affine(self.wide(width) + other.wide(width), self.constant + other.constant)

    def __sub__(self, other: "Affine") -> "Affine":
        return self + -other

    @property
    def unit(self) -> float:
        """Return a power of two near the largest coefficient, by which scaling doesn't round."""
        return float(np.exp2(np.round(np.log2(np.abs(self.matrix.data).max(initial=0.0) or 1.0))))
