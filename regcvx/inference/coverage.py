"""How often bands hold a known truth, when the whole experiment is repeated."""

from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from regcvx.choice import checked_solver, prepare
from regcvx.errors import RegcvxWarning, quietly
from regcvx.inference import calibration
from regcvx.inference.counts import has_counts
from regcvx.inference.trials import Trial, holds, kinds_of, quantity
from regcvx.inputs.arguments import also_as_posterior
from regcvx.inputs.arrays import Array, as_array, as_count, as_flag, as_level
from regcvx.inputs.progress import progress_bar
from regcvx.inputs.resources import one_thread
from regcvx.objective import Objective, is_model, objective_of
from regcvx.results.calibrated import Calibrated
from regcvx.results.coverage import Coverage, Part
from regcvx.results.draws import derive
from regcvx.results.refitting import warn_of_left_out
from regcvx.results.statistics import band_of
from regcvx.results.troubles import Troubles
from regcvx.sampling.independent import require_room
from regcvx.sampling.pace import watch_pace
from regcvx.sampling.workers import Workers
from regcvx.solvers.admm.settings import ADMM
from regcvx.solvers.base import Solver
from regcvx.streams import COVERAGE, as_seed, stream
from regcvx.studies.tune import at_best_strength

_INTERVALS = ("plain", "refit", "calibrated")


@also_as_posterior
def coverage(
    model: Any,
    truth: Any,
    repeats: int = 100,
    draws: int = 200,
    level: float = 0.95,
    *,
    of: Any = None,
    interval: Any = "plain",
    simulate: Any = None,
    tune: bool = False,
    seed: Any = 0,
    solver: Any = "active-set",
    n_jobs: int | None = 1,
    progress: bool = True,
) -> Coverage:
    """Simulate new data from `truth`, make a band, and count how often it holds each entry.

    The model's own b is not used, and its prior stays as it is. The bands are just those that
    `credible_interval` and `calibrate` give. From few draws the former is a little narrow even for
    a perfect model, and the result's `attainable` says by how much.

    Parameters
    ----------
    model : Posterior or RegularizedGaussian
    truth : array
        An x, of the model's shape.
    repeats, draws : int
        How many data sets, and how many draws for each.
    of : matrix or callable, optional
        A derived quantity to cover in place of x, as `Samples.map` takes it.
    interval : {"plain", "refit", "calibrated"} or callable
        The band of the draws; that of their `refit`; or that of `calibrate`, which takes 21 times
        as many draws. A function gets the model of each data set, and returns (lower, upper) or a
        `Calibrated`, for x or for the quantity `of`. `draws` is then not used, and `level` only
        says what it aims at.
    simulate : callable, optional
        Takes a `numpy.random.Generator`, and returns the model of one new data set. By default the
        noise is what the model says, so only this can show that the model is wrong about it.
    tune : bool
        Choose the strength again from each data set, as `rc.tune` does with the noise known.
    seed, solver, n_jobs, progress
        As in `Posterior.sample`. One seed gives the same data sets for every `interval`.

    Examples
    --------
    >>> import regcvx as rc
    >>> gaussian = rc.RegularizedGaussian([0, 0], 1, regularizer=10 * rc.L1())
    >>> rc.coverage(gaussian, [0, 3], repeats=20).pointwise
    array([1., 0.])
    """
    objective = objective_of(model, choice := checked_solver(solver), progress)
    x, seed, level = objective.grid.flatten("truth", truth), as_seed(seed), as_level(level)
    repeats, draws = as_count("repeats", repeats, 2), as_count("draws", draws, 2)
    _check_functions(interval, simulate)
    require_room(objective, draws)
    target = quantity(of, objective, x[None])[0]
    values, names = objective.grid.unflatten(x), objective.names
    if of is not None:
        values, names = derive(of, x[None], objective.grid, "of")
    given = model if callable(interval) and simulate is None else None
    plan = _Repeats(
        seed, x, draws, level, of, interval, simulate, as_flag("tune", tune), choice, given
    )
    inside, width, strengths, troubles, left_out = [], 0 * target, [], Troubles(), 0
    with progress_bar(repeats, 0, progress, "repeat") as bar:
        with one_thread():
            workers = Workers(objective, choice, prepare(objective, choice), n_jobs)
        each = draws * (1 + calibration.REPEATS * (interval == "calibrated"))
        pace = watch_pace(
            objective, choice, workers.local, repeats * each, min(workers.count, repeats)
        )
        with closing(workers.map(_repeat, ((plan, k) for k in range(repeats)), bar)) as found:
            for own in found:
                inside.append(holds(own.band, target))
                width, troubles = width + (own.band[1] - own.band[0]), troubles + own.troubles
                strengths.append(own.strength)
                left_out += own.left_out
                bar.update()
                pace.update(0 if callable(interval) else each)
    troubles.warn(objective)
    warn_of_left_out(left_out, repeats * draws)
    held = np.array(inside)
    cautious = (held.sum(axis=0) + 0.5) / (repeats + 1)  # no miss is no proof that there are none
    kinds = kinds_of(objective, x, of)
    parts = {name: _part(held, mask) for name, mask in kinds.items() if 0 < mask.sum() < mask.size}
    overall = _part(held, np.ones(target.shape, dtype=bool))
    return Coverage(
        pointwise=np.asarray(held.mean(axis=0)),
        standard_error=np.asarray(np.sqrt(cautious * (1 - cautious) / repeats)),
        width=np.asarray(width / repeats),
        overall=overall.coverage,
        overall_error=overall.standard_error,
        parts=dict(sorted(parts.items(), key=lambda pair: pair[1].coverage)),
        strengths=np.array(strengths) if tune else None,
        certified=np.nan if callable(interval) else troubles.certified_share,
        interval="function" if callable(interval) else interval,
        level=level,
        repeats=repeats,
        draws=draws,
        seed=seed,
        names=names,
        of_magnitude=np.iscomplexobj(values),
    )


def _check_functions(interval: Any, simulate: Any) -> None:
    """Raise unless `interval` and `simulate` are of the kinds that `coverage` takes."""
    if not (callable(interval) or (isinstance(interval, str) and interval in _INTERVALS)):
        kind = ValueError if isinstance(interval, str) else TypeError
        raise kind(
            f"interval must be {', '.join(map(repr, _INTERVALS))} or a function from a model to "
            f"(lower, upper), got {interval!r:.60}"
        )
    if not (simulate is None or callable(simulate)):
        raise TypeError(
            f"simulate must be a function from a Generator to a model, got {simulate!r:.60}"
        )


def _part(held: Array, entries: Array) -> Part:
    """Return the coverage over these entries, whose errors are correlated within a repeat."""
    shares = held.reshape(len(held), -1)[:, np.ravel(entries)].mean(axis=1)
    return Part(float(shares.mean()), float(shares.std(ddof=1) / len(shares) ** 0.5), entries)


@dataclass(frozen=True, eq=False)
class _Repeats:
    """This is what every repeat does. It has the `model` only if `interval` needs copies."""

    seed: int
    truth: Array
    draws: int
    level: float
    of: Any
    interval: Any
    simulate: Any
    tune: bool
    choice: str | ADMM
    model: Any


@dataclass(frozen=True, eq=False)
class _Repeat:
    """This is one data set's band. `left_out` counts the draws that have no refit."""

    band: Array
    strength: float
    troubles: Troubles
    left_out: int = 0


def _repeat(objective: Objective, solver: Solver, plan: _Repeats, repeat: int) -> _Repeat:
    """Simulate one data set, and return its band."""
    rng, model = stream(plan.seed, COVERAGE, repeat), plan.model
    if plan.simulate is None:
        trial = Trial.of(objective, plan.choice, solver).repeated(plan.truth, rng)
    else:
        model = plan.simulate(rng)
        trial = Trial.of(_simulated(model, objective, plan.choice), plan.choice)
    if plan.tune:
        trial = _tuned(trial)
    objective, strength = trial.objective, trial.objective.strength
    if callable(plan.interval):
        if plan.simulate is None or has_counts(objective):
            model = model._with_data_of(trial.with_own_data())
        band = plan.interval(model._at_strength(strength) if plan.tune else model)
        return _Repeat(_checked_band(band, plan, objective), strength, Troubles())
    claim = trial.draws(plan.draws, rng)
    x = trial.refits(claim, rng) if plan.interval == "refit" else claim.x
    band = band_of(quantity(plan.of, objective, x), plan.level)
    troubles = Troubles.of(objective, claim)
    if plan.interval == "calibrated":
        band, more = calibration.calibrated(
            trial, band, plan.draws, plan.level, plan.of, as_seed(rng)
        )
        troubles += more
    return _Repeat(band, strength, troubles, plan.draws - len(x))


def _simulated(model: Any, like: Objective, solver: str | ADMM) -> Objective:
    """Return the objective of the model that `simulate` returned, once it is checked."""
    if not is_model(model):
        raise TypeError(
            "simulate must return a model of the new data, such as model.replace(b=...), got "
            f"{model!r:.60}"
        )
    found = objective_of(model, solver, False)
    if found.grid != like.grid:
        raise ValueError(
            f"simulate must return a model of shape {like.grid.shape} and order "
            f"{like.grid.order!r}, with the same dtype, got {found.grid.shape} and "
            f"{found.grid.order!r}"
        )
    return found


def _tuned(trial: Trial) -> Trial:
    """Return the trial at the strength that `tune` picks for its data."""
    with quietly(RegcvxWarning):
        tuned = at_best_strength(trial.with_own_data(), trial.exact)
    if has_counts(tuned):  # their variances have changed, and with them the solver's set-up
        return Trial.of(tuned, trial.choice)
    return replace(trial, objective=trial.objective.reweighted_as(tuned))


def _checked_band(band: Any, plan: _Repeats, objective: Objective) -> Array:
    """Return the two ends that the user's function gave, in the shape of what they must hold."""
    if isinstance(band, Calibrated):
        band = band.lower, band.upper
    if not (np.iterable(band) and len(ends := list(band)) == 2):
        raise TypeError(f"interval must return (lower, upper), got {band!r:.60}")
    names = "interval's lower end", "interval's upper end"
    if plan.of is None:
        grid = objective.grid.entries
        flat = [grid.flatten(n, e, infinite=True) for n, e in zip(names, ends, strict=True)]
        lower, upper = grid.unflatten(np.array(flat))
    else:
        lower, upper = (as_array(n, e, infinite=True) for n, e in zip(names, ends, strict=True))
        shape = quantity(plan.of, objective, plan.truth[None]).shape[1:]
        if {np.squeeze(lower).shape, np.squeeze(upper).shape} != {
            np.squeeze(np.empty(shape)).shape
        }:
            raise ValueError(
                f"interval must return ends of shape {shape}, which the quantity `of` has, got "
                f"{lower.shape} and {upper.shape}"
            )
        lower, upper = lower.reshape(shape), upper.reshape(shape)
    if np.any(lower > upper):
        raise ValueError("interval must return (lower, upper), got a lower end above the upper one")
    return np.array([lower, upper])
