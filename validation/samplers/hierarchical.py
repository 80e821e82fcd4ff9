"""How `compare` judges Gibbs samplers: right ones, ones with a planted fault, and CUQIpy's."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import binomtest
from threadpoolctl import threadpool_limits

import regcvx as rc
from validation.report import Report, table
from validation.samplers.gibbs_peer import Variant, sample
from validation.samplers.study import in_cuqipy

_ALPHA = 0.01
_NAMES = ("hierarchical-tv", "hierarchical-lasso")
_NOISE, _OTHER = "noise_precision", "other"  # the other hyperparameter is γ or δ
_RIGHT = {"right, x first": Variant(), "right, x last": Variant(x_last=True)}
_WRONG = {  # each with the update that is at fault
    "the number of entries in place of the dimension": (Variant(count_entries=True), _OTHER),
    "a dimension from a threshold of 1e-2": (Variant(threshold=1e-2), _OTHER),
    "the rate of λ's conditional read as a scale": (Variant(noise_scale=True), _NOISE),
    "the rate of the other hyperprior read as a scale": (Variant(prior_scale=True), _OTHER),
    "no ½ in the rate of λ's conditional": (Variant(halves=(0.5, 1)), _NOISE),
    "no ½ in its rate or its shape": (Variant(halves=(1, 1)), _NOISE),
    "a warm inner solve of 20 steps": (Variant(inner_steps=20), "x"),
}
_CUQIPY_STEPS = dict(zip(_NAMES, (500, 2000), strict=True))  # under TV, a step takes half a second


class Sizes(NamedTuple):
    """The steps of a sampler and of each of two exact chains, and the runs of each kind."""

    steps: int = 2000
    exact: int = 500
    right: int = 200
    wrong: int = 20


class Judged(NamedTuple):
    """One verdict. `shift` is the largest in a mean, of x or a hyperparameter, in exact spreads."""

    caught: bool
    at_fault: tuple[str, ...]
    shift: float


def _exact(name: str, steps: int, seed: int) -> Any:
    catalogue = rc.testproblems.catalogue()
    settings: dict[str, Any] = {"warmup": min(steps, 50), "solver": "auto", "progress": False}
    return rc.gibbs(catalogue[name], steps, seed=seed, **settings, **catalogue.hyperpriors(name))


def _judged(exact: Any, draws: dict[str, Any], seed: int) -> Judged:
    """Return the verdict. A chain that is refused as too slow isn't caught."""
    shifts = [
        np.abs(own.mean(axis=0) - getattr(exact, key).mean((0, 1)))
        / getattr(exact, key).std((0, 1))
        for key, own in draws.items()
    ]
    try:
        found = rc.compare(exact, draws, alpha=_ALPHA, seed=seed, progress=False)
    except ValueError:
        return Judged(False, ("refused",), np.nan)
    return Judged(not found, found.at_fault, float(np.max(np.hstack(shifts))))


def _one_seed(
    name: str, seed: int, variants: dict[str, Variant], sizes: Sizes
) -> dict[str, Judged]:
    """Return the verdict on each variant, against exact chains that no other seed shares."""
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=rc.RegcvxWarning):
        exact = _exact(name, sizes.exact, seed)
        return {
            label: _judged(exact, sample(name, sizes.steps, [seed, k], variant), seed)
            for k, (label, variant) in enumerate(variants.items())
        }


def _variants(k: int, sizes: Sizes) -> dict[str, Variant]:
    """Return the samplers of run k. The wrong ones take each order of updates in turn."""
    wrong = {label: replace(own, x_last=bool(k % 2)) for label, (own, _) in _WRONG.items()}
    return _RIGHT | (wrong if k < sizes.wrong else {})


def _row(name: str, label: str, runs: list[Judged]) -> list[str]:
    """Return a sampler's line in the table."""
    caught, named = sum(run.caught for run in runs), ""
    if label in _WRONG:
        due = _WRONG[label][1]
        due = list(rc.testproblems.catalogue().hyperpriors(name))[1] if due == _OTHER else due
        named = f"{due}, in {sum(run.at_fault == (due,) for run in runs)}"
    refused = sum(run.at_fault == ("refused",) for run in runs)
    low, high = binomtest(caught, len(runs)).proportion_ci()
    count = f"{caught} of {len(runs)}" + f" ({refused} refused)" * bool(refused)
    shift = np.median([run.shift for run in runs if np.isfinite(run.shift)] or [np.nan])
    return [name, label, count, f"{low:.1%} to {high:.1%}", named, f"{shift:.2g}"]


def _cuqipy(name: str, python: str, seed: int, tiny: bool) -> str:
    """Return the summary of `compare` on CUQIpy's Gibbs sampler."""
    steps = 100 if tiny else _CUQIPY_STEPS[name]
    start = rc.testproblems.catalogue()[name].solve().x
    inputs = {"seed": seed, "steps": steps, "warmup": 30, "start": start}
    draws = in_cuqipy(python, "cuqipy_gibbs.py", name, "", lambda _: inputs)
    with threadpool_limits(1):
        found = rc.compare(_exact(name, 1000, seed), draws, alpha=_ALPHA, seed=seed, progress=False)
    return f"On {name}, with {steps:,} steps:\n\n```text\n{found.summary()}\n```"


def run(report: Report, options: Any) -> None:
    sizes = Sizes(100, 100, 1, 0) if options.tiny else Sizes()
    runs = [(name, k) for name in _NAMES for k in range(sizes.right)]
    peers = [name for name in _NAMES if options.cuqipy]
    tasks = [delayed(_cuqipy)(name, options.cuqipy, options.seed, options.tiny) for name in peers]
    tasks += [
        delayed(_one_seed)(name, 1000 * options.seed + k, _variants(k, sizes), sizes)
        for name, k in runs
    ]
    found = Parallel(options.jobs, batch_size=1)(tasks)
    summaries, verdicts = found[: len(peers)], list(zip(runs, found[len(peers) :], strict=True))
    rows = [
        _row(name, label, [own[label] for (of, _), own in verdicts if of == name and label in own])
        for name in _NAMES
        for label in _variants(0, sizes)
    ]
    head = ["problem", "sampler", "found inconsistent", "95% interval", "named alone", "shift"]
    report.add(
        "## Gibbs samplers",
        "The sampler here shares no solver and no conditional with `rc.gibbs`: it uses SciPy's "
        f"nonnegative least squares, and an inverse distribution on a grid. Each run has "
        f"{sizes.steps:,} steps, and its own two exact chains of {sizes.exact:,}, at "
        f"`alpha={_ALPHA}`. The wrong samplers take the two orders of updates in turn. *Named "
        "alone* counts the runs in which `at_fault` held the faulty update and no other. The "
        "*shift* is the largest in the mean of an entry or a hyperparameter, in exact standard "
        "deviations, at the median over the runs. The rows of right samplers show what chance "
        "alone gives it.",
        table(head, rows),
    )
    report.add(
        "### CUQIpy's Gibbs sampler",
        "This is its `HybridGibbs`, with `Conjugate` and `RegularizedLinearRTO` at their defaults. "
        "[The manual](audit.md#cuqipy) gives the causes.",
        *(summaries or ["It was not run."]),
    )
