import threading
import time

import numba

from regcvx.sampling import progress


def compile_something():
    numba.njit(lambda x: x + 1)(1)


def test_compiling_is_announced_once_and_kept_off_the_clock(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_announced", threading.Event())
    with progress.progress_bar(5, 0, False, "draw"):
        compile_something()
    assert not capsys.readouterr().err
    with progress.progress_bar(5, 0, True, "draw") as bar:
        began = bar.start_t
        compile_something()
        compile_something()
        assert began < bar.start_t <= time.time()
    assert capsys.readouterr().err.count("compiling kernels") == 1
