"""One block's ½ (A z − b)ᵀ P (A z − b), with P as the user gave it."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from regcvx.inputs.arrays import EPS, Array, Matrix, compact
from regcvx.inputs.matrices import add_columns, gram_of, scale_columns, scale_rows
from regcvx.inputs.noise import whitener
from regcvx.linalg.cholesky import SPARE_ROUNDINGS
from regcvx.linalg.doubled import DoubledNormal
from regcvx.linalg.normal import symmetric
from regcvx.objective.blocks import Block
from regcvx.proof.accumulate import INFLATION
from regcvx.proof.enclosure import Enclosure, Linear, joined, norm, quotient, total
from regcvx.proof.evidence.spectrum import DOUBLED_WORK, least_eigenvalue

_SOLVE_STEPS = 8  # of refinement for each double wanted: enough for a condition number of 1e14
_HEAVIEST = 1e4  # times the other blocks: a singular P counts for no more, or its rounding would
# How far below 0 the eigenvalues of a singular P are tried to be, on a unit diagonal.
_DEFICITS, _DOUBLED_DEFICITS = (1e-13, 1e-10, 1e-7), (1e-26, 1e-17, 1e-15)


def _scaled(matrix: Matrix, scale: Array) -> Matrix:
    return scale_rows(scale, scale_columns(matrix, scale))


def _row_sum(matrix: Matrix) -> float:
    """Return at least the largest absolute row sum, which bounds a symmetric matrix's 2-norm."""
    return float(abs(matrix).sum(axis=1).max()) * INFLATION


def _range(given: Matrix) -> tuple[float, float]:
    """Return bounds below and above a symmetric matrix's eigenvalues, scaled to a unit diagonal.

    The lower bound is 0 if the matrix isn't proved definite.
    """
    unit = _scaled(given, given.diagonal() ** -0.5)
    highest = _row_sum(unit)
    return least_eigenvalue(
        symmetric(unit), unit.shape[0], SPARE_ROUNDINGS * EPS * highest
    ), highest


class _Inverse:
    """Encloses C⁻¹ times a vector by iterative refinement, where `root` W has WᵀW ≈ C⁻¹.

    If the residual left is r and C ≥ λ diag(C), the error is at most ‖r‖ / λ in that scaling.
    """

    def __init__(self, matrix: Matrix, root: Matrix, lowest: float) -> None:
        self.matrix, self.root, self.lowest = Linear(matrix), root, lowest
        self.sizes = np.sqrt(matrix.diagonal())

    def __call__(self, depth: int, right: Enclosure) -> Enclosure:
        found, left = Enclosure.of(0 * right.middle), right
        going = np.ones((len(left.parts), 1), dtype=bool)
        for _ in range(_SOLVE_STEPS * depth):
            step = np.array([self.root.T @ (self.root @ row) for row in left.middle]) * going
            found = total(depth, (1.0, found), (1.0, step)).centre()
            before = left
            left = total(depth, (1.0, right), (self.matrix, total(depth, (-1.0, found))))
            going &= (norm(left.magnitude, self.sizes) < 0.5 * norm(before.magnitude, self.sizes))[
                :, None
            ]
            if not going.any():
                break
        error = norm(left.magnitude, self.sizes)[:, None] / (self.lowest * self.sizes)
        return found.widened(error * INFLATION)


class Misfit:
    """One block's misfit, with bounds on its Hessian Aᵀ P A.

        rowsᵀ diag(least) rows − Aᵀ diag(deficit) A ≤ Aᵀ P A ≤ Aᵀ diag(most) A

    For a P that is proved definite, `rows` is A and there is no deficit.
    """

    def __init__(self, block: Block, size: int) -> None:
        self.noise = noise = block.noise
        self.rows = self.matrix = add_columns(block.source, size - block.source.shape[1])
        self.forward, self.backward = Linear(self.matrix), Linear(self.matrix.T)
        self._precisions: dict[int, Enclosure] = {}
        count = len(block.centre)
        self.given = given = noise.given if noise.whole is None else noise.whole
        diagonal = given * np.ones(count) if given.ndim == 1 else given.diagonal()[:count]
        lowest = 1.0
        highest = 1.0
        if given.ndim == 2:  # a Schur complement's eigenvalues are within those of the whole
            lowest, highest = _range(given)
            self._product = Linear(given[:count])
        if given.ndim == 2 and noise.covariance:
            self._inverse = _Inverse(given, noise.root, lowest)
        elif noise.whole is not None:
            gone = given[count:][:, count:]
            root = whitener(
                "noise_precision",
                gone if gone.shape[0] > 1 else gone.diagonal(),
                gone.shape[0],
                covariance=True,
            ).root
            self._coupling = Linear(-given[count:][:, :count])
            self._inverse = _Inverse(gone, root, lowest)
        with np.errstate(divide="ignore"):
            ends = (
                1 / np.outer([highest, lowest], diagonal)
                if noise.covariance
                else np.outer([lowest, highest], diagonal)
            )
        self.least = noise.factor * ends[0] / INFLATION
        self.most = noise.factor * ends[1] * INFLATION
        self.deficit = np.zeros(count)
        self.singular = lowest == 0 and not noise.covariance and noise.whole is None

    def weighted(self, depth: int, residual: Enclosure) -> Enclosure:
        """Enclose P times the residual."""
        given, noise = self.given, self.noise
        if given.ndim == 1:
            if depth not in self._precisions:
                top, bottom = (np.ones(1), given) if noise.covariance else (given, np.ones(1))
                self._precisions[depth] = quotient(depth, top, bottom)
            unit = given.size == 1 and given[0] == 1
            return residual if unit else total(depth, (self._precisions[depth], residual))
        if noise.covariance:
            return self._inverse(depth, residual)
        if noise.whole is not None:
            residual = joined(residual, self.of_missing(depth, residual))
        found = total(depth, (self._product, residual))
        return found if noise.factor == 1 else total(depth, (noise.factor, found))

    def of_missing(self, depth: int, residual: Enclosure) -> Enclosure:
        """Return the residuals of the missing data that cost least, beside those of the others."""
        return self._inverse(depth, total(depth, (self._coupling, residual)))

    def bound_singular(self, others: float) -> None:
        """Set the lower bound for a singular P, beside blocks whose diagonal is about `others`.

        With d its diagonal, P ≥ −η d, and P ≥ WᵀW − η′ d for the root W. So for any θ up to 1,
        P ≥ θ WᵀW − (η + θ η′) d. Halving θ there allows for rounding the product W A.
        """
        root, diagonal = self.noise.root, self.noise.factor * self.given.diagonal()
        heaviest = np.max(diagonal @ (self.matrix * self.matrix))
        share = min(1.0, _HEAVIEST * others / heaviest) if others and heaviest else 1.0
        unit = scale_columns(root, diagonal**-0.5)
        exact = _scaled(self.given, self.given.diagonal() ** -0.5)
        sums = np.max(abs(unit).sum(axis=1) @ abs(unit)) + _row_sum(exact)
        apart = _row_sum(exact - gram_of(unit)) + 2 * (len(diagonal) + SPARE_ROUNDINGS) * EPS * sums
        self.rows, self.least = compact(root @ self.matrix), np.full(len(diagonal), share / 2)
        self.deficit = (
            (self._indefiniteness(doubled=share < 1) + share * apart) * diagonal * INFLATION
        )

    def _indefiniteness(self, doubled: bool) -> float:
        """Return η, with P ≥ −η diag(P).

        Powers of two first bring the diagonal to within a factor of 2 of 1, with no rounding.
        """
        unit = _scaled(self.given, np.exp2(-np.round(np.log2(self.given.diagonal()) / 2)))
        tries = [(lambda shift: symmetric(unit).inertia(shift, True), each) for each in _DEFICITS]
        if doubled and (longer := DoubledNormal(unit)).cost <= DOUBLED_WORK:
            tries = [(longer.own_inertia, each) for each in _DOUBLED_DEFICITS] + tries
        found = (inertia(-deficit) for inertia, deficit in tries)
        return next((-2 * bound for count, bound in found if count == unit.shape[0]), np.inf)

    @cached_property
    def convex(self) -> bool:
        """Return whether P is proved to be semidefinite."""
        if not self.singular:
            return bool(self.least.all())
        from regcvx.proof import rational

        return rational.semidefinite(self.given)

    @cached_property
    def seen(self) -> tuple[Matrix, bool]:
        """Return rows on whose null space the misfit is constant, and whether it is only there."""
        if not self.singular:
            return self.matrix, True
        picks = sp.csr_array(self.matrix)
        exact = np.bincount(picks.indices).max(initial=0) <= 1 and np.all(np.abs(picks.data) == 1)
        return (self.given @ picks, True) if exact else (self.matrix, False)
