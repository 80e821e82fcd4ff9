"""Draws from products alone, against the matrix path and against closed forms."""

import pickle
import warnings
from collections import Counter

import numpy as np
import pytest
import pywt
import scipy.fft as fft
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import regcvx as rc
from regcvx.accelerators import image as image_start
from regcvx.geometry import transform
from regcvx.inputs import arrays, probing, resources
from regcvx.matrix_free import splitting
from regcvx.solvers import giving_up, linearized
from tests.helpers import VAGUE, assert_close, assert_same_draws, normal
from validation.benchmarks import operators as benchmarks
from validation.claims.operators import judge

FREE = {"solver": "matrix-free", "progress": False}
EXACT = {"solver": "active-set", "progress": False}
TV, DB2 = 25 * rc.TV(), 50 * rc.Wavelet("db2")


def photograph(side):
    return pywt.data.camera().reshape(side, 512 // side, side, -1).mean(axis=(1, 3)) / 255


def mri(f, side=16, **more):
    return rc.testproblems.mri(truth=photograph(side), share=0.5).posterior(f, **more)


def assert_same_minimizers(model, draws=2):
    own, exact = model.sample(draws, seed=0, **FREE), model.sample(draws, seed=0, **EXACT)
    assert own.certified.all() and np.all(own.unique == 1)
    assert [own.face(k) for k in range(draws)] == [exact.face(k) for k in range(draws)]
    errors = np.abs(own.x - exact.x).reshape(draws, -1).max(axis=1)
    assert np.all(errors <= own.error_bound + exact.error_bound)
    assert own.error_bound.max() <= 1e-6 * np.abs(own.x).max()
    return own


@pytest.fixture
def no_room(monkeypatch):
    """Every operator and every wavelet is large, and none of their matrices fits."""
    monkeypatch.setattr(arrays, "OPERATOR_LIMIT", 0)
    monkeypatch.setattr(probing, "_BYTES", 1e30)
    monkeypatch.setattr(transform, "_LARGE", 0)
    monkeypatch.setattr(transform, "_BYTES", 1e30)


@pytest.mark.parametrize(
    "f",
    [
        TV,
        DB2,
        50 * rc.Wavelet("sym4", 1) + 20 * rc.Tikhonov(),
        TV + 5 * rc.L1() + rc.Box(0.1, 0.7),
        30 * rc.GraphTV(np.c_[np.arange(255), np.arange(1, 256)]),
        rc.NonNegative() + 100 * rc.Tikhonov(),
    ],
    ids=repr,
)
def test_draws_are_those_of_the_matrix_path(f):
    assert_same_minimizers(mri(f))


def test_random_operators():
    found = sum((judge(0, index) for index in range(48)), Counter())
    assert found["other face"] == found["outside"] == 0 < found["inexact"]
    assert found["both"] >= 0.8 * found["provable"]


def test_coils_gaps_and_a_precision_for_each_datum():
    A, truth = rc.testproblems.mri(16).A, photograph(16).ravel()
    coils = [np.exp(1j * k * np.arange(256) / 90 - (np.arange(256) / 128 - k) ** 2) for k in (0, 2)]
    likelihoods = []
    for k, coil in enumerate(coils):
        own = A @ aslinearoperator(sp.diags_array(coil))
        b = own @ truth + 0.02 * normal(85, seed=k)
        b[k::9] = np.nan
        precision = 2500 * np.exp(normal(85, seed=2))
        likelihoods.append(rc.Likelihood(own, b, noise_precision=precision, missing="drop"))
    prior = rc.GaussianPrior(3.0)
    assert_same_minimizers(
        rc.Posterior.joint(likelihoods, regularizer=TV, prior=prior, shape=(16, 16))
    )


@pytest.mark.parametrize("name", ["noise_cov", "noise_precision"])
def test_correlated_noise(name):
    matrix = 0.01 * 0.8 ** np.abs(np.arange(40) - np.arange(40)[:, None])
    noise = {name: matrix if name == "noise_cov" else np.linalg.inv(matrix)}
    A = aslinearoperator(normal(40, 20))
    assert_same_minimizers(rc.Posterior(A, normal(40), regularizer=300 * rc.TV(), **noise))


@pytest.mark.parametrize("order", "CF")
def test_wavelet_denoising_is_soft_thresholding_and_forms_no_matrix(no_room, order):
    image = photograph(64)[:, :32]
    model = rc.RegularizedGaussian(image, 1 / 2500, regularizer=DB2, order=order)
    smooth, *levels = pywt.wavedecn(image, "db2", "periodization")
    levels = [{name: pywt.threshold(each[name], 0.02) for name in sorted(each)} for each in levels]
    found = model.solve(solver="matrix-free")
    assert found.certified and model.face_of(found.x) == found.face
    expected = pywt.waverecn([smooth, *levels], "db2", "periodization")
    assert_close(found.x, expected, found.error_bound)
    kept = np.concatenate([np.sign(band).ravel() for each in levels for band in each.values()])
    np.testing.assert_array_equal(found.face.signs["Wavelet"], kept)
    assert np.abs(found.multipliers["Wavelet"]).max() == pytest.approx(50)


@pytest.mark.parametrize(
    "term",
    [
        rc.Wavelet("bior2.2", 2),
        rc.Wavelet("db2", 2, redundant=True),
        rc.Wavelet("haar", 2, channel_axis=0, weights=[0, 1]),
    ],
    ids=repr,
)
def test_a_wavelet_whose_matrix_is_put_off_gives_the_same_draws(monkeypatch, term):
    image = normal(4, 8) if term.redundant else normal(7, 9)

    def draws():
        model = rc.RegularizedGaussian(image, 0.1, regularizer=3 * term + rc.L1(), order="F")
        return model, model.sample(2, seed=0, **EXACT)

    _, formed = draws()
    monkeypatch.setattr(transform, "_LARGE", 0)
    model, put_off = draws()
    assert_close(put_off.x, formed.x)
    assert put_off.face(0) == formed.face(0) == model.face_of(formed.x[0])
    assert rc.check(formed.certificate(0, model=model))  # it knows results that hashed the matrix


@pytest.mark.parametrize(
    "f",
    [
        30 * rc.TV(isotropic=True) + rc.NonNegative(),
        30 * rc.Wavelet("haar", 2, redundant=True),
        DB2 + 10 * rc.TV(),
        20 * rc.GroupNorm(np.arange(256).reshape(-1, 4), np.inf) + rc.Ball(8),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore::regcvx.UncertifiedWarning")
def test_other_terms_are_within_a_hundredth_of_the_spread_and_of_their_bound(f):
    model = mri(f, prior=rc.GaussianPrior(10.0))
    own, exact = model.sample(2, seed=0, **FREE), model.sample(6, seed=0, **EXACT)
    errors = np.abs(own.x - exact.x[:2]).max(axis=(1, 2))
    assert errors.max() <= 0.01 * exact.x.std(axis=0).mean()
    assert np.all(errors <= own.error_bound) and own.error_bound.max() < 0.1
    assert not own.certified.any()


def test_a_start_that_stops_too_soon_goes_on(monkeypatch):
    monkeypatch.setattr(image_start, "_SETTLED_STEPS", 1.0)
    monkeypatch.setattr(
        splitting.OperatorSplitting, "states", lambda *_: pytest.fail("it began again")
    )
    samples = benchmarks.model_of("blur", (32, 32), "TV").sample(6, seed=0, **FREE)
    assert samples.certified.all()


def test_an_x_that_has_only_stalled_is_not_taken_as_settled(monkeypatch):
    monkeypatch.setattr(splitting, "_DUAL_WEIGHT", 1e-9)
    monkeypatch.setattr(splitting, "_LARGEST_RHO", 1e12)
    monkeypatch.setattr(giving_up, "MOST_PRODUCTS", 4000)
    model = benchmarks.model_of("blur", (16, 16), "TV").replace(regularizer=30 * rc.TV(True))
    with pytest.warns(rc.RegcvxWarning) as caught:
        model.solve(solver="matrix-free")
    assert rc.ConvergenceWarning in {each.category for each in caught}


def test_an_identity_operator_gets_a_bound_too(no_room):
    A, f = aslinearoperator(sp.eye_array(256)), 30 * rc.TV(isotropic=True)
    model = rc.Posterior(A, photograph(16), noise_precision=2500, regularizer=f, shape=(16, 16))
    with pytest.warns(rc.UncertifiedWarning, match="1 have a proved error_bound"):
        assert model.solve(solver="matrix-free").error_bound < 0.01


def test_single_precision_is_accurate_and_claims_nothing_false():
    problem = rc.testproblems.mri(truth=photograph(16), share=0.5)
    A = problem.A
    single = LinearOperator(
        A.shape,
        lambda x: A.matvec(x.astype(np.float32)).astype(np.complex64),
        lambda y: A.rmatvec(y.astype(np.complex64)).astype(np.complex64),
        dtype=np.complex64,
    )
    exact = (model := problem.posterior(TV)).solve(solver="active-set")
    with warnings.catch_warnings(action="ignore", category=rc.UncertifiedWarning):
        warnings.simplefilter("error", rc.ConvergenceWarning)
        own = model.replace(A=single).solve(solver="matrix-free")
    assert 0 < np.abs(own.x - exact.x).max() <= min(own.error_bound, 1e-4)
    assert not own.certified or own.face == exact.face


def test_an_inexact_adjoint_is_in_the_bound():
    matrix, b = normal(60, 20), normal(60, seed=1)
    other = matrix + 1e-9 * normal(60, 20, seed=2)
    A = LinearOperator(matrix.shape, lambda x: matrix @ x, lambda y: y @ other, dtype=float)
    model = rc.Posterior(A, b, noise_precision=1, regularizer=3 * rc.L1())
    own, exact = model.solve(solver="matrix-free"), model.replace(A=matrix).solve()
    assert own.certified and 1e-11 < np.abs(own.x - exact.x).max() <= own.error_bound


def test_inpainting_is_accurate_and_marked():
    seen = np.random.default_rng(0).random(256) < 0.4
    A, b = aslinearoperator(sp.eye_array(256, format="csr")[seen]), photograph(16).ravel()[seen]
    model = rc.Posterior(A, b, noise_precision=2500, regularizer=TV, shape=(16, 16))
    with pytest.warns(rc.RegcvxWarning) as caught:
        own = model.solve(solver="matrix-free")
    assert {each.category for each in caught} == {rc.UncertifiedWarning, rc.NonUniqueWarning}
    with pytest.warns(rc.NonUniqueWarning):
        exact = model.solve(solver="active-set")
    assert not own.certified and own.unique == -1
    assert_close(own.x.ravel()[seen], exact.x.ravel()[seen], 1e-9)
    assert own.objective == pytest.approx(exact.objective, rel=1e-10)


@pytest.mark.parametrize("f", [TV, 30 * rc.TV(isotropic=True)], ids=repr)
@pytest.mark.parametrize("cap", [5, 100])
@pytest.mark.filterwarnings("ignore::regcvx.UncertifiedWarning")
def test_a_solve_ends_at_its_cap(monkeypatch, f, cap):
    monkeypatch.setattr(giving_up, "MOST_PRODUCTS", cap)
    with pytest.warns(rc.ConvergenceWarning, match=f"at most {cap} products"):
        found = mri(f / 100).solve(solver="matrix-free")
    assert not found.certified and np.isfinite(found.x).all()


def test_progress_is_reported_within_a_draw():
    seen = []
    token = resources.WATCHER.set(seen.append)
    mri(TV).solve(solver="matrix-free")
    resources.WATCHER.reset(token)
    assert max(seen) > 50


def test_a_term_with_no_proximal_map_is_refused():
    with pytest.raises(rc.UnsupportedError, match="GroupNorm"):
        mri(rc.GroupNorm([[0, 1]], 3)).solve(solver="matrix-free")


def test_draws_depend_on_the_seed_and_their_number_alone(tmp_path):
    whole = mri(DB2).sample(3, seed=4, **FREE)
    assert_same_draws(whole, mri(DB2).sample(3, seed=4, n_jobs=2, **FREE))
    assert_same_draws(whole, pickle.loads(pickle.dumps(mri(DB2))).sample(3, seed=4, **FREE))
    np.testing.assert_array_equal(mri(DB2).sample(1, seed=4, first=2, **FREE).x[0], whole.x[2])
    mri(DB2).sample(2, seed=4, checkpoint=tmp_path / "run", **FREE)
    assert_same_draws(whole, mri(DB2).sample(3, checkpoint=tmp_path / "run", **FREE))


def test_what_a_certificate_assumes_is_shown_and_saved(tmp_path):
    mri(TV).sample(2, seed=0, **FREE).save(tmp_path / "draws.npz")
    text = rc.load(tmp_path / "draws.npz").summary()
    assert "1e-12" in text and "adjoint" in text
    assert "adjoint" not in mri(TV).sample(2, seed=0, **EXACT).summary()


@pytest.mark.parametrize("f", [TV, DB2], ids=repr)
def test_certify_starts_from_the_given_point(f):
    model = mri(f, 32)
    solver, exact = model._solver("matrix-free"), model.solve(solver="matrix-free")
    from_nothing = solver.products.count
    verdict = model.certify(exact.x, solver="matrix-free")
    assert verdict.certified and verdict.face == exact.face
    assert solver.products.count < 0.7 * from_nothing
    for size in (1e-10, 1e-2):
        verdict = model.certify(exact.x + size * np.sign(normal(32, 32)), solver="matrix-free")
        assert not verdict.certified and verdict.error_bound == pytest.approx(
            size, rel=1e-4, abs=1e-9
        )


@pytest.mark.parametrize("f", [TV, DB2], ids=repr)
def test_the_jacobian_is_that_of_the_matrix_path(f, monkeypatch):
    monkeypatch.setattr(linearized, "SVD_WORK", 0)  # or a small model takes the matrix path too
    own, exact = (mri(f).solve(solver=name).jacobian() for name in ("matrix-free", "active-set"))
    assert_close(own @ normal(256), exact @ normal(256), 1e-8)
    assert_close(own.T @ normal(256), exact.T @ normal(256), 1e-8)


@pytest.mark.parametrize("f", [TV, DB2], ids=repr)
@pytest.mark.filterwarnings("ignore::regcvx.MatrixFreeWarning")
def test_the_active_set_turns_to_products_and_every_study_works(no_room, f):
    model, quiet = mri(f), {"seed": 0, "progress": False}
    with pytest.raises(rc.TooLargeError, match="matrix-free"):
        model.solve()
    with pytest.warns(rc.MatrixFreeWarning, match="solver='matrix-free' is used"):
        samples = model.sample(4, seed=0, **EXACT)
    assert samples.certified.all() and "assuming" in samples.summary()
    assert model.certify(model.solve(solver="active-set").x).certified
    with pytest.warns(rc.EndOfPathWarning):
        tuned = rc.tune(model, strengths=[1, 4, 16], progress=False)
    assert tuned.strength == 1 and tuned.certified.all()
    chains = rc.gibbs(model, 4, warmup=2, noise_precision=VAGUE, strength=VAGUE, seed=0, **EXACT)
    assert chains.certified.all() and 500 < chains.noise_precision.mean() < 10_000
    assert rc.coverage(model, photograph(16), repeats=2, draws=10, **quiet).overall > 0.3
    report = rc.audit(model, samples.x, **quiet)
    assert report.error.max() == report.statistics["wrong_face"].value == 0

    def halfway(b_hat):
        yield from (np.zeros((16, 16)), model.solve(b_hat, solver="matrix-free").x)

    study = rc.accuracy(model, halfway, at=[1, 2], draws=3, **quiet)
    assert study.reports[1].error.min() > 0.1 and study.reports[2].error.max() < 1e-9


@pytest.mark.filterwarnings("ignore::regcvx.MatrixFreeWarning")
def test_compare_works_on_products(no_room):
    """The first verdict is a false alarm with probability 0.001."""
    model = mri(DB2, 8, prior=rc.GaussianPrior(10.0))
    draws = model.sample(60, seed=1, **FREE).x
    settings = {"seed": 0, "progress": False, "alpha": 0.001}
    found = rc.compare(model, draws, **settings)
    assert found.consistent and set(found.exact.solver) == {"matrix-free"}
    assert not rc.compare(found.exact, draws * 1.05, **settings).consistent


@pytest.mark.filterwarnings("ignore::regcvx.UncertifiedWarning", "ignore::regcvx.EndOfPathWarning")
def test_tune_estimates_the_freedom_of_an_uncertified_fit():
    model, settings = (
        mri(30 * rc.TV(isotropic=True)),
        {"strengths": [0.1, 1, 10], "progress": False},
    )
    own, exact = rc.tune(model, solver="matrix-free", **settings), rc.tune(model, **settings)
    deviation = np.sqrt(2 * exact.degrees_of_freedom)
    assert np.all(np.abs(own.degrees_of_freedom - exact.degrees_of_freedom) < 4 * deviation)


def test_the_mri_problem_is_an_fft():
    problem = rc.testproblems.mri(32)
    clean = fft.fft2(problem.truth, norm="ortho")[problem.A.mask]
    assert problem.A.mask.sum() == 341 and problem.A.mask[0, 0]
    assert np.std((problem.b - clean).imag) == pytest.approx(0.02, rel=0.2)


def test_a_pylops_operator():
    pylops = pytest.importorskip("pylops")
    kept = np.flatnonzero(rc.testproblems.mri(16).A.mask)
    A = pylops.Restriction(256, kept, dtype=complex) @ pylops.signalprocessing.FFT2D((16, 16))
    b = A @ photograph(16).ravel()
    assert_same_minimizers(rc.Posterior(A, b, noise_precision=2500, regularizer=TV, shape=(16, 16)))
