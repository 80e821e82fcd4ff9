"""The problem exactly as it was given, and the constants that hold for all of its draws.

The solvers work on whitened rows and rounded slopes. The proof goes back to A, the precision or
covariance, and the separate factors of each slope, so that none of that rounding can matter.

Norms of z are taken as ‖D z‖, and norms of gradients as ‖g / D‖, for the diagonal `scale` D.
"""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from regcvx.inputs.arrays import Array, Matrix
from regcvx.inputs.matrices import (
    column_norms,
    gram_entries,
    identity,
    scale_columns,
    scale_rows,
    stack,
)
from regcvx.objective import Objective
from regcvx.proof.accumulate import INFLATION
from regcvx.proof.enclosure import Enclosure, Linear, norm, quotient, total
from regcvx.proof.evidence.orthogonal import least_singular_value, seem_orthogonal
from regcvx.proof.evidence.spectrum import Spectrum, diagonal_part, is_narrow
from regcvx.proof.misfit import Misfit

Kept = TypeVar("Kept")
UP = INFLATION**4  # for the roundings in evaluating one bound
_SCALES = (1e-100, 1e100)  # any positive D is valid; within these, its square is a double
_CHEAP_ENTRIES = 500  # of z, up to which one dense factorization costs milliseconds
_CHEAP_FILL = 30  # nonzeros in a row of a sparse Gram matrix, up to which the same is true


def _stacked(parts: list[Matrix]) -> Matrix:
    return parts[0] if len(parts) == 1 else stack(parts)


def _diagonal(misfits: list[Misfit]) -> Array:
    """Return the diagonal of the lower bound on the Hessian."""
    return np.asarray(sum(each.least @ (each.rows * each.rows) for each in misfits))


def _typical(sizes: Array) -> float:
    """Return the median of the positive sizes, or 0 if there are none."""
    return float(np.median(sizes[sizes > 0])) if sizes.any() else 0.0


def _common(find: Callable[[Any], Kept]) -> Kept:
    """Make a property that is found once for all the copies of a `Statement`."""

    def get(self: "Statement") -> Kept:
        if find not in self._common:
            self._common[find] = find(self)
        return self._common[find]  # type: ignore[no-any-return]

    return property(get, doc=find.__doc__)  # type: ignore[return-value]


class Statement:
    """The problem's matrices, laid out for exact products, with bounds on its Hessian.

    There is one for each model. A Gibbs step's weights come from its objective.

    Models that differ only in their data or in the slopes of f have copies of one statement.

    Attributes
    ----------
    matrix, least, deficit
        The Hessian is at least matrixᵀ diag(least) matrix − deficit D².
    highest
        At least the Hessian's largest eigenvalue.
    rows, lengths
        The table's rows, and at least the norm of each.
    """

    def __init__(self, objective: Objective) -> None:
        self.table = table = objective.table
        self._bound_hessian(objective)
        self.scale_norm = float(norm(self.scale))
        self.rows = sp.csr_array(table.matrix)
        self.adjoint = sp.csr_array(self.rows.T)
        self.absolute, self.absolute_adjoint = abs(self.rows), abs(self.adjoint)
        full = not sp.issparse(table.matrix)
        self.forward = Linear(table.matrix)
        self.backward = Linear(table.matrix.T if full else self.adjoint)
        self.lengths = self.lengths_of(self.rows)
        self._common: dict[Any, Any] = {}
        self._forget()

    def _bound_hessian(self, objective: Objective) -> None:
        """Choose the scale D, and set the bounds on the Hessian."""
        self.misfits = misfits = [
            Misfit(block, self.table.size) for _, block in objective.design.blocks
        ]
        diagonal = _diagonal(misfits)
        if singular := [each for each in misfits if each.singular]:
            for each in singular:
                each.bound_singular(_typical(diagonal))
            diagonal = _diagonal(misfits)
        self.matrix = _stacked([each.rows for each in misfits])
        self.least = np.concatenate([each.least for each in misfits])
        self.scale = np.clip(
            np.sqrt(np.where(diagonal > 0, diagonal, _typical(diagonal) or 1)), *_SCALES
        )
        self.highest = max(self._largest([(each.matrix, each.most) for each in misfits]), 1.0)
        self.deficit = self._largest([(each.matrix, each.deficit) for each in singular])

    def misfit_gradient(
        self, objective: Objective, data: Array, z: Enclosure, depth: int
    ) -> tuple[list[Any], float]:
        """Return terms for `total` that sum to the gradient of the least squares at z.

        The number is the norm of any error that they don't enclose, and matrices have none.
        """
        terms, parts = [], objective.targets.split(data)
        for (factor, alone), misfit, own in zip(
            precisions(objective), self.misfits, parts, strict=True
        ):
            weighted = total(depth, (misfit.forward, z), (-1.0, own))
            weighted = weighted if alone else misfit.weighted(depth, weighted)
            weighted = weighted if factor == 1 else total(depth, (factor, weighted))
            terms.append((misfit.backward, weighted.rounded() if z.limbs == 1 else weighted))
        return terms, 0.0

    def serve(self, objective: Objective) -> None:
        """Make this the statement that `of` returns for the objective."""
        objective.setup(Statement, lambda: self)

    def _forget(self) -> None:
        """Drop all that depends on the slopes."""
        self.__dict__.pop("factors", None)
        self._last: dict[str, tuple[Any, Any]] = {}
        self._offsets: dict[int, Enclosure] = {}
        self._costs: dict[int, Enclosure] = {}

    @classmethod
    def of(cls, objective: Objective) -> "Statement":
        """Return the objective's statement, which is built on first use."""
        return objective.shared(_statement)

    def _largest(self, parts: list[tuple[Matrix, Array]]) -> float:
        """Return at least the largest eigenvalue of Σ Aᵀ diag(w) A, from its absolute row sums."""
        sums = np.zeros(len(self.scale))
        for matrix, weights in parts:
            sizes = abs(matrix)
            with np.errstate(invalid="ignore"):
                sums += (weights * (sizes @ (1 / self.scale))) @ sizes / self.scale
        return float(np.nan_to_num(sums.max(), nan=np.inf, posinf=np.inf)) * INFLATION

    def remembered(self, name: str, key: Any, find: Callable[[], Kept]) -> Kept:
        """Return `find()`, or the last value under this name if its key is the same.

        Refinement comes back to the same face several times, so one value for each name is enough.
        """
        last = self._last.get(name)
        if last is None or last[0] != key:
            last = self._last[name] = key, find()
        return last[1]  # type: ignore[no-any-return]

    def lengths_of(self, rows: Matrix) -> Array:
        """Return at least the norm ‖row / D‖ of each row, and 1 for a row of zeros."""
        lengths = np.sqrt((rows * rows) @ self.scale**-2.0) * INFLATION
        return np.where(lengths > 0, lengths, 1.0)

    def offset(self, depth: int) -> Enclosure:
        """Return the offsets k of the table's rows, enclosed in so many doubles."""
        if depth not in self._offsets:
            self._offsets[depth] = quotient(depth, self.table.given.offset, self.table.unit)
        return self._offsets[depth]

    @cached_property
    def factors(self) -> Enclosure:
        """Return each row's weight times its unit, exactly. It multiplies the given slopes."""
        given, balls = self.table.given, np.ones(len(self.table.balls))
        found = _product(np.append(given.weights, balls), np.append(self.table.unit, balls))
        if np.all(given.shares == 1):
            return found
        return total(4, (found, np.append(given.shares, balls)))  # three doubles' digits fit in 4

    def cost(self, depth: int) -> Enclosure:
        """Return the linear term of f without the strength, enclosed in so many doubles."""
        if depth not in self._costs:
            given = self.table.given
            each = total(depth, given.cost_factors)
            self._costs[depth] = total(depth, (Linear(given.costs.T), each))
        return self._costs[depth]

    @_common
    def eigenvalue_bound(self) -> float:
        """Return at most the least eigenvalue of matrixᵀ diag(least) matrix.

        The bound holds on every face. It is 0 where a better one would be costly.
        """
        size = self.table.size
        if (
            size > _CHEAP_ENTRIES
            and gram_entries(self.matrix) > _CHEAP_FILL * size
            and not self.deficit
        ):
            rows = scale_columns(scale_rows(np.sqrt(self.least), self.matrix), 1 / self.scale)
            return diagonal_part(rows) / UP if sp.issparse(rows) else 0.0
        return Spectrum(self.matrix, identity(size), self.least, self.scale**2).least()

    def convexity(self, bound: Any, weights: tuple[float, ...]) -> Any:
        """Turn a bound like `eigenvalue_bound` into one for the Hessian with these weights."""
        return bound * min(weights) / UP - self.deficit * max(weights) * UP

    def convex(self, weights: tuple[float, ...]) -> bool:
        """Return whether the objective is proved convex.

        Only a singular precision leaves a doubt.
        """
        return (
            not self.deficit
            or self.convexity(self.eigenvalue_bound, weights) > 0
            or all(each.convex for each in self.misfits)
        )

    @cached_property
    def seen(self) -> Matrix:
        """Return rows along whose null space every misfit is exactly constant."""
        return _stacked([each.seen[0] for each in self.misfits])

    @_common
    def least_norm(self) -> float:
        """Return at least the norm of |matrix|ᵀ diag(least) |matrix|, and at least 1."""
        return max(self._largest([(self.matrix, self.least)]), 1.0)

    @_common
    def independence(self) -> float:
        """Return at most τ for any choice of general rows, where no simple row is active; often 0.

        Leaving out independent rows only raises their least singular value. So one bound serves
        every face, and it is found where that is cheap: for orthogonal rows, and on a narrow band.
        """
        general = ~self.table.edges.simple
        rows = self.rows if general.all() else self.rows[general]
        if rows.shape[0] <= rows.shape[1] and is_narrow(rows):
            weights, metric = 1 / (self.scale**2 * INFLATION), self.lengths[general] ** 2
            bound = Spectrum(identity(len(weights)), rows.T, weights, metric).least()
            return float(bound**0.5 / INFLATION)
        if not seem_orthogonal(rows):
            return 0.0
        norms = column_norms(rows.T)
        least = least_singular_value(scale_rows(1 / norms, rows))
        return float(least * np.min(norms / self.lengths[general]) / self.scale.max() / UP)

    @_common
    def rows_norm(self) -> float:
        """Return at least the 2-norm of any choice of general rows, each scaled to length 1."""
        return float(
            self._largest([(self.rows, ~self.table.edges.simple / self.lengths**2)]) ** 0.5
        )


def _statement(objective: Objective) -> Statement:
    """Return a copy of the shared statement, for this objective's slopes."""
    found = copy.copy(objective.setup(Statement, lambda: Statement(objective)))
    found.table = objective.table
    found._forget()
    return found


def is_strictly_convex(objective: Objective) -> bool:
    """Return whether the least squares alone are proved to be strictly convex in x."""
    statement = Statement.of(objective.outer or objective)
    return bool(statement.convexity(statement.eigenvalue_bound, objective.design.weights) > 0)


def precisions(objective: Objective) -> list[tuple[float, bool]]:
    """Return each block's exact factor, and whether it replaces the precision that was given."""
    found = [(weight, False) for weight in objective.design.weights]
    random = (*objective.likelihoods, objective.prior)
    for k, (level, block) in enumerate(zip(objective.levels, random, strict=False)):
        if block and block.noise.given.shape == (1,):
            found[k] = level, True
    return found


def _product(one: Array, other: Array) -> Enclosure:
    """Return the exact product of two vectors of doubles; one number if all are the same."""
    same = len(one) and np.ptp(one) == 0 == np.ptp(other)
    found = total(2, (one[:1], other[:1]) if same else (one, other))
    return found if found.radius.any() else Enclosure.of(found.middle)
