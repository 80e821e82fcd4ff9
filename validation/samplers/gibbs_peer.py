"""The paper's two Gibbs samplers, written again with none of regcvx's solvers, and with faults.

Both of the catalogue's hierarchical problems are lassos: in x itself, or in its jumps. A lasso's
dual is a projection onto a polyhedron, which SciPy's nonnegative least squares solves exactly.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import nnls

import regcvx as rc

_GRID = np.linspace(-12, 6, 1500)  # about the mode of log √δ, in its standard deviations


@dataclass(frozen=True)
class Variant:
    """How the sampler is written. The defaults are right, and so is `x_last`."""

    x_last: bool = False  # whether a step draws the hyperparameters first, as the paper's does
    count_entries: bool = False  # in place of the face's dimension
    threshold: float = 0.0  # below which a jump or an entry isn't counted
    noise_scale: bool = False  # whether the rate of λ's conditional is passed as a scale
    prior_scale: bool = False  # whether the other hyperprior's rate is read as a scale
    halves: tuple[float, float] = (0.5, 0.5)  # in the shape and in the rate of λ's conditional
    inner_steps: int = 0  # of a proximal gradient method from the last x, in place of a solve


def _lasso(B: Any, y: Any, weight: float) -> Any:
    """Return the z that minimizes ½ ‖B z − y‖² + weight ‖z‖₁ (Lawson and Hanson, 1974)."""
    size, both = np.linalg.norm(y), np.hstack([B, -B])
    excess = (both.T @ y - weight) / size
    target = np.append(np.zeros(len(y)), 1.0)
    u = nnls(np.vstack([-both, excess]), target, maxiter=100 * both.shape[1])[0]
    return np.subtract(*np.split(size * u / (1 - excess @ u), 2))


def _minimizer(M: Any, y: Any, weight: float, jumps: bool) -> Any:
    """Return the minimizer under the 1-norm of x, or of its `jumps`."""
    if not jumps:
        return _lasso(M, y, weight)
    steps = np.cumsum(M[:, ::-1], axis=1)[:, ::-1]
    level, B = steps[:, 0], steps[:, 1:]
    rest = np.eye(len(y)) - np.outer(level, level) / (level @ level)
    z = _lasso(rest @ B, rest @ y, weight)
    return np.cumsum(np.append(level @ (y - B @ z) / (level @ level), z))


def _stopped_early(M: Any, y: Any, weight: float, jumps: bool, x: Any, count: int) -> Any:
    """Return the iterate of FISTA after `count` steps from x."""
    gram, ahead = M.T @ M, x
    step = 1 / np.linalg.eigvalsh(gram)[-1]
    for k in range(count):
        point, last = ahead - step * (gram @ ahead - M.T @ y), x
        if jumps:
            x = rc.prox_tv(point, step * weight)
        else:
            x = np.sign(point) * np.maximum(np.abs(point) - step * weight, 0)
        ahead = x + k / (k + 3) * (x - last)
    return x


def _root_of_delta(rng: Any, a: float, b: float, c: float) -> float:
    """Draw t with density ∝ t^(a − 1) exp(−b t² − c t), by inverting its distribution on a grid."""
    mode = 2 * a / (c + np.sqrt(c**2 + 8 * a * b))
    t = mode * np.exp(_GRID / np.sqrt(a + 2 * b * mode**2))
    log_density = a * np.log(t) - b * t**2 - c * t
    density = np.exp(log_density - log_density.max())
    cumulative = np.cumsum(density) - density / 2
    return float(np.interp(rng.random() * density.sum(), cumulative, t))


def sample(name: str, steps: int, seed: Any, variant: Variant, warmup: int = 100) -> dict[str, Any]:
    """Return one chain on a hierarchical problem of the catalogue, as `compare` takes it."""
    catalogue, rng = rc.testproblems.catalogue(), np.random.default_rng(seed)
    arrays, hyperpriors = catalogue[name].to_arrays(), catalogue.hyperpriors(name)
    A, b, w, jumps = arrays["A"], arrays["b"], arrays["w1"][0], "strength" in hyperpriors
    A = A.toarray() if hasattr(A, "toarray") else A
    (m, n), (noise, other) = A.shape, hyperpriors.values()
    rate = 1 / other.rate if variant.prior_scale else other.rate

    def hyperparameters(x: Any) -> tuple[float, float]:
        misfit = variant.halves[1] * np.sum((A @ x - b) ** 2) + noise.rate
        scale = misfit if variant.noise_scale else 1 / misfit
        lam = rng.gamma(variant.halves[0] * m + noise.shape, scale)
        sizes = np.abs(np.diff(x) if jumps else x)
        dimension = n if variant.count_entries else np.sum(sizes > variant.threshold) + jumps
        if jumps:
            return lam, rng.gamma(dimension + other.shape, 1 / (w * sizes.sum() + rate))
        terms = dimension + 2 * other.shape, x @ x / 2 + rate, w * sizes.sum()
        return lam, _root_of_delta(rng, *terms) ** 2

    def new_x(x: Any, lam: float, second: float) -> Any:
        M, y, weight = lam**0.5 * A, lam**0.5 * b + rng.normal(size=m), w * second
        if not jumps:
            M, y = np.vstack([M, second**0.5 * np.eye(n)]), np.append(y, rng.normal(size=n))
            weight = w * second**0.5
        if variant.inner_steps:
            return _stopped_early(M, y, weight, jumps, x, variant.inner_steps)
        return _minimizer(M, y, weight, jumps)

    lam = float(arrays["noise_precision"])
    x, kept = _minimizer(lam**0.5 * A, lam**0.5 * b, 5 * w, jumps), []
    values = hyperparameters(x)
    for _ in range(warmup + steps):
        x, before = new_x(x, *values), values
        values = hyperparameters(x)
        kept.append((x, *(before if variant.x_last else values)))
    columns = map(np.array, zip(*kept[warmup:], strict=True))
    return dict(zip(["x", *hyperpriors], columns, strict=True))
