"""Lemma 2.9: on a face, the subdifferential is one set, and is orthogonal to the face."""

from collections import defaultdict
from typing import Any

import numpy as np
from scipy.linalg import null_space

import regcvx as rc
from validation.claims.models import COV, MEAN
from validation.claims.statistics import close
from validation.claims.suite import Suite

_ROWS = np.vstack([np.diff(np.eye(4), axis=0), np.eye(4)])


def check(suite: Suite) -> None:
    model = rc.RegularizedGaussian(MEAN, COV, regularizer=0.5 * rc.TV() + rc.NonNegative())
    samples = suite.sample(model, 1000)
    x, points = samples.x, model.perturbations(1000, seed=samples.seed).b_hat
    by_face = defaultdict(list)
    for k in range(len(x)):
        by_face[samples.face(k)].append(k)
    pairs = [(members[0], k) for members in by_face.values() for k in members[1:6]]

    def skew(subgradients: Any) -> float:
        parts = (
            (subgradients[i] - subgradients[j]) @ null_space(_ROWS[_ROWS @ x[i] == 0])
            for i, j in pairs
        )
        return max(np.abs(part).max(initial=0.0) for part in parts)

    def drift(swaps: Any) -> float:
        moved = (
            model.prox(x[i] + points[j] - x[j], solver="active-set").x - x[i] for i, j in swaps
        )
        return max(np.abs(change).max() for change in moved)

    suite.claim(
        "Lemma 2.9: two draws on a face have subgradients that differ orthogonally to it",
        close(skew(np.linalg.solve(COV, (points - x).T).T), 1e-10),
        {"Euclidean residuals as subgradients": close(skew(points - x), 1e-10)},
    )
    suite.claim(
        "Lemma 2.9: one draw's subgradient serves every other draw on its face",
        close(drift(pairs), 1e-10),
        {"subgradients from any face": close(drift((k, k + 1) for k in range(50)), 1e-10)},
    )
