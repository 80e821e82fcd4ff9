"""Counted data, as a Gaussian model whose variances are the fitted means.

For counts y with means μ = A x + background, the gradient of the Poisson misfit Σ μ − y log μ is
Aᵀ((μ − y) / μ). That of the least squares with variances v is Aᵀ((μ − y) / v). So where v is the μ
of the Gaussian model's own MAP estimate, that estimate is the penalized Poisson one.

Setting v to μ again and again finds that point slowly. Newton's method on the Poisson misfit finds
the same point in a few rounds, each of which is a weighted problem of the usual kind.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from regcvx.choice import checked_name, prepare
from regcvx.errors import ConvergenceWarning, InputWarning, warn
from regcvx.inputs.arrays import EPS, Array, as_gappy, as_number
from regcvx.inputs.labels import axes_of, check_order
from regcvx.inputs.likelihood import Counted, DataRows
from regcvx.inputs.noise import Whitener, whitener
from regcvx.inputs.resources import one_thread, within_memory
from regcvx.models import GaussianPrior, Posterior
from regcvx.objective import Objective

_ROUNDS = 80  # of Newton's method, which usually takes about ten
_SHRINK = 0.1  # the least share of itself that a mean, a ratio or the added count keeps in a round
# Changes in a mean, as `_Means.change_at` measures them. After one under the first, the next is
# rounding. The second is too small to show in the draws, and is accepted if so many rounds gain
# nothing.
_SETTLED, _ROUGH, _PATIENCE = 1e-5, 1e-2, 4


def from_counts(
    A: Any,
    counts: Any,
    background: Any = 0,
    *,
    regularizer: Any = None,
    prior: GaussianPrior | None = None,
    shape: Any = None,
    order: str = "C",
    data_order: str | None = None,
    missing: str = "raise",
    floor: float = 1e-5,
    solver: str = "auto",
) -> Posterior:
    """Return a `Posterior` for Poisson counts whose means are A x + background.

    Its b is the counts less the background, and its `noise_cov` has the fitted means. So its MAP
    estimate minimizes Σ (mean − count × log mean) + f(x). Its draws are exact for that Gaussian
    model, which is only an approximation to Poisson noise. docs/counts.md says how good it is.

    The variances belong to this regularizer. `tune` fits them again for the strength that it picks,
    but `replace` keeps them as they are. `coverage` and `calibrate` simulate Poisson counts.

    Parameters
    ----------
    counts : array
        None may be negative. With ``missing="drop"``, those that are NaN are left out.
    background : number or array
        The mean count where x is 0: one number, or one for each count.
    regularizer, prior, shape, order, data_order, missing
        As in `Posterior`. If x is an intensity, the regularizer should include `NonNegative`.
    floor : float
        It is added to every variance, since a fitted mean can be 0. The MAP estimate is then the
        Poisson one for counts and a background that are larger by this much.
    solver : str
        Any name that `sample` takes, for the fits that find the variances. If they don't settle, a
        `ConvergenceWarning` says so.

    Examples
    --------
    >>> import regcvx as rc
    >>> model = rc.from_counts([[1], [1], [1]], [0, 2, 7], regularizer=rc.NonNegative())
    >>> model.solve().x.round(3), model.noise_cov.round(3)
    (array([3.]), array([3., 3., 3.]))
    """
    given, floor = _nonnegative("counts", counts), as_number("floor", floor)
    name = checked_name(solver)
    below = _nonnegative("background", background)
    if below.size > 1 and np.squeeze(below).shape != np.squeeze(given).shape:
        raise ValueError(
            f"background must be one number or have the shape of counts, {given.shape}, got "
            f"shape {below.shape}"
        )
    below = np.resize(below, given.shape)
    if missing == "raise" and np.isnan(given).any():
        raise ValueError('counts has missing values; pass missing="drop" to leave those out')
    if np.any(np.isnan(below) & ~np.isnan(given)):
        raise ValueError("background must not have missing values where there are counts")
    check_order({"counts": axes_of(counts), "background": axes_of(background)})
    same: dict[str, Any] = {"shape": shape, "order": order, "data_order": data_order}
    model = Posterior(
        A, counts, noise_cov=1, regularizer=regularizer, prior=prior, missing=missing, **same
    )
    if model._layouts[0].complex:
        raise ValueError("A must be real, since it gives the means of counts; got a complex one")
    counted = model.likelihoods[0].replace(b=given - below)._as_counts(Counted(below, floor))
    model = model.replace(likelihoods=[counted])
    with one_thread(), within_memory():
        fitted = with_fitted_variances(model._objective_for(name), name)
    _warn_of_impossible_counts(fitted.likelihoods[0].rows, floor)
    return model._with_data_of(fitted)


def _warn_of_impossible_counts(rows: DataRows, floor: float) -> None:
    """Warn of positive counts whose fitted means are 0 but for the floor."""
    assert rows.counted
    counts = rows.centre + rows.counted.background
    if count := np.sum((counts > floor) & (rows.noise.given < 2 * floor)):
        warn(
            f"{count:,} of {len(counts):,} counts are positive though their fitted means are 0, "
            "which Poisson noise can't give. A's row is empty there, or a constraint or the "
            "regularizer keeps x from reaching them. Give a background, or leave them out",
            InputWarning,
        )


def _nonnegative(name: str, value: Any) -> Array:
    """Return the argument as an array, which may have gaps, or raise if any entry is negative."""
    values = as_gappy(name, value, real=True)
    if np.any(values < 0):
        raise ValueError(
            f"{name} must not be negative, got {np.nanmin(values):g} ({np.sum(values < 0):,} of "
            f"{values.size:,} are negative). Give the counts as they were measured, and any mean "
            "that was subtracted from them as background="
        )
    return values


def has_counts(objective: Objective) -> bool:
    """Return whether some likelihood came from `from_counts`."""
    return any(block.rows.counted for block in objective.likelihoods)


def with_fitted_variances(objective: Objective, solver: str, warm: bool = False) -> Objective:
    """Return the objective whose counts' variances are the means at its own MAP estimate.

    That estimate is the one at the objective's weights and strength, which the result has too.
    With `warm`, the iteration starts from the variances that the objective has.
    """
    rows = [block.rows for block in objective.likelihoods]
    iterates = {k: _Means.first(own, warm) for k, own in enumerate(rows) if own.counted}

    def with_rows(change: Callable[[_Means], DataRows]) -> Objective:
        changed = [change(iterates[k]) if k in iterates else own for k, own in enumerate(rows)]
        return objective.with_likelihoods(changed)

    x, changes = None, list[float]()
    while len(changes) < _ROUNDS and min(changes, default=np.inf) > _SETTLED:
        base = with_rows(_Means.newton_rows)
        step = base.reweighted_as(objective)
        x = prepare(base, solver).solve(step, step.targets.centre[None], 1, x).x[0]
        changes.append(max(own.change_at(x) for own in iterates.values()))
        iterates = {k: own.towards(x) for k, own in iterates.items()}
        if any(own.means.min() < EPS * own.counted.floor for own in iterates.values()):
            break  # no x gives that count a positive mean
        if len(changes) - np.argmin(changes) > _PATIENCE and changes[-1] <= _ROUGH:
            break  # an inexact solver's own error is all that is left
    if not changes[-1] <= _ROUGH:
        warn(
            f"the variances of the counts didn't settle: after {len(changes)} rounds, a fitted "
            f"mean still moves by {changes[-1]:.2g} of itself or of its standard deviation. So the "
            "MAP estimate is not the Poisson one. Try a background, a larger floor, NonNegative, "
            "or a stronger regularizer",
            ConvergenceWarning,
        )
    return with_rows(_Means.gaussian_rows).reweighted_as(objective)


def with_dispersion(objective: Objective, factor: float) -> Objective:
    """Return the objective whose counts have variances that are so many times as large."""
    rows = [block.rows for block in objective.likelihoods]
    for k, own in enumerate(rows):
        if own.counted:
            counted = replace(own.counted, dispersion=factor * own.counted.dispersion)
            rows[k] = replace(own, noise=_noise(factor * own.noise.given), counted=counted)
    return objective.with_likelihoods(rows)


def _noise(variances: Array) -> Whitener:
    """Return the whitener of independent noise with these variances."""
    return whitener("a fitted variance", variances, len(variances), covariance=True)


@dataclass(frozen=True, eq=False)
class _Means:
    """This is one likelihood's iterate in a primal-dual Newton method for Σ m − (y + τ) log m.

    The `means` m include the floor, and stay positive. The `ratios` stand for (y + τ) / m, and are
    unknowns of their own, so that a mean can near 0 in a few steps. The `added` count τ keeps the
    means away from 0 at first, as a barrier does, and falls to the floor.
    """

    rows: DataRows
    counted: Counted
    means: Array
    ratios: Array
    added: float

    @classmethod
    def first(cls, rows: DataRows, warm: bool) -> "_Means":
        """Return the iterate whose means are the counts plus 1, or the variances if `warm`."""
        counted = rows.counted
        assert counted
        added = counted.floor if warm else max(1.0, counted.floor)
        counts = rows.centre + counted.background + added
        means = rows.noise.given / counted.dispersion if warm else counts
        return cls(rows, counted, means, counts / means, added)

    @property
    def _counts(self) -> Array:
        """The counts y, each with τ added."""
        return self.rows.centre + self.counted.background + self.added

    def _means_at(self, x: Array) -> Array:
        """Return A x + background + floor."""
        return np.asarray(self.rows.matrix @ x + self.counted.background + self.counted.floor)

    def gaussian_rows(self) -> DataRows:
        """Return the data as they are, with the means as their variances."""
        return replace(self.rows, noise=_noise(self.counted.dispersion * self.means))

    def newton_rows(self) -> DataRows:
        """Return least squares with the misfit's gradient, and with ratio / mean as curvature."""
        goal = self.means + (self._counts - self.means) / self.ratios
        centre = goal - self.counted.background - self.counted.floor
        noise = _noise(self.counted.dispersion * self.means / self.ratios)
        return replace(self.rows, centre=centre, noise=noise)

    def change_at(self, x: Array) -> float:
        """Return the largest change in a mean, over the lesser of itself and its square root."""
        if self.added > self.counted.floor:
            return np.inf
        units = np.minimum(self.means, np.sqrt(self.means))
        return float(np.max(np.abs(self._means_at(x) - self.means) / units))

    def towards(self, x: Array) -> "_Means":
        """Return the next iterate, where x minimizes the problem that has the `newton_rows`."""
        means = self._means_at(x)
        ratios = (self._counts - self.ratios * (means - self.means)) / self.means
        return replace(
            self,
            means=np.maximum(means, _SHRINK * self.means),
            ratios=np.maximum(ratios, _SHRINK * self.ratios),
            added=max(_SHRINK * self.added, self.counted.floor),
        )
