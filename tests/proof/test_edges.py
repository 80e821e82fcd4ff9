"""Problems at the edges of the argument: underflow, undefined gradients, and tangencies."""

import cvxpy as cp
import numpy as np
import pytest

import regcvx as rc
from regcvx.proof.claim import judge
from regcvx.proof.gap import radius
from regcvx.proof.proposal import Proposal
from tests.helpers import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::regcvx.UncertifiedWarning")
BOTH = pytest.mark.parametrize("solver", ["clarabel", "active-set"])


def model_of(A, b, f=None, precision=1, **more):
    return rc.Posterior(A, b, noise_precision=precision, regularizer=f, **more)


@BOTH
@pytest.mark.parametrize("power", [-300, -160, -125, -100, 0, 100, 125, 300])
def test_a_precision_is_certified_only_within_the_range(solver, power):
    model = model_of([[1, 3], [1, 3 + 1e-9]], [4, 4 + 1e-9], rc.NonNegative(), 10.0**power)
    solution = model.solve(solver=solver)
    assert solution.certified == (abs(power) <= 100)
    assert np.abs(solution.x - 1).max() <= solution.error_bound + 1e-6


@BOTH
@pytest.mark.parametrize("power", [-550, -150])
def test_tiny_data_are_right_or_unproved(solver, power):
    def solved(u):
        f = 2**50 * u * rc.L1([[1, 1, 1], [1, 1, 1 + 2**-46]])
        return model_of(np.eye(3), u * np.array([1, 2, 6]), f).solve(solver=solver)

    solution, u = solved(2.0**power), 2.0**power
    assert solution.certified == (power == -150)
    assert np.abs(solution.x - u * np.array([-0.5, 0.5, 0])).max() <= solution.error_bound


def test_the_warning_names_the_range():
    with pytest.warns(rc.UncertifiedWarning, match="magnitudes from 1e-60"):
        model_of([[1]], [1], rc.L1(), 1e-200).solve()


@BOTH
def test_a_group_at_zero_is_never_proved_nonzero(solver):
    model = model_of(
        np.eye(4), [-2, -1, -3, -3], 1e-12 * rc.TV(True) + rc.NonNegative(), shape=(2, 2)
    )
    solution = model.solve(solver=solver)
    assert not solution.x.any() and solution.face in (model.face_of(np.zeros(4)), rc.Face.UNKNOWN)
    signs, data = np.int8([[0, 0, 0, 0, 0, 0, 1, 1]]), model._objective.targets.centre[None]
    zero = Proposal.of([0] * 4, [0, 0, -2, -1, -3, -3, 0, 0], signs)
    assert not judge(model._objective, data, zero).certified[0]


@BOTH
@pytest.mark.parametrize("tilt", [0, 1e-13, 1e-20])
def test_a_line_meets_a_sphere_in_points(solver, tilt):
    f = rc.Ball(1, [1, 0]) + rc.Polyhedron(E=[[1, tilt]], e=[0])
    assert model_of(np.eye(2), [0, 0], f).solve(solver=solver).face.dimension in (0, None)


@BOTH
def test_unbounded_needs_a_proved_feasible_point(solver):
    def solve(gap):
        f = rc.MaxAffine([[0, 0, -1]], 0) + rc.Polyhedron([[1, 1, 0], [-1, -1, 0]], [1, -1 - gap])
        model_of([[1, 0, 0]], [0], f).solve(solver=solver)

    with pytest.raises(rc.InfeasibleError):
        solve(1e-10)
    with pytest.raises(rc.UnboundedError):
        solve(0)


def test_a_move_along_flat_directions_respects_a_ball():
    objective, inactive = model_of([[1, 0]], [1], rc.Ball(1))._objective, np.int8([1])
    near = Proposal.of([1 - 1e-14, 1e-7], [0], inactive)
    assert radius(objective, objective.targets.centre, near, inactive).value >= 1e-7
    far = Proposal.of([0.5 - 1e-14, 1e-7], [0], inactive)
    assert radius(objective, np.array([0.5]), far, inactive).value < 1e-9


@pytest.mark.parametrize("size", [1e-3, 1, 1e3, 1e6, 1e9])
def test_an_unread_term_is_accurate_in_any_unit(size):
    y = size * np.array([1.0, 2, 5])
    model = rc.RegularizedGaussian(y, 1, regularizer=rc.Custom(lambda x: -cp.sum(cp.log(x))))
    assert_close(model.solve().x, (y + np.sqrt(y**2 + 4)) / 2, 2e-5)


def test_a_solver_that_stops_early_is_reported(monkeypatch):
    from regcvx.solvers.starts.conic import quiet

    solve = quiet.QuietProblem.solve

    def few_steps(self, solver, **options):
        return solve(
            self, solver=solver, **options | {"max_iters" if solver == cp.SCS else "max_iter": 3}
        )

    monkeypatch.setattr(quiet.QuietProblem, "solve", few_steps)
    with pytest.warns(rc.UncertifiedWarning, match="stopped early"):
        rc.RegularizedGaussian([1, 2], 1, regularizer=rc.Custom(cp.log_sum_exp)).solve()
