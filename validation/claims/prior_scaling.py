"""Lemma 4.1: on a face, the prior's normalizing factor is δ to the power +dim/2."""

from typing import Any

import numpy as np

import regcvx as rc
from validation.claims.statistics import close
from validation.claims.suite import Suite

_L = np.array([[1.0, 0.3, 0.0], [0.0, 0.8, -0.4], [0.2, 0.0, 1.1]])
# Faces of TV with x ≥ 0, each the cone over these vectors.
_CONES = ([[1, 1, 0]], [[1, 1, 1], [0, 0, 1]], [[1, 1, 1], [0, 1, 1], [0, 0, 1]])


def check(suite: Suite) -> None:
    model = rc.RegularizedGaussian(np.zeros(3), 1, regularizer=rc.TV() + rc.NonNegative())
    halves = np.array([model.face_of(np.sum(cone, axis=0)).dimension for cone in _CONES]) / 2
    powers = [np.log(_mass(cone, 0.5) / _mass(cone, 3.0)) / np.log(3.0 / 0.5) for cone in _CONES]
    suite.claim(
        "Lemma 4.1: the power of δ by quadrature, less dim/2, on faces of dimension 1 to 3",
        close(np.abs(powers - halves).max(), 1e-8),
        {"the preprint's −dim/2": close(np.abs(powers + halves).max(), 1e-8)},
    )


def _mass(cone: Any, delta: float) -> float:
    """∫ exp(−δ/2 ‖L x‖² − √δ TV(x)) over the cone, on a Gauss-Legendre grid that ignores δ."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    index = np.indices((60,) * len(cone)).reshape(len(cone), -1).T
    x = 6 * (nodes[index] + 1) @ cone
    energy = delta / 2 * np.sum((x @ _L.T) ** 2, axis=1) + delta**0.5 * np.abs(np.diff(x)).sum(1)
    return float(weights[index].prod(axis=1) @ np.exp(-energy))
