"""Multipliers against CVXPY's dual values, and the Jacobian against finite differences."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg as la

import regcvx as rc
from regcvx.solvers import linearized
from tests.helpers import EXACT, assert_close, denoise, normal

A, B = normal(14, 8), 3 * normal(14, seed=1)


def model_of(f, **more):
    return rc.Posterior(A, B, regularizer=f, **{"noise_precision": 2} | more)


@pytest.mark.parametrize("solver", ["clarabel", "active-set"])
def test_multipliers_are_cvxpys_dual_values(solver):
    D, G, E = 3 * normal(3, 8, seed=2), 5 * normal(2, 8, seed=3), normal(1, 8, seed=4)
    f = 2 * rc.L1(D, weights=[1, 0, 3]) + rc.Polyhedron(G, -1, E, 0.5) + rc.Box(-0.4)
    f += rc.Ball(1) + rc.GroupNorm([[0, 1], [7], [2, 3]])
    x, t, g = cp.Variable(8), cp.Variable(3), cp.Variable(5)
    limits = [D @ x == t, G @ x <= -1, E @ x == 0.5, x >= -0.4, cp.norm(x) <= 1]
    limits.append(x[[0, 1, 7, 2, 3]] == g)
    cost = cp.sum_squares(A @ x - B) + np.array([2, 0, 6]) @ cp.abs(t)
    cost += cp.norm(g[:2]) + cp.abs(g[2]) + cp.norm(g[3:])
    cp.Problem(cp.Minimize(cost), limits).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    solution = model_of(f).solve(solver=solver)
    assert list(solution.multipliers) == list(solution.face.signs)
    duals = np.concatenate([np.ravel(each.dual_value) for each in limits])
    assert_close(np.concatenate(list(solution.multipliers.values())), duals, 1e-3)


@pytest.mark.parametrize("solver", EXACT)
def test_a_multiplier_is_the_objectives_slope(solver):
    found = denoise([-3.0, 2], rc.Box(0, 5)).solve(solver=solver)
    raised = denoise([-3.0, 2], rc.Box([1e-6, 0], 5)).solve(solver=solver)
    assert_close(found.multipliers["Box"], [3, 0, 0, 0])
    assert_close((raised.objective - found.objective) / 1e-6, 3, 1e-5)
    assert found.unique == 1 and pickle.loads(pickle.dumps(found)).multipliers["Box"][0] == 3


TERMS = {
    "none": None,
    "tv": 6 * rc.TV() + rc.NonNegative(),
    "trend": 9 * rc.Trend(1) + rc.Tikhonov(),
    "groups": 9 * rc.GroupNorm([[0, 1, 2], [3, 4], [5, 6, 7]]),
    "ball": rc.Ball(0.5) + rc.L1(),
    "maximum": 9 * rc.GroupNorm([range(8)], p=np.inf),
    "auxiliary": rc.L1Ball(1) + rc.Custom(lambda x: cp.sum(cp.huber(x, 0.2))),
    "point": 1e3 * rc.L1(),
}


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("term", TERMS)
def test_the_jacobian_matches_finite_differences(term, large, monkeypatch):
    if large:
        monkeypatch.setattr(linearized, "SVD_WORK", 0)
    precision = la.toeplitz(0.5 ** np.arange(14))
    model = model_of(TERMS[term], noise_precision=precision, prior=rc.GaussianPrior(0.1))
    b_hat = B + normal(14, seed=5)
    found = model.solve(b_hat).jacobian()
    ends = [model.solve_each(b_hat + way * 1e-6 * np.eye(14)).x for way in (1, -1)]
    expected = (ends[0] - ends[1]).T / 2e-6
    assert_close(found @ np.eye(14), expected, 1e-6)
    assert_close(found.T @ np.eye(8), expected.T, 1e-6)


def test_no_jacobian_is_claimed_without_one_proved_minimizer():
    with pytest.warns(rc.NonUniqueWarning):
        many = rc.Posterior([[1, 1]], [3], noise_precision=1, regularizer=rc.L1()).solve()
    rough = denoise([1.0], rc.L1()).solve(solver=rc.ADMM(3))
    assert (many.unique, rough.unique, rough.multipliers) == (0, -1, None)
    for solution, cause in ((many, "not unique"), (rough, "certified")):
        with pytest.raises(rc.UnsupportedError, match=cause):
            solution.jacobian()
