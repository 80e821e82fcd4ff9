"""Affine maps of z: x, then symbols and variables in the order in which they were met."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from regcvx.inputs.arrays import Array, Matrix


@dataclass(frozen=True, eq=False)
class Affine:
    """matrix @ z + constant. The matrix lacks the columns that were added after it was made."""

    matrix: Matrix
    constant: Array

    @classmethod
    def fixed(cls, values: Array) -> "Affine":
        return cls(sp.csr_array((len(values), 0)), values)

    @classmethod
    def of_columns(cls, columns: slice, unit: float = 1.0) -> "Affine":
        count = columns.stop - columns.start
        rows = sp.eye_array(count, columns.stop, k=columns.start, format="csr")
        return cls(unit * rows, np.zeros(count))

    @classmethod
    def stacked(cls, parts: Sequence["Affine"]) -> "Affine":
        width = max(part.matrix.shape[1] for part in parts)
        matrix = sp.vstack([part.wide(width) for part in parts], format="csr")
        return cls(matrix, np.concatenate([part.constant for part in parts]))

    def wide(self, width: int) -> Matrix:
        rows = self.matrix
        return sp.csr_array((rows.data, rows.indices, rows.indptr), (len(self), width))

    def __len__(self) -> int:
        return len(self.constant)

    def __getitem__(self, rows: Any) -> "Affine":
        return Affine(self.matrix[rows], self.constant[rows])

    def __call__(self, z: Array) -> Array:
        return np.asarray(self.wide(len(z)) @ z + self.constant)

    def mapped(self, matrix: Matrix) -> "Affine":
        matrix = sp.csr_array(matrix)
        return Affine(sp.csr_array(matrix @ self.matrix), matrix @ self.constant)

    def sums(self, owner: Array, count: int) -> "Affine":
        """A row for each of `count` owners."""
        entries = np.ones(len(owner)), (owner, np.arange(len(owner)))
        return self.mapped(sp.csr_array(entries, (count, len(owner))))

    def __mul__(self, factors: Any) -> "Affine":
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
        """A power of two near the largest coefficient, so that it scales without rounding."""
        return float(np.exp2(np.round(np.log2(np.abs(self.matrix.data).max(initial=0.0) or 1.0))))
