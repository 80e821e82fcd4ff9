"""What the judge claims of a proposal, and each condition that it keeps.

`python -m tests.mutations` removes those conditions one by one, and runs this file.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx
from scipy.sparse.linalg import aslinearoperator

import regcvx as rc
from regcvx.inputs import arrays
from regcvx.inputs.probing import Probed
from regcvx.objective import projection_problem
from regcvx.proof import claim as judging
from regcvx.proof.claim import judge, unjudged
from regcvx.proof.enclosure import Enclosure
from regcvx.proof.evidence.calibration import Calibration
from regcvx.proof.evidence.operators import on_products
from regcvx.proof.proposal import Proposal, Splits
from regcvx.proof.reasons import Assumption, Reason
from tests.helpers import denoise

pytestmark = pytest.mark.filterwarnings("ignore::regcvx.RegcvxWarning")


def objective_of(b, f, A=None):
    A = np.eye(len(b)) if A is None else A
    return rc.Posterior(A, b, noise_precision=1, regularizer=f)._objective


def judged(objective, z, u, signs, **record):
    return judge(objective, objective.targets.centre[None], Proposal.of(z, u, signs, **record))


def lasso(objective=None, **record):
    return judged(objective or objective_of([3, 0.5], rc.L1()), [2, 0], [1, 0.5], [1, 0], **record)


@pytest.mark.parametrize("f", [rc.L1(), rc.L1() + rc.Ball(9)])
def test_each_row_of_a_batch_is_judged_alone(f):
    objective, data = objective_of([3, 0.5], f), np.array([[3, 0.5], [0.5, 3], [0.5, -3]])
    z, u = [[2, 0], [2, 0], [0, -2]], [[1, 0.5], [1, 0.5], [0.5, -1]]
    balls = (0, 0), (0, len(objective.table.balls))
    u, signs = np.pad(u, balls), np.pad(np.sign(z), balls, constant_values=1)
    found = judge(objective, data, Proposal.of(z, u, signs))
    assert found.certified.tolist() == [True, False, True]
    assert found.dimension.tolist() == [1, -1, 1] and not found.pattern[1].any()
    assert found.error_bound[1] == np.inf and found.error_bound[[0, 2]].max() < 1e-12
    assert found.kkt_residual[1] > 0.1 and not found.assumes.any()


def test_a_solver_s_record_can_only_withhold_a_proof():
    assert lasso(final=True, gap=1e9).certified[0]
    withheld = lasso(gave_up=Reason.NOT_CONVERGED)
    assert withheld.reason[0] == Reason.NOT_CONVERGED and withheld.error_bound[0] == np.inf
    assert withheld.with_gap_bound().error_bound[0] < 1e-12
    objective = objective_of([3, 0.5], rc.L1())
    assert judged(objective, [2, 0], [1, 0.5], None).reason[0] == Reason.NOT_CONVERGED
    assert not unjudged(objective, np.zeros((1, 2)), Reason.NONE).certified[0]


def test_a_value_that_a_solver_has_cached_is_not_used():
    z = Enclosure.of([2.0, 0])
    z.__dict__["_collapsed"] = np.array([[7.0, 7]]), np.zeros((1, 2))
    assert judged(objective_of([3, 0.5], rc.L1()), z, [1, 0.5], [1, 0]).x.tolist() == [[2, 0]]


def test_a_proposal_of_another_shape_is_a_fault():
    with pytest.raises(AssertionError, match="shape"):
        judged(objective_of([3, 3], rc.L1()), [2, 2], [1], [1, 1])


def test_an_entry_that_nothing_sees_must_still_be_finite():
    objective = objective_of([3], rc.L1([[1, 0] + [0] * 8]), sp.eye_array(1, 10))
    for value, certified in ((0, True), (np.nan, False)):
        found = judged(objective, [2, value] + [0] * 8, [1], [1])
        assert found.certified[0] == certified == np.isfinite(found.error_bound[0])


@pytest.mark.parametrize(
    ("x", "reason"),
    [
        ([2, 0], Reason.NONE),
        ([2 + 1e-8, 0], Reason.NOT_A_MINIMIZER),
        ([0, 0], Reason.NOT_A_MINIMIZER),
        ([2, -1e-30], Reason.INFEASIBLE_POINT),
    ],
)
def test_a_given_point_is_certified_only_as_it_stands(x, reason):
    best = judged(objective_of([2, -1], rc.NonNegative()), [2, 0], [0, -1], [1, 0])
    found = best.about(np.array(x, float))
    assert found.reason[0] == reason and found.x.tolist() == [x]
    assert found.error_bound[0] == approx(np.abs(np.subtract(x, [2, 0])).max(), rel=1e-4)
    assert (found.dimension[0] == 1) == (found.pattern[0, 0] == 1) == (reason == Reason.NONE)
    assert np.isinf(found.kkt_residual[0]) == (reason == Reason.INFEASIBLE_POINT)


def test_a_stationary_point_must_also_be_close_and_on_the_face():
    tie = judged(objective_of([3, 1], rc.L1()), [2, 0], [1, 1], [1, 0])
    assert tie.about(np.array([2, 1e-30])).reason[0] == Reason.ANOTHER_FACE
    A = np.array([[1, 1], [1, 1 + 2.0**-22]])
    valley = judged(objective_of(A @ [1, 1], rc.NonNegative(), A), [1, 1], [0, 0], [1, 1])
    far = valley.about(1 + 2.0**-18 * (np.array([1, -1]) + 2.0**-24))
    assert far.kkt_residual[0] < 1e-9 and far.reason[0] == Reason.NOT_A_MINIMIZER
    withheld = lasso(gave_up=Reason.NOT_CONVERGED)
    assert withheld.about(np.array([2.0, 0])).reason[0] == Reason.NOT_CONVERGED


def test_zero_is_certified_only_if_the_minimizer_is_zero(monkeypatch):
    monkeypatch.setattr(judging, "STATIONARY", np.inf)

    def reason(b, z, x):
        return judged(objective_of([b], None), [z], [], np.zeros(0)).about(np.array([x])).reason[0]

    assert reason(0, 0, 0.0) == Reason.NONE
    assert {reason(1, 1, 0.0), reason(0, 0, 1.0), reason(1e-9, 0, 0.0)} == {Reason.NOT_A_MINIMIZER}
    monkeypatch.setattr(judging, "USABLE", -1.0)
    monkeypatch.setattr(judging, "error_bound", lambda *_: np.array([1e-300]))
    assert reason(0, 0, 0.0) == Reason.NONE


def test_a_second_minimizer_must_be_further_than_both_distances():
    objective = objective_of([3], rc.L1(), np.ones((1, 2)))
    corner, other = (judged(objective, z, [1, 1], np.sign(z)) for z in ([2, 0], [0, 2]))
    assert corner.unique[0] == -1 and corner.with_rival(other).unique[0] == 0

    def rough(claim):
        return replace(claim, _grounds=replace(claim.grounds, distance=np.full((1, 2), 1.5)))

    def unbounded(claim):
        return replace(claim, error_bound=np.array([np.inf]))

    data = np.array([[9.0]])
    for one, two in (
        (corner, corner),
        *((spoil(corner), other) for spoil in (rough, unbounded)),
        *((corner, spoil(other)) for spoil in (rough, unbounded)),
        (corner, judge(objective, data, Proposal.of([0, 8], [1, 1], [0, 1]))),
        (corner, judged(objective_of([3], 2 * rc.L1(), np.ones((1, 2))), [0, 1], [2, 2], [0, 1])),
    ):
        found = one.with_rival(two)
        assert found.unique[0] == -1 and found.seems_non_unique[0]


def test_auxiliary_variables_are_left_out_of_the_claim(monkeypatch):
    model = denoise([4, 2.5, 2, 0], rc.Custom(lambda x: cp.sum_largest(x, 2)))
    found = model.solve()
    assert found.face.dimension == 3 and found.objective == approx(0.8125 + 4.75)
    monkeypatch.setattr(judging, "signs_of_x", lambda *_: None)
    assert model.certify(found.x).reason == "auxiliary variables"
    monkeypatch.setattr(judging, "faces_of_x", lambda own: (own.proposal.signs, np.array([-1])))
    found = model.solve()
    assert found.reason == "auxiliary variables" and found.error_bound < 1e-12
    extended = model._objective.extended
    assert (
        judged(extended, np.zeros(extended.table.size), [], None).reason[0] == Reason.NOT_CONVERGED
    )


def test_a_proposal_of_coefficients_is_claimed_as_x():
    """The details of (1, 2) under Haar's wavelet vanish, and the proposal leaves 1e-3 of them."""
    objective = on_products(objective_of([1, 2], 9 * rc.Wavelet("haar")))
    detail, mean = objective.products.to_z(np.array([1.0, 2]))
    found = judged(objective, [1e-3, mean], [detail], [0])
    assert found.certified[0] and found.x[0] == approx(1.5, abs=1e-3)
    assert found.error_bound[0] == approx(found.grounds.distance.max() + 1e-3, rel=1e-4)


def test_a_probed_matrix_must_repeat_its_operator(monkeypatch):
    monkeypatch.setattr(arrays, "OPERATOR_LIMIT", 0)
    objective = objective_of([3, 0.5], rc.L1(), aslinearoperator(np.eye(2))).tabulated()
    found = lasso(objective)
    assert found.certified[0] and found.assumes[0] == Assumption.PROBED_MATRIX
    monkeypatch.setattr(Probed, "repeats", lambda *_: False)
    found = lasso(objective)
    assert found.reason[0] == Reason.INACCURATE_OPERATOR and found.error_bound[0] == np.inf
    assert found.unique[0] == found.dimension[0] == -1 and not found.assumes[0]


def test_a_claim_from_products_says_what_it_assumes(monkeypatch):
    objective = on_products(objective_of([3, 0.5], rc.L1()))
    found = lasso(objective)
    assert found.certified[0] and found.assumes[0] == Assumption.OPERATOR_TESTS
    assert found.about(np.array([2.5, 0])).error_bound[0] == approx(0.5, rel=1e-4)
    rough = judged(objective, [2.001, 0], [1, 0.5], [1, 0])
    assert rough.certified[0] and rough.about(rough.x[0]).error_bound[0] >= 1e-3
    monkeypatch.setattr(Calibration.of(objective), "highest_is_shown", False)
    assert lasso(objective).reason[0] == Reason.INACCURATE_OPERATOR


@pytest.mark.parametrize("b", [0.0, 1.0])
def test_products_show_no_tie(b):
    objective = on_products(objective_of([b], rc.L1() if b else rc.NonNegative()))
    assert judged(objective, [0], [b], [0]).reason[0] == Reason.SMALL_MARGIN


def test_strict_convexity_needs_a_positive_bound_and_a_convex_misfit(monkeypatch):
    def unique(objective):
        return lasso(objective, gave_up=Reason.NOT_CONVERGED).unique[0]

    wide, square = objective_of([3], rc.L1(), np.ones((1, 2))), objective_of([3, 0.5], rc.L1())
    assert [unique(each) for each in (wide, on_products(wide), square)] == [-1, -1, 1]
    assert unique(square := on_products(square)) == 1
    monkeypatch.setattr(Calibration.of(square), "convex", False)
    assert unique(square) == -1


def test_admm_s_bound_needs_a_point_that_is_proved_feasible():
    objective = on_products(objective_of([2.0, 2], rc.Polyhedron([[1, 1]], [2])))
    problem, x = objective.shared(projection_problem), np.array([1.5, 1.5])
    assert judging._to_feasible(objective, x, Splits({}, {})) == np.inf
    projection = Proposal.of([1, 1], [-0.5], [0])
    assert judge(problem, x[None], projection).certified[0]
    distance = judging._to_feasible(objective, x, Splits({}, {}, (x, projection)))
    assert distance == approx(0.5**0.5, rel=1e-4)
    lie = Proposal.of(x, [0], [1])
    assert judging._to_feasible(objective, x, Splits({}, {}, (x, lie))) >= 0.5**0.5
    bounded = on_products(objective_of([2.0, 2], rc.NonNegative() + rc.GroupNorm([[0, 1]])))
    assert judging._to_feasible(bounded, x, Splits({}, {})) == 0


def test_a_rule_is_named_only_where_the_face_rests_on_it():
    assert denoise([3, 1], rc.L1()).solve().assumes == ""  # this tie is exact
    tie = rc.Posterior([[3, 0], [0, 1]], [1, 1], noise_cov=3, regularizer=rc.L1())
    assert tie.solve().assumes == "the rule for ties"
    rows = np.array([[0.1, 0.2, -0.3], [0.3, -0.1, -0.2], [0.7, -0.9, 0.2]])
    model = denoise([1, 2, 6], 50 * rc.L1(rows))
    found = model.solve()
    assert found.assumes == "the rule for dependent rows" and found.face.dimension == 1
    assert model.certify(found.x + 1e-3).assumes == ""
