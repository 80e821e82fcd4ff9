import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from statsmodels.datasets import nile

import regcvx as rc
from tests.helpers import assert_close, denoise, normal

FLOW = nile.load_pandas().data["volume"].to_numpy()
STEP = np.repeat([0.0, 3.0], 50)


def signal(y, f, **more):
    return rc.Posterior(sp.eye(len(y)), y, **{"noise_precision": 1} | more, regularizer=f)


@pytest.mark.parametrize("unit", [1, 1e-3, 1e9, 1e-12])
@pytest.mark.parametrize("weight", [1, 1e7])
def test_the_nile_in_any_units(unit, weight):
    tuned = rc.tune(signal(unit * FLOW, weight * rc.TV()), estimate_noise=True)
    assert tuned.noise_precision**-0.5 / unit == pytest.approx(128, rel=0.2)
    assert tuned.certified.all()
    fit = tuned.posterior.solve()
    assert np.argmax(np.abs(np.diff(fit.x))) == 27  # from 1898 to 1899
    f = tuned.strength * weight * rc.TV()
    by_hand = signal(unit * FLOW, f, noise_precision=tuned.noise_precision).solve()
    assert_close(fit.x / unit, by_hand.x / unit, 1e-8)


@pytest.mark.parametrize("seed", range(20))
def test_the_noise_of_a_step_signal(seed):
    tuned = rc.tune(signal(STEP + 0.5 * normal(100, seed=seed), rc.TV()), estimate_noise=True)
    assert 0.8 < tuned.noise_precision**-0.5 / 0.5 < 1.25


def test_sure_is_that_of_soft_thresholding():
    y, strengths = np.append(normal(40), 6 + normal(10, seed=1)), np.geomspace(0.05, 9, 12)
    tuned = rc.tune(denoise(y, rc.L1()), strengths=strengths)
    sure = [np.mean(np.minimum(y**2, s**2) + 2 * (np.abs(y) > s)) - 1 for s in strengths]
    assert_close(tuned.criterion, sure)
    assert tuned.strength == strengths[np.argmin(sure)] and tuned.noise_precision == 1


@pytest.mark.filterwarnings("ignore::regcvx.EndOfPathWarning")
@pytest.mark.parametrize(
    ("f", "prior"),
    [
        (rc.L1(), rc.GaussianPrior(3)),
        (rc.Tikhonov(), None),
        (rc.TV() + rc.Tikhonov(), None),
        (rc.GroupNorm([[0, 1, 2], [3, 4], [5, 6, 7]]), None),
        (rc.L1() + rc.Ball(0.3), None),
        (rc.Custom(lambda x: cp.sum(cp.huber(cp.diff(x), 0.1))), None),
        (rc.Custom(lambda x: cp.sum_largest(cp.abs(x), 3)), None),
    ],
    ids=repr,
)
def test_degrees_of_freedom_are_the_trace_of_the_jacobian(f, prior):
    A, b, h = normal(12, 8), 2 * normal(12, seed=1), 1e-6
    tuned = rc.tune(rc.Posterior(A, b, noise_precision=2, regularizer=f, prior=prior), False, [3])
    fit = tuned.posterior.solve
    trace = sum(e @ A @ (fit(b + h * e).x - fit(b - h * e).x) / (2 * h) for e in np.eye(12))
    assert tuned.degrees_of_freedom[0] == pytest.approx(trace, abs=1e-3)


def test_the_tuned_image_is_nearly_the_best_on_the_path():
    truth = rc.testproblems.tomography(32).truth
    y = truth + 0.1 * normal(32, 32)
    tuned = rc.tune(rc.RegularizedGaussian(y, 0.01, regularizer=rc.TV()))

    def error(strength):
        model = rc.RegularizedGaussian(y, 0.01, regularizer=strength * rc.TV())
        return np.mean((model.solve(solver="active-set").x - truth) ** 2)

    assert error(tuned.strength) < 1.15 * min(map(error, tuned.strengths))


def test_a_wide_lasso_overestimates_the_noise_as_the_manual_says():
    A, truth = normal(100, 300), np.append(np.full(8, 2.0), np.zeros(292))
    model = rc.Posterior(A, A @ truth + normal(100, seed=1), noise_precision=7, regularizer=rc.L1())
    tuned = rc.tune(model, estimate_noise=True)
    assert 0.8 < tuned.noise_precision**-0.5 < 1.6 and tuned.posterior.solve().x[:8].min() > 1


def test_either_end_of_the_path_warns():
    with pytest.warns(rc.EndOfPathWarning, match="weak.*Widen"):
        rc.tune(denoise(STEP + normal(100), rc.TV()), strengths=[20, 40])
    with pytest.warns(rc.EndOfPathWarning, match="strong"):
        rc.tune(denoise(0.1 * normal(100), rc.TV()))


def test_plot_and_summary():
    tuned = rc.tune(denoise(STEP + normal(100), rc.TV()))
    top, bottom = tuned.plot()
    assert np.array_equal(top.lines[0].get_ydata(), tuned.criterion)
    assert np.array_equal(bottom.lines[0].get_ydata(), tuned.dimension)
    assert "SURE" in tuned.summary()


@pytest.mark.parametrize(
    ("f", "more", "message"),
    [
        (rc.NonNegative(), {}, "penalty"),
        (rc.Custom(cp.log_sum_exp), {}, "log_sum_exp"),
        (rc.TV(), {"strengths": [0, 1]}, "strengths"),
    ],
)
def test_refusals(f, more, message):
    with pytest.raises(ValueError, match=message):
        rc.tune(denoise(STEP, f), **more)


def test_the_path_stops_where_the_rank_of_a_caps_the_freedom():
    problem = rc.testproblems.tomography(32, angles=range(0, 180, 30))
    model = rc.Posterior(
        problem.A, problem.b, noise_precision=10, regularizer=rc.TV(), shape=(32, 32)
    )
    tuned = rc.tune(model)
    assert tuned.strengths[0] > tuned.strength / 100
    weaker = rc.tune(model, strengths=tuned.strength * np.array([0.02, 0.1, 1, 3]))
    assert weaker.strength == pytest.approx(tuned.strength)
