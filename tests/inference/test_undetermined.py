import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import regcvx as rc
from tests.helpers import blur, normal

pytestmark = pytest.mark.filterwarnings("ignore:the minimizer (is not|may not be) unique in")


def gappy(b, f, draws=20, precision=1e4, solver="auto"):
    b = np.array(b, dtype=float)
    model = rc.Posterior(
        np.eye(b.size), b, noise_precision=precision, regularizer=f, missing="drop", shape=b.shape
    )
    return model.sample(draws, seed=0, solver=solver)


@pytest.mark.parametrize("solver", ["auto", "clarabel", "osqp", rc.ADMM()])
def test_the_band_of_a_gap_warns_and_names_it(solver):
    samples = gappy([0, np.nan, 10], rc.TV(), solver=solver)
    assert samples.undetermined().tolist() == [False, True, False]
    for band in (samples.credible_interval, samples.interval_width, samples.to_frame):
        with pytest.warns(rc.NonUniqueWarning, match=r"1 of 3 entries \(\[1\]\)"):
            band()
    assert "not determined  1 of 3 entries ([1])" in samples.summary()


def test_a_gap_that_the_penalty_fills_in_one_way_is_not_named():
    samples = gappy([0, np.nan, 10, 10, 20, 0, np.nan, 0, 20], 100 * rc.TV(), precision=100)
    flat = samples[samples.x[:, 5] == samples.x[:, 7]]
    assert len(flat) and np.flatnonzero(flat.undetermined()).tolist() == [1]
    assert not blur(20 * rc.TV()).sample(3, seed=0).undetermined().any()


def test_an_images_entries_are_those_whose_range_cvxpy_finds_open():
    image = np.add.outer(np.arange(6), np.arange(6)) // 4 + 0.0
    image[1:4, 1:5] = np.nan
    samples, seen = gappy(image, 40 * rc.TV(), 1, 100), ~np.isnan(image)
    x, goal, draw = cp.Variable((6, 6)), cp.Parameter((6, 6)), samples.x[0]
    variation = cp.sum(cp.abs(cp.diff(x, axis=0))) + cp.sum(cp.abs(cp.diff(x, axis=1)))
    x.value = draw
    limits = [x[seen] == draw[seen], variation <= variation.value + 1e-10]
    problem, expected = cp.Problem(cp.Maximize(cp.vdot(goal, x)), limits), np.zeros((6, 6), bool)
    for place in np.argwhere(~seen):
        ends = []
        for way in (1, -1):
            goal.value = way * np.outer(*np.eye(6)[place])
            ends.append(problem.solve(cp.SCIPY))
        expected[tuple(place)] = sum(ends) > 1e-6
    assert 0 < expected.sum() < np.sum(~seen) and np.array_equal(samples.undetermined(), expected)


@pytest.mark.parametrize("f", [3 * rc.L1(), 3 * rc.GroupNorm([[0, 1], [2, 3], [4]]), rc.L1Ball(5)])
@pytest.mark.filterwarnings("ignore::regcvx.UncertifiedWarning")  # repeated groups have no face
def test_repeated_columns_are_named_and_their_sum_is_determined(f):
    X = normal(30, 3) * [1, 1, 1e3]
    frame = pd.DataFrame(X[:, [0, 1, 0, 1, 2]], columns=["a", "b", "a2", "b2", "c"])
    model = rc.Posterior(frame, X @ [4, 3, 0.01], noise_precision=1, regularizer=f)
    samples = model.sample(4, seed=0, solver="auto")
    with pytest.warns(rc.NonUniqueWarning, match=r"4 of 5 entries \(a, b, a2, b2\)"):
        samples.credible_interval()
    samples.map([1, 0, 1, 0, 1]).credible_interval()
    samples.predict(frame, 1.0).credible_interval()
    with pytest.warns(rc.NonUniqueWarning, match="this quantity"):
        samples.map(lambda x: x[0]).credible_interval()


def test_files_pickles_joins_and_refits_keep_the_entries(tmp_path):
    samples = gappy([0, np.nan, 10], rc.TV())
    samples.save(tmp_path / "draws.npz")
    samples.refit().save(tmp_path / "refits.npz")
    loaded = rc.load(tmp_path / "draws.npz")
    joined = rc.concatenate([loaded[:5], samples[5:]])
    for each in (
        loaded[3:],
        pickle.loads(pickle.dumps(samples[:])),
        joined,
        rc.load(tmp_path / "refits.npz"),
    ):
        assert each.undetermined().tolist() == [False, True, False]


def test_draws_that_cannot_name_the_entries_still_warn(tmp_path):
    samples = gappy([0, np.nan, 10], rc.TV())
    older = pickle.loads(pickle.dumps(samples))
    older.__dict__.update(_rivals=None, _rival_pairs=None)  # as from a file of version 4
    older.map(np.sum).save(tmp_path / "sum.npz")
    for each in (older, older.map(np.sum)[2:], rc.load(tmp_path / "sum.npz")):
        with pytest.warns(rc.NonUniqueWarning, match="isn't known which entries"):
            each.credible_interval()
    b = [0, np.nan, 10]
    model = rc.Posterior(np.eye(3), b, noise_precision=1e4, regularizer=rc.TV(), missing="drop")
    assert older.refit(model=model).undetermined().tolist() == [False, True, False]


@pytest.mark.parametrize(("threshold", "is_open"), [(-1, False), (1, True), (9, True), (11, False)])
def test_an_event_is_open_if_the_gaps_range_holds_its_threshold(threshold, is_open):
    assert gappy([0, np.nan, 10], rc.TV()).map(lambda x: x[1] > threshold).undetermined() == is_open


@pytest.mark.parametrize("b", [[0, np.nan, 10], [[0, np.nan, 10], [0, np.nan, 10]]])
def test_plots_mark_them(b):
    samples = gappy(b, rc.TV(), 4)
    for ax in (samples.plot(), samples.plot_interval_width(), samples.map(np.nansum).plot()):
        assert "not determined" in [text.get_text() for text in ax.get_legend().get_texts()]
        assert any(each.get_hatch() for each in (*ax.patches, *ax.collections))
