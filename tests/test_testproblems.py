import numpy as np
import pytest
from scipy.io import loadmat

import regcvx as rc
from tests.helpers import assert_close


@pytest.mark.parametrize(
    ("size", "angles", "rays"), [(16, [0, 30, 45, 90, 135], 23), (32, range(0, 180, 9), 39)]
)
def test_tomography_matches_air_tools(reference, size, angles, rays):
    data = loadmat(reference / f"air_tools_{size}.mat")
    problem = rc.testproblems.tomography(size=size, angles=angles, rays=rays)
    assert_close(problem.A.toarray(), data["A"].toarray())
    assert_close(problem.truth.ravel(problem.order), data["x"].ravel())


def test_tomography_at_the_papers_size():
    problem = rc.testproblems.tomography()
    A = problem.A
    assert (A.shape, A.nnz, np.sum(np.diff(A.indptr) == 0)) == ((2400, 10_000), 251_456, 64)
    found = [A.sum(), np.linalg.norm(A.data), problem.truth.sum()]
    assert_close(found, [198088.3442138, 433.2125156, 1199.2], 1e-7)
    noise = problem.b - A @ problem.truth.ravel("F")
    assert abs(10 * np.mean(noise**2) - 1) < 0.13  # χ² with 2,400 degrees: false alarm 1e-5


def test_the_blur_keeps_mass_and_has_its_width():
    row, offsets = rc.testproblems.deblurring().A[64], (np.arange(128) - 64) / 128
    assert_close([row.sum(), (row @ offsets**2) ** 0.5], [1, 0.02])
