"""Each uncertified result has its own reason, which is warned of, kept, saved and documented."""

import re
import shutil
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy.io import loadmat
from scipy.sparse.linalg import LinearOperator

import regcvx as rc
from regcvx.proof.reasons import Assumption, Reason
from regcvx.results import troubles
from regcvx.solvers import giving_up
from tests.helpers import VAGUE, blur, denoise, normal

FREE = {"solver": "matrix-free", "progress": False}


def quietly(call):
    with warnings.catch_warnings(action="ignore", category=rc.RegcvxWarning):
        return call()


def single_precision():
    A = normal(30, 20).astype(np.float32)
    operator = LinearOperator(
        A.shape,
        lambda x: A @ x.astype(np.float32),
        lambda y: A.T @ y.astype(np.float32),
        dtype=float,
    )
    return rc.Posterior(operator, normal(30), noise_precision=1, regularizer=rc.L1())


def isotropic():
    return denoise(normal(4, 4), 0.5 * rc.TV(True))


@pytest.mark.parametrize(
    ("reason", "solve"),
    [
        ("", lambda: denoise([3, 0.5], rc.L1()).solve()),
        ("out of range", lambda: denoise([1e80], rc.L1()).solve()),
        ("unread term", lambda: denoise([1, 2], rc.Custom(cp.log_sum_exp)).solve()),
        ("inexact solver", lambda: denoise([3, 0.5], rc.L1()).solve(solver=rc.ADMM())),
        ("iteration limit", lambda: blur(rc.TV()).solve(solver=rc.ADMM(2, tolerance=1e-9))),
        ("approximate method", lambda: isotropic().solve(solver="matrix-free")),
        ("inaccurate operator", lambda: single_precision().solve(solver="matrix-free")),
        ("small margin", lambda: denoise([3, 1], rc.L1()).solve(solver="matrix-free")),
        (
            "singular face",
            lambda: rc.Posterior([[1, 1]], [3], noise_precision=1, regularizer=rc.L1()).solve(
                solver="matrix-free"
            ),
        ),
        ("infeasible point", lambda: denoise([1], rc.NonNegative()).certify([-1])),
        ("not a minimizer", lambda: denoise([3], rc.L1()).certify([1])),
        ("another face", lambda: denoise([3, 1], rc.L1()).certify([2, 1e-30])),
    ],
)
def test_a_solution_says_why(reason, solve):
    found = quietly(solve)
    assert found.reason == reason and found.certified == (reason == "")


def mixed():
    return denoise([3, 0.5], rc.L1()).solve_each([[3, 0.5], [1e80, 1], [4, 1], [1, 1e90]])


def test_the_warning_gives_only_the_reasons_that_occurred():
    with pytest.warns(rc.UncertifiedWarning) as caught:
        samples = mixed()
    assert samples.reason.tolist() == ["", "out of range", "", "out of range"]
    (warning,) = caught
    assert re.findall(r"\n- (.*?):", str(warning.message)) == ["out of range (2)"]
    assert "2 of 4" in str(warning.message) and "Change their units" in str(warning.message)
    assert "out of range (2 draws)" in samples.summary()


def test_reasons_are_kept_by_slices_joins_files_and_exports(tmp_path):
    samples = quietly(mixed)
    joined = rc.concatenate([samples[3:], samples[:1]])
    joined.save(tmp_path / "run"), joined.save_mat(tmp_path / "run.mat")
    assert rc.load(tmp_path / "run").reason.tolist() == ["out of range", ""]
    assert loadmat(tmp_path / "run.mat", squeeze_me=True)["reason"][0] == "out of range"


def test_a_checkpoint_keeps_reasons_and_assumptions(tmp_path, monkeypatch):
    model, run = isotropic(), FREE | {"seed": 0, "checkpoint": tmp_path / "run"}
    with monkeypatch.context() as patch:
        patch.setattr(giving_up, "MOST_PRODUCTS", 60)
        quietly(lambda: model.sample(1, **run))
    with pytest.warns(rc.RegcvxWarning) as caught:
        samples = model.sample(3, **run)
    assert samples.reason.tolist() == ["too many products", *["approximate method"] * 2]
    found = re.findall(r"\n- (.*?):", str(caught[0].message))
    assert found == ["approximate method (2)", "too many products (1)"]
    assert all("tests of the operator" in each for each in samples.assumes)


@pytest.mark.filterwarnings("ignore::regcvx.InterpolationWarning")
def test_chains_have_a_reason_for_each_draw_and_warn_of_their_warm_up(monkeypatch):
    model, solve = blur(rc.TV(), 8), rc.choice.ExactSolver.solve
    steps = iter(range(99))

    def out_of_range_at_first(self, objective, data, *rest):
        found = solve(self, objective, data, *rest)
        found.reason[:] = Reason.OUT_OF_RANGE * (next(steps) < 2)
        return found

    monkeypatch.setattr(rc.choice.ExactSolver, "solve", out_of_range_at_first)
    with pytest.warns(rc.RegcvxWarning, match=r"(?s)2 steps in warm-up.*out of range \(2\)"):
        chains = rc.gibbs(model, 3, warmup=2, start=normal(8), noise_precision=VAGUE, seed=0)
    assert chains.reason.tolist() == chains.assumes.tolist() == [[""] * 3] * 2


def test_a_reference_that_is_only_admm_is_not_called_exact(tmp_path):
    model = isotropic()
    draws = quietly(lambda: model.sample(60, seed=0, **FREE))
    reports = [
        quietly(lambda: rc.audit(model, "active-set", draws=4, seed=0, exact="matrix-free")),
        quietly(lambda: rc.accuracy(model, rc.ADMM(), at=[5], exact=draws[:4])),
        quietly(lambda: rc.compare(draws, model.sample(60, seed=1, solver=rc.ADMM()).x)),
    ]
    for text in (each.summary() for each in reports):
        assert "The reference is not exact" in text and not re.search(
            "exact (draws|dist|ones)", text
        )
    with pytest.raises(ValueError, match="solver"):
        rc.concatenate([draws, model.sample(1, seed=1)])


def approximate(**run):
    """The release before reasons wrote `approximate-v4.npz` and its checkpoint from this call."""
    model = denoise([[3, 1], [0, 2]], 0.5 * rc.TV(True))
    return quietly(lambda: model.sample(2, seed=0, **FREE, **run))


def test_older_files_get_the_reasons_that_their_flags_imply(tmp_path):
    data = Path(__file__).parents[1] / "data"
    resumed = approximate(
        checkpoint=shutil.copy(data / "reasons/approximate-v3.checkpoint", tmp_path)
    )
    fresh = approximate()
    for older in (rc.load(data / "reasons/approximate-v4.npz"), resumed):
        assert older.reason.tolist() == ["approximate method"] * 2
        assert np.array_equal(older.assumes, fresh.assumes) and fresh.assumes[0]
    older = rc.load(data / "reasons/trend-v4.npz")  # one draw on a line, and one out of range
    assert older.reason.tolist() == ["", "not recorded"]
    assert older.assumes.tolist() == ["not recorded", ""]


def test_every_reason_and_assumption_is_in_the_manual_and_has_a_remedy():
    page = (Path(__file__).parents[2] / "docs" / "certification.md").read_text(encoding="utf-8")
    for each in (*list(Reason)[1:], *Assumption):
        assert f"| `{each.phrase}` | {each.value} |" in page
    silent = {each.phrase for each in Reason if each not in troubles._REMEDIES}
    given_points = {"infeasible point", "not a minimizer", "another face"}
    assert silent == {"", "inexact solver", "iteration limit", *given_points}
