"""Each term against its formula, written here in CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

import regcvx as rc
from tests.helpers import assert_close, denoise, normal

D, d, w = normal(9, 6, seed=1), normal(9, seed=2), np.linspace(0, 1, 9)
TERMS = {
    "l1": (rc.L1(D, d, w), lambda x: (w @ cp.abs(D @ x - d), [])),
    "tv": (rc.TV(), lambda x: (cp.norm1(cp.diff(x)), [])),
    "max": (rc.MaxAffine(D, d), lambda x: (cp.max(D @ x + d), [])),
    "tikhonov": (rc.Tikhonov(D, d), lambda x: (cp.sum_squares(D @ x - d) / 2, [])),
    "box": (
        rc.Box(-0.5, [1, 1, 1, 0, 0, np.inf]),
        lambda x: (0, [x >= -0.5, x[:3] <= 1, x[3:5] <= 0]),
    ),
    "convex": (rc.Convex(), lambda x: (0, [cp.diff(x, 2) >= 0])),
    "concave": (rc.Concave(), lambda x: (0, [cp.diff(x, 2) <= 0])),
    "polyhedron": (
        rc.Polyhedron(D[1:], w[1:], D[:1], [0.1]),
        lambda x: (0, [D[1:] @ x <= w[1:], D[0] @ x == 0.1]),
    ),
    "overlapping groups": (
        rc.GroupNorm([[0, 1, 2], [2, 3], [5]], p=3),
        lambda x: (cp.pnorm(x[:3], 3) + cp.pnorm(x[2:4], 3) + cp.abs(x[5]), []),
    ),
    "pairs": (
        rc.GroupNorm([(D[:2], d[:2]), (D[2:], d[2:])], p=np.inf),
        lambda x: (cp.norm_inf(D[:2] @ x - d[:2]) + cp.norm_inf(D[2:] @ x - d[2:]), []),
    ),
    "ball": (rc.Ball(1, d[:6]), lambda x: (0, [cp.norm(x - d[:6]) <= 1])),
}


def compare(solution, x, y, penalty, constraints):
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2 + 0.7 * penalty), constraints)
    assert solution.certified
    assert solution.objective == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=1e-6)
    assert_close(solution.x, x.value, 1e-3)


@pytest.mark.parametrize("name", TERMS)
def test_formula(name):
    (term, formula), y, x = TERMS[name], 2 * normal(6), cp.Variable(6)
    compare(denoise(y, 0.7 * term).solve(), x, y, *formula(x))


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("isotropic", [False, True])
def test_tv_on_a_non_square_image(order, isotropic):
    y, x = 2 * normal(3, 5), cp.Variable((3, 5))
    down = cp.vstack([x[1:] - x[:-1], np.zeros((1, 5))]).flatten("C")
    across = cp.hstack([x[:, 1:] - x[:, :-1], np.zeros((3, 1))]).flatten("C")
    penalty = cp.sum(cp.norm(cp.vstack([down, across]), 2 if isotropic else 1, axis=0))
    compare(denoise(y, 0.7 * rc.TV(isotropic=isotropic), order=order).solve(), x, y, penalty, [])


def test_arithmetic():
    f = sum([np.float64(2) * rc.L1(), rc.L1() * 4, 0 * rc.NonNegative()]) / 3
    assert np.array_equal(denoise([5, -5], f).solve().x, [3, 0])
