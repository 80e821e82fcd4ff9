import numpy as np
import pytest
from scipy import stats

import regcvx as rc
from tests.helpers import blur, normal


@pytest.mark.parametrize(("level", "draws"), [(0.95, 199), (0.5, 19)])
def test_least_squares_bands_have_their_level(level, draws):
    """Eight binomial tests at 1e-5: false alarm 8e-5."""
    root = normal(9, 9, seed=1)
    model = rc.Posterior(normal(9, 4), np.zeros(9), noise_cov=root @ root.T, shape=(2, 2))
    study = rc.coverage(model, 50 * normal(2, 2), repeats=600, draws=draws, level=level)
    assert study.pointwise.shape == (2, 2)
    for share in study.pointwise.flat:
        assert stats.binomtest(round(600 * share), 600, level).pvalue > 1e-5
    assert study.standard_error == pytest.approx((level * (1 - level) / 600) ** 0.5, rel=0.4)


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
    assert abs(found.overall - 0.8) < 3.5 * (0.16 / 300) ** 0.5 and found.width < 2
    assert "over all entries" in found.summary() and found.plot()
    by_function = rc.coverage(gaussian, [1, 2], 300, 19, 0.8, of=lambda x: x[0] - x[1])
    assert by_function.overall == found.overall


def test_each_repeat_can_be_tuned_again():
    truth = 8.0 * (np.arange(40) < 4)
    gaussian = rc.RegularizedGaussian(truth, 1, regularizer=100 * rc.L1())
    fixed, tuned = (rc.coverage(gaussian, truth, 6, 30, tune=each) for each in (False, True))
    assert fixed.parts["nonzero"].coverage == 0 < 0.3 < tuned.parts["nonzero"].coverage
    assert np.ptp(tuned.strengths) > 0 and np.all(tuned.strengths < 0.05)
