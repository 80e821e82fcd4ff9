"""Certificates of real draws: what the checker accepts, and what it makes of damaged ones."""

import shutil
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import regcvx as rc
from regcvx import checker
from regcvx.cli import main
from tests.helpers import blur, denoise, normal
from validation.breadth.checking import verdict_on
from validation.judges import rational
from validation.judges.problems import hard_case, signs_of

pytestmark = pytest.mark.filterwarnings("ignore::regcvx.NonUniqueWarning")
CORRELATED = 0.8 ** np.abs(np.arange(9) - np.arange(9)[:, None])
GAPPY = np.where(np.arange(9) == 4, np.nan, normal(9))


def regression(f, b=None, **noise):
    b = normal(9, seed=1) if b is None else b
    noise = noise or {"noise_precision": 4}
    return rc.Posterior(normal(9, 5), b, regularizer=f, missing="drop", **noise)


WITH_FACES = {
    "a tie": lambda: denoise([1, 3], rc.L1()),
    "many minimizers": lambda: rc.Posterior([[1, 1]], [3], noise_precision=1, regularizer=rc.L1()),
    "a covariance": lambda: regression(rc.TV(), noise_cov=CORRELATED),
    "gaps": lambda: regression(rc.TV(), GAPPY, noise_precision=np.linalg.inv(CORRELATED)),
    "a prior": lambda: blur(20 * rc.TV(), prior=rc.GaussianPrior(2.0)),
    "a wavelet": lambda: blur(20 * rc.Wavelet("db2")),
    "a trend in a box": lambda: blur(50 * rc.Trend(2) + rc.Box(0, 0.8)),
    "complex data": lambda: regression(rc.L1(), normal(9) + 1j * normal(9, seed=3)),
}
WITH_BOUNDS = {
    "groups": lambda: regression(3 * rc.GroupNorm([[0, 1], [1, 2], [3, 4]])),
    "a ball": lambda: regression(rc.Ball(0.1) + rc.L1()),
    "isotropic TV": lambda: denoise(normal(4, 4), 0.4 * rc.TV(isotropic=True)),
}


@pytest.mark.parametrize("name", [*WITH_FACES, *WITH_BOUNDS])
def test_a_model_is_accepted_to_thirty_digits(name):
    model = (WITH_FACES | WITH_BOUNDS)[name]()
    solution, checked = model.solve(solver="active-set"), rc.check(model.certificate())
    assert checked.accepted and checked.error_bound < Fraction(1, 10**30)
    assert checked.dimension == (solution.face.dimension if name in WITH_FACES else None)
    assert ("face was not checked" in checked.reason) == (name in WITH_BOUNDS)
    assert np.abs(checked.x.astype(float) - solution.x).max() <= solution.error_bound + 1e-15


@pytest.mark.parametrize(
    "term", [lambda x: cp.dotsort(x, [3, 1]), lambda x: cp.sum(cp.huber(x, 0.1))]
)
def test_a_term_with_auxiliary_variables_is_accepted(term):
    assert rc.check(regression(rc.Custom(term)).certificate()).dimension is not None


@pytest.mark.parametrize("name", rc.testproblems.catalogue())
def test_the_catalogue_is_accepted(name):
    samples = rc.testproblems.catalogue()[name].sample(1, seed=0, solver="active-set")
    assert verdict_on(samples, 0).outcome in ("face and bound", "bound alone")


@pytest.mark.parametrize("index", range(0, 120, 3))
def test_a_hard_case_s_digits_are_those_of_the_rational_judge(index):
    case = hard_case(2, index)
    solution, checked = case.model.solve(solver="active-set"), rc.check(case.model.certificate())
    assert checked.accepted
    x = checked.x.ravel().astype(float)
    slack = float(checked.error_bound) + 2.0**-52 * np.abs(x).max()
    assert rational.holds(case.problem(), signs_of(solution.face), x, slack)


@pytest.mark.parametrize("f", [rc.GroupNorm([[0, 1]], 3), rc.Custom(cp.log_sum_exp)], ids=repr)
def test_any_other_term_is_refused_by_name(f):
    with pytest.raises(rc.UnsupportedError, match=type(f).__name__):
        regression(f).certificate()


def test_a_released_certificate_is_accepted():
    assert rc.check(Path(__file__).parents[1] / "data" / "certificate-v1.npz").dimension == 8


def test_the_checker_runs_alone_and_has_three_exit_codes(tmp_path):
    script = shutil.copy(checker.__file__, tmp_path / "check.py")
    good = regression(rc.TV()).certificate()
    good.save(tmp_path / "0")
    rc.Certificate(good.arrays | {"x": good.arrays["x"] + 1e-9}).save(tmp_path / "1")
    (tmp_path / "2").write_bytes((tmp_path / "0").read_bytes()[:-40])
    alone = "import sys, runpy; sys.modules['regcvx'] = None; "
    alone += f"runpy.run_path({str(script)!r}, {{}}, '__main__')"
    for code in range(3):
        path = str(tmp_path / str(code))
        run = subprocess.run([sys.executable, "-c", alone, path], capture_output=True, text=True)
        assert run.returncode == main(["check", path]) == code and "Traceback" not in run.stderr


def changed(array, rng):
    """Return the array with one number, sign or index changed."""
    if array.dtype == np.uint8:  # rationals, as hexadecimal text
        words = array.tobytes().split()
        k = rng.integers(len(words))
        value = int(words[k], 16)
        value = [-value, 0, value + 1, value + (value >> int(rng.integers(60)))][rng.integers(4)]
        return np.frombuffer(b" ".join([*words[:k], b"%x" % value, *words[k + 1 :]]), np.uint8)
    array, k = array.copy(), rng.integers(len(array))
    ways = [-array[k], 0, array[k] + 1, array[k] - 1]
    if array.dtype.kind == "f":
        ways += [array[k] * (1 + 10 ** -rng.uniform(0, 15)), np.nan, np.inf, 1e300, 1e-300]
    array[k] = ways[rng.integers(len(ways))]
    return array


def minimizer_of(arrays):
    """Return the minimizer of the problem that a certificate of a lasso states, by regcvx."""
    problem = checker.Problem(checker.File(arrays))
    A, K = problem.A.rounded().toarray(), problem.K.rounded().toarray()
    lower, upper = problem.lower.astype(float), problem.upper.astype(float)
    k, cost = (problem.file.vector(name).astype(float) for name in ("k", "cost"))
    ends = [each for each in (lower, upper) if np.isfinite(each).all()]
    if len(ends) < 2 or np.abs([*A.ravel(), *K.ravel(), *lower, *upper]).max() > 1e9:
        return None
    f = rc.Custom(lambda x: (upper - lower) @ cp.pos(K @ x - k) + (lower @ K + cost) @ x)
    b, precision = arrays["precision_b"], arrays["precision_value"]
    return rc.Posterior(A, b, noise_precision=precision, regularizer=f).solve(solver="active-set")


@pytest.mark.filterwarnings("ignore::regcvx.RegcvxWarning")
@pytest.mark.parametrize("name", ["lasso", "groups", "many minimizers"])
def test_a_changed_certificate_is_refused_or_still_true(name):
    lasso = regression(2 * rc.L1() + rc.L1(normal(2, 5, seed=2)))
    good = (lasso if name == "lasso" else (WITH_FACES | WITH_BOUNDS)[name]()).certificate().arrays
    truth, rng, refused = checker.check(good), np.random.default_rng(0), 0
    stated = (
        "K_",
        "k",
        "lower",
        "upper",
        "strength",
        "cost",
        "group_",
        "is_",
        "precision_A",
        "precision_b",
    )
    stated += ("precision_row", "precision_column", "precision_value")
    for key in rng.choice([key for key, own in good.items() if own.size], 600):
        arrays = good | {key: changed(good[key], rng)}
        try:
            verdict = checker.check(arrays)
        except checker.Damaged:
            verdict = None
        refused += not verdict
        if verdict and not key.startswith(stated) and name != "many minimizers":
            assert np.abs(verdict.x - truth.x).max() <= verdict.error_bound + truth.error_bound
            assert verdict.dimension in (None, truth.dimension)
            assert np.abs(arrays["x"] - truth.x).max() <= arrays["error_bound"][0] * 1.001 + 1e-16
        elif verdict and name == "lasso" and (other := minimizer_of(arrays)):
            allowed = other.error_bound + arrays["error_bound"][0]
            assert np.abs(other.x - arrays["x"]).max() <= allowed
    assert refused > 300


def test_a_file_that_would_take_too_much_is_not_unpacked(tmp_path):
    np.savez_compressed(tmp_path / "large.npz", z=np.zeros(10**7 + 10**6))
    with pytest.raises(rc.FileFormatError, match="too large"):
        rc.check(tmp_path / "large.npz")
    good = regression(rc.TV()).certificate().arrays
    long = np.frombuffer(b"1 " + b" ".join([b"f" * 10**7] * 5), np.uint8)
    assert "too long" in rc.check(rc.Certificate(good | {"z": long})).reason
