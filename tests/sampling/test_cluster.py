"""Dask clusters on this machine's loopback."""

import os
import signal
from contextlib import contextmanager

import cvxpy as cp
import joblib
import pytest
from dask.distributed import Client, LocalCluster

import regcvx as rc
from regcvx.sampling.checkpoint import Checkpoint
from regcvx.sampling.cluster import Cluster
from regcvx.solvers.solve import ExactSolver
from tests.helpers import VAGUE, assert_same_draws, blur


@contextmanager
def cluster(workers, folder):
    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": folder}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **settings) as running,
        Client(running) as client,
        joblib.parallel_config("dask"),
    ):
        yield client


def test_a_single_worker_does_the_work(tmp_path, monkeypatch):
    model = blur(rc.Custom(lambda x: 20 * cp.sum_largest(cp.abs(cp.diff(x)), 9)))
    settings = {"warmup": 2, "strength": VAGUE, "seed": 0, "start": range(32)}
    expected = model.sample(10, seed=0), rc.gibbs(model, 5, **settings)
    with cluster(1, tmp_path):
        monkeypatch.setattr(ExactSolver, "solve_one", lambda *_: pytest.fail("the client solved"))
        assert_same_draws(model.sample(10, seed=0, n_jobs=-1), expected[0])
        assert_same_draws(rc.gibbs(model, 5, n_jobs=-1, **settings), expected[1])


def test_the_workers_that_hold_the_model_may_die_at_any_time(tmp_path, monkeypatch):
    model, send, append, killed = blur(20 * rc.TV()), Cluster._send, Checkpoint.append, []

    def kill(addresses=None):
        for pid in client.run(os.getpid, workers=addresses).values():
            killed.append(pid)
            os.kill(pid, signal.SIGKILL)

    def send_and_kill(self):
        future = send(self)
        if not killed:
            future.result()
            kill(list(client.who_has(future)[future.key]))
        return future

    def append_and_kill(self, record):
        if len(killed) == 1 and record["start"] > 100:
            client.wait_for_workers(2)
            kill()
        append(self, record)

    expected = model.sample(400, seed=0)
    monkeypatch.setattr(Cluster, "_send", send_and_kill)
    monkeypatch.setattr(Checkpoint, "append", append_and_kill)
    with cluster(2, tmp_path) as client:
        assert_same_draws(model.sample(400, seed=0, n_jobs=-1), expected)
    assert len(killed) == 3
