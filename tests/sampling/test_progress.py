import threading
import time

import numba
import pytest
import tqdm.std

from regcvx.inputs import progress
from regcvx.inputs.resources import report_work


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


@pytest.mark.parametrize(
    ("batches", "products", "shown"),
    [([1] * 8, 16, "4.00s/draw"), ([1, 1, 2, 4, 8, 16, 32, 256], 1, "160.00draw/s")],
)
def test_the_rate_is_the_draws_delivered_over_the_time_taken(
    monkeypatch, capsys, batches, products, shown
):
    now = [0.0]
    monkeypatch.setattr(tqdm.std, "time", lambda: now[0])
    with progress.progress_bar(1000, 100, True, "draw") as bar:
        for size in batches:
            for count in range(products):
                report_work(count)
                now[0] += 0.25
            bar.update(size)
        assert shown in capsys.readouterr().err.split("\r")[-1]
