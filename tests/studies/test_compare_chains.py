"""Hierarchical samplers, and other references than a model.

Every test is seeded. Where a right sampler must pass, another seed fails with chance alpha, which
is 0.01 unless it is given. The Gibbs sampler under test shares no code with `rc.gibbs`.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import regcvx as rc
from regcvx.inputs.arrays import Grid
from regcvx.studies.compare.reading import read_draws
from tests.helpers import VAGUE, denoise, normal
from validation.samplers.gibbs_peer import Variant, sample

CATALOGUE = rc.testproblems.catalogue()
TV, LASSO = "hierarchical-tv", "hierarchical-lasso"
CENTRE = np.array([0.0, 1, -1, 0.5, 2])
CLIPPED = denoise(CENTRE, rc.NonNegative())


@cache
def exact(name):
    hyperpriors = CATALOGUE.hyperpriors(name)
    return rc.gibbs(CATALOGUE[name], 150, warmup=20, seed=0, solver="auto", **hyperpriors)


@cache
def right(name):
    return sample(name, 600, 1, Variant(), 20)


def part(draws, rows):
    return {name: values[rows] for name, values in draws.items()}


def correlated(chains, count, correlation, seed):
    noise = normal(chains, count, 5, seed=seed)
    for k in range(1, count):
        noise[:, k] = correlation * noise[:, k - 1] + (1 - correlation**2) ** 0.5 * noise[:, k]
    return np.maximum(CENTRE + noise, 0)


@pytest.mark.parametrize("name", [TV, LASSO])
@pytest.mark.parametrize("before", [(), (1,), (1, 2)])
def test_a_right_sampler_passes_in_any_order_and_thinned(name, before):
    shifted = {
        key: values[:-1] if k in before else values[1:]
        for k, (key, values) in enumerate(right(name).items())
    }
    found = rc.compare(exact(name), part(shifted, slice(0, None, 1 + len(before))))
    assert found and not found.at_fault and "could have missed a bias" in found.summary()


@pytest.mark.parametrize(
    ("name", "variant", "at_fault"),
    [
        (TV, Variant(count_entries=True), "strength"),
        (LASSO, Variant(threshold=1e-2, x_last=True), "prior_precision"),
        (TV, Variant(noise_scale=True), "noise_precision"),
        (LASSO, Variant(halves=(0.5, 1)), "noise_precision"),
        (TV, Variant(halves=(1, 1)), "noise_precision"),
        (TV, Variant(inner_steps=5), "x"),
    ],
)
def test_the_update_at_fault_is_named(name, variant, at_fault):
    draws = sample(name, 600, 2, variant, 20)
    with pytest.raises(AssertionError, match=f"At fault: {at_fault} doesn't") as caught:
        rc.assert_consistent(exact(name), draws)
    assert str(caught.value).count("At fault") == 1


def test_a_bias_too_small_for_two_chains_is_seen_against_the_conditional():
    draws = right(TV) | {"noise_precision": 1.05 * right(TV)["noise_precision"]}
    found = rc.compare(exact(TV), draws)
    assert found.at_fault == ("noise_precision",)
    assert [each.kind for each in found.findings if each.p_value <= 0.01] == [
        "noise_precision given x"
    ]
    assert found.plot()[2].get_title() == "not consistent"


def test_right_marginals_with_the_wrong_dependence_fail_even_from_a_file(tmp_path):
    exact(TV).save(tmp_path / "chains")
    loaded, draws = rc.load(tmp_path / "chains"), right(TV)
    assert "model=" in rc.compare(loaded, draws).summary()
    shuffled = np.random.default_rng(0).permutation(draws["noise_precision"])
    found = rc.compare(loaded, draws | {"noise_precision": shuffled})
    assert not found and found.findings[0].kind == "dependence"
    doubled = part(draws | {"strength": 2 * draws["strength"]}, slice(100))
    assert rc.compare(loaded, doubled, model=CATALOGUE[TV]).at_fault == ("strength",)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_every_container_gives_the_same_answer():
    chains = rc.gibbs(CATALOGUE[LASSO], 40, warmup=9, seed=1, **CATALOGUE.hyperpriors(LASSO))
    mapping = {key: getattr(chains, key) for key in ("x", "noise_precision", "prior_precision")}
    frame = pd.DataFrame(chains.x.reshape(80, -1)).add_prefix("beta_").sort_index(axis=1)
    frame = frame.assign(**{key: mapping[key].ravel() for key in list(mapping)[1:]})
    frame.index = pd.MultiIndex.from_product([range(2), range(40)], names=["chain", "draw"])
    forms = [mapping, chains.to_arviz(), frame.sample(frac=1, random_state=0)]
    expected = rc.compare(exact(LASSO), chains)
    assert [rc.compare(exact(LASSO), form).findings for form in forms] == [expected.findings] * 3
    assert "prior_precision given x" in [each.kind for each in expected.findings]


def test_without_its_hyperparameters_a_sampler_is_judged_by_x():
    found = rc.compare(exact(TV), right(TV)["x"][:200])
    assert found and "lack noise_precision and strength" in found.summary()
    found = rc.compare(exact(TV), sample(TV, 200, 0, Variant(count_entries=True), 20)["x"])
    assert not found and not found.at_fault and "wasn't given" in found.summary()


def test_one_step_that_diverged_is_named():
    x = right(TV)["x"][:200].copy()
    x[137] *= 1e3
    found = rc.compare(exact(TV), x)
    assert not found and "draw 137" in found.findings[0].statistic


def test_errors_within_the_tolerance_blame_no_update():
    draws, spread = part(right(TV), slice(300)), exact(TV).std()
    errors = 0.009 * spread * np.sign(normal(300, 64))
    assert rc.compare(exact(TV), draws | {"x": draws["x"] + errors})


def test_a_joint_model_and_a_fixed_hyperparameter():
    A = normal(40, 6)
    b = A[:, 0] + normal(40, seed=1) / 3
    parts = [rc.Likelihood(A[k::2], b[k::2], noise_precision=1) for k in range(2)]
    model = rc.Posterior.joint(parts, regularizer=rc.L1())

    def chains(seed, second):
        settings = {"noise_precision": [VAGUE, second], "strength": VAGUE, "solver": "auto"}
        return rc.gibbs(model, 80, warmup=10, seed=seed, **settings)

    reference = chains(0, 9.0)
    assert rc.compare(reference, chains(1, 9.0))
    found = rc.compare(reference, chains(1, 9.1))
    assert found.findings[0].statistic == "noise_precision[1], which the reference holds fixed"
    assert rc.compare(reference, chains(1, VAGUE)).at_fault == ("noise_precision[1]",)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda d: {"x": d["x"], "lambda": d["noise_precision"]}, "'lambda', which the reference"),
        (lambda d: d | {"strength": d["strength"][1:]}, "a value for each draw"),
        (lambda d: d | {"prior_precision": d["strength"]}, "no GaussianPrior"),
        (lambda d: {"u": d["x"]}, "variable="),
        (lambda d: part(d, np.arange(600) // 60), "mixes so slowly"),
    ],
)
def test_bad_draws_are_told_their_cause(change, cause):
    with pytest.raises(ValueError, match=cause):
        rc.compare(exact(TV), change(right(TV)))


def test_a_reference_that_is_too_short_or_has_not_mixed_is_refused():
    draws, apart = correlated(1, 200, 0, 0)[0], correlated(2, 400, 0.5, 1)
    with pytest.raises(ValueError, match=r"reference is too short.*at least [\d,]+ steps"):
        rc.compare(correlated(1, 400, 0.97, 1)[0], draws)
    apart[1] += 1
    with pytest.raises(ValueError, match="reference hasn't mixed"):
        rc.compare(apart, draws)
    with pytest.raises(ValueError, match="too few draws"):
        rc.compare(exact(TV)[:, :10], right(TV))


def test_the_rate_of_false_alarms_against_a_correlated_array():
    """The bound on the count fails by chance once in 1,000, if the rate is exactly alpha."""
    pairs = [(correlated(2, 500, 0.8, k), correlated(1, 600, 0.7, 100 + k)) for k in range(60)]
    found = [rc.compare(*pair, alpha=0.1, tolerance=0, seed=k) for k, pair in enumerate(pairs)]
    assert sum(not each for each in found) <= stats.binom.isf(1e-3, 60, 0.1)
    assert all("reference's 1,000 draws are correlated" in str(each) for each in found)


def test_stored_draws_as_the_reference(tmp_path):
    rc.Draws(correlated(1, 600, 0, 1)[0], list("abcde")).save(tmp_path / "draws")
    reference, draws = rc.load(tmp_path / "draws"), correlated(1, 400, 0, 2)[0]
    assert "consistent with the reference distribution" in rc.compare(reference, draws).summary()
    assert rc.compare(reference, pd.DataFrame(draws, columns=list("abcde")).iloc[:, ::-1])
    found = rc.compare(reference, draws + [0, 0, 0, 0, 0.5])
    assert not found and ("location", "e") in [
        (each.kind, each.statistic) for each in found.findings
    ]
    assert not rc.compare(reference.x[:, 1], 2 * draws[:, 1:2])
    with pytest.raises(ValueError, match="not independent"):
        rc.compare(reference, reference.x)


@pytest.mark.parametrize(
    "names",
    [
        range(2000, 2012),
        range(0, 24, 2),
        range(-6, 6),
        np.arange(12) / 16,
        [f"t{10 * k}" for k in range(12)],
        [f"t{k / 16}" for k in range(12)],
        ["const", *(f"x{k}" for k in range(1, 12))],
        ["BRCA2", "BRCA1", "IL10", "IL2", "IL6", *"abcdefg"],
        ["strength", "step", *"abcdefghij"],
    ],
)
def test_names_that_are_no_indices_leave_the_columns_as_they_stand(names):
    frame = pd.DataFrame(x := normal(40, 12), columns=list(names))
    assert np.array_equal(read_draws(frame, Grid((12,)), None, None).x[0], x)


def test_chains_that_were_joined_end_to_end():
    parts = [pd.DataFrame(normal(30, 2, seed=k)).rename_axis("draw") for k in range(2)]
    assert np.array_equal(read_draws(pd.concat(parts), Grid((2,)), None, None).x, parts)
    uneven = pd.concat([parts[0], parts[1][:5]])
    assert np.array_equal(read_draws(uneven, Grid((2,)), None, None).x, [uneven])


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_hyperparameter_under_another_name_is_not_dropped():
    import arviz

    draws = part(right(TV), slice(100))
    draws["gamma"] = draws.pop("strength")
    frame = pd.DataFrame(draws["x"]).add_prefix("x").assign(gamma=draws["gamma"])
    data = arviz.from_dict(posterior={name: own[None] for name, own in draws.items()})
    for form in (draws, frame, data):
        with pytest.raises(ValueError, match="has 'gamma', which the reference doesn't know"):
            rc.compare(exact(TV), form)
    with pytest.raises(TypeError, match="Pass one mapping"):
        rc.compare(exact(TV), [draws, draws])


def test_a_data_frame_is_read_by_its_names():
    model = denoise(np.arange(12.0), rc.L1())
    x = model.sample(400, seed=1, solver="active-set").x
    frame = pd.DataFrame(x, columns=[f"x[{k}]" for k in range(1, 13)]).sort_index(axis=1)
    frame = frame.assign(lp__=0.5, remark="fine", **{".chain": np.arange(400) % 2})
    found = rc.compare(model, frame)
    assert found and "2 chains from .chain" in found.summary() and "lp__, remark" in found.summary()
    assert rc.compare(frame, model.sample(100, seed=2, solver="active-set"))
    both = pd.concat([frame, pd.DataFrame(2 * x).add_prefix("twice.")], axis=1)
    assert rc.compare(model, both) and not rc.compare(model, both, variable="twice")
    mixed = frame.rename(columns=lambda name: name.replace("x[12]", "last").replace("x", "b"))
    with pytest.raises(ValueError, match="not in the order of their numbers"):
        rc.compare(model, mixed)
    with pytest.raises(ValueError, match="gaps"):
        rc.compare(model, frame.rename(columns={"x[5]": "sigma"}))
