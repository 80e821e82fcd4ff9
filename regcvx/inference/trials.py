"""One data set of a repeated experiment: how it is simulated, and its draws and their refits."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from regcvx.choice import prepare
from regcvx.errors import UnsupportedError
from regcvx.geometry.entries import links_of, links_of_pairs, neighbours_of
from regcvx.geometry.face import ZERO
from regcvx.inference.counts import has_counts, with_fitted_variances
from regcvx.inputs.arrays import Array, magnitude, unpaired
from regcvx.objective import Objective
from regcvx.proof.claim import Claim
from regcvx.results.draws import derive
from regcvx.results.provenance import solvers_of
from regcvx.results.refitting import no_refit, refitter_for
from regcvx.solvers.admm.settings import ADMM
from regcvx.solvers.base import Solver

_ROUNDING = 1e-12  # of its ends' size: a band that misses by less holds the truth but for rounding


def values_of(of: Any, objective: Objective, x: Array) -> Array:
    """Return, with a row for each row of x, the quantity `of`, or else x in its shape."""
    return objective.grid.unflatten(x) if of is None else derive(of, x, objective.grid, "of")[0]


def quantity(of: Any, objective: Objective, x: Array) -> Array:
    """Return what a band is for: those values, or their magnitudes if they are complex."""
    return magnitude(values_of(of, objective, x))


def links_on_entries(objective: Objective) -> Array:
    """Return what the simple rows say of the entries of x, as `links_of` lists it."""
    links = links_of(objective.extended.table)
    return links_of_pairs(links) if objective.grid.is_complex else links


def holds(band: Array, truth: Array) -> Array:
    """Return where the band, which has its lower and its upper end, holds the truth."""
    finite = np.where(np.isfinite(band), np.abs(band), 0.0)
    slack = _ROUNDING * finite.max(axis=0)
    return np.asarray((band[0] - slack <= truth) & (truth <= band[1] + slack))


def kinds_of(objective: Objective, truth: Array, of: Any) -> dict[str, Array]:
    """Return masks that part the entries by whether the truth has what the regularizer favours.

    An entry is flat if it equals all the entries that a difference in the regularizer joins it to.
    The entries of a derived quantity `of` are only zero or nonzero.
    """
    if of is not None:
        zero = np.asarray(quantity(of, objective, truth[None])[0] == 0)
        return {"zero": zero, "nonzero": np.asarray(~zero)}
    links, truth = (
        links_on_entries(objective),
        unpaired(truth) if objective.grid.is_complex else truth,
    )
    zero, pairs = truth == 0, neighbours_of(links)
    kinds = {"zero": zero, "nonzero": ~zero}
    if len(pairs):
        flat = np.ones(len(truth), dtype=bool)
        flat[pairs[truth[pairs[:, 0]] != truth[pairs[:, 1]]]] = False
        zero = zero & np.isin(np.arange(len(truth)), links[links[:, 3] == ZERO, 1])
        kinds = {"zero": zero, "flat": flat & ~zero, "not flat": ~flat & ~zero}
    return {name: objective.grid.entries.unflatten(mask) for name, mask in kinds.items()}


@dataclass(frozen=True, eq=False)
class Trial:
    """This is a model with the data `centre` in place of its own, and a solver prepared for it.

    New data need no new set-up, so trials with Gaussian noise share one objective and one solver.
    `choice` is the `solver` argument.
    """

    objective: Objective
    centre: Array
    solver: Solver
    choice: str | ADMM

    @classmethod
    def of(cls, objective: Objective, choice: str | ADMM, solver: Solver | None = None) -> "Trial":
        """Return the trial of the objective's own data."""
        solver = solver or prepare(objective.reweighted(1.0, 1.0, 1.0), choice)
        return cls(objective, objective.targets.centre, solver, choice)

    @property
    def exact(self) -> str:
        """The name of the solver for fits that must be exact, such as those that `tune` makes."""
        return self.choice if self.choice in ("auto", "matrix-free") else "active-set"

    def with_own_data(self) -> Objective:
        """Return an objective that has this trial's data, at the strength that the model has."""
        return self.objective.with_data(self.centre)

    def repeated(self, truth: Array, rng: np.random.Generator) -> "Trial":
        """Return a trial whose data are newly simulated, as A × truth + noise. The prior stays.

        The noise is the model's. Counts are drawn from Poisson's law, and their variances are
        fitted again, as `from_counts` would fit them.
        """
        objective, targets = self.objective, self.objective.targets
        centre, rows = targets.centre.copy(), targets.data_rows
        means = [block.source @ truth for block in objective.likelihoods]
        centre[:rows] = np.concatenate(means)
        noise = rng.standard_normal((1, targets.random_rows))
        centre[:rows] = targets.perturbed(noise, centre)[0, :rows]
        if not has_counts(objective):
            return replace(self, centre=centre)
        parts = zip(objective.likelihoods, means, targets.split(centre), strict=False)
        for block, mean, part in parts:
            if own := block.rows.counted:
                rates = np.maximum(mean + own.background, 0) / own.dispersion
                part[:] = own.dispersion * rng.poisson(rates) - own.background
        counted = objective.with_data(centre).reweighted_as(objective)
        return Trial.of(with_fitted_variances(counted, self.exact), self.choice)

    def draws(self, count: int, rng: np.random.Generator) -> Claim:
        """Return so many draws."""
        targets, batch, parts = self.objective.targets, self.solver.batch, []
        for done in range(0, count, batch):
            noise = rng.standard_normal((min(batch, count - done), targets.random_rows))
            data = targets.perturbed(noise, self.centre)
            parts.append(self.solver.solve(self.objective, data, len(data)))
        return Claim.joined(parts)

    def refits(self, claim: Claim, rng: np.random.Generator | None) -> Array:
        """Return the refits of those draws that have one, to second perturbations from `rng`.

        Without `rng`, they are fitted to the data as they are.
        """
        objective, rows = self.objective, self.objective.targets.random_rows
        refitter = refitter_for(objective, solvers_of(objective, str(self.choice), claim))
        y, found = objective.targets.whiten(self.centre)[:rows], []
        for k in np.flatnonzero(claim.dimension >= 0):
            data = y if rng is None else y + rng.standard_normal(rows)
            found.append(refitter.fit(objective, data, claim.x[k], claim.pattern[k]))
        if not (kept := [x for x in found if x is not None]):
            raise UnsupportedError(no_refit(objective))
        return np.array(kept)
