"""`checked.objective` against functions that are written out here, and against CVXPY."""

import math
from fractions import Fraction
from pathlib import Path

import cvxpy as cp
import gmpy2
import numpy as np
import pytest
from pytest import approx

import regcvx as rc
from tests.helpers import denoise, normal
from tests.random_models import CURVED, POLYHEDRAL, random_model

pytestmark = pytest.mark.filterwarnings("ignore::regcvx.NonUniqueWarning")
exact = np.frompyfunc(Fraction, 1, 1)
A, B, X = normal(4, 3), normal(4, seed=1), normal(3, seed=2)
PAIRS = np.array([[2.0, 1, 0, 0], [1, 3, 0, 0], [0, 0, 2, -1], [0, 0, -1, 1]])
INVERSE = np.array([[3, -1, 0, 0], [-1, 2, 0, 0], [0, 0, 5, 5], [0, 0, 5, 10]]) * Fraction(1, 5)


def objective(f=None, b=B, **more):
    more = more or {"noise_precision": 3}
    model = rc.Posterior(A, b, regularizer=rc.L1() if f is None else f, missing="drop", **more)
    return rc.check(model.certificate()).objective


def misfit(x, P=None):
    r = exact(A) @ exact(x) - exact(B)
    return 3 * (r @ r) / 2 if P is None else r @ P @ r / 2


def huber(t, width=Fraction(1, 2)):
    return t * t if abs(t) <= width else 2 * width * abs(t) - width**2


TERMS = {
    "TV": (0.3 * rc.TV(), lambda x: Fraction(0.3) * sum(abs(np.diff(x)))),
    "a row of zeros": (
        2 * rc.L1([[1, 0, 1], [0, 0, 0], [0, 0, 0]], [1, 7, -2]),
        lambda x: 2 * (abs(x[0] + x[2] - 1) + 9),
    ),
    "a maximum": (
        3 * rc.MaxAffine([[1, 2, 0], [0, -5, 1]], [1, 4]),
        lambda x: 3 * max(x[0] + 2 * x[1] + 1, x[2] - 5 * x[1] + 4),
    ),
    "a constant": (
        2 * rc.Custom(lambda x: cp.sum(cp.pos(x)) + cp.sum(x + 2)),
        lambda x: 2 * (sum(max(t, 0) for t in x) + sum(x) + 6),
    ),
    "nested maxima": (rc.Custom(lambda x: cp.max(cp.abs(x - 1))), lambda x: max(abs(x - 1))),
    "Huber": (rc.Custom(lambda x: cp.sum(cp.huber(x, 0.5))), lambda x: sum(map(huber, x))),
    "squared hinges": (
        rc.Custom(lambda x: cp.sum_squares(cp.pos(x))),
        lambda x: sum(max(t, 0) ** 2 for t in x),
    ),
    "sorted entries": (
        rc.Custom(lambda x: cp.dotsort(x, [3, 1])),
        lambda x: 3 * sorted(x)[-1] + sorted(x)[-2],
    ),
    "the largest sizes": (
        rc.Custom(lambda x: cp.sum_largest(cp.abs(x), 2)),
        lambda x: sum(sorted(abs(x))[1:]),
    ),
    "a 1-norm ball": (rc.L1Ball(2), lambda x: 0 if sum(abs(x)) <= 2 else math.inf),
    "a box": (rc.Box(-1, 1), lambda x: 0 if max(abs(x)) <= 1 else math.inf),
    "a simplex": (rc.Simplex(), lambda x: 0 if sum(x) == 1 and min(x) >= 0 else math.inf),
    "a ball": (rc.Ball(1), lambda x: 0 if x @ x <= 1 else math.inf),
}


@pytest.mark.parametrize("name", TERMS)
def test_the_objective_is_the_user_s_own_exactly(name):
    (f, own), third = TERMS[name], Fraction(1, 3)
    value = objective(f)
    edge = [[third] * 3, [1, 0, 0], [1, -1, 0], [1 + Fraction(1, 10**40), -1, 0]]
    for x in [X, 0.1 * X, -3 * X, *edge]:
        assert value(x) == misfit(x) + own(exact(x))
    assert isinstance(value([third] * 3), Fraction)


def test_constraints_can_be_left_out():
    assert objective(rc.L1Ball(0.1))(X, constraints=False) == misfit(X)
    assert objective(rc.Ball(0.1) + rc.Box(0, 1))(X, constraints=False) == misfit(X)


def test_a_covariance_is_inverted_exactly():
    assert np.array_equal(exact(PAIRS) @ INVERSE, np.eye(4))
    assert objective(noise_cov=PAIRS)(X) == misfit(X, INVERSE) + sum(abs(exact(X)))


def test_a_missing_datum_leaves_the_marginal_precision():
    marginal = exact(PAIRS)
    marginal[:2, :2] = [[2 - Fraction(1, 3), 0], [0, 0]]
    value = objective(b=np.where(np.arange(4) == 1, np.nan, B), noise_precision=PAIRS)
    assert value(X) == misfit(X, marginal) + sum(abs(exact(X)))


@pytest.mark.parametrize("kind", ["noise_cov", "noise_precision"])
def test_a_full_matrix_with_gaps_agrees_with_numpy(kind):
    C, kept = 0.8 ** np.abs(np.arange(4) - np.arange(4)[:, None]) + 0.1, [0, 3]
    noise = {kind: C if kind == "noise_cov" else np.linalg.inv(C)}
    value, r = objective(b=np.where([0, 1, 1, 0], np.nan, B), **noise), (A @ X - B)[kept]
    own = r @ np.linalg.solve(C[np.ix_(kept, kept)], r) / 2 + abs(X).sum()
    assert float(value(X)) == approx(own, rel=1e-13)


def test_a_covariance_that_would_take_hours_to_invert_is_refused():
    model = rc.Posterior(
        normal(400, 2), normal(400), noise_cov=np.eye(400) + 0.1, regularizer=rc.L1()
    )
    with pytest.raises(ValueError, match="too large to invert exactly"):
        rc.check(model.certificate()).objective([0, 0])


def test_a_2_norm_is_exact_if_it_is_rational_and_else_just_above():
    value = objective(2 * rc.GroupNorm([[0, 1]]))
    assert value([3, 4, 1]) == misfit([3, 4, 1]) + 10
    root = gmpy2.mpq((value([1, 1, 0]) - misfit([1, 1, 0])) / 2)
    assert 0 < root**2 - 2 < gmpy2.mpq(1, 2**498)


@pytest.mark.parametrize("seed", range(24))
def test_a_random_model_s_objective_is_cvxpy_s_and_the_solution_s(seed):
    kinds = [kind for kind in POLYHEDRAL + CURVED if kind != "p groups"]
    model = random_model(seed, [kinds[seed % len(kinds)], kinds[seed % 8]])
    value, solution = rc.check(model.certificate()).objective, model.solve(solver="active-set")
    assert float(value(solution.x, constraints=False)) == approx(solution.objective, 1e-12, 1e-12)
    problem = model.to_cvxpy()
    problem.var_dict["x"].value = x = normal(solution.x.size, seed=seed)
    assert float(value(x, constraints=False)) == approx(problem.objective.value, rel=1e-12)


@pytest.mark.parametrize("order", "CF")
def test_x_has_the_model_s_shape_or_is_flat_in_its_order(order):
    y, x = normal(2, 3), normal(2, 3, seed=1).astype(np.float32)
    value = rc.check(denoise(y, rc.L1(), order=order).certificate()).objective
    own = np.sum((exact(x.astype(float)) - exact(y)) ** 2 / 2 + abs(exact(x.astype(float))))
    assert value(x) == value(x.ravel(order)) == value(list(x.ravel(order))) == own
    assert value(list(np.arange(6))) == value(np.arange(6.0))
    for wrong in (x.T, x[0], x * np.nan, x * np.inf, x * 1j, x.astype(str)):
        with pytest.raises(ValueError, match="x must"):
            value(wrong)


def test_auxiliary_variables_that_are_tied_together_are_refused():
    with pytest.raises(ValueError, match="reformulation"):
        objective(rc.Custom(lambda x: cp.huber(cp.norm1(x))))(X)


def test_a_refused_file_shows_the_problem_that_it_states():
    arrays = rc.Posterior(A, B, noise_precision=3, regularizer=rc.L1()).certificate().arrays
    checked = rc.check(rc.Certificate(arrays | {"strength": 2 * arrays["strength"]}))
    assert not checked and checked.objective(X) == misfit(X) + 2 * sum(abs(exact(X)))
    with pytest.raises(ValueError, match="could not be read"):
        rc.check(rc.Certificate(arrays | {"lower": 2 * arrays["upper"]})).objective(X)


def test_a_released_certificate_has_an_objective_that_its_minimizer_minimizes():
    checked = rc.check(Path(__file__).parents[1] / "data" / "certificate-v1.npz")
    steps = exact(1e-9 * normal(5, *checked.x.shape))
    assert all(checked.objective(checked.x) < checked.objective(checked.x + e) for e in steps)
