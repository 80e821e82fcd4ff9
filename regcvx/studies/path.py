"""A path of certified fits, from the strongest regularizer down, with each fit's score."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from regcvx.choice import prepare, uses_products
from regcvx.errors import ConvergenceWarning, quietly
from regcvx.inference.counts import has_counts, with_fitted_variances
from regcvx.inputs.arrays import Array
from regcvx.matrix_free import derivatives
from regcvx.objective import Objective
from regcvx.sampling.hierarchy import penalty_rows
from regcvx.sampling.pace import watch_pace
from regcvx.solvers.base import Solver
from regcvx.solvers.sensitivity import CAUTION, dimension_is_freedom, freedom
from regcvx.streams import noise

RATIO = 10 ** (1 / 6)  # between strengths; either criterion is nearly flat over such a step
_DECADES = 16  # the most that the path climbs or falls, past which doubles can't tell fits apart
_PAST = 8  # fits beyond the best, each freer than the last, before the path may stop
_SATURATED = 0.95  # of the data: a fit with this much freedom interpolates
STILL = 1e-3  # degrees of freedom, or share of the misfit: a fit that changes less has stopped
_TRIAL_DRAWS, _MOST = 20, 0.8  # that share of so few draws still shows that it holds for most


@dataclass(frozen=True, eq=False)
class Fit:
    """This is the MAP estimate at one strength."""

    strength: float
    x: Array
    misfit: float  # the whitened residual's squared norm
    dimension: int
    freedom: float
    certified: bool


class StrengthPath:
    """Fits of the unperturbed data, with the given noise precision times `factor`.

    Each fit to counts has its own variances, so that it is the Poisson fit at its strength.
    """

    def __init__(
        self, objective: Objective, estimate: bool, solver: str, bar: Any, fits: int
    ) -> None:
        self.solver, self.bar = prepare(objective, solver), bar
        self.objective = objective if uses_products(self.solver) else objective.tabulated()
        self.estimate, self.factor, self.name = estimate, 1.0, solver
        self._latest: Objective | None = None  # with the variances of the last fit to counts
        self.pace = watch_pace(objective, solver, self.solver, fits)

    def fit(self, strength: float, near: Fit | None) -> Fit:
        """Return the fit at this strength, starting from any that is `near`."""
        base, solver = self._problem(strength)
        current = base.reweighted(self.factor, 1.0, strength)
        claim = solver.solve(
            current, current.targets.centre[None], 1, None if near is None else near.x
        )
        x = claim.x[0]
        dimension = int(claim.dimension[0])
        certified = bool(claim.certified[0])
        degrees = float(dimension)
        if (
            not (certified and dimension_is_freedom(current))
            or claim.unique[0] == 0
            or claim.seems_non_unique[0]
        ):
            signs = (
                current.extended.table.patterns.signs_of(claim.pattern[0]) if certified else None
            )
            if claim.from_products[0]:
                degrees = derivatives.freedom(solver, current, x)
            else:
                degrees = float(freedom(base.tabulated().reweighted_as(current), x, signs).sum())
        self.bar.update()
        self.pace.update(1, (current, x))
        residual = (current.design.matrix @ x - current.targets.y)[: current.targets.data_rows]
        return Fit(strength, x, float(np.sum(residual**2)), dimension, degrees, certified)

    def _problem(self, strength: float) -> tuple[Objective, Solver]:
        """Return the objective to reweight for a fit at this strength, and its solver."""
        if not has_counts(self.objective):
            return self.objective, self.solver
        start = (self._latest or self.objective).reweighted(self.factor, 1.0, strength)
        with quietly(ConvergenceWarning):  # only the chosen fit's variances are handed out
            fitted = with_fitted_variances(start, self.name, warm=self._latest is not None)
        self._latest = fitted.reweighted(1.0, 1.0, 1.0)
        return self._latest, prepare(self._latest, self.name)

    def score(self, fit: Fit) -> float:
        """An estimate of the mean squared error: of the fit by SURE, and of a new datum by GCV."""
        count = max(sum(block.evidence for block in self.objective.likelihoods), 1)
        if not self.estimate:
            # A fit to counts sets its own variances, which flatters one that follows lone counts.
            caution = CAUTION if has_counts(self.objective) else 1.0
            return (fit.misfit + 2 * caution * fit.freedom) / count - 1
        spare = count - CAUTION * fit.freedom
        return fit.misfit * count / spare**2 if spare > 0 else np.inf

    def best(self, fits: list[Fit]) -> int:
        """Of equally good fits, the first, which is the strongest."""
        scores = np.array([self.score(fit) for fit in fits])
        return int(np.argmin(np.where(np.isnan(scores), np.inf, scores)))

    def along(self, strengths: Array) -> list[Fit]:
        fits: list[Fit] = []
        for strength in np.unique(strengths)[::-1]:
            fits.append(self.fit(float(strength), fits[-1] if fits else None))
        return fits

    def _climb(self) -> Fit:
        """The weakest fit, to a factor of 10, that a greater strength no longer changes."""
        fit = self.fit(_first_strength(self.objective.reweighted(self.factor, 1.0, 1.0)), None)
        way = None
        for _ in range(_DECADES):
            other = self.fit(fit.strength * (way or 10), fit)
            same = same_fit(fit, other) and fit.freedom < _SATURATED * min(
                sum(block.evidence for block in self.objective.likelihoods), self.objective.n
            )
            if way is None:
                way, fit = (0.1, fit) if same else (10, other)
            elif same == (way == 10):
                break
            else:
                fit = other
        return fit

    def _descent(self) -> Iterator[Fit]:
        fit = self._climb()
        for _ in range(round(_DECADES / np.log10(RATIO))):
            yield fit
            fit = self.fit(fit.strength / RATIO, fit)

    def whole(self) -> list[Fit]:
        """From the flattest fit down, until the criterion has clearly turned or the fit is free."""
        fits: list[Fit] = []
        for fit in self._descent():
            fits.append(fit)
            best = self.best(fits)
            count = sum(block.evidence for block in self.objective.likelihoods)
            freer = np.unique(np.round([f.freedom for f in fits[best:]]))
            # The rank of A caps the freedom, so stop too where not even a perfect fit would win.
            beaten = self.score(replace(fit, misfit=0.0)) > self.score(fits[best])
            turned = len(freer) > _PAST and (beaten or fit.freedom > 1.5 * fits[best].freedom)
            ended = (
                len(fits) > 2 * _PAST and same_fit(fit, fits[-_PAST]) and not same_fit(fit, fits[0])
            )
            if turned or ended or fit.freedom >= _SATURATED * count or np.isinf(self.score(fit)):
                break
        return fits

    def holding(self, flattest: Fit, change: float) -> Fit:
        """That fit, at a strength at which most draws keep its penalties' rows at zero.

        The noise precision of the draws is `change` times the path's.
        """
        at_noise = self.objective.reweighted(self.factor * change, 1.0, 1.0)
        data = at_noise.targets.perturbed(noise(0, 0, _TRIAL_DRAWS, at_noise.targets.random_rows))
        table = at_noise.extended.table
        own = self.solver.solve(
            replace(at_noise, strength=flattest.strength * change), at_noise.targets.centre[None], 1
        )
        held = penalty_rows(at_noise) & (table.patterns.signs_of(own.pattern[0]) == 0)
        strength = max(_first_strength(at_noise, 1.0), flattest.strength * change)
        for _ in range(round(_DECADES / np.log10(RATIO**2))):
            current, missed = replace(at_noise, strength=strength), 0
            for row in data:
                pattern = self.solver.solve(current, row[None], 1).pattern[0]
                missed += bool(table.patterns.signs_of(pattern)[held].any())
                if missed > round((1 - _MOST) * _TRIAL_DRAWS):
                    break
            else:
                break
            strength *= RATIO**2
        return self.fit(strength / change, flattest)


def same_fit(one: Fit, other: Fit) -> bool:
    """Return whether two fits have all but the same misfit and degrees of freedom."""
    close = abs(one.misfit - other.misfit) <= STILL * max(one.misfit, other.misfit)
    return close and abs(one.freedom - other.freedom) <= STILL * (1 + one.freedom)


def penalizes(objective: Objective) -> bool:
    """Return whether f has a part that a strength changes, and not constraints alone."""
    objective, table = objective.extended, objective.extended.table
    return bool(
        objective.fixed or table.groups or table.cost.any() or np.any(table.scalar & ~table.hard)
    )


def _first_strength(objective: Objective, variation: float | None = None) -> float:
    """One at which f pulls about as hard as this variation in the whitened data, or their own."""
    table, rows = objective.extended.table, objective.targets.data_rows
    curvature = objective.reweighted(objective.weights[:-1], 0.0, 0.0).design.curvature
    pull = np.sqrt(curvature) * (variation or np.std(objective.targets.y[:rows]) or 1.0)
    slopes = np.concatenate(
        [table.upper[table.scalar & ~table.hard], np.abs(table.cost), table.groups.weights]
    )
    if slopes.any():
        return float(pull / np.median(slopes[slopes > 0]))
    return float(
        curvature / (sum(block.diagonal.mean() for block in objective.extended.fixed) or 1.0)
    )
