from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

import regcvx as rc
from tests.helpers import VAGUE, assert_close, blur, normal

AUTO = {"seed": 0, "solver": "auto"}


def test_it_is_the_weighted_residual_of_the_observed_data():
    A, b, root = normal(9, 3), normal(9, seed=1), normal(9, 9, seed=2)
    b[4], kept = np.nan, np.arange(9) != 4
    model = rc.Posterior(A, b, noise_cov=root @ root.T, regularizer=rc.L1(), missing="drop")
    samples, other = model.sample(4, **AUTO), model.solve(np.ones(8))
    residuals = (b - np.vstack([samples.x, other.x]) @ A.T)[:, kept]
    expected = np.sum(residuals @ np.linalg.inv(root[kept] @ root[kept].T) * residuals, axis=1) / 8
    assert_close([*samples.misfit, other.misfit], expected)
    assert np.array_equal(samples[1::2].misfit, samples.misfit[1::2])


def test_complex_data_count_twice_and_padding_not_at_all():
    A, b = normal(6, 2) + 1j * normal(6, 2, seed=1), normal(6, seed=2) + 1j
    found = rc.Posterior(A, b, noise_precision=3).solve()
    assert found.misfit == pytest.approx(3 * np.sum(np.abs(b - A @ found.x) ** 2) / 12)
    assert rc.Posterior(
        [[1], [1], [0]], [1, 3, 0], noise_precision=1
    ).solve().misfit == pytest.approx(1)


@pytest.mark.parametrize(("factor", "words"), [(1, None), (50, "far above"), (0.02, "far below")])
def test_the_summary_says_when_the_noise_is_not_as_stated(factor, words):
    model = blur(20 * factor**0.5 * rc.TV(), 128).replace(noise_precision=1000 * factor)
    samples = model.sample(20, **AUTO)
    text = samples.summary()
    assert f"χ² of {samples.misfit.mean():.3g} for each datum" in text
    assert [own for own in ("far above", "far below") if own in text] == [words] * bool(words)


def test_few_data_raise_no_alarm_and_a_bad_instrument_is_named():
    few = rc.Posterior([[1], [1]], [0, 3], noise_precision=1).sample(20, **AUTO)
    assert few.misfit.mean() > 2 and "far" not in few.summary()
    good = rc.Likelihood(np.ones((900, 1)), normal(900), noise_precision=1)
    bad = rc.Likelihood(np.ones((20, 1)), 5 * normal(20), noise_precision=1)
    samples = rc.Posterior.joint([good, bad]).sample(5, **AUTO)
    assert samples.misfit.mean() < 2 and "likelihood 1 is far above" in samples.summary()


def test_a_chain_is_held_to_its_own_precisions(tmp_path):
    model = blur(rc.TV()).replace(noise_precision=5)
    chains = rc.gibbs(model, 4, warmup=4, noise_precision=VAGUE, strength=20, **AUTO)
    squares = np.mean((model.b - chains.x @ model.A.T) ** 2, axis=-1)
    assert_close(chains.misfit, chains.noise_precision * squares)
    chains.save(tmp_path / "chains.npz")
    chains.save_mat(tmp_path / "chains.mat")
    assert np.array_equal(rc.load(tmp_path / "chains.npz").misfit, chains.misfit)
    assert np.array_equal(loadmat(tmp_path / "chains.mat")["misfit"], chains.misfit)
    shown = chains.plot_residuals().lines[1].get_ydata()
    assert_close(shown, (model.b - model.A @ chains.mean()) * chains.noise_precision.mean() ** 0.5)


def test_an_older_file_has_no_misfit():
    samples = rc.load(Path(__file__).parents[1] / "data" / "samples-v4.npz")
    assert np.isnan(samples.misfit).all() and "misfit" not in samples.summary()
    with pytest.raises(ValueError, match="plot_residuals needs model="):
        samples.plot_residuals()


def test_residuals_are_shown_where_their_data_are():
    b = normal(3, 4)
    b[1, 2] = np.nan
    more = {"shape": (3, 4), "order": "F", "missing": "drop", "prior": rc.GaussianPrior(1)}
    samples = rc.Posterior(np.eye(12), b, noise_precision=4, **more).sample(3, **AUTO)
    assert_close(
        samples.plot_residuals().images[0].get_array().filled(np.nan), 2 * (b - samples.mean())
    )
