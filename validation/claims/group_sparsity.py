"""Theorem 2.6: every set of groups that can vanish together does so with positive probability."""

from typing import Any

import numpy as np

import regcvx as rc
from validation.claims.models import MEAN, NOISIER, noisier
from validation.claims.statistics import all_occur, equal, frequencies
from validation.claims.suite import Outcome, Suite

_AT_ZERO = 0.4252764  # a noncentral χ² probability, computed without regcvx


def check(suite: Suite) -> None:
    mean, f = [0.5, -0.3, 0.2], 1.5 * rc.GroupNorm([[0, 1, 2]])

    def at_zero(model: rc.RegularizedGaussian, size: int) -> Outcome:
        x = suite.sample(model, size, slow=True).x
        return frequencies([np.sum(~x.any(axis=1))], size, [_AT_ZERO])

    suite.claim(
        "Theorem 2.6: a group norm's probability of x = 0",
        at_zero(rc.RegularizedGaussian(mean, 1, regularizer=f), suite.size(3000, 150_000)),
        {NOISIER: at_zero(noisier(mean, 1, f), 1000)},
    )
    _isotropic(suite, 0.7)


def _isotropic(suite: Suite, strength: float) -> None:
    """On [[a, b], [c, d]], the groups are (b − a, c − a), d − b and d − c."""
    image, size = MEAN.reshape(2, 2), suite.size(1500, 10_000)
    model = rc.RegularizedGaussian(image, 1, regularizer=strength * rc.TV(isotropic=True))
    samples = suite.sample(model, size, slow=True)
    points = model.perturbations(size, seed=samples.seed).b_hat

    def patterns(x: Any) -> Outcome:
        a, b, c, d = x.reshape(-1, 4).T
        code = ((a == b) & (a == c)) + 2 * (b == d) + 4 * (c == d)
        return all_occur(np.bincount(code, minlength=8)[[0, 1, 2, 4, 6, 7]], len(x))

    suite.claim(
        "Theorem 2.6: isotropic TV on 2 × 2 pixels shows every possible set of zero groups",
        patterns(samples.x),
        {"no regularizer": patterns(points)},
    )
    # The image is flat when a flow t around the square keeps all three groups' duals in bounds.
    a, b, c, _ = (points - points.mean(axis=1, keepdims=True)).T
    half = np.sqrt(np.maximum(strength**2 / 2 - a**2 / 4, 0))
    lower = np.max([a / 2 - half, -b - strength, a + c - strength], axis=0)
    upper = np.min([a / 2 + half, -b + strength, a + c + strength], axis=0)
    suite.claim(
        "Theorem 2.6: draws of isotropic TV whose flatness differs from the closed-form condition",
        equal(np.sum((lower < upper) != (samples.face_dimension == 1)), 0),
    )
