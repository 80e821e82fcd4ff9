"""Each structure's start, against another algorithm, and without the general solver behind it."""

import tracemalloc
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.optimize import isotonic_regression
from skimage import data, transform

import regcvx as rc
from regcvx import accelerators, choice
from regcvx.accelerators.image import ImageStart
from regcvx.solvers.finish.iterate import Iterate
from regcvx.solvers.starts import interior
from regcvx.solvers.starts.conic.start import ConicStart
from tests.helpers import EXACT, assert_close, assert_same_draws, denoise, normal

WAVE = np.sin(np.arange(400) / 40) + 0.3 * normal(400)
WIDE = normal(40, 400)
UNEVEN = np.cumsum(np.exp(normal(400)))


def photograph(side):
    return transform.resize(data.camera() / 255, (side, side)) + normal(side, side) / 20


def image(f, side=24):
    return rc.RegularizedGaussian(photograph(side), precision=400, regularizer=f)


def wide(f):
    return rc.Posterior(WIDE, WIDE[:, :5].sum(axis=1), noise_precision=1, regularizer=f)


def blurred(f):
    line = sp.diags_array([0.25, 0.5, 0.25], offsets=[-1, 0, 1], shape=(24, 24))
    A = sp.kron(line, line)
    b = A @ photograph(24).ravel()
    return rc.Posterior(A, b, noise_precision=1e4, regularizer=f, shape=(24, 24))


MODELS = {
    "tv": lambda: denoise(WAVE, 3 * rc.TV()),
    "fused lasso in a box": lambda: denoise(WAVE, 3 * rc.TV() + 0.1 * rc.L1() + rc.Box(-1, 0.5)),
    "monotone": lambda: rc.RegularizedGaussian(WAVE, UNEVEN, regularizer=rc.Monotone(True)),
    "lasso": lambda: wide(12 * rc.L1()),
    "positive lasso": lambda: wide(12 * rc.L1() + rc.NonNegative()),
    "group lasso": lambda: wide(20 * rc.GroupNorm(np.arange(400).reshape(-1, 5))),
    "trend": lambda: denoise(WAVE, 1e3 * rc.Trend(2)),
    "uneven trend": lambda: denoise(WAVE, 100 * rc.Trend(1, UNEVEN)),
    "own differences": lambda: denoise(WAVE, 50 * rc.L1(np.diff(np.eye(400), 2, axis=0))),
    "convex": lambda: denoise(WAVE, rc.Convex()),
    "image": lambda: image(30 * rc.TV()),
    "image in a box": lambda: image(30 * rc.TV() + rc.Box(0.1, 0.8)),
    "blurred image": lambda: blurred(20 * rc.TV()),
    "written in CVXPY": lambda: denoise(WAVE, rc.Custom(lambda x: 3 * cp.tv(x))),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_start_alone_finds_the_default_solvers_draws(monkeypatch, name):
    expected = MODELS[name]().sample(3, seed=0)
    monkeypatch.setattr(ConicStart, "proposals", lambda *_: (pytest.fail("fell back") for _ in [0]))
    model = MODELS[name]()
    samples = model.sample(3, seed=0, solver="active-set")
    assert samples.certified.all() and samples.face_frequencies() == expected.face_frequencies()
    assert_close(samples.x, expected.x, 1e-8)
    assert np.array_equal(model.sample(1, seed=0, solver="active-set").x[0], samples.x[0])


SPECIAL = {
    "PivotingStart": lambda: denoise(WAVE[:100], 3 * rc.TV()),
    "ChainStart": MODELS["fused lasso in a box"],
    "ProximalStart": lambda: denoise(WAVE, rc.GroupNorm(np.arange(400).reshape(-1, 5))),
    "OrthogonalStart": lambda: image(30 * rc.Wavelet("db2")),
    "WorkingSetStart": MODELS["group lasso"],
    "ImageStart": MODELS["blurred image"],
    "SplittingStart": lambda: rc.testproblems.tomography(24, angles=range(0, 180, 30)).posterior(
        10 * rc.TV() + rc.NonNegative()
    ),
}


@pytest.mark.parametrize("name", SPECIAL)
def test_each_special_start_is_used_and_needs_no_general_one(monkeypatch, name):
    expected, model = SPECIAL[name]().sample(2, seed=0), SPECIAL[name]()
    solver = model._solver("active-set")
    assert type(getattr(solver, "inner", solver).first_start).__name__ == name
    for owner in (ConicStart, interior):
        monkeypatch.setattr(owner, "proposals", lambda *_: (pytest.fail("fell back") for _ in [0]))
    samples = model.sample(2, seed=0, solver="active-set")
    assert samples.certified.all()
    assert_close(samples.x, expected.x, 1e-8)


def test_every_special_start_has_such_a_case():
    assert set(SPECIAL) == {kind.__name__ for kind in accelerators.STARTS}


@pytest.mark.parametrize("name", rc.testproblems.catalogue())
def test_the_catalogue_needs_no_accelerator(monkeypatch, name):
    expected = rc.testproblems.catalogue()[name].sample(2, seed=0, solver="active-set")
    monkeypatch.setattr(choice, "shortcuts_for", lambda *_: None)
    model = rc.testproblems.catalogue()[name].replace()
    samples = model.sample(2, seed=0, solver="active-set")
    assert samples.certified.all() and samples.face_frequencies() == expected.face_frequencies()
    assert_close(samples.x, expected.x, np.max(samples.error_bound + expected.error_bound))


@pytest.mark.parametrize("name", ["lasso", "trend", "blurred image"])
def test_draws_are_the_same_on_workers_and_after_a_resume(tmp_path, name):
    model, settings = MODELS[name](), {"seed": 0, "solver": "active-set"}
    model.sample(3, checkpoint=tmp_path / "run", **settings)
    resumed = model.sample(7, checkpoint=tmp_path / "run", n_jobs=2, **settings)
    assert_same_draws(resumed, MODELS[name]().sample(7, **settings))


def test_a_long_monotone_fit_is_scipys():
    y = np.linspace(0, 9, 50_000) + normal(50_000)
    assert_close(denoise(y, rc.Monotone()).solve(solver="active-set").x, isotonic_regression(y).x)


@pytest.mark.parametrize("degree", [0, 1, 2, 3])
def test_a_strong_trend_is_the_least_squares_polynomial(degree):
    t, y = UNEVEN[:60], WAVE[:60]
    solution = denoise(y, 1e12 * rc.Trend(degree, t)).solve()
    assert solution.certified and solution.face.dimension == degree + 1
    assert_close(solution.x, np.polynomial.Polynomial.fit(t, y, degree)(t), 1e-7)


def test_dates_count_in_days():
    days = np.cumsum(np.arange(30) % 4 + 1)
    dates = pd.Timestamp("1990-01-01") + pd.to_timedelta(days, "D")
    expected = denoise(WAVE[:30], rc.Trend(1, days)).solve().x
    for points in (
        dates,
        dates.to_numpy(),
        dates.tz_localize("UTC"),
        list(dates.date),
        pd.Series(dates),
    ):
        assert_close(denoise(WAVE[:30], rc.Trend(1, points)).solve().x, expected)


@pytest.mark.parametrize("order", "CF")
def test_degree_zero_is_tv_along_one_axis(order):
    y = normal(3, 7)
    solution = denoise(y, rc.Trend(0, axis=1), order=order).solve()
    assert_close(solution.x, [rc.prox_tv(row, 1) for row in y])


@pytest.mark.parametrize("solver", ["clarabel", "active-set"])
@pytest.mark.parametrize("strength", [30, 300])
def test_isotropic_tv_has_a_bound_even_without_a_face(solver, strength):
    model = image(strength * rc.TV(isotropic=True), 64)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rc.UncertifiedWarning)
        samples = model.sample(2, seed=0, solver=solver)
    assert samples.error_bound.max() < 1e-6
    assert np.array_equal(samples.certified, samples.face_dimension >= 0)
    assert ["proved error_bound" in str(w.message) for w in caught] == [True] * (
        not samples.certified.all()
    )


@pytest.mark.parametrize("solver", EXACT)
def test_tall_data_take_little_memory(solver):
    def draw(A):
        model = rc.Posterior(A, A[:, 0], noise_precision=1, regularizer=100 * rc.L1())
        return model.sample(2, seed=0, solver=solver)

    draw(normal(500, 8))
    A = normal(200_000, 8)
    tracemalloc.start()
    samples, peak = draw(A), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert samples.certified.all() and peak < 20 * A.nbytes


def test_a_start_with_far_more_regions_than_data_soon_gives_way(monkeypatch):
    problem = rc.testproblems.tomography(32, angles=range(0, 180, 30))
    model, at, calls = problem.posterior(2e-5 * rc.TV()), Iterate.after, []
    monkeypatch.setattr(Iterate, "after", lambda *a: calls.append(1) or at(*a))
    found = model.solve(solver="active-set")
    assert 0 < len(calls) < 30  # pivoting all the way takes thousands of rounds
    assert found.certified
    assert found.face == model.solve().face


def test_an_image_with_two_kinks_on_each_pixel_takes_the_general_start_at_once(monkeypatch):
    f = rc.TV() + rc.L1() + rc.L1(offset=0.5)
    model = rc.RegularizedGaussian(normal(16, 16), 1, regularizer=0.25 * f)
    monkeypatch.setattr(ImageStart, "one", lambda *_: pytest.fail("its proximal map is wrong"))
    assert model.solve(solver="active-set").face == model.solve().face
