"""Cholesky factorizations L S Lᵀ, with S a diagonal of signs, and their backward errors.

Each entry of the matrix is off by at most (terms + 1) ε (|L| |L|ᵀ), in any order of summing
(Higham, *Accuracy and Stability of Numerical Algorithms*, Theorem 10.3). A factor's `errors` are
the row sums of that, so L S Lᵀ is at most the matrix plus diag(errors).
"""

from functools import cached_property
from typing import Self

import numpy as np
import scipy.linalg as la

from regcvx.inputs.arrays import EPS, Array
from regcvx.inputs.resources import require_memory
from regcvx.linalg import supernodes
from regcvx.linalg.ordering import Analysis
from regcvx.linalg.supernodes import Supernodes

SPARE_ROUNDINGS = 16  # for square roots, scalings and a shift, beside those of the sums
ADVICE = "use solver='matrix-free' or rc.ADMM(...), which need only products"


class DenseFactor:
    """The Cholesky factor of a dense matrix, which it overwrites.

    If the matrix isn't definite, the errors are infinite.
    """

    def __init__(self, matrix: Array) -> None:
        self.lower, self.failed = la.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        self.positives = 0 if self.failed else len(matrix)

    @cached_property
    def errors(self) -> Array:
        """Return the row sums of the bound on the backward error."""
        if self.failed:
            return np.full(len(self.lower), np.inf)
        sizes = np.abs(self.lower)
        return np.asarray((len(sizes) + SPARE_ROUNDINGS) * EPS * (sizes @ sizes.sum(axis=0)))

    def solve(self, right: Array) -> Array:
        """Solve for a vector, or for each column."""
        if right.ndim == 1:  # LAPACK's own solve is several times slower for one vector
            half = la.blas.dtrsv(self.lower, right, lower=True)
            return np.asarray(la.blas.dtrsv(self.lower, half, lower=True, trans=1))
        return np.asarray(la.lapack.dpotrs(self.lower, right, lower=True)[0])


class SupernodalFactor:
    """The factors L S Lᵀ of a matrix that is stored in panels, whose `values` it overwrites.

    With `least`, the pivots are made to have its signs and at least its sizes, and the errors then
    mean nothing.
    """

    def __init__(self, order: Array, nodes: Supernodes, values: Array, least: Array | None) -> None:
        self.order, self.nodes, self.values = order, nodes, values
        least = np.zeros(len(order)) if least is None else least[order]
        self.signs = supernodes.factorize(nodes, values, least)
        self.positives = int(np.sum(self.signs > 0))

    @classmethod
    def sparse(cls, analysis: Analysis, lower: Array, least: Array | None = None) -> Self:
        """Factorize the matrix that has these values in the analysis's `lower` triangle."""
        require_memory(8.0 * analysis.entries, "a sparse factorization", ADVICE)
        values = np.zeros(analysis.entries)
        values[analysis.places] = lower
        return cls(analysis.order, analysis.nodes, values, least)

    @classmethod
    def dense(cls, matrix: Array) -> Self:
        """Factorize a dense matrix that need not be definite."""
        size = len(matrix)
        columns = np.append(np.arange(0, size, supernodes.WIDEST), size)
        rows, heights = [np.arange(first, size) for first in columns], size - columns[:-1]
        ends = (np.append(0, np.cumsum(each)) for each in (heights, heights * np.diff(columns)))
        nodes = Supernodes(columns, next(ends), np.concatenate(rows), next(ends))
        panels = [matrix[a:, a:b].ravel() for a, b in zip(columns, columns[1:], strict=False)]
        return cls(np.arange(size), nodes, np.concatenate(panels), None)

    @cached_property
    def errors(self) -> Array:
        """Return the row sums of the bound on the backward error."""
        sums, terms = supernodes.growth(self.nodes, self.values)
        found = np.empty(len(sums))
        found[self.order] = (terms + SPARE_ROUNDINGS) * EPS * sums
        return np.where(found < np.inf, found, np.inf)

    def solve(self, right: Array) -> Array:
        """Solve for a vector, or for each column."""
        x, found = np.ascontiguousarray(right[self.order]), np.empty(right.shape)
        method = supernodes.solve if x.ndim == 1 else supernodes.solve_many
        method(self.nodes, self.values, self.signs, x)
        found[self.order] = x
        return found
