"""The project's exceptions and warnings."""

import importlib
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


class RegcvxError(Exception):
    """Base class of the project's own errors."""


class InfeasibleError(RegcvxError, ValueError):
    """No x satisfies all the constraints."""


class UnboundedError(RegcvxError, ValueError):
    """The objective has no minimum."""


class UnsupportedError(RegcvxError, ValueError):
    """The method asked for doesn't cover this model."""


class TooLargeError(RegcvxError, ValueError):
    """The request is past a stated size limit, or can't fit in memory."""


class SolverError(RegcvxError):
    """Every way of solving the problem failed to give a point."""


class FileFormatError(RegcvxError, ValueError):
    """A file is damaged, isn't regcvx's, or comes from a newer release."""


class CheckpointError(RegcvxError, ValueError):
    """A checkpoint belongs to another run, or another run is using it."""


class RegcvxWarning(UserWarning):
    """Base class of the project's own warnings."""


class UncertifiedWarning(RegcvxWarning):
    """Some results could not be certified. They are kept and marked."""


class NonUniqueWarning(RegcvxWarning):
    """The minimizer isn't unique, so the distribution depends on the solver."""


class ConvergenceWarning(RegcvxWarning):
    """An iteration stopped at its limit, short of its tolerance."""


class CollapseWarning(RegcvxWarning):
    """A Gibbs chain is stuck on the constant or zero face."""


class InterpolationWarning(RegcvxWarning):
    """A Gibbs chain has run away to fitting its data exactly, noise and all."""


class EndOfPathWarning(RegcvxWarning):
    """The best strength that `tune` found is the first or the last that it tried."""


class ViolationWarning(RegcvxWarning):
    """ADMM's draws break a constraint."""


class InputWarning(RegcvxWarning):
    """The input is taken as it stands, but may not be what was meant."""


class LockWarning(RegcvxWarning):
    """A checkpoint's file system has no locks."""


class SlowWarning(RegcvxWarning):
    """A run will take over a minute, and `solver="auto"` would be five times as fast."""


class MatrixFreeWarning(RegcvxWarning):
    """A matrix didn't fit in memory, so the active set has turned to `solver="matrix-free"`."""


class UnresolvedWarning(RegcvxWarning):
    """A probability is given as 0, though it may be positive: it underflows, or no trial hit."""


class _OwnThread:
    """Stands in a warning filter for a pattern of modules, and matches in one thread alone."""

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def match(self, _: str) -> bool:
        return threading.get_ident() == self.thread


@contextmanager
def quietly(category: type[Warning] = Warning) -> Iterator[None]:
    """Ignore this thread's warnings.

    `warnings.catch_warnings` would hide other threads' too, and two that overlap restore each
    other's filters for good.
    """
    entry = ("ignore", None, category, matcher := _OwnThread(), 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        matcher.thread = None  # in case someone has copied the list
        lists: tuple[Any, ...] = (filters, warnings.filters)
        for each in lists:
            with suppress(ValueError):
                each.remove(entry)


def warn(message: str, category: type[RegcvxWarning]) -> None:
    """Issue a warning that points at the first caller outside the package.

    Frames of `cached_property` and of context managers lie between the package's own, and are
    passed over too.
    """
    frame, level, inside = sys._getframe(), 1, ("regcvx", "functools", "contextlib")
    while frame.f_back is not None and str(frame.f_globals.get("__name__")).split(".")[0] in inside:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def import_extra(module: str, need: str, extra: str) -> Any:
    """An optional dependency, or an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f"{need}: install regcvx's extra, as in pip install 'regcvx[{extra}]'"
        ) from None
