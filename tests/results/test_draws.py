"""Draws as data: slices, joins, derived quantities and predictions."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

import regcvx as rc
from tests.helpers import VAGUE, assert_close, assert_same_draws, blur, denoise, normal

MODEL = denoise(normal(2, 3), rc.TV() + rc.NonNegative(), order="F")


@pytest.fixture(scope="module")
def samples():
    return MODEL.sample(40, seed=0, solver="active-set")


def test_parts_keep_their_faces_and_identities_through_a_file(samples, tmp_path):
    mask, other = samples.face_dimension > 1, MODEL.sample(5, seed=2**70)
    rc.concatenate([samples[mask], other, samples[~mask][::-1]]).save(tmp_path / "run")
    found = rc.load(tmp_path / "run")
    assert found.seed is None and len(found) == 45 and found.unique.all()
    own = found[found.seeds == 0]
    assert_same_draws(own[np.argsort(own.index)], samples)
    assert "noise precision 1\n" in found.summary()


def test_what_cannot_be_joined_is_named(samples):
    others = {
        "same draws twice, such as draw 5 of seed 0": samples[5:7],
        "different models": MODEL.replace(cov=2).sample(2, seed=1),
        "solver": MODEL.sample(2, seed=1, solver=rc.ADMM(9, feasible=True)),
        "sampler": MODEL.solve_each(normal(2, 6)),
    }
    for cause, other in others.items():
        with pytest.raises(ValueError, match=cause):
            rc.concatenate([samples, other])
    with pytest.raises(ValueError, match="no draws"):
        samples[40:]
    with pytest.raises(TypeError, match=r"use \.x"):
        samples[:, 0]


@pytest.mark.parametrize("key", [None, True, np.False_, 1.0, "x", [0.0], [None], (None, 0)])
def test_a_key_that_picks_no_draws_is_refused(samples, key):
    for draws in (samples, rc.Draws(normal(2, 5, 3), chains=True)):
        with pytest.raises(TypeError, match="index with"):
            draws[key]


def test_columns_with_other_names_are_not_joined():
    def run(seed, columns):
        A = pd.DataFrame(normal(5, 2), columns=columns)
        return rc.Posterior(A, normal(5), noise_precision=1).sample(2, seed=seed)

    parts = [run(0, None), run(1, ["a", "b"]), run(2, ["b", "a"])]
    with pytest.raises(ValueError, match=r"parts\[1\] and parts\[2\].*names, such as 'a' and 'b'"):
        rc.concatenate(parts)
    with pytest.raises(ValueError, match="different names"):
        rc.concatenate([rc.Draws(normal(3, 2)), rc.Draws(normal(3, 2), ["a", "b"])])
    assert len(rc.concatenate(parts[:2])) == 4


@pytest.mark.parametrize("sampler", ["gibbs", "continuous"])
def test_markov_draws_are_joined_unless_their_values_repeat(sampler, tmp_path):
    def run(warmup, thin):
        model, settings = blur(rc.TV(), 8, 0.1), {"warmup": warmup, "thin": thin, "seed": 0}
        if sampler == "continuous":
            return rc.sample_continuous(model, 3, **settings)
        return rc.gibbs(model, 3, strength=rc.Gamma(9, 9), solver="active-set", **settings)

    runs = [run(*each) for each in [(0, 1), (2, 1), (3, 1), (0, 2), (1, 2), (4, 3)]]
    runs[1].save(tmp_path / "run")
    parts = [*runs, rc.load(tmp_path / "run"), runs[3][..., 1:] if sampler == "gibbs" else runs[3]]
    if sampler == "gibbs":
        parts += [runs[0][[0]], runs[0][[1]], runs[1][[1]], runs[1][[0], 1:], runs[0][::-1]]
        parts.append(rc.concatenate([runs[0][[0]], runs[2][[1]]]))
    for one, other in combinations(parts, 2):
        if one.index.shape[:-1] != other.index.shape[:-1]:
            continue
        rows = np.vstack([part.x.reshape(-1, 8) for part in (one, other)])
        if len(np.unique(rows.round(9), axis=0)) == len(rows):
            assert rc.concatenate([one, other]).index.size == len(rows)
        else:
            with pytest.raises(ValueError, match="same draws twice, such as step"):
                rc.concatenate([one, other])


def test_joined_draws_are_correlated_if_any_part_is():
    walk = rc.sample_continuous(blur(rc.TV()), 200, method="metropolis", seed=0).map(np.ones(32))
    joined = rc.concatenate([rc.Draws(walk.x[:1]), walk[1:]])
    assert joined.standard_error() == walk.standard_error() > 2 * walk.std() / 200**0.5


def test_chains_drop_a_warm_up_and_are_thinned(tmp_path):
    model, settings = blur(20 * rc.TV()), {"noise_precision": VAGUE, "seed": 0}
    chains = rc.gibbs(model, 20, warmup=0, solver="active-set", **settings)
    chains[:, 6:][:, 1::2].save(tmp_path / "run")
    later = rc.gibbs(model, 7, warmup=6, thin=2, solver="active-set", **settings)
    assert_same_draws(rc.load(tmp_path / "run"), later)
    assert_same_draws(rc.concatenate([chains[:, :9], chains[:, 9:]]), chains)
    assert_close(chains.map(np.eye(32)).standard_error(), chains.standard_error())
    noise = chains.predict(np.eye(32), chains.noise_precision, seed=0).x - chains.x
    assert np.std(noise * chains.noise_precision[..., None] ** 0.5) == pytest.approx(1, abs=0.1)


def test_every_form_of_map_gives_the_same_quantity(samples):
    weights, expected = np.array([[1, 0, 0], [0, 0, -1]]), samples.x[:, 0, 0] - samples.x[:, 1, 2]
    for function in (weights, weights.ravel("F"), lambda x: x[0, 0] - x[1, 2]):
        assert_close(samples.map(function).x, expected)
    frame = pd.DataFrame([weights.ravel("F")], index=["contrast"])
    for function in (frame, lambda x: {"contrast": x[0, 0] - x[1, 2]}):
        row = samples.map(function).to_frame().loc["contrast"]
        assert_close(row["upper"], np.quantile(expected, 0.975))
        assert_close(row["standard_error"], expected.std(ddof=1) / 40**0.5)
    with pytest.raises(ValueError, match="6 columns"):
        samples.map(np.eye(5))


def test_predictions_have_the_gaussian_spread():
    """A variance from 4,000 draws is off by a tenth about once in 100,000."""
    draws = rc.RegularizedGaussian([1, 2], [1, 4]).sample(4000, seed=0, solver="active-set")
    assert_close(draws.predict([[1, 1]]).x[:, 0], draws.x.sum(axis=1))
    new = draws.predict([[1, 1], [1, 0]], noise_precision=[0.25, 1], seed=0)
    np.testing.assert_allclose(new.std() ** 2, [9, 2], rtol=0.1)


@pytest.mark.parametrize("shape", [(), (1,), (4,), (3, 4)])
def test_anyones_draws_have_statistics_and_plots(shape):
    x = normal(60, *shape)
    draws = rc.Draws(x)
    assert_close(draws[10:].median(), np.median(x[10:], axis=0))
    lower, upper = draws.credible_interval(0.9, simultaneous=True)
    assert np.all(lower < np.quantile(x, 0.1, axis=0)) and np.shape(upper) == shape
    assert len(draws.to_frame()) == x[0].size and "MC error" in draws.summary()
    assert draws.plot(truth=x[0]).has_data() and len(rc.concatenate([draws, draws[:5]])) == 65
    with pytest.raises(ValueError, match="names must be"):
        rc.Draws(x, names=range(20))


def test_a_difference_within_the_error_bound_is_no_jump():
    f = 50 * rc.Wavelet("haar")
    model = rc.Posterior(np.eye(4), [1, 2, 3, 4], noise_precision=1, regularizer=f, shape=(2, 2))
    constant = model.sample(100, seed=0)
    assert not constant.jump_probability(0).any()
    assert not constant.jump_probability(0, bounds=True)[0].any()
    free = model.replace(regularizer=1e-9 * f).sample(20, seed=0)
    assert free.jump_probability(0).all() and free.jump_probability(0, bounds=True)[0].all()


@pytest.mark.parametrize("solver", ["clarabel", "active-set"])
def test_a_zero_that_general_rows_force_is_counted(solver):
    rows = np.pad(normal(3, 3), ((0, 0), (0, 1)))
    units = np.array([1, 1, 1, 1e-20])
    model = rc.RegularizedGaussian(units, units**2, regularizer=1e3 * rc.L1(rows))
    assert model.sample(30, seed=0, solver=solver).zero_probability().tolist() == [1, 1, 1, 0]


def test_a_simultaneous_band_holds_entries_that_never_left_their_bound():
    """One band's coverage has a standard deviation of 0.02, so the mean of 8 is sure to 0.03."""
    centre = np.r_[np.ones(10), np.full(1000, -3.0)]
    model, new = denoise(centre, rc.NonNegative()), np.maximum(centre + normal(2000, 1010), 0)
    shares = []
    for seed in range(8):
        samples = model.sample(100, seed=seed, solver="active-set")
        lower, upper = samples.credible_interval(simultaneous=True)
        shares.append(np.all((lower <= new) & (new <= upper), axis=1).mean())
    assert 0.92 < np.mean(shares) < 0.99 and lower.min() == 0
