"""The experiments on which bands are judged: a truth, and a way to make a model from new data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

import regcvx as rc

_JUMP = 0.3  # a step this large is a jump, and a smaller one a part of the parabola's slope


@dataclass(frozen=True, eq=False)
class Setting:
    """Bands are scored on the `entries` of the truth, where the penalty shrinks it most.

    `forward` draws A. With `estimate_noise`, `tune` isn't told the noise level `sigma`.
    """

    about: str
    truth: Any
    entries: Any
    forward: Callable[[np.random.Generator], Any]
    sigma: float
    regularizer: Any
    estimate_noise: bool = False

    def tuned(self, rng: np.random.Generator) -> rc.Posterior:
        """Return the model of one new data set, at the strength that `tune` picks for it."""
        A = self.forward(rng)
        b = A @ self.truth.ravel() + self.sigma * rng.standard_normal(A.shape[0])
        model = rc.Posterior(
            A, b, noise_cov=self.sigma**2, regularizer=self.regularizer, shape=self.truth.shape
        )
        return rc.tune(model, self.estimate_noise, progress=False).posterior  # type: ignore[no-any-return]


def beside_jumps(truth: Any) -> Any:
    """Return a mask of the entries on either side of a jump, along any axis."""
    found = np.zeros(truth.shape, dtype=bool)
    for axis in range(truth.ndim):
        jumps, view = np.abs(np.diff(truth, axis=axis)) > _JUMP, np.moveaxis(found, axis, 0)
        view[1:] |= np.moveaxis(jumps, axis, 0)
        view[:-1] |= np.moveaxis(jumps, axis, 0)
    return found


def _regression(
    about: str,
    rows: int,
    truth: Any,
    regularizer: Any = None,
    correlation: float = 0.0,
    **more: bool,
) -> Setting:
    """Return a regression with unit noise, and a new Gaussian design for each data set."""
    distance = np.abs(np.subtract.outer(*[np.arange(len(truth))] * 2))
    root = np.linalg.cholesky(correlation**distance).T

    def forward(rng: np.random.Generator) -> Any:
        return rng.standard_normal((rows, len(truth))) @ root

    return Setting(about, truth, truth != 0, forward, 1.0, regularizer or rc.L1(), **more)


def _spaced(size: int, count: int, value: float) -> Any:
    """Return so many evenly spaced coefficients of this size, with alternating signs."""
    truth = np.zeros(size)
    truth[:: size // count] = value * (-1) ** np.arange(count)
    return truth


def _signal(about: str, A: Any, truth: Any, sigma: float, regularizer: Any) -> Setting:
    return Setting(about, truth, beside_jumps(truth), lambda _: A, sigma, regularizer)


def targets() -> dict[str, Setting]:
    """Return the settings in which the remedies are meant to work."""
    blur, image = rc.testproblems.deblurring(), np.zeros((16, 16))
    image[3:9, 2:10], image[10:14, 7:14] = 1.0, 0.6
    steps, sigma = np.repeat([0.0, 2.0, 0.5, 3.0, 1.5], 20), blur.noise_precision**-0.5
    groups = np.arange(150).reshape(-1, 5)
    return {
        "lasso 60 × 120": _regression("six coefficients of ±1, σ = 1", 60, _spaced(120, 6, 1)),
        "lasso 100 × 300": _regression("ten coefficients of ±1, σ = 1", 100, _spaced(300, 10, 1)),
        "TV denoising": _signal(
            "100 entries, four jumps of 1.5 to 2.5, σ = 0.5", np.eye(100), steps, 0.5, rc.TV()
        ),
        "deblurring": _signal("the paper's, under TV", blur.A, blur.truth, sigma, rc.TV()),
        "group lasso": _regression(
            "150 × 150 in groups of five, three of them all 1, σ = 1",
            150,
            np.repeat(np.arange(30) % 10 == 0, 5) * 1.0,
            rc.GroupNorm(groups.tolist()),
        ),
        "nonnegative blur": _signal(
            "the same blur, under TV and x ≥ 0",
            blur.A,
            blur.truth,
            sigma,
            rc.TV() + rc.NonNegative(),
        ),
        "image": _signal(
            "two rectangles of 1 and 0.6 in 16 × 16, denoised by TV, σ = 0.2",
            sp.eye_array(256),
            image,
            0.2,
            rc.TV(),
        ),
    }


def failures() -> dict[str, Setting]:
    """Return the settings in which they are known to fall short."""
    blur = rc.testproblems.deblurring()
    spike = np.where(np.abs(np.arange(128) - 30) < 12, 1.0, 0.0)
    spike[85] = 1.0
    return {
        "weak coefficients": _regression(
            "lasso 60 × 120, six coefficients of two standard errors",
            60,
            _spaced(120, 6, 2 / 60**0.5),
        ),
        "correlated columns": _regression(
            "lasso 60 × 120, neighbouring columns correlated at 0.9",
            60,
            _spaced(120, 6, 1),
            correlation=0.9,
        ),
        "estimated noise": _regression(
            "lasso 60 × 120, with `estimate_noise=True`",
            60,
            _spaced(120, 6, 1),
            estimate_noise=True,
        ),
        "narrow spike": Setting(
            "a spike one entry wide, under the paper's blur and TV",
            spike,
            np.arange(128) == 85,
            lambda _: blur.A,
            blur.noise_precision**-0.5,
            rc.TV(),
        ),
    }
