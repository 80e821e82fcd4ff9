"""The fit of a draw on its own face, without the penalty.

The rows that vanish at the draw, and the constraints that are active there, are held as equations.
The other constraints stay as inequalities, and the other rows of the penalty are dropped. What is
left to minimize is the least squares: the likelihoods, the Gaussian prior and any Tikhonov terms.
A ball has no flat face to hold, so it stays as an inequality wherever the draw lies.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf, dpotrs
from scipy.sparse.linalg import LinearOperator

from regcvx.geometry.entries import bounds_of
from regcvx.geometry.hulls import Hull
from regcvx.geometry.pieces import Kinks, Reading, Sphere
from regcvx.geometry.points import lift
from regcvx.geometry.table import Table
from regcvx.geometry.transform import OnTransform
from regcvx.inference.on_faces.algebra import FaceAlgebra, Factorized, Iterated
from regcvx.inference.on_faces.pivots import Ellipsoid, FaceProblem, least_squares
from regcvx.inference.on_faces.regions import DENSE_ENTRIES, on_regions
from regcvx.inputs.arrays import EPS, Array, Matrix
from regcvx.inputs.likelihood import DataRows
from regcvx.inputs.matrices import (
    column_norms,
    columns_of,
    gram_of,
    scale_columns,
    scale_rows,
    single_entries,
)
from regcvx.inputs.noise import whitener
from regcvx.objective import Objective
from regcvx.objective.blocks import Block
from regcvx.objective.products import OnProducts
from regcvx.solvers.auxiliary.completion import complete

_AUXILIARY = 1e-4  # an auxiliary variable's weight in the distance to the draw, which is about x
_PIVOT = (
    1e-6  # of a column's squared length: with pivots above it, one refinement gives every digit
)
_CANCELLED = 64 * EPS  # of a row's length: what rounding leaves of one that the regions cancel


class Refitter:
    """This refits draws of one objective, or of its reweightings.

    With `by_products`, A is used through its products alone if the terms allow that. Under one
    orthogonal wavelet the unknowns are then its coefficients. That is also the quicker way to
    denoise with such a wavelet, since conjugate gradients end after one step.
    """

    def __init__(self, objective: Objective, by_products: bool) -> None:
        """Choose the unknowns, and sort the table's rows by what a refit does with them."""
        self.given, design = objective, objective.design
        denoises = single_entries(design.matrix) and np.ptp(design.diagonal) == 0
        by_products |= denoises and bool(objective.function.terms_with(OnTransform))
        products = OnProducts.of(objective) if by_products else None
        self.base: Objective
        if products and products.has_faces:
            self.base = products
        else:
            whole = objective.tabulated().extended
            tikhonov = (_rows_on_x(block, objective.n) for block in whole.fixed)
            self.base = replace(whole, fixed=tuple(filter(None, tikhonov)))
        self.table = table = self.base.table
        self.constraints = _own_constraints(objective, table)
        self.is_entry = np.arange(table.size) < table.entries
        lower, upper = bounds_of(table)
        self.bounded = np.flatnonzero((lower > -np.inf) | (upper < np.inf))
        self.lower, self.upper = lower[self.bounded], upper[self.bounded]
        self.general = ~table.edges.simple  # rows that merging or pinning entries can't hold
        self.limiting = self.constraints & ~table.edges.unary  # the constraints that aren't bounds
        on_matrices = not isinstance(self.base, OnProducts)
        self.is_plain = on_matrices and table.edges.only and not table.hard.any()

    def fit(self, step: Objective, data: Array, x: Array, pattern: Array) -> Array | None:
        """Return the fit on the face of the draw x, or None if it isn't found.

        `step` has the precisions and the strength, and `pattern` is the face. `data` are the
        whitened data of the likelihoods and of the prior.
        """
        objective, table = self.base.reweighted_as(step), self.table
        held = table.patterns.signs_of(pattern)[: table.rows] == 0
        regions = Hull.of_simple_rows(table, held)
        if not regions.count:
            return self._entries(regions.base)
        y = np.concatenate([data, objective.targets.y[len(data) :]])
        if self.is_plain and (w := _by_cholesky(objective, regions, y)) is not None:
            return self._entries(regions.base + regions.expand(w))
        w = regions.means(self._unknowns(x))
        z = regions.base + regions.expand(w)
        equations = np.flatnonzero(held & self.general)
        inequalities = np.flatnonzero(self.limiting & ~held)
        order = np.concatenate([equations, inequalities])
        algebra, residual, unit = _algebra(objective, regions, y, z, iterate=not len(order))
        rows, needed, kept = self._rows_on(regions, order, unit, z)
        lower, upper = self._bounds_on(regions)
        mass = regions.reduce(self.is_entry)
        problem = FaceProblem(
            algebra,
            residual,
            rows,
            needed,
            equations=int(kept[: len(equations)].sum()),
            lower=(lower - w) / unit,
            upper=(upper - w) / unit,
            balls=[_on_face(ball, regions, z, mass, unit) for ball in table.balls],
            distance=np.maximum(mass, _AUXILIARY) * unit**2,
        )
        if (found := least_squares(problem)) is None:
            return None
        w = w + unit * found.change
        if len(self.bounded):  # so that an entry at its bound is exactly there
            w = np.where(
                found.sides == 0, w.clip(lower, upper), np.where(found.sides < 0, lower, upper)
            )
        z = regions.base + regions.expand(w)
        if len(inequalities):  # so that entries which a constraint has joined are exactly equal
            held[order[kept][found.held]] = True
            z = Hull.of_simple_rows(table, held).project(z)
        return self._entries(z)

    def _unknowns(self, x: Array) -> Array:
        """Return z at the draw. Auxiliary values are found only if constraints act on them."""
        if isinstance(self.base, OnProducts):
            return self.base.products.to_z(x)
        if self.table.size == len(x):
            return x
        if self._constrains_auxiliaries:
            return complete(self.given, x)
        return lift(self.table, np.append(x, np.zeros(self.table.n - len(x))))

    def _entries(self, z: Array) -> Array:
        """Return the x that belongs to z."""
        if isinstance(self.base, OnProducts):
            return self.base.products.to_x(z) + 0.0
        return z[: self.table.entries] + 0.0

    @cached_property
    def _constrains_auxiliaries(self) -> bool:
        """Whether some constraint of the model acts on a variable that isn't an entry of x."""
        return bool(self.table.column_sums(1.0 * self.constraints)[~self.is_entry].any())

    def _bounds_on(self, regions: Hull) -> tuple[Array, Array]:
        """Return the tightest lower and upper bound on any entry of each free region."""
        lower, upper = np.full(regions.count + 1, -np.inf), np.full(regions.count + 1, np.inf)
        np.maximum.at(lower, regions.labels[self.bounded], self.lower)
        np.minimum.at(upper, regions.labels[self.bounded], self.upper)
        return lower[:-1], upper[:-1]

    def _rows_on(
        self, regions: Hull, order: Array, unit: Array, z: Array
    ) -> tuple[Matrix, Array, Array]:
        """Return these rows as they act on the changes, what each needs, and which are kept.

        A row that the regions leave constant is not kept.
        """
        if not len(order):
            return np.zeros((0, regions.count)), np.zeros(0), np.zeros(0, dtype=bool)
        rows = on_regions(self.table.matrix, regions, order)
        kept = column_norms(rows.T) > _CANCELLED * self._row_lengths[order]
        rows = scale_columns(rows[kept], unit)
        lengths = column_norms(rows.T)
        needed = (self.table.offset - self.table.matrix @ z)[order[kept]]
        return scale_rows(1 / lengths, rows), needed / lengths, kept

    @cached_property
    def _row_lengths(self) -> Array:
        """The Euclidean length of each of the table's rows."""
        return column_norms(self.table.matrix.T)


def _rows_on_x(block: Block, entries: int) -> Block | None:
    """Return the squares that act on x alone, or None if there are none.

    Those of auxiliary variables, as in Huber's function, are a part of the penalty.
    """
    if not block.diagonal[entries:].any():
        return block
    if not (count := len(kept := np.flatnonzero(abs(block.matrix[:, entries:]).sum(axis=1) == 0))):
        return None
    return Block.of(
        DataRows(block.matrix[kept], block.target[kept], whitener("a weight", 1, count))
    )


def _own_constraints(objective: Objective, table: Table) -> Array:
    """Return a mask of the rows that are the model's constraints.

    The table's other hard rows only state a penalty, as s ≥ t and s ≥ −t do for |t|. They belong to
    a maximum, or to a CVXPY term that has no constraints of its own.
    """
    given, flat = objective.function, table.function
    penalties = {
        name
        for name, piece in zip(given.names, given.given, strict=True)
        if isinstance(piece, Reading) and not getattr(piece.source, "constraints", None)
    }
    own = {
        k: np.full(
            1 if isinstance(piece, Sphere) else len(piece.offset),
            isinstance(piece, Kinks) and piece.hard and name not in penalties,
        )
        for k, (name, piece) in enumerate(zip(flat.names, flat.given, strict=True))
    }
    return table.patterns.from_pieces(own)[: table.rows] > 0


def _by_cholesky(objective: Objective, regions: Hull, y: Array) -> Array | None:
    """Return the regions' values with no constraints, or None unless that is small and well posed.

    This is the general method's first solve without its bookkeeping, which would take longer than
    a whole draw of a small lasso or of TV denoising does.
    """
    if len(y) * regions.count > DENSE_ENTRIES:
        return None
    M = objective.design.matrix
    columns, target = on_regions(M, regions), y - M @ regions.base
    factor, failed = dpotrf(columns.T @ columns)
    if failed or np.any(
        factor.diagonal() ** 2 <= _PIVOT * regions.reduce(objective.design.diagonal)
    ):
        return None
    w = dpotrs(factor, target @ columns)[0]
    return np.asarray(w + dpotrs(factor, (target - columns @ w) @ columns)[0])


def _algebra(
    objective: Objective, regions: Hull, y: Array, z: Array, iterate: bool
) -> tuple[FaceAlgebra, Array, Array]:
    """Return the least squares on the regions, its residual at z, and each region's unit.

    A unit makes the region's column about 1 long. `iterate` allows conjugate gradients.
    """
    design, count = objective.design, regions.count
    M = design.lifted
    residual = y - M @ z
    if isinstance(M, LinearOperator):
        unit = (design.curvature * regions.reduce(np.ones(len(z)))) ** -0.5
        columns = LinearOperator(
            (len(y), count),
            lambda d: M.matvec(regions.expand(unit * d)),
            lambda r: unit * regions.reduce(M.rmatvec(r)),
            dtype=float,
        )
        if iterate:
            return Iterated(columns, residual), residual, unit
        columns = columns_of(columns) / unit
    else:
        columns = on_regions(M, regions)
    gram = gram_of(columns)
    # A region whose entries' columns cancel is measured by those, so that its rounding stays small.
    apart = np.bincount(regions.labels[: objective.n], design.diagonal, count + 1)[:-1]
    squares = np.maximum(gram.diagonal(), apart)
    if not (seen := squares > 0).all():
        squares[~seen] = np.median(squares[seen]) if seen.any() else 1.0
    unit = squares**-0.5
    if sp.issparse(gram):
        gram = sp.csr_array(gram)
    return (
        Factorized(scale_columns(columns, unit), scale_rows(unit, scale_columns(gram, unit))),
        residual,
        unit,
    )


def _on_face(ball: Sphere, regions: Hull, z: Array, mass: Array, unit: Array) -> Ellipsoid:
    """Return a ball as a constraint on the changes from z. `mass` counts each region's entries."""
    entries = len(ball.offset)
    away = np.pad((ball.offset - z[:entries]) / ball.radius, (0, len(z) - entries))
    means = regions.reduce(away) / np.maximum(mass, 1)
    rest = np.sum((away - regions.expand(means))[:entries] ** 2)
    return Ellipsoid(mass * (unit / ball.radius) ** 2, means * ball.radius / unit, float(rest))
