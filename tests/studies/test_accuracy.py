import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat

import regcvx as rc
from tests.helpers import assert_close, blur, denoise, normal

MODEL = denoise([0.0, 1.0, -1.0], rc.NonNegative())


def halving(point):
    """After k steps, x is the minimizer plus 2⁻ᵏ in every entry. One array is reused."""
    x = point.clip(0) + 1
    while True:
        x += (point.clip(0) - x) / 2
        yield x


def test_every_figure_has_its_closed_form():
    study = rc.accuracy(MODEL, halving, at=[10, 1, 3], draws=50, seed=0)
    assert list(study.reports) == [1, 3, 10]
    zeros = study.exact.zero_probability().max()
    for count, report in study.reports.items():
        found = {name: value for name, (value, _) in report.statistics.items()}
        assert_close([found["error"], found["band_bias"]], 2.0**-count)
        assert_close(found["rms_error"], 3**0.5 * 2.0**-count)
        assert_close(found["zero_bias"], -zeros)
        assert report.seconds > 0
    assert study.sufficient is None and "no count" in study.summary()


def test_a_solver_states_its_own_face_and_runs_once_for_each_draw():
    steps = []

    def with_signs(point):
        for x in halving(point):
            steps.append(1)
            yield x, {"NonNegative": np.sign(point.clip(0))}

    study = rc.accuracy(MODEL, with_signs, at=[1, 12, 20], draws=30, seed=0)
    assert len(steps) == 30 * 20
    assert study.reports[1].statistics["wrong_face"].value == 0
    assert study.reports[1].statistics["zero_bias"].value == 0
    assert study.sufficient == 12 and "From 12 iterations" in study.summary()


def test_a_generator_that_ends_keeps_its_last_answer():
    study = rc.accuracy(MODEL, lambda z: iter([z, z.clip(0)]), at=[1, 5], draws=20, seed=0)
    assert study.reports[5].error.max() == 0 < study.reports[1].error.max()


def test_admm_and_a_mapping_agree_with_audit():
    model = blur(20 * rc.TV())
    study = rc.accuracy(model, rc.ADMM(rho=200), at=[5, 50], draws=20, seed=3)
    named = rc.accuracy(model, {"rough": rc.ADMM(5, 200), "exact": "osqp"}, exact=study.exact)
    own = model.sample(20, seed=3, solver=rc.ADMM(5, 200))
    assert np.array_equal(study.reports[5].x, own.x)
    assert np.array_equal(named.reports["rough"].x, own.x)
    bias = own.jump_probability() - study.exact.jump_probability()
    assert_close(abs(study.reports[5].statistics["jump_bias"].value), np.abs(bias).max())
    assert "for: exact." in named.summary() and len(named.plot()) == 3


def test_the_table_is_saved_in_each_format(tmp_path):
    study = rc.accuracy(MODEL, halving, at=[1, 2], draws=10, seed=0)
    for name in ("study.csv", "study.mat", "study.npz"):
        study.save(tmp_path / name)
    expected = study.to_frame()["rms_error"]
    assert_close(pd.read_csv(tmp_path / "study.csv")["rms_error"], expected)
    assert_close(loadmat(tmp_path / "study.mat")["rms_error"].ravel(), expected)
    assert_close(np.load(tmp_path / "study.npz")["rms_error"], expected)


def test_a_slice_of_exact_draws_keeps_its_own_perturbations():
    exact = MODEL.sample(30, seed=0)[10::2]
    assert rc.audit(MODEL, lambda z: z.clip(0), exact=exact).error.max() < 1e-14


@pytest.mark.parametrize(
    ("solver", "at", "cause"),
    [
        (halving, None, "at must list"),
        (halving, [0], "at least 1"),
        (lambda z: z, [1], "must yield"),
        (lambda z: iter([(z, [1, 0])]), [1], "for each row"),
        ({"a": halving}, None, "rc.accuracy"),
        (normal(3, 3), [1], "generator function"),
    ],
)
def test_wrong_input_is_named(solver, at, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        rc.accuracy(MODEL, solver, at=at, draws=3, seed=0)
