"""The time of `refit`, over that of the draws with "auto"."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import regcvx as rc
from validation import clock
from validation.bands.settings import Setting, targets
from validation.breadth.models import Recipe
from validation.report import Report, table

_DRAWS, _RANDOM_DRAWS, _MODELS, _MOST_ENTRIES = 400, 32, 120, 1000


def _timed(make: Callable[[], Any], draws: int) -> tuple[float, float, int]:
    """Return the seconds of a new model's draws and of their refit, and how many were refitted."""

    def once() -> tuple[float, float, int]:
        model, seconds = make(), clock.stopwatch()
        samples = model.sample(draws, seed=0, solver="auto", progress=False)
        drawn = seconds()
        refitted = len(samples.refit()) if np.any(samples.face_dimension >= 0) else 0
        return drawn, seconds() - drawn, refitted

    with warnings.catch_warnings(action="ignore", category=rc.RegcvxWarning):
        return clock.warm(once)


def _afresh(setting: Setting, seed: int) -> Callable[[], Any]:
    """Return a function that builds one tuned model again, with none of its set-up."""
    model = setting.tuned(np.random.default_rng(seed))
    names = ("A", "b", "noise_cov", "regularizer", "shape")
    return partial(rc.Posterior, **{name: getattr(model, name) for name in names})


def run(report: Report, options: Any) -> None:
    named = {
        name: (_afresh(own, options.seed), 4 if options.tiny else _DRAWS)
        for name, own in targets().items()
        if not options.tiny or name == "deblurring"
    }
    if not options.tiny:
        ct, mri = rc.testproblems.tomography(64), rc.testproblems.mri(128)
        named["CT, 64 × 64"] = partial(ct.posterior, 6 * rc.TV() + rc.NonNegative()), 10
        named["MRI from an operator, 128 × 128"] = partial(mri.posterior, 20 * rc.Wavelet("db4")), 5
    rows = []
    for name, (make, draws) in named.items():
        drawn, refitted, _ = _timed(make, draws)
        rows.append([name, draws, f"{1e3 * drawn / draws:.3g} ms", f"{refitted / drawn:.2f}"])
        print(*rows[-1], sep=" | ", flush=True)
    recipes = (
        Recipe.draw(options.seed, k, 0.2 if options.tiny else 1)
        for k in range(2 if options.tiny else _MODELS)
    )
    small = [recipe for recipe in recipes if np.prod(recipe.shape) <= _MOST_ENTRIES]
    draws = 2 if options.tiny else _RANDOM_DRAWS
    times = [_timed(partial(rc.Posterior, **recipe.arguments()), draws) for recipe in small]
    ratios = np.array([refitted / drawn for drawn, refitted, count in times if count])
    worst = [recipe for recipe, own in zip(small, times, strict=True) if own[2]][ratios.argmax()]
    report.add(
        "## The cost of a refit",
        'The last column is its time over that of the draws with `"auto"`, each with its set-up '
        "and on one thread. The target is at most 1.",
        table(["model", "draws", "a draw", "refit"], rows),
        f"Of the first {_MODELS} [random models](breadth.md) of this seed, {len(ratios)} have up "
        f"to {_MOST_ENTRIES:,} entries and a draw with a face. For {draws} draws, the ratio is "
        f"{np.median(ratios):.2f} at the median, and at most 1 for {np.mean(ratios <= 1):.0%} of "
        f"them. The worst is {ratios.max():.2g} ({worst}).",
    )
