"""Ill-posed problems, and solvers that fail or lie."""

import cvxpy as cp
import numpy as np
import pytest

import regcvx as rc
from regcvx import accelerators
from regcvx.proof import gap, verdict
from regcvx.solvers.starts import interior
from regcvx.solvers.starts.conic import program as conic
from tests.helpers import EXACT, VAGUE, assert_close, blur, denoise, normal
from validation.judges.problems import hard_case


@pytest.mark.parametrize("solver", [*EXACT, rc.ADMM()])
@pytest.mark.parametrize(
    ("f", "cause"),
    [
        (rc.Box(-2, -1) + rc.NonNegative(), "Box together with NonNegative"),
        (rc.Simplex() + rc.Monotone() + rc.Box(1, 2), "Simplex together with Box"),
        (rc.Polyhedron([[1, 0], [-1, 0]], [0, -1e-7]), "Polyhedron"),
        (rc.Polyhedron([[0, 0]], [-1]), "Polyhedron"),
    ],
)
def test_infeasible_constraints_are_named(solver, f, cause):
    with pytest.raises(rc.InfeasibleError, match=cause):
        denoise([0, 0], f).sample(1, solver=solver)


@pytest.mark.parametrize("f", [rc.Ball(1), rc.Custom(constraints=lambda x: [cp.sum(x) <= 0])])
def test_infeasible_with_curved_or_custom(f):
    with pytest.raises(rc.InfeasibleError, match="Box"):
        denoise([0, 0], f + rc.Box(1, 2)).solve()


@pytest.mark.parametrize("f", [rc.MaxAffine([[0, 1], [1, 2]], 0), rc.Custom(lambda x: x[1])])
def test_unbounded(f):
    with pytest.raises(rc.UnboundedError, match=type(f).__name__):
        rc.Posterior([[1, 0]], [1], noise_precision=1, regularizer=f).solve()


@pytest.mark.parametrize("solver", EXACT)
@pytest.mark.parametrize(
    ("A", "f"),
    [
        ([[1, 1]], rc.L1()),
        ([[1, 1], [2, 2]], rc.NonNegative()),
        ([[1, 0], [2, 0]], None),
        ([[1, -1]], rc.TV()),
        ([[1, 0, 0], [0, 0, -1]], rc.TV()),
    ],
)
def test_a_minimizer_that_is_not_unique_is_reported(solver, A, f):
    model = rc.Posterior(A, np.full(len(A), 9), noise_precision=1, regularizer=f)
    with pytest.warns(rc.NonUniqueWarning):
        model.sample(3, seed=0, solver=solver)


@pytest.mark.parametrize("solver", EXACT)
def test_zero_data_do_not_hide_a_second_minimizer(solver):
    model = rc.Posterior([[1, -2]], [0], noise_precision=1, regularizer=rc.NonNegative())
    with pytest.warns(rc.NonUniqueWarning):
        model.solve(solver=solver)


@pytest.mark.parametrize("solver", EXACT)
def test_zero_data_give_exactly_zero_even_where_the_first_start_gives_up(solver):
    found = hard_case(1873742100, 134).model.solve(solver=solver)  # a Vandermonde A, in two boxes
    assert found.certified and not found.x.any() and found.error_bound == 0


def test_admm_reports_a_blind_direction():
    model = rc.Posterior([[1, -1]], [9], noise_precision=1, regularizer=rc.TV())
    with pytest.warns(rc.NonUniqueWarning):
        model.solve(solver=rc.ADMM())


def test_an_underdetermined_lasso_is_unique_and_silent():
    model = rc.Posterior(normal(5, 20), normal(5), noise_precision=9, regularizer=rc.L1())
    assert model.sample(30, seed=0).face_dimension.max() <= 5


def test_osqp_refuses_what_is_not_a_qp():
    with pytest.raises(rc.UnsupportedError, match=r"QP.*Ball"):
        denoise([1, 2], rc.Ball(1)).solve(solver="osqp")


@pytest.mark.parametrize("fault", ["raises once", "always raises", "lies"])
@pytest.mark.parametrize("f", [20 * rc.TV() + rc.NonNegative(), rc.L1(normal(40, 32))])
def test_a_failing_solver_changes_no_draw(monkeypatch, fault, f):
    expected, solve, calls = blur(f).sample(4, seed=0), cp.Problem.solve, []

    def faulty(problem, **options):
        calls.append(options["solver"])
        if fault == "always raises" or (fault == "raises once" and len(calls) == 2):
            raise cp.SolverError("made to fail")
        solve(problem, **options)
        for variable in problem.variables() * (fault == "lies"):
            variable.value = normal(*variable.shape)

    monkeypatch.setattr(cp.Problem, "solve", faulty)
    samples = blur(f).sample(4, seed=0)
    assert len(calls) >= 4 and samples.certified.all()
    assert_close(samples.x, expected.x, 1e-8)


def test_a_draw_that_cannot_be_certified_is_kept_and_counted(monkeypatch):
    expected = blur(20 * rc.TV()).sample(3, seed=0)
    for module in (verdict, gap):
        monkeypatch.setattr(module, "UP", np.inf)  # no bound is then small enough
    with pytest.warns(rc.UncertifiedWarning, match="3 of 3") as caught:
        samples = blur(20 * rc.TV()).sample(3, seed=0)
    assert len(caught) == 1 and not samples.certified.any() and set(samples.face_dimension) == {-1}
    assert_close(samples.x, expected.x, 1e-3)


def test_the_general_start_agrees_with_the_compiled_pivots(monkeypatch):
    f = 20 * rc.TV() + rc.Box(0, 0.9)
    expected = blur(f, 128).sample(10, seed=0, solver="active-set")
    monkeypatch.setattr(accelerators, "STARTS", ())
    samples = blur(f, 128).sample(10, seed=0, solver="active-set")
    assert samples.face_frequencies() == expected.face_frequencies()
    assert_close(samples.x, expected.x)


@pytest.fixture
def solves(monkeypatch):
    """Each CVXPY problem that is solved, once for each time."""
    seen, solve = [], conic.Program.solve
    monkeypatch.setattr(
        conic.Program, "solve", lambda p, *a: seen.append(p.problem) or solve(p, *a)
    )
    return seen


@pytest.mark.parametrize("f", [20 * rc.TV(), rc.L1(normal(40, 32))])
def test_active_set_needs_no_clarabel_and_can_fall_back_on_it(monkeypatch, solves, f):
    expected = blur(f).sample(20, seed=0, solver="active-set")
    assert not solves
    monkeypatch.setattr(accelerators, "STARTS", ())
    monkeypatch.setattr("regcvx.solvers.solve.solve_together", lambda *_: [])
    monkeypatch.setattr(interior, "proposals", lambda *_: ())
    assert_close(blur(f).sample(20, seed=0, solver="active-set").x, expected.x, 1e-8)
    assert len(solves) == 20


@pytest.mark.parametrize("model", ["strength", "prior_precision"])
def test_gibbs_compiles_once(solves, model):
    prior = rc.GaussianPrior(1) if model == "prior_precision" else None
    posterior, start = blur(rc.TV(), width=0.08, prior=prior), rc.testproblems.deblurring(32).b
    rc.gibbs(posterior, 20, warmup=0, start=start, noise_precision=VAGUE, seed=0, **{model: VAGUE})
    assert len(solves) == 40 and len(set(map(id, solves))) == 1 and solves[0].is_dpp()
