"""How often the credible bands hold a known truth, when the whole experiment is repeated."""

from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from regcvx.choice import checked_solver, prepare, uses_products
from regcvx.choice.automatic import AutoSolver
from regcvx.errors import RegcvxWarning, quietly
from regcvx.geometry.entries import links_of
from regcvx.geometry.face import FLAT, ZERO
from regcvx.inputs.arguments import also_as_posterior
from regcvx.inputs.arrays import Array, as_count, as_flag, as_level
from regcvx.inputs.resources import one_thread
from regcvx.objective import Objective, objective_of
from regcvx.proof.claim import Claim
from regcvx.results.coverage import Coverage, Part
from regcvx.results.draws import derive
from regcvx.results.troubles import Troubles
from regcvx.sampling.independent import require_room
from regcvx.sampling.pace import watch_pace
from regcvx.sampling.progress import progress_bar
from regcvx.sampling.workers import Workers
from regcvx.solvers.base import Solver
from regcvx.streams import COVERAGE, as_seed, stream
from regcvx.studies.tune import best_strength

_ROUNDING = 1e-12  # of a derived quantity's size: a band that misses by less holds it but for that


@also_as_posterior
def coverage(
    model: Any,
    truth: Any,
    repeats: int = 100,
    draws: int = 200,
    level: float = 0.95,
    *,
    of: Any = None,
    tune: bool = False,
    seed: Any = 0,
    solver: Any = "active-set",
    n_jobs: int | None = 1,
    progress: bool = True,
) -> Coverage:
    """Simulate new data from `truth`, sample, and count how often each entry's band holds it.

    The model's own b is not used, and its prior stays as it is. A band's ends are the quantiles at
    the positions (draws + 1) p, which makes a calibrated band right with any number of draws.

    Parameters
    ----------
    model : Posterior or RegularizedGaussian
    truth : array
        An x, of the model's shape.
    repeats, draws : int
        How many data sets, and how many draws for each.
    of : matrix or callable, optional
        A derived quantity to cover in place of x, as `Samples.map` takes it.
    tune : bool
        Choose the strength again from each data set, as `rc.tune` does with the noise known.
    seed, solver, n_jobs, progress
        As in `Posterior.sample`.

    Examples
    --------
    >>> import regcvx as rc
    >>> gaussian = rc.RegularizedGaussian([0, 0], 1, regularizer=10 * rc.L1())
    >>> rc.coverage(gaussian, [0, 3], repeats=20).pointwise
    array([1., 0.])
    """
    objective, choice = objective_of(model), checked_solver(solver)
    x, seed, level = objective.grid.flatten("truth", truth), as_seed(seed), as_level(level)
    repeats, draws = as_count("repeats", repeats, 2), as_count("draws", draws, 2)
    require_room(objective, draws)
    plan, names = _Repeats(seed, x, draws, level, of, as_flag("tune", tune)), objective.names
    target = plan.quantity(objective, x[None])[0]
    if of is not None:
        names = derive(of, x[None], objective.grid, "of")[1]
    inside, width, strengths, troubles = [], 0 * target, [], Troubles()
    with progress_bar(repeats, 0, progress, "repeat") as bar:
        with one_thread():
            workers = Workers(objective, choice, prepare(objective, choice), n_jobs)
        pace = watch_pace(
            objective, choice, workers.local, repeats * draws, min(workers.count, repeats)
        )
        with closing(workers.map(_repeat, ((plan, k) for k in range(repeats)), bar)) as bands:
            for (lower, upper), strength, own in bands:
                slack = _ROUNDING * np.maximum(np.abs(lower), np.abs(upper)) * (of is not None)
                inside.append((lower - slack <= target) & (target <= upper + slack))
                width, troubles = width + (upper - lower), troubles + own
                strengths.append(strength)
                bar.update()
                pace.update(draws)
    troubles.warn(objective)
    held = np.array(inside)
    cautious = (held.sum(axis=0) + 0.5) / (repeats + 1)  # no miss is no proof that there are none
    kinds = _kinds(objective, x) if of is None else {"zero": target == 0, "nonzero": target != 0}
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
        certified=troubles.certified_share,
        level=level,
        repeats=repeats,
        draws=draws,
        seed=seed,
        names=names,
    )


def _part(held: Array, entries: Array) -> Part:
    """Return the coverage over these entries, whose errors are correlated within a repeat."""
    shares = held.reshape(len(held), -1)[:, np.ravel(entries)].mean(axis=1)
    return Part(float(shares.mean()), float(shares.std(ddof=1) / len(shares) ** 0.5), entries)


def _kinds(objective: Objective, truth: Array) -> dict[str, Array]:
    """Return masks that part the entries by whether the truth has what the regularizer favours.

    An entry is flat if it equals all the entries that a difference in the regularizer joins it to.
    """
    links = links_of(objective.extended.table)
    zero, pairs = truth == 0, links[links[:, 3] == FLAT, 1:3]
    kinds = {"zero": zero, "nonzero": ~zero}
    if len(pairs):
        flat = np.ones(len(truth), dtype=bool)
        flat[pairs[truth[pairs[:, 0]] != truth[pairs[:, 1]]]] = False
        zero = zero & np.isin(np.arange(len(truth)), links[links[:, 3] == ZERO, 1])
        kinds = {"zero": zero, "flat": flat & ~zero, "not flat": ~flat & ~zero}
    return {name: objective.grid.unflatten(mask) for name, mask in kinds.items()}


@dataclass(frozen=True, eq=False)
class _Repeats:
    """What every repeat does."""

    seed: int
    truth: Array
    draws: int
    level: float
    of: Any
    tune: bool

    def quantity(self, objective: Objective, x: Array) -> Array:
        """Return what is to be covered, for each row of x."""
        if self.of is None:
            return objective.grid.unflatten(x)
        return derive(self.of, x, objective.grid, "of")[0]


def _repeat(
    objective: Objective, solver: Solver, plan: _Repeats, repeat: int
) -> tuple[Array, float, Troubles]:
    """Return the two ends of the bands for one simulated data set, and the strength used."""
    rng, targets = stream(plan.seed, COVERAGE, repeat), objective.targets
    centre, rows = targets.centre.copy(), targets.data_rows
    centre[:rows] = np.concatenate([block.source @ plan.truth for block in objective.likelihoods])
    noise = rng.standard_normal((1, targets.random_rows))
    centre[:rows] = targets.perturbed(noise, centre)[0, :rows]
    current, parts = objective, []
    if plan.tune:
        with quietly(RegcvxWarning):
            name = "matrix-free" if uses_products(solver) else "active-set"
            name = "auto" if isinstance(solver, AutoSolver) else name
            strength = best_strength(objective.with_data(centre), name)
        current = objective.reweighted(1.0, 1.0, strength)
    for done in range(0, plan.draws, solver.batch):
        count = min(solver.batch, plan.draws - done)
        data = targets.perturbed(rng.standard_normal((count, targets.random_rows)), centre)
        parts.append(solver.solve(current, data, count))
    claim, tails = Claim.joined(parts), [(1 - plan.level) / 2, (1 + plan.level) / 2]
    ends = np.quantile(plan.quantity(objective, claim.x), tails, axis=0, method="weibull")
    return ends, current.strength, Troubles.of(objective, claim)
