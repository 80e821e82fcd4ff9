"""No result is worse than plain CVXPY's, and a constraint that one still breaks is reported."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import regcvx as rc
from regcvx.solvers import fallback, giving_up
from regcvx.solvers.finish.pivots import Pivots
from regcvx.solvers.starts import interior
from regcvx.solvers.starts.conic.start import ConicStart
from tests.helpers import EXACT, blur, denoise


class Program:
    """Minimize ½ ‖A x − b‖² + cᵀx under G x ≤ h and E x = e."""

    def __init__(self, A, b, c, G, h, E, e):
        self.A, self.b, self.c, self.G, self.h, self.E, self.e = A, b, c, G, h, E, e

    @classmethod
    def degenerate(cls, seed, n=60):
        """Far more constraints than entries pass through one point, some of them twice."""
        rng = np.random.default_rng(seed)
        point = np.round(10 ** rng.uniform(-1, 3, n), 1) * (rng.random(n) < 0.6)
        G, E = (
            np.round(rng.normal(size=(rows, n)) * 10 ** rng.uniform(-1, 2, (rows, 1)), 2)
            * (rng.random((rows, n)) < 5 / n)
            for rows in (n, n // 3)
        )
        G = np.vstack([G, G[:5] + G[5:10], G[:3], -np.eye(n), np.ones(n)])
        room = rng.random(len(G)) * (rng.random(len(G)) < 0.3)
        room[-1] = 1e3
        A = rng.normal(size=(n // 8, n)) * (rng.random((n // 8, n)) < 0.1)
        c = rng.normal(size=n) * 10 ** rng.uniform(-2, 2, n)
        return cls(A, rng.normal(size=len(A)), c, G, G @ point + room, E, E @ point)

    def model(self, *more):
        f = rc.Polyhedron(self.G, self.h, self.E, self.e) + rc.Custom(lambda x: self.c @ x)
        return rc.Posterior(self.A, self.b, noise_precision=1, regularizer=sum([f, *more]))

    def measures(self, x):
        violation = max((self.G @ x - self.h).max(), np.abs(self.E @ x - self.e).max(), 0)
        return np.sum((self.A @ x - self.b) ** 2) / 2 + self.c @ x, violation

    def plain(self):
        x = cp.Variable(len(self.c))
        cost = cp.sum_squares(self.A @ x - self.b) / 2 + self.c @ x
        problem = cp.Problem(cp.Minimize(cost), [self.G @ x <= self.h, self.E @ x == self.e])
        problem.solve(cp.CLARABEL)
        assert problem.status == cp.OPTIMAL
        return x.value

    def assert_no_worse(self, x):
        """The slack is ten times Clarabel's own tolerance."""
        (value, violation), (plain, its_violation) = map(self.measures, (x, self.plain()))
        assert violation <= its_violation + 1e-7 * np.abs(x).max()
        assert value <= plain + 1e-7 * (1 + abs(plain))


def solved(model, solver):
    with warnings.catch_warnings(action="ignore", category=rc.RegcvxWarning):
        return model.solve(solver=solver)


@pytest.mark.parametrize("solver", [*EXACT, "matrix-free"])
@pytest.mark.parametrize("seed", range(6))
def test_a_degenerate_polyhedron_is_solved_no_worse_than_by_cvxpy(monkeypatch, seed, solver):
    monkeypatch.setattr(giving_up, "MOST_PRODUCTS", 2000)
    monkeypatch.setattr(giving_up, "MULTIPRECISION_WORK", 1e5)
    program = Program.degenerate(seed)
    program.assert_no_worse(solved(program.model(), solver).x)


@pytest.mark.parametrize("seed", range(3))
def test_so_is_one_beside_a_term_that_cannot_be_read(seed):
    program, idle = Program.degenerate(seed), rc.Custom(constraints=lambda x: [cp.exp(-x[0]) <= 2])
    found = solved(program.model(idle), "clarabel")
    assert found.reason in ("unread term", "stopped early")
    program.assert_no_worse(found.x)


def test_a_report_of_success_from_outside_the_constraints_is_not_believed(monkeypatch):
    lie = interior.Proposal.of([2.0, 2], [], final=True)
    monkeypatch.setattr(ConicStart, "proposals", lambda *_: iter([lie]))
    found = solved(denoise([2, 2], rc.Custom(constraints=lambda x: [cp.exp(x) <= 1])), "clarabel")
    assert found.reason == "stopped early" and np.abs(found.x).max() < 1e-6


@pytest.mark.parametrize("solver", EXACT)
@pytest.mark.parametrize("b", [0, 1e-3])
@pytest.mark.parametrize(("name", "reason"), [("qscagr7", ""), ("qbore3d", "dependent rows")])
def test_two_public_programs(reference, name, reason, b, solver):
    """At the second's minimizer 418 constraints meet on paper, and conflict once rounded."""
    given = np.load(reference / f"{name}.npz")
    program = Program(given["A"], np.full(len(given["A"]), b), *(given[key] for key in "cGhEe"))
    found = solved(program.model(), solver)
    assert found.reason == reason
    program.assert_no_worse(found.x)


def test_a_far_point_is_not_feasible_by_its_size_alone():
    f = rc.Polyhedron([[1, -1]], [0]) + rc.Custom(lambda x: x[1] - x[0])
    objective = rc.Posterior([[0, 0]], [0], noise_precision=1, regularizer=f)._objective
    points = np.array([[1e14 + 1, 1e14], [np.nan, 0], [1, 1]])
    assert fallback._best(objective, np.zeros(1), points, trust_last=True) == 2


def test_a_step_along_a_flat_face_stops_at_the_first_constraint(monkeypatch):
    """From the middle of a box, a linear term leads to a corner in one pivot for each entry."""
    c, take, active = np.array([1.0, -2, 3, -4]), Pivots.take, []
    f = rc.Polyhedron(np.vstack([np.eye(4), -np.eye(4), np.ones(4)]), [1] * 8 + [9])
    model = rc.Posterior(
        np.zeros((1, 4)), [0], noise_precision=1, regularizer=f + rc.Custom(lambda x: c @ x)
    )
    start = interior.Proposal.of(np.zeros(4), np.zeros(9), np.ones(9, np.int8))
    monkeypatch.setattr(ConicStart, "proposals", lambda *_: iter([start]))
    monkeypatch.setattr(
        Pivots, "take", lambda *given: active.append(sum(given[2].signs == 0)) or take(*given)
    )
    assert model.solve(np.ones(1)).x.tolist() == [-1, 1, -1, 1] and active[:4] == [0, 1, 2, 3]


@pytest.fixture
def no_starts(monkeypatch):
    monkeypatch.setattr(ConicStart, "proposals", lambda *_: iter(()))
    monkeypatch.setattr(interior, "proposals", lambda *_: iter(()))


def test_where_every_start_fails_cvxpy_s_solution_is_finished(no_starts):
    found = denoise([3, 0.5, -2], rc.L1()).solve()
    assert found.certified and found.x.tolist() == [2, 0, -1]


def test_a_constraint_that_the_kept_point_breaks_is_named(monkeypatch):
    """Every start is outside, nothing refines it, and CVXPY has no solution."""
    model = blur(rc.Polyhedron(np.ones((1, 32)), [1]) + rc.Box(-5, 5))
    start = interior.Proposal.of(np.ones(32), np.zeros(65), np.ones(65, np.int8))
    for owner in (ConicStart, interior):
        monkeypatch.setattr(owner, "proposals", lambda *_, **__: iter([start]))
    monkeypatch.setattr("regcvx.solvers.solve.solve_together", lambda *_: [])
    monkeypatch.setattr(giving_up, "MOST_ROUNDS", 0)
    monkeypatch.setattr(giving_up, "multiprecision_may_help", lambda _: False)
    with pytest.warns(rc.UncertifiedWarning):
        assert model.sample(2, seed=0).x.sum(axis=1).max() <= 1 + 1e-7
    monkeypatch.setattr(fallback, "plain_solutions", lambda *_: iter(()))
    with pytest.warns(rc.RegcvxWarning) as caught:
        samples = model.sample(2, seed=0)
    assert [each.category for each in caught] == [rc.UncertifiedWarning, rc.ViolationWarning]
    assert "by up to 3.1e+01, in Polyhedron" in str(caught[1].message)
    assert "3.1e+01 outside a constraint of Polyhedron" in samples.summary()
    assert "Box" not in str(caught[1].message)
