import errno
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from platform import machine

import cvxpy as cp
import numpy as np
import portalocker
import pytest
from scipy.sparse.linalg import LinearOperator

import regcvx as rc
from regcvx.solvers.solve import ExactSolver
from tests.helpers import VAGUE, assert_close, assert_same_draws, blur, normal

ROOT = Path(__file__).parents[2]


def sample(draws, strength=20, **more):
    return blur(strength * rc.TV()).sample(draws, **{"seed": 0} | more)


def gibbs(draws, strength=1, **more):
    settings = {"seed": 0, "warmup": 3, "thin": 2, "noise_precision": VAGUE, "strength": VAGUE}
    return rc.gibbs(blur(strength * rc.TV(), width=0.08), draws // 4, **settings | more)


both = pytest.mark.parametrize("run", [sample, gibbs])


@both
@pytest.mark.parametrize("ending", ["kill", "interrupt", "full disk"])
def test_a_broken_process_resumes_to_the_same_draws(tmp_path, run, ending):
    path = tmp_path / "run"
    code = f"from tests.sampling.test_checkpoint import *; {run.__name__}(8); "
    code += "signal.signal(signal.SIGINT, signal.default_int_handler); "
    if ending == "full disk":
        code += "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)); "
    code += f"{run.__name__}(400_000, checkpoint={str(path)!r})"
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, stderr=subprocess.PIPE) as child:
        while child.poll() is None and not (path.exists() and path.stat().st_size > 20_000):
            time.sleep(0.005)
        child.send_signal(signal.SIGKILL if ending == "kill" else signal.SIGINT)
        complaint = child.communicate()[1].decode()
    assert child.returncode != 0 and path.stat().st_size >= 20_000
    assert ending != "full disk" or "the same call will resume" in complaint
    assert_same_draws(run(200, checkpoint=path), run(200))


@both
@pytest.mark.parametrize("solver", ["clarabel", "active-set", rc.ADMM(20)])
def test_more_draws_extend_it_and_fewer_leave_it(tmp_path, run, solver):
    path = tmp_path / "run"
    run(12, checkpoint=path, solver=solver)
    start = path.read_bytes()
    assert_same_draws(run(40, checkpoint=path, solver=solver), run(40, solver=solver))
    whole = path.read_bytes()
    assert whole.startswith(start)
    assert_same_draws(run(8, checkpoint=path, solver=solver), run(8, solver=solver))
    assert path.read_bytes() == whole


@both
def test_saved_draws_are_not_solved_again_and_the_seed_is_found(tmp_path, monkeypatch, run):
    first = run(12, checkpoint=tmp_path / "run", seed=None)
    monkeypatch.setattr(ExactSolver, "solve_one", None)
    assert_same_draws(run(12, checkpoint=tmp_path / "run", seed=None), first)


@both
@pytest.mark.parametrize("change", [{"seed": 1}, {"strength": 2}, {"solver": rc.ADMM()}])
def test_another_runs_checkpoint_is_refused_and_untouched(tmp_path, run, change):
    path = tmp_path / "run"
    run(8, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(rc.CheckpointError, match="another"):
        run(16, checkpoint=path, **change)
    assert path.read_bytes() == before


def test_some_other_file_is_refused(tmp_path):
    (tmp_path / "notes").write_text("a year of work")
    with pytest.raises(rc.CheckpointError):
        sample(1, checkpoint=tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "a year of work"


@both
def test_a_damaged_record_is_drawn_again(tmp_path, run):
    path = tmp_path / "run"
    expected = run(20, checkpoint=path)
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    assert_same_draws(run(20, checkpoint=path), expected)


def test_custom_terms_are_told_apart_by_what_they_compute(tmp_path):
    def run(knee):
        f = rc.Custom(lambda x: cp.sum(cp.huber(x[[0, 3]], knee)), lambda x: [x >= 0])
        return blur(f).sample(2, seed=0, checkpoint=tmp_path / "run")

    assert_same_draws(run(0.1), run(0.1))
    with pytest.raises(rc.CheckpointError, match="model"):
        run(0.2)


def test_osqp_does_not_swallow_ctrl_c():
    code = (
        "import signal, regcvx as rc; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "model = rc.testproblems.tomography(32).posterior(10 * rc.TV()); "
        "model.solve(solver='osqp'); print(flush=True); model.sample(30, solver='osqp')"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as child:
        child.stdout.readline()
        time.sleep(0.3)
        child.send_signal(signal.SIGINT)
        assert b"KeyboardInterrupt" in child.communicate()[1]


def test_a_second_job_is_refused_and_a_killed_one_leaves_no_lock(tmp_path):
    path = tmp_path / "run"
    code = f"from tests.sampling.test_checkpoint import *; sample(10**6, checkpoint={str(path)!r})"
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT) as child:
        try:
            while child.poll() is None and not (path.exists() and path.stat().st_size):
                time.sleep(0.005)
            with pytest.raises(rc.CheckpointError, match="in use"):
                sample(3, checkpoint=path)
        finally:
            child.kill()
    assert_same_draws(sample(30, checkpoint=path), sample(30))
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("attempt", range(5))
def test_of_jobs_that_start_together_one_owns_the_file(tmp_path, attempt):
    barrier = threading.Barrier(4)

    def job(seed):
        barrier.wait()
        with suppress(rc.CheckpointError):
            return sample(10, seed=seed, checkpoint=tmp_path / "run")

    with ThreadPoolExecutor(4) as pool:
        (winner,) = (found for found in pool.map(job, range(4)) if found is not None)
    assert_same_draws(
        sample(10, seed=None, checkpoint=tmp_path / "run"), sample(10, seed=winner.seed)
    )


def test_a_file_system_without_locks_warns_and_runs(tmp_path, monkeypatch):
    def refuse(*_):
        raise portalocker.LockException(OSError(errno.ENOLCK, "No locks available"))

    monkeypatch.setattr(portalocker, "lock", refuse)
    with pytest.warns(rc.LockWarning):
        assert_same_draws(sample(3, checkpoint=tmp_path / "run"), sample(3))


def correlated(path, draws=2, change=0.0):
    """Its whitening, and its operator's products, are rounded differently by each BLAS kernel."""
    A, B, t = normal(150, 60), (1 + change) * normal(60, 60, seed=1), np.arange(150)
    operator = LinearOperator(
        A.shape, lambda x: A @ (B @ x), lambda y: B.T @ (A.T @ y), dtype=float
    )
    covariance = 1 / (1 + np.abs(t - t[:, None]))
    model = rc.Posterior(operator, normal(150), noise_cov=covariance, regularizer=rc.L1())
    return model.sample(draws, seed=0, checkpoint=path)


def test_a_checkpoint_resumes_on_another_processor(tmp_path):
    code = f"from tests.sampling.test_checkpoint import *; correlated({str(tmp_path / 'run')!r})"
    other = os.environ | {"OPENBLAS_CORETYPE": "Nehalem" if machine() == "x86_64" else "ARMV8"}
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, env=other, check=True)
    assert_close(correlated(tmp_path / "run", 4).x, correlated(None, 4).x)
    with pytest.raises(rc.CheckpointError, match="model"):
        correlated(tmp_path / "run", 4, change=1e-7)


@both
def test_another_random_stream_is_refused(tmp_path, monkeypatch, run):
    class Changed(np.random.Generator):
        def standard_normal(self, *arguments, **more):
            return -super().standard_normal(*arguments, **more)

    problem = rc.testproblems.deblurring(32, width=0.08)
    monkeypatch.setattr(rc.testproblems, "deblurring", lambda *_, **__: problem)
    run(8, checkpoint=tmp_path / "run")
    monkeypatch.setattr(np.random, "Generator", Changed)
    with pytest.raises(rc.CheckpointError, match="random stream"):
        run(16, checkpoint=tmp_path / "run")
