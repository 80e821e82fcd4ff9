"""Ordinary problems with dependent rows, many minimizers or auxiliary variables.

Each is proved after a bounded number of factorizations, and never in multiprecision.
"""

import warnings

import cvxpy as cp
import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from skimage import data, transform

import regcvx as rc
from regcvx.proof.enclosure import Enclosure
from regcvx.proof.proposal import Proposal
from regcvx.solvers.finish import multiprecision
from regcvx.solvers.finish.iterate import face_of
from regcvx.solvers.system import System
from regcvx.solvers.units import Units
from tests.helpers import assert_close, denoise, normal
from tests.random_models import plain_solve
from validation.clock import alone, peak_bytes

STEP = np.repeat([0.0, 1], 32) + normal(64) / 10
WAVE = np.sin(np.arange(200) / 70) + normal(200) / 10


def rectangle():
    image = np.pad(np.ones((6, 4)), 3) + normal(12, 10) / 10
    f = 15 * rc.L1(pylops.signalprocessing.DWT2D((12, 10), wavelet="db2", level=2))
    return rc.RegularizedGaussian(image, 0.01, regularizer=f)


def photograph(f):
    image = transform.resize(data.camera() / 255, (24, 24)) + normal(24, 24) / 20
    return rc.RegularizedGaussian(image, precision=400, regularizer=f)


def long_trend():
    A = normal(30, 1500)
    f = 1e5 * rc.Trend(1)
    return rc.Posterior(A, A @ np.abs(np.linspace(-1, 2, 1500)), noise_precision=1, regularizer=f)


def convex_with_maximum():
    rows = sp.random_array((8, 1500), density=0.01, rng=0)
    y = np.linspace(-1, 1, 1500) ** 2 + normal(1500) / 10
    return rc.RegularizedGaussian(y, 0.01, regularizer=rc.Convex() + rc.MaxAffine(rows, 0))


def trend_with_sorted_weights():
    f = 3e6 * rc.Trend(2) + rc.Custom(lambda x: cp.dotsort(cp.abs(x), np.array([3.0, 2, 1])))
    y = np.sin(np.arange(600) / 150) + normal(600) / 10
    return rc.RegularizedGaussian(y, 0.01, regularizer=f)


def correlated():
    precision = sp.diags_array([-0.8, 1.64, -0.8], offsets=[-1, 0, 1], shape=(200, 200)) * 100
    return rc.RegularizedGaussian(WAVE, precision=precision, regularizer=20 * rc.TV())


MODELS = {
    "padded wavelets": rectangle,
    "an undecimated frame": lambda: rc.RegularizedGaussian(
        STEP, 0.01, regularizer=30 * rc.Wavelet("db4", 3, redundant=True)
    ),
    "trends both ways": lambda: photograph(30 * (rc.Trend(1, axis=0) + rc.Trend(1, axis=1))),
    "few angles": lambda: rc.testproblems.tomography(20, angles=range(0, 180, 45)).posterior(
        0.01 * rc.TV()
    ),
    "monotone and concave": lambda: denoise(WAVE, rc.Monotone() + rc.Concave()),
    "Huber TV": lambda: denoise(WAVE, rc.Custom(lambda x: 9 * cp.sum(cp.huber(cp.diff(x), 0.05)))),
    "correlated noise": correlated,
    "dotsort": lambda: denoise(
        normal(40), rc.Custom(lambda x: cp.dotsort(cp.abs(x), np.linspace(2, 0.1, 40)))
    ),
    "a long trend under dense data": long_trend,
    "a convex fit beside far-reaching rows": convex_with_maximum,
    "a trend beside sorted weights": trend_with_sorted_weights,
    "overlapping groups": lambda: denoise(
        WAVE, 2 * rc.GroupNorm(np.arange(0, 195, 3)[:, None] + np.arange(6))
    ),
}


@pytest.mark.parametrize("solver", ["clarabel", "active-set"])
@pytest.mark.parametrize("name", MODELS)
def test_it_is_proved_with_little_work(monkeypatch, name, solver):
    model, factorize, calls = MODELS[name](), System.solver, []
    monkeypatch.setattr(System, "solver", lambda *a: calls.append(1) or factorize(*a))
    monkeypatch.setattr(multiprecision, "solve", lambda *_: pytest.fail("multiprecision"))
    with warnings.catch_warnings(action="ignore", category=rc.NonUniqueWarning):
        samples = model.sample(3, seed=0, solver=solver)
    assert samples.certified.all() and samples.error_bound.max() < 1e-5
    assert len(calls) < 3 * 100
    b_hat = model.perturbations(3, seed=0).b_hat[0]
    value, x = plain_solve(model, b_hat)
    ours = model.certify(samples.x[0], b_hat).objective
    assert ours <= value + 1e-7 * abs(value)
    if name != "few angles":
        assert_close(samples.x[0].ravel(), x, 1e-2)


def test_rows_that_are_dependent_to_rounding_count_as_dependent():
    model = rectangle()
    solution = model.solve()
    rows = pylops.signalprocessing.DWT2D((12, 10), wavelet="db2", level=2).todense()
    active = np.abs(rows @ solution.x.ravel()) < 1e-12
    assert np.array_equal(solution.face.signs["L1"] == 0, active)
    assert solution.face.dimension == 120 - np.linalg.matrix_rank(rows[active], 1e-8)


@pytest.mark.parametrize("solver", ["clarabel", "active-set"])
def test_zero_data_under_a_cone_give_exactly_zero(solver):
    A = np.vander(np.arange(1000.0, 1005), 4)
    model = rc.Posterior(A, np.zeros(5), noise_precision=1, regularizer=rc.Convex())
    solution = model.solve(solver=solver)
    assert solution.certified and not solution.x.any()


@pytest.mark.parametrize("p", [1.5, 3])
def test_a_nonzero_group_may_share_an_entry_with_one_that_vanishes(p):
    solution = denoise([4, 0.3, 0.1], rc.GroupNorm([[0, 1], [1, 2]], p)).solve()
    assert solution.certified
    assert_close(solution.x, [3, 0, 0])


def test_a_start_in_two_doubles_needs_no_face_of_its_own():
    objective = denoise([3, 0.5], rc.L1())._objective
    z = Enclosure(np.array([[[2.0, 0], [1e-17, 0]]]), 2)
    assert list(face_of(objective, Units.of(objective), Proposal.of(z, np.array([1, 0.5])))) == [
        1,
        0,
    ]


@pytest.mark.parametrize("solver", ["clarabel", "active-set"])
def test_overlapping_groups_may_fall_geometrically_and_stay_nonzero(solver):
    y, groups = np.linspace(1.2, 0, 800), np.arange(0, 793, 4)[:, None] + np.arange(8)
    found = denoise(y, rc.GroupNorm(groups)).solve(solver=solver)
    free = found.x != 0
    assert found.certified and found.face.dimension == free.sum() and found.x[free].min() < 1e-25
    moving = groups[found.x[groups].any(axis=1)]
    units = found.x[moving] / np.linalg.norm(found.x[moving], axis=1, keepdims=True)
    assert_close((found.x + np.bincount(moving.ravel(), units.ravel(), 800))[free], y[free])


def test_a_long_concave_fit_on_a_simplex_is_the_best_line():
    """Plain CVXPY's answer breaks each constraint by 1e-5, and is a V."""
    t = np.linspace(-1, 1, 3000)
    y = np.abs(t) + t / 10
    found = denoise(y, rc.Concave() + rc.Simplex(1200)).solve(solver="active-set")
    assert found.certified and found.face.dimension == 1
    assert_close(found.x, 0.4 + t / 10)


@pytest.mark.parametrize("solver", ["clarabel", "active-set"])
def test_a_face_that_is_singular_to_rounding_is_given_up_without_multiprecision(
    monkeypatch, solver
):
    A = np.exp(-np.outer(np.linspace(0, 5, 60), np.linspace(0, 5, 200)))
    f = rc.Polyhedron(np.abs(normal(10, 200)), np.full(10, 300.0))
    model = rc.Posterior(A, A @ np.ones(200), noise_precision=1, regularizer=f)
    monkeypatch.setattr(multiprecision, "solve", lambda *_: pytest.fail("multiprecision"))
    with pytest.warns(rc.UncertifiedWarning):
        samples = model.sample(1, seed=0, solver=solver)
    b_hat = model.perturbations(1, seed=0).b_hat[0]
    assert np.sum((A @ samples.x[0] - b_hat) ** 2) / 2 <= plain_solve(model, b_hat)[0] * 1.05


def bytes_added_by_an_unread_dotsort(n):
    def draw(n):
        term = rc.Custom(lambda x: cp.dotsort(cp.abs(x), np.array([3.0, 2, 1])) + cp.sum(cp.exp(x)))
        model = rc.Posterior(sp.eye_array(n), normal(n), noise_precision=1, regularizer=term)
        with warnings.catch_warnings(action="ignore"):
            model.solve()
        return peak_bytes()

    small = draw(10)
    return draw(n) - small


def test_a_large_term_that_is_left_to_cvxpy_compiles_in_linear_memory():
    """With CVXPY 1.10's own choice of backend, this draw takes over 6 GB."""
    assert alone(bytes_added_by_an_unread_dotsort, 6000) < 500e6
