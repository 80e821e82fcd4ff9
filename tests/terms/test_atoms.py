"""Every public atom of CVXPY, and random trees of them, against plain CVXPY."""

import inspect
import itertools
import warnings

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import regcvx as rc
from tests.helpers import assert_close, denoise, normal

Y, C = 1 + normal(3, 3), normal(3, 3, seed=1)
SPD = C @ C.T + np.eye(3)
# Each atom is tried with every one of these that it takes.
ARGUMENTS = [
    lambda X: (X,),
    lambda X: (X, 1),
    lambda X: (X, 2),
    lambda X: (X, 3),
    lambda X: (X, np.inf),
    lambda X: (X, C),
    lambda X: (C, X),
    lambda X: (X, X.T),
    lambda X: ([X, 2 * X.T],),
    lambda X: (X[0],),
    lambda X: (X[0], SPD),
    lambda X: (C[0], X[0]),
    lambda X: (X, (9, 1), "C"),
]
SETTINGS = [{}, {"axis": 0}, {"axis": 1, "keepdims": True}, {"axis": 0, "keepdims": True}]
CERTIFIED = {
    "abs",
    "cummax",
    "cumsum",
    "dotsort",
    "huber",
    "max",
    "maximum",
    "min",
    "norm1",
    "norm_inf",
}
CERTIFIED |= {
    "pos",
    "neg",
    "ptp",
    "quad_form",
    "square",
    "sum_largest",
    "sum_smallest",
    "sum_squares",
    "tv",
}


def as_penalty(value):
    """With a weight for each entry, in the expression's own shape, so that a lost shape shows."""
    weights = np.linspace(0.2, 0.9, value.size).reshape(value.shape)
    if value.is_affine():
        return cp.sum(cp.multiply(weights, cp.abs(value)))
    return cp.sum(cp.multiply(weights, value if value.is_convex() else -value))


def plain(penalty, y):
    X = cp.Variable(y.shape)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - y) / 2 + penalty(X)))
    problem.solve(solver=cp.CLARABEL)
    return problem.status, problem.value, X.value


def uses(name):
    """The ways of calling the atom that plain CVXPY solves."""
    atom, found = getattr(cp, name), []
    for arguments, settings in itertools.product(ARGUMENTS, SETTINGS):

        def penalty(X, arguments=arguments, settings=settings):
            return as_penalty(atom(*arguments(X), **settings))

        try:
            status, value, x = plain(penalty, Y)
        except Exception:  # it doesn't take these
            continue
        if (
            status == cp.OPTIMAL
            and np.isfinite(value)
            and not any(np.array_equal(x, other) for _, _, other in found)
        ):
            found.append((penalty, value, x))
    return found


NAMES = [
    name
    for name, atom in vars(cp).items()
    if (inspect.isfunction(atom) or inspect.isclass(atom)) and ".atoms." in atom.__module__
]


@pytest.mark.parametrize("name", sorted(NAMES))
def test_atom(name):
    with warnings.catch_warnings(action="ignore"):
        found = uses(name)
        solutions = [denoise(Y, rc.Custom(penalty)).solve() for penalty, _, _ in found]
    if not found:
        assert name not in CERTIFIED
        pytest.skip("plain CVXPY solves no real, convex problem with it in these forms")
    for solution, (_, value, x) in zip(solutions, found, strict=True):
        assert solution.certified or name not in CERTIFIED
        assert solution.objective == pytest.approx(value, rel=1e-5, abs=1e-5)
        assert_close(solution.x, x, 5e-3)


def random_tree(rng, x, depth, whole):
    """A convex vector with the length of x."""
    n = x.size

    def numbers(*shape):
        return rng.integers(-2, 3, shape).astype(float) if whole else rng.normal(size=shape)

    def affine():
        return [x, x - numbers(n), numbers(n, n) @ x + numbers(n), x - x[::-1]][rng.integers(4)]

    def inner():
        return random_tree(rng, x, depth - 1, whole)

    def convolved():
        w = cp.Variable(n)
        return cp.abs(affine() - w) + 2 * cp.pos(w[::-1]) + cp.neg(w)

    leaves = [
        affine,
        lambda: cp.abs(affine()),
        lambda: cp.norm_inf(affine()) * np.ones(n),
        convolved,
    ]
    branches = [
        lambda: cp.maximum(inner(), inner()),
        lambda: cp.pos(inner() - numbers(n)),
        lambda: inner() + np.abs(numbers(n, n)) @ inner() / n,
        lambda: cp.max(inner()) * np.ones(n),
        lambda: cp.sum_largest(inner(), int(rng.integers(1, n))) * np.ones(n) / 2,
        lambda: cp.dotsort(inner(), np.abs(numbers(n))) * np.ones(n) / n,
    ]
    choices = branches if depth else leaves
    return choices[rng.integers(len(choices))]()


def random_penalty(seed, depth, whole):
    def penalty(x):
        rng = np.random.default_rng(seed)
        tops = [
            cp.sum,
            cp.max,
            lambda t: cp.sum(cp.huber(cp.pos(t))),
            lambda t: cp.sum_squares(cp.pos(t)),
        ]
        cost = tops[rng.integers(4)](random_tree(rng, x, depth, whole)) / 2
        if rng.random() < 0.3:
            cost += cp.transforms.indicator([cp.tv(x) + cp.norm_inf(x) <= 2])
        return cost

    return penalty


@given(
    st.integers(0, 10**6),
    st.integers(0, 2),
    st.booleans(),
    st.sampled_from(["clarabel", "active-set"]),
)
def test_random_trees(seed, depth, whole, solver):
    y, penalty = 2 * normal(5, seed=seed), random_penalty(seed, depth, whole)
    y = y.round() if whole else y
    solution = denoise(y, rc.Custom(penalty)).solve(solver=solver)
    with warnings.catch_warnings(action="ignore"):
        _, value, x = plain(penalty, y)
    assert solution.certified
    assert solution.objective == pytest.approx(value, rel=1e-6, abs=1e-6)
    assert_close(solution.x, x, 2e-3)
