"""The rule for dependent rows forgives nothing that involves a constraint's numbers."""

from collections import Counter

import numpy as np
import pytest

import regcvx as rc
from tests.helpers import blur, denoise
from validation.claims.proof import judge_polyhedral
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


@pytest.mark.parametrize("constraint", [rc.Box(0.1, 0.8), rc.Simplex(20), rc.Monotone()])
def test_a_wavelet_s_own_dependence_is_still_forgiven_on_flat_regions(constraint):
    samples = blur(20 * rc.Wavelet("bior2.2") + constraint, 64).sample(4, seed=0)
    assert samples.certified.all() and "the rule for dependent rows" in samples.assumes
    assert "the rule for dependent rows" in samples.summary()


def test_the_rule_is_not_used_on_bounds_that_only_happen_to_suit_the_rows():
    """db2 annihilates a ramp on paper, so there its rows and the bounds meet only to rounding."""
    ramp = np.linspace(0.1, 0.9, 16)
    found = denoise(ramp - 5, rc.Wavelet("db2", 1) + rc.Box(ramp, 9)).solve()
    assert found.certified and found.assumes == "" and found.face.signs["Wavelet"].all()
