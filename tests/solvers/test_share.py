"""Ordinary random models that need a tie or an exact rank, and some that nothing can prove."""

import cvxpy as cp
import numpy as np
import pytest

import regcvx as rc
from regcvx.proof import rational
from regcvx.solvers.finish import multiprecision
from regcvx.solvers.solve import ExactSolver
from regcvx.solvers.starts.conic.program import _is_wide
from tests.helpers import normal
from validation.breadth.models import Recipe
from validation.breadth.peer import plain

pytestmark = pytest.mark.filterwarnings("ignore::regcvx.NonUniqueWarning")


def model_of(*key):
    return rc.Posterior(**Recipe.draw(*key).arguments())


def assert_like_cvxpy(model, x, draw):
    problem = plain(model, draw)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    assert np.abs(problem.var_dict["x"].value - x.ravel()).max() < 1e-4


@pytest.mark.parametrize("solver", ["clarabel", "active-set"])
def test_unseen_entries_of_one_group_tie_on_a_staircase(solver):
    model = model_of(11, 25)
    samples = model.sample(5, seed=0, solver=solver, progress=False)
    assert samples.certified.all()
    assert_like_cvxpy(model, samples.x[0], 0)
    assert rc.check(samples.certificate(0)).accepted


def test_second_differences_on_a_grid_get_their_exact_rank():
    model = model_of(7, 23)
    samples = model.sample(1, first=1, seed=0, solver="active-set", progress=False)
    assert samples.certified[0] and "dependent" not in samples.assumes[0]
    assert_like_cvxpy(model, samples.x[0], 1)


def test_a_wavelet_on_a_concave_stretch_is_given_up_early(monkeypatch):
    finishes, finish = [], ExactSolver._finish
    monkeypatch.setattr(ExactSolver, "_finish", lambda *a: finishes.append(1) or finish(*a))
    monkeypatch.setattr(multiprecision, "solve", None)
    monkeypatch.setattr(rational, "independent", None)
    model = model_of(11, 190)
    with pytest.warns(rc.UncertifiedWarning):
        samples = model.sample(1, seed=0, solver="active-set", progress=False)
    assert len(finishes) == 2 and samples.error_bound[0] < 1e-5
    assert_like_cvxpy(model, samples.x[0], 0)


def test_multiprecision_still_finds_that_face_on_a_narrow_band():
    y, f = np.linspace(-1, 1, 48) ** 2 + normal(48) / 10, 10 * rc.Wavelet("db4", 1) + rc.Convex()
    model = rc.RegularizedGaussian(y, 0.01, regularizer=f)
    assert rc.check(model.certificate()).dimension == model.solve().face.dimension


@pytest.mark.parametrize(
    ("key", "wide"), [((11, 48), False), ((7, 72, 10), False), ((11, 7), True)]
)
def test_faer_gets_the_tall_factors_alone(key, wide):
    """The other factorization takes from 3 to 20 times as long on these."""
    assert _is_wide(model_of(*key)._objective.extended) == wide


def test_flat_directions_are_counted_where_a_small_shift_gives_no_bound():
    model = model_of(7, 64)
    samples = model.sample(1, first=1, seed=0, solver="active-set", progress=False)
    assert samples.certified[0]
    assert_like_cvxpy(model, samples.x[0], 1)
