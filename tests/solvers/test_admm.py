from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import regcvx as rc
from regcvx.inputs import arrays
from tests.helpers import assert_close, blur, denoise, normal


def test_iterates_are_those_of_the_textbook_loop():
    problem, rho = rc.testproblems.deblurring(32), 200
    A, D = problem.A, np.diff(np.eye(32), axis=0)
    y = u = np.zeros(31)
    for _ in range(7):
        x = np.linalg.solve(
            1000 * A.T @ A + rho * D.T @ D, 1000 * A.T @ problem.b + rho * D.T @ (y - u)
        )
        y = np.sign(D @ x + u) * np.maximum(np.abs(D @ x + u) - 20 / rho, 0)
        u = u + D @ x - y
    solution = problem.posterior(20 * rc.TV()).solve(solver=rc.ADMM(iterations=7, rho=rho))
    assert_close(solution.x, x)
    assert np.array_equal(solution.face.signs["TV"], np.sign(y))


@pytest.mark.parametrize(
    "solver",
    [
        rc.ADMM(3000),
        rc.ADMM(tolerance=1e-10),
        rc.ADMM(rho=1e-2, tolerance=1e-10, adaptive=True),
        rc.ADMM(tolerance=1e-10, linear_solver="cg"),
        rc.ADMM(tolerance=1e-10, direct_tv=True),
    ],
    ids=repr,
)
def test_each_variant_converges_to_the_exact_draws(solver):
    model = blur(20 * rc.TV() + rc.Box(-0.01, 0.9))
    exact, samples = model.sample(3, seed=0), model.sample(3, seed=0, solver=solver)
    assert_close(samples.x, exact.x, 1e-7)
    assert np.array_equal(samples.face_dimension, exact.face_dimension)


@pytest.mark.filterwarnings("ignore::regcvx.ViolationWarning")
@pytest.mark.parametrize("prior", [None, rc.GaussianPrior(2)])
@pytest.mark.parametrize("f", [rc.TV(), rc.TV(isotropic=True) + rc.NonNegative()])
@pytest.mark.parametrize("order", "CF")
def test_the_cosine_solver_equals_a_factorization(prior, f, order):
    A = normal(60, 360) * (normal(60, 360, seed=1) > 0.8)
    model = rc.Posterior(
        A, normal(60), noise_precision=1, regularizer=f, prior=prior, shape=(18, 20), order=order
    )
    tall = rc.Posterior(  # empty rows change nothing but the choice of solver
        np.pad(A, ((0, 400), (0, 0))),
        np.pad(normal(60), (0, 400)),
        noise_precision=1,
        regularizer=f,
        prior=prior,
        shape=(18, 20),
        order=order,
    )
    solver = rc.ADMM(15, 3, linear_solver="direct")
    assert_close(model.solve(solver=solver).x, tall.solve(solver=solver).x, 1e-8)


def test_an_operator_too_large_to_tabulate_runs_on_products(monkeypatch):
    problem, f = rc.testproblems.deblurring(32), 20 * rc.TV()
    monkeypatch.setattr(arrays, "OPERATOR_LIMIT", 100)
    model = rc.Posterior(
        aslinearoperator(problem.A), problem.b, noise_precision=1000, regularizer=f
    )
    samples = model.sample(2, seed=0, solver=rc.ADMM(tolerance=1e-10))
    assert_close(samples.x, problem.posterior(f).sample(2, seed=0).x, 1e-7)
    with pytest.raises(rc.TooLargeError, match="solver='auto'"):
        model.solve()


def test_draws_do_not_depend_on_those_before():
    model, solver = blur(20 * rc.TV()), rc.ADMM(5)
    last = model.solve(model.perturbations(20, seed=0).b_hat[-1], solver=solver)
    assert_close(model.sample(20, seed=0, solver=solver).x[-1], last.x)


def test_a_missed_tolerance_warns():
    with pytest.warns(rc.ConvergenceWarning):
        blur(20 * rc.TV()).solve(solver=rc.ADMM(20, tolerance=1e-12))


@pytest.mark.parametrize("f", [rc.GroupNorm([[0, 1]], p=3), rc.Custom(cp.log_sum_exp)])
def test_terms_without_a_cheap_prox_are_named(f):
    with pytest.raises(rc.UnsupportedError, match=type(f).__name__):
        denoise([1, 2], f).solve(solver=rc.ADMM())


@pytest.mark.parametrize("n", [1, 2, 50])
@pytest.mark.parametrize("strength", [0, 0.3, 100])
def test_prox_tv(n, strength):
    y = normal(n).round(1)
    assert_close(rc.prox_tv(y, strength), denoise(y, strength * rc.TV()).solve().x)


@pytest.mark.parametrize("offset", [0, 3, -1e12])
@pytest.mark.parametrize("strength", [1e3, 1e10, 1e14, 1e17, 1e300])
def test_prox_tv_gives_the_mean_at_any_large_strength(offset, strength):
    y = offset + normal(20)
    mean = float(sum(map(Fraction, y)) / 20)
    assert_close(rc.prox_tv(y, strength), np.full(20, mean), np.spacing(np.abs(y).max()))


@pytest.mark.parametrize("offset", [1e6, 1e12])
def test_prox_tv_moves_with_an_offset(offset):
    y = (offset + normal(500)) - offset
    assert_close(rc.prox_tv(y + offset, 2.5) - offset, rc.prox_tv(y, 2.5), np.spacing(offset))


def test_a_violation_is_reported_once_with_its_size():
    model = blur(20 * rc.TV() + rc.NonNegative(), 128)
    with pytest.warns(rc.ViolationWarning, match="feasible=True") as caught:
        samples = model.sample(40, seed=0, solver=rc.ADMM())
    (warning,), size = caught, f"{-samples.x.min():.1e}"
    assert size in str(warning.message) and size in samples.summary()
    feasible = model.sample(40, seed=0, solver=rc.ADMM(feasible=True))
    assert feasible.x.min() == 0 and "violation" not in feasible.summary()
    assert_close(feasible.x, samples.x, 1e-2)


@pytest.mark.parametrize(
    "f", [rc.Monotone(), rc.Simplex(), rc.L1Ball(2), rc.Ball(1) + rc.Box(0, 1)]
)
def test_feasible_draws_lie_on_some_face(f):
    model = blur(f)
    for x in model.sample(3, seed=0, solver=rc.ADMM(5, feasible=True)).x:
        assert model.face_of(x).dimension >= 0
