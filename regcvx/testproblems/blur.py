"""One-dimensional Gaussian deblurring."""

from typing import Any

import numpy as np
import scipy.linalg as la

from regcvx.inputs.arrays import as_count, as_number
from regcvx.inputs.resources import require_memory
from regcvx.testproblems.problem import Problem, observe


def deblurring(
    n: int = 128, *, seed: Any = 0, width: float = 0.02, noise_precision: float = 1000.0
) -> Problem:
    """The problem of Section 5.1: a signal on [0, 1], blurred by a Gaussian.

    Aᵢⱼ = h/(σ√2π) exp(−(h (i − j)/σ)²/2), with h = 1/n and σ = `width`. The paper doesn't publish
    its signal; this one has the same features: a plateau, a narrow peak and a parabola.

    >>> deblurring().A.shape
    (128, 128)
    """
    n, width = as_count("n", n, 2), as_number("width", width)
    require_memory(8.0 * n**2, f"a blur matrix with n = {n:,}", "use a smaller n")
    kernel = np.exp(-0.5 * (np.arange(n) / (n * width)) ** 2) / (n * width * np.sqrt(2 * np.pi))
    t = (np.arange(n) + 0.5) / n
    truth = 1.0 * (np.abs(t - 0.2) < 0.1) + 0.6 * (np.abs(t - 0.495) < 0.025)
    truth += 0.8 * np.maximum(1 - ((t - 0.775) / 0.125) ** 2, 0)
    return observe(la.toeplitz(kernel), truth, "C", noise_precision, seed)
