"""A certificate is made for a draw as it was drawn, and for no other x."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import regcvx as rc
from regcvx import checker
from tests.helpers import blur, denoise, normal

pytestmark = pytest.mark.filterwarnings("ignore::regcvx.NonUniqueWarning")
ROWS = normal(2, 4)


def wide(f, rows=3, seed=0):
    return rc.Posterior(normal(rows, 8, seed=seed), normal(rows), noise_precision=9, regularizer=f)


MODELS = {
    "a face": lambda: blur(20 * rc.TV()),
    "a bound alone": lambda: denoise(normal(4, 4), 0.4 * rc.TV(isotropic=True)),
    "auxiliary variables": lambda: denoise(normal(5), rc.L1Ball(1)),
    "many minimizers": lambda: wide(rc.NonNegative()),
    "many, with auxiliary variables": lambda: wide(rc.L1Ball(30), seed=1),
    "zero": lambda: denoise(normal(4), 50 * rc.L1(normal(4, 4))),
}


def drawn(model, solver="active-set"):
    return model.sample(2, seed=0, solver=solver)


def moved(samples, step):
    return replace(samples, x=samples.x + step)


def claimed(certificate):
    return certificate.arrays["error_bound"][0]


@pytest.mark.parametrize("solver", ["active-set", "clarabel"])
@pytest.mark.parametrize("name", MODELS)
def test_a_draw_is_accepted_until_it_is_altered(name, solver):
    samples = drawn(MODELS[name](), solver)
    for i in range(2):
        checked = rc.check(certificate := samples.certificate(i))
        assert checked.distance <= claimed(certificate) <= samples.error_bound[i] + 1e-15
    for step in (1e-9, 0.5):
        with pytest.raises(ValueError, match="was altered, or is not of this model") as error:
            moved(samples, step * np.eye(1, samples.x[0].size).reshape(samples.shape)).certificate(
                0
            )
        assert not isinstance(error.value, rc.UnsupportedError)


def test_a_draw_with_another_s_data_is_refused():
    samples = drawn(MODELS["a face"]())
    with pytest.raises(ValueError, match="altered"):
        replace(samples, x=samples.x[::-1]).certificate(0)
    with pytest.raises(ValueError, match="altered"):
        moved(samples, np.nan).certificate(0)


def test_an_alteration_is_refused_as_soon_as_it_passes_the_bound():
    """The minimizer of ½ (3 x − 2)² + |x| is 5/9."""
    model = rc.Posterior([[3]], [2], noise_precision=1, regularizer=rc.L1())
    samples = replace(model.solve_each([[2]]), error_bound=np.array([1e-6]))
    checked = rc.check(moved(samples, 0.999e-6).certificate(0))
    truth = Fraction(samples.x[0, 0] + 0.999e-6) - Fraction(5, 9)
    assert truth <= checked.distance < truth + Fraction(1, 10**30)
    with pytest.raises(ValueError, match="altered"):
        moved(samples, 1.001e-6).certificate(0)


def test_an_alteration_within_the_checker_s_own_radius_is_refused():
    """Rows that are dependent to rounding leave both the solver and the checker a wide radius."""
    f = 5 * rc.L1(np.vstack([ROWS, 0.1 * ROWS[0] + 0.3 * ROWS[1]]))
    samples = drawn(denoise(normal(4), f))
    bound, checked = samples.error_bound[0], rc.check(samples.certificate(0))
    assert checked.error_bound > bound > 1e-9
    assert 1.1 * checked.distance < claimed(samples.certificate(0)) < 1.2 * checked.distance
    for step in (1.1 * bound, 1.9 * bound, 10 * bound):
        with pytest.raises(ValueError, match="altered"):
            moved(samples, step).certificate(0)


@pytest.mark.parametrize("name", ["a face", "many minimizers"])
def test_an_alteration_is_refused_where_no_witness_is_accepted(name, monkeypatch):
    samples = drawn(MODELS[name]())
    monkeypatch.setattr(checker, "check", lambda _: rc.Checked(False, "no"))
    assert claimed(samples.certificate(0)) == samples.error_bound[0]
    with pytest.raises(ValueError, match="altered"):
        moved(samples, 1e-9).certificate(0)


def test_a_move_that_keeps_the_fit_is_accepted_only_while_it_is_a_minimizer():
    """Every x ≥ 0 with x₀ + x₁ = 2 minimizes ½ (x₀ + x₁ − 3)² + ‖x‖₁."""
    model = rc.Posterior([[1, 1]], [3], noise_precision=1, regularizer=rc.L1())
    samples = model.solve_each([[3]])
    assert rc.check(replace(samples, x=np.array([[0.5, 1.5]])).certificate(0)).distance < 1e-14
    with pytest.raises(ValueError, match="altered"):
        replace(samples, x=np.array([[-0.5, 2.5]])).certificate(0)


@pytest.mark.parametrize("bound", [np.inf, np.nan], ids=["infinite", "from an old file"])
@pytest.mark.parametrize("name", ["a face", "many minimizers"])
def test_a_draw_with_no_bound_gets_the_checker_s(name, bound):
    samples = replace(drawn(MODELS[name](), "clarabel"), error_bound=np.full(2, bound))
    checked = rc.check(certificate := samples.certificate(0))
    assert checked.distance <= claimed(certificate) < 1e-12


def test_a_matrix_free_draw_is_not_taken_for_an_altered_one():
    def convolve(x):
        return np.fft.irfft(np.fft.rfft(np.ravel(x)) / (1 + np.arange(17.0)), 32)

    A = LinearOperator((32, 32), convolve, convolve, dtype=float)
    model = rc.Posterior(A, normal(32), noise_precision=100, regularizer=rc.TV())
    samples = drawn(model, "matrix-free")
    assert samples.certified[0] and rc.check(samples.certificate(0)).accepted
