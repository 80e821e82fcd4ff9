"""Compiled kernels. Numba is imported, and a kernel compiled, only when that kernel is called."""

import hashlib
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property
from inspect import get_annotations
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any


class Kernel:
    """A function that Numba compiles, and keeps on disk if there is anywhere to write it."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        self.function, self.options = function, options

    @cached_property
    def _globals(self) -> dict[str, Any]:
        """The global names that the function uses, with their values."""
        names, waiting = set[str](), [self.function.__code__]
        while waiting:
            names.update((code := waiting.pop()).co_names)
            waiting += [each for each in code.co_consts if isinstance(each, CodeType)]
        scope = self.function.__globals__
        return {name: scope[name] for name in sorted(names) if name in scope}

    @cached_property
    def fingerprint(self) -> str:
        """A hash of its own file, and of the kernels, constants and records that others give it.

        Numba compiles those into the kernel, but looks only at the kernel's own file to see whether
        its cache is stale.
        """
        digest = hashlib.sha256(repr(self.options).encode())
        if (path := Path(self.function.__code__.co_filename)).is_file():
            digest.update(path.read_bytes())
        for value in (*self._globals.values(), *self.function.__annotations__.values()):
            if isinstance(value, Kernel):
                digest.update(value.fingerprint.encode())
            elif isinstance(value, int | float | tuple):
                digest.update(repr(value).encode())
            else:
                digest.update(_fields_of(value).encode())
        return digest.hexdigest()[:12]

    @cached_property
    def compiled(self) -> Any:
        """The compiled copy, which sees compiled callees and has the fingerprint in its name."""
        from numba import njit

        own = self.function
        callees = {k: v.compiled for k, v in self._globals.items() if isinstance(v, Kernel)}
        copy = FunctionType(own.__code__, own.__globals__ | callees, own.__name__, own.__defaults__)
        copy.__qualname__ = f"{own.__qualname__}_{self.fingerprint}"
        try:
            return njit(cache=True, **self.options)(copy)
        except RuntimeError:  # a read-only installation and home, as in some containers
            return njit(**self.options)(copy)

    def __call__(self, *arguments: Any) -> Any:
        assert not self.options.get("no_cpython_wrapper"), "only kernels may call an inner one"
        try:
            return self.compiled(*arguments)
        except SystemError as error:
            # A signal that arrives during a kernel is handled while Numba builds the result, and
            # Python then wraps whatever the handler raised, such as KeyboardInterrupt.
            cause: BaseException | None = error
            while isinstance(cause, SystemError):
                cause = cause.__cause__
            if cause is None:
                raise
            raise cause from None


def _fields_of(kind: Any) -> str:
    """Return the name and the fields of a class of named tuples, at every depth; else nothing."""
    if not (isinstance(kind, type) and issubclass(kind, tuple)):
        return ""
    fields = [name + _fields_of(each) for name, each in get_annotations(kind).items()]
    return f"{kind.__module__}.{kind.__name__}{fields}"


def jit(inner: bool = False, **options: Any) -> Callable[[Any], Any]:
    """Return a decorator that makes a `Kernel`, with these options of Numba's.

    An `inner` kernel may be called only by other kernels. It compiles sooner, since it needs no
    code to unpack Python's arguments.
    """
    own = {"error_model": "numpy", "no_cfunc_wrapper": True, "no_cpython_wrapper": inner}
    return lambda function: Kernel(function, own | options)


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


# a b + c with one rounding, for use within kernels.
fma: Any = _FusedMultiplyAdd(_fma_in_python, {})
