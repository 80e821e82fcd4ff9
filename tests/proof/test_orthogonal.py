import numpy as np
import pytest
import scipy.sparse as sp

from regcvx.proof.evidence.orthogonal import least_singular_value, seem_orthogonal
from tests.helpers import normal


@pytest.mark.parametrize("skew", [0, 1e-6, 1e-3, 1e-2, 1])
def test_the_bound_is_below_the_least_singular_value_and_near_it(skew):
    rows = np.linalg.qr(normal(30, 20))[0].T + skew * normal(20, 30) * (normal(20, 30, seed=1) > 1)
    found, true = least_singular_value(sp.csr_array(rows)), np.linalg.svd(rows)[1].min()
    assert true - 50 * skew - 1e-5 <= found <= true
    assert seem_orthogonal(sp.csr_array(rows)) == (skew == 0)


def test_a_repeated_row_gives_no_bound():
    assert least_singular_value(sp.eye_array(9, format="csr")[[0, 4, 7, 4]]) == 0
