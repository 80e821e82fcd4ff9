"""Every term of the evidence from products counts. `python -m tests.mutations` removes each.

Each bound is held to its formula in docs/operators.md, with errors so large that all terms show.
"""

import numpy as np
import pytest
from pytest import approx

import regcvx as rc
from regcvx.geometry.hulls import Hull
from regcvx.proof.conditions import Conditions
from regcvx.proof.enclosure import Enclosure
from regcvx.proof.evidence import calibration, duality, operators, probes
from regcvx.proof.evidence.calibration import Calibration
from regcvx.proof.proposal import Splits
from regcvx.proof.statement import Statement
from tests.helpers import normal

norm = np.linalg.norm
A, B, Z = normal(6, 4), normal(6, seed=1), normal(4, seed=2)


def near(value):
    return approx(value, rel=1e-4, abs=0)


def prepared(f, A=A, b=B, **noise):
    model = rc.Posterior(A, b, regularizer=f, **noise or {"noise_precision": 1})
    objective = operators.on_products(model._objective)
    return objective, Calibration.of(objective)


def test_the_gradient_s_error_has_a_part_for_each_product(monkeypatch):
    objective, tests = prepared(rc.L1())
    gradient, error = tests.gradient(objective, B, Z)
    assert gradient == near(A.T @ (A @ Z - B)) and 0 < error < 1e-11
    y, v = np.eye(6)[0], np.eye(4)[0]
    tests.backward, tests.forward = [(y, A.T @ y + 0.1 * v)], [(v, A @ v + 0.2 * y)]
    tests._other_errors, tests.highest = lambda *_: 0.3, 4.0
    monkeypatch.setattr(calibration, "_WHITENING", 0.5)
    measured = 2 * 0.1 * abs(Z[0]) + 0.2 * abs(A @ Z - B)[0] + 0.3
    rounding = 2 * 0.5 * (norm(A @ Z) + norm(B))
    assert tests.gradient(objective, B, Z)[1] == near(10 * measured + rounding)


def test_the_error_of_a_product_with_the_hessian(monkeypatch):
    tests = prepared(rc.L1())[1]
    assert tests.highest_is_shown and 0 < tests.product_error < 1e-11
    monkeypatch.setattr(calibration, "_WHITENING", 0.5)
    tests._errors = 0.1, 0.2
    assert tests._product_error(3.0) == near(0.3 + 10 * 0.7)


def test_a_basis_that_is_not_orthogonal_adds_to_both_errors(monkeypatch):
    objective, tests = prepared(rc.Wavelet("haar"))
    objective.products.basis.defect, gradient = 0.01, np.ones(4)
    expected = 0.01 * (3 * norm(Z) * tests.scale.max() + 2 / tests.scale.min())
    assert tests._other_errors(objective, Z, gradient, B, 3.0) == near(expected)
    monkeypatch.setattr(operators, "EPS", 0.02)
    distance = operators.distance_in_x(objective, Z, np.array([0.5, 0.25]), np.array([1.0, 2]))
    assert distance == near(0.5 + 3 + 10 * 0.03 * norm(Z))


def test_a_root_that_misses_its_precision_adds_to_the_error(monkeypatch):
    precision = np.eye(6) + 0.1
    objective, tests = prepared(rc.L1(), noise_precision=precision)
    assert tests._other_errors(objective, Z, Z, B, 1.0) < 1e-13
    misfit, exact = tests._correlated[0], Enclosure.of(2 * precision @ (A @ Z - B))
    misfit.weighted = lambda depth, r: Enclosure.of(2 * precision @ r.middle[0])
    expected = norm(A.T @ precision @ (A @ Z - B) / tests.scale)
    assert tests._other_errors(objective, Z, Z, B, 1.0) == near(expected)
    misfit.weighted = lambda *_: exact.widened(np.inf)
    assert tests._other_errors(objective, Z, Z, B, 1.0) == np.inf


def test_rounding_z_to_doubles_adds_to_the_gradient_s_error():
    objective, tests = prepared(rc.L1())
    tests.gradient, statement = lambda *_: (Z, 0.7), Statement.of(objective)
    error = statement.misfit_gradient(objective, B[None], Enclosure.of(Z).widened(0.1), 2)[1]
    assert error == near(0.7 + statement.highest * 0.1 * norm(statement.scale))


def test_the_probes_are_told_of_both_errors_in_a_product(monkeypatch):
    (objective, tests), seen = prepared(rc.TV()), []
    regions = Hull.of_simple_rows(objective.table, np.array([True, True, False]))
    monkeypatch.setattr(operators, "EPS", 0.1)
    monkeypatch.setattr(
        probes, "least_eigenvalue", lambda *a: seen.append(a[2]) or probes.Bound(1, 2)
    )
    tests.product_error = 0.7
    operators._curvature_on(objective, B, regions)
    assert seen == [near(0.7 + 3 * 0.1 * tests.highest)]


def bent(z):
    """Return a model with pairs of entries as its groups, and their curvature at z."""
    objective, tests = prepared(3 * rc.GroupNorm([[0, 1], [2, 3]]))
    signs = np.repeat(np.reshape(z, (2, 2)).any(axis=1), 2)
    return objective, tests, operators._Bending.of(objective, signs, Enclosure.of(np.array(z)))


def test_the_groups_curvature_is_half_the_true_one_and_at_most_the_data_s():
    objective, tests, bending = bent([3.0, 4, 0, 0])
    times = bending.on(Hull.of_simple_rows(objective.table, np.zeros(4, dtype=bool)))
    across = np.array([4.0, -3, 1, 1])
    assert times(across) == near(3 / 10 * across * [1, 1, 0, 0])
    assert norm(times(np.array([3.0, 4, 0, 0]))) < 1e-15
    assert bending.length == near(0.01 * 5 * tests.scale[0])
    assert bent([3e-3, 4e-3, 0, 0])[2].factors[0] == near(tests.scale[0] ** 2)
    assert bent([3.0, 4, 1e-3, 0])[2].factors[1] == 0 and bent([0.0, 0, 0, 0])[2] is None


def test_the_groups_curvature_holds_only_within_a_radius(monkeypatch):
    (objective, tests, bending), seen = bent([3.0, 4, 0, 0]), []
    regions = Hull.of_simple_rows(objective.table, np.array([False, False, True, True]))
    monkeypatch.setattr(operators, "EPS", 0.1)
    monkeypatch.setattr(
        probes, "least_eigenvalue", lambda *a: seen.append(a) or probes.Bound(0.4, 2)
    )
    tests.product_error = 0.7
    mu, _, radius = operators._curvature_on(objective, B, regions, bending)
    assert (mu, radius) == near((0.35, 0.05 * bending.length))
    assert seen[0][2] == near(0.7 + 0.1 * tests.highest + 0.8 * (6 + tests.highest))
    w = np.array([4.0, -3])
    assert seen[0][0](w) == near((A[:, :2].T @ A[:, :2] @ w + 0.3 * w) / tests.scale[0] ** 2)
    model = rc.Posterior(A, 9 * B, noise_precision=1, regularizer=rc.GroupNorm([[0, 1], [2, 3]]))
    monkeypatch.undo()
    assert model.solve(solver="matrix-free").certified
    monkeypatch.setattr(operators, "_COUNTED", 1e-30)
    with pytest.warns(rc.UncertifiedWarning, match="1 have a proved error_bound"):
        model.solve(solver="matrix-free")


def test_each_term_of_the_bound_off_a_face(monkeypatch):
    objective, tests = prepared(rc.L1())
    signs, z, seen = np.array([1, 0, 0, 0], np.int8), np.array([1.0, 0, 0, 0]), []
    scale, highest = tests.scale[0], Statement.of(objective).highest

    def distance(z=z, slack=(0, 1e-9, 5, 7), mu=0.5, radius=np.inf):
        monkeypatch.setattr(
            operators, "_curvature_on", lambda *a: (seen.append(a[2]) or mu, False, radius)
        )
        residual = Enclosure.of(np.array([0.1 * scale, 0, 0, 0]))
        found = Conditions(Enclosure.of(z), None, scale * np.array([slack]), residual, None, 0.2)
        return operators.distance_off_face(objective, B, found, signs)

    monkeypatch.setattr(operators, "_SAFE", 1.0)
    ratio = (highest / 0.5) ** 0.5
    off = 0.3**2 / (4 * 0.5 * (5 - 0.3 * (1 + ratio)))
    assert distance() == near(0.3 / 0.5 + (1 + ratio) * off) and seen[0].count == 2
    assert distance(slack=(0, 0, 0.31, 7)) == distance(mu=0.0) == np.inf
    assert distance(radius=distance()) == np.inf > distance(radius=1.01 * distance())
    assert distance(slack=(9, 1e-9, 5, 7)) == distance() and seen[-2].count == 2
    assert distance(-z) == distance(z + [0, 1e-9, 0, 0]) == np.inf
    assert distance(Enclosure.of(z).widened(1e-9)) == np.inf


def test_a_probe_holds_exactly_while_its_inequality_does(monkeypatch):
    """After five steps on a 6 × 6 matrix, w and β follow from its Krylov basis."""
    H, g = np.diag(np.linspace(1, 2, 6)), np.ones(6)
    basis = np.linalg.qr(np.transpose([np.linalg.matrix_power(H, k) @ g for k in range(6)]))[0]
    T = np.abs(basis.T @ H @ basis)
    least, beta, T = np.linalg.eigvalsh(T[:5, :5])[0], np.diag(T, 1), T[:5, :5]
    w = np.abs(np.linalg.solve(T - least / 4 * np.eye(5), np.eye(5)[0]))
    noise = 1e-4 + 1e-4 * (np.diag(T).max() + 2 * beta.max())
    limit = 2 * norm(g) * (beta[4] * w[4] + noise * w.sum())
    monkeypatch.setattr(probes, "_OWN_ROUNDING", 1e-4)
    monkeypatch.setattr(probes, "_STEPS", 5)
    for share, holds in ((1.001, True), (0.999, False)):
        monkeypatch.setattr(probes, "_DELTA", share * limit)
        assert probes._probe(lambda v: H @ v, g, 1e-4, 1 / 4, np.inf) == (holds, near(least))
    monkeypatch.setattr(probes, "_DELTA", np.inf)
    assert not probes._probe(lambda v: H @ v, g, 0.8 * least, 1 / 4, np.inf)[0]


def test_a_probe_that_stops_early_has_not_shown_its_bound(monkeypatch):
    monkeypatch.setattr(probes, "_DELTA", 1e-3)
    assert probes._probe(lambda v: v, np.ones(1), 1e-3, 1 / 4, np.inf) == (False, 1.0)


def test_each_term_of_the_bound_on_admm_s_x(monkeypatch):
    """For ‖x − d‖ with d = (1, 0), whose proximal map takes (3, 4) to (2.7, 3.6) at ρ = 2."""
    objective, tests = prepared(rc.GroupNorm([(np.eye(2), [1, 0])]), np.eye(2), np.ones(2))
    x, v, y, u = np.array([[2.0, 2], [3, 4], [2.7, 3.6], [0.6, 0.8]])
    tests.__dict__.update(convexity=0.5, highest=3.0, scale=np.array([1.0, 2]))
    tests.gradient = lambda *_: (np.array([0.1, 0.2]), 0.7)
    monkeypatch.setattr(duality, "EPS", 1e-3)
    t, rounding, away = x - [1, 0], 4 * (4 + 16) * 1e-3, 0.25
    moved = rounding * (norm(t) + norm(y) + norm(u) / 2 + 1 + norm(x))
    gap = norm(t) - norm(y) - u @ (t - y)
    gap += (1 + 1 + 2 * moved) * (3 * moved + away) + 2 * moved * norm(t - y)
    residual = norm((u + [0.1, 0.2]) / tests.scale) + 0.7 + 3 * 2 * away + 2 * moved + rounding
    expected = residual / 0.5 + (gap / 0.5) ** 0.5 + away
    assert duality.error_bound(objective, np.ones(2), x, Splits({0: v}, {0: 2.0}), away) == near(
        expected
    )
    assert duality.error_bound(objective, np.ones(2), x, Splits({0: v}, {0: -2.0}), 0) == np.inf


@pytest.mark.parametrize(
    ("f", "x", "plainly"),
    [
        (rc.Monotone(), [1, 2], True),
        (rc.Monotone(), [2, 1], False),
        (rc.Polyhedron([[1, 1]], [9]), [1, 2], False),
        (rc.Polyhedron([[3, 0]], [1]), [1 / 3, 2], False),
        (rc.Ball(9), [1, 2], False),
    ],
)
def test_only_bounds_and_differences_are_read_from_x(f, x, plainly):
    objective = prepared(f, np.eye(2), np.ones(2))[0]
    assert duality.is_plainly_feasible(objective, np.array(x, float)) == plainly
