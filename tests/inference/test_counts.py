import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import regcvx as rc
from regcvx.inference import counts as module
from tests.helpers import assert_close

PROBLEM = rc.testproblems.deblurring(40, width=0.03)
A, F = PROBLEM.A, rc.TV() + rc.NonNegative()


def observed(peak, background=0.0, seed=0):
    return np.random.default_rng(seed).poisson(A @ (peak * PROBLEM.truth) + background)


def poisson_map(counts, background, strength, nonnegative=True, rows=np.s_[:], ridge=0):
    """The penalized Poisson estimate, by exponential cones."""
    x, counts = cp.Variable(A.shape[1]), counts[rows]
    means = (A @ x + background)[rows]
    cost = cp.sum(means) - counts[counts > 0] @ cp.log(means[counts > 0]) + strength * cp.tv(x)
    limits = [x >= 0 if nonnegative else means >= 0]
    cp.Problem(cp.Minimize(cost + ridge / 2 * cp.sum_squares(x)), limits).solve(cp.CLARABEL)
    return x.value


@pytest.mark.parametrize("nonnegative", [True, False])
@pytest.mark.parametrize(("peak", "background"), [(1, 0), (5, 0), (5, 0.1), (500, 3)])
def test_the_map_estimate_is_the_poisson_one(peak, background, nonnegative):
    counts, strength = observed(peak, background), peak**-0.5
    model = rc.from_counts(
        A, counts, background, regularizer=strength * (F if nonnegative else rc.TV())
    )
    x = model.solve(solver="auto").x
    assert_close(x, poisson_map(counts, background, strength, nonnegative), 3e-3 * peak)
    assert model.noise_cov == pytest.approx(A @ x + background + 1e-5, rel=1e-4)
    assert type(model) is rc.Posterior and np.allclose(model.b, counts - background)


@pytest.mark.parametrize("form", [np.array, sp.csr_array, aslinearoperator])
def test_gaps_operators_and_a_background_for_each_count(form):
    background = np.linspace(0, 2, 40)
    counts = observed(20, background) * 1.0
    counts[[3, 17]] = np.nan
    more = {"regularizer": 0.3 * F, "missing": "drop", "prior": rc.GaussianPrior(0.01)}
    model = rc.from_counts(form(A), counts, background=background, **more)
    expected = poisson_map(counts, background, 0.3, rows=~np.isnan(counts), ridge=0.01)
    assert_close(model.solve(solver="auto").x, expected, 2e-2)


@pytest.mark.parametrize("order", ["C", "F"])
def test_an_image_of_counts_has_the_closed_form(order):
    """Under w ‖x‖₁ and x ≥ 0, each mean is its count over 1 + w, unless the background is more."""
    counts, background = np.array([[0, 4, 9], [1, 30, 2]]), np.array([[0, 1, 0], [2, 0, 0.5]])
    f = rc.L1() + rc.NonNegative()
    model = rc.from_counts(np.eye(6), counts, background, regularizer=f, shape=(2, 3), order=order)
    assert_close(model.solve().x, np.maximum(counts / 2 - background, 0), 1e-4)
    assert_close(model.noise_cov, np.maximum(counts / 2, background), 1e-4)


def test_no_counts_at_all():
    model = rc.from_counts(A, np.zeros(40), regularizer=F)
    assert not model.solve().x.any() and model.sample(3, seed=0, solver="auto").certified.all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1], [1]], [2, -1]), "counts must not be negative, got -1"),
        (([[1], [1]], [2, 1], -0.5), "background must not be negative"),
        (([[1], [1]], [2, 1], [1, 1, 1]), "background must be one number or have the shape"),
        (([[1], [1]], [2, 1], [1, np.nan]), "background must not have missing"),
        (([[1], [1]], [2, np.nan]), 'missing="drop"'),
        (([[1], [1j]], [2, 1]), "A must be real"),
    ],
)
def test_wrong_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        rc.from_counts(*arguments)


def test_it_says_when_the_variances_do_not_settle(monkeypatch):
    with pytest.warns(rc.InputWarning, match="1 of 3 counts are positive though"):
        rc.from_counts([[1], [1], [0]], [4, 6, 3])
    with pytest.warns(rc.InputWarning), pytest.warns(rc.ConvergenceWarning, match="didn't settle"):
        rc.from_counts([[1.0]], [3], regularizer=rc.Box(-2, -1))  # no x gives a positive mean
    monkeypatch.setattr(module, "_ROUNDS", 3)
    with pytest.warns(rc.ConvergenceWarning, match="after 3 rounds"):
        rc.from_counts(A, observed(5), regularizer=F)


@pytest.mark.parametrize("first", [1e-3, 100])
def test_tune_fits_the_variances_for_its_strength(first):
    counts = observed(30, 0.1)
    tuned = rc.tune(rc.from_counts(A, counts, 0.1, regularizer=F).replace(regularizer=first * F))
    strength = first * tuned.strength
    assert 0.02 < strength < 1
    assert_close(tuned.posterior.solve().x, poisson_map(counts, 0.1, strength), 3e-2)


@pytest.mark.parametrize("background", [0, 0.003, 0.03])
def test_dark_regions_raise_no_alarm_about_the_fit(background):
    truth = 20.0 * (np.arange(200) // 10 == 4)
    counts = np.random.default_rng(0).poisson(truth + background)
    model = rc.from_counts(np.eye(200), counts, background, regularizer=0.2 * F)
    assert " far " not in model.sample(20, seed=0, solver="auto").summary()


def test_a_wrong_model_of_counts_does_raise_one():
    counts = np.random.default_rng(0).poisson(np.repeat([0.1, 2, 40], 50))
    model = rc.from_counts(np.repeat(np.eye(2), [50, 100], axis=0), counts)
    assert "far above" in model.sample(5, seed=0, solver="auto").summary()


def test_tune_finds_overdispersion():
    """Counts that come in fives vary five times as much. The bounds are five standard errors."""
    counts = 5 * np.random.default_rng(0).poisson(np.repeat([4, 20], 150))
    tuned = rc.tune(rc.from_counts(sp.eye_array(300), counts, regularizer=F), estimate_noise=True)
    ratios = tuned.posterior.noise_cov / tuned.posterior.solve(solver="auto").x
    assert 3 < ratios[0] < 7.5 and ratios == pytest.approx(1 / tuned.noise_precision, rel=1e-4)


def test_simulations_of_a_model_of_counts_are_counts():
    model, seen = rc.from_counts(A, observed(5, 0.5), 0.5, regularizer=F), []

    def look(model):
        seen.append(model)
        return np.zeros(40), np.ones(40)

    rc.coverage(model, 5 * PROBLEM.truth, 2, interval=look)
    for each in seen:
        counts = each.b + 0.5
        assert np.array_equal(counts, counts.round()) and counts.min() == 0
        assert_close(each.solve().x, poisson_map(counts, 0.5, 1), 1e-2)
    rc.coverage(model.replace(noise_cov=1), 5 * PROBLEM.truth, 2, interval=look)
    assert not np.array_equal(seen[-1].b + 0.5, np.round(seen[-1].b + 0.5))
