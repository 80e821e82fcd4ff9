"""The bounds from random probes, against known eigenvalues. Each fails once in 1e13 runs."""

import numpy as np
import pytest

from regcvx.proof.evidence import probes


def bounds(values, error=0.0, seed=0):
    arguments = (lambda v: values * v), len(values), error, np.random.default_rng(seed)
    return probes.least_eigenvalue(*arguments).value, probes.largest_eigenvalue(*arguments).value


@pytest.mark.parametrize("size", [1, 2, 50, 5000])
@pytest.mark.parametrize("least", [1, 0.1, 1e-4])
def test_the_bounds_hold_and_are_within_a_small_factor(size, least):
    values = np.geomspace(least, 1, size)
    low, high = bounds(values)
    assert least / 5 <= low <= least and values.max() <= high <= 2.01 * values.max()


@pytest.mark.parametrize("seed", range(20))
def test_one_eigenvalue_far_from_a_large_cluster_is_found(seed):
    """A random vector has almost none of it, so the first estimates are those of the cluster."""
    assert 0 < bounds(np.append(np.linspace(1, 3, 20_000), 1e-3), seed=seed)[0] <= 1e-3
    assert bounds(np.append(np.linspace(1, 3, 20_000), 7.0), seed=seed)[1] >= 7


def test_a_singular_matrix_gets_no_bound():
    assert bounds(np.linspace(0, 1, 300))[0] == 0


def test_products_that_could_hide_a_small_eigenvalue_give_no_bound():
    assert (
        bounds(np.linspace(0.1, 1, 300), error=1e-3)[0] == 0 < bounds(np.linspace(0.1, 1, 300))[0]
    )
