import numpy as np

import regcvx as rc

EXACT = ["clarabel", "osqp", "active-set"]
VAGUE = rc.Gamma(1, 1e-4)


def blur(regularizer, n=32, width=0.02, **more):
    return rc.testproblems.deblurring(n, width=width).posterior(regularizer, **more)


def denoise(y, regularizer, **more):
    """Its MAP estimate is the Euclidean proximal map at y."""
    return rc.RegularizedGaussian(y, 1, regularizer=regularizer, **more)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def assert_close(actual, expected, tolerance=1e-10):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


def assert_same_draws(one, other):
    """Bit for bit."""
    names = ["x", "face_dimension", "certified", "kkt_residual", "error_bound"]
    names += ["noise_precision", "prior_precision", "strength"] * isinstance(one, rc.Chains)
    for name in names:
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name), err_msg=name)
    assert one.face_frequencies() == other.face_frequencies()
    assert one.seed == other.seed
