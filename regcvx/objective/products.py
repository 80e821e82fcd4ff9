"""The least-squares matrix M as counted products, and the objective that uses them.

Under a single orthogonal wavelet W, the unknowns z are the coefficients. M W⁻¹ is then the
operator, and the penalty is a weighted sum over single entries, or over pairs if x is complex.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator

from regcvx.geometry.hulls import Hull
from regcvx.geometry.pieces import Kinks, Piece, Quadratic
from regcvx.geometry.table import Table
from regcvx.geometry.tabulation import table_of
from regcvx.geometry.transform import OnTransform, Transform
from regcvx.inputs.arrays import EPS, Array, Matrix
from regcvx.inputs.matrices import identity
from regcvx.inputs.operators import require_adjoint
from regcvx.inputs.resources import report_work
from regcvx.objective import Objective, adjoint_mismatch
from regcvx.objective.blocks import Block
from regcvx.objective.design import Design

_ROUNDED_FILTER = 50 * EPS  # a transpose that is further from the inverse is refined once


class OutOfProducts(Exception):
    """A solve has taken as many products as its cap allows."""


class Basis:
    """The coefficients z = W x of an orthogonal transform: the details, then the approximation.

    A tabulated filter is orthogonal only to about twelve digits. One step of refinement then turns
    Wᵀ into W⁻¹. `defect` is the relative error that is left, as one random vector shows it.
    """

    def __init__(self, transform: Transform) -> None:
        self.transform, self.details, self.refined = transform, int(transform.sizes.sum()), False
        self.defect = self._measured_defect()
        if self.defect > _ROUNDED_FILTER:
            self.refined = True
            self.defect = self._measured_defect()

    def _measured_defect(self) -> float:
        z = np.random.default_rng(0).standard_normal(self.transform.grid.size)
        return float(np.linalg.norm(self.analyse(self.synthesise(z)) - z) / np.linalg.norm(z))

    def analyse(self, x: Array) -> Array:
        """Return W x."""
        return np.concatenate(self.transform.forward(x))

    def _transposed(self, z: Array) -> Array:
        return self.transform.adjoint(z[: self.details], z[self.details :])

    def _correction(self, z: Array) -> Array:
        return 2 * z - self.analyse(self._transposed(z)) if self.refined else z

    def synthesise(self, z: Array) -> Array:
        """Return W⁻¹ z."""
        return self._transposed(self._correction(z))

    def pull_back(self, gradient: Array) -> Array:
        """Return the transpose of `synthesise`, which turns a gradient by x into one by z."""
        return self._correction(self.analyse(gradient))


class Products:
    """Products with the whitened blocks at their given precisions, and with their transposes."""

    def __init__(self, objective: Objective, basis: Basis | None) -> None:
        adjoint_mismatch(objective)
        blocks = [block for _, block in objective.design.blocks]
        self.basis, self.count, self.cap = basis, 0, np.inf
        self.sources = [_cheapest(block) for block in blocks]
        self.parts = [
            block.matrix if source is block.source else block.noise.whiten_matrix(source)
            for block, source in zip(blocks, self.sources, strict=True)
        ]
        self.transposed = [part.T for part in self.parts]
        self.sizes = [part.shape[0] for part in self.parts]
        self.shape = sum(self.sizes), objective.n

    def begin(self, cap: float) -> None:
        """Start counting the products of a new solve, which may take so many."""
        self.count, self.cap = 0, cap

    def lift_cap(self) -> None:
        """Allow any number of products, as between two solves."""
        self.cap = np.inf

    @contextmanager
    def uncapped(self) -> Iterator[None]:
        """Allow products that don't count against the solve's cap."""
        cap, count, self.cap = self.cap, self.count, np.inf
        try:
            yield
        finally:
            self.cap = cap + self.count - count

    def to_x(self, z: Array) -> Array:
        return self.basis.synthesise(z) if self.basis else z

    def to_z(self, x: Array) -> Array:
        return self.basis.analyse(x) if self.basis else x

    def forward(self, z: Array) -> Array:
        self.count += 1
        if self.count > self.cap:
            raise OutOfProducts
        report_work(self.count)
        x = self.to_x(z.ravel())
        return np.concatenate([part @ x for part in self.parts])

    def adjoint(self, y: Array) -> Array:
        each = zip(self.transposed, np.split(y.ravel(), np.cumsum(self.sizes)[:-1]), strict=True)
        first, *others = (part @ own for part, own in each)
        gradient = sum(others, first)
        return np.asarray(self.basis.pull_back(gradient) if self.basis else gradient)

    def row_weights(self, weights: tuple[float, ...]) -> Array | float:
        """Return each row's weight, from each block's."""
        return weights[0] if len(set(weights)) == 1 else np.repeat(weights, self.sizes)


def _cheapest(block: Block) -> Matrix:
    """Return the operator that a small A was tabulated from, if it still serves; or else A."""
    if (operator := block.rows.original.operator) is None:
        return block.source
    try:
        require_adjoint("A", operator)
    except NotImplementedError:
        return block.source
    return operator


def _has_kinks(piece: Piece) -> bool:
    """Return whether a piece is neither among the least squares, nor penalized rows of zeros."""
    idle = type(piece) is Kinks and not (piece.hard or abs(piece.matrix).sum())
    return not (idle or isinstance(piece, Quadratic))


@dataclass(frozen=True, eq=False)
class _CountedDesign(Design):
    products: Products

    @cached_property
    def matrix(self) -> Matrix:
        products, roots = self.products, self.products.row_weights(self.weights) ** 0.5
        return LinearOperator(
            products.shape,
            lambda z: roots * products.forward(z),
            lambda y: products.adjoint(roots * y.ravel()),
            dtype=float,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class OnProducts(Objective):
    """The objective in the unknowns z, whose M is known through `products` alone.

    `in_x` is the table of f in the entries of x, whose rows and signs are in the same order.
    """

    products: Products
    in_x: Table

    @classmethod
    def of(cls, objective: Objective) -> "OnProducts":
        function, table, basis = objective.function, objective.table, None
        kinked = [k for k, piece in enumerate(function.given) if _has_kinks(piece)]
        piece = function.given[kinked[0]] if len(kinked) == 1 else None
        if isinstance(piece, OnTransform) and piece.transform.is_orthogonal:
            basis, given = Basis(piece.transform), list(function.given)
            given[kinked[0]] = piece.on_rows(identity(objective.n)[np.flatnonzero(piece.kept)])
            table = table_of(replace(function, given=tuple(given)), table.sensitivity)
        own = {item.name: getattr(objective, item.name) for item in fields(Objective)}
        own |= {"table": table, "_shared": {}, "_setup": {}}
        return cls(**own, products=Products(objective, basis), in_x=objective.table)

    @property
    def has_faces(self) -> bool:
        """Return whether every row is simple in z, so that products can prove a face.

        Groups of such rows must lie apart.
        """
        simple = self.table.edges.only or self.table.separate is not None
        return simple and not (self.function.lifted or self.function.tilted)

    def hessian_on(self, regions: Hull, unit: Array) -> Callable[[Array], Array]:
        """Return the product with MᵀM in the regions' values, each in its own unit."""
        design = self.design
        return lambda w: (
            unit * regions.reduce(design.adjoint @ (design.matrix @ regions.expand(unit * w)))
        )

    @cached_property
    def design(self) -> Design:
        return _CountedDesign(self.weighted_blocks(), self.table.size, self.products)
