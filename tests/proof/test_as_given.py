"""The proof is about the numbers that the user gave, and nothing made from them."""

import threading
import warnings
from fractions import Fraction

import cvxpy as cp
import flint
import gmpy2
import numpy as np
import pytest

import regcvx as rc
from regcvx.choice import prepare
from tests.helpers import EXACT, assert_close, denoise, normal
from validation.judges.rational import exact, inverse


def assert_bounded(solution, truth):
    """In exact rationals."""
    assert max(abs(exact(solution.x) - truth)) <= solution.error_bound


def solved(matrix, right):
    return np.array(
        [
            Fraction(int(v.p), int(v.q))
            for v in flint.fmpq_mat(rational(matrix))
            .solve(flint.fmpq_mat(rational(right)))
            .entries()
        ]
    )


def rational(matrix):
    return [[flint.fmpq(v.numerator, v.denominator) for v in row] for row in matrix]


@pytest.mark.parametrize("solver", EXACT)
def test_a_singular_quad_form_keeps_its_small_eigenvalues(solver):
    f = rc.Custom(lambda x: cp.quad_form(x, np.diag([0, 1, 1e16])))
    solution = denoise([3, 3, 3], f).solve(solver=solver)
    assert solution.certified and solution.error_bound < 1e-12
    assert_bounded(solution, [3, 1, Fraction(3, 1 + 2 * 10**16)])


def test_a_whittaker_smoother_is_within_its_bound():
    D, y = np.diff(np.eye(200), 4, axis=0), np.sin(np.arange(200) / 20) + normal(200)
    P = 2.0**40 * D.T @ D
    solution = denoise(y, rc.Custom(lambda x: cp.quad_form(x, cp.psd_wrap(P)))).solve()
    assert solution.certified and solution.error_bound < 1e-8
    assert_bounded(solution, solved(exact(np.eye(200)) + 2 * exact(P), exact(y[:, None])))


@pytest.mark.parametrize("solver", EXACT)
@pytest.mark.parametrize("tiny", [1e-20, 1e-60, 1e-120])
def test_a_tiny_force_along_a_nearly_flat_direction_is_no_tie(solver, tiny):
    with warnings.catch_warnings(action="ignore", category=rc.UncertifiedWarning):
        solution = rc.Posterior([[1, 1], [0, tiny]], [1, 1], noise_precision=1).solve(solver=solver)
    assert np.isfinite(solution.error_bound) or not solution.certified
    assert_bounded(solution, [1 - 1 / Fraction(tiny), 1 / Fraction(tiny)])


@pytest.mark.parametrize("A", [[[0.1, 0.1], [0.3, 0.3]], [[0.1, 0], [0.3, 0]]])
def test_duplicate_and_empty_columns_stay_certified(A):
    with pytest.warns(rc.NonUniqueWarning):
        assert rc.Posterior(A, [1, 1], noise_precision=1).solve().certified


def test_a_squared_radius_is_not_rounded():
    solution = denoise([1, 1], rc.Custom(constraints=lambda x: [cp.sum_squares(x) <= 2])).solve()
    assert solution.certified and solution.face.dimension == 1 and list(solution.x) == [1, 1]


def test_pnorm_has_the_p_that_was_given():
    y = [3, -1, 0.2]
    solution = denoise(y, rc.Custom(lambda x: cp.pnorm(x, 2.001))).solve()
    assert solution.certified and solution.error_bound < 1e-8
    assert_close(solution.x, denoise(y, rc.GroupNorm([[0, 1, 2]], 2.001)).solve().x, 1e-14)
    slope = np.sign(solution.x) * (abs(solution.x) / np.linalg.norm(solution.x, 2.001)) ** 1.001
    assert_close(solution.x + slope, y, 3 * solution.error_bound)


def test_a_gibbs_step_is_proved_for_the_precision_that_it_reports():
    """With A = I and x > 0, b̂ − x = γ / λ, so one rounding of λ shows where b̂ nearly cancels it."""
    objective = rc.Posterior([[1]], [1], noise_precision=0.3, regularizer=rc.L1())._objective
    for level in (0.7, 1.1, 2.3, 5.9):
        step, data = objective.at_levels(np.array([level, 1.0]), 1.0), (1 + 1e-12) / level
        answers = prepare(objective, "clarabel").solve(step, np.array([[data]]), 1)
        error = abs(Fraction(answers.x[0, 0]) - Fraction(data) + 1 / Fraction(level))
        assert answers.certified[0] and error <= answers.error_bound[0] < 1e-19


def test_gaps_in_data_with_a_full_precision_are_dropped_exactly():
    A, b = normal(5, 2), np.array([1, np.nan, 2, 3, np.nan])
    root = normal(5, 5, seed=1) * np.logspace(0, 4, 5)
    P, kept = root @ root.T, ~np.isnan(b)
    solution = rc.Posterior(A, b, noise_precision=(P := (P + P.T) / 2), missing="drop").solve()
    adjoint = exact(A[kept]).T @ inverse(inverse(exact(P))[kept][:, kept])
    assert solution.certified
    assert_bounded(solution, inverse(adjoint @ exact(A[kept])) @ adjoint @ exact(b[kept]))


def test_another_threads_precision_neither_matters_nor_changes():
    A, stop, seen = np.vander(np.arange(1990.0, 2000), 7), threading.Event(), set()
    models = [
        rc.Posterior(A, normal(10), noise_precision=1, regularizer=1e-9 * rc.L1()),
        denoise([3, -1, 0.2], rc.GroupNorm([[0, 1, 2]], 3)),
    ]
    expected, before = [model.solve() for model in models], flint.ctx.prec

    def meddle():
        while not stop.wait(1e-4):
            seen.add(flint.ctx.prec)
            flint.ctx.prec = 10

    flint.ctx.prec, thread = 10, threading.Thread(target=meddle)
    thread.start()
    try:
        with gmpy2.context(precision=10):
            found = [model.solve() for model in models]
            assert gmpy2.get_context().precision == 10
    finally:
        stop.set()
        thread.join()
        flint.ctx.prec = before
    assert seen == {10}
    for one, other in zip(found, expected, strict=True):
        assert one.certified and np.array_equal(one.x, other.x)
        assert one.error_bound == other.error_bound
