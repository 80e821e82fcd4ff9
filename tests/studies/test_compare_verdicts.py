"""Gross faults that ranks can't see, and right draws in every layout.

Where right draws must pass, another seed fails with a chance of at most alpha = 0.01.
"""

import tracemalloc

import numpy as np
import pytest

import regcvx as rc
from tests.helpers import denoise, normal

CENTRE = np.array([0.0, 1, -1, 0.5, 2])
CLIPPED = denoise(CENTRE, rc.NonNegative())


def chains(count, steps, correlation, seed=0):
    noise = normal(steps, count, 5, seed=seed)
    for k in range(1, steps):
        noise[k] = correlation * noise[k - 1] + (1 - correlation**2) ** 0.5 * noise[k]
    return np.maximum(CENTRE + noise, 0).swapaxes(0, 1)


def exact(model, count, seed):
    return model.sample(count, seed=seed, solver="active-set")


@pytest.mark.parametrize("wild", [-1e6, 1e6])
def test_one_impossible_draw_is_named(wild):
    model = rc.testproblems.catalogue()["deblurring-nonnegative"]
    x = exact(model, 300, 1).x.copy()
    assert rc.compare(model, x)
    x[137] = wild
    found = rc.compare(model, x)
    assert not found and found.findings[0].kind == "impossible draw"
    assert "draw 137" in found.summary()


def test_an_impossible_draw_is_seen_before_thinning():
    draws = chains(1, 3000, 0.9)[0]
    draws[1001, 2] = 12
    found = rc.compare(CLIPPED, draws)
    assert found.thinning > 10 and "draw 1001" in found.findings[0].statistic


@pytest.mark.parametrize("name", rc.testproblems.catalogue())
def test_no_exact_draw_is_impossible(name):
    model = rc.testproblems.catalogue()[name]
    found = rc.compare(model, exact(model, 30, 1), tolerance=1e-9)
    assert "impossible draw" not in [each.kind for each in found.findings]


def test_a_rare_false_mode_is_seen_without_the_model(tmp_path):
    exact(CLIPPED, 1200, 0).save(tmp_path / "run")
    draws = chains(1, 1000, 0)[0]
    draws[::50, 4] += 100
    found = rc.compare(rc.load(tmp_path / "run"), draws)
    assert not found and found.findings[0].kind == "extreme draws"


@pytest.mark.parametrize("place", [50.0, CENTRE.clip(0) + 0.3])
def test_a_stuck_chain_is_a_finding(place):
    draws = chains(8, 500, 0)
    draws[-1] = place
    found = rc.compare(CLIPPED, draws)
    assert not found and "chain 7, which never moves" in found.summary()


def test_a_long_run_that_is_worth_little_is_refused():
    with pytest.raises(ValueError, match=r"at least [\d,]+ steps"):
        rc.compare(CLIPPED, chains(1, 6000, 0.99))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_an_entrys_unit_changes_no_verdict(unit):
    units = np.array([1e3, 1e3, unit])
    model = rc.RegularizedGaussian(units * [3, 3, -2], units**2, regularizer=rc.NonNegative())
    draws = units * np.maximum([3, 3, -2] + normal(400, 3), 0)
    right = rc.compare(model, draws)
    assert right and right.detectable_shift > 1.2 * right._typical_shift
    for wrong in (-0.5, 0.5):
        draws[:, 2] = wrong * unit
        assert not rc.compare(model, draws)


LAYOUTS = {
    "draws first": (lambda d: d.swapaxes(0, 1), "draws, chains"),
    "interleaved": (lambda d: d.swapaxes(0, 1).reshape(-1, 5), "4 interleaved"),
    "identical": (lambda d: np.stack([d.reshape(-1, 5)] * 4), "identical"),
    "identical, end to end": (lambda d: np.vstack([d.reshape(-1, 5)] * 4), "identical"),
    "identical, draws first": (lambda d: np.stack([d.reshape(-1, 5)] * 4, 1), "identical"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_right_chains_pass_in_any_layout(layout):
    """Two false alarms in eight have a chance of 0.003."""
    change, words = LAYOUTS[layout]
    reference = exact(CLIPPED, 1000, 0)
    found = [rc.compare(reference, change(chains(4, 1000, 0.9, k))) for k in range(8)]
    assert sum(not each for each in found) <= 1 and all(words in str(each) for each in found)
    assert not rc.compare(reference, change(chains(4, 1000, 0.9)) * 2)


def test_pixels_in_the_other_order_are_named():
    model = denoise(np.arange(12.0).reshape(3, 4), rc.TV() / 4, order="F")
    with pytest.raises(ValueError, match="flattened in order 'C'"):
        rc.compare(model, exact(model, 200, 1).x.reshape(200, 12))


def test_draws_with_the_references_own_seed(tmp_path):
    model = denoise(normal(150), rc.TV())
    reference = exact(model, 500, 0)
    for draws in (reference, reference.x[20:300] + 1e-12):
        found = rc.compare(reference, draws)
        assert found and "seed" in found.summary()
    reference.save(tmp_path / "run")
    with pytest.raises(ValueError, match="own seed"):
        rc.compare(rc.load(tmp_path / "run"), reference)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_output_of_arviz_extract():
    import arviz

    draws, reference = chains(2, 200, 0), exact(CLIPPED, 400, 0)
    data = rc.Draws(draws, chains=True).to_arviz()
    assert rc.compare(reference, arviz.extract(data)).findings == (
        rc.compare(reference, draws).findings
    )
    assert rc.compare(reference, arviz.extract(data, num_samples=90)).count == 90


@pytest.mark.filterwarnings("ignore::regcvx.NonUniqueWarning")
def test_only_what_all_minimizers_share_is_judged():
    rng = np.random.default_rng(0)
    seen = np.eye(144)[rng.random(144) < 0.5]
    model = rc.Posterior(
        seen, seen @ rng.random(144), noise_precision=2500, regularizer=12 * rc.TV(), shape=(12, 12)
    )
    samples = model.sample(100, seed=1)
    assert not samples.unique.any() and "not unique in 100 draws" in samples.summary()
    found = rc.compare(model, samples)
    assert found and found.shared_only and "not unique" in found.summary()
    unseen = ~seen.any(axis=0).reshape(12, 12)
    assert not rc.compare(found.exact, samples.x + unseen * normal(100, 12, 12) / 3)
    report = rc.audit(model, "clarabel", draws=10, seed=0)
    assert report.statistics["wrong_face"].value == 0 and report.error.max() < 1e-10
    assert report.not_unique == 10 and "not unique" in report.summary()


def test_a_million_draws_take_bounded_memory():
    model = denoise([0.0, 1], rc.NonNegative())
    draws = np.maximum([0, 1] + normal(1_000_000, 2), 0)
    tracemalloc.start()
    found, peak = rc.compare(model, draws), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found and peak < 2.5e8
