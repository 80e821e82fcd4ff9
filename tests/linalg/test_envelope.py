import numpy as np
import pytest
import scipy.sparse as sp

from regcvx.linalg import envelope
from regcvx.linalg.normal import supernodal_equations
from regcvx.linalg.weighted import index_arrays
from tests.helpers import assert_close, normal


def bound(rows, count, error=1e-14, filled=False):
    rows = sp.csr_array(rows)
    arrays, first = (*index_arrays(rows), rows.data), np.arange(rows.shape[1])
    envelope.widen(first, arrays, len(first))
    first *= not filled
    origins, size, work = envelope.laid_out(first)
    matrix = np.zeros(size)
    envelope.add_gram(matrix, origins, arrays, len(first))
    return envelope.bound_below(matrix, first, origins, work, count, error)


@pytest.mark.parametrize("filled", [False, True])
@pytest.mark.parametrize("n", [5, 30, 200])
def test_a_path_s_eigenvalues_have_a_closed_form(n, filled):
    steps = np.diff(np.eye(n), axis=0) / 2
    second = np.sin(np.pi / (2 * n)) ** 2
    assert second / 70 < bound(steps, n - 1, filled=filled) <= second
    assert bound(steps, n, filled=filled) == 0 == bound(steps, n + 1, filled=filled)
    assert second / 70 < bound(steps.T, n - 1, filled=filled) <= second


@pytest.mark.parametrize("seed", range(20))
def test_every_count_is_bounded_from_below(seed):
    rng = np.random.default_rng(seed)
    rows = normal(12, 9, seed=seed) * (rng.random((12, 9)) < 0.3) * 10 ** rng.uniform(-4, -0.5, 9)
    values = np.linalg.svd(rows, compute_uv=False) ** 2
    for count, value in enumerate(values, 1):
        assert (value > 1e-10) <= (bound(rows, count) > 0) and bound(rows, count) <= value


def test_the_bound_allows_for_the_matrix_s_error():
    assert bound(np.eye(3), 3, error=0.05) == pytest.approx(1 / 8 - 0.05)
    assert bound(0.2 * np.eye(3), 3, error=0.05) == 0 == bound(np.nan * np.eye(3), 3)


def test_a_wide_envelope_goes_to_lapack_only_while_the_square_is_small():
    goes_to_lapack = envelope.goes_to_lapack.function  # an inner kernel, as plain Python
    for size, filled in [(1000, True), (9000, False)]:
        first = np.maximum(np.arange(size) - size // 2, 0)
        envelope.filled_if_faster.function(first)
        assert goes_to_lapack(first, size) == filled == (not first.any())
    assert not goes_to_lapack(np.zeros(9000, np.int64), 9000)


def test_a_pivot_that_nearly_vanishes_gives_no_bound_at_its_shift():
    """At the first shift the factors grow to 1e16, and the signs that they show mean nothing."""
    rows = np.linalg.cholesky([[1 / 8 + 2**-55, 0.3], [0.3, 1]]).T
    assert 0 < bound(rows, 1) < 1 / 100


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("many", [1, 3, 40])
def test_the_weighted_matrix_is_solved_for_several_columns(dense, many):
    n, rng = 220, np.random.default_rng(0)
    steady = normal(300, n) if dense else sp.csr_array(np.diff(np.eye(n), 3, axis=0))
    rows = sp.csr_array(np.vstack([np.eye(n), np.ones(n), normal(n)]))
    weights, shift = np.append(rng.uniform(1, 9, n + 1), -1e-3), np.full(n, 0.5)
    solve = supernodal_equations(steady, rows, 9).weighted_inverse(weights, shift, rows)
    whole = steady.T @ steady + rows.T @ (weights[:, None] * rows.toarray()) + np.diag(shift)
    assert_close(whole @ solve(right := normal(n, many)), right)
