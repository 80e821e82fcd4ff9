"""The progress bar, and the notice that kernels are being compiled."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm.auto import tqdm

from regcvx.inputs.resources import WATCHER

_DELAY = 2  # seconds before a bar appears
_NOTICE = "regcvx: compiling kernels, which happens once for each installation"
_announced = threading.Event()


class Bar(tqdm):  # type: ignore[misc]
    """tqdm's own lock fixes multiprocessing's start method, and its monitor thread never ends."""

    monitor_interval = 0
    _lock = threading.RLock()

    def show_products(self, count: int) -> None:
        """Show how far a long matrix-free solve has got, at the bar's usual intervals."""
        self.set_postfix_str(f"{count:,} products in this one", refresh=False)
        self.update(0)

    def skip(self, seconds: float) -> None:
        """Leave that much time out of the estimate."""
        if not self.disable:
            self.start_t += seconds
            self.last_print_t += seconds


@contextmanager
def watching_compiler(show: bool, bar: Bar | None = None) -> Iterator[None]:
    """Announce the first compilation in this thread, and keep all of them off the bar's clock."""
    if not show:
        yield
        return
    from numba.core import event

    thread, began = threading.get_ident(), list[float]()

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: Any) -> None:
            if threading.get_ident() == thread:
                began.append(time.time())
                if not _announced.is_set():
                    _announced.set()
                    Bar.write(_NOTICE, file=sys.stderr)

        def on_end(self, _: Any) -> None:
            if threading.get_ident() == thread and began:
                seconds = time.time() - began.pop()
                if bar is not None and not began:  # one kernel compiles those that it calls
                    bar.skip(seconds)

    with event.install_listener("numba:compile", Listener()):
        yield


@contextmanager
def progress_bar(total: int | None, done: int, show: bool, unit: str) -> Iterator[Bar]:
    """Open a bar whose rate is all the work of this run over all of its time.

    tqdm's moving average would leave out each interval in which the bar is redrawn and nothing is
    finished, as within a long draw, and it swings when draws come in batches.
    """
    timing = {"delay": _DELAY, "smoothing": 0, "miniters": 0}
    bar = Bar(total=total, initial=done, disable=not show, unit=unit, **timing)
    token = WATCHER.set(bar.show_products if show else None)
    try:
        with bar, watching_compiler(show, bar):
            yield bar
    finally:
        WATCHER.reset(token)
