"""The machine's limits: memory and BLAS threads."""

import os
from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller looks for libraries)
from threadpoolctl import ThreadpoolController

from regcvx.errors import TooLargeError

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """Run BLAS on one thread: its rounding depends on the thread count, and draws must not."""
    return _controller().limit(limits=1, user_api="blas")


@cache
def memory_limit() -> float:
    """The bytes of memory in this machine or container; infinite where the system doesn't say."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CGROUP_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(size: float, what: str, advice: str) -> None:
    """Refuse a request that can't fit, before any of it is allocated."""
    if size > memory_limit():
        raise TooLargeError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, and this machine has "
            f"{memory_limit() / 1e9:,.1f} GB; {advice}"
        )
