"""The hyperparameters' distributions given x, from Section 4 of the paper."""

import math
from dataclasses import dataclass

import numpy as np

from regcvx.inputs.arrays import as_number

_SMALLEST = 1e-100  # a Gamma draw of a tiny shape can underflow, and a precision can't be 0


@dataclass(frozen=True)
class Gamma:
    """The hyperprior with density ∝ t^(shape − 1) exp(−rate t), whose mean is shape / rate."""

    shape: float
    rate: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", as_number("Gamma's shape", self.shape))
        object.__setattr__(self, "rate", as_number("Gamma's rate", self.rate))


def draw_gamma(rng: np.random.Generator | None, shape: float, rate: float) -> float:
    """A draw; without `rng`, the mean."""
    return max(shape if rng is None else rng.standard_gamma(shape), _SMALLEST) / rate


def draw_delta(
    rng: np.random.Generator | None, hyperprior: Gamma, dimension: float, squared: float, f: float
) -> float:
    """δ given x, for `squared` = ‖L x‖² and `f` = f(x); without `rng`, a central value.

    t = √δ has density ∝ t^(a − 1) exp(−b t² − c t). It is drawn exactly, by rejection from a
    proposal that is accepted about 7 times in 10 or more, whatever a, b and c are.
    """
    a, b = dimension + 2 * hyperprior.shape, squared / 2 + hyperprior.rate
    if f == 0:
        return draw_gamma(rng, a / 2, b)
    c = f / math.sqrt(b)  # in units in which b = 1
    if rng is None:
        return _root(a, c) ** 2 / b
    if c < 0 and a > 1:  # a max-affine f can be negative: propose from a normal at the mode
        mode = _root(a - 1, c)
        while True:
            t = rng.normal(mode, math.sqrt(0.5))
            if t > 0 and rng.exponential() >= (a - 1) * (t / mode - 1 - math.log(t / mode)):
                return t**2 / b
    # Against Gamma(a, 2 t₀ + c), the density has the ratio exp(−(t − t₀)²) ≤ 1.
    centre = _root(a, c)
    while True:
        t = draw_gamma(rng, a, a / centre)
        if rng.exponential() >= (t - centre) ** 2:
            return (t / math.sqrt(b)) ** 2


def _root(a: float, c: float) -> float:
    """The positive root of 2 t² + c t = a, without cancellation."""
    spread = math.hypot(c, math.sqrt(8 * a))
    return 2 * a / (c + spread) if c > 0 else (spread - c) / 4
