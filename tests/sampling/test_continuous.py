import numpy as np
import pytest
from scipy import stats

import regcvx as rc
from tests.helpers import blur


@pytest.mark.parametrize(("method", "thin"), [("scale-mixture", 1), ("metropolis", 8)])
@pytest.mark.parametrize("kind", ["l1", "tv"])
def test_moments_match_quadrature(method, thin, kind):
    """Twenty t-tests on 40 batch means, at 1e-5 each: false alarm about 2e-4."""
    A, b = np.array([[1, 0.5], [0.2, 0.8]]), np.array([1, -0.3])
    grid = np.stack(np.meshgrid(*[np.linspace(-7, 7, 1401)] * 2), axis=-1).reshape(-1, 2)
    f = np.abs(grid - 0.2).sum(axis=1) if kind == "l1" else np.abs(np.diff(grid)[:, 0])
    weights = np.exp(-np.sum((grid @ A.T - b) ** 2, axis=1) - 1.5 * f)
    term = rc.L1(offset=0.2) if kind == "l1" else rc.TV()
    model = rc.Posterior(A, b, noise_precision=2, regularizer=1.5 * term)
    samples = rc.sample_continuous(model, 12_000, method=method, thin=thin, seed=0)

    def moments(x):
        return np.column_stack([x, x**2, x.prod(axis=1)])

    batches = moments(samples.x).reshape(40, -1, 5).mean(axis=1)
    expected = np.average(moments(grid), axis=0, weights=weights)
    assert stats.ttest_1samp(batches, expected).pvalue.min() > 1e-5
    assert not samples.certified.any() and not samples.jump_probability() < 1


def test_the_default_converges_on_the_papers_problem():
    """Stein's identity, E[(x − c) · ∇energy] = n, by a t-test: false alarm about 1e-5."""
    problem = rc.testproblems.deblurring()
    x = rc.sample_continuous(problem.posterior(20 * rc.TV()), 4000, seed=0).x
    away = x - problem.truth
    stein = 1000 * np.sum((x @ problem.A.T - problem.b) * (away @ problem.A.T), axis=1)
    stein += 20 * np.sum(np.sign(np.diff(x)) * np.diff(away), axis=1)
    assert stats.ttest_1samp(stein.reshape(20, -1).mean(axis=1), 128).pvalue > 1e-5
    between = x.reshape(20, -1, 128).mean(axis=1).var(axis=0)
    assert np.all(between < 0.2 * x.var(axis=0))  # a batch holds many independent draws


def test_other_terms_are_refused():
    with pytest.raises(rc.UnsupportedError, match="NonNegative"):
        rc.sample_continuous(blur(rc.NonNegative()), 1)
