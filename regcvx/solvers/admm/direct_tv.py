"""1-D TV as a piece with its own proximal map."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from regcvx.geometry.pieces import Piece
from regcvx.inputs.arrays import Array, as_number, as_vector
from regcvx.solvers.admm.tv_kernel import denoise


def prox_tv(y: Any, strength: float) -> Array:
    """Return the minimizer of ½‖x − y‖² + strength Σ |xᵢ₊₁ − xᵢ|, directly and in linear time.

    >>> prox_tv([0.0, 1.0, 5.0], 1.0)
    array([1., 1., 4.])
    """
    signal, weight = as_vector("y", y), as_number("strength", strength, zero=True)
    return _denoised(signal, weight) if weight else signal


def _denoised(y: Array, weight: float) -> Array:
    return np.asarray(denoise(y, np.ones(len(y)), np.full(len(y) - 1, weight))[0])


@dataclass(frozen=True, eq=False)
class DirectTV(Piece):
    """weight × TV(t), with the identity as its matrix."""

    weight: float

    def prox(self, t: Array, step: float) -> Array:
        return np.transpose([_denoised(column.copy(), step * self.weight) for column in t.T])

    def signs(self, t: Array) -> Array:
        return np.sign(np.diff(t))
