"""Theorem 2.10: within a face, the density is the Gaussian's times exp(−f)."""

from typing import Any

import numpy as np
from scipy import integrate, stats

import regcvx as rc
from validation.claims.models import COV, MEAN
from validation.claims.statistics import uniform
from validation.claims.suite import Suite
from validation.report import new_figure

_MEAN, _COV, _STRENGTH = MEAN[:2], COV[:2, :2] * [[1, 1.6], [1.6, 1]], 0.3
# The faces of Figure 3 other than the origin, as x = F u with u > 0.
_FACES = {
    "x₁ > x₂ = 0": [[1], [0]],
    "x₂ > x₁ = 0": [[0], [1]],
    "x₁ = x₂ > 0": [[1], [1]],
    "x₁ > x₂ > 0": [[1, 1], [1, 0]],
    "x₂ > x₁ > 0": [[1, 0], [1, 1]],
}


def check(suite: Suite) -> None:
    f = _STRENGTH * rc.TV() + rc.NonNegative()
    model = rc.RegularizedGaussian(_MEAN, _COV, regularizer=f)
    samples = suite.sample(model, suite.size(100_000, 250_000))
    faces = [samples.face(k) for k in range(len(samples))]
    right, preprint, untilted = [], [], []
    axes = new_figure(1, 3, (11, 3))
    for k, (name, columns) in enumerate(_FACES.items()):
        F = np.array(columns, dtype=float)
        face = model.face_of(F.sum(axis=1))
        u = samples.x[[each == face for each in faces]] @ np.linalg.pinv(F).T
        pull = F.T @ np.linalg.solve(_COV, _MEAN)
        cov = np.linalg.inv(F.T @ np.linalg.solve(_COV, F))
        mean = cov @ (pull - _STRENGTH * np.abs(F[0] - F[1]))
        marginal = np.linalg.pinv(F) @ _COV @ np.linalg.pinv(F).T
        right += _rosenblatt(u, mean, cov)
        preprint += _rosenblatt(u, mean, marginal)
        untilted += _rosenblatt(u, cov @ pull, cov)
        if F.shape[1] == 1:
            grid, ax = np.linspace(0, u.max(), 200), axes[0, k]
            ax.hist(u, 40, density=True, color="0.8", label="draws")
            for variance, style, label in (
                (cov, "C0", "(FᵀΣ⁻¹F)⁻¹"),
                (marginal, "C3--", "Σ itself"),
            ):
                ax.plot(grid, _positive(mean[0], variance[0, 0]).pdf(grid), style, label=label)
            ax.set(title=name, xlabel="position on the face")
    suite.claim(
        "Theorem 2.10: goodness of fit within the five open faces of Figure 3",
        uniform(right),
        {"Σ itself as a face's covariance": uniform(preprint), "no exp(−f)": uniform(untilted)},
    )
    axes[0, 0].legend()
    suite.report.add("## The density within a face")
    suite.report.figure(axes, "face-density", "Draws on three faces, and two truncated Gaussians")


def _positive(mean: Any, variance: float) -> Any:
    return stats.truncnorm(-mean / variance**0.5, np.inf, mean, variance**0.5)


def _rosenblatt(u: Any, mean: Any, cov: Any) -> list[Any]:
    """Each coordinate's distribution function given those before, for N(mean, cov) on u > 0."""
    if len(mean) == 1:
        return [_positive(mean[0], cov[0, 0]).cdf(u[:, 0])]
    slope = cov[0, 1] / cov[0, 0]
    rest, grid = cov[1, 1] - slope * cov[0, 1], np.linspace(0, 12, 20_001)
    inside = stats.norm.cdf((mean[1] + slope * (grid - mean[0])) / rest**0.5)
    density = stats.norm.pdf(grid, mean[0], cov[0, 0] ** 0.5) * inside
    first = integrate.cumulative_trapezoid(density, grid, initial=0)
    second = _positive(mean[1] + slope * (u[:, 0] - mean[0]), rest)
    return [np.interp(u[:, 0], grid, first / first[-1]), second.cdf(u[:, 1])]
