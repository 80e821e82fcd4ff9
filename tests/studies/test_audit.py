import numpy as np
import pytest
from scipy.io import loadmat

import regcvx as rc
from tests.helpers import assert_close, blur, denoise, normal


def test_a_known_fault_is_measured_exactly():
    model = denoise([0.0, 1.0, -1.0], rc.NonNegative())
    report = rc.audit(model, lambda z: 1.1 * z.clip(0) - 1e-5, draws=200, seed=0)
    z = model.perturbations(200, seed=0).b_hat
    x, exact = 1.1 * z.clip(0) - 1e-5, z.clip(0)
    assert_close(report.error, np.abs(x - exact).max(axis=1))
    assert_close(report.objective_gap, np.sum((x - z) ** 2 - (exact - z) ** 2, axis=1) / 2)
    assert_close(report.violation, 1e-5 * np.any(z < 0, axis=1))
    assert_close(report.mean_bias, 0.1 * exact.mean(axis=0) - 1e-5)
    assert_close(report.mean_bias_error, 0.1 * exact.std(axis=0, ddof=1) / 200**0.5)
    assert_close(report.width_bias, 0.1 * report.exact.interval_width())
    wrong = {cut: row["wrong_face"].value for cut, row in report.by_threshold.items()}
    assert wrong[0] == np.mean(np.any(z < 0, axis=1)) and min(wrong.values()) == 0


def test_the_widths_standard_error_matches_its_spread_over_runs():
    """With 30 runs, the ratio leaves [0.5, 2] by chance about once in 1e4."""
    model = denoise(np.zeros(3), None)
    found = [rc.audit(model, lambda z: 0.5 * z, draws=200, seed=k).statistics for k in range(30)]
    values, errors = np.transpose([each["width_bias"] for each in found])
    assert 0.5 < values.std(ddof=1) / errors.mean() < 2


def test_admm_is_compared_on_the_same_perturbations():
    model = blur(20 * rc.TV())
    rough = rc.audit(model, rc.ADMM(5, 200), draws=30, seed=0)
    fine = rc.audit(model, rc.ADMM(5000), exact=rough.exact)
    assert fine.error.max() < 1e-8 and fine.statistics["wrong_face"].value == 0
    own = model.sample(30, seed=0, solver=rc.ADMM(5, 200))
    bias = own.face_dimension - model.sample(30, seed=0).face_dimension
    assert rough.statistics["dimension_bias"].value == bias.mean() != 0
    assert "share of wrong faces" in str(rough) and rough.plot().size == 4


def test_a_callable_gets_the_prior_data_and_correlated_noise():
    cov = np.eye(6) + 0.5
    model = rc.Posterior(
        normal(6, 6),
        normal(6),
        noise_cov=cov,
        prior=rc.GaussianPrior(2),
        regularizer=rc.TV(),
        shape=(2, 3),
        order="F",
    )
    report = rc.audit(model, lambda b, c: model.solve(b, prior_offset=c).x, draws=8, seed=1)
    assert report.error.max() < 1e-10 and report.statistics["wrong_face"].value == 0
    assert report.plot().flat[2].images[0].get_array().shape == (2, 3)


def test_answers_can_come_back_from_a_file(tmp_path):
    model = denoise(normal(4), rc.NonNegative())
    model.perturbations(9, seed=5).save(tmp_path / "data.mat")
    answers = loadmat(tmp_path / "data.mat")["b_hat"].clip(0)
    assert rc.audit(model, answers, seed=5).error.max() < 1e-14
    with pytest.raises(ValueError, match="seed"):
        rc.audit(model, answers)
    with pytest.raises(ValueError, match="row"):
        rc.audit(model, answers.T, seed=5)
    with pytest.raises(ValueError, match="draw 0"):
        rc.audit(model, lambda z: z * np.nan)
    with pytest.raises(ValueError, match="same model"):
        rc.audit(model, rc.ADMM(), exact=denoise(normal(4), None).sample(2))
