"""The clock here moves only when a solver is called, by as much as each test says."""

import numpy as np
import pytest

import regcvx as rc
from regcvx.choice import outlook, prepare
from regcvx.sampling import pace
from regcvx.solvers.solve import ExactSolver
from tests.helpers import VAGUE, assert_same_draws, blur

QUIET = {"seed": 0, "progress": False}


@pytest.fixture
def timed(monkeypatch):
    """Return a function that sets the seconds of a draw, and gives the list of Clarabel's draws."""
    now, solve = [0.0], ExactSolver.solve

    def set_times(conic, active):
        solved = []

        def slowly(self, objective, data, count, start=None):
            now[0] += count * (conic if self.conic_first else active)
            solved.extend([1] * count * self.conic_first)
            return solve(self, objective, data, count, start)

        monkeypatch.setattr(ExactSolver, "solve", slowly)
        return solved

    monkeypatch.setattr(pace, "_clock", lambda: now[0])
    return set_times


RUNS = {
    "sample": lambda model: model.sample(100, **QUIET),
    "solve_each": lambda model: model.solve_each(model.perturbations(100, seed=0), progress=False),
    "gibbs": lambda model: rc.gibbs(model, 100, warmup=0, noise_precision=VAGUE, **QUIET),
    "coverage": lambda model: rc.coverage(model, np.ones(8), 50, 2, solver="clarabel", **QUIET),
    "tune": lambda model: rc.tune(
        model, strengths=np.geomspace(0.1, 10, 100), solver="clarabel", progress=False
    ),
}


@pytest.mark.parametrize("run", RUNS)
def test_a_long_run_is_stopped_early_if_the_warning_is_an_error(timed, run):
    solved = timed(1.0, 0.1)
    with pytest.raises(rc.SlowWarning, match=r"[23] min with solver='clarabel'.* 10 times as fast"):
        RUNS[run](blur(rc.TV(), 8))
    assert len(solved) <= 1 + 7 + 8  # the first batch, and one for each of two windows


def test_it_warns_once_and_changes_no_draw(timed):
    expected = blur(rc.TV(), 8).sample(100, **QUIET)
    timed(1.0, 0.1)
    with pytest.warns(rc.SlowWarning) as caught:
        assert_same_draws(blur(rc.TV(), 8).sample(100, **QUIET), expected)
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.parametrize(
    ("conic", "active", "solver"),
    [(0.5, 0.01, "clarabel"), (1.0, 0.25, "clarabel"), (1, 9, "auto"), (1, 9, "active-set")],
)
def test_no_warning_for_a_short_run_a_small_gain_or_autos_own_choice(
    timed, recwarn, conic, active, solver
):
    timed(conic, active)
    blur(rc.TV(), 8).sample(100, solver=solver, **QUIET)
    assert not [each for each in recwarn if each.category is rc.SlowWarning]


def test_a_long_run_of_few_draws_warns_too(timed):
    timed(3.0, 0.1)
    with pytest.warns(rc.SlowWarning, match="1 min with solver='clarabel'"):
        blur(rc.TV(), 8).sample(22, **QUIET)


def test_one_slow_window_is_forgiven(monkeypatch):
    objective, times = blur(rc.TV(), 8)._objective, iter([0, 30, 32, 34, 36])
    monkeypatch.setattr(pace, "_clock", lambda: next(times))
    watch = pace.watch_pace(objective, "clarabel", prepare(objective, "clarabel"), 1000)
    for draws in (1, 1, 200, 200, 200):
        watch.update(draws)
    assert watch.watching


def test_slow_draws_are_announced_before_the_first_and_workers_count(timed):
    solved, model = timed(0, 0), rc.testproblems.mri(32).posterior(50 * rc.Wavelet("db4"))
    with pytest.raises(rc.SlowWarning, match="takes 'matrix-free'"):
        model.sample(100, **QUIET)
    assert not solved
    assert pace.watch_pace(
        model._objective, "clarabel", model._solver("clarabel"), 100, 50
    ).watching


def test_one_solve_that_takes_minutes_is_announced(monkeypatch):
    monkeypatch.setattr(outlook, "_FACTORIZATIONS", 1e-6)
    with pytest.raises(rc.SlowWarning, match=r"'active-set'\. Use solver='auto'"):
        rc.testproblems.mri(32).posterior(rc.Wavelet("db4")).solve(solver="active-set")
