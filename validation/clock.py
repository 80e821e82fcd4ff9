"""Processor time and memory, without what a process pays only once."""

import multiprocessing
import resource
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from threadpoolctl import threadpool_limits

T = TypeVar("T")
_AGAIN = 0.05  # seconds between attempts to stop work that was loading code


class OutOfTime(BaseException):
    """Stops work that has had its time. It is no `Exception`, which that work might catch."""


def stopwatch() -> Callable[[], float]:
    """Return a function that gives the processor's seconds since this call."""
    began = time.process_time()
    return lambda: time.process_time() - began


def warm(timing: Callable[[], T]) -> T:
    """Repeat a timing on one thread until it runs without loading any code, and return that run.

    Numba takes its compiler's lock both to compile a kernel and to read one from its cache.
    """
    while True:
        modules = len(sys.modules)
        with (
            event.install_recorder("numba:compiler_lock") as kernels,
            threadpool_limits(1),
            warnings.catch_warnings(action="ignore"),
        ):
            found = timing()
        if not kernels.buffer and len(sys.modules) == modules:
            return found


def timed(work: Callable[[], T]) -> tuple[T, float]:
    """Return what the work gives and its seconds on the wall's clock, from a `warm` run."""

    def once() -> tuple[T, float]:
        began = time.perf_counter()
        return work(), time.perf_counter() - began

    return warm(once)


@contextmanager
def limit(seconds: float) -> Iterator[None]:
    """Raise `OutOfTime` after that much processor time, once no code is being loaded."""

    def stop(_: int, frame: Any) -> None:
        while frame and "importlib" not in frame.f_code.co_filename:
            frame = frame.f_back
        if not (frame or global_compiler_lock.is_locked()):
            signal.setitimer(signal.ITIMER_PROF, 0)
            raise OutOfTime

    before = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds, _AGAIN)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)


def alone(function: Callable[..., T], *arguments: Any) -> T:
    """Call the function in a process of its own, whose peak memory is then the call's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_bytes() -> float:
    """Return the most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, ru_maxrss starts from the parent's
        return 1024 * float(status.read_text().split("VmHWM:")[1].split()[0])
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
