"""The rule for dependent rows, beside constraints."""

from collections import Counter

import numpy as np
import pytest

import regcvx as rc
from tests.helpers import blur, denoise
from validation.claims.proof import judge_polyhedral
from validation.judges import rational
from validation.judges.problems import ONE_POINT_PAIRS

FAULTS = ("wrong face", "wrong dimension", "outside", "rule misused", "fooled")


def test_two_constraints_that_meet_a_wavelet_s_line_only_on_paper():
    found = judge_polyhedral(3487477116, 125)
    assert found["certified"] == 12 and not any(found[name] for name in (*FAULTS, "ruled"))


def test_constraints_through_one_point_under_every_penalty():
    found = sum((judge_polyhedral(0, k, True) for k in range(ONE_POINT_PAIRS)), Counter())
    assert found["certified"] == found["draws"] and not any(found[name] for name in FAULTS)


def test_bounds_that_are_equal_only_on_paper_are_not_both_active():
    """The row's entries sum to 0, and it holds the first two entries of x equal."""
    f = 10 * rc.L1([[1, -1, 0], [1, 1, -2], [2, 0, -2]]) + rc.Box([0.1 + 0.2, 0.3, 0], 1)
    found = denoise([-1, -1, -1], f).solve()
    assert (
        found.certified
        and found.assumes == ""
        and found.face.signs["Box"][:3].tolist() == [0, 1, 1]
    )


@pytest.mark.parametrize("solver", ["clarabel", "osqp", "active-set"])
def test_rows_that_sum_to_zero_only_on_paper_leave_one_bound_active(solver):
    rows = np.array([[0.1, 0.2, -0.3], [0.7, -0.4, -0.3]])
    found = denoise([0, 0, 0], 1000 * rc.L1(rows) + rc.Box(1, 9)).solve(solver=solver)
    first, second = rational.exact(rows)
    line = np.cross(first, second)  # x is on it, and its least entry is at the bound
    assert found.certified and found.assumes == "" and not found.face.signs["L1"].any()
    assert found.face.signs["Box"][:3].tolist() == [int(abs(v) > min(abs(line))) for v in line]


def test_a_small_wavelet_on_its_bounds_gets_the_face_of_the_model_as_given():
    samples = denoise(np.zeros(16), 100 * rc.Wavelet("db2", 2) + rc.Box(9, 99)).sample(2, seed=0)
    checked = rc.check(samples.certificate(0))
    assert set(samples.assumes) == {""} and checked.dimension == samples.face_dimension[0]


@pytest.mark.parametrize("constraint", [rc.Box(0.1, 0.8), rc.Simplex(20), rc.Monotone()])
def test_a_wavelet_s_own_dependence_is_forgiven_on_the_flat_regions_of_a_larger_model(constraint):
    samples = blur(20 * rc.Wavelet("bior2.2") + constraint, 64).sample(4, seed=0)
    assert samples.certified.all() and "the rule for dependent rows" in samples.assumes
    assert "the rule for dependent rows" in samples.summary()


def test_the_rule_is_not_used_on_bounds_that_only_happen_to_suit_the_rows():
    """db2 annihilates a ramp on paper, so there its rows and the bounds meet only to rounding."""
    ramp = np.linspace(0.1, 0.9, 16)
    found = denoise(ramp - 5, rc.Wavelet("db2", 1) + rc.Box(ramp, 9)).solve()
    assert found.certified and found.assumes == "" and found.face.signs["Wavelet"].all()
