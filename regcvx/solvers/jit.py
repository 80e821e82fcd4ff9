"""Numba's decorator, as the kernels use it."""

from collections.abc import Callable
from typing import Any

from numba import njit


def jit(**options: Any) -> Callable[[Any], Any]:
    """Compile on first use, and keep the result on disk if there is anywhere to write it."""

    def decorate(function: Any) -> Any:
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:  # a read-only installation and home, as in some containers
            return njit(**options)(function)

    return decorate
