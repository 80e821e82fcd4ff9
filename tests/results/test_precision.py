"""Monte Carlo errors against the scatter of repeated runs. Each band is 4 standard errors."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal, stats

import regcvx as rc
from tests.helpers import assert_close, denoise, normal


@pytest.fixture(scope="module")
def repeated():
    """Each of 400 entries is a run of its own."""
    return denoise(np.ones(400), rc.NonNegative()).sample(1000, seed=0, solver="active-set")


@pytest.mark.parametrize("name", ["mean", "median", "std", "zero_probability", 0.975])
def test_an_error_is_the_scatter_of_its_statistic(repeated, name):
    values = np.quantile(repeated.x, name, axis=0) if name == 0.975 else getattr(repeated, name)()
    assert repeated.standard_error(name).mean() == pytest.approx(values.std(), rel=0.15)


def test_a_quantile_within_an_atom_has_no_error(repeated):
    assert not repeated.standard_error(0.025).any()


def test_errors_have_their_statistics_shapes():
    samples = denoise(normal(3, 4), rc.TV() + rc.Box(0, 1)).sample(30, seed=0)
    for error, share in (
        (samples.standard_error("jump_probability", axis=1), samples.jump_probability(1)),
        (samples.standard_error("bound_probability"), samples.bound_probability()),
        (samples.standard_error("active_probability")["TV"], samples.active_probability()["TV"]),
    ):
        assert_close(error, np.sqrt(share * (1 - share) / 29))
    with pytest.raises(ValueError, match="statistic must be"):
        samples.standard_error("mode")


@pytest.mark.parametrize("name", ["mean", "median"])
def test_a_chain_counts_by_its_effective_size(name):
    model = denoise(9 * normal(400), rc.L1())
    chains = rc.gibbs(model, 1, warmup=0, chains=2, strength=rc.Gamma(1e6, 1e6), seed=0)
    x = signal.lfilter([1], [1, -0.8], normal(2, 1050, 400), axis=1)[:, 50:]
    chains = replace(chains, x=x, certified=np.ones((2, 1000), dtype=bool))
    scatter = getattr(chains, name)().std()
    assert chains.standard_error(name).mean() == pytest.approx(scatter, rel=0.15)


@pytest.mark.parametrize(("entries", "count"), [(3, 2000), (60, 2000), (2000, 500)])
def test_a_simultaneous_band_holds_new_draws_at_its_level(entries, count):
    centre = normal(entries)
    samples = denoise(centre, rc.NonNegative()).sample(count, seed=0, solver="active-set")
    lower, upper = samples.credible_interval(0.9, simultaneous=True)
    inside = stats.norm.cdf(upper - centre) - np.where(lower > 0, stats.norm.cdf(lower - centre), 0)
    assert lower.min() == 0 and inside.prod() == pytest.approx(0.9, abs=5 * (0.09 / count) ** 0.5)
