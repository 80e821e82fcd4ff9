"""Certificates of real draws: what the checker accepts, and what it makes of damaged ones."""

import os
import pickle
import shutil
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import cvxpy as cp
import gmpy2
import numpy as np
import pytest

import regcvx as rc
from regcvx import checker
from regcvx.checker.problem import FileProblem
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
    "maxima": lambda: regression(3 * rc.GroupNorm([[0, 1], [1, 2, 3]], p=np.inf)),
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
    assert checked.auxiliaries == 0 and "reformulation" not in checked.reason


@pytest.mark.parametrize(
    ("f", "count"),
    [
        (rc.Custom(lambda x: cp.dotsort(x, [3, 1])), 2),
        (rc.Custom(lambda x: cp.sum(cp.huber(x, 0.1))), 5),
        (rc.L1Ball(100), 5),
    ],
)
def test_a_term_with_auxiliary_variables_is_accepted_as_a_reformulation(f, count):
    checked = rc.check(regression(f).certificate())
    assert checked.dimension is not None and checked.auxiliaries == count
    assert "reformulation" in checked.reason and "dimension isn't the draw's" in checked.reason


def test_a_reformulation_with_a_bound_alone_speaks_of_no_dimension():
    checked = rc.check(regression(rc.L1Ball(0.3) + rc.GroupNorm([[0, 1]])).certificate())
    assert checked.accepted and checked.reason.endswith("reformulation with 5 auxiliary variables")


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
    distance = np.nextafter(float(checked.distance), np.inf)
    assert rational.holds(case.problem(), signs_of(solution.face), solution.x.ravel(), distance)


@pytest.mark.parametrize("f", [rc.GroupNorm([[0, 1]], 3), rc.Custom(cp.log_sum_exp)], ids=repr)
def test_any_other_term_is_refused_by_name(f):
    with pytest.raises(rc.UnsupportedError, match=type(f).__name__):
        regression(f).certificate()


def test_a_released_certificate_is_accepted():
    assert rc.check(Path(__file__).parents[1] / "data" / "certificate-v1.npz").dimension == 8


def test_the_checker_runs_alone_and_has_three_exit_codes(tmp_path):
    copy = shutil.copytree(Path(checker.__file__).parent, tmp_path / "my copy-1.0")
    (tmp_path / "regcvx.py").write_text("raise SystemExit(9)")  # it hides the real one
    alone = {"env": os.environ | {"PYTHONPATH": str(tmp_path)}, "cwd": tmp_path}
    good = regression(rc.TV()).certificate()
    good.save(tmp_path / "0")
    rc.Certificate(good.arrays | {"x": good.arrays["x"] + 1e-9}).save(tmp_path / "1")
    (tmp_path / "2").write_bytes((tmp_path / "0").read_bytes()[:-40])
    for code in range(3):
        path = str(tmp_path / str(code))
        run = subprocess.run([sys.executable, copy, path], capture_output=True, text=True, **alone)
        assert run.returncode == main(["check", path]) == code and "Traceback" not in run.stderr
    command = [sys.executable, "-W", "error", "-m", "regcvx.checker", str(tmp_path / "0")]
    assert subprocess.run(command, capture_output=True, check=True).stdout.startswith(b"accepted")


def test_a_verdict_is_still_a_tuple_of_five_and_can_be_pickled():
    model = regression(rc.TV())
    checked = pickle.loads(pickle.dumps(rc.check(model.certificate())))
    accepted, reason, x, error_bound, dimension = checked
    assert rc.Checked(accepted, reason, x, error_bound, dimension).distance is None
    assert checked.distance > error_bound and checked.objective(x) < checked.objective(0 * x)


@pytest.mark.parametrize(
    "settings",
    [
        {f"trap_{name}": True for name in ("inexact", "invalid", "erange", "overflow", "divzero")},
        {"precision": 2, "round": gmpy2.RoundDown, "emin": -2, "emax": 2, "trap_underflow": True},
        {"rational_division": True, "allow_complex": True},
    ],
    ids=["traps", "two bits", "other types"],
)
@pytest.mark.parametrize("name", ["a trend in a box", "a ball", "gaps"])
def test_the_caller_s_arithmetic_changes_nothing(name, settings):
    samples = (WITH_FACES | WITH_BOUNDS)[name]().sample(1, seed=0, solver="active-set")

    def results():
        checked = rc.check(certificate := samples.certificate(0))
        values = checked.objective(samples.x[0], constraints=False), checked.objective(checked.x)
        return repr(certificate), checked.reason, checked.error_bound, checked.distance, values

    expected = results()
    with gmpy2.context(**settings) as own, np.errstate(all="raise"):
        assert results() == expected and expected[3] < 1e-12
        assert gmpy2.get_context().precision == own.precision and not own.inexact


@pytest.mark.parametrize(
    ("name", "cause"),
    [("gibbs-v3.checkpoint", "is a checkpoint"), ("samples-v4.npz", "holds saved draws")],
)
def test_another_kind_of_file_is_named(name, cause):
    with pytest.raises(rc.FileFormatError, match=rf"{cause}.*samples\.certificate"):
        rc.check(Path(__file__).parents[1] / "data" / name)


def test_a_file_that_is_no_archive_is_not_called_a_pickle(tmp_path):
    (tmp_path / "text").write_text("1, 2, 3")
    with pytest.raises(rc.FileFormatError, match=r"not an \.npz archive$"):
        rc.check(tmp_path / "text")


def test_a_certificate_that_is_too_large_does_not_recommend_the_draw_s_own_solver(monkeypatch):
    model = denoise(normal(64, 64), rc.Wavelet("db4"))
    samples = model.sample(1, seed=0, solver="matrix-free")
    monkeypatch.setattr("regcvx.inputs.resources._machine_limit", lambda: 1e6)
    with pytest.raises(rc.TooLargeError, match="too large for a certificate.*would need") as error:
        samples.certificate(0)
    assert "matrix-free" not in str(error.value)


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
    problem = FileProblem(checker.File(arrays))
    A, K = problem.A.rounded().toarray(), problem.K.rounded().toarray()
    lower, upper = problem.lower.astype(float), problem.upper.astype(float)
    k, cost = problem.k.astype(float), problem.cost.astype(float)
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
