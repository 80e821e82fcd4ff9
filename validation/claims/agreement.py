"""Different algorithms give the same draws."""

from typing import Any

import numpy as np

import regcvx as rc
from validation.claims.statistics import close, equal
from validation.claims.suite import Suite


def check(suite: Suite) -> None:
    models = {
        "deblurring": rc.testproblems.deblurring().posterior(20 * rc.TV()),
        "8 × 8 CT": rc.testproblems.tomography(8).posterior(3 * rc.TV() + rc.NonNegative()),
    }
    for name, model in models.items():
        _compare(suite, name, model)


def _compare(suite: Suite, name: str, model: rc.Posterior) -> None:
    size = suite.size(30, 300)
    exact = model.sample(size, seed=suite.rng, n_jobs=suite.jobs, progress=False)

    def draws(solver: Any) -> rc.Samples:
        return model.sample(size, seed=exact.seed, solver=solver, n_jobs=suite.jobs, progress=False)

    others = [draws("osqp"), draws("active-set")]
    suite.claim(
        f"Clarabel, OSQP and the active set give the same x, {name}",
        close(max(np.abs(other.x - exact.x).max() for other in others), 1e-8),
    )
    differing = sum(other.face(k) != exact.face(k) for other in others for k in range(size))
    suite.claim(f"Draws on which their faces differ, {name}", equal(differing, 0))
    # A larger ρ leaves a rare draw drifting for very long, and this must hold for any seed.
    converged = draws(rc.ADMM(2_000_000, rho=20, tolerance=1e-11))
    suite.claim(
        f"Converged ADMM, which shares no solving code with them, gives the same x, {name}",
        close(np.abs(converged.x - exact.x).max(), 1e-6),
        {
            "ADMM stopped at 20 iterations": close(
                np.abs(draws(rc.ADMM(20)).x - exact.x).max(), 1e-6
            )
        },
    )
