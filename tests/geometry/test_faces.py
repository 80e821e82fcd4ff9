import numpy as np
import pytest
from scipy.ndimage import label

import regcvx as rc
from tests.helpers import EXACT, denoise, normal


@pytest.mark.parametrize("solver", EXACT)
@pytest.mark.parametrize("shape", [(5, 7), (3, 4, 3)])
@pytest.mark.parametrize("order", "CF")
def test_tv_with_bounds_counts_free_regions(solver, shape, order):
    model = denoise(normal(*shape), 0.3 * rc.TV() + rc.Box(-0.3, 0.5), order=order)
    samples = model.sample(5, seed=0, solver=solver)
    regions = [sum(label(x == v)[1] for v in set(x.flat) - {-0.3, 0.5}) for x in samples.x]
    assert list(samples.face_dimension) == regions and samples.certified.all()
    assert (samples.x.min(), samples.x.max()) == (-0.3, 0.5)


@pytest.mark.parametrize("solver", EXACT)
def test_a_tall_operator_records_its_rows_and_uses_their_rank(solver):
    base = np.round(1024 * normal(5, 4)) / 1024  # so that sums of rows are exact
    D = np.vstack([base, base[0] + base[1], 2 * base[2]])
    samples = denoise(normal(4), 0.5 * rc.L1(D)).sample(60, seed=0, solver=solver)
    for k, x in enumerate(samples.x):
        active = np.flatnonzero(np.abs(D @ x) < 1e-13)
        assert np.array_equal(samples.face(k).active["L1"], active)
        assert samples.face_dimension[k] == 4 - np.linalg.matrix_rank(np.vstack([D[active], 0 * x]))
    assert len(set(samples.face_dimension)) >= 4


def test_redundant_constraints_do_not_lower_the_dimension():
    f = rc.NonNegative() + rc.Box(0, 9) + rc.Polyhedron([[-1, -1, 0], [-2, 0, 0]], [0, 0])
    solution = denoise([-1, -2, 3], f).solve()
    assert list(solution.x) == [0, 0, 3] and solution.face.dimension == 1


def test_faces_are_hashable_and_readable():
    model = denoise([0, 0, 0], rc.TV() + rc.NonNegative())
    face = model.face_of([0, 2, 2])
    assert {face: 1}[model.face_of([0, 7, 7])] == 1 and face != model.face_of([1e-300, 2, 2])
    assert repr(face) == "Face(dimension=1, TV='+0', NonNegative='0++')"
    assert model.face_of([1e-9, 2, 2 + 1e-9], threshold=1e-6) == face
    with pytest.raises(ValueError, match="violates"):
        model.face_of([-1, 0, 0])
