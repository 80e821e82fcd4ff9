"""Bands that are widened until they hold a known truth in simulation.

The truth isn't known, so the MAP estimate, refitted on its face, stands in for it. Data simulated
from that estimate show how far the plain band falls short, and the real band grows by as much.
"""

from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from regcvx.choice import checked_name
from regcvx.geometry.entries import bounds_of, neighbours_of
from regcvx.inference.trials import Trial, holds, kinds_of, links_on_entries, quantity, values_of
from regcvx.inputs.arguments import also_as_posterior
from regcvx.inputs.arrays import Array, as_count, as_level, magnitude
from regcvx.inputs.progress import progress_bar
from regcvx.inputs.resources import one_thread, within_memory
from regcvx.objective import Objective, objective_of
from regcvx.results.calibrated import Calibrated, Widened
from regcvx.results.statistics import band_of
from regcvx.results.troubles import Troubles
from regcvx.sampling.pace import watch_pace
from regcvx.sampling.workers import Workers
from regcvx.solvers.base import Solver
from regcvx.streams import CALIBRATE, as_seed, stream

REPEATS = 20  # simulated data sets: the fewest whose largest miss is a 95% bound for one quantity
# A band that is 0 wide, as where every draw is zero, can't grow by a multiple of its width. So none
# counts as narrower than this share of that entry's largest width or gap in the simulations.
_NARROWEST = 0.5


@also_as_posterior
def calibrate(
    model: Any,
    level: float = 0.95,
    draws: int = 200,
    repeats: int = REPEATS,
    of: Any = None,
    seed: Any = 0,
    *,
    solver: str = "auto",
    n_jobs: int | None = 1,
    progress: bool = True,
) -> Calibrated:
    """Return the credible band, widened until it holds a refitted estimate in simulation.

    The estimate is the MAP estimate, refitted on its face without the penalty. Each simulated data
    set comes from it, and gets a plain band. An entry's miss is the number of its own widths by
    which that band must grow at both ends to hold the estimate. The real band then grows by the
    `level` quantile of the misses, over all entries of its kind: zero or nonzero, and flat or
    beside a jump. Where an entry's own misses ask for more, it grows by that; and so do the entries
    that a difference in the regularizer joins it to, since the estimate may misplace a jump by one.
    The band never shrinks, and it stays within the bounds on x.

    This is no guarantee. What the estimate lacks, such as a weak coefficient, is not simulated, and
    the noise is taken to be as the model says. docs/bands.md has the figures.

    Parameters
    ----------
    model : Posterior or RegularizedGaussian
    draws, repeats : int
        How many draws each band has, and how many data sets are simulated. The cost is that of
        (repeats + 1) × draws draws.
    of : matrix or callable, optional
        A derived quantity to make the band for, in place of x, as `Samples.map` takes it.
    seed, solver, n_jobs, progress
        As in `Posterior.sample`, whose draws with this seed give the band that is widened.

    Examples
    --------
    >>> import regcvx as rc
    >>> band = rc.calibrate(rc.RegularizedGaussian([20, 0], 1, regularizer=5 * rc.L1()), repeats=5)
    >>> bool(band.plain_upper[0] < 20 < band.upper[0])
    True
    """
    objective = objective_of(model, choice := checked_name(solver), progress)
    level, seed = as_level(level), as_seed(seed)
    draws, repeats = as_count("draws", draws, 2), as_count("repeats", repeats, 2)
    with one_thread(), within_memory():
        trial = Trial.of(objective, choice, model._solver(choice))
        plan, troubles = _Simulations.around(trial, draws, level, of, seed)
        workers = Workers(objective, choice, trial.solver, n_jobs)
    samples = model.sample(draws, seed=seed, solver=choice, n_jobs=n_jobs, progress=progress)
    values = samples if of is None else samples._derived(of, "of")
    plain, bands = np.array(values.credible_interval(level)), []
    pace = watch_pace(objective, choice, trial.solver, repeats * draws, min(workers.count, repeats))
    with progress_bar(repeats, 0, progress, "repeat") as bar:
        tasks = ((plan, choice, k) for k in range(repeats))
        with closing(workers.map(_task, tasks, bar)) as found:
            for band, own in found:
                bands.append(band)
                troubles += own
                bar.update()
                pace.update(draws)
    troubles.warn(objective)
    (lower, upper), widening, kinds = plan.widened(objective, plain, bands)
    return Calibrated(
        lower=lower,
        upper=upper,
        widening=widening,
        plain_lower=plain[0],
        plain_upper=plain[1],
        estimate=plan.target,
        kinds=kinds,
        samples=samples,
        certified=troubles.certified_share,
        level=level,
        repeats=repeats,
        draws=draws,
        seed=seed,
        _values=values,
    )


def calibrated(
    trial: Trial, plain: Array, draws: int, level: float, of: Any, seed: int
) -> tuple[Array, Troubles]:
    """Return the band that `calibrate` makes of a trial's plain one, and its draws' troubles."""
    plan, troubles = _Simulations.around(trial, draws, level, of, seed)
    bands, more = zip(*(plan.band(trial, k) for k in range(REPEATS)), strict=True)
    return plan.widened(trial.objective, plain, bands)[0], sum(more, troubles)


def _task(
    objective: Objective, solver: Solver, plan: "_Simulations", choice: str, repeat: int
) -> tuple[Array, Troubles]:
    """Return one simulation's plain band and its troubles, as a task for a worker."""
    return plan.band(Trial.of(objective, choice, solver), repeat)


@dataclass(frozen=True, eq=False)
class _Simulations:
    """These are simulations from the refitted `estimate`, whose quantity `of` is the `target`.

    If that quantity is complex, the target and the bands are `of_magnitude`.
    """

    estimate: Array
    target: Array
    draws: int
    level: float
    of: Any
    seed: int
    of_magnitude: bool

    @classmethod
    def around(
        cls, trial: Trial, draws: int, level: float, of: Any, seed: int
    ) -> tuple["_Simulations", Troubles]:
        """Return the simulations for this trial's data, and the troubles of its MAP estimate."""
        claim = trial.solver.solve(trial.objective, trial.centre[None], 1)
        estimate = trial.refits(claim, None)
        value = values_of(of, trial.objective, estimate)[0]
        plan = cls(estimate[0], magnitude(value), draws, level, of, seed, np.iscomplexobj(value))
        return plan, Troubles.of(trial.objective, claim)

    def band(self, trial: Trial, repeat: int) -> tuple[Array, Troubles]:
        """Return the plain band of one simulated data set, and its draws' troubles."""
        rng = stream(self.seed, CALIBRATE, repeat)
        again = trial.repeated(self.estimate, rng)
        claim = again.draws(self.draws, rng)
        band = band_of(quantity(self.of, again.objective, claim.x), self.level)
        return band, Troubles.of(again.objective, claim)

    def widened(
        self, objective: Objective, plain: Array, bands: Iterable[Array]
    ) -> tuple[Array, Array, dict[str, Widened]]:
        """Return the widened band, each entry's widening, and what was found for each kind."""
        simulated, target = np.stack(list(bands), axis=1), np.asarray(self.target)
        widths, held = simulated[1] - simulated[0], holds(simulated, target)
        gaps = np.where(held, 0.0, np.maximum(simulated[0] - target, target - simulated[1]))
        kinds = kinds_of(objective, self.estimate, self.of)
        kinds = {name: entries for name, entries in kinds.items() if entries.any()}
        least = _NARROWEST * np.maximum(widths, gaps).max(axis=0)
        misses = gaps / np.where(held, 1.0, np.maximum(widths, least))
        widening = _upper_quantile(misses, self.level)
        if self.of is None:
            widening = _with_neighbours(objective, widening)
        for entries in kinds.values():
            pooled = _upper_quantile(misses[:, entries].ravel(), self.level)
            widening = np.where(entries, np.maximum(widening, pooled), widening)
        width = plain[1] - plain[0]
        growth = widening * np.maximum(width, least)
        widening = np.where(width > 0, growth / np.where(width > 0, width, 1.0), widening)
        found = {
            name: Widened(float(np.median(widening[own])), float(held[:, own].mean()), own)
            for name, own in kinds.items()
        }
        band = np.array([plain[0] - growth, plain[1] + growth])
        if self.of is None and not objective.grid.is_complex:
            limits = np.array(bounds_of(objective.extended.table))[:, : objective.n]
            band = np.clip(band, *objective.grid.unflatten(limits))
        elif self.of_magnitude:
            band = np.maximum(band, 0.0)
        return band, widening, found


def _upper_quantile(values: Array, level: float) -> Array:
    """Return, along the first axis, the value that one more stays under with probability `level`.

    Of n values it is the one of rank (n + 1) × level, rounded up, or the largest if n is too small.
    """
    rank = min(int(np.ceil((len(values) + 1) * level)), len(values))
    return np.asarray(np.partition(values, rank - 1, axis=0)[rank - 1])


def _with_neighbours(objective: Objective, values: Array) -> Array:
    """Return, for each entry of x, the largest value among it and its neighbours."""
    own, pairs = values.ravel(objective.grid.order), neighbours_of(links_on_entries(objective))
    found = own.copy()
    np.maximum.at(found, pairs, own[pairs[:, ::-1]])
    return objective.grid.entries.unflatten(found)
