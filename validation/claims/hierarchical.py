"""Section 4: the Gibbs samplers, against quadrature and against a separate implementation."""

import warnings
from typing import Any

import numpy as np

import regcvx as rc
from validation.claims.statistics import chain_means, equal
from validation.claims.suite import Outcome, Suite

# Blurred data on which another exact sampler gave these means of (λ, γ, dimension), and errors.
_MEANS, _ERRORS = (1269, 5.02, 25.0), (4, 0.03, 0.1)
_DATA = """
0.0040 -0.0042 0.0203 0.0034 -0.0165 0.0130 0.0465 0.0453 0.0162 0.0444 0.1431 0.2790 0.3486
0.5710 0.6829 0.8140 0.8984 0.9516 0.9977 1.0277 0.9943 1.0428 0.9789 1.0111 1.0286 1.0030
0.9765 0.9708 0.9854 1.0065 0.9665 0.9881 0.9797 0.9787 0.9224 0.8484 0.7016 0.5738 0.4469
0.3249 0.1230 0.1323 0.0810 0.0400 0.0137 -0.0083 0.0465 0.0621 0.0570 0.0416 0.0114 -0.0380
0.0008 0.0239 -0.0316 0.0356 0.0642 0.1197 0.1289 0.2314 0.3298 0.3872 0.5342 0.4830 0.4896
0.4160 0.3936 0.2940 0.1864 0.0280 0.0523 0.0447 0.0409 -0.0164 0.0586 -0.0414 -0.0205 0.0307
0.0047 0.0711 0.0234 0.0148 0.0506 0.0677 0.1130 0.2336 0.2976 0.3871 0.3875 0.5262 0.5201
0.6299 0.6117 0.6417 0.7066 0.7593 0.7539 0.7467 0.7335 0.7364 0.7957 0.8044 0.7554 0.7084
0.7459 0.6480 0.6304 0.6312 0.4933 0.5239 0.4351 0.3941 0.3220 0.2636 0.2146 0.1106 0.1317
0.0740 0.0538 0.0497 0.0304 0.0287 0.0031 -0.0449 -0.0042 -0.0243 -0.0450 0.0082
"""


def check(suite: Suite) -> None:
    _gaussian(suite)
    _deblurring(suite)


def _gaussian(suite: Suite) -> None:
    """With f = 0, x integrates out, and leaves a density of (λ, δ) in closed form."""
    A = np.cos(np.outer(np.arange(12), np.arange(1, 5)) / 2.0)
    b = A @ [1.0, -0.5, 0.0, 0.8] + 0.5 * np.sin(np.arange(12) ** 2.0)
    grid = np.geomspace(1e-4, 1e3, 500)
    noise, prior = np.meshgrid(grid, grid, indexing="ij")
    spectrum, vectors = np.linalg.eigh(A @ A.T)
    variances = 1 / noise[..., None] + spectrum.clip(0) / prior[..., None]
    log = -0.5 * np.sum(np.log(variances) + (b @ vectors) ** 2 / variances, axis=-1)
    log += 2 * np.log(noise * prior) - 0.5 * (noise + prior)  # Γ(2, 0.5), on a logarithmic grid
    weights = np.exp(log - log.max())
    expected = [np.average(v**k, weights=weights) for v in (noise, prior) for k in (1, 2)]
    model = rc.Posterior(A, b, noise_precision=1, prior=rc.GaussianPrior(1))

    def test(shape: float, draws: int) -> Outcome:
        chains = _run(suite, model, draws, rc.Gamma(2, 0.5), prior_precision=rc.Gamma(shape, 0.5))
        traces = (chains.noise_precision, np.asarray(chains.prior_precision))
        return chain_means([trace**k for trace in traces for k in (1, 2)], expected)

    suite.claim(
        "Algorithm 4.1 with f = 0: the means of λ, λ², δ and δ² match quadrature",
        test(2, suite.size(5000, 50_000)),
        {"δ to the power dim, not dim/2": test(2 + 4 / 2, 2000)},
    )


def _deblurring(suite: Suite) -> None:
    f, vague = rc.TV() + rc.NonNegative(), rc.Gamma(1, 1e-4)
    b = np.array(_DATA.split(), dtype=float)
    model = rc.Posterior(rc.testproblems.deblurring().A, b, noise_precision=1000, regularizer=f)

    def test(chains: rc.Chains) -> Outcome:
        traces = [chains.noise_precision, chains.strength, chains.face_dimension]
        return chain_means(traces, _MEANS, _ERRORS)

    exact = _run(suite, model, suite.size(10_000, 50_000), vague, strength=vague)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rc.CollapseWarning)
        rough = _run(suite, model, 500, vague, strength=vague, solver=rc.ADMM(20, 200))
    suite.claim(
        "The (λ, γ) sampler on deblurring: the means of λ, γ and the dimension",
        test(exact),
        {"20 iterations of ADMM for each draw": test(rough)},
    )
    suite.claim("Its certified steps", equal(exact.certified.sum(), exact.certified.size))


def _run(suite: Suite, model: rc.Posterior, draws: int, noise: rc.Gamma, **more: Any) -> rc.Chains:
    settings: dict[str, Any] = {"solver": "active-set", "n_jobs": suite.jobs, "progress": False}
    return rc.gibbs(model, draws, noise_precision=noise, seed=suite.rng, **settings | more)
