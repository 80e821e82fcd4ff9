"""Compiled kernels. Numba is imported, and a kernel compiled, only when that kernel is called."""

from collections.abc import Callable
from fractions import Fraction
from functools import cached_property
from typing import Any


class Kernel:
    """A function that Numba compiles, and keeps on disk if there is anywhere to write it."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        self.function, self.options = function, options

    @cached_property
    def compiled(self) -> Any:
        from numba import njit

        scope = self.function.__globals__
        for name in self.function.__code__.co_names:  # a kernel must see those that it calls
            if isinstance(callee := scope.get(name), Kernel):
                scope[name] = callee.compiled
        try:
            return njit(cache=True, **self.options)(self.function)
        except RuntimeError:  # a read-only installation and home, as in some containers
            return njit(**self.options)(self.function)

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*arguments)


def jit(**options: Any) -> Callable[[Any], Any]:
    return lambda function: Kernel(function, {"error_model": "numpy"} | options)


def _fma_in_python(a: float, b: float, c: float) -> float:
    try:
        return float(Fraction(a) * Fraction(b) + Fraction(c))
    except (OverflowError, ValueError):  # an operand or the result isn't finite
        return a * b + c


class _FusedMultiplyAdd(Kernel):
    @cached_property
    def compiled(self) -> Any:
        from numba import config, float64
        from numba.extending import intrinsic

        if config.DISABLE_JIT:
            return _fma_in_python

        def typed(_: Any, a: Any, b: Any, c: Any) -> Any:
            return float64(float64, float64, float64), lambda _, code, __, args: code.fma(*args)

        return intrinsic(typed)


fma: Any = _FusedMultiplyAdd(None, {})  # a b + c with one rounding, for use within kernels
