"""Every condition of the checker counts. `python -m tests.mutations` removes each.

The certificates here are written by hand from docs/checker.md, with rough witnesses.
"""

import re
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from gmpy2 import mpq
from pytest import approx

import regcvx as rc
from regcvx import checker
from regcvx.checker import arithmetic, eigenvalues
from regcvx.checker.eigenvalues import least_eigenvalue
from regcvx.checker.lagrangian import Lagrangian
from regcvx.checker.problem import FileProblem

INTEGERS = "certificate_version shape by_columns dimension gaps group_sizes is_ball signs basis"
MATRICES = "K null flat stiffness precision covariance precision_A covariance_A"
# The minimizer of ½ ‖z − (3, ½)‖² + ‖z‖₁ is (2, 0).
LASSO = {
    "certificate_version": 1,
    "x": [2, 0],
    "error_bound": 10,
    "shape": 2,
    "by_columns": 0,
    "dimension": 1,
    "gaps": 0,
    "K": np.eye(2),
    "k": [0, 0],
    "lower": [-1, -1],
    "upper": [1, 1],
    "strength": [1, 1],
    "cost": [0, 0],
    "group_sizes": [],
    "is_ball": [],
    "group_constant": [],
    "precision_A": np.eye(2),
    "precision_b": [3, 0.5],
    "precision": np.eye(2),
    "precision_scale": [1, 1],
    "precision_factor": [],
    "precision_shift": 1,
    "covariance_b": [],
    "z": [2, 0],
    "u": [1, 0.5],
    "signs": [1, 0],
    "basis": [1],
    "spanning": 1,
    "basis_scale": [1],
    "basis_factor": [],
    "basis_shift": 1,
    "null": [[1], [0]],
    "stiffness": [],
    "hessian_factor": [],
    "hessian_shift": 1,
    "flat": [],
}
BOUND = LASSO | {"dimension": -1, "trial": 1, "column_scale": [1, 1]}
GROUP = BOUND | {"lower": [], "upper": [], "strength": [], "group_sizes": [2], "is_ball": [0]}
GROUP |= {"group_constant": [5], "precision_b": [6, 8], "z": [3, 4], "x": [3, 4], "u": [3, 4]}
BALL = GROUP | {"is_ball": [1], "group_constant": [25]}
# The second entry is not seen, and is free between its two kinks, at 0 and at 1.
VALLEY = LASSO | {
    "K": [[1, 0], [0, 1], [0, 1]],
    "k": [0, 0, 1],
    "lower": [-1] * 3,
    "upper": [1] * 3,
}
VALLEY |= {"strength": [1] * 3, "precision_A": [[1, 0], [0, 0]], "precision_b": [3.001, 0]}
VALLEY |= {"z": [2, 0.5], "u": [1, 1, -1], "signs": [1, 1, -1], "null": np.eye(2), "dimension": 2}
VALLEY |= {"basis": [4], "spanning": 0, "stiffness": [[0, 0, 0, 0, 1]], "flat": [[0], [1]]}
# The lasso's first row, and then two groups of one row each.
MIXED = BOUND | {"lower": [-1], "upper": [1], "strength": [1], "group_sizes": [1, 1], "k": [0] * 3}
MIXED |= {"K": [[1, 0], [1, 0], [0, 1]], "is_ball": [0, 0], "group_constant": [1, 1]}
MIXED |= {"precision_b": [4, 3], "z": [2, 2], "x": [2, 2], "u": [1, 1, 1]}
# The second row is there twice. The copy that is in the basis has no slack, and the other has.
TWICE = {"K": [[1, 0], [0, 1], [0, 1]], "k": [0] * 3, "lower": [-1] * 3, "upper": [1] * 3}
TWICE |= {"strength": [1] * 3, "u": [1, 1, -0.499], "signs": [1, 0, 0]}
THREE = LASSO | {
    "precision_A": np.eye(3, 2),
    "precision_b": [3, 0.5, 0],
    "precision_scale": [1] * 3,
}
COVARIANCE = {name.replace("precision", "covariance"): value for name, value in LASSO.items()}
COVARIANCE |= {"precision_b": [], "covariance_b": [3, 0.5], "weighted": [-1, -0.5]}


def arrays_of(values):
    arrays = {}
    for name, value in values.items():
        if name in MATRICES.split() or name.endswith("_factor"):
            own = sp.coo_array(np.atleast_2d(np.array(value, float)))
            arrays |= {f"{name}_row": own.row, f"{name}_column": own.col, f"{name}_value": own.data}
        else:
            whole = name in (*INTEGERS.split(), "spanning")
            arrays[name] = np.atleast_1d(np.array(value, np.int64 if whole else float))
    return arrays


def check(base, **changes):
    return checker.check(arrays_of(base | changes))


def lagrangian(base, **changes):
    file = checker.File(arrays_of(base | changes))
    return Lagrangian(FileProblem(file), file)


def near(value):
    return approx(value, rel=1e-9, abs=0)


@pytest.mark.parametrize("base", [LASSO, BOUND, GROUP, BALL, VALLEY, MIXED, COVARIANCE])
def test_the_certificates_are_accepted_as_they_stand(base):
    assert check(base).accepted


@pytest.mark.parametrize(
    ("base", "changes", "reason"),
    [
        (LASSO, {"u": [1, 1.5]}, "outside its row's interval"),
        (LASSO, {"u": [1, -1.5]}, "outside its row's interval"),
        (LASSO, {"precision": [[1, 0.1], [0, 1]]}, "not symmetric"),
        (LASSO, {"precision": [[1, 0.1], [0.2, 1]]}, "not symmetric"),
        (THREE, {"precision": np.eye(3) + 0.1 * np.roll(np.eye(3), 1, 0)}, "not symmetric"),
        (THREE, {"precision": np.eye(3) + np.roll(np.eye(3), 1, 0)}, "not symmetric"),
        (LASSO, {"lower": [2, -1]}, "interval of slopes is empty"),
        (LASSO, {"lower": [np.inf, -1], "upper": [np.inf, 1]}, "interval of slopes is empty"),
        (LASSO, {"lower": [-np.inf, -1], "upper": [-np.inf, 1]}, "interval of slopes is empty"),
        (LASSO, {"precision_scale": [1, -1]}, "scale is not positive"),
        (LASSO, {"precision": [[1, 2], [2, 1]]}, "not shown to be positive definite"),
        (LASSO, {"hessian_shift": 0, "z": [2.1, 0]}, "Hessian is not shown"),
        (LASSO, {"basis_shift": 0}, "not shown to be independent"),
        (GROUP, {"dimension": 2}, "beside a 2-norm"),
        (LASSO, {"basis": [0]}, "basis isn't active"),
        (LASSO, {"basis": [3]}, "basis isn't active"),
        (LASSO, {"z": [2, 1e-9]}, "not 0 at the witness"),
        (LASSO, {"null": [[1], [1e-9]]}, "not 0 on N"),
        (LASSO, {"null": []}, "N isn't all of the face"),
        (LASSO, {"null": [[1, 1], [0, 0]], "spanning": 0}, "N isn't all of the face"),
        (LASSO, {"stiffness": [[1, 0]], "z": [2.1, 0]}, "may not stay 0"),
        (LASSO, {"signs": [-1, 0]}, "may not keep its sign"),
        (LASSO, {"u": [0.99, 0.5]}, "may not keep its sign"),
        (LASSO, {"precision_b": [0.9, 0.5], "z": [0.01, 0]}, "may not keep its sign"),
        (LASSO, {"precision_b": [3, 1.01], "u": [1, 0.99]}, "no flat direction"),
        (LASSO, {"precision_b": [3, -1.01], "u": [1, -0.99]}, "no flat direction"),
        (LASSO, {"precision_b": [3.2, 0.5]}, None),
        (LASSO, {"precision_b": [3.3, 0.5]}, "no flat direction"),  # ρ + L r passes the slack
        (LASSO, {"error_bound": 0}, None),
        (LASSO, {"dimension": 2}, "another dimension"),
        (LASSO, {"x": [2.5, 0], "error_bound": 0.4}, "within its error bound"),
        (LASSO, {"z": [2.1, 0], "x": [2.1, 0], "error_bound": 0.09}, "within its error bound"),
        (VALLEY, {"flat": []}, "no flat direction"),
        (VALLEY, {"flat": [[1], [1]]}, "no flat direction"),
        (VALLEY, {"flat": [[1, 1], [0, 0]]}, "no flat direction"),
        (VALLEY, {"flat": [[1, 1, 1], [0, 0, 0]]}, "no flat direction"),
        (VALLEY, {"cost": [0, 1e-9]}, "no flat direction"),
        (VALLEY, {"strength": [1, 1, 1.001], "u": [1, 1, -1.001]}, "no flat direction"),
        (VALLEY, {"dimension": -1, "trial": 0.1, "column_scale": [1, 1]}, None),
        (VALLEY, {"dimension": -1, "trial": 0.6, "column_scale": [1, 1]}, "no flat direction"),
        (BOUND, {"lower": [-1, -np.inf], "z": [2, -1e-9]}, "breaks a constraint"),
        (BALL, {"z": [3, 4.001]}, "outside a ball"),
        (GROUP, {"u": [3, 4.001]}, "longer than its weight"),
        (BOUND, {"stiffness": [[0.1, 0.1]]}, "joins two terms"),
        (BOUND, {"stiffness": [[0, 0.7]]}, None),
        (BOUND, {"stiffness": [[0, 0.71]]}, "more than a term has"),
        (BOUND, {"stiffness": [[0, 0.7]], "z": [2, 0.03]}, "more than a term has"),
        (GROUP, {"stiffness": [[0.375, -0.28125]]}, None),
        (GROUP, {"stiffness": [[0.5, -0.375]]}, "more than a term has"),
        (GROUP, {"stiffness": [[0.01, 0]]}, "more than a term has"),
        (MIXED, {"stiffness": [[0, 0.1, 0]]}, "more than a term has"),
        (MIXED, {"stiffness": [[0, 0, 0.1]]}, "more than a term has"),
        (LASSO | TWICE, {}, "no flat direction"),
        (BALL, {"stiffness": [[0.7, 0]]}, None),
        (BALL, {"stiffness": [[0.71, 0]]}, "more than a term has"),
        (BOUND, {"z": [2.6, 0]}, "within the trial radius"),
    ],
)
def test_each_condition_refuses_what_it_should(base, changes, reason):
    if "stiffness" in changes and reason is None:  # a factor that matches, so that it is accepted
        Y = np.array(changes["stiffness"])
        changes = changes | {"hessian_factor": np.vstack([Y, 0 * Y])}
    verdict = check(base, **changes)
    assert verdict.accepted == (reason is None) and (reason or "") in verdict.reason, verdict


@pytest.mark.parametrize(
    ("base", "changes", "cause"),
    [
        (LASSO, {"certificate_version": 2}, "newer"),
        (LASSO, {"shape": [1] * 64 + [2]}, "axes, or too many"),
        (LASSO, {"shape": [], "x": [2]}, "no axes"),
        (LASSO, {"shape": 1, "dimension": 2}, "x is misshapen"),
        (LASSO, {"strength": [1, 0]}, "strength"),
        (LASSO, {"lower": [np.nan, -1]}, "slope"),
        (LASSO, {"group_sizes": [1]}, "miss some rows"),
        (LASSO, {"x": [2], "shape": 1, "gaps": 1}, "acts on a missing datum"),
        (GROUP, {"group_constant": [-5]}, "weight"),
    ],
)
def test_a_file_that_states_no_problem_is_damaged(base, changes, cause):
    with pytest.raises(checker.Damaged, match=cause):
        check(base, **changes)


# x is one entry, and the second datum is missing.
GAP = LASSO | {"K": [[1, 0]], "k": [0], "lower": [-1], "upper": [1], "strength": [1], "u": [1]}
GAP |= {"z": [2, 0.5], "x": [2], "shape": 1, "gaps": 1, "signs": [1], "null": np.eye(2)}
GAP |= {"basis": [], "spanning": 0, "basis_scale": []}
COVARIANT_GAP = {name.replace("precision", "covariance"): value for name, value in GAP.items()}
COVARIANT_GAP |= {"precision_b": [], "covariance_b": [3, 0.5], "weighted": [-1, 0]}
TALL = {"precision": np.eye(3), "precision_scale": [1] * 3, "precision_b": [3, 0.5, 0.5]}


def test_a_missing_datum_has_no_dimension():
    assert check(GAP).dimension == 1 and check(GAP).auxiliaries == 0


@pytest.mark.parametrize(
    ("base", "changes"),
    [
        (GAP, {"cost": [0, 0.5], "z": [2, 0]}),
        (GAP, {"precision_A": [[1, 0], [0.125, 1]], "precision_b": [3, 0.75]}),
        (GAP, TALL | {"precision_A": [[1, 0], [0, 1], [0, 1]]}),
        (COVARIANT_GAP, {}),
    ],
    ids=["it has a cost", "its row has x too", "it is in two rows", "it has a covariance"],
)
def test_an_unknown_that_is_no_missing_datum_keeps_its_dimension(base, changes):
    honest = check(base | changes, gaps=0, dimension=2)
    assert honest.dimension == 2 and "reformulation with 1 auxiliary variable," in honest.reason
    with pytest.raises(checker.Damaged, match="datum"):
        check(base | changes, gaps=1, dimension=1)


def test_a_reformulation_s_verdict_says_that_its_dimension_is_not_the_draw_s():
    more = {"K": [[1, 0, 0]], "cost": [0] * 3, "z": [2, 0.5, 0.5], "null": np.eye(3), "gaps": 0}
    checked = check(GAP | TALL | more, precision_A=np.eye(3), dimension=3)
    assert checked.reason.endswith("2 auxiliary variables, and that dimension isn't the draw's")


def test_x_is_no_missing_datum():
    with pytest.raises(checker.Damaged, match="too many entries"):
        check(GAP, x=[2, 0.5], shape=2)


# ½ (x − 3)² + s, with s ≥ x and s ≥ 0, and a third unknown that a row holds at 0.
MAXIMUM = LASSO | {"K": [[-1, 1, 0], [0, 1, 0], [0, 0, 1]], "k": [0] * 3, "cost": [0, 1, 0]}
MAXIMUM |= {"lower": [-np.inf] * 3, "upper": [0, 0, np.inf], "strength": [1] * 3, "shape": 1}
MAXIMUM |= {"precision_A": [[1, 0, 0], [0, 0, 0]], "precision_b": [3, 0]}


@pytest.mark.parametrize(
    ("changes", "count"),
    [
        ({}, 1),
        ({"cost": [0, 0, 0]}, 2),
        ({"precision_A": [[1, 0, 0], [0, 1, 0]]}, 2),
        ({"K": [[-1, 1, 1], [0, 1, 0], [0, 0, 1]]}, 2),
        ({"K": [[-1, 1, 0], [0, -1, 0], [0, 0, 1]]}, 2),
        ({"lower": [-np.inf, -1, -np.inf]}, 2),
        ({"upper": [0, 1, np.inf]}, 2),
        ({"shape": 2}, 1),
    ],
)
def test_only_a_maximum_is_not_counted_as_an_auxiliary_variable(changes, count):
    assert FileProblem(checker.File(arrays_of(MAXIMUM | changes))).auxiliaries == count


def test_the_distance_is_the_draw_s_and_the_error_bound_is_the_witness_s():
    checked = check(LASSO, x=[2.5, 0], z=[2.125, 0])  # the minimizer is (2, 0)
    assert float(checked.error_bound) == near(0.125) and float(checked.distance) == near(0.5)
    assert checked.distance >= Fraction(1, 2) and check(LASSO, x=[2, -3]).distance == 3
    assert check(LASSO, x=[2, -30]).distance is None


@pytest.mark.parametrize(
    ("bound", "text"),
    [(0.1049, "1.1e-01"), (1e100, "1.1e+100"), (0, "0.0e+00"), (10, "1.0e+01"), (99.1, "1.0e+02")],
)
def test_a_printed_bound_is_rounded_up(bound, text):  # the double 1e100 is above 10¹⁰⁰
    assert f"within {text} of" in check(LASSO, error_bound=bound).reason
    assert f"within {text}," in repr(rc.Certificate(arrays_of(LASSO | {"error_bound": bound})))


def test_a_printed_bound_is_the_least_one_of_two_digits():
    rng = np.random.default_rng(0)
    values = [mpq(each) for each in np.exp2(rng.uniform(-1074, 1023, 500))]
    values += [mpq(10) ** k + d for k in (-5000, -3, 0, 1, 5000) for d in (0, mpq(1, 10**6000))]
    for value in values:
        digits, exponent = checker.rounded_up(value).split("e")
        unit = mpq(10) ** int(exponent)
        below = mpq(digits) - (mpq(1, 100) if digits == "1.0" else mpq(1, 10))
        assert 1 <= mpq(digits) < 10 and below * unit < value <= mpq(digits) * unit


def test_the_radius_on_a_face_with_a_general_row():
    """With the second row as a general one, e = 0.01, τ = 1, L = 1 and μ = 1."""
    changes = {"z": [2.02, 0.01], "spanning": 0, "null": np.eye(2)}
    rho = np.hypot(0.02, 0.01)
    assert float(check(LASSO, **changes).error_bound) == near(0.01 + rho + 0.01)


@pytest.mark.parametrize(
    ("base", "changes", "rho", "gap"),
    [
        (BOUND, {"z": [2, 0.01]}, 0.01, 0.005),
        (GROUP, {"u": [2.97, 3.96]}, 0.05, 0.25),
        (BALL, {"z": [2.97, 3.96]}, 0.05, 0.25),
        (MIXED, {"u": [1, 0.99, 1]}, 0.01, 0.02),
    ],
)
def test_the_radius_from_the_gap(base, changes, rho, gap):
    assert float(check(base, trial=9, **changes).error_bound) == near(2 * rho + 2 * gap**0.5)


def test_the_residual_and_the_bounds_on_the_hessian():
    both = LASSO | COVARIANCE | {"precision_b": [3, 0.5], "covariance": 4 * np.eye(2)}
    found = lagrangian(both, covariance_shift=4, weighted=[0, 0], cost=[3, 4])
    assert float(found.residual) == near(5 + np.hypot(1, 0.5) / 4)
    assert float(found.highest) == near(1.25) and float(found.convexity) == near(0.25)
    assert float(lagrangian(LASSO, precision_b=[6, 4.5]).residual) == near(5)


def matrix(values, kind=float):
    own = sp.coo_array(np.array(values, float))
    value = own.data if kind is float else checker.exact(own.data)
    return checker.Matrix(own.row.astype(int), own.col.astype(int), value, own.shape)


@pytest.mark.parametrize("kind", [float, Fraction])
def test_an_eigenvalue_bound_is_lowered_by_all_that_its_factor_misses(kind):
    def bound(R):
        witness = matrix(R, kind), mpq(1)
        return float(least_eigenvalue([matrix([[1]])], matrix([[5]]), witness))

    assert bound([[2]]) == near(1) and bound([[1.9]]) <= 1 - 0.38
    with pytest.raises(checker.Refused, match="wrong size"):
        bound([[2, 1]])


def test_an_eigenvalue_bound_allows_for_rounding(monkeypatch):
    monkeypatch.setattr(eigenvalues, "EPS", 1e-3)
    monkeypatch.setattr(eigenvalues, "TINY", 0.01)
    bound = least_eigenvalue([matrix([[1]])], matrix([[5]]), (matrix([[2]]), mpq(1)))
    # X is rounded and used twice, M is rounded, and there are three products and two subtractions.
    assert float(bound) == near(1 - 2 * (8e-3 * (5 + 4 + 1) + 0.01))
    huge = matrix([[2.0**255]])
    with pytest.raises(checker.Refused, match="overflows"), np.errstate(all="ignore"):
        least_eigenvalue([huge, huge], huge, (huge, mpq(1)))


def test_each_product_of_factors_adds_its_own_terms_to_the_rounding(monkeypatch):
    """X = [1 1] F [1 1 1 1]ᵀ = 4, where F joins two columns to each: sums of 1 and 4 terms."""
    monkeypatch.setattr(eigenvalues, "EPS", 1e-3)
    factors = [matrix([[1, 1]]), matrix([[1, 1, 0, 0], [0, 0, 1, 1]]), matrix([[1]] * 4)]
    bound = least_eigenvalue(factors, matrix([[1]]), (matrix([[0]]), mpq(16)))
    assert float(bound) == near(16 - 2 * (2 * (3 + 1 + 4) + 5) * 1e-3 * (16 + 16))


@pytest.mark.parametrize("place", [0, -1])
def test_a_row_of_a_product_may_be_as_wide_as_its_factors_rows_multiplied(place):
    """X is 1 plus 10⁴ terms that each round upwards, though no factor has a row of over 100.

    The empty rows keep the product sparse, so that it is summed in order, from either end.
    """
    width, count = 100, 100**2
    first = np.eye(300, 1) * np.ones(width)
    second = checker.Matrix(
        np.arange(count) // width, np.arange(count), np.ones(count), (width, count)
    )
    terms = np.full(count, 2.0**-53 * (1 + 2.0**-10))
    terms[place] = 1
    factors = [matrix(first), second, matrix(terms[:, None])]
    shift = mpq((1 + (count - 1) * 2.0**-52) ** 2)
    bound = least_eigenvalue(factors, matrix(np.eye(300)), (matrix([[0]]), shift))
    assert 0.999 < bound <= sum(map(Fraction, terms)) ** 2


def test_a_norm_allows_for_rounding(monkeypatch):
    monkeypatch.setattr(arithmetic, "EPS", 1e-3)
    monkeypatch.setattr(arithmetic, "TINY", 1.0)
    assert float(matrix([[3, -5]]).norm()) == near((6 * 9) ** 0.5 * (1 + 2 * 5e-3))


def test_each_labelled_inequality_is_derived_in_the_manual():
    folder = Path(checker.__file__).parent
    code = "".join(path.read_text(encoding="utf-8") for path in folder.glob("*.py"))
    manual = (Path(__file__).parents[2] / "docs" / "checker.md").read_text(encoding="utf-8")
    labels = set(re.findall(r"(?:  # |\()([A-Z]\d)(?:\n|\))", code))
    assert len(labels) > 25 and labels == set(re.findall(r"^\| ([A-Z]\d), ", manual, re.MULTILINE))


def test_a_root_is_never_too_small():
    assert checker.root_above(2) ** 2 > 2 and checker.root_above(mpq(9, 4)) == mpq(3, 2)
