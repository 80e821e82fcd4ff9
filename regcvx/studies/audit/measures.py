"""What an inexact solver's answers do to each draw, and to the statistics of all of them."""

from dataclasses import replace
from typing import Any

import numpy as np

from regcvx.errors import UncertifiedWarning, quietly
from regcvx.inputs.arrays import Array, magnitude, unpaired
from regcvx.inputs.resources import one_thread
from regcvx.results.report import AuditReport, Statistic
from regcvx.results.samples import Samples
from regcvx.solvers.auxiliary.completion import locate
from regcvx.studies.audit.answers import Bench, SolverAnswers
from regcvx.studies.audit.distance import shared_part
from regcvx.studies.audit.verdict import conclusion


def report(bench: Bench, answers: SolverAnswers) -> AuditReport:
    """Return the report on these answers."""
    objective, exact, x = bench.objective, bench.exact, answers.x
    grid, truth, targets = objective.grid, exact._flat, objective.targets.whiten(bench.data)
    many = bench.many
    with one_thread():
        judged = shared_part(objective, x, truth, many)
        if grid.is_complex:
            judged, truth = unpaired(judged), unpaired(truth)
        each = {
            "error": np.abs(judged - truth).max(axis=1),
            "objective_gap": objective.value(x, targets) - objective.value(exact._flat, targets),
            "violation": objective.function.violation(x),
        }
        faces, by_threshold = _faces(bench, answers, many)
        concluded = conclusion(bench, answers, by_threshold or {None: faces})
    bias, error = _mean_and_error(judged - truth)
    ends, resampled = _end_bias(magnitude(judged), magnitude(truth), bench.level, exact.seed or 0)
    width, widths = ends[1] - ends[0], resampled[:, 1] - resampled[:, 0]
    statistics = {key: _mean(values) for key, values in each.items()} | faces
    statistics["mean_bias"] = Statistic(
        *(float(np.mean(np.abs(v) ** 2) ** 0.5) for v in (bias, error))
    )
    statistics["width_bias"] = Statistic(float(width.mean()), float(widths.mean(1).std(ddof=1)))
    statistics["rms_error"] = _root_mean(np.sum(np.abs(judged - truth) ** 2, axis=1))
    biases = {"mean": (bias, error), "band": (ends, resampled.std(axis=0, ddof=1))}
    noise = {"mean": exact.standard_error().ravel(grid.order)}
    tails = (1 - bench.level) / 2, (1 + bench.level) / 2
    noise["band"] = np.array([exact.standard_error(tail).ravel(grid.order) for tail in tails])
    for name, (own, theirs) in _events(bench, answers, many).items():
        biases[name] = _mean_and_error(own.astype(float) - theirs)
        share = (theirs.sum(axis=0) + 1) / (len(theirs) + 2)  # no hit is no proof that none occur
        noise[name] = np.sqrt(share * (1 - share) / len(theirs))
    for name in ("zero", "jump", "band"):
        statistics[f"{name}_bias"] = _worst(*biases.get(name, (np.zeros(0),) * 2))
    return AuditReport(
        solver=answers.name,
        level=bench.level,
        statistics=statistics,
        by_threshold=by_threshold,
        mean_bias=grid.entries.unflatten(bias),
        mean_bias_error=grid.entries.unflatten(error),
        width_bias=grid.entries.unflatten(width),
        width_bias_error=grid.entries.unflatten(widths.std(axis=0, ddof=1)),
        x=grid.unflatten(x),
        exact=exact,
        seconds=float(answers.seconds.mean()),
        not_unique=int(many.sum()),
        bias_to_noise={name: _ratio(own, noise[name]) for name, (own, _) in biases.items()},
        **each,
        **concluded,
    )


def _faces(bench: Bench, answers: SolverAnswers, many: Array) -> tuple[dict[str, Statistic], Any]:
    """Return the statistics of the faces; and, if they are read from x, those at each threshold."""
    exact, objective = bench.exact, bench.objective
    known = (exact.face_dimension >= 0) & ~many

    def compared(patterns: Array, dimensions: Array) -> dict[str, Statistic]:
        wrong = np.any(patterns != exact._pattern, axis=1)[known]
        bias = (dimensions - exact.face_dimension)[known & (dimensions >= 0)]
        # One of many minimizers is on a right face if it comes with a proof of its own.
        proved = np.zeros(0 if answers.certified is None else int(np.sum(many & answers.certified)))
        return {
            "wrong_face": _mean(np.append(wrong, proved)),
            "dimension_bias": _mean(np.append(bias, proved)),
        }

    def read(threshold: float) -> dict[str, Statistic]:
        places = [locate(objective, row, threshold) for row in answers.x]
        patterns = objective.extended.table.patterns.of(np.array([each.signs for each in places]))
        return compared(patterns, np.array([each.dimension for each in places]))

    if answers.patterns is not None and answers.dimensions is not None:
        return compared(answers.patterns, answers.dimensions), {}
    thresholds = bench.thresholds
    if thresholds is None:
        size = np.round(np.log10(np.abs(exact.x).max() or 1.0))
        thresholds = np.array([0, *(float(f"1e{size + k:.0f}") for k in range(-10, 0, 2))])
    by_threshold = {float(cut): read(cut) for cut in thresholds}
    return by_threshold.get(0.0) or read(0.0), by_threshold


def _events(bench: Bench, answers: SolverAnswers, many: Array) -> dict[str, tuple[Array, Array]]:
    """Return where the solver's draws and the exact ones have zeros and jumps, a row for each draw.

    The solver's are counted as its own `Samples` would count them: by its faces if it states them,
    and else by x as it stands. Only draws with a known and unique exact face count.
    """
    exact, count = bench.exact, len(answers.x)
    own: Samples = replace(
        exact,
        x=bench.objective.grid.unflatten(answers.x),
        certified=np.zeros(count, bool) if answers.certified is None else answers.certified,
        face_dimension=np.full(count, -1 if answers.patterns is None else 0),
        _pattern=exact._pattern if answers.patterns is None else answers.patterns,
    )
    axes: list[Any] = [k for k, side in enumerate(exact.shape) if side > 1]
    axes = (
        [None]
        if exact._noted("edges")
        else [k for k in axes if k not in exact._noted("channel_axis")]
    )
    known = (exact.face_dimension >= 0) & ~many
    if known.sum() < 2:
        return {}
    with quietly(UncertifiedWarning):
        zeros, jumps = [], []
        for draws in (own, exact):
            zeros.append(draws._zeros().reshape(count, -1)[known])
            each = [draws._jumps(axis).reshape(count, -1)[known] for axis in axes]
            jumps.append(np.hstack([np.zeros((known.sum(), 0), bool), *each]))
    return {"zero": (zeros[0], zeros[1]), "jump": (jumps[0], jumps[1])}


def _mean(values: Array) -> Statistic:
    if len(values) < 2 or not np.isfinite(values).all():
        return Statistic(float(values.max()) if len(values) else np.nan, np.nan)
    return Statistic(*map(float, _mean_and_error(values)))


def _mean_and_error(values: Array) -> tuple[Array, Array]:
    return values.mean(axis=0), values.std(axis=0, ddof=1) / len(values) ** 0.5


def _root_mean(squares: Array) -> Statistic:
    """Return the root of a mean, with its error by the delta method."""
    mean, error = _mean(squares)
    return Statistic(mean**0.5, error / (2 * mean**0.5) if mean else 0.0)


def _worst(bias: Array, error: Array) -> Statistic:
    """Return the bias of the largest size, with its own standard error."""
    if not bias.size:
        return Statistic(np.nan, np.nan)
    worst = np.argmax(np.abs(bias))
    return Statistic(float(bias.flat[worst]), float(error.flat[worst]))


def _ratio(bias: Array, noise: Array) -> float:
    """Return the largest bias in units of its entry's Monte Carlo error.

    A statistic that lies within an atom has no such error, and takes the median of the others'.
    """
    if not (noise > 0).any():
        return np.inf if np.any(bias) else 0.0
    noise = np.where(noise > 0, noise, np.median(noise[noise > 0]))
    return float(np.max(np.abs(bias) / noise))


def _end_bias(x: Array, truth: Array, level: float, seed: int) -> tuple[Array, Array]:
    """Return the bias in each band's two ends, and its values in a bootstrap of pairs of draws."""

    def difference(rows: Array) -> Array:
        ends = [(1 - level) / 2, (1 + level) / 2]
        own, exact = (np.quantile(each[rows], ends, axis=0) for each in (x, truth))
        return np.asarray(own - exact)

    rng, count = np.random.default_rng(seed), int(np.clip(5e7 // x.size, 30, 200))
    resampled = [difference(rng.integers(len(x), size=len(x))) for _ in range(count)]
    return difference(np.arange(len(x))), np.array(resampled)
