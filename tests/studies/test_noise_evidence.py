"""Data that say nothing of the noise, and data that say nothing of the strength."""

import numpy as np
import pytest

import regcvx as rc
from tests.helpers import VAGUE, normal

Y, EYE = np.repeat([0.0, 3], 100) + 0.5 * normal(200), np.eye(200)
STORED = {
    "as complex": (EYE, Y + 0j),
    "after two FFTs": (EYE, np.fft.ifft(np.fft.fft(Y))),
    "padded": (np.vstack([EYE, 0 * EYE]), np.append(Y, 0 * Y)),
}


def model(A, b):
    return rc.Posterior(A, b, noise_precision=1, regularizer=rc.TV())


def by_tune(A, b):
    return rc.tune(model(A, b), estimate_noise=True).noise_precision ** -0.5


def by_gibbs(A, b):
    settings = {"warmup": 30, "chains": 1, "seed": 0, "solver": "active-set", "strength": 30.0}
    return (
        rc.gibbs(model(A, b), 60, noise_precision=VAGUE, **settings).noise_precision.mean() ** -0.5
    )


@pytest.mark.parametrize("estimate", [by_tune, by_gibbs])
@pytest.mark.parametrize("form", STORED)
def test_rows_without_evidence_leave_the_noise_level_as_it_is(form, estimate):
    """A chain's estimate has a standard error of 0.7%, so 5% is passed with probability 1e-6."""
    assert estimate(*STORED[form]) == pytest.approx(estimate(EYE, Y), rel=0.05)


@pytest.mark.filterwarnings("ignore::regcvx.EndOfPathWarning")
@pytest.mark.parametrize("estimate", [by_tune, by_gibbs])
def test_the_fourier_transform_of_real_data_gets_a_warning(estimate):
    with pytest.warns(rc.InputWarning, match="repeat each other.*Fourier transform of real data"):
        estimate(np.fft.fft(EYE, norm="ortho"), np.fft.fft(Y, norm="ortho"))


@pytest.mark.filterwarnings("ignore::regcvx.EndOfPathWarning")
def test_replicates_and_counts_get_none():
    twice = np.vstack([EYE, EYE])
    assert by_tune(twice, np.tile(Y, 2) + normal(400, seed=1)) > 0.5
    assert by_tune(twice, np.round(np.tile(Y, 2) + 0.3 * normal(400, seed=1))) > 0.3


def without_structure():
    r = np.random.default_rng(1)
    A, b = r.random((40, 5)), r.normal(size=40)
    yield rc.Posterior(A, b, noise_precision=1, regularizer=rc.L1() + rc.NonNegative())
    yield model(EYE, np.full(200, 0.1))
    yield model(EYE, 1 + 1e-9 * Y)


@pytest.mark.parametrize("given", list(without_structure()))
def test_without_structure_the_noise_sets_the_strength(given):
    """With 0.7 of all draws on that face, under half of 200 are with probability 1e-9."""
    with pytest.warns(rc.EndOfPathWarning, match="no structure"):
        tuned = rc.tune(given)
    shares = tuned.posterior.sample(200, seed=1, solver="active-set").face_frequencies()
    assert 0.1 < tuned.strength < 100 and shares[tuned.posterior.solve().face] > 0.5
