"""Ranks by sparse elimination, against flint's dense ones."""

import numpy as np
import pytest
import scipy.sparse as sp
from flint import fmpq_mat, fmpz_mat

from regcvx.proof import rational
from regcvx.proof.evidence.integers import exceeds, integer_ranks, residues


def product_of_rank(rank, seed):
    """Its minors are far too large for a machine word."""
    rng = np.random.default_rng(seed)
    left, right = (
        rng.integers(-300, 300, shape) * (rng.random(shape) < 0.4)
        for shape in ((40, rank), (rank, 30))
    )
    return left @ right


@pytest.mark.parametrize("rank", range(8, 36, 3))
def test_the_last_bound_is_the_rank_though_words_overflow(rank):
    matrix = product_of_rank(rank, seed=rank)
    bounds = list(integer_ranks(sp.csr_array(matrix)))
    assert len(bounds) == 4
    assert min(bounds) == bounds[-1] == fmpz_mat(matrix.tolist()).rank()


def test_past_the_cap_on_work_the_bounds_still_hold(monkeypatch):
    monkeypatch.setattr(rational, "_WORK", 10)
    bounds = list(integer_ranks(sp.csr_array(product_of_rank(12, seed=0))))
    assert len(bounds) == 3 and min(bounds) >= 12


@pytest.mark.parametrize("rounded", [False, True])
def test_residues_have_the_exact_rank_of_doubles(rounded):
    matrix = product_of_rank(9, seed=0) * 2.0 ** np.arange(-300, 300, 20) / (3 if rounded else 4)
    rank = fmpq_mat([[rational.exact(each) for each in row] for row in matrix]).rank()
    assert (rank > 9) == rounded
    assert exceeds(residues(matrix), rank - 1) and not exceeds(residues(matrix), rank)
