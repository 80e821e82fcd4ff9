"""regcvx leaves the user's process as it was, and heeds its limits."""

import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import regcvx as rc
from regcvx.inputs.resources import cgroup_limits
from tests.helpers import EXACT, VAGUE, assert_same_draws, blur


def global_state():
    blas = [pool["num_threads"] for pool in threadpool_info()]
    return list(warnings.filters), blas, np.geterr(), warnings.showwarning


@pytest.mark.parametrize("solver", [*EXACT, rc.ADMM(20)])
@pytest.mark.parametrize("f", [20 * rc.TV(), rc.Custom(lambda x: cp.sum_largest(cp.abs(x), 3))])
def test_threads_share_a_model_and_leave_no_trace(solver, f):
    model = blur(20 * rc.TV() if isinstance(solver, rc.ADMM) else f)

    def run(seed):
        if seed % 3:
            return model.sample(6, seed=seed, solver=solver)
        return rc.gibbs(model, 2, warmup=1, strength=VAGUE, seed=seed, solver=solver)

    expected = [run(seed) for seed in range(8)]
    with threadpool_limits(2):
        before = global_state()
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(run, range(8)))
        assert global_state() == before
    for one, other in zip(found, expected, strict=True):
        assert_same_draws(one, other)


def test_a_run_leaves_no_thread_and_no_start_method():
    code = (
        "import multiprocessing, threading, regcvx as rc; "
        "rc.RegularizedGaussian([1, 2], 1, regularizer=rc.TV()).sample(3); "
        "assert threading.active_count() == 1; multiprocessing.set_start_method('spawn')"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("groups", "folder", "name"),
    [
        ("0::/slurm/job/step", "sys/fs/cgroup", "memory.max"),
        ("5:cpu:/other\n4:memory:/slurm/job/step", "sys/fs/cgroup/memory", "memory.limit_in_bytes"),
    ],
)
def test_the_limits_of_a_job_and_its_parents_are_found(tmp_path, groups, folder, name):
    files = {"": 900, "slurm/job": 200, "slurm/job/step": "max", "slurm/other": 1}
    files = {f"{folder}/{group}/{name}": limit for group, limit in files.items()}
    for path, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(f"{text}\n")
    assert set(cgroup_limits(tmp_path)) == {200, 900}


def test_the_address_space_limit_is_heeded(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda _: (10**8, 10**8))
    with pytest.raises(rc.TooLargeError, match=r"may use 0\.1 GB"):
        blur(rc.TV()).sample(10**6)


def test_the_kernels_run_as_plain_python():
    code = (
        "import regcvx as rc; m = rc.RegularizedGaussian([0, 1, 5, 4], 1, regularizer=rc.TV()); "
        "n = rc.RegularizedGaussian([0, 1, 5, 4], 1, regularizer=rc.Trend() + rc.Ball(5)); "
        "solvers = 'clarabel', 'active-set'; "
        "assert all(k.solve(solver=s).certified for k in (m, n) for s in solvers)"
    )
    subprocess.run(
        [sys.executable, "-c", code], check=True, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}
    )
