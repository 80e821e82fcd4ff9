"""Every test is seeded. Where a right sampler must pass, another seed fails with chance alpha."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import regcvx as rc
from tests.helpers import denoise, normal
from tests.random_models import plain_solve

CENTRE = np.array([0.0, 1, -1, 0.5, -9])
CLIPPED = denoise(CENTRE, rc.NonNegative())
PROBLEM = rc.testproblems.deblurring()


def clipped(count, seed, shift=0.0):
    """Exact draws by their closed form: with atoms, and with a constant entry."""
    return np.maximum(CENTRE + shift + normal(count, 5, seed=seed), 0)


def chain(count, seed, correlation):
    noise = normal(count, 5, seed=seed)
    for k in range(1, count):
        noise[k] = correlation * noise[k - 1] + (1 - correlation**2) ** 0.5 * noise[k]
    return np.maximum(CENTRE + noise, 0)


def exact(model, count, seed):
    return model.sample(count, seed=seed, solver="active-set")


@pytest.fixture(scope="module")
def deblurred():
    return exact(PROBLEM.posterior(20 * rc.TV()), 1200, 99)


@pytest.mark.parametrize(("repeats", "correlation"), [(150, 0.0), (60, 0.7)])
def test_the_rate_of_false_alarms(repeats, correlation):
    """The bound on the count fails by chance once in 1,000, if the rate is exactly alpha."""
    settings = {"alpha": 0.1, "tolerance": 0}
    found = [
        rc.compare(CLIPPED, chain(400 if correlation else 60, k, correlation), seed=k, **settings)
        for k in range(repeats)
    ]
    assert 0 < sum(not each for each in found) <= stats.binom.isf(1e-3, repeats, 0.1)
    assert np.mean([each.thinning > 1 for each in found]) == pytest.approx(
        np.ceil(correlation), abs=0.1
    )


def solved_with_less_noise(model):
    b_hat = PROBLEM.b + 0.9 * (model.perturbations(1000, seed=0).b_hat - PROBLEM.b)
    return [model.solve(row, solver="active-set").x for row in b_hat]


FAULTS = {
    "noise": solved_with_less_noise,
    "strength": lambda _: exact(PROBLEM.posterior(24 * rc.TV()), 1000, 0),
    "ADMM": lambda model: model.sample(1000, seed=0, solver=rc.ADMM(20, 200)),
    "Laplace": lambda model: rc.sample_continuous(model, 1000, seed=0),
    "shuffled": lambda model: np.random.default_rng(0).permuted(exact(model, 1000, 0).x, axis=0),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_sampler_is_caught(deblurred, fault):
    draws = FAULTS[fault](PROBLEM.posterior(20 * rc.TV()))
    found = rc.compare(deblurred, draws)
    assert not found.consistent and found.p_value <= 0.01
    assert found.findings[0].statistic in found.summary() and "NOT" in found.summary()
    with pytest.raises(AssertionError) as caught:
        rc.assert_consistent(deblurred, draws, alpha=0.01)
    assert str(caught.value) == found.summary()


def test_right_draws_pass_though_their_zeros_are_only_small(deblurred):
    model = PROBLEM.posterior(20 * rc.TV())
    looped = [plain_solve(model, row)[1] for row in model.perturbations(150, seed=0).b_hat]
    rc.assert_consistent(deblurred, looped)
    rough = exact(model, 1000, 0).x + 1e-2 * np.sign(normal(1000, 128))
    assert not rc.compare(deblurred, rough)
    rc.assert_consistent(deblurred, rough, tolerance=1e-2)


def test_a_pass_says_what_it_could_have_missed():
    """If 9 in 10 are caught, fewer than 20 of 30 are with a chance of 1e-4."""
    model = denoise(CENTRE + 20, rc.NonNegative())
    found = rc.compare(model, clipped(300, 0, 20))
    assert found.consistent and f"{found.detectable_shift:.2g} standard" in found.summary()

    def caught(share):
        shift = 20 + share * found.detectable_shift * np.eye(5)[2]
        return sum(not rc.compare(model, clipped(300, k, shift), seed=k) for k in range(30))

    assert caught(1) >= 20 > caught(0.3)


def test_every_container_gives_the_same_answer():
    model = denoise(normal(2, 3), rc.TV(), order="F")
    samples, reference = exact(model, 60, 1), exact(model, 300, 2)
    labelled = xr.DataArray(np.moveaxis(samples.x, 0, -1), dims=["row", "column", "draw"])
    flat = samples.x.reshape(60, 6, order="F")
    forms = [samples.x.tolist(), samples.x.reshape(2, 30, 2, 3), flat, samples.to_arviz(), labelled]
    expected = rc.compare(reference, samples)
    assert [rc.compare(reference, form).findings for form in forms] == [expected.findings] * 5


def test_a_reference_from_a_file_still_sees_the_kinks(tmp_path):
    exact(denoise(normal(8), rc.TV()), 500, 0).save(tmp_path / "run")
    found = rc.compare(rc.load(tmp_path / "run"), exact(denoise(normal(8), rc.TV() / 2), 300, 1))
    assert "active kinks" in [each.kind for each in found.findings if each.p_value <= 0.01]
    assert "no model" in found.summary()


@pytest.mark.parametrize(
    ("draws", "cause"),
    [
        (clipped(50, 0).T, "last axis"),
        (np.where(normal(50, 5) > 2, np.nan, 0), "NaN"),
        (clipped(5, 0), "too few"),
        (clipped(1, 0)[0], "one draw"),
        (normal(50, 4), r"shape \(count, 5\)"),
        (chain(60, 0, 0.999), "Markov chain"),
    ],
)
def test_bad_draws_are_told_their_cause(draws, cause):
    with pytest.raises(ValueError, match=cause):
        rc.compare(CLIPPED, draws)


def test_a_reference_must_be_exact():
    with pytest.raises(ValueError, match="exact solver"):
        rc.compare(denoise(CENTRE, rc.L1()).sample(99, solver=rc.ADMM(5)), clipped(50, 0))
    with pytest.raises(TypeError, match="reference must be"):
        rc.compare("lasso", clipped(50, 0))


@pytest.mark.parametrize("shape", [(1,), (7,), (4, 5), (2, 3, 4)])
def test_the_figure(shape):
    model = denoise(normal(*shape), rc.L1())
    found = rc.compare(model, exact(model, 100, 0).x + 1)
    assert found.plot()[2].get_title() == "not consistent"


@pytest.mark.parametrize(("count", "size"), [(320, 4000), (10_000, 128)])
def test_two_sets_of_ten_megabytes_take_little_more(count, size):
    model = denoise(normal(size), rc.L1())
    reference, draws = exact(model, count, 0), exact(model, count, 1).x
    tracemalloc.start()
    found, peak = rc.compare(reference, draws), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.consistent and peak < 7 * draws.nbytes


def test_rare_events_do_not_hide_a_gross_fault_in_few_draws():
    centre = np.append(np.full(20, 9.0), np.full(200, -2.5))
    draws = np.maximum(centre + np.where(centre > 0, 0.5, 1) * normal(20, 220), 0)
    assert not rc.compare(denoise(centre, rc.NonNegative()), draws, alpha=0.001)
