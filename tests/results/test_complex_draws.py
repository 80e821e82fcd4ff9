"""What results and studies say of a complex x."""

import numpy as np
import pytest
import scipy.io
from scipy import stats

import regcvx as rc
from regcvx.cli import main

MEAN = np.array([[3 + 4j, 0, 1j], [0, 2, -2 + 2j]])
WEIGHT = 1.5


def gaussian(order="C", term=None):
    f = WEIGHT * (term or rc.L1())
    return rc.RegularizedGaussian(MEAN, 1, regularizer=f, dtype=complex, order=order)


def shrunk(t, weight=WEIGHT):
    return t * np.maximum(1 - weight / np.abs(t), 0)


def points(count, seed):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, count, *MEAN.shape))
    return MEAN + real + 1j * imaginary


@pytest.fixture(scope="module", params="CF")
def samples(request):
    return gaussian(request.param).sample(2000, seed=0, solver="auto")


def test_the_probability_of_zero_is_that_of_the_modulus(samples):
    """The modulus has Rice's law. It fails by chance once in 20,000 seeds."""
    due = stats.rice(np.abs(MEAN)).cdf(WEIGHT)
    assert np.all(
        np.abs(samples.zero_probability() - due) <= 4.5 * np.sqrt(due * (1 - due) / 2000) + 1e-3
    )
    assert samples.certified.all()
    assert np.array_equal(samples.face_dimension, 2 * np.count_nonzero(samples.x, axis=(1, 2)))
    active = samples.active_probability()["L1"].reshape(MEAN.shape, order=samples.order)
    assert np.array_equal(active, samples.zero_probability())


def test_the_mean_is_complex_and_bands_are_of_the_magnitude(samples):
    x, sizes = samples.x, rc.Draws(np.abs(samples.x))
    assert np.array_equal(samples.mean(), x.mean(axis=0)) and x.dtype == complex
    assert np.array_equal(samples.median(), sizes.median())
    assert np.array_equal(samples.credible_interval(), sizes.credible_interval())
    lower, upper = samples.credible_interval(simultaneous=True)
    assert lower.min() >= 0 and np.all(upper >= sizes.credible_interval()[1])
    assert np.allclose(samples.standard_error(), x.std(axis=0, ddof=1) / 2000**0.5)
    assert np.array_equal(samples.standard_error(0.9), sizes.standard_error(0.9))
    assert np.isrealobj(samples.standard_error("std")) and np.isrealobj(samples.std())
    for text in (samples.summary(), rc.Draws(x).summary(), repr(samples.to_frame())):
        assert "magnitude" in text


def test_plots_say_that_they_show_the_magnitude(samples):
    plt = pytest.importorskip("matplotlib.pyplot")
    signal, number = samples.map(np.ravel), samples.map(np.sum)
    for plot in (samples.plot, samples.plot_draws, samples.plot_interval_width, signal.plot_draws):
        assert "magnitude" in plot().get_title()
    assert "magnitude" in signal.plot(truth=MEAN.ravel(), draws=2).get_ylabel()
    assert "magnitude" in number.plot(truth=MEAN.sum()).get_xlabel()
    assert np.array_equal(samples.plot().images[0].get_array(), samples.median())
    plt.close("all")


def test_map_takes_and_gives_complex_values(samples):
    from scipy.sparse.linalg import aslinearoperator

    F, flat = np.fft.fft(np.eye(6)), samples.x.reshape(-1, 6, order=samples.order)
    assert np.array_equal(samples.map(np.angle).x, np.angle(samples.x))
    assert np.array_equal(samples.map(np.conj).x, samples.x.conj())
    for function in (F, aslinearoperator(F)):
        assert np.allclose(samples.map(function).x, flat @ F.T)
    assert np.allclose(samples.map(MEAN).x, np.sum(samples.x * MEAN, axis=(1, 2)))
    noise = samples.predict(F, 4, seed=0).x - flat @ F.T
    assert np.allclose([noise.real.std(), noise.imag.std()], 0.5, atol=0.02)  # six standard errors


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("isotropic", [False, True])
def test_jumps_are_those_of_the_complex_values(order, isotropic):
    found = gaussian(order, rc.TV(isotropic=isotropic)).sample(30, seed=0, solver="auto")
    for axis in (0, 1):
        due = np.mean(np.abs(np.diff(found.x, axis=axis + 1)) > 0, axis=0)
        assert np.array_equal(found.jump_probability(axis), due) and 0 < due.mean() < 1
        assert np.allclose(found.jump_probability(axis, bounds=True), due)


def test_files_checkpoints_and_certificates(samples, tmp_path):
    model, few = gaussian(samples.order), samples[:5]
    few.save(tmp_path / "a.npz")
    loaded = rc.load(tmp_path / "a.npz")
    assert np.array_equal(loaded.x, few.x) and loaded.summary() == few.summary()
    assert np.array_equal(loaded.zero_probability(), few.zero_probability())
    checked = rc.check(loaded.certificate(1, model=model))
    assert checked.accepted and checked.distance <= few.error_bound[1]
    few.refit().save(tmp_path / "b.npz")
    assert np.array_equal(rc.load(tmp_path / "b.npz").x, few.refit().x)
    few.save_mat(tmp_path / "c.mat")
    assert np.array_equal(scipy.io.loadmat(tmp_path / "c.mat")["x"], few.x)
    for count in (3, 5):
        resumed = model.sample(count, seed=0, solver="auto", checkpoint=tmp_path / "d")
    assert np.array_equal(resumed.x, few.x)
    assert np.array_equal(rc.concatenate([few[:2], few[2:]]).x, few.x)
    assert model.certify(model.solve().x).certified and not model.certify(MEAN).certified


def test_a_refit_keeps_the_zeros_and_loses_the_shrinkage(samples):
    refits = samples.refit()
    assert np.array_equal(refits.x == 0, samples.x == 0)
    assert abs(refits.mean()[0, 0] - MEAN[0, 0]) < 0.15 < 1 < abs(samples.mean()[0, 0] - MEAN[0, 0])


def test_coverage_and_calibration_are_of_the_magnitude():
    model = gaussian("F", rc.TV())
    plain, refit = (
        rc.coverage(gaussian(), MEAN, repeats=30, draws=60, interval=kind, solver="auto")
        for kind in ("plain", "refit")
    )
    assert plain.of_magnitude and "magnitude" in plain.summary()
    assert plain.parts["zero"].coverage > 0.9 and plain.pointwise[0, 0] < refit.pointwise[0, 0]
    band = rc.calibrate(model, draws=30, repeats=4)
    assert "magnitude" in band.summary() and band.lower.min() >= 0
    assert np.all(band.upper >= band.plain_upper) and np.isrealobj(band.estimate)
    own = rc.coverage(model, MEAN, repeats=3, interval=lambda m: (0 * MEAN.real, abs(m.mean) + 9))
    assert own.overall == 1
    assert not rc.coverage(model, MEAN, repeats=2, draws=5, of=np.angle).of_magnitude


def test_tune_counts_the_degrees_of_freedom_of_moduli():
    rng = np.random.default_rng(0)
    y = np.repeat([6j, 0], [10, 70]) + rng.normal(size=80) + 1j * rng.normal(size=80)
    model = rc.RegularizedGaussian(y, 1, regularizer=rc.L1(), dtype=complex)
    tuned = rc.tune(model)
    due = [np.sum((2 - w / np.abs(y))[np.abs(y) > w]) for w in tuned.strengths]
    assert np.allclose(tuned.degrees_of_freedom, due) and 0.7 < tuned.strength < 3
    assert np.allclose(tuned.posterior.solve().x, shrunk(y, tuned.strength))


def test_gibbs_samples_the_noise_of_both_parts():
    """With 400 real data, the estimate has a standard error of 7%."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(200, 3)) + 1j * rng.normal(size=(200, 3))
    b = A @ [1j, 0, 2] + (rng.normal(size=200) + 1j * rng.normal(size=200)) / 5
    model = rc.Posterior(A, b, noise_precision=1, regularizer=50 * rc.L1(), dtype=complex)
    vague = rc.Gamma(1, 1e-4)
    chains = rc.gibbs(model, 40, warmup=10, noise_precision=vague, seed=0, start=[1j, 0, 2])
    assert chains.x.dtype == complex and 19 < chains.noise_precision.mean() < 33
    assert rc.check(chains.certificate(0, 1)).accepted
    with pytest.raises(rc.UnsupportedError, match="moduli of a complex x.*only polyhedral"):
        rc.gibbs(model, 5, noise_precision=vague, strength=vague)


def test_audit_measures_moduli_and_finds_a_wrong_strength():
    model = gaussian()
    right = rc.audit(model, lambda y: shrunk(np.reshape(y, MEAN.shape)), draws=20, seed=0)
    assert right.error.max() < 1e-10 and not right.findings and "magnitude" in right.summary()
    wrong = rc.audit(model, lambda y: shrunk(y.reshape(2, 3), 1.2 * WEIGHT), draws=20, seed=0)
    assert "1.2 times" in wrong.verdict and wrong.error.max() == pytest.approx(0.2 * WEIGHT)
    assert np.iscomplexobj(wrong.mean_bias) and len(wrong.plot().flat) == 4
    again = rc.audit(model, wrong.x, seed=0)
    assert np.array_equal(again.error, wrong.error)


def test_compare_tells_moduli_from_separate_parts(samples):
    """Each right set is called inconsistent once in 100 seeds."""
    y, model = points(600, 1), gaussian(samples.order)
    parts = np.sign(y.view(float)) * np.maximum(np.abs(y.view(float)) - WEIGHT, 0)
    for reference in (model, samples, samples.x):
        assert rc.compare(reference, shrunk(y)).consistent
        for wrong in (parts.view(complex), shrunk(y).conj(), np.abs(shrunk(y))):
            assert not rc.compare(reference, wrong).consistent
    found = rc.compare(model, shrunk(y) + 0.5j * (MEAN == 2), tolerance=1e-3)
    assert "Im x[1, 1]" in found.summary() and found.mean_shift.shape == MEAN.shape


def test_the_command_line_takes_dtype(tmp_path):
    np.savez(tmp_path / "p.npz", A=np.eye(6), b=MEAN.ravel())
    words = ["sample", str(tmp_path / "p.npz"), "--noise-precision", "1", "--l1", str(WEIGHT)]
    words += ["--dtype", "complex", "--draws", "3", "--seed", "0", "--quiet"]
    assert not main([*words, "--out", str(tmp_path / "x.npz"), "--plot", str(tmp_path / "x.png")])
    due = gaussian().sample(3, seed=0).x.reshape(3, 6)
    assert np.allclose(rc.load(tmp_path / "x.npz").x, due, atol=1e-10)


def test_an_audited_solver_gets_a_complex_prior_offset():
    prior = rc.GaussianPrior(1.0)
    model = rc.Posterior(np.eye(2), [3 + 4j, 1j], noise_precision=1, prior=prior, dtype=complex)
    report = rc.audit(model, lambda b_hat, c_hat: (b_hat + c_hat) / 2, draws=4, seed=0)
    assert report.verdict.startswith("Its answers are exact to")


def test_a_table_of_complex_draws_is_compared():
    frame = pytest.importorskip("pandas").DataFrame
    x = gaussian().sample(100, seed=1, solver="auto").x.reshape(100, -1)
    names = [f"x{k}" for k in range(6)]
    assert rc.compare(gaussian(), frame(x, columns=names), seed=0)  # a false alarm once in 100
    assert not rc.compare(gaussian(), frame(x.conj(), columns=names), seed=0)
    with pytest.raises(TypeError, match="real"):
        rc.compare(rc.RegularizedGaussian(np.ones(6), 1), frame(x, columns=names), seed=0)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_chains_under_groups_are_compared():
    A = np.vstack([np.eye(6)] * 3)
    b = A @ MEAN.ravel() + np.random.default_rng(0).normal(size=36).view(complex)
    model = rc.Posterior(A, b, noise_precision=1, regularizer=3 * rc.L1(), dtype=complex)
    one, other = (
        rc.gibbs(model, 100, warmup=10, seed=k, solver="auto", noise_precision=rc.Gamma(1, 1))
        for k in (0, 1)
    )
    assert rc.compare(one, other, seed=0)  # a false alarm once in 100
