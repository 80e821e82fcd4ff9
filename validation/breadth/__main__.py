"""Time both exact solvers against plain CVXPY on random models, and count their certificates."""

from collections.abc import Iterable

import numpy as np
from joblib import Parallel, delayed

from validation.breadth.checking import OUTCOMES, check_first_draw
from validation.breadth.forward import FORWARD
from validation.breadth.models import Recipe
from validation.breadth.timing import DRAWS, SOLVERS, Result, measure
from validation.options import parse
from validation.report import Report, machine, new_figure, table

_MODELS, _GROWN, _GROWTH = 200, 12, 10
_TARGETS = {"default solver": (1.5, 4), "active set": (0.5, 2)}  # the median and the worst
_BEFORE = (150, 1000)  # entries of the models that are grown, so that plain CVXPY still ends


def _measured(recipes: Iterable[Recipe], jobs: int) -> list[Result]:
    found = []
    for each in Parallel(jobs, return_as="generator")(map(delayed(measure), recipes)):
        print(" | ".join(_row(each)), flush=True)
        found.append(each)
    return found


def _row(each: Result) -> list[str]:
    ratios = [f"{each.ratio(name):.2f}" for name in SOLVERS]
    counts = ", ".join(str(run.certified) for run in each.runs.values())
    return [str(each.recipe.key[1]), str(each.recipe), f"{each.plain:.2f}", *ratios, counts]


def _speed(results: list[Result]) -> str:
    rows = []
    for name, (median, worst) in _TARGETS.items():
        ratios = np.array([each.ratio(name) for each in results])
        total = sum(each.runs[name].seconds for each in results) / sum(r.plain for r in results)
        shares = [f"{each:.2f}" for each in np.quantile(ratios, [0.5, 0.9, 1])]
        rows.append([name, *shares, f"{median}, {worst}", np.sum(ratios > worst), f"{total:.2f}"])
    header = ["time over plain CVXPY's", "median", "90%", "worst", "targets for median, worst"]
    return table([*header, "models past the second", "all models' time together"], rows)


def _certificates(results: list[Result]) -> str:
    rows = []
    for kind, curved in (("polyhedral and group models", False), ("isotropic TV", True)):
        own = [each for each in results if each.isotropic == curved]
        for name in SOLVERS if own else ():
            runs, draws = [each.runs[name] for each in own], DRAWS * len(own)
            certified = sum(run.certified for run in runs) / draws
            rows.append([kind, name, draws, f"{certified:.1%}", sum(run.unbounded for run in runs)])
    return table(["", "solver", "draws", "certified", "with no finite bound"], rows)


def _figure(report: Report, results: list[Result]) -> None:
    axes = new_figure(1, 2, (9, 3.2), sharey=True)
    for ax, (name, targets) in zip(axes[0], _TARGETS.items(), strict=True):
        ax.loglog([each.plain for each in results], [each.ratio(name) for each in results], ".")
        for target in targets:
            ax.axhline(target, color="k", linewidth=0.7, linestyle="--")
        ax.set(title=name, xlabel="plain CVXPY, seconds for three draws")
    axes[0, 0].set_ylabel("time over plain CVXPY's")
    report.figure(axes, "breadth", "Each model's ratio, with the two targets as dashed lines")


def _grown(report: Report, results: list[Result], count: int, growth: float, jobs: int) -> None:
    small = [
        each
        for each in results
        if FORWARD[each.recipe.forward].sparse
        and len(each.recipe.shape) < 3
        and _BEFORE[0] <= np.prod(each.recipe.shape) <= _BEFORE[1]
    ][:count]
    large = _measured((Recipe.draw(*each.recipe.key, growth) for each in small), jobs)
    rows = [
        [b.recipe, *(f"{a.ratio(name):.2f} → {b.ratio(name):.2f}" for name in SOLVERS), _row(b)[-1]]
        for a, b in zip(small, large, strict=True)
    ]
    report.add(
        f"## At {growth:g} times the size",
        f"These are the first signals and images of {_BEFORE[0]} to {_BEFORE[1]:,} entries with a "
        "sparse A. A ratio should at most double.",
        table(["model", *SOLVERS, "certified"], rows),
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
    seconds = np.quantile([each.seconds for each in found], [0.5, 1])
    pairs = zip(recipes, found, strict=True)
    refused = [[r.key[1], r, each.reason] for r, each in pairs if each.outcome == "refused"]
    report.add(
        "## The checker",
        f"It accepts {sum(counts[:2]) / max(sum(counts[:-1]), 1):.1%} of the models' first draws "
        "that are certified; the target is 95%. Making and checking a certificate takes "
        f"{seconds[0]:.1f} seconds at the median, and {seconds[1]:.0f} at most.",
        table(OUTCOMES, [counts]),
        table(["number", "model", "why it is refused"], refused),
    )


def _timed(report: Report, results: list[Result]) -> None:
    report.add(speed := _speed(results), certificates := _certificates(results))
    print(speed, certificates, sep="\n")
    _figure(report, results)
    missed = [
        each
        for each in results
        for name, (_, worst) in _TARGETS.items()
        if each.ratio(name) > worst or (each.runs[name].certified < DRAWS and not each.isotropic)
    ]
    header = ["number", "model", "plain, seconds", *SOLVERS, "certified, of 3"]
    report.add("## The models that miss a target", table(header, map(_row, dict.fromkeys(missed))))


def main(arguments: list[str] | None = None) -> None:
    parts = ("models", "growth", "checker")
    options = parse(arguments, "validation.breadth", __doc__, parts, tiny="only show that it runs")
    count, shrink = (8, 0.05) if options.tiny else (_MODELS, 1)
    recipes = [Recipe.draw(options.seed, k, shrink) for k in range(count)]
    report = Report(options.out, "breadth")
    if {"models", "growth"} & set(options.only):
        _timed(report, results := _measured(recipes, options.jobs))
    if "checker" in options.only:
        _checked(report, recipes, options.jobs)
    if "growth" in options.only:
        grown, growth = (1, 0.1) if options.tiny else (_GROWN, _GROWTH)
        _grown(report, results, grown, growth, options.jobs)
    report.write(
        "# Breadth",
        f"Written by `{options.command}` on {machine()}. The solvers were tuned on other seeds: 1, "
        "2, 3 and 5.",
        f"Each of {count} models is a random choice of forward model ({', '.join(FORWARD)}), of "
        "white or correlated noise, of a Gaussian prior or none, of one to three terms, of a size "
        "from 100 to 5,000 entries in one to three dimensions, and of strengths over three decades "
        "below the one that flattens the fit. A time is that of three draws on one thread, with "
        "the set-up and without Numba's compilation. *Plain* is a new CVXPY problem for each draw, "
        "solved by Clarabel with the better of QDLDL and faer. It counts even if it is wrong.",
    )


if __name__ == "__main__":
    main()
