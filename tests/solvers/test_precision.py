"""Raw, ill-conditioned and tied data, on which a small residual says nothing."""

from fractions import Fraction

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.optimize import isotonic_regression

import regcvx as rc
from regcvx.solvers import giving_up
from tests.helpers import EXACT, assert_close, blur, denoise, normal
from validation.judges.rational import exact, reduced

each_solver = pytest.mark.parametrize("solver", EXACT)


@each_solver
def test_a_lasso_on_raw_powers_of_years(solver):
    t = np.arange(1950.0, 2021)
    A, b = np.vander(t, 6, increasing=True), np.sin((t - 1950) / 12)
    model = rc.Posterior(A, b, noise_precision=100, regularizer=1e-3 * rc.L1())
    solution = model.solve(solver=solver)
    assert solution.certified and repr(solution.face) == "Face(dimension=5, L1='0+-+-+')"
    assert solution.objective == pytest.approx(10.48893, abs=1e-5)
    assert solution.error_bound <= 1e-8 * np.abs(solution.x).max()
    assert model.sample(10, seed=0, solver=solver).certified.all()


def assert_tv_minimizer(A, b, precision, strength, x, bound):
    """Solve on the regions of x in rationals, and sum the multipliers up."""
    starts = np.flatnonzero(np.diff(x, prepend=np.inf))
    A, b, weight = exact(A), exact(b), Fraction(strength) / Fraction(precision)
    B, signs = np.add.reduceat(A, starts, axis=1), exact(np.sign(np.diff(x[starts])))
    right = B.T @ b + weight * np.diff([0, *signs, 0])
    w = np.array(reduced(np.column_stack([B.T @ B, right]).tolist())[0])[:, -1]
    assert np.all(np.diff(w) * signs > 0) and max(abs(np.cumsum(A.T @ (B @ w - b)))) <= weight
    assert max(abs(w - exact(x[starts]))) <= bound


@each_solver
@pytest.mark.parametrize(("offset", "precision"), [(1e9, 1e3), (1e12, 1e3), (0, 1e16)])
def test_deblurring_far_from_zero_or_nearly_noiseless(solver, offset, precision):
    problem = rc.testproblems.deblurring(24, width=0.08)
    A = np.round(problem.A * 2**20) / 2**20  # which keeps the rationals short
    model = rc.Posterior(
        A, A @ (problem.truth + offset), noise_precision=precision, regularizer=20 * rc.TV()
    )
    samples, data = model.sample(3, seed=0, solver=solver), model.perturbations(3, seed=0)
    assert samples.certified.all()
    for b_hat, x, bound in zip(data.b_hat, samples.x, samples.error_bound, strict=True):
        assert_tv_minimizer(A, b_hat, precision, 20, x, bound)


def test_a_weak_penalty_under_a_blur_is_unique(monkeypatch):
    """Its proof takes more multiprecision than the cap allows by default."""
    monkeypatch.setattr(giving_up, "MULTIPRECISION_WORK", 5e7)
    assert blur(1e-7 * rc.TV(), 128).solve(solver="active-set").certified


@each_solver
def test_a_thin_polyhedron_is_not_infeasible(solver):
    solution = denoise([0, 0], rc.Polyhedron([[1, -1e-10], [-1, 0]], [-1e-10, 0])).solve(
        solver=solver
    )
    assert solution.certified and list(solution.x) == [0, 1]


@each_solver
def test_nearly_parallel_rows(solver):
    model = denoise([2, 2, 2], rc.Polyhedron([[1, 1, 0], [-1, -1 - 1e-9, 0]], [2, -2 - 1e-9]))
    samples = model.sample(20, seed=0, solver=solver)
    assert samples.certified.all()
    assert_close(samples.x[samples.face_dimension == 1, :2], 1, 1e-6)


@each_solver
def test_a_trend_that_is_one_polynomial(solver):
    i = np.arange(500)
    y = np.sin(i / 100) + 0.3 * normal(500)
    solution = denoise(y, 1e7 * rc.L1(np.diff(np.eye(500), 3, axis=0))).solve(solver=solver)
    assert solution.certified and solution.face.dimension == 3
    assert solution.error_bound < 1e-8
    assert_close(solution.x, np.polynomial.Polynomial.fit(i, y, 2)(i), solution.error_bound + 1e-14)


@pytest.mark.parametrize("solver", ["clarabel", "active-set"])
def test_a_trend_across_gaps(solver):
    co2 = sm.datasets.co2.load_pandas().data.co2.to_numpy()[200:500]
    seen, eye = ~np.isnan(co2) & (np.arange(300) < 270), np.eye(300)
    f = 20 * rc.L1(np.diff(eye, 2, axis=0))
    model = rc.Posterior(eye[seen], co2[seen], noise_cov=0.35**2, regularizer=f)
    with pytest.warns(rc.NonUniqueWarning, match="is not unique") as caught:
        assert model.sample(12, seed=0, solver=solver).certified.all()
    assert "decide" not in str(caught[0].message)


@pytest.mark.parametrize("unit", [1, 10, 255])
def test_ties_and_near_ties_at_size(unit):
    """Whole numbers tie exactly; divided by 10 they miss by a rounding, to either side."""
    whole = np.round(2 * normal(60, 60) + np.arange(60) / 20)
    for model in (
        denoise(whole / unit, rc.TV() / unit),
        denoise(whole.ravel() / unit, rc.Monotone()),
    ):
        solution = model.solve(solver="active-set")
        assert solution.certified and model.face_of(solution.x) == solution.face
    assert_close(solution.x, isotonic_regression(whole.ravel() / unit).x, 1e-13)


def test_past_the_cap_a_draw_is_uncertified_and_the_warning_says_what_to_try(monkeypatch):
    monkeypatch.setattr(giving_up, "MULTIPRECISION_WORK", 1000)
    with pytest.warns(rc.UncertifiedWarning, match="cap.*centring or scaling"):
        solution = blur(None, 128).solve()
    assert not solution.certified and solution.error_bound == np.inf and not solution.face.known


def test_an_ill_conditioned_matrix_is_not_taken_for_a_blind_one():
    f = rc.MaxAffine([[0, 1], [1, 2]], 0)
    solution = rc.Posterior(
        [[1, 1], [1, 1 + 2.0**-40]], [0, 0], noise_precision=1, regularizer=f
    ).solve()
    assert solution.certified and solution.x[1] < -1e20


def test_two_balls_are_infeasible_only_if_they_are_apart():
    with pytest.raises(rc.InfeasibleError, match="Ball together with Ball_2"):
        denoise([0, 1], rc.Ball(1) + rc.Ball(1, [2.001, 0])).solve()
    assert denoise([0, 1], rc.Ball(1) + rc.Ball(1, [1.999, 0])).solve().certified


def test_a_wide_group_lasso_is_proved_by_its_groups_curvature():
    model = rc.Posterior(
        normal(6, 40),
        5 * normal(6),
        noise_precision=1,
        regularizer=rc.GroupNorm(np.arange(40).reshape(8, 5)),
    )
    samples = model.sample(5, seed=0)
    assert samples.certified.all() and samples.face_dimension.min() > 6


def test_a_huge_minimizer_is_not_taken_for_a_tie_with_zero():
    """Two columns agree to 16 digits, and a first bound is larger than x itself."""
    A = normal(7, 4)
    A[:, 1] = A[:, 0] + 1e-16 * normal(7, seed=1)
    model = rc.Posterior(A, normal(7, seed=2), noise_cov=0.45 ** abs(np.c_[:7] - np.r_[:7]))
    samples = model.sample(3, seed=2, solver="active-set")
    assert samples.certified.all() and np.abs(samples.x).max() > 1e12
    assert np.all(samples.error_bound <= 1e-6 * np.abs(samples.x).max(axis=1))
