"""What a few products say about M: a scale D for z, its norm, and the error in its products.

The error is measured where it matters. For a random ξ, and any r, the number rᵀ(M ξ) − (Mᵀr)ᵀξ has
the size of the error in the computed Mᵀr. So a few stored pairs (ξ, M ξ) measure that error at each
r with no further product, and pairs (η, Mᵀη) do the same for M z. Rounding, a nonlinear operator
and an inexact adjoint all show in those numbers. `MARGIN` times their size is taken as a bound.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from regcvx.inputs.arrays import EPS, Array
from regcvx.inputs.likelihood import DataRows
from regcvx.inputs.matrices import identity, scale_columns
from regcvx.objective import Objective
from regcvx.objective.blocks import Block
from regcvx.objective.products import OnProducts
from regcvx.proof.enclosure import Enclosure
from regcvx.proof.evidence import probes
from regcvx.proof.evidence.spectrum import AMPLE, diagonal_part
from regcvx.proof.misfit import Misfit
from regcvx.proof.statement import UP

MARGIN = 10.0  # the root mean square of the pairs is under a tenth of the truth once in 1e7 times
_PAIRS = 8
_WHITENING = 8 * EPS  # of the data: the roundings of a diagonal precision, its root and its weight
_ALIKE = (1e-3, 30.0)  # times their median: where the pairs' own noise leaves equal columns
_FAINTEST = 1e-3  # of the strongest band's diagonal: a transform spreads its rounding over all


def _size(values: list[float]) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _dot(a: Array, b: Array) -> float:
    """Return aᵀb by pairwise summation, whose rounding is less than that of the products."""
    return float(np.sum(a * b))


class Calibration:
    """The tests of one model's operator. Norms of z are ‖D z‖, and of gradients ‖g / D‖.

    Attributes
    ----------
    scale
        D, which is about the norms of M's columns.
    largest, highest, highest_is_shown
        An estimate of the largest eigenvalue of MᵀM at the given precisions, a bound above it, and
        whether the probes confirm that bound. In single precision they can't.
    product_error
        At least the error in the product of MᵀM with a unit vector.
    """

    def __init__(self, objective: OnProducts) -> None:
        self.base, self.products = objective, (products := objective.products)
        rng, (rows, size) = probes.generator(np.array(products.shape)), products.shape
        self.backward = [(y, products.adjoint(y)) for y in rng.standard_normal((_PAIRS, rows))]
        self.scale = self._column_norms()
        trials = rng.standard_normal((_PAIRS, size)) / self.scale
        self.forward = [(z, products.forward(z)) for z in trials]
        pairs = zip(self.forward, self.backward, strict=True)
        frobenius = _size([_dot(y, fit) - _dot(back, z) for (z, fit), (y, back) in pairs])
        (z, fit), weights = self.forward[0], objective.design.weights
        others = self._other_errors(objective, z, products.adjoint(fit), 0 * objective.targets.y, 1)
        # Until the norm of M is known, the Frobenius norm stands in for it.
        norm = 2 * _size([float(np.linalg.norm(fit)) for _, fit in self.forward])
        self._errors = 2 * MARGIN * frobenius, MARGIN * others / np.linalg.norm(z * self.scale)
        found = probes.largest_eigenvalue(
            lambda v: self.hessian(v, weights), size, self._product_error(norm), rng
        )
        self.largest, self.highest = found.estimate, probes.ABOVE * found.estimate
        self.highest_is_shown = bool(found.value <= self.highest)
        self.product_error = self._product_error(self.highest**0.5)

    @classmethod
    def of(cls, objective: OnProducts) -> "Calibration":
        """Return the tests of this objective's operator, which are made on first use."""
        return objective.setup(cls, lambda: cls(objective))

    def _product_error(self, norm: float) -> float:
        return float(norm * self._errors[0] + (1 + norm**2) * (self._errors[1] + _WHITENING))

    def _column_norms(self) -> Array:
        """Return estimates of them: one for each wavelet band, or one for all if they are alike."""
        squares, basis = (
            np.mean([back**2 for _, back in self.backward], axis=0),
            self.products.basis,
        )
        if basis:
            bands = np.split(squares, np.cumsum(basis.transform.sizes))
            squares = np.concatenate([np.full(len(band), band.mean()) for band in bands])
            return np.sqrt(np.maximum(squares, _FAINTEST * squares.max()) + (not squares.any()))
        if not (seen := squares > EPS**2 * squares.max() * len(squares)).any():
            return np.ones(len(squares))
        ratios = squares[seen] / np.median(squares[seen])
        if _ALIKE[0] < ratios.min() and ratios.max() < _ALIKE[1]:
            return np.full(len(squares), np.sqrt(squares[seen].mean()))
        return np.sqrt(np.where(seen, squares, np.median(squares[seen])))

    def hessian(self, v: Array, weights: tuple[float, ...]) -> Array:
        """Return D⁻¹ MᵀM D⁻¹ v, for blocks with these weights."""
        fit = self.products.forward(v / self.scale) * self.products.row_weights(weights)
        return self.products.adjoint(fit) / self.scale

    def gradient(self, objective: Objective, data: Array, z: Array) -> tuple[Array, float]:
        """Return the gradient of the least squares at z, and a bound on the norm of its error."""
        products, weights = self.products, objective.design.weights
        fit, y = products.forward(z), self.base.targets.whiten(data)
        residual = products.row_weights(weights) * (fit - y)
        gradient = products.adjoint(residual)
        in_fit = _size([_dot(own, fit) - _dot(back, z) for own, back in self.backward])
        in_adjoint = _size([_dot(residual, own) - _dot(gradient, v) for v, own in self.forward])
        others = self._other_errors(objective, z, gradient, data, self.highest)
        gain = max(weights) * self.highest**0.5  # of an error in the fit
        rounding = _WHITENING * (np.linalg.norm(fit) + np.linalg.norm(y))
        return gradient, float(MARGIN * (gain * in_fit + in_adjoint + others) + gain * rounding)

    def _other_errors(
        self, objective: Objective, z: Array, gradient: Array, data: Array, highest: float
    ) -> float:
        """Return the gradient's error from a basis that isn't orthogonal, and from whitening.

        Where a precision or a covariance is a matrix, its root is compared with the matrix itself.
        """
        error, basis, weights = 0.0, self.products.basis, objective.design.weights
        if basis:
            moved = max(weights) * highest * np.linalg.norm(z) * self.scale.max()
            error += basis.defect * (moved + np.linalg.norm(gradient) / self.scale.min())
        for k, misfit in self._correlated.items():
            source, root = self.products.sources[k], misfit.noise.root
            residual = source @ self.products.to_x(z) - objective.targets.split(data)[k]
            exact = misfit.weighted(2, Enclosure.of(residual))
            apart = source.T @ (exact.middle[0] - root.T @ (root @ residual))
            apart = basis.pull_back(apart) if basis else apart
            error += weights[k] * np.linalg.norm(apart / self.scale)
            error += 0.0 if np.isfinite(exact.radius).all() else np.inf
        return float(error)

    @cached_property
    def _correlated(self) -> dict[int, Misfit]:
        """Return the noise of each block for which it is a matrix, by the block's place."""
        found = {}
        for k, (_, block) in enumerate(self.base.design.blocks):
            if block.noise.given.ndim == 2 or block.noise.whole is not None:
                rows = DataRows(identity(size := len(block.centre)), block.centre, block.noise)
                found[k] = Misfit(Block(rows, None), size)
        return found

    @cached_property
    def convex(self) -> bool:
        """Return whether every precision is proved to be semidefinite."""
        return all(misfit.convex for misfit in self._correlated.values())

    @cached_property
    def convexity(self) -> float:
        """Return a bound below the eigenvalues of MᵀM, or 0.

        Probes are spent only where one is likely: with a prior or Tikhonov rows, or in denoising.
        """
        base = self.base
        if self.lowest >= AMPLE or not (base.prior or base.fixed or self._sees_entries):
            return self.lowest * self.convex
        found = probes.least_eigenvalue(
            lambda v: self.hessian(v, base.design.weights),
            base.n,
            self.product_error,
            probes.generator(base.targets.centre),
        )
        return max(found.value, self.lowest) * self.convex

    @property
    def _sees_entries(self) -> bool:
        """Return whether A may be the identity, given as an operator or with correlated noise."""
        z = self.forward[0][0]
        return any(A.shape[0] == len(z) and np.allclose(A @ z, z) for A in self.products.sources)

    @cached_property
    def lowest(self) -> float:
        """Return a bound below the eigenvalues of MᵀM that needs no probes; often 0.

        It comes from the rows that have one entry, as a prior's usually do, or A's in denoising.
        """
        scale = self.scale.max() * UP if self.products.basis else self.scale
        blocks = (block for _, block in self.base.design.blocks if block.noise.given.ndim == 1)
        own = (sp.csr_array(b.matrix) for b in blocks if not isinstance(b.matrix, LinearOperator))
        unit = np.ones(self.base.n) / scale
        return sum(diagonal_part(scale_columns(matrix, unit)) for matrix in own) / UP
