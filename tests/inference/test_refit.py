import pickle

import cvxpy as cp
import numpy as np
import pytest
import pywt
import scipy.linalg as la
import scipy.sparse as sp
from scipy import stats
from scipy.sparse.linalg import aslinearoperator

import regcvx as rc
from regcvx.inference.on_faces import pivots
from tests.helpers import VAGUE, assert_close, blur, normal

AUTO = {"seed": 0, "solver": "auto", "progress": False}
N, ROWS = 12, 20
A, EYE = normal(ROWS, N), np.eye(N)
B = A @ np.repeat([0.0, 0.1, 0.6, 0.6], 3) + normal(ROWS, seed=1)
D, D2 = np.diff(EYE, axis=0), np.diff(EYE, 2, axis=0)
HAAR = np.array([np.concatenate(pywt.wavedec(row, "haar", level=2)[1:]) for row in EYE]).T
GROUPS = np.arange(N).reshape(-1, 3)


def second_noise(draws, size):
    """The standard noise of seed 0's refits, which a model with no data and no penalty shows."""
    return rc.RegularizedGaussian(np.zeros(size), 1).sample(draws, **AUTO).refit().x


def vanishing(rows):
    return lambda x, draw: [rows[np.abs(rows @ draw) < 1e-12] @ x == 0]


def at_least(rows, limit=0.0):
    def constraints(x, draw):
        active = np.abs(rows @ draw - limit) < 1e-12
        return [rows @ x >= limit, rows[active] @ x == limit]

    return constraints


def both(*parts):
    return lambda x, draw: [each for part in parts for each in part(x, draw)]


def in_diamond(x, draw):
    if np.abs(draw).sum() < 1.5 - 1e-12:
        return [cp.norm1(x) <= 1.5]
    return [np.sign(draw) @ x == 1.5, cp.norm1(x) <= 1.5]


def level_maxima(x, draw):
    top = np.flatnonzero(draw > draw.max() - 1e-12)
    return [x[top] == x[top[0]]]


# Each regularizer, with its face and its constraints as they would be written by hand.
TERMS = {
    "L1": (5 * rc.L1(), vanishing(EYE)),
    "TV": (5 * rc.TV(), vanishing(D)),
    "TV, x >= 0": (2 * rc.TV() + rc.NonNegative(), both(vanishing(D), at_least(EYE))),
    "Box": (rc.Box(0, 0.5), both(at_least(EYE), at_least(-EYE, -0.5))),
    "Monotone": (rc.Monotone(), at_least(D)),
    "Convex": (rc.Convex() + rc.L1(), both(at_least(D2), vanishing(EYE))),
    "Simplex": (rc.Simplex(), both(at_least(EYE), lambda x, _: [cp.sum(x) == 1])),
    "Trend": (5 * rc.Trend(), vanishing(D2)),
    "Wavelet": (5 * rc.Wavelet("haar", level=2), vanishing(HAAR)),
    "groups": (9 * rc.GroupNorm(GROUPS.tolist()), vanishing(EYE)),
    "Ball": (rc.Ball(1.2) + 3 * rc.L1(), both(vanishing(EYE), lambda x, _: [cp.norm(x) <= 1.2])),
    "L1Ball": (rc.L1Ball(1.5) + 12 * rc.L1(), both(vanishing(EYE), in_diamond)),
    "MaxAffine": (30 * rc.MaxAffine(EYE, np.zeros(N)), level_maxima),
    "Huber": (5 * rc.Custom(lambda x: cp.sum(cp.huber(x, 0.3))), lambda x, _: []),
    "Custom": (5 * rc.Custom(cp.tv, lambda x: [x >= 0]), both(vanishing(D), at_least(EYE))),
}


def by_hand(cost, face, draw):
    x = cp.Variable(len(draw))
    cp.Problem(cp.Minimize(cost(x)), [own for own in face(x, draw) if own.size]).solve(cp.CLARABEL)
    return x.value


@pytest.mark.parametrize("name", TERMS)
def test_a_refit_is_least_squares_on_the_face(name):
    f, face = TERMS[name]
    samples = rc.Posterior(A, B, noise_precision=4, regularizer=f).sample(6, **AUTO)
    for draw, found, noise in zip(samples.x, samples.refit().x, second_noise(6, ROWS), strict=True):
        data = B + noise / 2
        assert_close(found, by_hand(lambda x, y=data: cp.sum_squares(A @ x - y), face, draw), 3e-4)
        assert np.all(found[draw == 0] == 0)


@pytest.mark.parametrize("name", ["TV, x >= 0", "Monotone", "Simplex", "Ball"])
def test_clarabel_gives_the_same_where_pivots_fail(name, monkeypatch):
    samples = rc.Posterior(A, B, noise_precision=1, regularizer=TERMS[name][0]).sample(6, **AUTO)
    expected = samples.refit().x
    monkeypatch.setattr(pivots, "_pivots", lambda *_: None)
    assert_close(samples.refit().x, expected, 3e-4)


def test_constraints_hold_exactly():
    rising = rc.RegularizedGaussian(np.linspace(0, 1, 300), 0.1, regularizer=rc.Monotone())
    assert np.diff(rising.sample(20, **AUTO).refit().x).min() == 0
    samples = blur(rc.Box(0, 0.9), 64).sample(30, **AUTO)
    x = samples.refit().x
    assert (x.min(), x.max()) == (0, 0.9) and np.sum(x == 0) > np.sum(samples.x == 0)


def test_tikhonov_and_the_prior_stay_and_only_the_prior_is_perturbed():
    f, prior = 5 * rc.L1() + 6 * rc.Tikhonov(offset=0.2), rc.GaussianPrior(9, operator=D)
    one, two = (
        rc.Likelihood(A[k], B[k], noise_precision=p) for k, p in ((np.s_[:8], 1), (np.s_[8:], 4))
    )
    samples = rc.Posterior.joint([one, two], regularizer=f, prior=prior).sample(4, **AUTO)
    root = np.repeat([1, 2], [8, ROWS - 8])
    M, noises = np.vstack([root[:, None] * A, 3 * D, 6**0.5 * EYE]), second_noise(4, ROWS + N - 1)
    for draw, found, noise in zip(samples.x, samples.refit().x, noises, strict=True):
        y = np.append(np.append(root * B, np.zeros(N - 1)) + noise, np.full(N, 0.2 * 6**0.5))
        assert_close(found[draw != 0], la.lstsq(M[:, draw != 0], y)[0])


@pytest.mark.parametrize("scale", [1, 1e6])
def test_of_many_fits_it_is_the_one_nearest_the_draw(scale):
    """More columns are active than there are data, and a further one is in other units."""
    wide = la.block_diag(normal(4, N) * np.geomspace(1, 10, N), scale)
    f = rc.GroupNorm(GROUPS.tolist())
    samples = rc.Posterior(wide, 30 + B[:5], noise_precision=1, regularizer=f).sample(5, **AUTO)
    assert samples.face_dimension.min() > 5
    for draw, found, noise in zip(samples.x, samples.refit().x, second_noise(5, 5), strict=True):
        free, residual = np.flatnonzero(draw[:N]), 30 + B[:5] + noise - wide @ draw
        assert_close((found - draw)[free], la.pinv(wide[:4, free]) @ residual[:4], 1e-5)
        assert (found - draw)[N] == pytest.approx(residual[4] / scale)


@pytest.mark.filterwarnings("ignore::regcvx.NonUniqueWarning")
def test_an_entry_in_a_gap_moves_only_as_far_as_a_constraint_pushes_it():
    b = [0, np.nan, 0.5]
    model = rc.Posterior(np.eye(3), b, noise_precision=1, regularizer=rc.Monotone(), missing="drop")
    samples = model.sample(40, **AUTO)
    samples = samples[samples.face_dimension == 3]
    x = samples.refit().x
    assert_close(x[:, 1], np.clip(samples.x[:, 1], x[:, 0], x[:, 2]), 1e-6)
    assert 0 < np.sum(np.abs(x[:, 1] - samples.x[:, 1]) > 1e-3) < len(x)


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_columns_with_a_large_offset_are_not_taken_for_dependent(form):
    """Times in seconds since 1970 and an intercept are 1e-7 from dependent."""
    t, rows = np.linspace(-300, 300, 60), 60 if form is np.array else 60_000
    raw, centred = (np.column_stack([np.ones(60), t + own, normal(60)]) for own in (1.7e9, 0))
    b, f = centred @ [2, 0.5, 3] + normal(60, seed=1), 20 * rc.L1(weights=[0, 50, 1])
    padded = form(np.pad(raw, ((0, rows - 60), (0, 0))))
    model = rc.Posterior(padded, np.pad(b, (0, rows - 60)), noise_precision=1, regularizer=f)
    expected = la.lstsq(centred, (b + second_noise(2, rows)[:, :60]).T)[0].T
    assert_close(model.sample(2, **AUTO).refit().x[:, 1:], expected[:, 1:], 1e-7)


def test_long_runs_of_differences_and_raw_units_keep_their_digits():
    t = np.linspace(0, 1, 600)
    y = 1e6 + 1e3 * t**2 + normal(600)
    samples = rc.RegularizedGaussian(y, 1, regularizer=1e9 * rc.Trend(2)).sample(2, **AUTO)
    assert samples.face_dimension.tolist() == [3, 3]
    fits = [np.polynomial.Polynomial.fit(t, y + own, 2)(t) for own in second_noise(2, 600)]
    assert_close(samples.refit().x, fits, 1e-5)


@pytest.mark.parametrize(
    "f", [30 * rc.TV() + rc.NonNegative(), 30 * rc.Wavelet("db2"), rc.Monotone()]
)
def test_products_give_the_refits_that_a_matrix_gives(f):
    problem = rc.testproblems.deblurring(32, noise_precision=100)
    model = problem.posterior(f)
    by_products = model.replace(A=aslinearoperator(problem.A)).sample(
        3, seed=0, solver="matrix-free"
    )
    assert_close(by_products.refit().x, model.sample(3, **AUTO).refit().x, 1e-6)


def test_a_large_sparse_face_is_refitted_to_its_regions_means():
    y = normal(40, 40)
    model = rc.Posterior(
        sp.eye_array(1600), y, noise_precision=1, regularizer=0.2 * rc.TV(), shape=y.shape
    )
    samples = model.sample(1, **AUTO)
    _, regions = np.unique(samples.x.ravel(), return_inverse=True)
    means = np.bincount(regions, y.ravel() + second_noise(1, 1600)[0]) / np.bincount(regions)
    assert len(means) > 500
    assert_close(samples.refit().x.ravel(), means[regions])


def test_the_second_perturbation_is_standard_and_independent_of_the_first():
    """Two tests at 1e-4: false alarm 2e-4."""
    samples = rc.RegularizedGaussian([50], 4, regularizer=rc.L1()).sample(1500, **AUTO)
    x = samples.refit(seed=0).x[:, 0]
    assert stats.kstest(x, "norm", (50, 2)).pvalue > 1e-4
    assert stats.pearsonr(x, samples.x[:, 0]).pvalue > 1e-4


def test_a_draws_refit_depends_on_the_seed_and_that_draw_alone(tmp_path):
    model = blur(20 * rc.TV() + rc.NonNegative())
    samples, other = model.sample(70, **AUTO), model.sample(70, **AUTO | {"seed": 1})
    x = samples.refit(5).x
    assert np.array_equal(samples[[66, 3]].refit(5).x, x[[66, 3]])
    assert np.array_equal(rc.concatenate([other, samples]).refit(5).x[70:], x)
    assert np.array_equal(samples.refit().x, samples.refit(0).x)
    assert not np.allclose(samples.refit(6).x, x)
    samples.save(tmp_path / "draws.npz")
    loaded = rc.load(tmp_path / "draws.npz")
    assert np.array_equal(loaded.refit(5, model=model).x, x)
    with pytest.raises(ValueError, match="refit needs model="):
        loaded.refit()
    with pytest.raises(ValueError, match="not the model"):
        loaded.refit(model=blur(21 * rc.TV()))
    given = model.solve_each(model.perturbations(3, seed=0), solver="auto")
    assert given.refit().x.shape == (3, 32)


def test_chains_are_refitted_at_the_precision_of_each_step():
    model = rc.Posterior(np.ones((3, 1)), [9, 10, 12], noise_precision=50, regularizer=rc.L1())
    fixed, sampled = (
        rc.gibbs(model, 20, warmup=0, noise_precision=each, strength=1e-9, **AUTO)
        for each in (1.0, rc.Gamma(2, 1))
    )
    noise, own = (each.refit().x[..., 0] - 31 / 3 for each in (fixed, sampled))
    assert own.shape == (2, 20) and not np.allclose(noise[0], noise[1])
    assert_close(own[:, 1:], noise[:, 1:] / sampled.noise_precision[:, :-1] ** 0.5)
    assert np.array_equal(sampled[[1], 5::2].refit().x, sampled.refit().x[[1], 5::2])


def test_chains_with_a_prior_keep_their_faces():
    model = blur(rc.TV(), prior=rc.GaussianPrior(1))
    chains = rc.gibbs(model, 5, warmup=5, prior_precision=VAGUE, **AUTO)
    assert np.array_equal(np.diff(chains.refit().x) == 0, np.diff(chains.x) == 0)


def test_draws_with_no_face_are_left_out():
    model = blur(20 * rc.TV())
    samples = model.sample(5, **AUTO)
    whole = samples.refit().x
    samples.face_dimension[[1, 3]] = -1
    with pytest.warns(rc.UncertifiedWarning, match="2 of 5 draws are left out"):
        assert np.array_equal(samples.refit().x, whole[::2])
    with pytest.warns(rc.UncertifiedWarning):
        smooth = blur(rc.Custom(cp.log_sum_exp), 8).sample(1, seed=0)
    with pytest.raises(rc.UnsupportedError, match="needs the minimizer's face.*Custom"):
        smooth.refit()
    with pytest.raises(rc.UnsupportedError, match="minimize nothing"):
        rc.sample_continuous(model, 2, warmup=1, seed=0).refit()


def test_refits_keep_the_models_order_and_bounds(tmp_path):
    model = rc.Posterior(
        A, B, noise_precision=4, regularizer=rc.NonNegative(), shape=(3, 4), order="F"
    )
    refits = model.sample(30, **AUTO).refit()
    refits.save(tmp_path / "refits.npz")
    copies = rc.load(tmp_path / "refits.npz"), pickle.loads(pickle.dumps(refits))
    for each in (refits[:], rc.concatenate([refits[:9], refits[9:]]), *copies):
        assert type(each) is rc.Draws and np.array_equal(each.map(EYE[1]).x, refits.x[:, 1, 0])
        assert each.credible_interval(simultaneous=True)[0].min() == 0


def test_a_sum_of_squares_stays_beside_a_huber_term():
    f = rc.Custom(lambda x: cp.sum(cp.huber(cp.diff(x), 0.1)) + 2 * cp.sum_squares(x))
    samples = rc.RegularizedGaussian([10.0, 10, 10], 1, regularizer=f).sample(3, **AUTO)
    assert_close(samples.refit().x, (10 + second_noise(3, 3)) / 5)


def test_chains_that_lose_a_step_are_joined_end_to_end():
    chains = rc.gibbs(blur(20 * rc.TV()), 3, warmup=0, **AUTO)
    whole = chains.refit().x.reshape(6, -1)
    chains.face_dimension[0, 1] = -1
    with pytest.warns(rc.UncertifiedWarning, match="1 of 6 draws are left out"):
        assert np.array_equal(chains.refit().x, np.delete(whole, 1, axis=0))
