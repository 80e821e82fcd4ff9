import itertools

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import stats

import regcvx as rc
from regcvx.geometry.points import lift
from regcvx.theory import events
from tests.helpers import assert_close, blur, denoise, normal
from tests.random_models import POLYHEDRAL, random_term

POINTS = {"x1>x2>0": [2, 1], "x1>x2=0": [1, 0], "x2>x1>0": [1, 2], "x2>x1=0": [0, 1]}
POINTS |= {"x1=x2>0": [1, 1], "x1=x2=0": [0, 0], "x=0": [0], "0<x<1": [0.5], "x=1": [1], "x>1": [2]}


def signs(key):
    return ["-0+".index(letter) - 1 for letter in key]


@pytest.mark.parametrize(
    ("name", "f", "point"),
    [
        ("lasso_3", 0.5 * rc.L1(), signs),
        ("tv_4", 0.5 * rc.TV(), lambda key: np.cumsum([0, *signs(key)])),
        ("nonnegative_tv_2", 0.5 * rc.TV() + rc.NonNegative(), POINTS.get),
        ("kink_1", rc.L1(offset=1) + rc.NonNegative(), POINTS.get),
    ],
)
def test_oracle_tables(oracles, name, f, point):
    model = rc.RegularizedGaussian(oracles[name]["mean"], oracles[name]["cov"], regularizer=f)
    expected = {model.face_of(point(key)): p for key, p in oracles[name]["probability"].items()}
    assert rc.face_probabilities(model) == pytest.approx(expected, abs=1e-5)


def test_the_729_faces_of_a_separable_lasso():
    mean = normal(6)
    model = denoise(mean, 0.5 * rc.L1())
    each = np.diff(stats.norm.cdf(np.array([-np.inf, -0.5, 0.5, np.inf]) - mean[:, None]))
    expected = {
        model.face_of(np.subtract(pick, 1)): each[range(6), pick].prod()
        for pick in itertools.product(range(3), repeat=6)
    }
    assert rc.face_probabilities(model) == pytest.approx(expected, rel=1e-9)


def test_single_faces_of_an_image_sum_to_one_on_their_own():
    model = rc.RegularizedGaussian(normal(2, 2), np.eye(4) + 0.3, regularizer=0.5 * rc.TV())
    found = np.array([rc.face_probability(model, face) for face in rc.face_probabilities(model)])
    assert len(found) == 51 and found[:, 1].max() < 1e-5
    assert_close(found[:, 0].sum(), 1, 1e-5)


@pytest.mark.filterwarnings("ignore::regcvx.UnresolvedWarning")  # no draw may lie on such a face
@given(st.integers(0, 2**32), st.lists(st.sampled_from(POLYHEDRAL), min_size=1, max_size=2))
@settings(max_examples=25)
def test_random_models_match_their_frequencies(seed, kinds):
    """Binomial tests at 1e-5 for each model: false alarm 2.5e-4."""
    model, samples = random_draws(seed, kinds)
    exact, shares = rc.face_probabilities(model), samples.face_frequencies()
    assume(set(shares) <= set(exact) or not misses_a_kink_by_rounding(model, samples))
    assert set(shares) <= set(exact)
    for face, p in exact.items():
        assert stats.binomtest(round(200 * shares.get(face, 0)), 200, p).pvalue > 1e-5 / len(exact)


def random_draws(seed, kinds):
    rng = np.random.default_rng(seed)
    n, whole = rng.integers(1, 4), rng.random() < 0.5
    f = sum(random_term(kind, rng, (n,), whole) for kind in kinds)
    model = rc.Posterior(np.eye(n + 1, n) + 0.3, normal(n + 1), noise_precision=1, regularizer=f)
    return model, model.sample(200, seed=seed, solver="active-set")


def misses_a_kink_by_rounding(model, samples):
    table = model._objective.table
    near = np.abs(lift(table, samples.x) @ table.matrix.T - table.offset) < 1e-14
    return np.any(near.sum(axis=1) > np.sum(samples._pattern == 0, axis=1))


@pytest.mark.filterwarnings("ignore::regcvx.UnresolvedWarning")
@pytest.mark.xfail(strict=True, raises=AssertionError, reason="the list joins faces 1e-17 apart")
def test_a_vertex_that_misses_a_kink_by_rounding_is_listed():
    model, samples = random_draws(1200, ["polyhedron", "tall l1"])
    if not misses_a_kink_by_rounding(model, samples):
        pytest.fail("the model has no such vertex")
    assert set(samples.face_frequencies()) <= set(rc.face_probabilities(model))


def test_an_underdetermined_model_has_faces_of_probability_zero():
    model = rc.Posterior([[1, 2]], [0], noise_precision=1, regularizer=rc.L1())
    exact = rc.face_probabilities(model)
    assert len(exact) == 9 and np.count_nonzero(list(exact.values())) == 3
    assert_close(exact[model.face_of([0, 1])], stats.norm.sf(0.5))


@pytest.mark.parametrize("extra", [0, rc.Tikhonov()])
def test_random_trials_agree_with_the_integral(monkeypatch, extra):
    """Two z-tests at 4.5: false alarm 1.4e-5."""
    model, face = denoise(normal(2, 3), rc.TV() + extra), [[0, 0, 1], [0, 0, 1]]
    integral = rc.face_probability(model, face)
    monkeypatch.setattr(events, "_FACET_WORK", 0)
    trials = rc.face_probability(model, face)
    assert integral.error < trials.error < 0.1 * integral.probability
    assert abs(trials.probability - integral.probability) < 4.5 * trials.error


def test_one_face_of_a_model_too_large_to_list():
    """A binomial test: false alarm 1e-5."""
    model = blur(300 * rc.TV())
    with pytest.raises(rc.TooLargeError, match="2,500"):
        rc.face_probabilities(model)
    face = model.solve().face
    probability, error = rc.face_probability(model, face)
    share = model.sample(20_000, seed=0, solver="active-set").face_frequencies()[face]
    assert error < 0.01 * probability
    assert stats.binomtest(round(20_000 * share), 20_000, probability).pvalue > 1e-5


def test_refusals():
    with pytest.raises(rc.TooLargeError):
        rc.face_probabilities(denoise(np.zeros((3, 3)), rc.TV() + rc.NonNegative()))
    with pytest.raises(rc.UnsupportedError, match="Ball"):
        rc.face_probabilities(denoise([0, 0], rc.Ball(1)))
    with pytest.raises(rc.UnsupportedError, match="not unique"):
        rc.face_probabilities(rc.Posterior([[1, 1]], [1], noise_precision=1, regularizer=rc.L1()))
    with pytest.raises(ValueError, match="face"):
        rc.face_probability(denoise([0, 0], rc.L1()), denoise([0, 0], rc.TV()).face_of([0, 0]))


def test_a_probability_that_underflows_has_a_logarithm():
    model = rc.RegularizedGaussian(np.zeros(1000), 1, regularizer=0.5 * rc.L1())
    with pytest.warns(rc.UnresolvedWarning, match="log=True"):
        assert rc.face_probability(model, np.zeros(1000)).probability == 0
    assert rc.face_probability(model, np.zeros(1000), log=True) == pytest.approx(
        (-959.916, 0), abs=1e-3
    )


def test_a_far_tail_has_a_logarithm():
    """Two correlated entries, of which the second is all but sure to be positive."""
    model = rc.RegularizedGaussian([-50, 0], [[1, 0.5], [0.5, 1]], regularizer=rc.NonNegative())
    value, error = rc.face_probability(model, [1, 1], log=True)
    assert value == pytest.approx(-1254.8313611, abs=1e-6 + 4 * error)
    with pytest.warns(rc.UnresolvedWarning, match="underflows"):
        rc.face_probabilities(model)


def test_trials_that_see_nothing_are_not_taken_for_zero():
    model = rc.RegularizedGaussian(np.zeros((5, 5)), 1, regularizer=1e-3 * rc.TV())
    with pytest.warns(rc.UnresolvedWarning, match="no trial"):
        found = rc.face_probability(model, np.zeros((5, 5)))
    assert found.probability == 0 < found.error
