import numpy as np
import pytest
from scipy import stats

import regcvx as rc
from tests.helpers import blur, normal


@pytest.mark.parametrize(("level", "draws"), [(0.95, 41), (0.5, 5)])
def test_least_squares_bands_score_what_is_attainable(level, draws):
    """Here the quantiles are single draws, between which a share (k − j) / (n + 1) lies.

    Eight binomial tests at 1e-5: false alarm 8e-5.
    """
    root = normal(9, 9, seed=1)
    model = rc.Posterior(normal(9, 4), np.zeros(9), noise_cov=root @ root.T, shape=(2, 2))
    study = rc.coverage(model, 50 * normal(2, 2), repeats=600, draws=draws, level=level)
    assert study.pointwise.shape == (2, 2)
    due = {41: 38 / 42, 5: 2 / 6}[draws]
    assert study.attainable == pytest.approx(due) and f"would score {due:.1%}" in study.summary()
    for share in study.pointwise.flat:
        assert stats.binomtest(round(600 * share), 600, due).pvalue > 1e-5
    assert study.standard_error == pytest.approx((due * (1 - due) / 600) ** 0.5, rel=0.4)


def test_a_shrunken_band_misses_as_the_closed_form_says():
    """Far from 0, the lasso moves the band by its strength. One binomial test: false alarm 1e-5."""
    model = rc.RegularizedGaussian([0], 1, regularizer=2 * rc.L1())
    study = rc.coverage(model, [50], repeats=400, draws=999)
    expected = stats.norm.cdf(1.96 - 2) - stats.norm.cdf(-1.96 - 2)
    assert stats.binomtest(round(400 * study.overall), 400, expected).pvalue > 1e-5


def test_it_is_seeded_and_parallel():
    truth = rc.testproblems.deblurring(32).truth
    one, two, other = (
        rc.coverage(blur(20 * rc.TV()), truth, 6, 20, seed=seed, n_jobs=jobs)
        for seed, jobs in ((0, 1), (0, 2), (1, 1))
    )
    assert np.array_equal(one.width, two.width) and not np.array_equal(one.width, other.width)
    assert "100.0% certified" in one.summary() and one.plot().get_title()


def test_the_worse_kind_of_entry_leads():
    gaussian = rc.RegularizedGaussian(np.zeros(10), 1, regularizer=10 * rc.L1())
    found = rc.coverage(gaussian, 3 * np.eye(10)[0], repeats=10, draws=20)
    assert [(name, part.coverage) for name, part in found.parts.items()] == [
        ("nonzero", 0),
        ("zero", 1),
    ]
    assert found.summary().index("is nonzero") < found.summary().index("90.0%")
    steps = rc.coverage(gaussian.replace(regularizer=rc.TV()), np.arange(10) // 5, 3, 5).parts
    assert np.flatnonzero(steps["not flat"].entries).tolist() == [4, 5]


def test_a_derived_quantity_has_its_level_under_least_squares():
    """It leaves three and a half standard errors by chance once in 2,000."""
    gaussian = rc.RegularizedGaussian([0, 0], [[1, 0.9], [0.9, 1]])
    found = rc.coverage(gaussian, [1, 2], 300, 19, 0.8, of=[1, -1])
    assert abs(found.overall - 0.72) < 3.5 * (0.2 / 300) ** 0.5 and found.width < 2
    assert "over all entries" in found.summary() and found.plot()
    by_function = rc.coverage(gaussian, [1, 2], 300, 19, 0.8, of=lambda x: x[0] - x[1])
    assert by_function.overall == found.overall


def test_each_repeat_can_be_tuned_again():
    truth = 8.0 * (np.arange(40) < 4)
    gaussian = rc.RegularizedGaussian(truth, 1, regularizer=100 * rc.L1())
    fixed, tuned = (rc.coverage(gaussian, truth, 6, 30, tune=each) for each in (False, True))
    assert fixed.parts["nonzero"].coverage == 0 < 0.3 < tuned.parts["nonzero"].coverage
    assert np.ptp(tuned.strengths) > 0 and np.all(tuned.strengths < 0.05)


def test_a_band_of_the_users_own_gets_each_data_set():
    """The classical interval of a mean has its level. One binomial test: false alarm 1e-5."""
    b = np.array([0, np.nan, 0, 0, 0])
    model = rc.Posterior(np.ones((5, 1)), b, noise_precision=4, missing="drop")

    def classical(model):
        assert np.isnan(model.b[1])
        return np.nanmean(model.b) + np.array([[-1.0], [1.0]]) * stats.norm.ppf(0.9) / 4

    found = rc.coverage(model, [7], 200, level=0.8, interval=classical)
    assert stats.binomtest(round(200 * found.overall), 200, 0.8).pvalue > 1e-5
    assert found.attainable == 0.8 and np.isnan(found.certified) and "your own" in found.summary()
    one_sided = rc.coverage(model, [7], 3, of=np.sum, interval=lambda _: (-np.inf, 6))
    assert one_sided.overall == 0


def test_the_users_function_gets_the_tuned_model_on_workers_too():
    gaussian = rc.RegularizedGaussian(np.zeros(20), 1, regularizer=100 * rc.L1())

    def strength(model):  # as the width, since the lasso shrinks a large entry by just that
        return np.zeros(20), np.full(20, model.mean[0] - model.solve(solver="auto").x[0])

    found = rc.coverage(gaussian, 9 * np.eye(20)[0], 2, interval=strength, tune=True, n_jobs=2)
    assert found.width[0] == pytest.approx(100 * found.strengths.mean())


def test_simulated_data_show_a_wrong_noise_model():
    """With 1 / count as the weights, the mean of 200 counts of 5 comes out about 1 too low."""

    def weighted(rng):
        counts = rng.poisson(5, 200)
        return rc.Posterior(np.ones((200, 1)), counts, noise_cov=np.maximum(counts, 1))

    model = weighted(np.random.default_rng(0))
    own, true = (rc.coverage(model, [5], 10, 40, simulate=each) for each in (None, weighted))
    assert own.overall >= 0.5 and true.overall == 0  # each fails by chance under once in 5,000


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"interval": "wide"}, "interval must be 'plain'"),
        ({"interval": lambda _: 1}, r"must return \(lower, upper\)"),
        ({"interval": lambda _: ([0], [1])}, "interval's lower end must have the model's shape"),
        ({"interval": lambda _: ([0, 0], [1, 1]), "of": np.sum}, "ends of shape"),
        ({"interval": lambda _: ([0, 2], [1, 1])}, "lower end above"),
        ({"simulate": 3}, "simulate must be a function"),
        ({"simulate": lambda rng: rng.normal(size=2)}, "simulate must return a model"),
        ({"simulate": lambda _: rc.RegularizedGaussian([0], 1)}, r"shape \(2,\)"),
    ],
)
def test_wrong_functions_are_named(wrong, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rc.coverage(rc.RegularizedGaussian([0, 0], 1), [1, 2], 2, 2, **wrong)
