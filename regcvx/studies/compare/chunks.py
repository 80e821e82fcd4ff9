"""Working through many draws a part at a time, so that no temporary array grows with them."""

from collections.abc import Callable, Iterator

import numpy as np

from regcvx.inputs.arrays import Array

CHUNK = 100_000  # values in one temporary array; a step may hold a dozen such arrays


def chunks(count: int, width: int) -> Iterator[slice]:
    """Yield slices that cover `count` things, each of which has `width` values."""
    step = max(CHUNK // max(width, 1), 1)
    return (slice(first, first + step) for first in range(0, count, step))


def by_draws(function: Callable[[Array], Array], x: Array, width: int = 0) -> Array:
    """Return `function(x)`, whose last axis counts the rows of x, from a few rows at a time.

    `width` is how many values the function holds for each row, if that is more than the row has.
    """
    parts = chunks(len(x), max(width, x.shape[1]))
    return np.concatenate([function(x[part]) for part in parts], axis=-1)
