"""Time the solvers against CVXPY on random models, and count their certificates."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Memory, Parallel, delayed, effective_n_jobs

from validation.breadth.checking import OUTCOMES, PATIENCE, check_first_draw
from validation.breadth.forward import FORWARD
from validation.breadth.models import Recipe
from validation.breadth.peer import MOST_PAIRS, ONE_SUFFICES, peer_seconds
from validation.breadth.timing import (
    MOST_TIMED,
    WHOLE_UP_TO,
    Result,
    added_bytes,
    measure,
    release_seconds,
)
from validation.clock import alone
from validation.options import parse
from validation.report import Report, machine, new_figure, table

_MODELS, _SMALL = 200, 1000
_DRAWS = {_SMALL: 200, 2500: 24, np.inf: 8}  # for models of up to so many entries
_GROWN, _GROWTH, _GROWN_DRAWS = 12, 10, 32
_BEFORE = (150, 1000)  # entries of the models that are grown, so that CVXPY still ends
_BATCHES, _BATCH_SECONDS = (64, 512), 15  # counts at which memory is measured; and their time
_WORST, _OVER_BEST = 3, 2  # the most that "auto" may take, over the peer's time and over our best
_HEADER = [
    "number",
    "model",
    "draws",
    "peer, ms a draw",
    '"auto"',
    "default",
    '"auto" over our best',
]
_HEADER += ["certified"]

Work = list[tuple[Recipe, int]]  # models, each with its number of draws
Measure = Callable[[Work], list[Result]]


def _size(recipe: Recipe) -> int:
    return int(np.prod(recipe.shape))


def _at_most(what: str, value: float, target: float, form: str = ".3g") -> list[str]:
    verdict = "met" if value <= target else "**missed**"
    return [what, f"{value:{form}}", f"at most {target:{form}}", verdict]


def _at_least(what: str, value: float, target: float, form: str = ".3g") -> list[str]:
    verdict = "met" if value >= target else "**missed**"
    return [what, f"{value:{form}}", f"at least {target:{form}}", verdict]


def _measured(work: Work, peer: Callable[[Recipe, int], float], jobs: int) -> list[Result]:
    found = []
    for each in Parallel(jobs, return_as="generator")(delayed(measure)(*own, peer) for own in work):
        print(" | ".join(_row(each)), flush=True)
        found.append(each)
    return found


def _row(each: Result) -> list[str]:
    ratios = (*each.ratios, each.auto.seconds / each.best)
    return [
        *map(str, (each.recipe.key[1], each.recipe, each.count)),
        f"{1e3 * each.peer / each.count:,.0f}",
        *(f"{ratio:.2f}" for ratio in ratios),
        f"{each.auto.certified:.0%}, {each.default.certified:.0%}",
    ]


def _speed(report: Report, results: list[Result]) -> list[list[str]]:
    """Add the distribution of the times and the models that stand out, and return the targets."""
    auto, default = np.transpose([each.ratios for each in results])
    small = auto[[_size(each.recipe) <= _SMALL for each in results]]
    over_best = np.array([each.auto.seconds / each.best for each in results])
    kinds = {f'"auto", up to {_SMALL:,} entries': small, '"auto"': auto, "the default": default}
    rows = [
        [name, len(own), *(f"{each:.2f}" for each in np.quantile(own, [0.1, 0.5, 0.9, 1]))]
        for name, own in kinds.items()
    ]
    report.add(
        "## Times", table(["over the peer's", "models", "10%", "median", "90%", "worst"], rows)
    )
    axes = new_figure(1, 2, (9, 3.2), sharey=True)
    for ax, name, ratios, target in zip(
        axes[0], ('"auto"', "the default"), (auto, default), (0.2, 1.1), strict=True
    ):
        ax.loglog([_size(each.recipe) for each in results], ratios, ".")
        ax.axhline(target, color="k", linewidth=0.7, linestyle="--")
        ax.set(title=name, xlabel="entries")
    axes[0, 0].set_ylabel("time over the peer's")
    report.figure(axes, "breadth", "Each model's ratio, with the median's target as a dashed line")
    unproved = [each.auto.certified < 1 and not each.isotropic for each in results]
    odd = np.flatnonzero((auto > _WORST) | (over_best > _OVER_BEST) | unproved)
    report.add(
        "## The models that stand out",
        'With `"auto"`, each is past a limit on time, or has a draw that is not certified. Times '
        'are over the peer\'s, and the shares certified are those of `"auto"` and of the default.',
        table(_HEADER, [_row(results[k]) for k in odd]),
    )
    name = next(iter(kinds))
    return [
        _at_most(f"{name}: median time over the peer's", np.median(small), 1 / 10),
        _at_least(f"{name}: models under 1/3 of the peer's", np.mean(small < 1 / 3), 0.9, ".1%"),
        _at_most('"auto": median time over the peer\'s', np.median(auto), 1 / 5),
        _at_most('"auto": worst time over the peer\'s', auto.max(), _WORST),
        _at_most('"auto": worst time over our best solver\'s', over_best.max(), _OVER_BEST),
        _at_most("the default: median time over the peer's", np.median(default), 1.1),
    ]


def _certificates(report: Report, results: list[Result]) -> list[list[str]]:
    rows, targets = [], []
    for kind, curved in (("polyhedral and group models", False), ("isotropic TV", True)):
        own = [(each.auto, each.default) for each in results if each.isotropic == curved]
        for name, runs in zip(('"auto"', "the default"), zip(*own, strict=True), strict=False):
            certified, unbounded = np.mean([(run.certified, run.unbounded) for run in runs], axis=0)
            rows.append([kind, name, len(runs), f"{certified:.1%}", f"{unbounded:.1%}"])
            if not curved:
                what = f"{name}: polyhedral and group draws certified"
                targets.append(_at_least(what, certified, 0.98, ".1%"))
    report.add(
        "## Certificates",
        "Every model has the same weight, whatever its number of draws.",
        table(["", "solver", "models", "certified", "with no finite bound"], rows),
    )
    return targets


def _release(results: list[Result], folder: Path, cached: Any, jobs: int) -> list[str]:
    small = [each for each in results if _size(each.recipe) <= _SMALL]
    shares = [small[k :: effective_n_jobs(jobs)] for k in range(effective_n_jobs(jobs))]
    timed = delayed(cached(release_seconds))
    seconds = Parallel(jobs)(timed(folder, [(r.recipe, r.count) for r in own]) for own in shares)
    gains = np.concatenate(seconds) / [each.auto.seconds for own in shares for each in own]
    what = f'"auto", up to {_SMALL:,} entries: median speed over ca9b133\'s active set'
    return _at_least(what, np.median(gains), 5)


def _memory(report: Report, results: list[Result], counts: tuple[int, ...], jobs: int) -> list[str]:
    """Measure the largest model of each class of size whose draws are quick enough."""
    quick = [r.recipe for r in results if r.auto.seconds / r.count * sum(counts) < _BATCH_SECONDS]
    classes = ([each for each in quick if _size(each) <= most] for most in (300, *_DRAWS))
    recipes = dict.fromkeys(max(own, key=_size, default=results[0].recipe) for own in classes)
    added = Parallel(jobs, "threading")(delayed(alone)(added_bytes, r, counts) for r in recipes)
    rows = [[r, *(f"{b / 1e6:,.0f}" for b in own)] for r, own in zip(recipes, added, strict=True)]
    report.add(
        "## Memory",
        'These are the MB by which draws with `"auto"` raise the peak of a process that has made '
        "one draw, apart from their own x.",
        table(["model", *(f"{count} draws" for count in counts)], rows),
    )
    return _at_most("MB that a batch adds", np.max(added) / 1e6, 500, ",.0f")


def _grown(report: Report, recipes: list[Recipe], timed: Measure, tiny: bool) -> list[str]:
    count, growth, draws = (1, 0.1, 2) if tiny else (_GROWN, _GROWTH, _GROWN_DRAWS)
    chosen = [
        each
        for each in recipes
        if tiny
        or (FORWARD[each.forward].sparse and len(each.shape) < 3)
        and _BEFORE[0] <= _size(each) <= _BEFORE[1]
    ][:count]
    small = timed([(each, draws) for each in chosen])
    large = timed([(Recipe.draw(*each.key, growth), draws) for each in chosen])
    rows, missed = [], 0
    for before, after in zip(small, large, strict=True):
        pairs = list(zip(before.ratios, after.ratios, strict=True))
        rows.append([after.recipe, *(f"{a:.2f} → {b:.2f}" for a, b in pairs), _row(after)[-1]])
        missed += any(b > 2 * a for a, b in pairs)
    report.add(
        f"## At {growth:g} times the size",
        f"These are the first signals and images of {_BEFORE[0]} to {_BEFORE[1]:,} entries with a "
        f"sparse A. Each time is that of {draws} draws, over the peer's.",
        table(["model", '"auto"', "default", "certified"], rows),
    )
    return _at_most(
        f"at {growth:g} times the size: models whose ratio more than doubles", missed, 0
    )


def _checked(report: Report, recipes: list[Recipe], jobs: int) -> None:
    """Add the checker's verdicts, and stop the run if one contradicts the proof."""
    found = []
    verdicts = Parallel(jobs, return_as="generator")(map(delayed(check_first_draw), recipes))
    for recipe, each in zip(recipes, verdicts, strict=True):
        print(recipe.key[1], recipe, each, sep=" | ", flush=True)
        if each.outcome == "contradicts the proof":
            raise SystemExit(f"the checker contradicts the proof on model {recipe.key}")
        found.append(each)
    counts = [sum(each.outcome == name for each in found) for name in OUTCOMES]
    seconds = np.median([each.seconds for each in found])
    pairs = zip(recipes, found, strict=True)
    refused = [[r.key[1], r, each.reason] for r, each in pairs if each.outcome == "refused"]
    report.add(
        "## The checker",
        f"It accepts {sum(counts[:2]) / max(sum(counts[:4]), 1):.1%} of the models' first draws "
        "that are certified, and that it decides in time; the target is 95%. Making and checking a "
        f"certificate takes {seconds:.1f} seconds at the median, and is stopped after {PATIENCE}.",
        table(OUTCOMES, [counts]),
        table(["number", "model", "why it is refused"], refused),
    )


def _method(count: int) -> Iterable[str]:
    (small, many), (middle, some), (_, few) = _DRAWS.items()
    yield "## Method"
    yield (
        f"Each of {count} models is a random choice of forward model ({', '.join(FORWARD)}), of "
        "white or correlated noise, of a Gaussian prior or none, of one to three terms, of a size "
        "from 100 to 5,000 entries in one to three dimensions, and of strengths over three decades "
        "below the one that flattens the fit."
    )
    yield (
        f"A time is the processor's, on one thread and with the set-up, for {many} draws of up to "
        f"{small:,} entries, {some} of up to {middle:,}, and {few} of more. A timing during which "
        "Numba compiles or loads a kernel, or Python imports a module, is repeated."
    )
    yield (
        "The *peer* is the faster of two CVXPY loops, with Clarabel and the better of QDLDL and "
        "faer: a new problem for each draw, or one problem with b and the prior's offset as a "
        f"parameter. The second is left out past {MOST_PAIRS:,.0f} variables times parameters, "
        "where compiling it takes over ten gigabytes. "
        "The peer counts even if it is wrong. It is timed on a few draws and scaled, with "
        'that one problem\'s compilation counted once. `"auto"` makes every draw, unless the peer '
        f"would take over {WHOLE_UP_TO} seconds. Then it is scaled from a few seconds' draws, and "
        f"our other solvers always are, from at most {MOST_TIMED}. Where the peer takes over "
        f"{ONE_SUFFICES:g} seconds a draw, it and the default are scaled from one. *Our best* is "
        'the fastest solver that certifies as many draws as `"auto"`.'
    )


def main(arguments: list[str] | None = None) -> None:
    folders = {
        "release": "an export of commit ca9b133, whose active set is then timed too",
        "cache": "where to keep the times of the peer and of the release for the next run",
    }
    parts, tiny = ("models", "memory", "growth", "checker"), "only show that it runs"
    options = parse(arguments, "validation.breadth", __doc__, parts, folders, tiny=tiny)
    count, shrink = (8, 0.05) if options.tiny else (_MODELS, 1)
    recipes = [Recipe.draw(options.seed, k, shrink) for k in range(count)]
    report, cached = Report(options.out, "breadth"), Memory(options.cache, verbose=0).cache
    jobs, targets = options.jobs, []

    def timed(work: Work) -> list[Result]:
        return _measured(work, cached(peer_seconds), jobs)

    if {"models", "memory"} & set(options.only):  # the times say which models suit the second
        draws = [next(n for most, n in _DRAWS.items() if _size(r) <= most) for r in recipes]
        results = timed(
            [(r, 3 if options.tiny else n) for r, n in zip(recipes, draws, strict=True)]
        )
        targets += _speed(report, results)
        if options.release:
            targets.insert(2, _release(results, options.release, cached, jobs))
        targets += _certificates(report, results)
    if "growth" in options.only:
        targets.append(_grown(report, recipes, timed, options.tiny))
    if "memory" in options.only:
        targets.append(_memory(report, results, (4,) if options.tiny else _BATCHES, jobs))
    if "checker" in options.only:
        _checked(report, recipes, jobs)
    print(summary := table(["", "measured", "target", ""], targets))
    report.add(*_method(count))
    report.write(
        "# Breadth",
        f"Written by `{options.command}{' --release FOLDER' * bool(options.release)}` on "
        f"{machine()}. The solvers were tuned on seeds 1, 2, 3, 5, 7, 11, 30 and 61225.",
        summary,
    )


if __name__ == "__main__":
    main()
