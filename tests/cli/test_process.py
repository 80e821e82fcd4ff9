"""The command line and long runs as processes: signals, dead workers, code pages and memory."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import regcvx as rc
from regcvx.cli import main
from regcvx.inputs import resources
from tests.helpers import normal

POSIX = pytest.mark.skipif(os.name != "posix", reason="it sends signals")
ROOT = Path(__file__).parents[2]


def python(code, *arguments, **more):
    command = [sys.executable, *(["-c", code] if code else []), *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, cwd=ROOT, **pipes | more)


INTERRUPTED = """
import os, signal, threading, regcvx as rc
signal.signal(signal.SIGINT, signal.default_int_handler)
model = rc.testproblems.deblurring().posterior(20 * rc.TV())
model.sample(100, solver="active-set")
for k in range(8):
    threading.Timer(0.1 + k / 50, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        model.sample(100_000, solver="active-set", progress=False)
    except KeyboardInterrupt:
        print("interrupted")
"""


@POSIX
def test_ctrl_c_in_a_kernel_is_a_keyboard_interrupt():
    assert python(INTERRUPTED).communicate()[0].split() == ["interrupted"] * 8


def test_ctrl_c_stops_clarabel_within_its_solve(monkeypatch):
    from regcvx.solvers.starts.conic import quiet

    results = []

    def interrupted(futures, timeout):
        results.extend(futures)
        raise KeyboardInterrupt

    monkeypatch.setattr(quiet, "wait", interrupted)
    model = rc.Posterior(normal(200, 2000), normal(200), noise_precision=1, regularizer=rc.L1())
    with pytest.raises(KeyboardInterrupt):
        model.solve()
    assert str(results[0].result().status) == "CallbackTerminated"


def workers_of(process):
    for _ in range(600):
        found = [c for c in psutil.Process(process.pid).children() if "Loky" in str(c.cmdline())]
        if len(found) == 2:
            return found
        time.sleep(0.1)
    raise AssertionError("no workers started")


@POSIX
@pytest.mark.parametrize("victim", ["worker", "parent"])
def test_a_death_ends_the_whole_command(victim, tmp_path):
    np.save(tmp_path / "draws.npy", normal(5000, 64))
    arguments = ("compare", "isotropic-image", tmp_path / "draws.npy", "--jobs", 2, "--quiet")
    process = python(None, "-m", "regcvx", *arguments)
    workers = workers_of(process)
    os.kill(workers[0].pid if victim == "worker" else process.pid, signal.SIGKILL)
    errors = process.communicate(timeout=120)[1]  # it ends once every worker has let go of the pipe
    if victim == "worker":
        assert process.returncode == 2 and errors.count("\n") == 1


def test_sample_reads_what_export_wrote_under_a_windows_code_page(tmp_path):
    for name in ("problem.npz", "problem.mat"):
        main(["export", "tomography", str(problem := tmp_path / name)])
        arguments = ("sample", problem, "--tv", 4, "--draws", 2, "--out", tmp_path / "draws.npz")
        arguments += ("--noise-precision", 64, "--overwrite", "--solver", "active-set")
        assert main(list(map(str, arguments))) == 0
        found = rc.load(tmp_path / "draws.npz")
        assert (found.shape, found.order) == ((12, 12), "F")
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    process = python(None, "-m", "regcvx", *arguments, "--tune", env=environment, text=False)
    assert b"standard deviation" in process.communicate()[0] and process.returncode == 0


def test_images_are_solved_without_metis(monkeypatch):
    model = rc.RegularizedGaussian(normal(40, 40), 1, regularizer=rc.TV() + rc.Trend(1))
    expected = model.solve(solver="active-set")
    monkeypatch.setitem(sys.modules, "pymetis", None)
    found = model.replace(cov=[1]).solve(solver="active-set")
    assert found.certified and found.face == expected.face


def test_a_solve_that_cannot_fit_is_refused(monkeypatch):
    model = rc.Posterior(normal(100, 2000), normal(100), noise_precision=1, regularizer=9 * rc.L1())
    monkeypatch.setattr(resources, "_machine_limit", lambda: 3e7)
    with pytest.raises(rc.TooLargeError, match="factorization.*'auto'"):
        model.solve()
    assert model.solve(solver="active-set").certified
    with pytest.raises(rc.TooLargeError, match="dense A"):
        model.replace(A=np.ones((100, 20_000)))


def test_a_kernel_notices_a_change_in_another_file(tmp_path):
    header = "from regcvx.inputs.jit import jit\n"
    (tmp_path / "outer.py").write_text(
        f"{header}from inner import g, K\n@jit()\ndef f():\n    return g() + K\n"
    )
    code = f"import sys; sys.path.append({str(tmp_path)!r}); import outer; print(outer.f())"
    for value, constant in ((1, 10), (22, 10), (22, 300)):
        inner = f"{header}K = {constant}\n@jit()\ndef g():\n    return {value}\n"
        (tmp_path / "inner.py").write_text(inner)
        assert int(python(code).communicate()[0]) == value + constant
    assert list(tmp_path.rglob("*.nbi"))
