"""How often the credible bands hold a known truth, when the whole experiment is repeated."""

from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from regcvx.inputs.arrays import Array, as_count, as_level
from regcvx.inputs.labels import Names
from regcvx.inputs.resources import one_thread
from regcvx.objective import Objective, objective_of
from regcvx.results.plots import new_axes, plot_share
from regcvx.results.samples import Text
from regcvx.sampling.independent import require_room
from regcvx.sampling.progress import progress_bar
from regcvx.sampling.streams import COVERAGE, as_seed, stream
from regcvx.sampling.workers import Workers
from regcvx.solvers.admm.settings import ADMM
from regcvx.solvers.choice import checked_solver, prepare
from regcvx.solvers.solution import Answers, Solver
from regcvx.solvers.troubles import Troubles


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Coverage:
    """What `coverage` found.

    Attributes
    ----------
    pointwise, standard_error : ndarray
        For each entry, the share of repeats in which its band held the truth, and the Monte Carlo
        error of that share. Both have the model's shape, as has the bands' mean `width`.
    overall, overall_error : float
        The same over all entries, whose errors are correlated within a repeat.
    certified : float
        The share of all draws that were.
    """

    pointwise: Array
    standard_error: Array
    width: Array
    overall: float
    overall_error: float
    certified: float
    level: float
    repeats: int
    draws: int
    seed: int
    names: Names | None

    def summary(self) -> str:
        worst = np.unravel_index(np.argmin(self.pointwise), self.pointwise.shape)
        place = (
            self.names[worst[0]] if self.names and len(worst) == 1 else ", ".join(map(str, worst))
        )
        # With a margin of three errors, a calibrated band is counted about once in 300.
        short = self.pointwise < self.level - 3 * np.sqrt(
            self.level * (1 - self.level) / self.repeats
        )
        return Text(
            f"{100 * self.level:g}% bands, in {self.repeats} repeats of {self.draws} draws "
            f"({self.certified:.1%} certified, seed {self.seed})\n"
            f"coverage     {self.overall:.1%} ± {self.overall_error:.1%} over all entries\n"
            f"worst entry  {self.pointwise[worst]:.1%} ± {self.standard_error[worst]:.1%}, "
            f"at {place}\n"
            f"too low      {short.sum()} of {short.size} entries, by over three standard errors\n"
            f"mean width   {self.width.mean():.3g}"
        )

    def __repr__(self) -> str:
        return self.summary()

    def plot(self, ax: Any = None) -> Any:
        """Each entry's coverage, beside the nominal level."""
        title = f"coverage of the {100 * self.level:g}% bands"
        return plot_share(
            new_axes(ax), self.pointwise, self.standard_error, self.level, title, self.names
        )


def coverage(
    posterior: Any,
    truth: Any,
    repeats: int = 100,
    draws: int = 200,
    level: float = 0.95,
    *,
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
    posterior : Posterior or RegularizedGaussian
    truth : array
        An x, of the model's shape.
    repeats, draws : int
        How many data sets, and how many draws for each.
    seed, solver, n_jobs, progress
        As in `Posterior.sample`.

    Examples
    --------
    >>> import regcvx as rc
    >>> gaussian = rc.RegularizedGaussian([0, 0], 1, regularizer=10 * rc.L1())
    >>> rc.coverage(gaussian, [0, 3], repeats=20).pointwise
    array([1., 0.])
    """
    objective, choice = objective_of(posterior, "posterior"), checked_solver(solver)
    x, seed, level = objective.grid.flatten("truth", truth), as_seed(seed), as_level(level)
    repeats, draws = as_count("repeats", repeats, 2), as_count("draws", draws, 2)
    require_room(objective, draws)
    held, shares, width, troubles = np.zeros(objective.n), [], np.zeros(objective.n), Troubles()
    with progress_bar(repeats, 0, progress, "repeat") as bar:
        with one_thread():
            workers = Workers(objective, choice, prepare(objective, choice), n_jobs)
        with closing(
            workers.map(_repeat, ((seed, k, x, draws, level) for k in range(repeats)), bar)
        ) as bands:
            for lower, upper, own in bands:
                inside = (lower <= x) & (x <= upper)
                held, width, troubles = held + inside, width + (upper - lower), troubles + own
                shares.append(inside.mean())
                bar.update()
    troubles.warn(objective, exact=not isinstance(choice, ADMM))
    cautious = (held + 0.5) / (repeats + 1)  # no miss is no proof that there are none
    return Coverage(
        pointwise=objective.grid.unflatten(held / repeats),
        standard_error=objective.grid.unflatten(np.sqrt(cautious * (1 - cautious) / repeats)),
        width=objective.grid.unflatten(width / repeats),
        overall=float(np.mean(shares)),
        overall_error=float(np.std(shares, ddof=1) / repeats**0.5),
        certified=troubles.certified / troubles.total,
        level=level,
        repeats=repeats,
        draws=draws,
        seed=seed,
        names=objective.names,
    )


def _repeat(
    objective: Objective,
    solver: Solver,
    seed: int,
    repeat: int,
    truth: Array,
    draws: int,
    level: float,
) -> tuple[Array, Array, Troubles]:
    rng = stream(seed, COVERAGE, repeat)
    centre = objective.targets.centre.copy()
    rows = objective.targets.data_rows
    centre[:rows] = np.concatenate([block.source @ truth for block in objective.likelihoods])
    centre[:rows] = objective.targets.perturbed(
        rng.standard_normal((1, objective.targets.random_rows)), centre
    )[0, :rows]
    parts = []
    for done in range(0, draws, solver.batch):
        count = min(solver.batch, draws - done)
        data = objective.targets.perturbed(
            rng.standard_normal((count, objective.targets.random_rows)), centre
        )
        parts.append(solver.solve(objective, data, count))
    answers = Answers.joined(parts)
    lower, upper = np.quantile(
        answers.x, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull"
    )
    return lower, upper, answers.troubles(objective)
