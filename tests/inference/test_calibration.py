import numpy as np
import pandas as pd
import pytest

import regcvx as rc
from tests.helpers import assert_close, blur, normal

SMALL = {"draws": 30, "repeats": 4, "progress": False}


def test_the_widening_of_a_shrunken_mean_has_a_closed_form():
    """Far from 0, the band is 3.92 wide and centred 5 too low, give or take the data's noise.

    So it misses by 3.04 + z, whose 95% quantile is 4.69, or 1.2 widths. That estimate has a
    standard error under 0.03, so it leaves the bounds by chance less than once in 10,000.
    """
    model = rc.RegularizedGaussian(np.repeat([60.0, 0], 20), 1, regularizer=5 * rc.L1())
    band = rc.calibrate(model, draws=300, repeats=19)
    assert band.widening[:20].min() == pytest.approx(1.2, abs=0.12) and not band.widening[20:].any()
    assert_close(band.estimate, model.mean)
    assert band.kinds["nonzero"].held < 0.02 and band.kinds["zero"].held == 1
    width = band.plain_upper - band.plain_lower
    assert_close(band.upper - band.plain_upper, band.widening * width)
    assert_close(band.plain_lower - band.lower, band.widening * width)


def test_it_widens_the_band_of_the_models_own_draws_whatever_the_workers():
    model = blur(20 * rc.TV() + rc.NonNegative())
    one, two, other = (
        rc.calibrate(model, seed=s, n_jobs=j, **SMALL) for s, j in ((3, 1), (3, 2), (4, 1))
    )
    plain = model.sample(30, seed=3, solver="auto").credible_interval()
    assert np.array_equal([one.plain_lower, one.plain_upper], plain)
    assert np.array_equal(one.upper, two.upper) and not np.array_equal(one.upper, other.upper)
    assert np.all((one.lower <= plain[0]) & (plain[1] <= one.upper)) and one.lower.min() == 0
    assert set(one.kinds) == {"zero", "flat", "not flat"} and "misfit" in one.summary()
    labels = [text.get_text() for text in one.plot(truth=np.ones(32)).get_legend().get_texts()]
    assert {"95% calibrated band", "95% band", "truth"} <= set(labels)


def test_a_band_of_width_zero_can_grow():
    model = rc.Posterior([[1.0, 0], [0, 1]], [3, 6], noise_precision=1, regularizer=5.9 * rc.L1())
    band = rc.calibrate(model, level=0.5, draws=20)
    assert np.isfinite(band.upper).all() and band.upper[1] > 4 > band.plain_upper[1]


def test_derived_quantities_names_and_images():
    frame = pd.DataFrame(normal(30, 4), columns=list("abcd"))
    model = rc.Posterior(frame, frame @ [5, 0, 0, 3], noise_precision=1, regularizer=30 * rc.L1())
    total = rc.calibrate(model, of=np.sum, draws=30)
    assert np.shape(total.lower) == () and total.plain_upper < 8 < total.upper
    named = rc.calibrate(model, of=lambda x: {"first": x[0], "last": x[3]}, **SMALL)
    assert named.names == ("first", "last") and "\nlast " in named.summary()
    image = rc.calibrate(rc.RegularizedGaussian(normal(3, 4), 1, regularizer=rc.TV()), **SMALL)
    assert image.lower.shape == image.widening.shape == (3, 4)
    assert total.plot() and named.plot() and "width" in image.plot().get_title()


def test_calibrated_and_refitted_bands_hold_what_plain_ones_miss():
    """Of 80 entries, bands that hold 90% hold under 70% by chance less than once in 10,000."""
    model, truth = rc.RegularizedGaussian(np.zeros(10), 1, regularizer=5 * rc.L1()), np.full(10, 30)
    plain, *remedies = (
        rc.coverage(model, truth, 8, 40, interval=kind) for kind in ("plain", "refit", "calibrated")
    )
    assert plain.overall < 0.1 and all(each.overall > 0.7 for each in remedies)
    assert [each.summary().split()[1] for each in remedies] == ["refitted", "calibrated"]


@pytest.mark.parametrize(
    "wrong", [{"level": 1}, {"draws": 1}, {"repeats": 0}, {"solver": rc.ADMM()}]
)
def test_wrong_arguments_are_named(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        rc.calibrate(blur(rc.TV()), **wrong)


def test_the_band_follows_each_entrys_unit():
    X, units = normal(50, 4), np.array([2e4, 12, 0.5, 1e-3])
    b, bands = X @ [1, 1, 1, 0] + normal(50, seed=1), []
    for unit in (np.ones(4), units):
        model = rc.Posterior(X * unit, b, noise_precision=1, regularizer=15 * rc.L1(weights=unit))
        band = rc.calibrate(model, **SMALL)
        bands.append(unit * [band.lower, band.upper])
    assert_close(*bands, 1e-9)
    own = rc.coverage(model, 1 / units, 2, interval=lambda each: rc.calibrate(each, **SMALL))
    assert own.overall > 0.5
