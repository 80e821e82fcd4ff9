"""Short rows that join far entries, as unknowns of their own."""

import numpy as np
import scipy.sparse as sp

from regcvx.linalg.normal import normal_equations
from tests.helpers import assert_close, normal


def test_scattered_rows_are_unknowns_unless_they_meet_one_without_data():
    size = 2000
    steady = sp.eye_array(size - 1, size, format="csr")
    rows = sp.random_array((200, size - 1), density=12 / size, rng=0, format="csr")
    rows = sp.hstack([rows, sp.csr_array(np.eye(200, 1))], format="csr")
    found = normal_equations(steady, rows, uses=40)
    assert not found.long[0] and found.long.sum() > 190
    weights, gradient = np.full(200, 100.0), normal(size)
    step = found.solver(weights, np.zeros(size), rows)(gradient, np.zeros(200))[0]
    assert_close(steady.T @ (steady @ step) + rows.T @ (weights * (rows @ step)), -gradient, 1e-8)
