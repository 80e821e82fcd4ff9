"""How often `compare` raises a false alarm, and how often it catches a known fault."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import binomtest

import regcvx as rc
from validation.report import Report, table

_ALPHA, _STRENGTH = 0.01, 20


def _model(strength: float = 1, noise: float = 1) -> Any:
    """Less noise is drawn for the same minimizers if the whole objective is multiplied."""
    problem = rc.testproblems.deblurring()
    problem = replace(problem, noise_precision=problem.noise_precision / noise**2)
    return problem.posterior(_STRENGTH * strength / noise**2 * rc.TV())


def _draws(count: int, seed: int, solver: Any = "active-set", **changes: float) -> Any:
    return _model(**changes).sample(count, seed=seed, solver=solver, progress=False).x


def _sticky(count: int, seed: int) -> Any:
    """A right Markov chain, which moves at one step in three."""
    moves = np.cumsum(np.random.default_rng(seed).random(3 * count) < 1 / 3)
    return _draws(moves[-1] + 1, seed)[moves]


_RIGHT: dict[str, tuple[Callable[[int, int], Any], float | None, int]] = {
    "exact draws, with no tolerance": (_draws, 0, 500),
    "a right Markov chain, with no tolerance": (_sticky, 0, 200),
}
_WRONG: dict[str, Callable[[int, int], Any]] = {
    "noise drawn 10% too small": lambda count, seed: _draws(count, seed, noise=0.9),
    "a strength 20% too high": lambda count, seed: _draws(count, seed, strength=1.2),
    "a strength 20% too low": lambda count, seed: _draws(count, seed, strength=0.8),
    "ADMM stopped after 20 iterations": lambda count, seed: _draws(count, seed, rc.ADMM(20, 200)),
    "the Laplace posterior": lambda count, seed: rc.sample_continuous(
        _model(), count, seed=seed, progress=False
    ),
    "entries shuffled across draws": lambda count, seed: np.random.default_rng(seed).permuted(
        _draws(count, seed), axis=0
    ),
}


def _alarm(sampler: Any, count: int, seed: int, tolerance: float | None) -> bool:
    with warnings.catch_warnings(action="ignore", category=rc.RegcvxWarning):
        settings: dict[str, Any] = {"alpha": _ALPHA, "tolerance": tolerance, "progress": False}
        return not rc.compare(_model(), sampler(count, seed), seed=seed, **settings).consistent


def run(report: Report, options: Any) -> None:
    cases = [(name, own[0], 200, own[1], own[2]) for name, own in _RIGHT.items()]
    cases += [(name, own, 1000, None, 10) for name, own in _WRONG.items()]
    rows = []
    for name, sampler, count, tolerance, repeats in cases:
        count, repeats = (100, 1) if options.tiny else (count, repeats)
        if options.tiny and "Laplace" in name:  # so short a chain can't be tested
            continue
        seeds = range(1000 * options.seed, 1000 * options.seed + repeats)
        alarms = Parallel(options.jobs)(
            delayed(_alarm)(sampler, count, k, tolerance) for k in seeds
        )
        low, high = binomtest(sum(alarms), len(alarms)).proportion_ci()
        rows.append([name, f"{count:,}", f"{sum(alarms)} of {repeats}", f"{low:.1%} to {high:.1%}"])
        print(" | ".join(rows[-1]), flush=True)
    report.add(
        "## What `compare` catches",
        f"On the paper's deblurring under TV, at `alpha={_ALPHA}`. Each repeat has its own exact "
        "draws. The first two rows are false alarms, and a tolerance only makes those rarer. The "
        "chain has three times as many steps as its row says.",
        table(["sampler", "draws", "found inconsistent", "95% interval"], rows),
    )
