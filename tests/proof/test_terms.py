"""Every term of the proof's inequalities counts. `python -m tests.mutations` removes each.

A bound is held to the formula in docs/certification.md, on a proposal so rough that all its terms
show; or to a small problem on which that term is all that keeps the claim true.
"""

from dataclasses import replace
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx

import regcvx as rc
from regcvx.inputs.arrays import EPS
from regcvx.linalg.normal import Inertia
from regcvx.proof import gap, verdict
from regcvx.proof.conditions import conditions
from regcvx.proof.enclosure import Enclosure
from regcvx.proof.evidence import orthogonal, rank, spectrum
from regcvx.proof.evidence.face import Curvature, faces_of
from regcvx.proof.proposal import Proposal
from regcvx.proof.reasons import Assumption, Reason
from regcvx.proof.statement import Statement
from tests.helpers import normal

norm = np.linalg.norm


class Offer:
    """A proposal on a face of ½ ‖A x − b‖² + f, with all that the proof finds out about it."""

    def __init__(self, A, b, f, z, u, signs):
        self.objective = rc.Posterior(A, b, noise_precision=1, regularizer=f)._objective
        self.statement, self.data = Statement.of(self.objective), self.objective.targets.centre
        self.signs = np.int8([signs])
        self.proposal = Proposal.of(z, u, self.signs)
        with np.errstate(all="ignore"):
            self.found = conditions(self.objective, self.data[None], self.proposal)
            self.face = faces_of(self.objective, self.signs, self.found, False)
        self.t = self.found.values.middle[0]
        self.rho = norm(self.found.residual.middle[0] / self.statement.scale)

    def radii(self):
        with np.errstate(all="ignore"):
            return verdict._radii(self.objective, self.proposal, self.found, self.face)

    def prove(self):
        arguments = self.data[None], self.proposal, self.found, self.face
        with np.errstate(all="ignore"):
            return verdict._decide(self.objective, *arguments)

    def radius(self, face=None):
        face = self.signs[0] if face is None else np.int8(face)
        with np.errstate(all="ignore"):
            return gap.radius(
                self.objective, self.data, self.proposal.on(face), self.signs[0]
            ).value

    def gap(self, move=0.0, held=None):
        held = np.zeros(len(self.t), bool) if held is None else np.array(held)
        with np.errstate(all="ignore"):
            return gap._gap(self.objective, self.signs[0], self.found, move, held, 2)

    def to_feasible(self):
        with np.errstate(all="ignore"):
            return gap._to_feasible(self.objective, self.signs[0], self.found, False)[0]


def plain(b, f, z, u, signs):
    return Offer(np.eye(len(b)), b, f, z, u, signs)


def near(value):
    return approx(value, rel=2e-4, abs=0)


def rough():
    f = rc.L1([[1, 0, 0, 0], [1, 2, -1, 0.5]]) + rc.Polyhedron(E=[[0.5, 1, 1, -2]], e=[0.3])
    return Offer(normal(6, 4), normal(6), f, [0.2, 0.5, -0.4, 0.3], [0.1, 0.2, 0.3], [0, 0, 0])


# The verdict.


@pytest.mark.parametrize("truncated", [0.0, 0.1])
def test_the_radii_on_a_polyhedral_face(truncated):
    offer = rough()
    offer.found, face = replace(offer.found, operator_error=0.7), offer.face
    face.truncated[0], face.constraints[0] = truncated, 0.5
    mu, L, tau = face.curvature[0], offer.statement.highest, face.independence[0]
    width, t, rho = norm(offer.statement.scale), np.abs(offer.t) / face.lengths[0], offer.rho + 0.7
    fixed, e, K = width * 0.2, norm(t[1:]), min(2**0.5, offer.statement.rows_norm + 1)
    if truncated:
        e = t[2] + K * (t[2] + K * fixed) / 0.5
        rho += truncated * 0.2 * face.lengths[0, 1]
    a = fixed + (e + K * fixed) / tau
    g = rho + L * a
    c = g + g * (L / mu) ** 0.5
    radii = offer.radii()
    assert radii.point[0] == near(a + g / mu) and radii.general[0] == near(c / tau)
    assert radii.simple[0] == near(width * (c + K * c / tau))
    assert radii.valid[0] == (not truncated)  # the rule is only for rows that miss by rounding


@pytest.mark.parametrize("name", ["curvature", "independence"])
def test_the_radii_need_positive_bounds(name):
    offer = rough()
    getattr(offer.face, name)[0] = -1e9
    offer.statement.highest = 0.0 if name == "curvature" else offer.statement.highest
    assert not offer.radii().valid[0]
    getattr(offer.face, name)[0] = 1e-320
    assert not offer.radii().valid[0]


@pytest.mark.parametrize(("penalty", "constraint"), [(2e-13, 0), (0, 1e-14)])
def test_the_rule_for_dependent_rows_allows_only_rounding(penalty, constraint):
    f = rc.L1([[1, 2, 0]]) + rc.Polyhedron(E=[[2, 1, 0]], e=[0])
    for share, valid in ((1, False), (1e-3, True)):
        z = np.append(np.linalg.solve([[1, 2], [2, 1]], [3 * penalty, 3 * constraint]) * share, 1)
        offer = plain(z, f, z, [0, 0], [0, 0])
        offer.face.truncated[0], offer.face.constraints[0] = 1e-16, 0.01
        assert offer.radii().valid[0] == valid


def curved(error):
    """Near (0.6, 0.8, 0), where the group's gradient is z and the ball presses with 2."""
    f = rc.L1([[0, 0, 1]]) + rc.GroupNorm([[0, 1]]) + rc.Ball(1)
    z = np.array([0.6, 0.8, 0]) + error * np.array([1, 2, 0.5])
    return plain([2.4, 3.2, 0], f, z, [0, 0.6, 0.8, -2 - error], [0, 1, 1, 0])


def test_the_radii_with_a_group_and_a_ball():
    offer = curved(1e-6)
    face, statement = offer.face, offer.statement
    offer.found.curved.variation = lambda changes: 3 * changes[:, 1]
    mu, L, tau = face.curvature[0], statement.highest + 2, face.independence[0]
    fixed, e = 3**0.5 * 5e-7, abs(offer.t[3]) / face.lengths[0, 3]
    allowance = offer.rho + e + fixed
    a = fixed + (e + allowance + fixed) / tau
    g = offer.rho + allowance + L * a + 3 * a
    R = a + g / mu
    radii = offer.radii()
    assert radii.point[0] == near(R)
    assert radii.general[0] == near((g + g * (L / mu) ** 0.5 + 3 * R) / tau)


def test_a_ball_must_bend_little_within_the_radius():
    outcomes = set()
    for error in np.geomspace(1e-15, 1e-7, 60):
        offer = curved(error)
        offer.found.curved.variation = lambda changes: 0.0
        offer.face.lengths = offer.face.lengths * [100, 1, 1, 1]  # only the ball's own counts
        radii, length = offer.radii(), offer.face.lengths[0, 3]
        allowance = offer.rho + abs(offer.t[3]) / length + radii.fixed[0]
        bend = radii.point[0] * max(radii.general[0], radii.point[0]) / length
        assert radii.valid[0] == (bend <= allowance)
        outcomes.add(bool(radii.valid[0]))
    assert outcomes == {True, False}


def test_a_group_must_rotate_less_than_its_curvature_allows():
    offer = curved(1e-12)
    changes, rounding = np.array([0, 1e-6, 2e-6, 0]), 8 * EPS * 6
    assert offer.found.curved.largest_rotation(changes) == near(2 * 3e-6 / 0.8)
    assert offer.found.curved.largest_rotation(0 * changes) == near(rounding)
    offer.face.bend[0] = 1e-3
    assert offer.radii().valid[0]
    offer.face.bend[0] = 1e-12
    assert not offer.radii().valid[0]
    offer.found.curved.values = offer.found.values.widened(changes)
    assert offer.found.curved.largest_rotation(0 * changes) == near(2 * 3e-6 / 0.8)


def test_a_multiplier_can_change_by_far_more_than_the_residual():
    """The data hardly see x₁ − x₂, and yet x₃'s multiplier follows it."""
    A, z = np.array([[1, 1, 0], [1e-4, -1e-4, 1], [0, 0, 1e-3]]), [2, 3, 0]
    b = A @ z + [0, 1 - 1e-2, 0]
    offer = Offer(A, b, rc.L1([[0, 0, 1]]), z, [b[1] + 1e-4], [0])
    assert offer.radii().simple[0] >= 0.99  # at the minimizer it is 0
    assert not offer.prove().proved[0]


def test_how_far_each_row_can_move():
    offer, distance = curved(0), np.array([[0.1, 0.2, 0.3]])
    changes = verdict._row_changes(offer.objective, offer.found, distance)[0]
    assert changes == near([0.3, 0.1, 0.2, 0.6 * 0.1 + 0.8 * 0.2 + 0.14])


def test_the_bound_is_the_distance_to_the_proposal_and_from_there():
    z = Enclosure.of([1.0, 2.0])
    assert verdict.error_bound(np.array([[1.5, 2.0]]), z, np.array([[0.25, 0.5]]))[0] == near(0.75)


@pytest.mark.parametrize(
    ("b", "f", "z", "u", "signs"),
    [
        ([0.9], rc.L1(), [1e-3], [1], [1]),  # the row loses its sign within the radius
        ([1.5], rc.L1(), [0], [0.9], [0]),  # its multiplier leaves its interval
        ([1.5, 3], rc.L1([[1, 2]]), [0, 0], [1.9], [0]),  # a general row's does
        ([-1], rc.NonNegative(), [-1], [0], [-1]),  # the face breaks a constraint
        ([0, 4], rc.GroupNorm([[0, 1]]), [0, 3], [0, 1], [0, 1]),  # it splits a group
        ([0.5, 0], rc.GroupNorm([[0, 1]]), [1e-3, 0], [1, 0], [1, 1]),  # the group may vanish
        ([1e80], rc.NonNegative(), [1e80], [0], [1]),  # a number is out of range
    ],
)
def test_a_face_that_is_not_shown_is_refused(b, f, z, u, signs):
    assert not plain(b, f, z, u, signs).prove().proved[0]


def test_every_condition_of_the_verdict(monkeypatch):
    def offer():
        return plain([3, 0.5], rc.L1(), [2, 0], [1, 0.5], [1, 0])

    found = offer().prove()
    assert found.proved[0] and found.strict[0] and found.unique[0] and found.regular[0]
    assert found.dimension[0] == 1 and not (found.many[0] or found.singular[0])
    (own := offer()).proposal = Proposal.of([np.nan, 0], [1, 0.5], np.int8([1, 0]))
    assert not own.prove().proved[0]
    (own := offer()).face.curvature[0] = -1
    found = own.prove()
    assert found.singular[0] and not (found.proved[0] or found.strict[0] or found.unique[0])
    own.face.many[0], own.face.independence[0] = 1, 0
    found = own.prove()
    assert not (found.many[0] or found.singular[0] or found.regular[0])
    monkeypatch.setattr(Statement, "convex", lambda *_: False)
    assert not offer().prove().proved[0] and offer().radius() == np.inf


def test_the_reason_is_the_first_condition_that_fails():
    assert plain([1e80], rc.NonNegative(), [-1], [0], [-1]).prove().reason[0] == Reason.OUT_OF_RANGE


@pytest.mark.parametrize(("many", "curvature"), [(-1, 0), (-1, 1), (0, 0)])
def test_a_face_seems_flat_only_with_no_curvature_and_a_sign_of_that(many, curvature):
    offer = plain([3], rc.L1(), [2], [1], [1])
    offer.face.many, offer.face.curvature[0] = np.array([many]), curvature
    assert offer.prove().seems_flat[0] == (many < 0 and not curvature)


def test_a_rule_gives_no_proof_without_a_bound_that_does_without_it(monkeypatch):
    offer = plain([3], rc.L1(), [2], [1], [1])
    offer.face.truncated[0] = 1e-16
    assert offer.prove().assumes[0] == Assumption.DEPENDENT_ROWS_RULE
    monkeypatch.setattr(verdict, "radius", lambda *_: gap.Radius())
    assert offer.prove().reason[0] == Reason.DEPENDENT_ROWS


def test_each_active_ball_bends_in_its_own_length():
    f, z = rc.Ball(9) + rc.Ball(1), np.array([0.6, 0.8]) * (1 + 1e-13)
    offer = plain([1.8, 2.4], f, z, [0, -2], [1, 0])
    offer.face.lengths = offer.face.lengths * [1e-20, 1]
    assert offer.radii().valid[0]


def test_conditions_that_the_other_checks_would_hide(monkeypatch):
    """Here the radii are dictated, and the margins are taken as met."""

    def proved(offer, radius=0.0, valid=True):
        radii = verdict._Radii(*np.full((4, 1), radius), np.array([valid]))
        monkeypatch.setattr(verdict, "_radii", lambda *_: radii)
        monkeypatch.setattr(verdict, "_may_change_sign", lambda *_: offer.signs > 9)
        monkeypatch.setattr(verdict, "_degenerate", lambda *_: (offer.signs > 9, np.zeros(1)))
        found = offer.prove()
        assert found.strict[0] == found.proved[0]
        return found.proved[0]

    whole, split = (plain([0, 4], rc.GroupNorm([[0, 1]]), [0, 3], [0, 1], [k, 1]) for k in (1, 0))
    assert proved(whole) and not proved(whole, valid=False) and not proved(split)
    # A ball whose normal isn't shown to be independent must be met exactly, on a line at most.
    ball = plain([1], rc.Ball(1), [1], [0], [0])
    ball.face.general[:], ball.face.rank[:] = False, 0
    assert proved(ball) and not proved(ball, radius=1e-9)
    ball.face.free_regions[:] = 2
    assert not proved(ball)
    assert proved(curved(0), radius=1e-9) and proved(plain([0], rc.Ball(1), [0], [0], [1]))


@pytest.mark.parametrize("name", ["curvature", "independence", "truncated"])
def test_a_face_is_regular_only_with_all_its_bounds(name):
    offer = plain([3], rc.L1(), [2], [1], [1])
    getattr(offer.face, name)[0] = name == "truncated"
    assert not offer.prove().regular[0]


def test_the_norm_of_many_general_rows_counts_each_ball():
    f = rc.L1(np.kron(np.eye(10), [1, 2])) + rc.Ball(99)
    offer = plain([0] * 20, f, [0] * 20, [0.1] * 10 + [0], [0] * 10 + [1])
    radii, K = offer.radii(), offer.statement.rows_norm + 2
    assert radii.simple[0] == near(20**0.5 * radii.general[0] * (offer.face.independence[0] + K))


def test_a_general_row_with_slack_is_proved():
    assert plain([0.5, 1], rc.L1([[1, 2]]), [0, 0], [1], [0]).prove().strict[0]


def test_only_a_face_with_slack_and_no_flat_direction_is_unique():
    flat = Offer([[1, 1]], [3], rc.L1(), [1, 1], [1, 1], [1, 1]).prove()
    assert flat.proved[0] and flat.many[0] and not flat.unique[0]
    tie = Offer([[1, 1]], [3], rc.L1(), [2, 0], [1, 1], [1, 0])
    assert tie.prove().proved[0] and not (tie.prove().unique[0] or tie.prove().strict[0])
    assert plain([0, 0], rc.L1([[1, 2]]), [0, 0], [0], [0]).prove().dimension[0] == 1


def test_an_active_ball_that_touches_the_hull_must_be_met_exactly():
    f = rc.Polyhedron(E=[[1, 0]], e=[0]) + rc.Ball(1, [1, 0])
    assert plain([0, 0], f, [0, 0], [0, -1e-300], [0, 0]).prove().dimension[0] in (0, -1)
    f = rc.Polyhedron(E=[[1, 0]], e=[0]) + rc.Ball(1, [2, 0])
    assert not plain([0, 0], f, [0, 0], [2, -1], [0, 0]).prove().proved[0]


def test_a_singular_precision_lowers_the_convexity():
    statement = SimpleNamespace(deficit=0.25)
    assert Statement.convexity(statement, 1.0, (2.0, 4.0)) == near(1.0)


# The bound with no face.


def test_the_radius_from_the_gap(monkeypatch):
    offer = plain([3], rc.L1(), [1.5], [1], [1])
    monkeypatch.setattr(gap, "_to_feasible", lambda *_: (0.2, None))
    monkeypatch.setattr(gap, "_gap", lambda *_: 0.3)
    monkeypatch.setattr(gap, "_curvature", lambda *_: (Curvature(0.4), 0.1))
    monkeypatch.setattr(gap, "UNDERFLOW", 0.05)
    monkeypatch.setattr(gap, "conditions", lambda *_: replace(offer.found, operator_error=0.25))
    G = 0.3 + 0.2 * (0.75 + 0.2 / 2) + 0.05 + 0.1
    assert offer.radius() == near(0.75 / 0.4 + ((0.75 / 0.4) ** 2 + 4 * G / 0.4) ** 0.5 + 0.2)


def test_the_radius_along_flat_directions_is_added(monkeypatch):
    offer, seen = plain([1.001, 5], rc.L1(), [2e-3, 4], [1, 1], [1, 1]), []
    flats = SimpleNamespace(radius=lambda rows, misses, scale: seen.append(misses) or 0.5)
    monkeypatch.setattr(gap, "_curvature", lambda *_: (Curvature(1.0, flats, True), 0.0))
    assert offer.radius() == near(2e-3 + 0.5)
    assert seen[0] == near([2e-3 + 2e-3])  # only the first row can reach its kink


def test_a_flat_direction_can_carry_the_minimizer_far_from_the_proposal():
    """Along the valley x₁ + x₂ = 0, the constraint changes 2⁻¹⁰ as fast as across it."""
    f = rc.Polyhedron([[-1, -1 + 2.0**-10]], [-(2.0**-40)])
    z = np.array([2.0**-39, 0])
    assert Offer([[1, 1]], [0], f, z, [0], [1]).radius() >= 2.0**-30


@pytest.mark.parametrize(("face", "signs"), [([-1], [-1]), ([1], [0])])
def test_the_gap_needs_a_well_formed_face(face, signs):
    assert plain([1], rc.NonNegative(), [1], [0], signs).radius(face) == np.inf
    assert plain([0, 4], rc.GroupNorm([[0, 1]]), [0, 3], [0, 1], [0, 1]).radius() == np.inf


def test_a_ball_near_a_flat_direction_gives_no_bound():
    offer = plain([0.9], rc.Ball(1), [0.9], [0], [1])
    clear = [
        gap._clear_of_balls(offer.objective, offer.signs[0], offer.found, r) for r in (0.09, 0.1)
    ]
    assert clear == [True, False]  # t is 0.095, and changes by up to (0.9 + r) r
    assert gap._highest(curved(0).objective, curved(0).found) == near(3)


@pytest.mark.parametrize(
    ("f", "z", "u", "signs", "move", "expected"),
    [
        (rc.L1(), [0.5], [0.25], [0], 0, 0.5 * 0.75),
        (rc.L1(), [-0.5], [0.25], [0], 0.1, 0.6 * 1.25),
        (rc.L1(), [0.5], [0.25], [0], 0.1, 0.6 * 0.75),
        (rc.L1(), [0.5], [1], [1], 0.1, 0),
        (rc.L1(), [0.5], [1], [0], 0, 0.5 * 4 * EPS),
        (rc.NonNegative(), [0.5], [-2], [0], 0, 1),
        (rc.Polyhedron(E=[[1]], e=[0]), [0.5], [-2], [0], 0, 0),
        (rc.Ball(1), [1], [-2], [0], 0.1, 2 * 0.01),
        (rc.GroupNorm([[0, 1]]), [3, 4], [0.6, 0.8], [1, 1], 0.1, 2 * 2 * 0.1),
        (rc.GroupNorm([[0, 1]]), [3, 4], [0, 0], [0, 0], 0, 2 * 7),
        (rc.GroupNorm([[0, 1]]), [3, 4], [0, 0.75], [0, 0], 0, (25 - 9) / 6),
        (rc.GroupNorm([[0, 1]], 3), [3, 4], [0, 0.75], [0, 0], 0, 2 * 7),
        (rc.GroupNorm([[0, 1]]), [3, 4], [0, -0.75], [0, 0], 0, 2 * 7),
    ],
)
def test_each_part_of_the_gap(f, z, u, signs, move, expected):
    assert plain(z, f, z, u, signs).gap(move) == near(expected)


def test_the_gap_allows_for_the_radii_of_its_enclosures():
    offer = plain([0], rc.L1(), [0.5], [0.25], [0])
    wide = {name: getattr(offer.found, name).widened(0.1) for name in ("values", "u")}
    offer.found = replace(offer.found, **wide)
    assert offer.gap() == near(0.6 * 0.85)


def test_the_move_to_a_feasible_point():
    f = rc.Polyhedron([[-1, 0, 0], [-1, -1, -1], [0, 0, 1]], [0, 0, 1])
    offer, simple = plain([0] * 3, f, [-1e-3, -2e-3, 0], [0] * 3, [0, 0, 1]), 3**0.5 * 1e-3
    tau = gap.hull_of(offer.objective, offer.signs[0] == 0, offer.found, False).rank.least
    assert offer.to_feasible() == near(simple + 2 * (3e-3 / 3**0.5 + simple) / tau)
    # That move could break the third constraint, once it is near.
    assert plain([0] * 3, f, [-1e-3, -0.998, 0.997], [0] * 3, [0, 0, 1]).to_feasible() == np.inf
    # A sphere curves away from a long move, and may come too near if it is not active.
    assert plain([0], rc.Ball(1), [1 + 1e-6], [0], [0]).to_feasible() < 0.1
    assert plain([0], rc.Ball(1), [1.01], [0], [0]).to_feasible() == np.inf
    f = rc.NonNegative() + rc.Ball(1)
    moves = [plain([0], f, [-each], [0, 0], [0, 1]).to_feasible() for each in (0.4, 0.5)]
    assert moves == [near(0.4), np.inf]


def test_the_stiffness_that_slack_lends(monkeypatch):
    offer, seen = Offer([[1, 1]], [0], rc.NonNegative(), [0.5, 9], [-2, 0], [0, 1]), []
    monkeypatch.setattr(gap, "curvature_of", lambda *given: seen.append(given[4]))
    omitted = gap._curvature(offer.objective, offer.signs[0], offer.found, 0.3, False)[1]
    assert seen[0][-1][1] == near([2 / 0.8]) and omitted == near(2 / 0.8 * 0.25)


# Eigenvalues and singular values.


def test_a_factorization_s_bound_is_lowered_by_the_error_in_its_matrix():
    matrix = SimpleNamespace(
        inverse=lambda _: np.asarray, inertia=lambda s, definite: Inertia(3, s)
    )
    assert spectrum.least_eigenvalue(matrix, 3, 0.1) == near(0.4)


def test_a_spectrum_allows_for_rounding_and_for_a_perturbation():
    def of(perturbation):
        return spectrum.Spectrum(2 * np.eye(3), np.eye(3), np.ones(3), np.ones(3), perturbation)

    assert of(0).error == near((3 + 16) * EPS * 2) and of(0)._summing == near((3 + 16) * 4)
    assert of(0.5).least() == near(1.5**2)


def test_rows_that_cancel_to_rounding_get_no_eigenvalue_bound():
    left = np.array([[0.1, 0.2, -0.3]])
    bound = spectrum.Spectrum(left, np.ones((3, 1)), np.ones(1), np.ones(1)).least()
    assert bound <= sum(map(Fraction, left[0])) ** 2


def test_gershgorin_s_bound(monkeypatch):
    rows = sp.csr_array([[1, 0.0], [0.6, 0.8]])
    assert orthogonal.least_singular_value(rows) == near(0.4**0.5)
    monkeypatch.setattr(orthogonal, "EPS", 1e-3)
    assert orthogonal.least_singular_value(rows) == near((0.4 - 18e-3 * 1.6) ** 0.5)


def test_a_product_s_norm_allows_for_its_errors(monkeypatch):
    monkeypatch.setattr(rank, "EPS", 1e-2)
    own = SimpleNamespace(rows=np.array([[3.0, 4.0]]), error=0.5)
    expected = 3 + 3 * 1e-2 * 3 + 0.5 * (1 + 4e-2)
    assert rank._product_norm(own, np.array([[1.0], [0.0]])) == near(expected)
