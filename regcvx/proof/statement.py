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

from regcvx.inputs.arrays import EPS, Array, Matrix, dense
from regcvx.inputs.matrices import (
    column_norms,
    gram_entries,
    identity,
    scale_columns,
    scale_rows,
    stack,
)
from regcvx.linalg.cholesky import SPARE_ROUNDINGS
from regcvx.objective import Objective
from regcvx.proof.accumulate import INFLATION
from regcvx.proof.enclosure import Enclosure, Linear, norm, quotient, total
from regcvx.proof.misfit import Misfit
from regcvx.proof.orthogonal import least_singular_value, seem_orthogonal
from regcvx.proof.spectrum import Spectrum, diagonal_part, is_narrow

Kept = TypeVar("Kept")
UP = INFLATION**4  # for the roundings in evaluating one bound
_SCALES = (1e-100, 1e100)  # any positive D is valid; within these, its square is a double
_CHEAP_ENTRIES = 500  # of z, up to which one dense factorization costs milliseconds
_CHEAP_FILL = 30  # nonzeros in a row of a sparse Gram matrix, up to which the same is true


def _stacked(parts: list[Matrix]) -> Matrix:
    return parts[0] if len(parts) == 1 else stack(parts)


def _diagonal(misfits: list[Misfit]) -> Array:
    return np.asarray(sum(each.least @ (each.rows * each.rows) for each in misfits))


def _typical(sizes: Array) -> float:
    return float(np.median(sizes[sizes > 0])) if sizes.any() else 0.0


def _common(find: Callable[[Any], Kept]) -> Kept:
    """Make a property that is found once for all the copies of a `Statement`."""

    def get(self: "Statement") -> Kept:
        if find not in self._common:
            self._common[find] = find(self)
        return self._common[find]  # type: ignore[no-any-return]

    return property(get, doc=find.__doc__)  # type: ignore[return-value]


class Statement:
    """One for each model; the weights of a Gibbs step come from its objective.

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
        self.misfits = misfits = [Misfit(block, table.size) for _, block in objective.design.blocks]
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
        self.scale_norm = float(norm(self.scale))
        self.highest = max(self._largest([(each.matrix, each.most) for each in misfits]), 1.0)
        self.deficit = self._largest([(each.matrix, each.deficit) for each in singular])
        self.rows = sp.csr_array(table.matrix)
        self.adjoint = sp.csr_array(self.rows.T)
        self.absolute, self.absolute_adjoint = abs(self.rows), abs(self.adjoint)
        full = not sp.issparse(table.matrix)
        self.forward = Linear(table.matrix)
        self.backward = Linear(table.matrix.T if full else self.adjoint)
        self.lengths = self.lengths_of(self.rows)
        self._common: dict[Any, Any] = {}
        self._forget()

    def _forget(self) -> None:
        """Drop all that depends on the slopes."""
        self.__dict__.pop("factors", None)
        self._last: dict[str, tuple[Any, Any]] = {}
        self._offsets: dict[int, Enclosure] = {}
        self._costs: dict[int, Enclosure] = {}

    @classmethod
    def of(cls, objective: Objective) -> "Statement":
        return objective.shared(_statement)

    def _largest(self, parts: list[tuple[Matrix, Array]]) -> float:
        """At least the largest eigenvalue of Σ Aᵀ diag(w) A, by its absolute row sums."""
        sums = np.zeros(len(self.scale))
        for matrix, weights in parts:
            sizes = abs(matrix)
            with np.errstate(invalid="ignore"):
                sums += (weights * (sizes @ (1 / self.scale))) @ sizes / self.scale
        return float(np.nan_to_num(sums.max(), nan=np.inf, posinf=np.inf)) * INFLATION

    def remembered(self, name: str, key: Any, find: Callable[[], Kept]) -> Kept:
        """The last value of each name is kept, since refinement comes back to the same face."""
        last = self._last.get(name)
        if last is None or last[0] != key:
            last = self._last[name] = key, find()
        return last[1]  # type: ignore[no-any-return]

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

    @_common
    def eigenvalue_bound(self) -> float:
        """On the least eigenvalue of matrixᵀ diag(least) matrix. It holds on every face."""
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
        """From such a bound to one on the true Hessian, whose blocks have these weights."""
        return bound * min(weights) / UP - self.deficit * max(weights) * UP

    def convex(self, weights: tuple[float, ...]) -> bool:
        """Whether the objective is proved to be. Only a singular P leaves a doubt."""
        return (
            not self.deficit
            or self.convexity(self.eigenvalue_bound, weights) > 0
            or all(each.convex for each in self.misfits)
        )

    @cached_property
    def seen(self) -> Matrix:
        """Rows along whose null space every misfit is exactly constant."""
        return _stacked([each.seen[0] for each in self.misfits])

    @_common
    def gram(self) -> tuple[Array, float]:
        """matrixᵀ diag(least) matrix, and a bound on its error once it is summed over regions."""
        gram = dense(self.matrix.T @ scale_rows(self.least, self.matrix))
        terms = self.matrix.shape[0] + 4 * self.table.size + SPARE_ROUNDINGS
        return gram, terms * EPS * max(self._largest([(self.matrix, self.least)]), 1.0)

    @_common
    def independence(self) -> float:
        """At most τ of any of the general rows, where no simple row is active; often 0.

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
        """At least the 2-norm of any of the general rows, as unit rows."""
        return float(
            self._largest([(self.rows, ~self.table.edges.simple / self.lengths**2)]) ** 0.5
        )


def _statement(objective: Objective) -> Statement:
    found = copy.copy(objective.setup(Statement, lambda: Statement(objective)))
    found.table = objective.table
    found._forget()
    return found


def is_strictly_convex(objective: Objective) -> bool:
    """Return whether the least squares alone are proved to be strictly convex in x."""
    statement = Statement.of(objective.outer or objective)
    return bool(statement.convexity(statement.eigenvalue_bound, objective.design.weights) > 0)


def precisions(objective: Objective) -> list[tuple[float, bool]]:
    """For each block an exact factor, and whether it stands in place of the given precision."""
    found = [(weight, False) for weight in objective.design.weights]
    random = (*objective.likelihoods, objective.prior)
    for k, (level, block) in enumerate(zip(objective.levels, random, strict=False)):
        if block and block.noise.given.shape == (1,):
            found[k] = level, True
    return found


def _product(one: Array, other: Array) -> Enclosure:
    """Of two vectors of doubles; as one number, if they are all the same."""
    same = len(one) and np.ptp(one) == 0 == np.ptp(other)
    found = total(2, (one[:1], other[:1]) if same else (one, other))
    return found if found.radius.any() else Enclosure.of(found.middle)
