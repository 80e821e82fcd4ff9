import hashlib

import numpy as np
import pytest
from scipy.io import loadmat

import regcvx as rc
from regcvx.cli.export import plain_arrays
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


DIGESTS = {
    "two-entries": "e2fac9bc7f22",
    "quarter-disc": "6c2d5a679906",
    "deblurring-tv": "04dda27e9e38",
    "deblurring-nonnegative": "ff33fc056ba1",
    "lasso": "c53977ff56f0",
    "group-lasso": "ffe41f7c4e45",
    "monotone": "6bf1e55674c2",
    "trend": "acf8f3713c56",
    "simplex": "8875e3db1f49",
    "wavelet": "540ff5455f4f",
    "graph": "434ccfd1606c",
    "tomography": "5c831aedef37",
    "isotropic-image": "cd32eddd840e",
    "hierarchical-tv": "00d81c603f99",
    "hierarchical-lasso": "28ac16c90bad",
}


@pytest.mark.parametrize("name", rc.testproblems.catalogue())
def test_the_catalogue_never_changes_and_is_certified(name):
    digest = hashlib.sha256()
    for key, value in sorted(plain_arrays(name).items()):
        if not isinstance(value, str):
            digest.update(key.encode() + (np.asarray(value, dtype="<f8") + 0.0).tobytes())
    assert digest.hexdigest()[:12] == DIGESTS[name]
    samples = rc.testproblems.catalogue()[name].sample(20, seed=0, solver="active-set")
    assert samples.certified.all() and len(samples.face_frequencies()) > 1


def test_mri_with_coils_and_a_phase():
    plain, problem = rc.testproblems.mri(16), rc.testproblems.mri(16, coils=3, phase=True)
    A, truth = problem.A, problem.truth
    assert np.allclose(np.abs(truth), plain.truth) and np.ptp(np.angle(truth)) > 1
    assert np.allclose(np.linalg.norm(A.sensitivities, axis=0), 1)
    due = np.fft.fft2(A.sensitivities * truth, norm="ortho")[:, plain.A.mask].ravel()
    assert np.allclose(A @ truth.ravel(), due)
    assert np.vdot(A.H @ problem.b, truth) == pytest.approx(np.vdot(problem.b, due))
    assert (problem.posterior().dtype, plain.posterior().dtype) == (complex, float)
    assert np.allclose(rc.testproblems.mri(16, phase=np.pi / 2).truth, 1j * plain.truth)
    with pytest.raises(ValueError, match="phase must be"):
        rc.testproblems.mri(16, phase=np.zeros(3))
