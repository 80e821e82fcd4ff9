"""Bounds on the eigenvalues of a symmetric matrix H, from its products with random vectors.

Lanczos's method from a Gaussian vector g gives unit vectors vⱼ and a tridiagonal T, with

    H vⱼ = βⱼ₋₁ vⱼ₋₁ + αⱼ vⱼ + βⱼ vⱼ₊₁ + fⱼ,        ‖fⱼ‖ ≤ ε,        v₁ = g / ‖g‖.

That holds in floating point too, where the vⱼ stop being orthogonal. Let q be a unit eigenvector
whose eigenvalue λ is at most μ, with μ below every eigenvalue of T. Multiplying by qᵀ gives k
linear equations for the numbers qᵀvⱼ, and solving them gives

    |qᵀg| ≤ ‖g‖ (βₖ wₖ + ε Σ wⱼ),        w = |(T − μ)⁻¹ e₁|,

since those entries grow with λ. But qᵀg is a standard normal number, which is within δ of 0 with
probability under 0.8 δ. So if the right side is under δ for several independent g, then no such
eigenvalue exists, except with that probability to the power of their number.
"""

import hashlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from regcvx.inputs.arrays import EPS, Array

# One bound is false with probability under (0.8 × 7e-4)⁴ < 1e-13, and an answer rests on two. Fewer
# probes with a smaller δ would need more accurate products.
_PROBES, _DELTA = 4, 7e-4
_BELOW, ABOVE = 1 / 4, 2.0  # of the estimate: a bound nearer to it takes more steps to show
_STEPS, _CHECK = 3000, 5  # for one probe, and between two looks at the inequality
_OWN_ROUNDING = 16 * EPS  # of ‖H‖: what the recurrence itself adds to each fⱼ

Multiply = Callable[[Array], Array]


class Bound(NamedTuple):
    """A bound on an extreme eigenvalue, and an estimate of it, which is on the other side."""

    value: float
    estimate: float


def generator(*key: Array) -> np.random.Generator:
    """Return a stream for probes. A hash makes it repeatable, and yet unrelated to the problem."""
    digest = hashlib.sha256(b"".join(np.ascontiguousarray(each).tobytes() for each in key))
    return np.random.default_rng(int.from_bytes(digest.digest()))


def least_eigenvalue(
    multiply: Multiply, size: int, error: float, rng: np.random.Generator
) -> Bound:
    """Return a bound below a semidefinite matrix's eigenvalues, or 0 if none is shown.

    `error` bounds the error in its product with a unit vector.
    """
    value, estimate = _lowest(multiply, size, error, rng, _BELOW)
    return Bound(max(value, 0.0), estimate)


def largest_eigenvalue(
    multiply: Multiply, size: int, error: float, rng: np.random.Generator
) -> Bound:
    """Return a bound above a semidefinite matrix's eigenvalues, or ∞ if none is shown."""
    value, estimate = _lowest(lambda v: -multiply(v), size, error, rng, ABOVE)
    return Bound(-value, -estimate)


def _lowest(
    multiply: Multiply, size: int, error: float, rng: np.random.Generator, share: float
) -> Bound:
    """Return the bound that all probes show, at this multiple of the lowest estimate; or −∞."""
    estimate = np.inf
    for _ in range(_PROBES):
        shown, estimate = _probe(multiply, rng.standard_normal(size), error, share, estimate)
        if not shown:
            return Bound(-np.inf, estimate)
    return Bound(share * estimate, estimate)


def _probe(
    multiply: Multiply, g: Array, error: float, share: float, estimate: float
) -> tuple[bool, float]:
    """Return whether the inequality holds at μ = share × estimate, and the estimate, as lowered."""
    length = float(np.linalg.norm(g))
    last, v, alphas, betas, beta = 0 * g, g / length, list[float](), list[float](), 0.0
    for step in range(1, _STEPS + 1):
        rest = multiply(v) - beta * last
        alphas.append(float(v @ rest))
        rest -= alphas[-1] * v
        betas.append(beta := float(np.linalg.norm(rest)))
        if step % _CHECK == 0 or beta <= EPS**0.5 * abs(alphas[-1]):
            a, b = np.array(alphas), np.array(betas)
            own = la.eigvalsh_tridiagonal(a, b[:-1], "i", (0, 0))[0] if step > 1 else a[0]
            estimate = min(estimate, float(own))
            noise = error + _OWN_ROUNDING * (np.abs(a).max() + 2 * b.max())
            # Past this, the second term alone is too large, or the matrix is singular.
            if not (1 - share) * estimate > noise:
                return False, estimate
            bands = np.array([-np.roll(b, 1), a - share * estimate, -b])
            w = la.solve_banded((1, 1), bands, np.eye(1, step)[0])
            # The two terms of the inequality, each doubled to allow for its own rounding.
            unseen, from_errors = 2 * length * beta * w[-1], 2 * length * noise * w.sum()
            shown = bool(unseen + from_errors < _DELTA)
            if shown or from_errors >= _DELTA:
                return shown, estimate
        last, v = v, rest / beta
    return False, estimate
