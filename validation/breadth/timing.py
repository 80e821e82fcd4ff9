"""Three draws of one model, by plain CVXPY and by each solver, with their set-up."""

import time
import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits

import regcvx as rc
from validation.breadth.models import Recipe

DRAWS = 3
SOLVERS = {"default solver": "clarabel", "active set": "active-set"}


@dataclass(frozen=True)
class Run:
    """`unbounded` counts the draws with no finite bound."""

    seconds: float
    certified: int
    unbounded: int
    many: bool  # whether a warning said that the minimizer isn't unique


def plain(arguments: dict[str, Any]) -> float:
    """The better of Clarabel's two factorizations. The slower is stopped once it has lost."""
    model, best = rc.Posterior(**arguments), np.inf
    data = model.perturbations(DRAWS, seed=0)
    for method in ("faer", "qdldl"):
        began = time.perf_counter()
        for k in range(DRAWS):
            offset = None if data.c_hat is None else data.c_hat[k]
            problem = model.to_cvxpy(data.b_hat[k], prior_offset=offset)
            left = best - (time.perf_counter() - began)
            if left <= 0:
                break
            with warnings.catch_warnings(action="ignore"):  # an inaccurate answer counts too
                try:
                    problem.solve(
                        cp.CLARABEL, direct_solve_method=method, max_threads=1, time_limit=left
                    )
                except cp.SolverError:
                    continue
        best = min(best, time.perf_counter() - began)
    return float(best)


def ours(arguments: dict[str, Any], solver: str) -> Run:
    with warnings.catch_warnings(record=True, action="always") as caught:
        began = time.perf_counter()
        samples = rc.Posterior(**arguments).sample(DRAWS, seed=0, solver=solver, progress=False)
        seconds = time.perf_counter() - began
    many = any(each.category is rc.NonUniqueWarning for each in caught or ())
    return Run(
        seconds, int(samples.certified.sum()), int(np.isinf(samples.error_bound).sum()), many
    )


@dataclass(frozen=True, eq=False)
class Result:
    recipe: Recipe
    isotropic: bool
    plain: float
    runs: dict[str, Run]

    def ratio(self, name: str) -> float:
        return self.runs[name].seconds / self.plain


def measure(recipe: Recipe) -> Result:
    with threadpool_limits(1):
        warm_up()
        arguments = recipe.arguments()
        runs = {name: ours(arguments, solver) for name, solver in SOLVERS.items()}
        isotropic = len(recipe.shape) > 1 and "isotropic=True" in repr(arguments["regularizer"])
        return Result(recipe, isotropic, plain(arguments), runs)


@cache
def warm_up() -> None:
    """Load every compiled kernel, and the libraries that some models import."""
    rng, blur = np.random.default_rng(0), rc.testproblems.deblurring(40)
    scan, image = rc.testproblems.tomography(14, angles=range(0, 180, 36)), rng.random((16, 16))
    terms = rc.TV(), rc.TV(True), rc.L1(), rc.Trend(1, axis=0), rc.Wavelet("db2", redundant=True)
    models: list[Any] = [rc.RegularizedGaussian(image, 0.01, regularizer=3 * f) for f in terms]
    models += [scan.posterior(f + rc.NonNegative()) for f in (rc.TV(), rc.L1())]
    models += [blur.posterior(f) for f in (rc.TV(), rc.Monotone() + rc.Concave())]
    models += [rc.RegularizedGaussian(image.ravel(), 1, regularizer=rc.TV())]
    with warnings.catch_warnings(action="ignore"):
        for model in models:
            for solver in SOLVERS.values():
                model.sample(1, seed=0, solver=solver, progress=False)
        models[-1].to_cvxpy().solve(cp.CLARABEL)
