"""The long comparisons with quadrature and with another sampler are claims in `validation`."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import integrate, stats
from statsmodels.datasets import nile

import regcvx as rc
from regcvx.sampling.conditionals import draw_delta
from tests.helpers import VAGUE, assert_close, blur

FAST = {"seed": 0, "solver": "active-set"}


def deltas(shape, rate, dimension, squared, f):
    rng, prior = np.random.default_rng(0), rc.Gamma(shape, rate)
    return np.array([draw_delta(rng, prior, dimension, squared, f) for _ in range(20_000)])


@pytest.mark.parametrize(
    "f", [rc.TV(isotropic=True), rc.GroupNorm([[0, 1], [2, 3]]), rc.Tikhonov()]
)
def test_the_noise_alone_is_sampled_under_any_term(f):
    """Given x, λ times its rate is Gamma with a known shape. False alarm 1e-4 for each."""
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(30, 4)), rng.normal(size=30)
    model = rc.Posterior(A, b, noise_precision=1, regularizer=3 * f, shape=(2, 2))
    chains = rc.gibbs(model, 100, warmup=5, noise_precision=VAGUE, **FAST)
    rates = np.sum((chains.x.reshape(-1, 4) @ A.T - b) ** 2, axis=1) / 2 + VAGUE.rate
    pivots = chains.noise_precision.ravel() * rates
    assert stats.kstest(pivots, stats.gamma(15 + VAGUE.shape).cdf).pvalue > 1e-4
    assert chains.certified.all() and np.all(chains.strength == 1)
    with pytest.raises(rc.UnsupportedError, match="only polyhedral terms.*noise_precision alone"):
        rc.gibbs(model, 1, noise_precision=VAGUE, strength=VAGUE)


def test_delta_matches_the_oracle_moments(oracles):
    """Eight z-tests at 4.5: false alarm 6e-5."""
    for case in oracles["delta_given_x"]:
        keys = ("shape", "rate", "face_dimension", "Lx_squared_norm", "f_x")
        draws = deltas(*(case[key] for key in keys))
        for values, expected in (
            (draws, case["mean"]),
            ((draws - case["mean"]) ** 2, case["std"] ** 2),
        ):
            assert abs(values.mean() - expected) < 4.5 * stats.sem(values)


@pytest.mark.parametrize("dimension", [0, 3, 100_000])
@pytest.mark.parametrize("f", [0, 1e-12, 2, 1e12, -3])
def test_delta_follows_its_density(dimension, f):
    """Fifteen KS tests at 1e-5: false alarm 1.5e-4."""
    s = np.log(deltas(0.7, 0.1, dimension, 2.0, f)) / 2
    grid = np.linspace(s.min() - s.std(), s.max() + s.std(), 20_001)
    log = (dimension + 1.4) * grid - 1.1 * np.exp(2 * grid) - f * np.exp(grid)
    cdf = integrate.cumulative_trapezoid(np.exp(log - log.max()), grid, initial=0)
    assert stats.kstest(np.interp(s, grid, cdf / cdf[-1]), "uniform").pvalue > 1e-5


def test_hyperparameters_follow_their_conditionals():
    """Given the draws, each transformed value is uniform. Three KS tests: false alarm 3e-5."""
    problem = rc.testproblems.deblurring(32, width=0.08)
    settings = {"noise_precision": VAGUE, **FAST}
    chains = rc.gibbs(problem.posterior(2 * rc.TV()), 1000, strength=VAGUE, **settings)
    misfit = np.sum((chains.x @ problem.A.T - problem.b) ** 2, axis=-1)
    f = 2 * np.abs(np.diff(chains.x)).sum(axis=-1)
    cone = problem.posterior(rc.NonNegative(), prior=rc.GaussianPrior(7))
    other = rc.gibbs(cone, 1000, prior_precision=VAGUE, **settings)
    for value, rate, shape in (
        (chains.noise_precision, misfit / 2, 16),
        (chains.strength, f, chains.face_dimension),
        (other.prior_precision, np.sum(other.x**2, axis=-1) / 2, other.face_dimension / 2),
    ):
        uniform = stats.gamma.cdf(value * (rate + 1e-4), shape + 1)
        assert stats.kstest(uniform.ravel(), "uniform").pvalue > 1e-5


def test_fixed_values_give_the_plain_posterior_with_root_delta_on_f():
    """Two KS tests at 1e-5: false alarm 2e-5."""
    A, b = [[1, 0.5], [0, 1]], [1, -1]
    model = rc.Posterior(A, b, noise_precision=50, regularizer=rc.L1(), prior=rc.GaussianPrior(3))
    chains = rc.gibbs(model, 3000, noise_precision=9, prior_precision=4, **FAST)
    plain = rc.Posterior(
        A, b, noise_precision=9, regularizer=2 * rc.L1(), prior=rc.GaussianPrior(4)
    )
    x = plain.sample(20_000, **FAST).x
    assert all(stats.ks_2samp(chains.x[..., k].ravel(), x[:, k]).pvalue > 1e-5 for k in (0, 1))
    assert set(chains.noise_precision.flat) == {9} and set(chains.prior_precision.flat) == {4}


@pytest.mark.filterwarnings("ignore::regcvx.InterpolationWarning")
@pytest.mark.parametrize("solver", ["clarabel", "osqp", rc.ADMM(tolerance=1e-11)])
@pytest.mark.parametrize("name", ["strength", "prior_precision"])
def test_every_solver_gives_the_same_chain(solver, name):
    model = blur(rc.TV(), prior=rc.GaussianPrior(1) if name == "prior_precision" else None)
    settings = {"noise_precision": VAGUE, name: VAGUE, "warmup": 2, **FAST}
    fast = rc.gibbs(model, 8, **settings)
    other = rc.gibbs(model, 8, **settings | {"solver": solver})
    assert_close(other.x, fast.x, 1e-7)
    np.testing.assert_allclose(getattr(other, name), getattr(fast, name), rtol=1e-6)


def test_warmup_and_thinning_select_steps_of_one_chain():
    whole = rc.gibbs(blur(rc.TV()), 17, warmup=0, chains=3, strength=VAGUE, **FAST)
    thinned = rc.gibbs(blur(rc.TV()), 4, warmup=5, thin=3, chains=2, strength=VAGUE, **FAST)
    assert np.array_equal(thinned.x, whole.x[:2, 7::3])
    assert whole.strength.shape == (3, 17) and len(set(whole.strength[:, 0])) == 3


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("name", ["strength", "prior_precision"])
def test_the_default_start_suits_any_scale(unit, name):
    problem, with_prior = rc.testproblems.deblurring(), name == "prior_precision"

    def run(unit):
        prior = rc.GaussianPrior(1) if with_prior else None
        model = rc.Posterior(
            problem.A, unit * problem.b, noise_precision=1, regularizer=rc.TV(), prior=prior
        )
        priors = {"noise_precision": rc.Gamma(1, 1e-4 * unit**2)}
        priors[name] = rc.Gamma(1, 1e-4 * unit ** (1 + with_prior))
        return rc.gibbs(model, 10, warmup=0, **priors, **FAST)

    chains = run(unit)
    assert chains.face_dimension.min() > 10
    assert_close(chains.x / unit, run(1).x, 1e-6)


def test_a_collapsed_chain_says_what_to_change():
    model = blur(rc.TV() + rc.NonNegative(), 128)
    with pytest.warns(rc.CollapseWarning, match="start="):
        rc.gibbs(model, 20, start=np.zeros(128), noise_precision=VAGUE, strength=VAGUE, **FAST)


@pytest.mark.parametrize(
    "term",
    [
        rc.GroupNorm([[0, 1]]),
        rc.Ball(1),
        rc.Tikhonov(),
        rc.Custom(cp.log_sum_exp),
        rc.Custom(lambda x: cp.sum(cp.huber(x))),
        rc.Custom(lambda x: cp.sum_largest(cp.abs(x - 1), 2)),
        rc.L1(offset=1),
        rc.MaxAffine(np.eye(32), 1),
    ],
    ids=repr,
)
def test_uncovered_terms_are_named(term):
    with pytest.raises(rc.UnsupportedError, match=type(term).__name__):
        rc.gibbs(blur(rc.TV() + term), 1, strength=VAGUE)


def test_a_prior_offset_is_refused():
    with pytest.raises(rc.UnsupportedError, match="c = 0"):
        rc.gibbs(blur(None, prior=rc.GaussianPrior(1, offset=1)), 1, prior_precision=VAGUE)


@pytest.mark.parametrize("unit", [1, 1e-3])
def test_a_chain_that_interpolates_says_so(unit, tmp_path):
    flow = unit * nile.load_pandas().data["volume"]
    model = rc.Posterior(np.eye(100), flow, noise_precision=1, regularizer=rc.TV())
    with pytest.warns(rc.InterpolationWarning, match="tune"):
        rc.gibbs(model, 500, noise_precision=VAGUE, strength=VAGUE, **FAST).save(tmp_path / "run")
    assert "interpolate" in rc.load(tmp_path / "run").summary()


def test_bounds_recover_the_noise_about_as_well_as_a_cone():
    """On the paper's deblurring, which gives no warning."""
    cone, box = (
        rc.gibbs(blur(rc.TV() + f, 128), 500, noise_precision=VAGUE, strength=VAGUE, **FAST)
        for f in (rc.NonNegative(), rc.Box(0, 1))
    )
    assert box.certified.all() and box.x.max() == 1
    assert box.noise_precision.mean() == pytest.approx(cone.noise_precision.mean(), rel=0.15)


@pytest.mark.parametrize(
    ("f", "penalty"),
    [
        (rc.TV() + rc.Simplex(9), lambda x: np.abs(np.diff(x)).sum(axis=-1)),
        (rc.TV() + rc.L1Ball(9, 0.01), lambda x: np.abs(np.diff(x)).sum(axis=-1)),
        (
            rc.Custom(lambda x: cp.sum_largest(cp.abs(x), 5), lambda x: [x <= 0.9]),
            lambda x: np.sort(np.abs(x))[..., -5:].sum(axis=-1),
        ),
    ],
)
def test_the_strengths_conditional_under_constraints(f, penalty):
    """Three KS tests at 1e-5: false alarm 3e-5."""
    chains = rc.gibbs(blur(f), 60, warmup=0, strength=VAGUE, **FAST)
    uniform = stats.gamma.cdf(
        chains.strength * (penalty(chains.x) + 1e-4), chains.face_dimension + 1
    )
    assert chains.certified.all() and stats.kstest(uniform.ravel(), "uniform").pvalue > 1e-5
