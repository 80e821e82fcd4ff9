import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from regcvx.linalg.cholesky import SupernodalFactor
from regcvx.linalg.doubled import DoubledNormal
from regcvx.linalg.normal import DenseNormal, SparseNormal, normal_equations
from regcvx.linalg.ordering import analyse
from tests.helpers import assert_close, normal


def differences(*sides, order=1):
    index = np.arange(np.prod(sides)).reshape(sides)
    found = []
    for axis in range(len(sides)):
        lines = np.moveaxis(index, axis, 0)
        rows, step = sp.eye_array(index.size, format="csr")[lines.ravel()], lines[0].size
        for _ in range(order):
            rows = rows[step:] - rows[:-step]
        found.append(rows)
    return sp.vstack(found, format="csr")


@given(st.integers(0, 2**32), st.integers(1, 120), st.floats(0.0, 0.3), st.sampled_from([1, 10**9]))
def test_a_quasi_definite_matrix_is_solved_in_any_order(seed, size, density, uses):
    rng = np.random.default_rng(seed)
    half = sp.random_array((size, size), density=density, rng=rng)
    signs = rng.choice([-1.0, 1.0], size)
    matrix = sp.csr_array(half + half.T + sp.diags_array(signs * (2 + 2 * size * density + size)))
    analysis, right = analyse(matrix, uses, rng.integers(3, size=size)), normal(size, 3)
    for factor in (
        SupernodalFactor.sparse(analysis, matrix.data[analysis.lower.data - 1]),
        SupernodalFactor.dense(matrix.toarray()),
    ):
        assert factor.positives == np.sum(signs > 0)
        assert_close(matrix @ factor.solve(right), right)
        assert_close(matrix @ factor.solve(right[:, 0]), right[:, 0])


@pytest.mark.parametrize("sides", [(900,), (30, 30), (10, 10, 9), (9, 9)])
@pytest.mark.parametrize("long", [0, 3])
def test_the_signs_count_the_eigenvalues_above_a_shift(sides, long):
    rows = differences(*sides)
    rows = sp.vstack([rows, sp.csr_array(normal(long, rows.shape[1]) / 20)], format="csr")
    values = np.linalg.eigvalsh((rows.T @ rows).toarray())
    kinds = [normal_equations(rows, uses=uses) for uses in (1, 10**9)]
    kinds += [DoubledNormal(rows, bordered=bordered) for bordered in (False, True)]
    for kind in kinds:
        count, bound = kind.inertia(0.123, definite=False)
        assert count == np.sum(values > 0.123) < len(values) and 0.1229 < bound <= 0.123


def test_double_doubles_see_the_rank_of_fourth_differences():
    rows = differences(2000, order=4)  # the least singular value is about 1e-9
    count, bound = DoubledNormal(rows).inertia(1e-22, definite=False)
    assert count == 1996 and bound > 0


@pytest.mark.parametrize("kind", [DenseNormal, SparseNormal, DoubledNormal, "bordered"])
def test_each_kind_solves_the_same_equations(kind):
    steady = sp.vstack([sp.eye_array(400) / 2, sp.csr_array(normal(5, 400))], format="csr")
    rows = sp.vstack([differences(20, 20), sp.csr_array(normal(2, 400, seed=1) / 99)], format="csr")
    weights = np.append(np.abs(normal(760)) * (normal(760, seed=2) > 0), [3.0, -1.0])
    if kind == "bordered":
        assert (prepared := DoubledNormal(steady, rows, bordered=True)).border == 7
    else:
        prepared = normal_equations(steady, rows) if kind is SparseNormal else kind(steady, rows)
        assert isinstance(prepared, kind)
    prepared.reweight(2 * steady)
    force, miss = normal(400, seed=3), normal(762, seed=4)
    step, pushes = prepared.solver(weights, np.full(400, 0.1), rows)(force, miss)
    assert_close(pushes, weights * (rows @ step + miss))
    assert_close(4 * steady.T @ (steady @ step) + 0.1 * step + rows.T @ pushes, -force)


@pytest.mark.parametrize("bordered", [False, True])
def test_an_unknown_that_every_row_shares_leaves_the_band_narrow(bordered):
    own = sp.vstack([differences(500, order=2), sp.eye_array(500) / 3])
    rows = sp.hstack([normal(998, 2) / 30, own], format="csr")
    prepared, gram = DoubledNormal(rows, bordered=bordered), (rows.T @ rows).toarray()
    assert prepared.border == 2 and prepared.cost < 20 * 500
    assert_close(gram @ prepared.inverse(0.0)(normal(502)), normal(502))
    count, bound = prepared.inertia(0.5, definite=False)
    assert count == np.sum(np.linalg.eigvalsh(gram) > 0.5) and 0.4999 < bound <= 0.5


def test_thin_panels_under_dense_rows_are_gathered_with_their_signs():
    signs = np.where(np.arange(400) % 3, 1.0, -1.0)
    matrix = np.diag(900 * signs)
    matrix[300:, :] += normal(100, 400) * (normal(100, 400, seed=1) > -1)
    matrix = sp.csr_array(matrix + matrix.T)
    analysis = analyse(matrix, 1, np.repeat([0, 2], [300, 100]))
    factor = SupernodalFactor.sparse(analysis, matrix.data[analysis.lower.data - 1])
    assert factor.positives == np.sum(signs > 0)
    assert_close(matrix @ factor.solve(normal(400)), normal(400))
