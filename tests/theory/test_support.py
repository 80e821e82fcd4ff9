import numpy as np
import pytest

import regcvx as rc
from regcvx.theory import support
from tests.helpers import blur, normal


@pytest.mark.parametrize("by_svd", [True, False])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    "f", [rc.L1(), rc.TV() + rc.NonNegative(), rc.GroupNorm(np.arange(12).reshape(6, 2))]
)
def test_draws_are_in_the_support_and_a_dense_point_is_not(monkeypatch, by_svd, unit, f):
    if not by_svd:
        monkeypatch.setattr(support, "_SVD_WORK", 0)
    model = rc.Posterior(
        normal(4, 12) / unit, 3 * normal(4), noise_precision=1, regularizer=f / unit
    )
    assert all(rc.in_support(model, x) for x in model.sample(5, seed=0).x)
    assert not rc.in_support(model, unit * np.abs(normal(12)))


def test_full_rank_gives_the_whole_domain():
    model = blur(rc.TV() + rc.NonNegative(), 128)
    assert rc.in_support(model, np.abs(normal(128))) and not rc.in_support(model, normal(128))


def test_a_prior_is_perturbed_but_tikhonov_is_not():
    ridge = rc.Posterior([[1, 2]], [1], noise_precision=1, regularizer=rc.Tikhonov())
    assert rc.in_support(ridge, [3, 6]) and not rc.in_support(ridge, [3, 6.001])
    prior = rc.Posterior(
        [[1, 2]], [1], noise_precision=1, regularizer=rc.L1(), prior=rc.GaussianPrior(1)
    )
    assert rc.in_support(prior, [3, -1])


def test_a_maximum_needs_a_mixture_of_its_active_slopes_in_the_range():
    f = rc.MaxAffine([[1, 1], [1, -1]], 0)
    model = rc.Posterior([[1, 0]], [1], noise_precision=1, regularizer=f)
    assert rc.in_support(model, [2, 0]) and not rc.in_support(model, [2, 1])
