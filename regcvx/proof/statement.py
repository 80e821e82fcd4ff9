"""The problem exactly as it was given, and the constants that hold for all of its draws.

The solvers work on whitened rows and rounded slopes. The proof goes back to A, the precision or
covariance, and the separate factors of each slope, so that none of that rounding can matter.

Norms of z are taken as ‖D z‖, and norms of gradients as ‖g / D‖, for the diagonal `scale` D.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from regcvx.inputs.arrays import EPS, Array, Matrix, dense
from regcvx.inputs.matrices import add_columns, gram_entries, identity, scale_rows, stack
from regcvx.objective import Block, Objective
from regcvx.proof.accumulate import INFLATION
from regcvx.proof.enclosure import Enclosure, Linear, norm, quotient, total
from regcvx.proof.floors import SPARE_ROUNDINGS, definite_floor, floor

_SCALES = (1e-100, 1e100)  # any positive D is valid; within these, its square is a double
_CHEAP_ENTRIES = 500  # of z, up to which one dense factorization costs milliseconds
_CHEAP_FILL = 30  # nonzeros in a row of a sparse Gram matrix, up to which the same is true
_SOLVE_STEPS = 8  # of refinement for each double wanted: enough for a condition number of 1e14


class Misfit:
    """½ (A z − b)ᵀ P (A z − b), for one block. P lies between diag(`least`) and `spread` × that."""

    def __init__(self, block: Block, size: int) -> None:
        self.noise = block.noise
        self.matrix = add_columns(block.source, size - block.source.shape[1])
        self.forward, self.backward = Linear(self.matrix), Linear(self.matrix.T)
        given, self._precisions = self.noise.given, dict[int, Enclosure]()
        diagonal, lowest, highest = given, 1.0, 1.0
        if given.ndim == 2:
            diagonal, self._given = given.diagonal(), Linear(given)
            lowest = self._lowest = _correlation_floor(given)
            highest = np.max(abs(given) @ diagonal**-0.5 * diagonal**-0.5)
        least = 1 / (diagonal * highest) if self.noise.covariance else diagonal * lowest
        self.least = least / INFLATION * np.ones(len(block.centre))
        self.spread = highest / lowest * INFLATION**3 if lowest else np.inf

    def weighted(self, depth: int, residual: Enclosure) -> Enclosure:
        """P × the residual."""
        given = self.noise.given
        if given.ndim == 1:
            if depth not in self._precisions:
                top, bottom = (np.ones(1), given) if self.noise.covariance else (given, np.ones(1))
                self._precisions[depth] = quotient(depth, top, bottom)
            unit = given.size == 1 and given[0] == 1
            return residual if unit else total(depth, (self._precisions[depth], residual))
        if not self.noise.covariance:
            return total(depth, (self._given, residual))
        root, sizes = self.noise.root, np.sqrt(given.diagonal())
        found, left = Enclosure.of(0 * residual.middle), residual
        going = np.ones((len(left.parts), 1), dtype=bool)
        for _ in range(_SOLVE_STEPS * depth):
            step = (root.T @ (root @ left.middle[..., None]))[..., 0] * going  # row by row
            found = total(depth, (1.0, found), (1.0, step)).centre()
            before = left
            left = total(depth, (1.0, residual), (self._given, total(depth, (-1.0, found))))
            going &= (norm(left.reach, sizes) < 0.5 * norm(before.reach, sizes))[:, None]
            if not going.any():
                break
        return found.widened(norm(left.reach, sizes)[:, None] / (self._lowest * sizes) * INFLATION)


def _correlation_floor(given: Matrix) -> float:
    """The smallest eigenvalue of a precision or covariance, scaled to a unit diagonal."""
    scale = given.diagonal() ** -0.5
    unit = scale_rows(scale, scale_rows(scale, given).T)
    return definite_floor(unit, SPARE_ROUNDINGS * EPS * float(abs(unit).sum(axis=1).max()))


class Statement:
    """One for each model; the weights of a Gibbs step come from its objective.

    Attributes
    ----------
    matrix, least
        The blocks of A, stacked, and their `least`: the Hessian is at least Aᵀ diag(least) A.
    highest
        At least the Hessian's largest eigenvalue.
    """

    def __init__(self, objective: Objective) -> None:
        self.table = table = objective.table
        self.misfits = [Misfit(block, table.size) for _, block in objective.blocks]
        parts = [misfit.matrix for misfit in self.misfits]
        self.matrix = parts[0] if len(parts) == 1 else stack(parts)
        self.least = np.concatenate([misfit.least for misfit in self.misfits])
        self.forward, self.backward = Linear(table.matrix), Linear(table.matrix.T)
        self.rows = sp.csr_array(table.matrix)
        self.absolute = abs(self.rows)
        self.absolute_adjoint = sp.csr_array(self.absolute.T)
        sizes = np.sqrt(self.least @ (self.matrix * self.matrix))
        seen = sizes > 0
        self.scale = np.clip(
            np.where(seen, sizes, np.median(sizes[seen]) if seen.any() else 1), *_SCALES
        )
        absolute = abs(self.matrix)
        sums = (self.least * (absolute @ (1 / self.scale))) @ absolute / self.scale
        self._largest = max(float(sums.max()), 1.0) * INFLATION
        self.highest = self._largest * max(misfit.spread for misfit in self.misfits)
        self.scale_norm = float(norm(self.scale))
        self.lengths = self.lengths_of(self.rows)
        self.memory: tuple[Any, Any] = (None, None)  # the last face's floors, for its refinement
        self._offsets: dict[int, Enclosure] = {}
        self._costs: dict[int, Enclosure] = {}

    @classmethod
    def of(cls, objective: Objective) -> "Statement":
        return objective.shared(cls)

    def lengths_of(self, rows: Matrix) -> Array:
        """Each row's norm, as a gradient; 1 for a row of zeros."""
        lengths = np.sqrt((rows * rows) @ self.scale**-2.0) * INFLATION
        return np.where(lengths > 0, lengths, 1.0)

    def offset(self, depth: int) -> Enclosure:
        if depth not in self._offsets:
            self._offsets[depth] = quotient(depth, self.table.given.offset, self.table.unit)
        return self._offsets[depth]

    @cached_property
    def factors(self) -> Enclosure:
        """What multiplies each row's given slopes, apart from the strength. It is exact."""
        given, balls = self.table.given, np.ones(len(self.table.balls))
        return _product(np.append(given.weights, balls), np.append(self.table.unit, balls))

    def cost(self, depth: int) -> Enclosure:
        if depth not in self._costs:
            given = self.table.given
            each = total(depth, given.cost_factors)
            self._costs[depth] = total(depth, (Linear(given.costs.T), each))
        return self._costs[depth]

    @cached_property
    def floor(self) -> float:
        """The Hessian's smallest eigenvalue, which holds on every face; 0 if that is costly."""
        size = self.table.size
        if size > _CHEAP_ENTRIES and gram_entries(self.matrix) > _CHEAP_FILL * size:
            return 0.0
        return floor(self.matrix, identity(size), self.least, self.scale**2, precise=False)

    @cached_property
    def gram(self) -> tuple[Array, float]:
        """Aᵀ diag(least) A, and a bound on its error once it is summed over regions."""
        gram = dense(self.matrix.T @ scale_rows(self.least, self.matrix))
        terms = self.matrix.shape[0] + 4 * self.table.size + SPARE_ROUNDINGS
        return gram, terms * EPS * self._largest

    @cached_property
    def row_floor(self) -> float:
        """For a table of independent, banded general rows, a floor that holds for any of them."""
        if not self.table.banded:
            return 0.0
        size, metric = self.table.size, self.lengths**2
        return floor(
            identity(size), self.rows.T, self.scale**-2.0 / INFLATION, metric, precise=True
        )


def _product(one: Array, other: Array) -> Enclosure:
    """Of two vectors of doubles; as one number, if they are all the same."""
    same = len(one) and np.ptp(one) == 0 == np.ptp(other)
    found = total(2, (one[:1], other[:1]) if same else (one, other))
    return found if found.radius.any() else Enclosure.of(found.middle)
