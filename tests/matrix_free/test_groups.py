"""Groups from products alone, ties, and what approximate draws can't tell."""

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import regcvx as rc
from regcvx.solvers import giving_up
from tests.helpers import normal
from tests.matrix_free.test_solver import FREE, assert_same_minimizers, no_room  # noqa: F401

TRIPLES = np.arange(60).reshape(-1, 3)


def regression(f, rows=50, spread=0.0):
    A = normal(rows, 64) * 10 ** (spread * normal(64, seed=3))
    b = A @ (normal(64, seed=1) * (np.arange(64) % 9 < 3)) + normal(rows, seed=2)
    return rc.Posterior(A, b, noise_precision=1, regularizer=f)


@pytest.mark.parametrize(
    "f",
    [
        8 * rc.GroupNorm(TRIPLES),
        8 * rc.GroupNorm([*TRIPLES, [60], [61, 62, 63]]),
        4 * rc.GroupNorm([(-2 * np.eye(64)[own], 0.1) for own in TRIPLES]),
        8 * rc.GroupNorm(TRIPLES) + rc.Box(np.where(np.arange(64) < 60, -np.inf, 0)),
        8 * rc.GroupNorm(TRIPLES) + 9 * rc.GraphTV([(60, 61), (61, 62), (62, 63)]),
    ],
    ids=["groups", "a single entry", "offsets", "bounds elsewhere", "differences elsewhere"],
)
def test_groups_that_lie_apart_have_the_faces_that_matrices_give(f):
    found = assert_same_minimizers(regression(f), 3)
    assert 0 < found.active_probability()["GroupNorm"].mean() < 1


def test_the_groups_own_curvature_counts_where_the_data_are_too_few():
    found = assert_same_minimizers(regression(rc.GroupNorm(TRIPLES), rows=24), 3)
    assert found.face_dimension.min() > 24


def test_columns_of_very_different_sizes():
    assert_same_minimizers(regression(8 * rc.GroupNorm(TRIPLES), rows=90, spread=0.5))


@pytest.mark.parametrize("f", [50 * rc.Wavelet("db2"), 10 * rc.L1()])
def test_several_coils(f):
    assert_same_minimizers(rc.testproblems.mri(16, coils=4, phase=True).posterior(f))


def test_every_study_works_on_a_complex_image_with_no_matrix(no_room):  # noqa: F811
    problem = rc.testproblems.mri(16, coils=4, phase=True)
    model = problem.posterior(50 * rc.Wavelet("db2"))
    samples = model.sample(4, seed=0, solver="auto")
    assert samples.certified.all() and set(samples.solver) == {"matrix-free"}
    for draws in (samples, samples.refit()):  # a real x can't come within twice this
        assert np.abs(draws.mean() - problem.truth).mean() < np.abs(problem.truth).mean()
    assert model.certify(model.solve(**{"solver": "auto"}).x, solver="matrix-free").certified
    assert rc.tune(model, strengths=[0.01, 0.3, 100], solver="matrix-free").strength == 0.3


@pytest.mark.parametrize(
    "f", [rc.GroupNorm([[0, 1], [1, 2]]), rc.GroupNorm(TRIPLES) + rc.NonNegative()]
)
def test_groups_that_share_entries_with_other_rows_are_not_certified(f):
    with pytest.warns(rc.UncertifiedWarning, match="only ADMM"):
        assert not regression(f, rows=90).solve(solver="matrix-free").certified


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("rows", [6, 4])
def test_a_tie_leaves_the_face_open_and_keeps_a_tight_bound(dtype, rows):
    """The second entry's multiplier is on its bound. With four rows, MᵀM is singular."""
    A = np.linalg.qr(normal(rows, rows))[0] @ np.eye(rows, 6)
    model = rc.Posterior(
        A, A @ [3, 1, 0.5, 0, 0, 0], noise_precision=1, regularizer=rc.L1(), dtype=dtype
    )
    with pytest.warns(rc.UncertifiedWarning, match="1 have a proved error_bound"):
        found = model.solve(solver="matrix-free")
    assert np.abs(found.x - [2, 0, 0, 0, 0, 0]).max() <= found.error_bound < 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_a_tie_keeps_its_bound_where_only_the_groups_curvature_makes_the_face_regular(seed):
    A, b = normal(6, 40, seed=seed).view(complex), 3 * normal(12, seed=9).view(complex)
    weights = np.full(20, 0.3)
    model = rc.Posterior(A, b, noise_precision=1, regularizer=rc.L1(weights=weights), dtype=complex)
    exact = model.solve(solver="active-set")
    pulls = np.abs(A.conj().T @ (A @ exact.x - b)) * (exact.x == 0)
    weights[pulls.argmax()] = pulls.max()
    with pytest.warns(rc.UncertifiedWarning, match="1 have a proved error_bound"):
        found = model.replace(regularizer=rc.L1(weights=weights)).solve(solver="matrix-free")
    assert exact.face.dimension >= 12
    assert np.abs(found.x - exact.x).max() <= found.error_bound < 1e-7


@pytest.mark.filterwarnings("ignore::regcvx.UncertifiedWarning")
def test_a_group_that_nearly_sits_on_its_offset_keeps_a_bound(monkeypatch):
    """Rounding x turns that group so far that the residual stalls above the operator's error."""
    monkeypatch.setattr(giving_up, "MOST_PRODUCTS", 2000)
    A, offset = normal(6, 8).view(complex), normal(8, seed=1).view(complex)
    u = np.exp(1j * np.arange(1, 5)) * [1, 1, 0.5, 1]
    x = offset + u * [1e-7, 2, 0, 1]
    b, f = A @ (x + np.linalg.solve(A.conj().T @ A, u)), rc.L1(offset=offset)
    model = rc.Posterior(aslinearoperator(A), b, noise_precision=1, regularizer=f, dtype=complex)
    found = model.solve(solver="matrix-free")
    assert np.abs(found.x - x).max() < found.error_bound < 1e-6


def test_approximate_draws_say_that_their_zeros_and_jumps_cannot_be_known(tmp_path):
    model = rc.testproblems.mri(16).posterior(25 * rc.TV(isotropic=True) + rc.NonNegative())
    with pytest.warns(rc.UncertifiedWarning):
        model.sample(3, seed=0, **FREE).save(tmp_path / "draws.npz")
    found = rc.load(tmp_path / "draws.npz")
    for statistic in (
        found.zero_probability,
        found.bound_probability,
        lambda: found.jump_probability(0),
        lambda: found.active_probability()["TV"],
        lambda: found.standard_error("zero_probability"),
    ):
        with pytest.warns(rc.UncertifiedWarning, match="can't be known"):
            assert np.isnan(statistic()).all()
    assert "can't be known" in found.summary() and found.to_frame().zero_probability.isna().all()
    assert np.isfinite(found.credible_interval()).all() and found.standard_error().max() > 0
    assert np.array_equal(np.ptp(found.jump_probability(0, bounds=True), axis=0), np.ones((15, 16)))
