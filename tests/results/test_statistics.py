import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import regcvx as rc
from tests.helpers import VAGUE, assert_close, blur, denoise, normal

PLOTS = [name for name in dir(rc.Samples) if name.startswith("plot")]


@pytest.fixture(scope="module")
def chains():
    settings = {"noise_precision": VAGUE, "strength": VAGUE, "solver": "active-set"}
    return rc.gibbs(blur(rc.TV(), width=0.08), 100, warmup=20, seed=0, **settings)


def test_chains_pool_their_statistics(chains):
    x = chains.x.reshape(200, 32)
    assert_close(
        [chains.mean(), chains.median(), chains.std()], [x.mean(0), np.median(x, 0), x.std(0)]
    )
    assert_close(chains.credible_interval(0.8), np.percentile(x, [10, 90], axis=0))
    assert_close(sum(chains.face_frequencies().values()), 1)
    with pytest.raises(ValueError, match="level"):
        chains.credible_interval(95)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("solver", ["active-set", rc.ADMM(3000)])
def test_probabilities_of_zeros_bounds_and_jumps(order, solver):
    """ADMM's x is only nearly sparse, so its probabilities come from its faces."""
    model = denoise(normal(3, 4), 0.3 * (rc.TV() + rc.L1()) + rc.Box(-0.5, 0.8), order=order)
    samples, x = model.sample(30, seed=0, solver=solver), model.sample(30, seed=0).x
    assert_close(samples.zero_probability(), np.mean(x == 0, axis=0))
    zeros = np.mean(x == 0, axis=0).ravel(order)
    assert_close(samples.active_probability()["L1"], zeros)
    assert_close(samples.bound_probability(), np.mean((x == -0.5) | (x == 0.8), axis=0))
    for axis in (0, 1):
        assert_close(
            samples.jump_probability(axis), np.mean(np.diff(x, axis=axis + 1) != 0, axis=0)
        )


@pytest.mark.parametrize("name", PLOTS)
@pytest.mark.parametrize("shape", [(1,), (7,), (3, 5), (2, 3, 4)])
def test_plots_take_and_return_axes(name, shape):
    samples = denoise(normal(*shape), rc.TV() + rc.NonNegative()).sample(5, seed=0)
    ax = plt.subplots()[1]
    arguments = ["NonNegative"] * (name == "plot_active_probability")
    assert getattr(samples, name)(*arguments, ax) is ax and ax.has_data()


def test_a_column_major_image_is_shown_the_right_way_up():
    image = np.arange(6.0).reshape(2, 3)
    model = rc.Posterior(np.eye(6), image.ravel("F"), noise_precision=1e12, shape=(2, 3), order="F")
    ax = model.sample(3, seed=0).plot()
    assert_close(ax.images[0].get_array(), image, 1e-4)
    assert ax.yaxis_inverted()


def test_traces(chains):
    axes = chains.plot_trace()
    assert np.array_equal(axes[1].lines[1].get_ydata(), chains.strength[1]) and len(axes) == 3


def test_arviz(chains):
    data = chains.to_arviz()
    import arviz

    assert np.array_equal(data.posterior["x"], chains.x)
    r_hat = float(arviz.rhat(data, var_names=["strength"])["strength"])
    assert chains.diagnostics()["strength"]["r_hat"] == pytest.approx(r_hat)
    assert f"{r_hat:.3f}" in chains.summary()
    assert blur(rc.TV()).sample(3, seed=0).to_arviz().posterior["x"].shape == (1, 3, 32)


def test_the_summary_works_without_arviz(chains, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    assert "200 of 200" in chains.summary() and "regcvx[arviz]" in chains.summary()
