"""The batch gives the draws that the one-by-one way gives, and each depends on its number alone."""

import warnings
from collections import Counter

import cvxpy as cp
import joblib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import regcvx as rc
from regcvx import accelerators
from regcvx.solvers import solve
from regcvx.solvers.admm.iteration import Splitting
from regcvx.solvers.batch import proposer, together
from regcvx.solvers.solve import ExactSolver
from tests.helpers import VAGUE, assert_close, assert_same_draws, blur, normal
from tests.random_models import POLYHEDRAL, plain_solve, random_model
from validation.judges.problems import hard_case

TRUTH = np.repeat([0.0, 1, 0.4, 0], 12)
TERMS = {
    "graph": lambda: 8 * rc.TV() + rc.Box(0, 0.9),
    "trend": lambda: 300 * rc.Trend(2),
    "dependent rows": lambda: 8 * rc.TV() + 20 * rc.Trend() + rc.NonNegative(),
    "constraints": lambda: rc.Concave() + rc.Simplex(15),
    "maxima": lambda: 40 * rc.MaxAffine(normal(6, 48), 0) + 3 * rc.L1(),
    "wavelet": lambda: 20 * rc.Wavelet("db2", 2),
    "groups": lambda: 60 * rc.GroupNorm(np.arange(48).reshape(12, 4)) + 2 * rc.TV(),
    "ball": lambda: rc.Ball(3) + 8 * rc.TV(),
    "auxiliaries": lambda: 20 * rc.Custom(lambda x: cp.sum(cp.huber(cp.diff(x), 0.1))),
    "free auxiliaries": lambda: 30 * rc.Custom(lambda x: cp.sum_largest(x, 3)) + rc.L1Ball(40),
}


def model_with(name, scale=1.0):
    """A dense A and correlated noise, whose products would round differently in a batch."""
    A, mixing = normal(70, 48), np.eye(70) + 0.1 * normal(70, 70, seed=1)
    return rc.Posterior(
        scale * A,
        scale * A @ TRUTH,
        noise_cov=scale**2 * mixing @ mixing.T,
        regularizer=TERMS[name](),
    )


@pytest.fixture
def calls(monkeypatch):
    """Counts the batch's set-ups, the judge's calls for it, and the draws solved one by one."""
    counts = Counter()
    monkeypatch.setattr(accelerators, "STARTS", ())
    places = (proposer.Proposer, "__init__"), (together, "judge"), (ExactSolver, "solve_one")

    def counted(name, sound):
        return lambda *arguments: counts.update([name]) or sound(*arguments)

    for owner, name in places:
        monkeypatch.setattr(owner, name, counted(name, getattr(owner, name)))
    return counts


@pytest.mark.parametrize("solver", ["active-set", "clarabel"])
@pytest.mark.parametrize("name", TERMS)
def test_it_finishes_every_kind_of_row_as_single_solves_and_cvxpy_do(calls, name, solver):
    model = model_with(name)
    samples = model.sample(8, seed=0, solver=solver, first=8)
    assert samples.certified.all() and calls["solve_one"] == 0 and calls["__init__"] == 1
    assert np.all(samples.error_bound <= 1e-8 * np.abs(samples.x).max(axis=1))
    for k, b_hat in enumerate(model.perturbations(3, seed=0, first=8).b_hat):
        single = model.solve(b_hat)
        assert samples.face(k) == single.face == model.face_of(samples.x[k])
        assert np.abs(samples.x[k] - single.x).max() <= samples.error_bound[k] + single.error_bound
        assert_close(samples.x[k], plain_solve(model, b_hat)[1], 1e-3)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize("name", ["dependent rows", "groups", "ball"])
def test_the_data_s_units_change_nothing(calls, name, scale):
    plain, scaled = (
        model_with(name, each).sample(8, seed=0, solver="active-set", first=8)
        for each in (1.0, scale)
    )
    assert scaled.certified.all() and calls["solve_one"] == 0
    assert_close(scaled.x, plain.x)


def test_osqp_starts_a_batch_too(calls):
    model = model_with("dependent rows")
    own, other = (model.sample(8, seed=0, solver=name, first=8) for name in ("osqp", "active-set"))
    assert own.certified.all() and calls["solve_one"] == 0
    assert_close(own.x, other.x)


def test_the_judge_is_called_once_for_a_batch(calls):
    assert (
        model_with("auxiliaries").sample(32, seed=0, solver="active-set", first=32).certified.all()
    )
    assert calls == {"__init__": 1, "judge": 1}


def test_draws_go_one_by_one_where_the_batch_has_no_room(calls, monkeypatch):
    monkeypatch.setattr(proposer, "_MEMORY", 1e3)
    assert model_with("trend").sample(4, seed=0, solver="active-set").certified.all()
    assert calls == {"solve_one": 4}


def test_the_copy_of_a_dense_a_counts_towards_the_batch_s_memory(calls, monkeypatch):
    A = normal(4000, 6)
    monkeypatch.setattr(proposer, "_MEMORY", A.nbytes / 2)  # far more than the factors take
    model = rc.Posterior(A, normal(4000), noise_precision=1, regularizer=rc.Trend())
    assert model.sample(4, seed=0, solver="active-set").certified.all()
    assert calls == {"solve_one": 4}


def test_single_problems_pay_for_no_set_up(calls):
    model = blur(20 * rc.TV() + rc.Convex())
    for solver in ("clarabel", "active-set", "auto"):
        model.solve(solver=solver), model.sample(1, seed=0, solver=solver)
        rc.gibbs(model, 2, warmup=0, noise_precision=VAGUE, seed=0, solver=solver)
    assert calls["solve_one"] > 0 == calls["__init__"]


@pytest.mark.parametrize("solver", ["active-set", "clarabel"])
@pytest.mark.parametrize("name", ["dependent rows", "groups", "ball", "free auxiliaries"])
def test_a_draw_is_the_same_bit_for_bit_whatever_the_run(tmp_path, name, solver):
    def run(draws, **more):
        return model_with(name).sample(draws, seed=5, solver=solver, **more)

    whole, path = run(21), tmp_path / "run"
    for draws in (2, 9, 17):
        assert_same_draws(run(draws, checkpoint=path), whole[:draws])
    assert_same_draws(run(21, checkpoint=path), whole)
    assert_same_draws(run(3, first=11), whole[11:14])
    with joblib.parallel_config("threading"):
        assert_same_draws(run(21, n_jobs=2), whole)
    model = model_with(name)
    own = model.solve_each(model.perturbations(19, seed=5), solver=solver)
    assert np.array_equal(own.x, whole.x[:19])


def test_the_path_finishes_draws_whose_start_is_useless(calls, monkeypatch):
    expected = model_with("groups").sample(8, seed=0, solver="active-set", first=8)
    start = proposer.BatchStart.__call__
    monkeypatch.setattr(
        proposer.BatchStart, "__call__", lambda *a: (np.nan * start(*a)[0], *start(*a)[1:])
    )
    found = model_with("groups").sample(8, seed=0, solver="active-set", first=8)
    assert found.certified.all() and calls["solve_one"] == 0
    assert_close(found.x, expected.x)


def test_an_ill_conditioned_face_is_sharpened_within_the_batch(calls):
    """Under a ball's pressure, residuals at the rounding of doubles leave no tight bound."""
    model = model_with("ball")
    samples = model.sample(8, seed=0, solver="active-set", first=8)
    assert samples.certified.all() and calls["judge"] > 1 and calls["solve_one"] == 0
    assert np.all(samples.error_bound <= 1e-8 * np.abs(samples.x).max(axis=1))


def test_a_draw_with_ties_goes_on_from_the_batch_s_proposal(monkeypatch):
    """A ridge puts each unseen entry at 0, which is its bound too, with a multiplier of 0."""
    seen = np.arange(60) % 3 == 0
    terms = rc.Tikhonov() + rc.NonNegative()
    model = rc.Posterior(np.eye(60)[seen], normal(20), noise_precision=1, regularizer=terms)
    starts, solve_one = [], ExactSolver.solve_one
    monkeypatch.setattr(ExactSolver, "solve_one", lambda *a: starts.append(a[3]) or solve_one(*a))
    samples = model.sample(8, seed=0, solver="active-set", first=8)
    assert None not in starts
    assert samples.certified.all() and not samples.x[:, ~seen].any()
    b_hat = model.perturbations(8, seed=0, first=8).b_hat
    assert_close(samples.x[:, seen], np.maximum(b_hat, 0) / 2)


@pytest.mark.parametrize(("side", "batched"), [(16, True), (28, False)])
def test_a_small_image_goes_to_the_batch_only_if_its_factors_are_cheap(monkeypatch, side, batched):
    """CT's Hessian is dense, so that 784 pixels would take several times as long in the batch."""
    batches = []
    monkeypatch.setattr(solve, "solve_together", lambda *a: batches.append(a) or [])
    model = rc.testproblems.tomography(side).posterior(10 * rc.TV() + rc.NonNegative())
    assert model.sample(2, seed=0, solver="active-set", first=8).certified.all()
    assert bool(batches) == batched


@pytest.mark.parametrize(("precision", "strength"), [(10, 2), (10, 60), (1000, 100)])
def test_ct_needs_no_general_start_at_any_usual_strength(monkeypatch, precision, strength):
    """No one ρ shows ADMM the face in all three, and the general starts take ten times as long."""
    monkeypatch.setattr(solve, "solve_together", None)
    monkeypatch.setattr(solve.interior, "proposals", None)
    problem = rc.testproblems.tomography(64, noise_precision=precision)
    model = problem.posterior(strength * rc.TV() + rc.NonNegative())
    assert model.sample(2, seed=0, solver="active-set", first=8).certified.all()


def test_tuning_ct_factorizes_for_no_new_rho_at_each_strength(monkeypatch):
    rhos, sound = set(), Splitting._system
    monkeypatch.setattr(Splitting, "_system", lambda *a: rhos.add(a[2]) or sound(*a))
    problem = rc.testproblems.tomography(32, angles=range(0, 180, 30))
    model = problem.posterior(10 * rc.TV() + rc.NonNegative())
    with warnings.catch_warnings(action="ignore"):  # the best strength may be at the grid's end
        rc.tune(model, strengths=np.geomspace(0.3, 2, 5), progress=False)
    assert 1 <= len(rhos) <= 2


def test_what_an_accelerator_gives_up_goes_to_the_batch(monkeypatch):
    """Pivoting refuses a minimizer that isn't unique."""
    seen = np.arange(40) % 3 > 0
    model = rc.Posterior(
        np.eye(40)[seen], np.arange(40.0)[seen], noise_precision=1, regularizer=rc.TV()
    )
    monkeypatch.setattr(ExactSolver, "solve_one", None)
    with pytest.warns(rc.NonUniqueWarning):
        samples = model.sample(8, seed=0, solver="active-set", first=8)
    assert samples.certified.all() and np.all(samples.unique == 0)


def test_data_far_from_the_model_s_own_are_solved():
    model, b_hats = (
        model_with("dependent rows"),
        normal(6, 70) * np.geomspace(1e-6, 1e9, 6)[:, None],
    )
    b_hats[2] = 0
    found = model.solve_each(b_hats, solver="active-set")
    assert found.certified.all()
    for x, b_hat in zip(found.x, b_hats, strict=True):
        assert_close(x, model.solve(b_hat).x, 1e-9 * np.abs(x).max())


kinds = [*POLYHEDRAL, "groups", "general groups", "ball", "isotropic tv"]


@given(st.integers(0, 2**32), st.lists(st.sampled_from(kinds), min_size=1, max_size=3))
@settings(max_examples=40)
def test_on_random_models_it_claims_what_single_solves_claim(seed, kinds):
    model = random_model(seed, kinds)
    with warnings.catch_warnings(action="ignore"):
        samples = model.sample(4, seed=0, solver="active-set")
        data = model.perturbations(4, seed=0)
        for k in range(1, 4):
            offset = None if data.c_hat is None else data.c_hat[k]
            single = model.solve(data.b_hat[k], prior_offset=offset)
            apart = np.abs(samples.x[k] - single.x).max()
            assert apart <= samples.error_bound[k] + single.error_bound
            assert samples.face(k) == single.face or not single.certified


def test_a_draw_that_is_zero_is_bounded_as_tightly_in_a_batch_as_alone():
    samples = hard_case(2824967387, 191).model.sample(3, seed=191, solver="active-set")
    assert samples.certified.all() and not samples.x.any() and samples.error_bound.max() < 1e-36
