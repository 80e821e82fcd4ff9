import numpy as np
import pytest

import regcvx as rc
from tests.helpers import blur, denoise, normal


@pytest.mark.parametrize(
    "f", [rc.TV(), rc.TV() + rc.NonNegative(), rc.GroupNorm(np.arange(128).reshape(-1, 4))]
)
def test_a_slightly_moved_minimizer_is_rejected(f):
    model = blur(20 * f, 128)
    solution = model.solve()
    assert model.certify(solution.x).certified
    moved = solution.x + 1e-8 * (solution.x == solution.x.max())
    assert model.face_of(moved) == solution.face
    assert not model.certify(moved).certified


def test_the_minimizers_of_neighbouring_faces_are_rejected():
    model = blur(20 * rc.TV(), 128)
    best = model.solve()
    for jump in np.flatnonzero(np.diff(best.x)):
        closed = rc.Polyhedron(E=np.diff(np.eye(128), axis=0)[[jump]], e=0)
        rival = blur(20 * rc.TV() + closed, 128).solve()
        assert rival.certified and rival.objective > best.objective
        assert not model.certify(rival.x).certified


def test_dependent_rows_need_a_feasible_flow():
    """Each pixel alone could be held to its neighbours, but the left half as a whole can't."""
    y = np.repeat([[0.6, 0.6, -0.6, -0.6]], 4, axis=0)
    assert not denoise(y, rc.TV()).certify(np.zeros((4, 4))).certified
    assert denoise(y, 1.21 * rc.TV()).certify(np.zeros((4, 4))).certified


def test_the_least_infeasibility_is_rejected():
    solution = denoise([-1.0, 1.0], rc.NonNegative()).certify([-1e-300, 1.0])
    assert not solution.certified and solution.kkt_residual == np.inf and not solution.face.known


def test_an_entry_in_a_small_unit_is_checked_on_its_own_scale():
    model = rc.Posterior(np.diag([1e6, 1e-6]), [1.0, 1.0], noise_precision=1)
    assert model.certify([1e-6, 1e6]).certified
    assert not model.certify([1e-6, 1.0001e6]).certified


def test_a_huge_x_does_not_excuse_its_residual():
    """The blur's condition number is 5e13, so least squares in doubles gets few digits right."""
    problem, model = rc.testproblems.deblurring(), blur(None, 128)
    rough, solution = np.linalg.solve(problem.A, problem.b), model.solve()
    assert solution.certified and not model.certify(rough).certified
    assert (
        solution.error_bound < 1e-15 * np.abs(rough).max() < 1e-9 * np.abs(rough - solution.x).max()
    )


def test_admm_is_never_marked_certified():
    solution = denoise(normal(5), rc.L1()).solve(solver=rc.ADMM(5000))
    assert not solution.certified and np.isnan(solution.kkt_residual)


@pytest.mark.parametrize("f", [rc.MaxAffine(normal(4, 12), 0), rc.GroupNorm([range(12)], np.inf)])
def test_a_weak_maximum_beside_precise_data_is_certified(f):
    A = normal(14, 12) * np.geomspace(1e-2, 1e2, 12)
    model = rc.Posterior(A, normal(14, seed=1), noise_precision=1e5, regularizer=0.1 * f)
    assert model.sample(30, seed=0).certified.all()


@pytest.mark.parametrize("other", [rc.Box([1, -5], 5), rc.Ball(1, [2, 0])])
def test_constraints_that_only_touch_get_no_false_face(other):
    """The one feasible point is (1, 0), but (1, 1e-8) is feasible to rounding."""
    with pytest.warns(rc.UncertifiedWarning):
        solution = denoise([3, 1], rc.Ball(1) + other).solve()
    assert not solution.face.known and np.abs(solution.x - [1, 0]).max() < 1e-4


def test_refining_dependent_multipliers_keeps_their_accuracy():
    """44 rows are active on 25 entries, and the LP's first multipliers need a correction."""
    rows = """
        ----+++0-+0-00+000-0---0+ -00+-------+00+0+00-0++00 ++-0++0-++++0-+00-00++--0
        0-+0++000+++0-000++-0++-0 -+0--++0-+0-0+0---0--0--0 0++0+-00+0+-0-+-+00+--+00
        +0+-0+0000000+-+0-0-0-+-+ --+00+--+--+000-+-+0++00- ++--+---0--00++--+++--+-+
        -00-+--+--0-000---0+0-+-0 0-0-00--000-00--+-0-++0+- +---00+-+--00+0-++++00+-0
    """
    A = [["-0+".index(letter) - 1 for letter in row] for row in rows.split()]
    b = [2.5535, 4.0026, 2.206, -2.5343, -1.1305, -0.6131, 3.2275, -0.9701, 5.4797, -2.7234]
    lower = [-int(digit) for digit in "1020010221110120202112012"]
    f = rc.Convex() + 2 * rc.L1() + rc.Box(lower, 2)
    model = rc.Posterior(A, [*b, 1.1096, -3.1162], noise_precision=1, regularizer=f)
    assert model.solve().certified and model.sample(100, seed=0).certified.all()
