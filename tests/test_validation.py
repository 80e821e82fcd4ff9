"""The validation package's own machinery. `python -m validation` runs the claims themselves."""

import cvxpy as cp
import numba
import numpy as np
import pytest
from scipy import stats

import regcvx as rc
from regcvx.sampling import independent
from validation import clock
from validation.__main__ import main
from validation.benchmarks import peers
from validation.breadth import peer
from validation.breadth.models import Recipe
from validation.claims.statistics import intervals
from validation.claims.suite import LEVEL
from validation.report import Report


@pytest.mark.parametrize("p", [1e-3, 0.3, 0.5])
def test_intervals_miss_no_more_often_than_stated(p):
    counts = np.arange(301)
    missed = [
        not lower[0] <= p <= upper[0] for lower, upper in (intervals([k], 300) for k in counts)
    ]
    assert 0 < stats.binom.pmf(counts, 300, p) @ missed <= LEVEL


def test_a_sampler_with_the_wrong_noise_fails_the_suite(tmp_path, monkeypatch):
    arguments = ["--only", "full_support", "face_density", "--out", str(tmp_path)]
    noise = independent.noise
    assert main(arguments) == 0
    monkeypatch.setattr(independent, "noise", lambda *a: 1.1 * noise(*a))
    assert main(arguments) == 1
    assert "FAIL" in (tmp_path / "validation.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("compiled", [False, True])
def test_the_benchmarks_peers_solve_the_same_problem(compiled):
    work = peers.Work(rc.testproblems.tomography(6), 2, nonnegative=True)
    x, _ = peers.cvxpy_loop(work, work.model().perturbations(2, seed=0).b_hat, "CLARABEL", compiled)
    assert rc.audit(work.model(), x, seed=0).error.max() < 1e-3
    assert not peers.has_cuqipy(None)


@pytest.mark.parametrize("number", range(6))
def test_the_peers_one_problem_is_each_draws_own(number):
    model = rc.Posterior(**Recipe.draw(7, number, 0.2).arguments())
    at = peer.parametrized(model)
    for draw in (0, 1):
        assert at(draw).is_dpp()
        expected = peer.plain(model, draw).solve(cp.CLARABEL)
        assert at(draw).solve(cp.CLARABEL) == pytest.approx(expected, rel=1e-5)


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
def test_a_timing_that_compiles_is_repeated():
    kernel, calls = numba.njit(lambda x: x + 1), []
    clock.warm(lambda: calls.append(kernel(1)))
    assert len(calls) == 2
    clock.warm(lambda: calls.append(kernel(1)))
    assert len(calls) == 3


def test_work_is_stopped_at_its_limit():
    with pytest.raises(clock.OutOfTime), clock.limit(0.01):
        sum(1 for _ in range(10**9))


@pytest.mark.parametrize(
    ("changes", "named"),
    [("", "commit abc1234"), (" M regcvx/a.py", "commit abc1234, with changes")],
)
def test_a_report_names_the_commit_that_it_was_run_on(changes, named, tmp_path, monkeypatch):
    answers = {"rev-parse": "abc1234\n", "status": changes}
    monkeypatch.setattr("subprocess.check_output", lambda command, **_: answers[command[1]])
    Report(tmp_path, "page").write("# A page")
    assert (tmp_path / "page.md").read_text().endswith(f"This page was generated at {named}.\n")
