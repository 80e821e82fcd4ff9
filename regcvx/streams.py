"""Random streams. Each is keyed by the seed and a place, so none depends on what ran before."""

import numbers
import secrets
from typing import Any

import numpy as np

from regcvx.inputs.arrays import Array

# The first part of a stream's key.
DRAWS, GIBBS, CONTINUOUS, COVERAGE, COMPARE, PREDICT, REFIT, CALIBRATE = range(8)


_FAR = 10_000  # numbers, among which the ziggurat's tail is all but sure to be used
_LIBM = 1e-12  # machines' logarithms differ in the last bits


def as_seed(seed: Any) -> int:
    """An integer that reproduces the run. A `Generator` gives one, and moves on."""
    if seed is None:
        return secrets.randbits(63)
    if isinstance(seed, np.random.SeedSequence):
        seed = np.random.default_rng(seed)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral):
        raise TypeError(f"seed must be an integer, a numpy Generator or None, got {seed!r:.60}")
    if int(seed) < 0:
        raise ValueError(f"seed must not be negative, got {seed}")
    return int(seed)


def stream(seed: int, *key: int) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key)))


def sample_numbers(seed: int) -> list[float]:
    """A few of each kind that the samplers use, some of them from past the rare branches."""
    rng = stream(seed, DRAWS, 0)
    normal, gamma = rng.standard_normal(_FAR), rng.standard_gamma(np.tile([0.5, 30.0], _FAR // 10))
    return [*normal[[0, 1, -1]].tolist(), *gamma[-2:].tolist(), rng.exponential(), rng.normal(1, 2)]


def same_numbers(seed: int, saved: Any) -> bool:
    """NumPy doesn't promise that its distributions stay the same between versions."""
    try:
        return all(
            abs(a - b) <= _LIBM * abs(a) for a, b in zip(sample_numbers(seed), saved, strict=True)
        )
    except (TypeError, ValueError, OverflowError):
        return False


def noise(seed: int, start: int, stop: int, size: int) -> Array:
    """The standard normal noise of draws `start` to `stop` − 1, a row each.

    Short rows share a stream in blocks, since making one costs as much as a thousand numbers.
    """
    block = max(1, 1024 // size)
    first, last = start // block, (stop - 1) // block
    rows = [stream(seed, DRAWS, k).standard_normal((block, size)) for k in range(first, last + 1)]
    return np.concatenate(rows)[start - first * block : stop - first * block]
