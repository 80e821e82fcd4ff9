"""Small models that several claims share."""

from typing import Any

import numpy as np

import regcvx as rc

MEAN = np.array([0.6, 0.2, -0.4, 0.5])
COV = np.array(
    [[1.0, 0.4, 0.1, 0.0], [0.4, 0.8, -0.2, 0.1], [0.1, -0.2, 1.2, 0.3], [0.0, 0.1, 0.3, 0.6]]
)
NOISIER = "four times the noise variance"


def noisier(mean: Any, cov: Any, f: Any, **layout: Any) -> rc.RegularizedGaussian:
    """The same proximal map, applied to points of four times the variance."""
    return rc.RegularizedGaussian(mean, 4 * np.asarray(cov), regularizer=f / 4, **layout)


def soft_threshold(points: Any, strength: float) -> Any:
    """The Euclidean proximal map of the 1-norm."""
    return np.sign(points) * np.maximum(np.abs(points) - strength, 0)
