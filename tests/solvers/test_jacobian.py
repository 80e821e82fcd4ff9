"""Derivatives on ill-conditioned and badly scaled faces, against exact rational arithmetic."""

from fractions import Fraction

import flint
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import regcvx as rc
from regcvx.inputs import arrays
from regcvx.matrix_free import derivatives
from regcvx.solvers import linearized
from regcvx.solvers.sensitivity import freedom
from tests.helpers import assert_close, normal


@pytest.fixture(params=["svd", "normal equations"])
def path(request, monkeypatch):
    if request.param != "svd":
        monkeypatch.setattr(linearized, "SVD_WORK", 0)


@pytest.fixture
def only_products(monkeypatch):
    monkeypatch.setattr(arrays, "OPERATOR_LIMIT", 0)


def gaussian(n, width=12.5):
    return np.exp(-(np.subtract.outer(range(n), range(n)) ** 2) / width)


def scales(n, decades):
    return np.random.default_rng(0).permutation(np.logspace(-decades, decades, n))


def rational(matrix):
    rows = [[flint.fmpq(*Fraction(value).as_integer_ratio()) for value in row] for row in matrix]
    return flint.fmpq_mat(rows)


def exact_jacobian(A, precision, held):
    """Return the derivative of the weighted least-squares solution that has held @ x = 0."""
    (m, n), k = A.shape, len(held)
    root = rational(np.hstack([A, np.zeros((m, k))]))
    pull = root.transpose() * rational(np.diag(precision * np.ones(m)))
    border = rational(np.block([[np.zeros((n, n)), held.T], [held, np.zeros((k, k))]]))
    found = (pull * root + border).solve(pull).tolist()[:n]
    return np.array([[float(Fraction(int(v.p), int(v.q))) for v in row] for row in found])


def assert_same_products(found, expected, tolerance):
    """Each column, and each row by way of the transpose, to this share of its own largest entry."""
    for own, exact in ((found, expected), (found.T, expected.T)):
        errors = np.abs(own @ np.eye(exact.shape[1]) - exact).max(axis=0)
        assert np.all(errors <= tolerance * np.abs(exact).max(axis=0))


def interior(A, x, solver="active-set", **more):
    settings = {"noise_precision": 1, "regularizer": rc.NonNegative()} | more
    solution = rc.Posterior(A, A @ x, **settings).solve(solver=solver)
    assert solution.certified and solution.face.dimension == len(x)
    return solution


@pytest.mark.parametrize("precision", [1, 0.3, np.logspace(-1, 1, 30)], ids=["1", "0.3", "vector"])
def test_a_blur_is_inverted_without_squaring_its_condition(path, precision):
    A = gaussian(30)
    found = interior(A, np.ones(30), noise_precision=precision).jacobian()
    assert_close(found @ A, np.eye(30), 1e-12)
    assert_same_products(found, exact_jacobian(A, precision, np.zeros((0, 30))), 1e-12)


@pytest.mark.parametrize(("n", "width"), [(300, 12.5), (5000, 7.0)])
def test_so_is_a_long_one(n, width):
    A = sp.diags_array(gaussian(41, width)[20], offsets=range(-20, 21), shape=(n, n), format="csr")
    found, units = (
        interior(A, np.ones(n)).jacobian(),
        sp.eye_array(n).tocsc()[:, :: n // 5].toarray(),
    )
    assert_close(found @ (A @ units), units, 1e-12)
    assert_close(found.T @ (A.T @ units), units, 1e-12)


@pytest.mark.parametrize("decades", [0, 3, 6])
@pytest.mark.parametrize("order", [0, 1, 3])
def test_general_rows_among_badly_scaled_columns(path, order, decades):
    A, D = normal(30, 20) * scales(20, decades), np.diff(np.eye(20), order + 1, axis=0)
    precision, f = scales(30, 2), 10.0 ** (decades / 2) * rc.L1(np.vstack([D, D[:4]]))
    model = rc.Posterior(A, 5 * normal(30, seed=1), noise_precision=precision, regularizer=9 * f)
    solution = model.solve(solver="active-set")
    held = D[solution.face.signs["L1"][: len(D)] == 0]
    assert 0 < len(held) < len(D)
    assert_same_products(solution.jacobian(), exact_jacobian(A, precision, held), 1e-11)


def test_a_long_polynomial_piece():
    t = np.linspace(-1, 1, 3000)
    model = rc.RegularizedGaussian(t**3, 1, regularizer=1e12 * rc.Trend(2))
    solution = model.solve()
    basis, change = np.linalg.qr(np.vander(t, 3))[0], normal(3000)
    assert solution.face.dimension == 3
    assert_close(solution.jacobian() @ change, basis @ (change @ basis), 1e-12)
    signs = np.zeros(3000 - 3, dtype=int)
    assert freedom(model._objective, solution.x, signs).sum() == pytest.approx(3)


def test_a_direction_that_rounding_hides_is_refused_and_not_dropped(path):
    A = np.array([[1.0, 1, 0], [0, 1e-19, 0], [0, 0, 1]])
    solution = rc.Posterior(A, [2, 1e-19, 1], noise_precision=1).solve(solver="active-set")
    assert solution.certified
    try:
        assert_close(solution.jacobian() @ A, np.eye(3))
    except rc.SolverError as error:
        assert "can't be computed accurately" in str(error)


@pytest.mark.parametrize("decades", [0, 3, 6])
def test_a_ball_and_a_group_among_badly_scaled_columns(path, decades):
    """For orthogonal columns, the Hessian and the multiplier have closed forms in x."""
    a, b = scales(8, decades), 3 * normal(8)
    for f in (rc.Ball(0.5), rc.GroupNorm([range(8)])):
        solution = rc.Posterior(np.diag(a), b, noise_precision=1, regularizer=f).solve()
        x, k = solution.x, np.argmin(a)
        mu = a[k] * (b[k] - a[k] * x[k]) / x[k]
        pulled = x / (a**2 + mu)
        stiff = x @ pulled if isinstance(f, rc.Ball) else -(x * a**2) @ pulled / mu
        expected = (np.diag(1 / (a**2 + mu)) - np.outer(pulled, pulled) / stiff) * a
        assert_close(solution.jacobian() @ np.eye(8), expected, 1e-7 * np.abs(expected).max())


@pytest.mark.parametrize("n", [30, 300])
@pytest.mark.parametrize("form", ["small", "operator"])
def test_products_alone_with_badly_scaled_columns(request, form, n):
    A, x = normal(2 * n, n) * scales(n, 3), 1 / scales(n, 3)
    if form == "operator":
        request.getfixturevalue("only_products")
    found = interior(aslinearoperator(A), x, "matrix-free", noise_precision=3).jacobian()
    for j in (np.argmin(x), np.argmax(x), 0):
        assert_close(found @ A[:, j], np.eye(n)[j], 1e-7)
        row = np.linalg.pinv(A * x)[j] * x[j]
        assert_close(found.T @ np.eye(n)[j], row, 1e-10 * np.abs(row).max())
    assert not np.any(found @ np.zeros(2 * n))


def test_products_alone_raise_when_the_iteration_fails(only_products, monkeypatch):
    found = interior(aslinearoperator(normal(60, 30)), np.ones(30), "matrix-free").jacobian()
    monkeypatch.setattr(derivatives, "_STEPS", 5)
    for own in (found, found.T):
        with pytest.raises(rc.SolverError, match="from products with A alone"):
            own @ normal(own.shape[1])


def test_products_alone_raise_when_small_columns_are_lost_in_the_rounding(only_products):
    A, x = normal(60, 30) * scales(30, 7), 1 / scales(30, 7)
    found = interior(aslinearoperator(A), x, "matrix-free").jacobian()
    with pytest.raises(rc.SolverError, match="from products with A alone"):
        found @ A[:, np.argmin(x)]


def test_degrees_of_freedom_count_the_faint_directions(path):
    """Under a prior of precision δ they are Σ σ² / (σ² + δ). Probes leave an error of about 0.5."""
    A = gaussian(200)
    model = rc.Posterior(A, A @ np.ones(200), noise_precision=1, prior=rc.GaussianPrior(1e-20))
    squares = np.linalg.svd(A, compute_uv=False) ** 2
    found = freedom(model._objective, np.ones(200)).sum()
    assert found == pytest.approx(np.sum(squares / (squares + 1e-20)), abs=2)


def test_degrees_of_freedom_among_badly_scaled_columns():
    D, A = normal(3, 12), normal(30, 12, seed=1) * scales(12, 12)
    model = rc.Posterior(A, normal(30), noise_precision=1, regularizer=rc.L1(D))
    assert freedom(model._objective, np.zeros(12)).sum() == pytest.approx(9)


def test_a_direction_that_the_data_do_not_see_is_no_degree_of_freedom(path):
    A = normal(30, 12)
    model = rc.Posterior(
        A - A.mean(axis=1)[:, None], normal(30), noise_precision=1, regularizer=rc.TV()
    )
    assert freedom(model._objective, np.ones(12)).sum() == pytest.approx(0, abs=1e-3)
