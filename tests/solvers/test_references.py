"""The exact solvers against minimizers that were found in other ways."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.io import loadmat
from scipy.optimize import brentq, isotonic_regression, nnls

import regcvx as rc
from tests.helpers import EXACT, assert_close, blur, denoise, normal
from tests.random_models import plain_solve

each_solver = pytest.mark.parametrize("solver", EXACT)


@each_solver
@pytest.mark.parametrize("key", ["tv", "nonnegative_tv"])
def test_deblurring_reference_minimizers(reference, solver, key):
    data = np.load(reference / "deblurring.npz")
    f = 20 * rc.TV() if key == "tv" else 20 * rc.TV() + rc.NonNegative()
    A = rc.testproblems.deblurring().A
    model = rc.Posterior(A, data["b"], noise_precision=1000, regularizer=f)
    found = [model.solve(b_hat, solver=solver) for b_hat in data["b_hat"]]
    assert_close([each.x for each in found], data[f"x_{key}"], 1e-8)
    assert [each.face.dimension for each in found] == list(data[f"face_dimension_{key}"])
    assert all(each.certified for each in found)


def test_a_thousand_deblurring_draws_are_certified_and_exactly_flat():
    model = blur(20 * rc.TV(), 128)
    samples, fast = model.sample(1000, seed=1), model.sample(1000, seed=1, solver="active-set")
    assert samples.certified.all() and fast.certified.all()
    assert np.array_equal(samples.face_dimension, 1 + np.count_nonzero(np.diff(samples.x), axis=1))
    assert_close(fast.x, samples.x, 1e-8)
    assert fast.face_frequencies() == samples.face_frequencies()


@each_solver
@pytest.mark.parametrize(
    ("x_unit", "b_unit"), [(1e-6, 1), (1e6, 1), (1, 1e-6), (1, 1e6), (1e6, 1e-6)]
)
@pytest.mark.parametrize("kind", ["signal", "image", "general rows"])
def test_units_change_nothing(solver, x_unit, b_unit, kind):
    problem = rc.testproblems.tomography(16) if kind == "image" else rc.testproblems.deblurring()
    term = rc.L1(np.diff(np.eye(128), 2, axis=0)) if kind == "general rows" else rc.TV()

    def draws(x_unit, b_unit):
        return rc.Posterior(
            problem.A * b_unit / x_unit,
            problem.b * b_unit,
            noise_precision=problem.noise_precision / b_unit**2,
            regularizer=10 / x_unit * term + rc.Box(0, 0.9 * x_unit),
            shape=problem.shape,
            order=problem.order,
        ).sample(2, seed=0, solver=solver)

    plain, scaled = draws(1, 1), draws(x_unit, b_unit)
    assert scaled.certified.all()
    assert scaled.face_frequencies() == plain.face_frequencies()
    assert_close(scaled.x / x_unit, plain.x, 1e-8)


@each_solver
def test_air_tools_image_is_certified(reference, solver):
    data = loadmat(reference / "air_tools_32.mat")
    f = 10 * rc.TV() + rc.NonNegative()
    model = rc.Posterior(
        data["A"], data["b"], noise_precision=10, regularizer=f, shape=(32, 32), order="F"
    )
    assert model.sample(2, seed=0, solver=solver).certified.all()
    solution, (value, x) = model.solve(solver=solver), plain_solve(model)
    assert solution.certified and solution.objective <= value * (1 + 1e-9)
    assert_close(solution.x.ravel("F"), x, 1e-3)


@pytest.mark.parametrize("solver", ["clarabel", "active-set"])
def test_ct_reference_minimizer(reference, solver):
    data, A = np.load(reference / "ct100.npz"), rc.testproblems.tomography().A
    f = 10 * rc.TV() + rc.NonNegative()
    model = rc.Posterior(
        A, data["b"], noise_precision=10, regularizer=f, shape=(100, 100), order="F"
    )
    solution = model.solve(data["b_hat"], solver=solver)
    assert solution.certified and solution.face.dimension == 771
    assert_close(solution.x.ravel("F"), data["x"].ravel("F"), 1e-8)


@each_solver
@pytest.mark.parametrize("noise", ["one", "each", "correlated", "sparse precision"])
def test_least_squares_with_prior_and_tikhonov(solver, noise):
    A, L, D = normal(4, 6), normal(5, 6, seed=1), normal(2, 6, seed=2)
    b, c, d = normal(4, seed=3), normal(5, seed=4), normal(2, seed=5)
    W = {"one": 3 * np.eye(4), "each": np.diag([1.0, 2, 3, 4])}.get(noise, np.eye(4) + 0.4)
    given = {
        "one": {"noise_precision": 3},
        "each": {"noise_precision": [1, 2, 3, 4]},
        "correlated": {"noise_cov": np.linalg.inv(W)},
        "sparse precision": {"noise_precision": sp.csr_array(W)},
    }[noise]
    prior = rc.GaussianPrior(precision=2, operator=L, offset=c)
    for weight in (0, 5):
        f = weight * rc.Tikhonov(D, d) if weight else None
        model = rc.Posterior(A, b, prior=prior, regularizer=f, **given)
        solution = model.solve(2 * b, prior_offset=-c, solver=solver)
        hessian = A.T @ W @ A + 2 * L.T @ L + weight * D.T @ D
        pull = A.T @ W @ (2 * b) - 2 * L.T @ c + weight * D.T @ d
        assert_close(solution.x, np.linalg.solve(hessian, pull))
        assert solution.certified and solution.face.dimension == 6
        assert solution.objective == pytest.approx(plain_solve(model, 2 * b, prior_offset=-c)[0])


@each_solver
def test_soft_thresholding_has_true_zeros(solver):
    y, w = normal(40), np.linspace(0, 2, 40)
    solution = denoise(y, rc.L1(weights=w)).solve(solver=solver)
    expected = np.sign(y) * np.maximum(np.abs(y) - w, 0)
    assert_close(solution.x, expected, 1e-14)
    assert np.array_equal(solution.x == 0, expected == 0)
    assert not np.signbit(solution.x[expected == 0]).any()


@each_solver
@pytest.mark.parametrize("gap", [1e-5, 1e-8, 1e-11])
def test_a_tiny_true_jump_is_kept_and_a_near_miss_is_closed(solver, gap):
    for side, dimension in ((1, 2), (-1, 1)):
        solution = denoise([0, 2 + side * gap], rc.TV()).solve(solver=solver)
        assert solution.certified and solution.face.dimension == dimension


@each_solver
def test_nnls(solver):
    A, b = normal(30, 20), normal(30, seed=1)
    x = rc.Posterior(A, b, noise_precision=1, regularizer=rc.NonNegative()).solve(solver=solver).x
    assert_close(x, nnls(A, b)[0])
    assert np.array_equal(x == 0, nnls(A, b)[0] == 0)


@each_solver
@pytest.mark.parametrize("decreasing", [False, True])
def test_isotonic_regression(solver, decreasing):
    y, w = normal(300) + np.sin(np.arange(300) / 60), 1 + normal(300, seed=1) ** 2
    model = rc.RegularizedGaussian(y, precision=w, regularizer=rc.Monotone(decreasing=decreasing))
    solution = model.solve(solver=solver)
    expected = isotonic_regression(y, weights=w, increasing=not decreasing)
    assert_close(solution.x, expected.x)
    assert solution.face.dimension == len(expected.blocks) - 1


@each_solver
def test_simplex_projection(solver):
    y = normal(30)
    level = brentq(lambda t: np.maximum(y - t, 0).sum() - 2, -9, 9, xtol=1e-15)
    solution = denoise(y, rc.Simplex(2)).solve(solver=solver)
    assert_close(solution.x, np.maximum(y - level, 0))
    assert solution.face.dimension == np.count_nonzero(solution.x) - 1 == np.sum(y > level) - 1


@pytest.mark.parametrize("solver", ["clarabel", "active-set"])
def test_long_signal_matches_the_direct_algorithm(solver):
    """As a dense n × n array, anything in this problem would take 20 GB."""
    y = np.repeat(normal(500), 100) + 0.3 * normal(50_000, seed=1)
    solution = denoise(y, 2 * rc.TV()).solve(solver=solver)
    assert solution.certified
    assert_close(solution.x, rc.prox_tv(y, 2), 1e-9)


def test_group_shrinkage_and_ball_projection():
    y = normal(5, 3)
    lengths = np.linalg.norm(y, axis=1, keepdims=True)
    solution = denoise(y, 1.2 * rc.GroupNorm(np.arange(15).reshape(5, 3))).solve()
    assert_close(solution.x, y * np.maximum(1 - 1.2 / lengths, 0))
    assert solution.certified and solution.face.dimension == 3 * np.sum(lengths > 1.2) < 15
    assert not solution.x[lengths[:, 0] < 1.2].any()
    solution = denoise([4.0, 5.0], rc.Ball(2.5, [1, 1])).solve()
    assert_close(solution.x, [2.5, 3], 1e-14)
    assert solution.certified and solution.face.dimension == 1


@pytest.mark.parametrize("p", [1, 1.5, 2, 4, np.inf])
def test_a_group_vanishes_exactly_inside_the_dual_ball(p):
    y = normal(4)
    edge = np.linalg.norm(y, np.inf if p == 1 else 1 / (1 - 1 / p))
    inside, outside = (
        denoise(y, s * edge * rc.GroupNorm([range(4)], p)).solve() for s in (1.001, 0.999)
    )
    assert inside.certified and outside.certified
    assert not inside.x.any() and outside.x.any()


@pytest.mark.parametrize("kind", ["ball", "dense row"])
def test_long_problems_with_cones_or_dense_rows_stay_sparse(kind):
    y = normal(60_000)
    f = rc.Ball(10) if kind == "ball" else rc.Polyhedron(E=np.ones((1, len(y))), e=0)
    solution = denoise(y, f).solve()
    assert solution.certified and solution.face.dimension == len(y) - 1
    assert_close(solution.x, 10 * y / np.linalg.norm(y) if kind == "ball" else y - y.mean())
