"""Section 2.1: the least-squares form is the proximal form, and a quadratic f gives a Gaussian."""

import numpy as np

import regcvx as rc
from validation.claims.models import NOISIER, soft_threshold
from validation.claims.statistics import close, gaussian
from validation.claims.suite import Suite

A = np.array([[1.0, 0.5, 0.0], [0.3, 1.0, -0.4], [0.0, 0.6, 1.0], [0.8, -0.2, 0.3]])
B, C = np.array([1.0, -0.5, 0.3, 0.8]), np.array([0.2, -0.1])
L = np.diff(np.eye(3), axis=0)
NOISE, PRIOR = 2.0, 3.0


def check(suite: Suite) -> None:
    prior = rc.GaussianPrior(PRIOR, operator=L, offset=C)
    cov = np.linalg.inv(NOISE * A.T @ A + PRIOR * L.T @ L)
    mean = cov @ (NOISE * A.T @ B + PRIOR * L.T @ C)

    lasso = rc.Posterior(A, B, noise_precision=NOISE, prior=prior, regularizer=rc.L1())
    data = lasso.perturbations(200, seed=suite.rng)
    points = (NOISE * data.b_hat @ A + PRIOR * np.asarray(data.c_hat) @ L) @ cov
    draws = lasso.sample(200, seed=data.seed, progress=False).x
    oblique = rc.RegularizedGaussian(mean, cov, regularizer=rc.L1())
    suite.claim(
        "The least-squares form equals the proximal form, draw by draw",
        close(np.abs(draws - [oblique.prox(point).x for point in points]).max(), 1e-10),
        {"a Euclidean proximal map": close(np.abs(draws - soft_threshold(points, 1)).max(), 1e-10)},
    )

    size, tikhonov = suite.size(20_000, 250_000), PRIOR * rc.Tikhonov(L, C)
    plain = suite.sample(rc.Posterior(A, B, noise_precision=NOISE, prior=prior), size).x
    fixed = suite.sample(rc.Posterior(A, B, noise_precision=NOISE, regularizer=tikhonov), size).x
    noisy = rc.Posterior(A, B, noise_precision=NOISE / 4, regularizer=tikhonov / 4)
    suite.claim(
        "f = 0 gives the Gaussian posterior",
        gaussian(plain, mean, cov),
        {"unperturbed prior data": gaussian(fixed, mean, cov)},
    )
    sandwich = cov @ (NOISE * A.T @ A) @ cov
    suite.claim(
        "Tikhonov gives the Gaussian with the sandwich covariance",
        gaussian(fixed, mean, sandwich),
        {NOISIER: gaussian(suite.sample(noisy, size).x, mean, sandwich)},
    )
