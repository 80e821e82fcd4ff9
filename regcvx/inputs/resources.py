"""The machine's limits: memory, BLAS threads, and the time that a long solve takes."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller looks for libraries)
from threadpoolctl import ThreadpoolController

from regcvx.errors import TooLargeError

_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}
_LOCK = threading.Lock()
_LIMITS: list[Any] = []  # one for each `one_thread` that is open, in any thread
WATCHER: ContextVar[Callable[[int], None] | None] = ContextVar("watcher", default=None)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Run BLAS on one thread: its rounding depends on the thread count, and draws must not.

    The limit is the whole process's, so the last thread to leave restores what the first one found.
    """
    with _LOCK:
        limit = _controller().limit(limits=1, user_api="blas")
        _LIMITS.append(_LIMITS[0] if _LIMITS else limit)
    try:
        yield
    finally:
        with _LOCK:
            first = _LIMITS.pop()
            if not _LIMITS:
                first.restore_original_limits()


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """The memory limits of this process's control groups, and of all their parents."""
    own = {"cgroup2": "/", "cgroup": "/"}
    mounts = [("cgroup2", "/", "/sys/fs/cgroup"), ("cgroup", "/", "/sys/fs/cgroup/memory")]
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                own["cgroup" if controllers else "cgroup2"] = group
    with suppress(OSError, ValueError, IndexError):
        for line in (root / "proc/self/mountinfo").read_text().splitlines():
            place, (kind, *_) = line.split()[3:5], line.partition(" - ")[2].split()
            mounts += [(kind, place[0], place[1])] * (kind in own)
    for kind, top, folder in mounts:
        group_path = PurePosixPath(own[kind])  # a container mounts only its own part of the tree
        below = group_path.relative_to(top) if group_path.is_relative_to(top) else PurePosixPath()
        for level in (below, *below.parents):
            with suppress(OSError, ValueError):
                yield int((root / folder.lstrip("/") / level / _LIMIT_FILES[kind]).read_text())


@cache
def _machine_limit() -> float:
    limits = [float("inf"), *cgroup_limits()]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits)


def memory_limit() -> float:
    """The bytes that this process may use; infinite where the system doesn't say."""
    with suppress(ImportError):  # Windows has no such limits
        import resource

        if (space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            return min(_machine_limit(), space)
    return _machine_limit()


@contextmanager
def within_memory() -> Iterator[None]:
    """Report an allocation that fails, and that no estimate foresaw, as `TooLargeError`."""
    try:
        yield
    except MemoryError as error:
        raise TooLargeError(
            f"the problem doesn't fit in the {memory_limit() / 1e9:,.1f} GB of memory that this "
            f"process may use ({error}); pass A as a sparse matrix or as an operator"
        ) from None


def require_memory(size: float, what: str, advice: str) -> None:
    """Refuse a request that can't fit, before any of it is allocated."""
    if size > memory_limit():
        raise TooLargeError(
            f"{what} would need about {size / 1e9:,.1f} GB of memory, and this process may use "
            f"{memory_limit() / 1e9:,.1f} GB; {advice}"
        )


def reuse_freed_memory() -> None:
    """Have the allocator keep the memory of short-lived arrays, in place of giving it back.

    glibc gives back free memory beyond twice the largest block that has been freed, and each page
    then faults when it is next used. That took a quarter of the time of a draw from products. This
    block is never touched, and is just under the largest size that glibc counts.
    """
    np.empty(30_000_000, np.uint8)


def report_work(products: int) -> None:
    """Tell the progress bar, if there is one, how many products the current solve has taken."""
    if watcher := WATCHER.get():
        watcher(products)
