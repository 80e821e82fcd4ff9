import joblib
import numpy as np
import pytest
from scipy import stats
from threadpoolctl import threadpool_info

import regcvx as rc
from regcvx.objective import objective_of
from regcvx.sampling import workers
from tests.helpers import EXACT, VAGUE, assert_close, assert_same_draws, blur, normal


@pytest.mark.parametrize("solver", [*EXACT, rc.ADMM(20)])
def test_a_draw_depends_on_the_seed_and_its_index_alone(solver):
    model = blur(20 * rc.TV())
    few, many = (model.sample(count, seed=3, solver=solver).x for count in (3, 40))
    assert np.array_equal(few, many[:3])
    assert not np.array_equal(few, model.sample(3, seed=4, solver=solver).x)
    assert_close(many[37], model.solve(model.perturbations(38, seed=3).b_hat[37], solver=solver).x)


def test_seeds_are_recorded_and_the_global_state_is_untouched():
    model, state = blur(rc.TV()), np.random.get_state()  # noqa: NPY002
    for seed in (None, np.random.default_rng(0)):
        samples = model.sample(2, seed=seed)
        assert_same_draws(samples, model.sample(2, seed=samples.seed))
        assert model.sample(1, seed=seed).seed != samples.seed
    np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002


def test_correlated_noise_and_a_prior_give_the_gaussian_posterior():
    """Four KS tests at 2.5e-5: false alarm 1e-4."""
    A, b, cov = normal(2, 3), normal(2, seed=1), np.array([[1, 0.8], [0.8, 2]])
    model = rc.Posterior(A, b, noise_cov=cov, prior=rc.GaussianPrior([1, 2, 3], offset=1))
    precision = A.T @ np.linalg.solve(cov, A) + np.diag([1, 2, 3])
    mean = np.linalg.solve(precision, A.T @ np.linalg.solve(cov, b) + [1, 2, 3])
    x = model.sample(50_000, seed=0, solver="active-set").x
    white = (x - mean) @ np.linalg.cholesky(precision)
    for column in [*white.T, white.sum(axis=1) / 3**0.5]:
        assert stats.kstest(column, "norm").pvalue > 2.5e-5


@pytest.mark.parametrize("progress", [True, False])
def test_progress_bar(monkeypatch, capsys, progress):
    monkeypatch.setattr("regcvx.inputs.progress._DELAY", 0)
    blur(rc.TV()).sample(3, seed=0, progress=progress)
    assert ("3/3" in capsys.readouterr().err) == progress


@pytest.mark.parametrize("solver", ["clarabel", "active-set", rc.ADMM(20)])
@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_results_do_not_depend_on_n_jobs(solver, backend):
    def run(n_jobs):
        model, common = blur(5 * rc.TV()), {"seed": 0, "solver": solver, "n_jobs": n_jobs}
        return model.sample(150, **common), rc.gibbs(model, 9, warmup=2, strength=VAGUE, **common)

    with joblib.parallel_config(backend):
        for parallel, serial in zip(run(2), run(1), strict=True):
            assert_same_draws(parallel, serial)


def test_workers_run_blas_on_one_thread():
    def threads(*_):
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with joblib.parallel_config("loky", inner_max_num_threads=2):
        pool = workers.Workers(objective_of(blur(None)), "clarabel", None, 2)
        assert list(pool.map(threads, [(), ()])) == [{1}, {1}]


def test_each_worker_prepares_once(monkeypatch):
    prepared, prepare = [], workers.prepare
    monkeypatch.setattr(workers, "prepare", lambda *a: prepared.append(1) or prepare(*a))
    with joblib.parallel_config("threading"):
        blur(rc.TV()).sample(40, seed=0, n_jobs=2)
    assert 1 <= len(prepared) <= 2
