"""The linear algebra of refinement: corrections on one face, in double precision."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from regcvx.geometry.hulls import Hull
from regcvx.geometry.hulls.banded import PIVOT_ON_ROWS, saddle_solver
from regcvx.inputs.arrays import Array, Matrix, dense
from regcvx.inputs.matrices import gram_of, scale_columns, scale_rows, stack, symmetric_lu, thin
from regcvx.objective import Objective
from regcvx.proof.statement import Statement
from regcvx.solvers.crossover.curved import group_rows, sphere_rows

# Dependent rows share a correction in inverse proportion to these shifts of a unit diagonal. The
# first is at rounding level, and the second halfway up, for a multiplier that has no room to move.
_ROOMY, _CRAMPED = 1e-15, 1e-7
_SWEEPS = 3  # of refinement within one solve, which take those shifts out again
_FLAT = 1e-13  # of a unit diagonal: a pivot that is all rounding
_SPARSE_FLAT = 1e-9  # the same without pivoting, where it is spread over a whole null vector


def hessian_rows(objective: Objective, z: Array, signs: Array, u: Array) -> Matrix:
    """R, with RᵀR the Hessian of the Lagrangian."""
    table = objective.table
    curved = group_rows(objective, z, signs) + sphere_rows(table, -u[table.rows :])
    return stack([objective.lifted, *curved]) if curved else objective.lifted


class Reduction:
    """The Hessian and the `rest` of the active rows, on regions, scaled to about 1."""

    def __init__(
        self, objective: Objective, rows: Matrix, jacobian: Matrix, regions: Hull, rest: Array
    ) -> None:
        statement = Statement.of(objective)
        self.regions, self.rest, self.lengths = regions, rest, statement.lengths_of(jacobian[rest])
        self.units = regions.reduce(statement.scale**2) ** -0.5
        self.weight = max(objective.block_weights)
        columns = scale_columns(regions.columns(rows), self.units)
        self.hessian = gram_of(columns) / self.weight
        self.general = scale_columns(
            scale_rows(1 / self.lengths, regions.columns(jacobian[rest])), self.units
        )

    def flat_entries(self) -> Array | None:
        """Entries of z that, held still, leave no direction along which nothing changes."""
        gram = self.hessian + gram_of(self.general) if self.rest.any() else self.hessian
        count = self.regions.count
        if count == 0 or not np.isfinite(gram.diagonal()).all():
            return None
        if thin(gram):
            try:
                factor = symmetric_lu(gram + _FLAT * sp.eye_array(count))
            except RuntimeError:
                return None
            flat = factor.U.diagonal()[factor.perm_c] < _SPARSE_FLAT
        else:
            gram = np.asarray(dense(gram))
            _, order, rank, _ = la.lapack.dpstrf(gram, tol=_FLAT)
            flat = np.isin(np.arange(count), order[rank * (gram.diagonal().max() > _FLAT) :] - 1)
        return np.append(flat, False)[self.regions.labels] if flat.any() else None


class Corrector(Reduction):
    def __init__(
        self,
        objective: Objective,
        rows: Matrix,
        jacobian: Matrix,
        regions: Hull,
        rest: Array,
        roomy: Array,
    ) -> None:
        super().__init__(objective, rows, jacobian, regions, rest)
        corner, shrink = np.where(roomy[rest], _ROOMY, _CRAMPED), 1.0
        if objective.table.banded:
            corner, shrink = 0 * corner, PIVOT_ON_ROWS
        self._solve = saddle_solver(self.hessian, self.general, corner, shrink)

    def __call__(self, imbalance: Array, values: Array) -> tuple[Array, Array, float]:
        """Changes in z and in the `rest`'s multipliers, and the first's unsure share."""
        count = self.regions.count
        right = -np.append(
            self.units * self.regions.reduce(imbalance) / self.weight,
            values[self.rest] / self.lengths,
        )
        both = last = self._solve(right)
        for _ in range(_SWEEPS):
            w, v = both[:count], both[count:]
            last = self._solve(
                right - np.append(self.hessian @ w + v @ self.general, self.general @ w)
            )
            both = both + last
        size = np.abs(both[:count]).max(initial=0.0)
        unsure = float(np.abs(last[:count]).max() / size) if size else 0.0
        return (
            self.regions.expand(self.units * both[:count]),
            self.weight * both[count:] / self.lengths,
            unsure,
        )
